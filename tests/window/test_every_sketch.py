"""Windows take every sketch in the package, with no code of their own for any."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpstream import PrivateQuery
from dpstream.window import PrivateSeries, SlidingWindow, SmoothHistogram
from sketches import from_bytes
from tests.sketches.discovery import CASES, example_item
from tests.window.exact import Longest, within

pytestmark = pytest.mark.filterwarnings("ignore:this plan's ceiling")
STARTS_EXACT = [case for case in CASES if case.arguments.get("exact_start", True)]
SMOOTH = [case for case in STARTS_EXACT if case.make().smoothness(0.1) is not None]


def plain(sketch, items, weights):
    sketch.update_many(items, weights)
    return sketch.query()


def exactly(case, items, weights):
    return plain(case.make().tuned(0, 0), items, weights)


@pytest.mark.parametrize("case", CASES, ids=repr)
def test_by_count(case):
    items, weights = case.stream(300, 80)
    window = SlidingWindow(case.make(), events=100)
    window.update_many(items[:250], weights[:250])
    window = from_bytes(window.to_bytes())
    for event in zip(items[250:], weights[250:], strict=True):
        window.update(*event)
    assert window.query() == plain(window._store.sketch.empty_like(), items[200:], weights[200:])
    if case in STARTS_EXACT:
        assert window.query() == exactly(case, items[200:], weights[200:])


@pytest.mark.parametrize("case", CASES, ids=repr)
def test_by_time(case):
    items, weights = case.stream(300, 80)
    times = np.random.default_rng(0).integers(12, size=300).tolist()
    window = SlidingWindow(case.make(), span=5, step=2)
    assert (window.contract, window.measured) == (case.make().contract, case.make().measured)
    window.update_many(items[:250], weights[:250], times=times[:250])
    for i in range(250, 300):
        window.update(items[i], weights[i], time=times[i])
    for end in 4, 10:
        window = pickle.loads(pickle.dumps(window))
        inside = [i for i, time in enumerate(times) if end - 5 <= time < end]
        assert window.query(at=end) == plain(
            case.make(), [items[i] for i in inside], [weights[i] for i in inside]
        )


@pytest.mark.parametrize("case", STARTS_EXACT, ids=repr)
def test_in_a_histogram_if_smooth(case):
    if case not in SMOOTH:
        with pytest.raises(TypeError, match="no smoothness"):
            SmoothHistogram(case.make(), events=64)
        return
    items, weights = case.stream(150, 40, deletions=False)
    for alpha in 0.4, 0:
        window = SmoothHistogram(case.make(), events=64, alpha=alpha)
        assert window.contract.rho <= max(alpha, 1e-13)
        assert window.measured == window._store.sketch.measured
        for end in range(10, 151, 10):
            window.update_many(items[end - 10 : end], weights[end - 10 : end])
            inside = slice(max(end - 64, 0), end)
            assert within(window.query(), exactly(case, items[inside], weights[inside]), window.contract)


@pytest.mark.parametrize("case", SMOOTH, ids=repr)
@settings(max_examples=40)
@given(parts=st.tuples(*[st.lists(st.integers(0, 4), max_size=size) for size in (3, 25, 12)]))
def test_declared_smoothness_holds(case, parts):
    sketch = case.make().tuned(0, 0)
    old, suffix, later = ([example_item(sketch, number) for number in part] for part in parts)
    whole, part, whole_later, part_later = (
        plain(sketch.empty_like(), items, None)
        for items in (old + suffix, suffix, old + suffix + later, suffix + later)
    )
    assert part <= whole * (1 + 1e-12)
    assert whole <= whole_later * (1 + 1e-12)
    for rho in np.linspace(0.02, 0.98, 49):
        if part >= (1 - sketch.smoothness(rho)) * whole:
            assert part_later >= (1 - rho) * whole_later - 1e-9


@pytest.mark.parametrize("case", STARTS_EXACT, ids=repr)
def test_privately(case):
    """False alarms: 3e-9 a case."""
    items, weights = case.stream(300, 200, deletions=False)
    terms = {"epsilon": 20, "confidence": 1 - 1e-9, "max_weight": 3}
    query = PrivateQuery(SlidingWindow(case.make(), events=150), **terms)
    series = PrivateSeries(case.make(), span=150, start=0, end=300, **terms)
    query.update_many(items, weights)
    series.update_many(items, weights, times=range(300))
    first, second = (window.release for window in series.query())
    for release, inside in (first, slice(150)), (second, slice(150, 300)), (query.query(), slice(150, 300)):
        assert release.lower <= exactly(case, items[inside], weights[inside]) <= release.upper


class Measured(Longest):
    contract, measured = (0.0, 0.0, 1e-30), True

    def tuned(self, rho, eta):
        return Measured()


def test_no_window_hides_that_its_sketch_is_only_measured():
    for window in (
        SlidingWindow(Measured(), events=9),
        SlidingWindow(Measured(), span=9),
        SmoothHistogram(Measured(), events=9),
    ):
        with pytest.raises(ValueError, match="allow_measured"):
            PrivateQuery(window, 1.0)
        assert PrivateQuery(window, 1.0, allow_measured=True).plan.eta > 0
