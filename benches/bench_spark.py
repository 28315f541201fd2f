"""Spark."""

import itertools
import json
import math
import sqlite3
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpstream.spark import SparkSeries
from sketches import AMS, KNWL0, DistinctCount, Sum

from ._report import best_time, scaled, size, timed

F = pytest.importorskip("pyspark.sql.functions")

EVENTS = scaled(24_000_000, 200_000)
KEYS, HOURS, PARTITIONS = 10**7, 2, 2
SCHEMA = "time timestamp, key long"
#: For the sizing: events an hour, reads an hour, and the share of the time that cores are busy.
RATE, READS, BUSY = 10**9, 60, 0.5


@pytest.fixture
def engine(tmp_path_factory, monkeypatch):
    from tests.spark.engine import Engine

    settings = {"spark.sql.files.maxPartitionBytes": "1g", "spark.sql.session.timeZone": "UTC"}
    engine = Engine(tmp_path_factory.mktemp("spark"), monkeypatch, settings)
    yield engine
    engine.close()


def write_log(folder, events):
    """One file for each partition, each with a share of every hour."""
    folder.mkdir()
    rng, count = np.random.default_rng(0), events // PARTITIONS
    times = pa.array(np.arange(count) * (HOURS * 3600 * 10**6 // count), pa.timestamp("us", "UTC"))
    for part in range(PARTITIONS):
        table = pa.table({"time": times, "key": rng.integers(0, KEYS, count)})
        pq.write_table(table, folder / f"{part}.parquet", row_group_size=count)
    return str(folder)


def shuffled(engine):
    """The bytes that all tasks so far have written to the shuffle."""
    ends = (json.loads(line) for line in engine.event_log().splitlines() if b"SparkListenerTaskEnd" in line)
    return sum(end["Task Metrics"]["Shuffle Write Metrics"]["Shuffle Bytes Written"] for end in ends)


def bench_spark(benchmark, report, engine, tmp_path):
    spark = engine.session(f"local[{PARTITIONS}]")
    small, full = (
        spark.readStream.schema(SCHEMA).parquet(write_log(tmp_path / name, events))
        for name, events in (("small", EVENTS // 20), ("full", EVENTS))
    )
    folders = (tmp_path / f"checkpoint-{number}" for number in itertools.count())

    def count(events):
        counts = events.groupBy(F.window("time", "1 hour")).agg(F.count("key"))
        writer = counts.writeStream.outputMode("complete").foreachBatch(lambda frame, _: frame.collect())
        writer = writer.option("checkpointLocation", str(next(folders))).trigger(availableNow=True)
        writer.start().awaitTermination()

    def series_of(sketch):
        schedule = {"span": "1h", "start": 0, "end": HOURS * 3600}
        return SparkSeries(sketch, key="key", time="time", **schedule, epsilon=1, checkpoint=next(folders))

    def state_nbytes(series):
        with closing(sqlite3.connect(series._folder / "state.sqlite")) as db:
            return db.execute("SELECT sum(length(sketch)) FROM cells").fetchone()[0]

    count(small)
    native = timed(benchmark, lambda: count(full), rounds=2)
    sizes, sizing, seconds = {}, [], {}
    for sketch in Sum(), DistinctCount(), KNWL0(), AMS():
        name = type(sketch).__name__
        series_of(sketch).replay(small)  # which loads the kernels
        before, made = shuffled(engine), []

        def fresh(sketch=sketch, made=made):
            made.append(series_of(sketch))
            return made[-1]

        # The last window stays open, so that its state can be measured.
        seconds[name] = best_time(lambda series: series.replay(full, until=(HOURS - 1) * 3600), fresh, 2)
        state, shuffle = state_nbytes(made[-1]), (shuffled(engine) - before) / len(made) / HOURS
        rate = EVENTS / seconds[name]
        sizes[name] = size(state), size(shuffle)
        cores = max(math.ceil(RATE / 3600 / BUSY / (rate / PARTITIONS)), 1)
        sizing.append(
            [f"`{name}`", cores, size(state), size(cores * state * READS), size(64 * state * READS)]
        )

    native = min(native, best_time(lambda: count(full), rounds=2))  # again, now that the JVM is warm
    speeds = [["Spark's `count`", EVENTS / native, 1.0, "", ""]]
    speeds += [[f"`{name}`", EVENTS / time, native / time, *sizes[name]] for name, time in seconds.items()]
    slowest = max(seconds, key=seconds.get)
    for baseline, time in ("the same job with `Sum`", seconds["Sum"]), ("Spark's own `count`", native):
        name = f"Spark: the slowest of four sketches (`{slowest}`), against {baseline}"
        report.target(name, time / seconds[slowest], at_least=0.5, unit="x")
    report.table(
        "Speed, state and shuffle",
        f"A streaming query on `local[{PARTITIONS}]` reads {EVENTS:,} events over {KEYS:,} integer keys "
        f"from Parquet, as one micro-batch of {PARTITIONS} partitions, into {HOURS} windows of an hour, at "
        "epsilon 1 and alpha 0.1. The time includes starting the query and committing its state. Spark's "
        "`count` is `groupBy(window(...))` and never leaves the JVM. State is the saved sketch of one "
        "window, and shuffle is what Spark wrote for one window, compressed.",
        ["job", "events a second", "against `count`", "state a window", "shuffle a window"],
        speeds,
        guide="What a private sketch adds to a Spark job.",
    )
    report.table(
        f"Sizing for {RATE:,} events an hour (calculated)",
        f"Calculated from the table above, not measured: one group, windows of an hour, {READS} reads an "
        f"hour, and cores that are busy {BUSY:.0%} of the time. Each partition of each read shuffles one "
        "uncompressed sketch. The cost of decoding a source other than Parquet is left out.",
        ["sketch", "cores", "state a window", "shuffle a window, a partition a core", "with 64 partitions"],
        sizing,
    )
