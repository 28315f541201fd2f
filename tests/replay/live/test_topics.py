import json
import socket
import traceback
from pathlib import Path

import pytest

from dpstream.replay import LogError, LogFormat, read_log
from dpstream.replay._kafka.rows import as_lines
from dpstream.replay._log_format import MAX_LINE_BYTES
from tests.replay.topics import MockCluster

SECRET = "hunter2"
FIXTURES = Path(__file__).parents[2] / "fixtures" / "positions"


@pytest.fixture(scope="module")
def cluster():
    return MockCluster()


def rows(*users):
    return [json.dumps({"user": str(user)}).encode() for user in users]


def users(log):
    return sorted(user for batch in log for user in batch.keys["user"].to_pylist())


def test_a_topic_is_read_to_its_end_and_resumes(cluster):
    topic = cluster.topic(rows(*"abcdefg"), partitions=3)
    log = read_log(topic, key="user")
    assert users(log) == list("abcdefg")
    position = json.loads(json.dumps(log.position))
    assert users(read_log(topic, key="user", resume=position)) == []
    cluster.send(topic, rows(*"hijk"), partitions=4)
    later = read_log(topic, key="user", resume=position)
    assert (users(later), later.rows) == (list("hijk"), 11)
    with pytest.raises(LogError, match="not the topic"):
        users(read_log(cluster.topic(rows(*range(40)), partitions=4), key="user", resume=position))


def test_files_and_topics_resume_together(cluster, tmp_path):
    (file := tmp_path / "old.csv").write_text("user\na\n")
    paths = [cluster.topic(rows("b")), file, cluster.topic(rows("c"))]
    batches = list(read_log(paths, key="user"))
    rests = [users(read_log(paths, key="user", resume=batch.position)) for batch in batches]
    assert rests == [["b", "c"], ["c"], []]
    with pytest.raises(LogError, match="does not name it"):
        read_log(file, key="user", resume=batches[-1].position)


def test_a_message_is_at_most_one_row(cluster):
    two = b'{"user":"x"}\n{"user":"y"}'
    values = [
        b'{\r\n "user": "a"\n}\n',
        None,
        two,
        b'{"user":"x\ny"}',
        b'{"user":"\xff"}',
        b"",
        *rows("b"),
        None,
    ]
    topic = cluster.topic(values)
    log = read_log(topic, key="user", on_invalid="skip")
    assert (users(log), log.skipped) == (["a", "b"], 3)
    assert str(log.first_skipped).startswith(f"{topic} partition 0 offset 2: ")
    assert log.position["topics"][0][2][0] == len(values)
    with pytest.raises(LogError, match="partition 0 offset 2: "):
        users(read_log(topic, key="user"))


def test_a_huge_message_is_one_invalid_line():
    lines = as_lines([b"{}", b'{"user":"%s"}' % (b"x" * MAX_LINE_BYTES), b"[]"]).splitlines()
    assert lines == [b"", b"{}", b"(a message over the limit of 8 MiB)", b"[]"]


def test_one_topic_under_two_names_is_refused(cluster):
    topic = cluster.topic(rows("a"))
    alias = topic.replace(cluster.address, f"{cluster.address},{cluster.address}")
    with pytest.raises(LogError, match="named twice"):
        users(read_log([topic, alias], key="user"))


def test_flags_for_other_formats_are_refused(cluster):
    with pytest.raises(LogError, match="JSON in UTF-8"):
        read_log(cluster.topic(), key="user", format=LogFormat(kind="csv"))


@pytest.mark.parametrize(
    ("address", "settings", "said"),
    [
        (f"ann:{SECRET}@{{}}/t", "", "--kafka-config FILE"),
        (f"{{}}/t?password={SECRET}", "", "--kafka-config FILE"),
        ("{}/t", f"# a note\n{SECRET}", "line 2"),
        ("{}/t", f"{SECRET}==", "one of the settings"),
        ("{}/t", f"security.protocol={SECRET}", "the setting security.protocol"),
        ("{}/t", f"sasl.password={SECRET}\ndebug=all\nsocket.timeout.ms=300", "could not be read for 0.3 s"),
    ],
)
def test_no_failure_shows_a_secret(address, settings, said, tmp_path, capfd):
    (config := tmp_path / "client.properties").write_text(settings)
    with socket.socket() as deaf, pytest.raises(LogError, match=said) as caught:
        deaf.bind(("127.0.0.1", 0))
        server = f"127.0.0.1:{deaf.getsockname()[1]}"
        users(read_log("kafka://" + address.format(server), key="user", kafka_config=config))
    assert SECRET not in "".join([*traceback.format_exception(caught.value), *capfd.readouterr()])


def test_the_first_position_of_a_topic_still_resumes(cluster):
    """A new cluster's topic has a new id, which is all that is changed here."""
    topic = cluster.topic(rows(*"abcdef"), partitions=2)
    identity = list(read_log(topic, key="user"))[-1].position["topics"][0][:2]
    position = json.loads((FIXTURES / "topic.json").read_text())
    position["topics"][0][:2] = identity
    log = read_log(topic, key="user", resume=position)
    assert (users(log), log.rows) == (["d", "e", "f"], 6)
