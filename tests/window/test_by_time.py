import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpstream import Budget, BudgetExceeded, Ledger, PrivateQuery
from dpstream.query._plot import plot
from dpstream.window import PrivateSeries, SlidingWindow
from dpstream.window._scheduled_windows import ScheduledWindows
from sketches import AMS, KNWL0, DistinctCount, Sum, from_bytes
from sketches._exact.lis import LIS
from tests.window import exact

KINDS = {
    "l0": (KNWL0, exact.distinct, (-2, 2)),
    "l2": (AMS, exact.l2, (-2, 2)),
    "sum": (Sum, exact.total, (-2, 2)),
    "lis": (LIS, exact.rising, (1, 1)),
}
JANUARY = {"span": "7d", "step": "1d", "start": "2024-01-01", "end": "2024-02-01"}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=30)
@given(data=st.data(), span=st.integers(1, 7), step=st.integers(1, 5), origin=st.integers(-3, 3))
def test_every_window_with_ties_and_late_events(kind, data, span, step, origin):
    make, truth, weights = KINDS[kind]
    event = st.tuples(st.integers(0, 6), st.integers(*weights), st.integers(-12, 12))
    window, stream = SlidingWindow(make(), span=span, step=step, origin=origin), []
    for end in range(origin - 2 * step, 16, step):
        batch = data.draw(st.lists(event, max_size=8))
        for item, weight, time in batch[:2]:
            window.update(item, weight, time=time)
        items, amounts, times = ([row[j] for row in batch[2:]] for j in range(3))
        window.update_many(items, amounts, times=times)
        stream += batch
        inside = [row for row in stream if end - span <= row[2] < end]
        assert window.query(at=end) == pytest.approx(truth([r[0] for r in inside], [r[1] for r in inside]))


@pytest.mark.parametrize("make", [Sum, LIS])
def test_only_a_query_moves_the_clock(make):
    window = SlidingWindow(make(), span="2d", step="1d")
    window.update_many([1, 2, 3], times=["9999-12-31", "2024-01-01", "0001-01-01"])
    assert (
        window.query(at="0001-01-02") == window.query(at="2024-01-02") == window.query(at="2024-01-03") == 1
    )
    window = from_bytes(window.to_bytes())
    size = window.nbytes
    window.update(4, time="2023-06-01")
    assert window.nbytes == size
    with pytest.raises(ValueError, match="earliest window left ends at 2024-01-03T00:00:00Z"):
        window.query(at="2024-01-02")
    with pytest.raises(ValueError, match="nearest at 2024-01-05T00:00:00Z and 2024-01-06T00:00:00Z"):
        window.query(at="2024-01-05T09:00")
    assert window.query(at="2024-01-03") == 1


@pytest.mark.parametrize("make", [KNWL0, LIS])
def test_memory_is_flat_over_ten_windows(make):
    window, sizes = SlidingWindow(make(), span=5, step=1), []
    for second in range(50):
        window.update_many(range(100 * second, 100 * second + 100), times=second)
        assert window.query(at=second + 1) == 100 * min(second + 1, 5)
        sizes.append(window.nbytes)
    assert max(sizes[10:]) == max(sizes[:10])


def test_bad_input_changes_nothing():
    window = SlidingWindow(Sum(), span=10, step=1)
    window.update("a", 2**62 - 1, time=5)
    before = window.to_bytes()
    for error, call in (
        (TypeError, lambda: window.update("a")),
        (TypeError, lambda: window.update_many(["a"])),
        (TypeError, window.query),
        (ValueError, lambda: window.update(None, time=1)),
        (ValueError, lambda: window.update_many(["a", "b"], times=[1, float("nan")])),
        (OverflowError, lambda: window.update_many(["a", "b"], times=[1, 5])),
        (OverflowError, lambda: window.merge(window)),
        (ValueError, lambda: window.merge(SlidingWindow(Sum(), span=10, step=2))),
        (TypeError, lambda: window.merge(SlidingWindow(AMS(), span=10, step=1))),
        (TypeError, lambda: window.merge(Sum())),
    ):
        with pytest.raises(error):
            call()
    assert window.to_bytes() == before


def test_order_shards_and_threads_give_the_same_state():
    random = np.random.default_rng(0)
    keys, times = random.integers(10**6, size=9000), np.sort(random.integers(40, size=9000) ** 2 // 100)
    whole = SlidingWindow(DistinctCount(0.1), span=4, step=1)
    left, right, shared = whole.empty_like(), whole.empty_like(), whole.empty_like()
    whole.update_many(keys, times=times)
    order = random.permutation(9000)
    left.update_many(keys[order[:300]], times=times[order[:300]])
    right.update_many(keys[order[300:]], times=times[order[300:]])
    left.merge(right)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda rows: [shared.update(keys[i], time=times[i]) for i in rows], np.split(order, 3)))
    assert whole.to_bytes() == left.to_bytes() == shared.to_bytes()
    with pytest.raises(ValueError, match="seed"):
        whole.merge(SlidingWindow(DistinctCount(0.1), span=4, step=1))


