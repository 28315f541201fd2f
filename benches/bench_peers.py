"""Beside the peers."""

import json
import os
import subprocess
import sys
from collections import Counter, deque
from functools import cache
from statistics import median

import datasketches
import duckdb
import numpy as np
import pyarrow as pa
import pytest

from dpstream import PrivateQuery
from sketches import AMS, KNWL0, DistinctCount

from ._report import ROOT, best_time, scaled, size, timed

EVENTS = scaled(10_000_000, 100_000)


@cache
def keys(kind):
    numbers = np.random.default_rng(0).integers(2**62, size=EVENTS)
    if kind == "ints":
        return numbers, numbers.tolist()
    texts = [f"user-{number % 10**12}" for number in numbers.tolist()]
    return pa.array(texts), texts


@pytest.fixture(autouse=True, scope="module")
def free_keys():
    """Otherwise every garbage collection in later benchmarks walks them."""
    yield
    keys.cache_clear()


def loop(sketch, items):
    update = sketch.update
    for item in items:
        update(item)


def private(cls, **terms):
    return lambda: PrivateQuery(cls(), epsilon=1, **terms)


def against_hll(benchmark, feed, kind):
    """Rounds take turns, so that a change in the machine's speed falls on both sides."""
    peer = []

    def setup():
        peer.append(best_time(lambda hll: loop(hll, keys(kind)[1]), lambda: datasketches.hll_sketch(12), 1))
        return private(KNWL0)()

    timed(benchmark, feed, setup, rounds=5)
    return median(theirs / ours for theirs, ours in zip(peer, benchmark.stats.stats.data, strict=True))


@pytest.mark.parametrize(("kind", "goal"), [("ints", 6), ("text", 3)])
def bench_l0_batches(benchmark, report, kind, goal):
    ratio = against_hll(benchmark, lambda query: query.update_many(keys(kind)[0]), kind)
    report.target(f"KNWL0 `update_many`, {kind}, against HLL's loop", ratio, at_least=goal, unit="x")


def bench_loops(report):
    """A process has one form of `update`, so each form gets its own."""
    measured = {}
    for form, interpreted in ("compiled", "0"), ("interpreted", "1"):
        env = os.environ | {"DPSTREAM_INTERPRETED": interpreted}
        output = subprocess.check_output([sys.executable, "-m", "benches._loops"], cwd=ROOT, env=env)
        found, measured[form] = json.loads(output)
        assert found.startswith(form), "run python hatch_build.py"
    rows = []
    for (name, goal, ratio, ns), (*_, slow_ratio, slow_ns) in zip(*measured.values(), strict=True):
        report.target(name, ratio, at_least=goal, unit="x")
        rows.append([name, ns, ratio, slow_ns, slow_ratio])
    report.table(
        "One event at a time",
        "CPU time of a Python loop through the private class at its defaults, with every flush. A ratio is "
        "the peer's time over ours, the median of three pairs of rounds, run in turn. Keys are random int64 "
        "or text of about 17 characters, all distinct except in the exact phase, which has 100,000. The "
        "series has weekly windows by the day, and a month of rising times as floats. The table counts users "
        "and rows, for 100,000 users who are each in 3 of 50 groups, all named by text.",
        ["", "compiled: ns an event", "compiled: ratio", "interpreted: ns an event", "interpreted: ratio"],
        rows,
        guide="What a producer loop costs, and what an install without a compiler loses.",
    )


def bench_direct_batch(benchmark, report):
    array, peer = keys("ints")[0], []

    def setup():
        with duckdb.connect() as db:
            rows = db.from_arrow(pa.table({"key": array}))
            peer.append(best_time(lambda: rows.aggregate("approx_count_distinct(key)").fetchall(), rounds=1))
        return private(KNWL0, mechanism="direct")()

    timed(benchmark, lambda query: (query.update_many(array), query.query()), setup, rounds=7)
    ratio = median(theirs / ours for theirs, ours in zip(peer, benchmark.stats.stats.data, strict=True))
    name = 'KNWL0 "direct", one batch of ints, against DuckDB\'s `approx_count_distinct`, both on every core'
    report.target(name, ratio, at_least=1, unit="x")


