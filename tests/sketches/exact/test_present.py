from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream import PrivateSeries, SlidingWindow
from sketches import KNWL0, Present

streams = st.lists(st.tuples(st.integers(0, 30), st.integers(-3, 3)), max_size=120)


def present(events):
    net = Counter()
    for key, weight in events:
        net[key] += weight
    return len(+net)


def feed(summary, events, **times):
    summary.update_many([key for key, _ in events], [weight for _, weight in events], **times)
    return summary


@given(streams, streams)
def test_it_counts_the_keys_above_zero(first, second):
    sketch = feed(Present(), first)
    assert sketch.query() == present(first)
    sketch.merge(feed(Present(), second))
    assert sketch.query() == present(first + second)


def test_a_deletion_without_an_insertion_counts_in_l0_only():
    events = [("old", -1), ("open", 1), ("closed", 1), ("closed", -1)]
    assert (feed(Present(), events).query(), feed(KNWL0(), events).query()) == (1, 2)


def test_the_sensitivity_is_reached():
    both, neither = (feed(Present(), [event, ("b", 1)]).query() for event in [("a", 1), ("b", -1)])
    assert both - neither == Present().sensitivity(1) == Present().sensitivity(1000)


def test_keys_that_come_and_go_take_no_memory():
    sketch = Present()
    for start in range(0, 200_000, 100):
        sketch.update_many(np.arange(start, start + 100))
        sketch.update_many(np.arange(start, start + 100), -1)
    assert sketch.nbytes < 10_000


@given(streams)
def test_in_windows(events):
    assert feed(SlidingWindow(Present(), events=25), events).query() == present(events[-25:])
    by_time = feed(SlidingWindow(Present(), span=30, step=10), events, times=range(len(events)))
    assert by_time.query(at=50) == present(events[20:50])


@pytest.mark.parametrize("mechanism", ["smooth", "direct"])
def test_in_a_series(mechanism):
    """False alarms: 2e-7."""
    events = [(key, 1 if key % 4 else -1) for key in range(800)]
    terms = {"epsilon": 20, "confidence": 1 - 1e-7, "mechanism": mechanism}
    series = PrivateSeries(Present(), span=400, start=0, end=800, **terms)
    releases = [window.release for window in feed(series, events, times=range(800)).query()]
    assert [release.lower <= 300 <= release.upper < 400 for release in releases] == [True, True]


@pytest.mark.parametrize(("codes", "counts"), [([2, 1], [1, 1]), ([1], [0]), ([1], [6]), ([1], [-(2**63)])])
def test_impossible_counts_are_not_loaded(codes, counts):
    state = {"parameters": {}, "mass": 5, "codes": np.array(codes, np.uint64), "counts": np.array(counts)}
    with pytest.raises(ValueError, match="malformed"):
        Present.restored(state)