def test_a_users_own_class():
    window = SlidingWindow(exact.Longest(), span=2, step=1)
    window.update_many(["abc", "a", "ab"], times=[0, 1, 2])
    with pytest.raises(TypeError, match="len"):
        window.update_many(["abcdefg", 5], times=[1, 2])
    window = pickle.loads(pickle.dumps(window))
    assert [window.query(at=end) for end in (2, 3, 9)] == [3, 2, 0]


def test_a_private_query_spends_only_on_a_valid_time():
    query = PrivateQuery(SlidingWindow(Sum(), span=2, step=1), 2e6, releases=2)
    query.update_many(range(4), times=[0, 1, 2, 10**9])
    assert query.query(at=3).value == pytest.approx(2, abs=1e-3)
    for at in 2, 3.5:
        with pytest.raises(ValueError, match="window"):
            query.query(at=at)
    assert query.query(at=4).value == pytest.approx(1, abs=1e-3)
    with pytest.raises(BudgetExceeded):
        query.query(at=5)


@pytest.mark.parametrize(
    ("sketch", "mechanism"),
    [
        (DistinctCount(), "smooth"),
        (KNWL0(), "direct"),
        (AMS(), "direct"),
        (Sum(), "smooth"),
        (LIS(), "direct"),
    ],
    ids=repr,
)
@settings(max_examples=12)
@given(time=st.one_of(st.integers(-3, 23), st.sampled_from([-6 * 10**10, 2 * 10**11])))
def test_one_event_changes_only_the_windows_that_hold_it(sketch, mechanism, time):
    series = PrivateSeries(
        sketch, span=5, step=2, start=0, end=20, epsilon=30, alpha=0.5, mechanism=mechanism
    )
    random = np.random.default_rng(1)
    keys, times = random.integers(10**6, size=1500), random.integers(20, size=1500) ** 2 // 19
    states = []
    for added in False, True:
        windows = series._engine.summary.empty_like()
        windows.update_many(keys[:700], times=times[:700])
        if added:
            windows.update(10**7, time=time)
        windows.update_many(keys[700:], times=times[700:])
        states.append(
            [
                (
                    windows._store.window(k).to_bytes(),
                    series._engine.publisher.mechanism.read(windows.reading(k)),
                )
                for k in range(8)
            ]
        )
        assert windows.nbytes <= series.plan.max_nbytes
    changed = [k for k in range(8) if states[0][k] != states[1][k]]
    assert set(changed) <= {k for k in range(8) if 2 * k <= time < 2 * k + 5}
    assert len(changed) <= series.plan.releases == 3
    if mechanism == "direct":
        assert all(abs(a[1] - b[1]) <= series.plan.sensitivity for a, b in zip(*states, strict=True))


def test_no_event_makes_another_overflow():
    series = PrivateSeries(KNWL0(), **JANUARY, epsilon=70)
    with pytest.raises(ValueError, match="max_weight"):
        series.update("a", 2**62, time="2024-01-02")
    series.update_many(["a", "b"], 2**31, times="2024-01-02")
    PrivateSeries(KNWL0(), **JANUARY, epsilon=70, max_weight=2**40).update("a", 2**40, time="2024-01-02")
    assert len(series.query()) == 25


