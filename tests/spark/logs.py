"""Generated logs, folders of them, and the answers of the single-process library."""

import json
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dpstream.spark import SparkSeries
from sketches import Sum

SCHEMA = "time long, key long, weight long, shop string"
SHOPS = ["hot", "cold", "empty"]


def generated(count, keys=5000, seed=0):
    """Shuffled times around [0, 100), a third deletions, one hot shop and one that is not listed."""
    rng = np.random.default_rng(seed)
    return pa.table(
        {
            "time": rng.integers(-10, 110, count),
            "key": 2**60 + rng.integers(0, keys, count),
            "weight": rng.choice([1, 1, -1], count),
            "shop": rng.choice(["hot", "cold", "unlisted"], count, p=[0.9, 0.05, 0.05]),
        }
    )


def series_of(sketch=None, **changes):
    defaults = {"key": "key", "time": "time", "span": 50, "step": 25, "start": 0, "end": 100, "epsilon": 1}
    return SparkSeries(Sum() if sketch is None else sketch, **defaults | changes)


def kept(folder):
    return {"checkpoint": folder / "checkpoint", "output": folder / "output"}


def drop(folder, table):
    """Add a Parquet file to a watched folder, whole."""
    folder.mkdir(exist_ok=True)
    pq.write_table(table, folder / ".draft")
    (folder / ".draft").rename(folder / f"{time.time_ns()}.parquet")


def at(*times):
    return pa.table({"time": pa.array(times, pa.int64()), "key": pa.array(range(len(times)), pa.int64())})


def watch(spark, folder, schema=SCHEMA, **options):
    folder.mkdir(exist_ok=True)
    return spark.readStream.schema(schema).options(**options).parquet(str(folder))


def one_process(series, items, weights, times, groups=None):
    """What PrivateSeries, with the same seed, would add noise to: sorted pairs of a label and an estimate."""
    private, answers = series._releases, []
    for group in series._columns.groups:
        windows, columns = private._design.summary.empty_like(), (items, weights, times)
        if group is not None:
            rows = np.flatnonzero(np.asarray(groups) == group)
            columns = [None if column is None else column.take(rows) for column in columns]
        windows.update_many(*columns[:2], times=columns[2])
        for k in private.schedule.windows:
            label = private.schedule.label(k) + ("" if group is None else f" {json.dumps(group)}")
            answers.append((label, private._publisher.mechanism.read(windows.reading(k))))
    return sorted(answers)


def values(drawn):
    return [value for _, value in drawn]


def published(folder):
    """What a plain reader finds, hidden files included."""
    return [json.loads(line) for path in sorted(folder.iterdir()) for line in path.read_text().splitlines()]


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
