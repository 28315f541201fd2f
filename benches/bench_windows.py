"""Sliding windows."""

import gc
import math
import time
import tracemalloc
from bisect import bisect_left
from typing import Any

import numpy as np

from dpstream import PrivateQuery, PrivateSeries, SlidingWindow, SmoothHistogram
from dpstream.privacy import _noise
from sketches import KNWL0, LIS, DistinctCount, Sum

from ._report import best_time, scaled, size, timed

BATCH = 1 << 16
#: For each back end: a window of n events, the greatest n that is fed in full, and how its memory grows.
BACK_ENDS = {
    "ring (KNWL0)": (lambda n: SlidingWindow(KNWL0(), events=n), 10**8, float),
    "last-seen cells (DistinctCount)": (
        lambda n: SlidingWindow(DistinctCount(exact_start=False), events=n),
        10**8,
        math.log,
    ),
    "7 panes (DistinctCount)": (lambda n: SlidingWindow(DistinctCount(), span=7, step=1), 10**8, math.log),
    "nested tails (LIS)": (lambda n: SlidingWindow(LIS(), events=n), 10**7, math.sqrt),
    "histogram (LIS)": (lambda n: SmoothHistogram(LIS(), events=n), 10**6, math.sqrt),
    "histogram (Sum)": (lambda n: SmoothHistogram(Sum(), events=n), 10**7, math.log),
}


def private(template: Any) -> Any:
    """What a private query at the default accuracy feeds."""
    return PrivateQuery(template, epsilon=1.0)._engine.summary


def feed(summary: Any, items: Any) -> None:
    for start in range(0, len(items), BATCH):
        summary.update_many(items[start : start + BATCH])


def feed_windows(window: Any, length: int, count: int) -> list[int]:
    """The bytes held after each of `count` windows' worth of random 53-bit numbers."""
    random, sizes = np.random.default_rng(0), []
    for second in range(7 * count):
        events = length * (second + 1) // 7 - length * second // 7
        for start in range(0, events, BATCH):
            items = random.integers(2**53, size=min(BATCH, events - start))
            window.update_many(items, **({"times": second} if window._timed else {}))
        if second % 7 == 6:
            if window._timed:
                window.query(at=second + 1)  # which expires the older panes
            sizes.append(window.nbytes)
    return sizes


def bisect_loop(values: list[float]) -> None:
    tails: list[float] = []
    for value in values:
        at = bisect_left(tails, value)
        if at == len(tails):
            tails.append(value)
        else:
            tails[at] = value


def bench_lis(benchmark, report):
    length = scaled(10**6, 20_000)
    values = np.random.default_rng(0).random(2 * length)
    feed(SlidingWindow(LIS(), events=9), values[:99])  # compile
    feed(LIS(), values[:99])
    as_list, rows = values.tolist(), []
    loop = best_time(lambda: bisect_loop(as_list))
    for kind in SlidingWindow, SmoothHistogram:
        window, sizes = private(kind(LIS(), events=length)), []

        def run(window=window, sizes=sizes):
            for start in range(0, len(values), BATCH):
                window.update_many(values[start : start + BATCH])
                sizes.append(window.nbytes)

        seconds = timed(benchmark, run, rounds=1) if kind is SlidingWindow else best_time(run, rounds=1)
        name = f"{kind.__name__} of LIS over {length:,} values"
        report.target(f"{name}, memory", max(sizes) / 1e6, at_most=2, unit=" MB")
        report.target(f"{name}, against a bisect loop", loop / seconds, at_least=0.05, unit="x")
        rows.append([kind.__name__, seconds / len(values) * 1e9, size(max(sizes)), window.query()])
    report.table(
        "LIS of the latest values",
        f"A window of {length:,} over {len(values):,} uniform random values, at the default private "
        "accuracy. The Python loop has no window.",
        ["", "ns a value", "most memory", "estimate"],
        [*rows, ["Python bisect loop", loop / len(values) * 1e9, "", ""]],
    )


def bench_distinct(benchmark, report):
    keys = np.random.default_rng(0).integers(2**62, size=scaled(20_000_000, 1_000_000))
    window, plain = private(SlidingWindow(DistinctCount(), events=10**9)), private(DistinctCount())
    for summary in window, plain:
        feed(summary, keys)  # compile, and leave the exact start
    ours, theirs = timed(benchmark, lambda: feed(window, keys)), best_time(lambda: feed(plain, keys))
    name = "Distinct keys in the last 1e9 events"
    report.target(f"{name}, memory", window.nbytes / 1e6, at_most=24, unit=" MB")
    report.target(f"{name}, against no window", theirs / ours, at_least=0.5, unit="x")
    report.table(
        "Distinct keys in the latest events",
        f"{len(keys):,} random integer keys at the default private accuracy. Neither table grows further.",
        ["", "ns an event", "memory"],
        [
            ["a window of 1e9 events", ours / len(keys) * 1e9, size(window.nbytes)],
            ["no window", theirs / len(keys) * 1e9, size(plain.nbytes)],
        ],
        guide="What a sliding window adds to the cost of counting.",
    )


