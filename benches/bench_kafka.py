"""Reading a Kafka topic."""

import time

from confluent_kafka import Consumer, Producer, TopicPartition

from dpstream.replay import read_log
from dpstream.replay._kafka.address import Address, Settings
from examples.live.broker import Broker

from ._report import scaled

MESSAGES, PARTITIONS = scaled(2_000_000, 600_000), 4
VISIT = b'{"user":"user-%d","country":"c%d","at":"2024-01-01T12:%02d:00Z"}'


def fill(server):
    producer = Producer({"bootstrap.servers": server, "linger.ms": 50})
    for n in range(MESSAGES):
        producer.produce("visits", VISIT % (n * 7919 % 100_000, n % 50, n % 60), partition=n % PARTITIONS)
        if n % 50_000 == 0:
            producer.flush()
    producer.flush()


def bare(topic, take):
    """With dpstream's own settings, since the client's usual ones would make it rest."""
    consumer = Settings({}).client(Consumer, Address.parse(topic), **{"enable.partition.eof": False})
    consumer.assign([TopicPartition("visits", p, 0) for p in range(PARTITIONS)])
    count = 0
    while count < MESSAGES:
        for message in take(consumer, MESSAGES - count):
            message.value()
            count += 1
    consumer.close()


def ours(topic):
    assert sum(map(len, read_log(topic, user="user", by="country", time="at"))) == MESSAGES


def bench_reading_a_topic(report, tmp_path):
    readers = {
        "`read_log`, three columns": ours,
        "a bare `consume` loop": lambda topic: bare(topic, lambda c, left: c.consume(min(left, 10_000), 1)),
        "a bare `poll` loop": lambda topic: bare(topic, lambda c, _: filter(None, [c.poll(1)])),
    }
    times = {name: [] for name in readers}
    with Broker(tmp_path) as broker:
        topic = broker.create_topic("visits", PARTITIONS)
        fill(broker.address)
        for name, read in list(readers.items()) * 4:
            wall, cpu = time.perf_counter(), time.process_time()
            read(topic)
            times[name].append((time.perf_counter() - wall, time.process_time() - cpu))
    best = {name: list(map(min, zip(*rounds, strict=True))) for name, rounds in times.items()}
    own, *peers = (wall for wall, _ in best.values())
    report.target(
        "Reading a topic, speed against the faster bare loop", min(peers) / own, at_least=0.7, unit="x"
    )
    report.table(
        "A topic",
        f"{MESSAGES:,} JSON messages in {PARTITIONS} partitions, from a real broker on the same machine. The "
        "bare loops use confluent-kafka, and only take each value.",
        ["", "seconds", "CPU seconds", "messages a second"],
        [[name, wall, cpu, MESSAGES / wall] for name, (wall, cpu) in best.items()],
    )
