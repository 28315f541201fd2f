"""Whatever a released version saved still opens, whole, and goes on taking events.

tests/fixtures/ holds one file of every kind, and the answers that it gave. Never rewrite one. To add those
that are missing, for a new kind or a new format version, run `python -m tests.test_saved_files`.
"""

import json
import lzma
import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from dpstream import Ledger, PrivateQuery, PrivateSeries, PrivateTable, SlidingWindow, SmoothHistogram
from dpstream.metrics import Count, Mean, Total, Users
from dpstream.spark import SparkSeries
from dpstream.spark._state import State
from dpstream.window._scheduled_windows import ScheduledWindows
from dpstream.window._store import STORES
from sketches import AGMMST, AMS, KNWL0, LIS, DistinctCount, Sum, from_bytes
from sketches._core.container import VERSION
from sketches._core.saving import KINDS
from tests.sketches.discovery import CASES

FOLDER = Path(__file__).with_name("fixtures")
DAYS = {"span": "3d", "step": "2d"}
SMALL = {"alpha": 0.3, "delta": 0.1, "seed": 1, "exact_start": False}
WINDOWS = {
    "ring": lambda: SlidingWindow(KNWL0(), events=100),
    "ring-of-edges": lambda: SlidingWindow(AGMMST(30, 9), events=100),
    "last-seen": lambda: SlidingWindow(DistinctCount(**SMALL), events=100),
    "nested-tails": lambda: SlidingWindow(LIS(), events=100),
    "histogram-Sum": lambda: SmoothHistogram(Sum(), events=100, alpha=0.2),
    "histogram-LIS": lambda: SmoothHistogram(LIS(), events=100, alpha=0.2),
    "histogram-DistinctCount": lambda: SmoothHistogram(DistinctCount(**SMALL), events=100, alpha=0.9),
    "panes": lambda: SlidingWindow(AMS(**SMALL), **DAYS),
    "open-windows": lambda: SlidingWindow(LIS(), **DAYS),
    "scheduled": lambda: ScheduledWindows(Sum(), **DAYS),
}
MAKERS = {case.name: case.make for case in CASES} | WINDOWS
TABLE_METRICS = {"users": Users(), "rows": Count(), "sum": Total("x", 10_000), "mean": Mean("x", 0, 50)}
TWO_DAYS = "--time 3 --span 1d --start 2024-01-01 --end 2024-01-03"
REPLAYS = {
    "replay-private": "--epsilon 1000 --alpha 0 --ledger ledger --budget 5000",
    "replay-series": "--epsilon 1000 --mechanism direct " + TWO_DAYS,
    "replay-plain": "--no-privacy",
}


def feed(target, start):
    """A fixed stream, which must never change."""
    summary = target._engine.summary if hasattr(target, "_engine") else getattr(target, "_summary", target)
    sketch, numbers = getattr(summary, "_sketch", summary), [n * n % 211 for n in range(start, start + 300)]
    if isinstance(sketch, AGMMST):
        items = [(n % 7, n % 11, 1 + n % 4) for n in numbers]
    else:
        items = (
            numbers if isinstance(sketch, LIS) else [(n, f"key {n}", (n, "é"), n / 4)[n % 4] for n in numbers]
        )
    times = {"times": np.arange(start, start + 300) * 997 % 345_600} if getattr(summary, "_timed", 0) else {}
    target.update_many(items, **times)


def table_rows(start):
    """Fixed, as `feed` is."""
    numbers = range(start, start + 300)
    return [
        {"u": (n % 40, f"user {n % 9}")[n % 2], "g": "aé7"[n % 3], "x": n / 8, "t": n * 997} for n in numbers
    ]


def answer(summary):
    if isinstance(summary, ScheduledWindows):
        return float(summary.reading(1).raw_estimate())
    return summary.query(at=345_600) if getattr(summary, "_timed", False) else summary.query()


def answers(summary):
    """Now, and after more events, which shows that keys still land where they did."""
    before = answer(from_bytes(summary.to_bytes()))
    feed(summary, 150)
    return [before, answer(summary)]


def replay(name, rows):
    Path("log.csv").write_text("".join(f"u{n},1,2024-01-0{1 + n % 2}\n" for n in range(rows)))
    flags = f"replay log.csv --stat l0 --key 1 --weight 2 --json --checkpoint {name} {REPLAYS[name]}"
    return subprocess.check_output([sys.executable, "-m", "dpstream", *flags.split()], text=True)


def spark_series(folder):
    """Opening a checkpoint needs no Spark."""
    options = {"key": "k", "time": "t", "group": "g", "groups": ["a", "b"], "start": 0, "end": "1970-01-06"}
    return SparkSeries(DistinctCount(), **DAYS, **options, epsilon=1000, checkpoint=folder)


def spark_lines(series, until):
    with closing(State(series._folder, series._codec)) as state:
        if state.batch < 0:
            feed(sketch := series._releases.sketch.empty_like(), 0)
            state.add([(1, pane, sketch.to_bytes()) for pane in (0, 2)], 0)
        series._releases.close(state, series._columns, until * 86_400_000_000)
        return [json.loads(line) for _, lines in state.releases() for line in lines.splitlines()]


