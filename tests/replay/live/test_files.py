"""Whatever happens to a followed file, each row is read once, or the run says that it cannot be."""

import gzip
import json
import os
import shutil
import tempfile
from contextlib import chdir
from itertools import count
from pathlib import Path
from threading import Event

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpstream.replay import LogError, LogFormat, read_log
from dpstream.replay._following import files, follower
from dpstream.replay._following.follower import Follower, Unsettled
from dpstream.replay._request import request_for
from tests.replay.helpers import parquet

FIXTURES = Path(__file__).parents[2] / "fixtures" / "positions"
LONG_AGO, NEVER = 0, 2**61  # for `closed`


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(follower, "PATIENCE", 0)


class Reader:
    def __init__(self, *paths, position=None):
        self._paths = paths
        self._open(position)

    def _open(self, position):
        request = request_for(format=LogFormat(quoting="guarded"), on_invalid="stop", key="user")
        self.follower = Follower(self._paths, request, None, position, Event(), print)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.follower.__exit__()

    def restart(self):
        self.__exit__()
        self._open(json.loads(json.dumps(self.follower.position())))

    def rest(self):
        return [user for batch in self.follower.read() for user in batch.keys["user"].to_pylist()]

    def round(self, closed=LONG_AGO):
        self.follower.observe(closed)
        return self.rest()


def append(path, text):
    with open(path, "a", encoding="utf-8", newline="") as file:
        file.write(text)


class Writer:
    """Writes a log, and rotates it as logrotate does. Its clock moves on by a second at each write."""

    def __init__(self, path):
        self.path, self.rows, self._clock = path, [], count(1_700_000_000)
        self._header = "user,note\n" * path.endswith(".csv")
        self._put("")

    def _put(self, text):
        empty = not os.path.exists(self.path) or not os.path.getsize(self.path)
        append(self.path, self._header * empty + text)
        os.utime(self.path, (moment := next(self._clock), moment))

    def write(self, rows=1):
        new = [f"u{len(self.rows) + n}" for n in range(rows)]
        self.rows += new
        self._put(
            "".join((f"{u},{'x' * 40}" if self._header else json.dumps({"user": u})) + "\n" for u in new)
        )

    def write_many(self):
        self.write(4000)

    def _shift(self):
        for number in range(20, 0, -1):
            for suffix in "", ".gz":
                if os.path.exists(name := f"{self.path}.{number}{suffix}"):
                    os.rename(name, f"{self.path}.{number + 1}{suffix}")

    def rename(self):
        self._shift()
        os.rename(self.path, f"{self.path}.1")
        self._put("")

    def copy(self):
        self._shift()
        shutil.copy2(self.path, f"{self.path}.1")

    def truncate(self):
        os.truncate(self.path, 0)
        self._put("")

    def compress(self):
        if (old := Path(f"{self.path}.1")).exists():
            Path(f"{old}.gz").write_bytes(gzip.compress(old.read_bytes(), 1))
            shutil.copystat(old, f"{old}.gz")
            old.unlink()


STEPS = [
    "write",
    "write",
    "write_many",
    "rename",
    "copytruncate",
    "slow copytruncate",
    "compress",
    "round",
    "restart",
]


@pytest.mark.filterwarnings("ignore:.*deleted before it was read")  # and compressed, as the test shows
@pytest.mark.parametrize("followed", ["logs/app.csv", "logs/app.jsonl", "logs"])
@settings(max_examples=40)
@given(steps=st.lists(st.sampled_from(STEPS), min_size=6, max_size=16))
def test_every_row_is_read_once_through_any_rotation(followed, steps):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        os.mkdir("logs")
        writer = Writer("logs/app.csv" if followed == "logs" else followed)
        with Reader(followed) as reader:
            read = reader.round()
            for step in [*steps, "round"]:
                if step == "round":
                    read += reader.round()
                    assert sorted(read) == sorted(writer.rows)
                elif step == "restart":
                    reader.restart()
                elif step.endswith("copytruncate"):
                    writer.copy()
                    read += reader.round() if step.startswith("slow") else []
                    writer.truncate()
                else:
                    getattr(writer, step)()


def test_rows_that_come_after_the_end_was_observed_wait_for_the_next_round():
    writer = Writer("app.csv")
    writer.write()
    with Reader("app.csv") as reader:
        reader.follower.observe(LONG_AGO)
        writer.write()
        assert (reader.rest(), reader.round()) == (["u0"], ["u1"])


def test_a_truncation_between_observing_and_reading_begins_the_round_again(monkeypatch):
    monkeypatch.setattr(follower, "PATIENCE", 60)
    writer = Writer("app.csv")
    with Reader("app.csv") as reader:
        writer.write(2)
        reader.follower.observe(LONG_AGO)
        writer.copy(), writer.truncate(), writer.write(3)
        with pytest.raises(Unsettled):
            reader.rest()
        assert reader.round() == writer.rows


def test_a_copy_may_lack_the_last_rows_that_were_read():
    writer = Writer("app.csv")
    with Reader("app.csv") as reader:
        writer.write(2)
        read = reader.round()
        writer.copy(), writer.write()
        read += reader.round()
        writer.truncate(), writer.write()
        read += reader.round()
        reader.restart()
        assert read + reader.round() == writer.rows


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("text", ["", "user\nb\nc\nd\n"])
def test_a_file_that_is_rewritten_without_a_copy_stops_the_run(text, restart):
    append("app.csv", "user\na\nb\n")
    with Reader("app.csv") as reader:
        reader.round()
        Path("app.csv").write_text(text)
        if restart:
            reader.restart()
        with pytest.raises(LogError, match="lost or counted twice"):
            reader.round(NEVER)