def test_one_charge_pays_for_all_and_no_window_is_drawn_twice():
    budget = Budget(1)
    series = PrivateSeries(Sum(), **JANUARY, epsilon=0.7, budget=budget)
    series.update_many(range(3100), times=np.datetime64("2024-01-01") + np.arange(3100) // 100)
    assert (series.query("2024-01-07T23:59"), budget.spent) == ([], 0)
    early = series.query(until="2024-01-10T12:00")
    assert [window.end.day for window in early] == [8, 9, 10]
    series.update_many(range(5000), times="2024-01-04")
    everything = series.query()
    assert (everything[:3], series.query(), budget.spent) == (early, everything, 0.7)
    assert everything[3].release.value > 3000 > everything[4].release.value
    assert len({window.release.value for window in everything}) == 25
    assert everything[0].start == datetime(2024, 1, 1, tzinfo=UTC)
    fields = json.loads(everything[0].to_json())
    assert (fields["end"], fields["epsilon"], fields["value"]) == (
        "2024-01-08T00:00:00Z",
        0.1,
        early[0].release.value,
    )
    assert series._engine.summary.nbytes == 0
    with pytest.raises(BudgetExceeded):
        PrivateSeries(Sum(), **JANUARY, epsilon=0.7, budget=budget).query()


def test_each_release_has_its_share_of_noise():
    """The mean of 2,000 absolute Laplace draws is within 15% of their scale. False alarms: below 1e-8."""
    series = PrivateSeries(Sum(), span=4, step=1, start=0, end=2003, epsilon=1)
    series.update_many(np.arange(2003 * 100), times=np.arange(2003 * 100) // 100)
    noise = [abs(window.release.value - 400) for window in series.query()]
    assert np.mean(noise) == pytest.approx(4, rel=0.15)


def test_parts_checkpoints_and_a_ledger(tmp_path):
    ledger = Ledger(tmp_path / "ledger", 7e6)
    series = PrivateSeries(Sum(), **JANUARY, epsilon=7e6, budget=ledger)
    part = pickle.loads(pickle.dumps(series.part()))
    part.update_many(["a", "b"], times=["2024-01-01", "2024-01-31"])
    series.merge(part)
    series.save(tmp_path / "state", position=2)
    early = series.query("2024-01-09")
    series = PrivateSeries.load(tmp_path / "state", budget=ledger)
    series.update("c", time="2024-01-30")
    everything = series.query()
    assert everything[:2] == early
    assert [round(window.release.value) for window in everything] == [1] + [0] * 22 + [1, 2]
    assert ledger.spent == 7e6


def test_refused_schedules_and_terms():
    def series(sketch=None, **changes):
        return PrivateSeries(sketch or DistinctCount(), **JANUARY | {"epsilon": 7} | changes)

    for changes, words in (
        ({"span": "1s", "step": "1s"}, "2,678,400 windows"),
        ({"step": "1s"}, "100,000 steps"),
        ({"end": "2024-01-07"}, "no window of 7d fits"),
        ({"delta": 0}, "one release only"),
        ({"delta": 0, "step": "7d"}, "one release only"),
        ({"delta": 0, "step": "7d", "max_value": 100}, "one release only"),
    ):
        with pytest.raises(ValueError, match=words):
            series(**changes)
    with pytest.raises(ValueError, match="every seed"):
        series(exact.Longest(), mechanism="direct")
    with pytest.raises(TypeError, match="public start"):
        series(start=None)
    for pure in series(delta=0, mechanism="direct"), series(delta=0, alpha=0), series(LIS(), delta=0):
        assert pure.plan.delta == 0
    assert series(end="2024-01-09").plan.releases == 2
    assert series(Sum(), span="1s", step="1s", end="2024-01-02")._engine.summary.nbytes == 0


def test_plain_series_take_missing_ends_from_the_events():
    def answers(**ends):
        windows = ScheduledWindows(Sum(), span=4, step=2, **ends)
        assert windows.estimates() == [] or len(ends) == 2
        windows.update_many(["a", "b", "c"], times=[9, 3, 4])
        return [
            (int(start.timestamp()), value) for start, _, value in from_bytes(windows.to_bytes()).estimates()
        ]

    assert answers() == [(2, 2), (4, 1), (6, 1)]
    assert answers(start=1) == [(1, 2), (3, 2), (5, 0), (7, 1)]
    assert answers(end=9) == [(3, 2), (5, 0)]
    assert answers(start=4, end=11) == [(4, 1), (6, 1)]


def test_real_data(data):
    """False alarms: 1e-7."""
    docks = pd.read_csv(data / "bike_docks.csv.gz")
    keys, times = docks[["bike", "station"]], docks["time"].str[:-1].to_numpy("datetime64[s]")
    window = SlidingWindow(DistinctCount(alpha=0), span="7d", step="1d")
    series = PrivateSeries(
        DistinctCount(), span="1w", start="2014-11-03", end="2014-12-31", epsilon=5, confidence=1 - 1e-7
    )
    for each in window, series:
        each.update_many(keys, times=times)
    assert window.query(at="2014-12-08") == 4618
    week = series.query()[4]
    assert week.start == datetime(2014, 12, 1, tzinfo=UTC)
    assert week.release.lower <= 4618 <= week.release.upper


def test_plot(tmp_path, monkeypatch):
    windows, title = PrivateSeries(Sum(), **JANUARY, epsilon=1).query(), r"$\frac{ from $5 <b>"
    plot(windows, tmp_path / "all.svg", title)
    drawn = (tmp_path / "all.svg").read_text()
    assert r"$\frac{ from $5 &lt;b&gt;" in drawn
    assert "95% interval" in drawn
    plot(windows[:1], tmp_path / "one.PNG", "\x1b\u4e2d")
    assert (tmp_path / "one.PNG").read_bytes().startswith(b"\x89PNG")
    for start, end in ("0001-01-01", "0001-01-03"), ("9999-12-29", "9999-12-31"):
        plot(PrivateSeries(Sum(), span="1d", start=start, end=end, epsilon=1).query(), tmp_path / "far.png")
    for series, name, words in (
        ([], "a.png", "no windows"),
        (windows, "a.doc", ".png"),
        (windows, "x/a.png", "folder"),
    ):
        with pytest.raises(ValueError, match=words):
            plot(series, tmp_path / name)
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot(windows, tmp_path / "a.png")