def make_files():
    """Writes every kind of file to the current folder, and returns what each should say."""
    expected = {}
    for name, make in MAKERS.items():
        feed(summary := make(), 0)
        Path(name).write_bytes(summary.to_bytes())
        if name in ("AMS-table", "panes"):
            Path(f"{name}.pickle").write_bytes(pickle.dumps(summary))
        expected[name] = answers(summary)
    ledger = Ledger("ledger", 5000)
    queries = {
        "query": PrivateQuery(KNWL0(), 2, releases=2, budget=ledger),
        "query-pure": PrivateQuery(AMS(), 1, delta=0, max_value=1e6, budget=ledger),
        "series": PrivateSeries(DistinctCount(), **DAYS, start=0, end="1970-01-06", epsilon=1, budget=ledger),
    }
    for name, query in queries.items():
        feed(part := query.part(), 0)
        query.merge(part)
        feed(part := query.part(), 150)
        Path(f"{name}.part").write_bytes(pickle.dumps(part))
        release = query.query("1970-01-04")[0].release if name == "series" else query.query()
        query.save(name, position=[name, 300])
        query.merge(part)
        expected[name] = {
            "release": asdict(release),
            "additive": query.plan.additive,
            "merged": answer(query._engine.summary),
        }
    table = PrivateTable(TABLE_METRICS, user="u", by="g", per="1d", time="t", **DAYS, start=0, epsilon=1e9)
    table.update_many(table_rows(0))
    (part := table.part()).update_many(table_rows(150))
    Path("table.part").write_bytes(pickle.dumps(part))
    table.save("table")
    first = table.query("1970-01-04").drop_columns(["start", "end"]).to_pylist()
    saved = Path("table").read_bytes()
    table.merge(part)
    expected["table"] = [first, table.query("1970-01-06").drop_columns(["start", "end"]).to_pylist()]
    Path("table").write_bytes(saved)  # as it was before the second window
    expected |= {name: replay(name, 40) for name in REPLAYS}
    Path("log.csv").unlink()
    expected["spark"] = spark_lines(spark_series("."), until=3)
    Path("state.sqlite-journal").unlink()
    return expected


def index_of(folder):
    """Each run that adds fixtures adds an index of its own."""
    return {
        name: answer
        for path in folder.glob("expected*.json")
        for name, answer in json.loads(path.read_text()).items()
    }


@pytest.fixture(params=sorted(path.parent.name for path in FOLDER.glob("v*/expected.json")))
def expected(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in (FOLDER / request.param).glob("*.xz"):
        Path(path.stem).write_bytes(lzma.decompress(path.read_bytes()))
    return index_of(FOLDER / request.param)


def test_every_kind_has_a_fixture():
    assert set(MAKERS) <= set(index_of(FOLDER / f"v{VERSION}"))
    made = [make() for make in MAKERS.values()]
    assert {each.saved_as for each in made} >= {
        kind for kind, cls in KINDS.items() if "tests" not in cls.__module__
    } - {"Custom", "Tally"}  # a table has a test of its own
    assert {each._store.name for each in made if hasattr(each, "_store")} == set(STORES)


def test_sketches_and_windows(expected):
    for name in expected.keys() & MAKERS.keys():
        for mine, then in zip(answers(from_bytes(Path(name).read_bytes())), expected[name], strict=True):
            assert mine == pytest.approx(then, rel=1e-9), name
    for name in "AMS-table", "panes":
        assert answers(pickle.loads(Path(f"{name}.pickle").read_bytes())) == pytest.approx(
            expected[name], rel=1e-9
        )


@pytest.mark.parametrize("name", ["query", "query-pure", "series"])
def test_checkpoints_parts_and_the_ledger(expected, name):
    ledger = Ledger("ledger")
    query = (PrivateSeries if name == "series" else PrivateQuery).load(name, budget=ledger)
    release = query.query("1970-01-04")[0].release if name == "series" else query.last
    assert asdict(release) == expected[name]["release"]
    assert release in [each for spend in ledger.spends() for each in spend.releases.values()]
    assert (query.position, ledger.spent, ledger.epsilon) == ([name, 300], 1003, 5000)
    assert query.plan.additive == pytest.approx(expected[name]["additive"])
    query.merge(pickle.loads(Path(f"{name}.part").read_bytes()))
    assert answer(query._engine.summary) == expected[name]["merged"]


def test_a_table_goes_on(expected):
    table, (first, second) = PrivateTable.load("table"), expected["table"]
    assert table.query("1970-01-04").drop_columns(["start", "end"]).to_pylist() == first
    table.merge(pickle.loads(Path("table.part").read_bytes()))
    rows = table.query("1970-01-06").drop_columns(["start", "end"]).to_pylist()
    assert rows == [pytest.approx(row, abs=0.05) for row in second] and len(rows) == 3


@pytest.mark.parametrize("name", REPLAYS)
def test_replays_resume(expected, name):
    assert replay(name, 55) == expected[name].replace('"value": 40.0, "private"', '"value": 55.0, "private"')


def test_a_spark_checkpoint_goes_on(expected):
    lines = spark_lines(spark_series("."), until=5)
    assert lines[:2] == expected["spark"]
    assert [(line["group"], round(line["value"] / 106)) for line in lines[2:]] == [("a", 0), ("b", 1)]


if __name__ == "__main__":
    folder = FOLDER.resolve() / f"v{VERSION}"
    folder.mkdir(exist_ok=True)
    known, count = index_of(folder), len(list(folder.glob("expected*.json")))
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        if new := {name: answer for name, answer in make_files().items() if name not in known}:
            (folder / f"expected{count or ''}.json").write_text(json.dumps(new, indent=1) + "\n")
        for path in Path().iterdir():
            if not (packed := folder / f"{path.name}.xz").exists():
                packed.write_bytes(lzma.compress(path.read_bytes()))
