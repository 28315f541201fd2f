"""Spark."""

import itertools
import json
import math
import sqlite3
import time
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpstream.metrics import Count, Users
from dpstream.spark import SparkSeries, SparkTable
from sketches import AMS, KNWL0, DistinctCount, Sum

from ._report import best_time, scaled, size, timed

F = pytest.importorskip("pyspark.sql.functions")

EVENTS = scaled(24_000_000, 200_000)
KEYS, HOURS, PARTITIONS = 10**7, 2, 2
SCHEMA = "time timestamp, key long"
GROUPS, ROWS = scaled(100_000, 5000), scaled(20_000_000, 200_000)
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
    speeds += [[f"`{name}`", EVENTS / took, native / took, *sizes[name]] for name, took in seconds.items()]
    slowest = max(seconds, key=seconds.get)
    for baseline, took in ("the same job with `Sum`", seconds["Sum"]), ("Spark's own `count`", native):
        name = f"Spark: the slowest of four sketches (`{slowest}`), against {baseline}"
        report.target(name, took / seconds[slowest], at_least=0.5, unit="x")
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


def bench_spark_groups(benchmark, report, engine, tmp_path):
    spark, folders = engine.session(f"local[{PARTITIONS}]"), (tmp_path / str(n) for n in itertools.count())
    hour = {"time": "time", "span": "1h", "start": 0, "end": 3600, "epsilon": 1}
    metrics = {"users": Users(), "rows": Count()}
    jobs = {
        "`SparkSeries` of `Sum`": lambda groups, **kept: SparkSeries(
            Sum(), group="shop", groups=groups, **hour, **kept
        ),
        "`SparkSeries` of `DistinctCount`": lambda groups, **kept: SparkSeries(
            DistinctCount(), key="user", group="shop", groups=groups, **hour, **kept
        ),
        "`SparkTable`, listed groups": lambda groups, **kept: SparkTable(
            metrics, user="user", by="shop", groups=groups, **hour, **kept
        ),
        "`SparkTable`, unlisted groups": lambda _, **kept: SparkTable(
            metrics, user="user", by="shop", max_groups=1, **hour, **kept
        ),
    }

    def driver_seconds(make, groups):
        log = spark.range(100 * groups, numPartitions=PARTITIONS)
        log = log.selectExpr("0 AS time", "id AS user", "id DIV 100 AS shop")
        began = time.process_time()
        releases = make(range(groups), checkpoint=next(folders), output=next(folders)).replay(log)
        seconds = time.process_time() - began
        assert releases.count() > 0.99 * groups
        return seconds

    for make in jobs.values():
        driver_seconds(make, 10)  # which loads the kernels
    seconds = {}
    timed(
        benchmark, lambda: seconds.update({n: driver_seconds(m, GROUPS) for n, m in jobs.items()}), rounds=1
    )
    for name, took in seconds.items():
        title = f"Spark: driver CPU for a window of {GROUPS:,} groups, {name}"
        report.target(title, took, at_most=15 * GROUPS / 100_000, unit=" s")
    report.table(
        f"A window of {GROUPS:,} groups",
        "The CPU time of the driver's Python process, from making the job to having its checkpoint, its "
        "output and its DataFrame. Each group has 100 users. The table's metrics are `Users` and `Count`.",
        ["job", "seconds", "microseconds a group"],
        [[name, took, took / GROUPS * 1e6] for name, took in seconds.items()],
    )


def bench_spark_table(benchmark, report, engine, tmp_path):
    spark, rng = engine.session(f"local[{PARTITIONS}]"), np.random.default_rng(0)
    for part in range(PARTITIONS):
        count = ROWS // PARTITIONS
        columns = {"user": rng.integers(0, ROWS // 20, count), "shop": rng.zipf(1.5, count) % 1000}
        pq.write_table(pa.table(columns), tmp_path / f"{part}.parquet")
    log = spark.read.parquet(str(tmp_path))

    def group_by(rows):
        rows.groupBy("user", "shop").count().write.format("noop").mode("overwrite").save()

    def table(rows):
        SparkTable({"users": Users(), "rows": Count()}, user="user", by="shop", epsilon=1).replay(rows)

    for job in group_by, table:
        job(log.where("user % 10 = 0"))  # which loads the kernels and warms the JVM
    native, ours = best_time(lambda: group_by(log), rounds=2), timed(benchmark, lambda: table(log), rounds=2)
    report.target(
        f"`SparkTable` on {ROWS:,} rows, against GROUP BY user, group", ours / native, at_most=2, unit="x"
    )
    report.table(
        "A table",
        f"On `local[{PARTITIONS}]`, {ROWS:,} rows from Parquet, with {ROWS // 20:,} users in 1,000 groups of "
        "Zipf's sizes. The table has `Users` and `Count`, and chooses its groups and both bounds, so it "
        "makes every pass. Spark's GROUP BY counts the rows of each user and group, and discards the result.",
        ["job", "seconds", "rows a second"],
        [[name, took, ROWS / took] for name, took in (("GROUP BY", native), ("`SparkTable`", ours))],
        guide="What bounding users adds to a Spark job.",
    )
