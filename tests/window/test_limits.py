"""What a window promises at its limits: memory, huge weights, bounds on keys, and edited bytes."""

import tracemalloc

import numpy as np
import pytest

from dpstream import PrivateQuery, SlidingWindow, SmoothHistogram
from dpstream.window._scheduled_windows import ScheduledWindows
from sketches import AGMMST, AMS, KNWL0, LIS, DistinctCount, KNPWLp, Sum, from_bytes
from sketches._core.saving import dump
from tests.window import exact

EDGES = np.random.default_rng(0).integers(1, 10**6, size=(60_000, 3))


def peak(make, use):
    """The most bytes that `use(window)` allocates, and the window."""
    use(make())  # compile
    window = make()
    tracemalloc.start()
    try:
        use(window)
        return tracemalloc.get_traced_memory()[1], window
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("sketch", "length", "count"),
    [
        (Sum(), 10**6, 10**6 + 5000),
        (KNWL0(), 98_305, 100_000),  # its exact counts grow at the last key
        (AMS(), 98_305, 100_000),
        (KNPWLp(1.5), 98_305, 100_000),
        (AGMMST(10**6, 10**6), 50_000, 60_000),
        (LIS(), 100_000, 110_000),
        (DistinctCount(0.01), 10**9, 150_000),
        (DistinctCount(0.01), 10**9, 600_000),
    ],
    ids=repr,
)
def test_the_ceiling_by_count_covers_what_is_allocated(sketch, length, count):
    items = EDGES if isinstance(sketch, AGMMST) else 2**60 + np.arange(count)

    weights = np.ones(count, int) if isinstance(sketch, LIS) else np.arange(count) + 2

    def use(window):
        for start in range(0, count, 1024):
            window.update_many(items[start : start + 1024], weights[start : start + 1024])
        window.query()

    most, window = peak(lambda: SlidingWindow(sketch, events=length), use)
    assert window.nbytes <= most <= window.max_nbytes


@pytest.mark.parametrize("sketch", [Sum(), DistinctCount(0.5, 0.3), AGMMST(3, 1)], ids=repr)
def test_the_ceiling_by_time_covers_many_small_panes(sketch):
    def use(windows):
        windows.update_many([(0, 1, 1)] * 1500, times=np.arange(1500))

    most, windows = peak(lambda: ScheduledWindows(sketch, span=1, start=0, end=1500), use)
    assert most <= windows.max_nbytes


def test_no_weight_jams_a_private_window_by_count():
    query = PrivateQuery(SlidingWindow(KNWL0(), events=3), epsilon=1e6)
    with pytest.raises(ValueError, match="max_weight"):
        query.update("whale", 2**62)
    query.update("whale", 2**31)
    query.update_many(["a", "b", "a"])
    assert query.query().value == pytest.approx(2, abs=1e-3)


def test_instances_are_sized_for_all_the_keys_that_they_reach_back_to():
    """False alarms: 1e-8."""
    sketch = DistinctCount(delta=1e-8, seed=1, exact_start=False, max_keys=10)
    window = SmoothHistogram(sketch, events=200_000, alpha=0.9)
    window.update_many(np.arange(230_000))
    assert exact.within(window.query(), 200_000, window.contract)
    assert "for at most 400,000 keys" in window.structure_name()
    assert sketch._max_keys == 10


class Rough(exact.Longest):
    """Off by its whole additive error, up or down."""

    contract = (0.0, 3.0, 0.0)

    def query(self):
        return self.most and self.most + (3 if self.most % 2 else -3)

    def tuned(self, rho, eta):
        return Rough()


def test_a_chain_that_could_keep_every_instance_is_not_picked():
    for sketch, name in (exact.Longest(), "histogram"), (Rough(), "ring"):
        assert SlidingWindow(sketch, events=10**6, alpha=0.05)._store.name == name


def test_a_chain_over_a_users_additive_error_keeps_its_contract():
    window = SmoothHistogram(Rough(), events=32, alpha=0.3)
    sizes = [100 - step % 97 for step in range(300)]
    for end, size in enumerate(sizes, 1):
        window.update("x" * size)
        assert exact.within(window.query(), max(sizes[max(end - 32, 0) : end]), window.contract)


@pytest.mark.parametrize(
    ("sketch", "items", "path", "value"),
    [
        (AGMMST(4, 9, exact_start=False), [(0, 1, 2)], ["codes"], np.array([4 * 4 * 9], np.uint64)),
        (AGMMST(4, 9), [(0, 1, 2)], ["codes"], np.array([2**63], np.uint64)),
        (LIS(), [1], ["waiting", "codes"], np.full((1, 2), np.nan)),
        (LIS(), [1, 2], ["row"], np.array([[2.0, 1.0], [0.0, 0.0]])),
        (KNWL0(), [1], ["weights"], np.array([-(2**63)])),
    ],
)
def test_edited_events_are_refused(sketch, items, path, value):
    window = SlidingWindow(sketch, events=10)
    window.update_many(items)
    window.weight_rule = window.weight_rule._replace(low=-(2**63))
    state = window.saved_state()
    saved = {"$summary": [window.saved_as, state, window.weight_rule]}
    assert from_bytes(dump(saved)).query() == window.query()
    holder = state["contents"][path[0]] if len(path) > 1 else state["contents"]
    holder[path[-1]] = value
    with pytest.raises(ValueError, match="cannot be used"):
        from_bytes(dump(saved))


@pytest.mark.parametrize("mechanism", ["smooth", "direct"])
def test_a_long_ring_is_read_into_the_table(mechanism):
    """False alarms: 1e-7."""
    query = PrivateQuery(SlidingWindow(KNWL0(), events=10**8), 1, confidence=1 - 1e-7, mechanism=mechanism)
    query.update_many(range(20_000))
    release = query.query()
    assert "KNWL0 table" in query.plan.structure
    assert release.lower <= 20_000 <= release.upper