def bench_memory_by_length(report):
    from matplotlib.figure import Figure

    lengths, figure = [10**power for power in range(3, 9)], Figure(figsize=(8, 4.5))
    axes = figure.subplots()
    for name, (make, most, law) in BACK_ENDS.items():
        fed = [n for n in lengths if n <= scaled(most, 10**5)]
        sizes = [feed_windows(private(make(n)), n, 1)[0] for n in fed]
        (line,) = axes.loglog(fed, sizes, "o-", label=name)
        slope = (sizes[-1] - sizes[-2]) / (law(fed[-1]) - law(fed[-2]))
        rest = lengths[len(fed) - 1 :]
        axes.loglog(
            rest, [sizes[-1] + slope * (law(n) - law(fed[-1])) for n in rest], "--", c=line.get_color()
        )
    axes.plot([], [], "--", color="grey", label="calculated continuation")
    axes.set(xlabel="events in the window", ylabel="bytes held")
    axes.grid(alpha=0.25)
    axes.legend(loc="upper left", fontsize="small", frameon=False)
    report.figure(
        "windows-memory",
        figure,
        "Memory held after one window of distinct random numbers, at the default private accuracy. Points "
        "are measured. Dashed lines are calculated from the last two points, as a + b sqrt(N) for LIS and "
        "a + b log(N) for Sum.",
    )


def bench_memory_stays_flat(report):
    length, rows = scaled(10**5, 2000), []
    for name, (make, *_) in BACK_ENDS.items():
        sizes = feed_windows(private(make(length)), length, 10)
        rows.append([name, *(size(sizes[i]) for i in (0, 1, 4, 9)), max(sizes[5:]) / max(sizes[:5])])
    report.target(
        "Memory in windows 6 to 10, against 1 to 5", max(row[-1] for row in rows), at_most=1.2, unit="x"
    )
    report.table(
        "Memory over a stream ten windows long",
        f"Windows of {length:,} random numbers. Growth is the most in the last five over that in the "
        "first five.",
        ["back end", "after 1", "after 2", "after 5", "after 10", "growth"],
        rows,
    )


def bench_mostly_empty_series(benchmark, report):
    count, calls = scaled(86_400, 1000), 1000

    def day() -> PrivateSeries:
        series = PrivateSeries(DistinctCount(), span="1s", start=0, end=count, epsilon=1.0)
        series.update_many(range(count // 100), times=range(0, count, 100))
        return series

    sampler = _noise._opendp("laplace", "i64", 1000.0)
    each = timed(benchmark, PrivateSeries.query, setup=day, rounds=1) / count
    draw = best_time(lambda: [sampler(0) for _ in range(calls)]) / calls
    report.target(
        "A mostly empty window, against one call of OpenDP's sampler", draw / each, at_least=1.7, unit="x"
    )
    report.table(
        "Releasing a long series",
        "Windows of one second, of which one in a hundred has an event. Each takes two draws of noise.",
        ["windows", "seconds", "microseconds a window", "microseconds a call of OpenDP's sampler"],
        [[count, each * count, each * 1e6, draw * 1e6]],
    )


def bench_endless_series(report, tmp_path):
    count, at_once, rows = scaled(100_000, 5000), 100, []
    series = PrivateSeries(DistinctCount(), span=5, step=1, start=0, epsilon=1.0)
    series.update_many([0], times=0)  # compile
    series.query(until=5)
    tracemalloc.start()
    began = time.process_time()
    for until in range(at_once, count + 1, at_once):
        series.update_many(range(at_once + 1), times=[*range(until - at_once, until), 10**11 + until])
        series.query(until)
        if until % (count // 10) == 0:
            series.save(tmp_path / "state")
            saved, seconds = (tmp_path / "state").stat().st_size, time.process_time() - began
            gc.collect()
            rows.append([until, tracemalloc.get_traced_memory()[0], saved, seconds])
            began = time.process_time()
    tracemalloc.stop()
    for column, name in enumerate(["memory", "checkpoint", "CPU time"], 1):
        growth = rows[-1][column] / rows[1][column]
        report.target(f"An endless series' {name}, last tenth against second", growth, at_most=1.2, unit="x")
    report.table(
        "A series without an end",
        f"Windows of five steps with one event a step, released {at_once} at a time. Each batch also has an "
        "event dated in the year 5138. Memory is what tracemalloc finds held, and tracing slows the run.",
        ["windows released", "memory", "checkpoint", "CPU seconds for that tenth"],
        [
            [until, size(held), size(saved), seconds]
            for until, held, saved, seconds in (rows[1], rows[4], rows[9])
        ],
    )
