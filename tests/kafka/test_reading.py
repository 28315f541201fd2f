"""What only a real broker can show of how a topic is read."""

import json
import time

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import NewPartitions

from dpstream.replay import LogError, read_log


def producer_for(broker, settings=()):
    return Producer({"bootstrap.servers": broker.address, "log_level": 0, **dict(settings)})


def send(producer, topic, users, partition=0, key=None):
    for user in users:
        producer.produce(topic, user and json.dumps({"user": user}), key, partition=partition)
    assert producer.flush(60) == 0


def read(address, resume=None, **settings):
    log = read_log(address, key="user", resume=resume, **settings)
    return sorted(user for batch in log for user in batch.keys["user"].to_pylist()), log.position


def eventually(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def test_only_committed_rows_count_and_an_open_transaction_hides_none(broker):
    address, producer = broker.create_topic("deals"), producer_for(broker, {"transactional.id": "t"})
    producer.init_transactions(60)
    for users, end in ("ab", producer.commit_transaction), ("xy", producer.abort_transaction):
        producer.begin_transaction()
        send(producer, "deals", users)
        end(60)
    users, position = read(address)
    assert users == ["a", "b"]
    producer.begin_transaction()
    send(producer, "deals", "c")
    send(producer_for(broker), "deals", "d")
    with pytest.raises(LogError, match="could not be read for 2 s"):
        read(address, position, kafka_config={"socket.timeout.ms": 2000})
    producer.commit_transaction(60)
    assert read(address, position)[0] == ["c", "d"]
    admin = broker.admin()
    assert "dpstream" not in [group.group_id for group in admin.list_consumer_groups().result(60).valid]


def test_compaction_and_tombstones_leave_gaps_that_are_no_error(broker):
    config = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0"}
    address, producer = broker.create_topic("latest", config=config), producer_for(broker)
    send(producer, "latest", ["old", "older", "new"], key="1")
    send(producer, "latest", ["gone", None], key="2")

    def compacted():
        send(producer, "latest", [None], key="3")
        return read(address)[0] == ["new"]

    eventually(compacted)


def test_added_partitions_are_read_and_removed_offsets_are_an_error(broker):
    address, admin = broker.create_topic("grows"), broker.admin()
    send(producer_for(broker), "grows", "a")
    _, position = read(address)
    admin.create_partitions([NewPartitions("grows", 2)])["grows"].result(60)
    eventually(lambda: len(admin.list_topics("grows", 10).topics["grows"].partitions) == 2)
    send(producer_for(broker), "grows", "bc", partition=1)
    assert read(address, position)[0] == ["b", "c"]
    for future in admin.delete_records([TopicPartition("grows", 1, 1)]).values():
        future.result(60)
    with pytest.raises(LogError, match="offsets 0 to 0 of partition 1 were removed"):
        read(address, position)
    assert read(address)[0] == ["a", "c"]


def test_a_topic_made_again_does_not_pass_for_the_old_one(broker):
    address, admin = broker.create_topic("again"), broker.admin()
    send(producer_for(broker), "again", "a")
    _, position = read(address)
    admin.delete_topics(["again"])["again"].result(60)
    eventually(lambda: "again" not in admin.list_topics(timeout=10).topics)
    with pytest.raises(LogError, match="no such topic"):
        read(address)
    broker.create_topic("again")
    send(producer_for(broker), "again", "bcd")
    with pytest.raises(LogError, match="made again"):
        read(address, position)


def test_a_huge_message_costs_only_itself(broker):
    address = broker.create_topic("huge", config={"max.message.bytes": str(20 << 20)})
    send(producer_for(broker, {"message.max.bytes": 20 << 20}), "huge", ["a", "x" * (9 << 20), "b"])
    assert read(address, on_invalid="skip")[0] == ["a", "b"]