@pytest.mark.parametrize("to", ["old/app.csv", "app.csv.old", "app.csv.1"])
def test_a_writer_may_go_on_in_a_file_that_was_moved(to):
    os.mkdir("old")
    append("app.csv", "user\na\n")
    append("app.csv.7", "user\nfrom before the run\n")
    with Reader("app.csv") as reader:
        assert reader.round() == ["a"]
        os.rename("app.csv", to)
        append(to, "b\n")
        assert reader.round() == ["b"]
        append("app.csv", "user\nd\n"), append(to, "c\n"), append("app-errors.csv", "user\nanother log\n")
        assert reader.round() == ["c", "d"]
        assert reader.round(NEVER) == reader.round(NEVER) == []
        assert len(reader.follower._files._listing._held) == 1


def test_a_folders_file_may_go_once_its_windows_have_closed():
    os.mkdir("logs")
    with Reader("logs") as reader:
        assert reader.round() == []
        Path("logs/a.parquet").write_bytes(parquet({"user": ["a"]}))
        append("logs/b.csv", "user\nb\n")
        assert reader.round() == ["a", "b"]
        reader.restart()
        assert reader.round() == []
        os.remove("logs/a.parquet")
        with pytest.raises(LogError, match="windows are open"):
            reader.round()
        assert reader.round(NEVER) == []
        assert len(reader.follower.position()["followed"]) == 1


def test_a_row_with_no_line_end_waits_until_it_must_be_whole(monkeypatch):
    os.mkdir("logs")
    append("app.csv", "user\nan"), append("app.jsonl", '{"user":"b'), append("logs/c.csv", "user\ncy")
    monkeypatch.setattr(files, "QUIET", NEVER)
    with Reader("app.csv", "app.jsonl", "logs") as reader:
        assert reader.round() == []
        monkeypatch.setattr(files, "QUIET", LONG_AGO)
        append("app.jsonl", 'ob"}')
        assert sorted(reader.round()) == ["bob", "cy"]
        append("app.csv", "n\n"), append("app.jsonl", '\n{"user":"dee"}\n')
        assert sorted(reader.round()) == ["ann", "dee"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_long_file_goes_on_at_the_right_line(encoding):
    lines = ["user,n\r\n", *(f"u{n},1\r\n" for n in range(20_000))]
    with open("app.csv", "w", encoding=encoding, newline="") as file, Reader("app.csv") as reader:

        def write(text):
            print(text, end="", file=file, flush=True)

        write("".join(lines) + "cut,1\r")
        assert len(reader.round()) == 20_001
        write("\nzoë,1\r\n")
        assert reader.round() == ["zoë"]
        reader.restart()
        write("a,b,c\r\n")
        with pytest.raises(LogError, match="line 20004"):
            reader.round()


def test_following_goes_on_from_a_run_that_did_not_follow():
    append("app.csv", "user\na\n")
    position = list(read_log("app.csv", key="user"))[-1].position
    append("app.csv", "b\n")
    with Reader("app.csv", position=position) as reader:
        assert reader.round() == ["b"]
        with pytest.raises(LogError, match="--follow"):
            read_log("app.csv", key="user", resume=reader.follower.position())


def test_the_first_position_of_a_followed_file_still_resumes():
    append("app.csv", "user\nann\nbob\ncy\n")
    with Reader("app.csv", position=json.loads((FIXTURES / "followed.json").read_text())) as reader:
        assert (reader.round(), reader.follower.rows) == (["cy"], 3)


def users_read(follower, closed=0):
    follower.observe(closed)
    return [user for batch in follower.read() for user in batch.keys["user"].to_pylist()]


def following(path, position=None):
    request = request_for(format=LogFormat(quoting="guarded"), on_invalid="stop", key="user", time="at")
    return Follower([path], request, None, position, Event(), print)


def add(path, users, at="2024-01-01", written=None):
    with open(path, "a") as file:
        file.writelines(json.dumps({"user": user, "at": at}) + "\n" for user in users)
    os.utime(path, (written or next(TICKS),) * 2)


TICKS = count(1_800_000_000)


def test_a_copy_of_a_file_that_was_renamed_is_not_read_again():
    add("app.jsonl", "ab")
    with following("app.jsonl") as run:
        assert users_read(run) == ["a", "b"]
        os.rename("app.jsonl", "app.jsonl.1")
        add("app.jsonl", "c")
        Path("app-2024-01-31.jsonl.gz").write_bytes(gzip.compress(Path("app.jsonl.1").read_bytes()))
        assert users_read(run) == ["c"]
        os.remove("app.jsonl.1")
        assert users_read(run) == []


def test_a_rewritten_file_whose_rows_are_dated_ahead_stops_the_run():
    os.mkdir("logs")
    add("logs/x.jsonl", "abc", written=1000)
    with following("logs") as run:
        assert users_read(run, closed=2 * 10**9) == ["a", "b", "c"]
        assert users_read(run, closed=2 * 10**9) == []
        os.remove("logs/x.jsonl")
        add("logs/x.jsonl", "ac", written=1001)
        with pytest.raises(LogError, match="counted twice"):
            users_read(run, closed=2 * 10**9)


def test_a_checkpoint_beside_the_log_does_not_hide_a_rotated_file():
    add("visits.jsonl", "ab")
    add("visits.state", "x")
    with following("visits.jsonl") as run:
        run.observe(0)
        position = json.loads(json.dumps(run.position()))
    os.rename("visits.jsonl", "visits.jsonl.1")
    add("visits.jsonl", "c")
    with following("visits.jsonl", position) as run:
        assert users_read(run) == ["a", "b", "c"]