def bench_ams_batches(benchmark, report):
    array, items = keys("ints")
    shape = private(AMS)()._engine.summary._shape
    ours = timed(benchmark, lambda query: query.update_many(array), private(AMS))
    peer = best_time(
        lambda s: loop(s, items), lambda: datasketches.count_min_sketch(shape["rows"], shape["width"]), 2
    )
    report.target(
        "AMS `update_many`, ints, against count-min of the same shape", peer / ours, at_least=6, unit="x"
    )


def opendp_distinct(items):
    import opendp.prelude as dp

    dp.enable_features("contrib")
    space = dp.vector_domain(dp.atom_domain(T="i64")), dp.symmetric_distance()
    return (space >> dp.t.then_count_distinct() >> dp.m.then_laplace(1.0))(items)


def bench_distinct_counts(report):
    array, items = keys("ints")
    table, exact = pa.table({"key": array}), len(np.unique(array))
    rows = []

    def row(name, lacks, answer, nbytes=None):
        """`answer` returns the value, or the value and the object that `nbytes` measures."""
        results = deque(maxlen=1)
        seconds = best_time(lambda: results.append(answer()), rounds=2)
        value, held = results[-1] if nbytes else (results[-1], None)
        memory = size(nbytes(held)) if nbytes else "not reported"
        rows.append([name, seconds / EVENTS * 1e9, memory, f"{abs(value - exact) / exact:.3%}", lacks])

    def ours(make):
        query = make()
        query.update_many(array)
        return query.query().value, query._engine.summary

    def theirs(sketch):
        loop(sketch, items)
        return sketch.get_estimate(), sketch

    def counter():
        counts = Counter(items)
        return len(counts), counts

    def sql(expression):
        with duckdb.connect() as db:
            return db.from_arrow(table).aggregate(expression).fetchall()[0][0]

    for name, make, lacks in [
        ("KNWL0, smooth", private(KNWL0), ""),
        ("KNWL0, direct", private(KNWL0, mechanism="direct"), ""),
        ("DistinctCount, smooth", private(DistinctCount), "deletions"),
        ("DistinctCount, direct", private(DistinctCount, mechanism="direct"), "deletions"),
        ("KNWL0, alpha=0", private(KNWL0, alpha=0), "bounded memory"),
    ]:
        row(f"dpstream {name}", lacks, lambda make=make: ours(make), lambda summary: summary.nbytes)
    sketch_lacks = "privacy, deletions, a batch call"
    for name, make, nbytes in [
        ("HLL, lg_k=12", datasketches.hll_sketch, lambda s: s.get_updatable_serialization_bytes()),
        ("CPC, lg_k=12", datasketches.cpc_sketch, lambda s: len(s.serialize())),
    ]:
        row(f"DataSketches {name}", sketch_lacks, lambda make=make: theirs(make(12)), nbytes)
    row("DuckDB approx_count_distinct", "privacy, deletions", lambda: sql("approx_count_distinct(key)"))
    row("DuckDB count(DISTINCT)", "privacy, bounded memory", lambda: sql("count(DISTINCT key)"))
    row("collections.Counter", "privacy, bounded memory", counter, lambda counts: counts.__sizeof__())
    row(
        "OpenDP count_distinct with Laplace",
        "streaming, deletions, bounded memory",
        lambda: opendp_distinct(array),
    )
    report.table(
        "Counting distinct keys",
        f"{EVENTS:,} random int64 keys, from the first event to the answer; private rows at epsilon 1 and "
        "the defaults. Memory is what each reports (serialised for DataSketches; without the keys for "
        "Counter), and the error is that of one run. DuckDB and dpstream's tables use every core. The "
        "targets above use the same keys, or text of about 17 characters in an Arrow array, through "
        "`PrivateQuery`. Each ratio to HLL is the median of five pairs of rounds, run in turn.",
        ["", "ns an event", "memory", "error", "lacks"],
        rows,
        guide="What privacy, deletions and bounded memory cost, beside tools that lack one of them.",
    )
