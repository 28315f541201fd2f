"""Series without an end."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpstream import Budget, Ledger, PrivateSeries
from dpstream.query import _checkpoint_file
from dpstream.window import _scheduled_windows
from sketches import LIS, DistinctCount, Sum


def endless(sketch=None, **changes):
    terms = {"span": 2, "step": 1, "start": 0, "epsilon": 1e-3}  # so that two draws all but surely differ
    return PrivateSeries(Sum() if sketch is None else sketch, **terms | changes)


def starts(releases):
    return [int(window.start.timestamp()) for window in releases]


@pytest.mark.parametrize("make", [Sum, LIS])
def test_each_window_comes_once_with_its_own_events(make):
    series, times = endless(make(), epsilon=1e6), np.random.default_rng(0).integers(0, 50, 400)
    series.update_many(range(400), times=times)
    calls = [series.query(until) for until in (1, 10, 10, 5, 11, 60)]
    assert list(map(len, calls)) == [0, 9, 0, 0, 1, 49]
    assert [round(window.release.value) for call in calls for window in call] == [
        ((k <= times) & (times < k + 2)).sum() for k in range(59)
    ]
    assert series.plan.releases == 2


def test_refusals():
    with pytest.raises(TypeError, match="needs until="):
        endless().query()
    with pytest.raises(ValueError, match="the first until 1970-01-12T13:46:41Z"):
        endless().query("2024-01-01")
    with pytest.raises(ValueError, match="one release only"):
        endless(DistinctCount(), span=1, epsilon=1, delta=0, max_value=100)


@pytest.mark.parametrize("restarts", [False, True])
def test_the_checkpoint_does_not_grow(tmp_path, restarts):
    path, series, sizes = tmp_path / "state", endless(), []
    for until in range(10, 210, 10):
        series.update_many(range(10), times=range(until - 10, until))
        assert len(series.query(until)) <= 20
        series.save(path)
        series = PrivateSeries.load(path) if restarts else series
        sizes.append((path.stat().st_size, len(series._engine.publisher.released)))
    assert sizes[-1][0] < 1.2 * sizes[3][0] and sizes[-1][1] == sizes[3][1] <= 20


def test_a_budget_in_memory_forgets_too_and_still_guards_against_copies(tmp_path):
    budget = Budget(1)
    series = endless(budget=budget)
    series.save(tmp_path / "state")
    shutil.copy(tmp_path / "state", tmp_path / "older")
    *_, last = (series.query(until) for until in range(10, 110, 10))
    assert len(series._engine.publisher._recent._releases) + len(budget._book._releases) == 10
    assert PrivateSeries.load(tmp_path / "older", budget=budget).query(100) == last


def test_the_last_call_comes_again_after_each_crash(tmp_path):
    series = endless()
    series.save(tmp_path / "state")
    series.query(5)
    last = series.query(9)
    assert PrivateSeries.load(tmp_path / "state").query(7) == last[:2]
    more = PrivateSeries.load(tmp_path / "state").query(12)
    assert more[:4] == last and starts(more) == list(range(4, 11))
    assert PrivateSeries.load(tmp_path / "state").query(12) == more


def test_a_call_that_cannot_be_recorded_loses_no_window(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("no space")

    series = endless()
    series.save(tmp_path / "state")
    series.query(5)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(_checkpoint_file, "write", full)
        series.query(9)
    assert starts(series.query(9)) == [4, 5, 6, 7]


@settings(max_examples=60, deadline=None)
@given(
    st.sampled_from([None, "memory", "ledger"]),
    st.lists(
        st.tuples(st.sampled_from("qqqslcr"), st.integers(0, 1), st.integers(0, 14)), min_size=8, max_size=16
    ),
)
def test_no_window_gets_two_values(kind, moves):
    """Two objects query, save and load. With a budget, the file is also copied and put back."""
    with tempfile.TemporaryDirectory() as folder:
        path, copy = Path(folder, "state"), Path(folder, "copy")
        budget = Ledger(Path(folder, "ledger"), 1e-3) if kind == "ledger" else kind and Budget(1e-3)
        first = endless(budget=budget)
        first.update_many(range(20), 1, times=range(20))
        first.save(path)
        shutil.copy(path, copy)
        both, seen = [first, PrivateSeries.load(path, budget=budget)], {}
        for move, which, until in moves:
            if move == "q":
                for window in both[which].query(until):
                    assert seen.setdefault(window.start, window) == window
            elif move == "s":
                both[which].save(path)
            elif move == "l":
                both[which] = PrivateSeries.load(path, budget=budget)
            elif budget:
                shutil.copy(*((path, copy) if move == "c" else (copy, path)))
        assert sorted(starts(seen.values())) == list(range(len(seen)))


def test_a_ledger_that_joins_late_keeps_an_older_copy_off_forgotten_windows(tmp_path):
    series = endless()
    series.save(tmp_path / "state")
    shutil.copy(tmp_path / "state", tmp_path / "older")
    series.query(5)
    last = series.query(9)
    ledger = Ledger(tmp_path / "ledger", 1)
    PrivateSeries.load(tmp_path / "state", budget=ledger)
    assert PrivateSeries.load(tmp_path / "older", budget=ledger).query(9) == last


def test_events_far_ahead_are_dropped_and_history_is_not(monkeypatch):
    monkeypatch.setattr(_scheduled_windows, "now", lambda: 10**6 * 10**6)
    series = endless(span=1)
    times = [0, 500_000, 999_999, 1_100_000, 1_100_001, 2 * 10**11]
    series.update_many(range(6), times=times)
    for time in times:
        series.update(0, time=time)
    summary = series._engine.summary
    assert summary.nbytes and sorted(summary._store.sketches) == times[:4]
    assert [summary.reading(k).raw_estimate() for k in times] == [2, 2, 2, 2, 0, 0]


def test_a_schedule_in_the_future_reaches_ahead_of_its_own_windows(tmp_path):
    start = 4 * 10**9
    series = endless(span=1, start=start)
    series.query(start + 10)
    series.save(tmp_path / "state")
    series = PrivateSeries.load(tmp_path / "state")
    part = series.part()
    part.update_many(["a", "b"], times=[start + 100_010, start + 100_011])
    series.merge(part)
    assert list(series._engine.summary._store.sketches) == [100_010]
