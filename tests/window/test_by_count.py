"""Windows by count against brute force. Seeded tables have delta 1e-12, so false alarms stay below 1e-7."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpstream import PrivateQuery
from dpstream.window import SlidingWindow, SmoothHistogram
from sketches import AMS, KNWL0, DistinctCount, Sum, from_bytes
from sketches._core.saving import dump, load
from sketches._exact.lis import LIS
from tests.stats import assert_rate_at_most
from tests.window import exact

TABLE = {"delta": 1e-12, "seed": 1, "exact_start": False}
#: The back end, how to make it, the exact statistic, and the range of weights.
KINDS = {
    "ring-l0": ("ring", lambda n: SlidingWindow(KNWL0(seed=1), events=n), exact.distinct, (-2, 2)),
    "ring-l2": ("ring", lambda n: SlidingWindow(AMS(seed=1), events=n), exact.l2, (-2, 2)),
    "ring-sum": ("ring", lambda n: SlidingWindow(Sum(), events=n), exact.total, (0, 9)),
    "cells": (
        "last seen",
        lambda n: SlidingWindow(DistinctCount(0.1, **TABLE), events=n),
        exact.distinct,
        (0, 2),
    ),
    "tails": ("nested tails", lambda n: SlidingWindow(LIS(), events=n), exact.rising, (1, 1)),
    "tails-ties": (
        "nested tails",
        lambda n: SlidingWindow(LIS(False), events=n),
        exact.never_falling,
        (1, 1),
    ),
    "chain-sum": ("histogram", lambda n: SmoothHistogram(Sum(), events=n, alpha=0.1), exact.total, (0, 9)),
    "chain-lis": ("histogram", lambda n: SmoothHistogram(LIS(), events=n, alpha=0.15), exact.rising, (1, 1)),
    "chain-ties": (
        "histogram",
        lambda n: SmoothHistogram(LIS(False), events=n, alpha=0.15),
        exact.never_falling,
        (1, 1),
    ),
    "chain-l2": ("histogram", lambda n: SmoothHistogram(AMS(seed=1), events=n, alpha=0.5), exact.l2, (0, 3)),
    "chain-distinct": (
        "histogram",
        lambda n: SmoothHistogram(DistinctCount(seed=1), events=n, alpha=0.2),
        exact.distinct,
        (0, 2),
    ),
    "chain-table": (
        "histogram",
        lambda n: SmoothHistogram(DistinctCount(**TABLE), events=n, alpha=0.3),
        exact.distinct,
        (0, 2),
    ),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def shapes(count):
    steps, random = np.arange(count), np.random.default_rng(0)
    return {
        "rising": steps,
        "falling": -steps,
        "sawtooth": steps % 130,
        "constant": steps * 0,
        "heavy key that leaves": np.where(steps < count // 3, 7, steps),
        "random": random.integers(count // 4, size=count),
    }


@each_kind
@settings(max_examples=20)
@given(data=st.data(), length=st.integers(1, 40))
def test_every_position_of_small_streams(kind, data, length):
    name, make, truth, weights = KINDS[kind]
    size = data.draw(st.integers(0, 12 if kind == "chain-table" else 60))
    stream = data.draw(
        st.lists(st.tuples(st.integers(0, 30), st.integers(*weights)), min_size=size, max_size=size)
    )
    window = make(length)
    assert (window._store.name, window.query()) == (name, 0)
    for end, event in enumerate(stream, 1):
        window.update(*event)
        inside = stream[max(end - length, 0) : end]
        assert exact.within(window.query(), truth(*zip(*inside, strict=True)), window.contract)


@each_kind
@pytest.mark.parametrize("length", [1, 800, 10**6])
def test_many_positions_of_long_streams(kind, length):
    _, make, truth, _ = KINDS[kind]
    count = 60 if length == 1 else 2000
    for shape, values in shapes(count).items():
        window, items = make(length), values.tolist()
        for start in range(0, count, 1 + count // 31):
            end = min(start + 1 + count // 31, count)
            window.update_many(values[start:end])
            inside = items[max(end - length, 0) : end]
            assert exact.within(window.query(), truth(inside, [1] * len(inside)), window.contract), (
                shape,
                end,
            )
            assert window.nbytes <= window.max_nbytes


@each_kind
def test_batching_queries_and_saving_change_nothing(kind):
    _, make, _, (low, high) = KINDS[kind]
    random = np.random.default_rng(1)
    items, weights = random.integers(300, size=1100), random.integers(low, high + 1, size=1100)
    whole, single, pieces = make(400), make(400), make(400)
    whole.update_many(items, weights)
    for event in zip(items.tolist(), weights.tolist(), strict=True):
        single.update(*event)
    for start in range(0, 1100, 275):
        buffer = items[start : start + 275].copy()
        pieces.update_many(buffer, weights[start : start + 275])
        buffer[:] = 0  # the caller reuses its array
        before = pieces.query()
        pieces = from_bytes(pieces.to_bytes()) if start % 2 else pickle.loads(pickle.dumps(pieces))
        assert (pieces.query(), pieces.contract, repr(pieces)) == (before, whole.contract, repr(whole))
    assert whole.to_bytes() == single.to_bytes() == pieces.to_bytes()


@pytest.mark.parametrize("kind", ["ring-l0", "ring-l2", "ring-sum", "cells", "tails", "tails-ties"])
@settings(max_examples=60)
@given(data=st.data(), length=st.integers(1, 6))
def test_sensitivity_when_the_window_shifts(kind, data, length):
    """For the cells this is the per-seed bound on the table's statistic."""
    _, make, _, (low, high) = KINDS[kind]
    event = st.tuples(st.integers(0, 5), st.integers(low, min(high, 2)))
    stream = data.draw(st.lists(event, max_size=10))
    at, replaced = data.draw(st.integers(0, len(stream))), data.draw(st.integers(0, 1))
    template, answers = make(length), []
    for events in stream, [*stream[:at], data.draw(event), *stream[at + replaced :]]:
        window = template.empty_like()
        window.update_many([item for item, _ in events], [weight for _, weight in events])
        answers.append(window.direct_statistic() if kind == "cells" else window.query())
    assert abs(answers[0] - answers[1]) <= template.sensitivity(2) * (1 + 1e-12)


@pytest.mark.parametrize("strict", [True, False])
def test_tails_stay_exact_as_the_row_fills_and_drains(strict):
    random, steps = np.random.default_rng(2), np.arange(1500)
    parts = [random.integers(900, size=1500), steps, random.integers(900, size=1500), steps % 400, -steps]
    values = [2**60 + value for value in np.concatenate(parts).tolist()]
    window, waited = SlidingWindow(LIS(strict), events=900), []
    for end in range(25, len(values) + 1, 25):
        window.update_many(values[end - 25 : end])
        assert window.query() == exact.lis(values[max(end - 900, 0) : end], strict)
        assert window.nbytes <= window._store.max_nbytes()
        waited.append(len(window._store._waiting))
    assert max(waited) > 700
    assert waited[-1] == 0


def test_cells_equal_a_distinct_count_of_the_window_after_an_exact_start():
    window = SlidingWindow(DistinctCount(seed=3), events=70_000)
    keys = np.random.default_rng(3).integers(10**5, size=150_000)
    window.update_many(keys[:500])
    window = from_bytes(window.to_bytes())
    assert (window._store.name, window.query()) == ("last seen", len(set(keys[:500])))
    for start, end in (500, 60_000), (60_000, 150_000):
        window.update_many(keys[start:end])
        plain = DistinctCount(seed=3, exact_start=False, max_keys=70_000)
        plain.update_many(keys[max(end - 70_000, 0) : end])
        assert window.query() == plain.query()


def test_positions_pass_32_bits_and_never_wrap():
    window = SlidingWindow(DistinctCount(**TABLE), events=100)
    window.update_many(range(50))
    window._store._position = 2**32 - 30
    window.update_many(range(1000, 1060))
    assert window.query() == pytest.approx(60, abs=3)
    window._store._position = 2**63 - 5
    with pytest.raises(OverflowError, match=r"2\*\*63 events"):
        window.update_many(range(5))


def test_chain_over_random_tables_fails_no_more_than_it_says():
    """False alarms: 1e-7. The instances are tables, and the window's start falls between two of them."""
    keys, failures = np.arange(5003) // 2, 0
    for seed in range(16):
        sketch = DistinctCount(delta=0.01, seed=seed, exact_start=False, max_keys=5000)
        window = SmoothHistogram(sketch, events=3000, alpha=0.4)
        window.update_many(keys)
        assert 5003 - 3000 not in window._store._starts
        failures += not exact.within(window.query(), len(set(keys[-3000:])), window.contract)
    assert_rate_at_most(failures, 16, 0.01)


def test_chain_over_l2_tables():
    window = SmoothHistogram(AMS(delta=1e-8, seed=1, exact_start=False), events=12, alpha=0.9)
    items = [7] * 15 + list(range(15))
    for end in range(3, 31, 3):
        window.update_many(items[end - 3 : end])
        inside = items[max(end - 12, 0) : end]
        assert exact.within(window.query(), exact.l2(inside, [1] * len(inside)), window.contract)
    assert all(instance._table for instance in window._store._instances)


def test_chain_contract_counts_every_pair_and_is_nearly_reached():
    window = SmoothHistogram(DistinctCount(), events=10**6).tuned(0.02, 1e-7)
    rho, _, eta, _ = window.contract
    assert rho <= 0.02
    assert window._store.sketch.contract.eta * 2 * 10**6 * (10**6 // 8192) < eta <= 1e-7
    window, weights, errors = SmoothHistogram(Sum(), events=64, alpha=0.2), [], []
    for weight in np.random.default_rng(0).choice([0, 0, 0, 1, 10, 100], size=1500).tolist():
        window.update(0, weight)
        weights.append(weight)
        errors.append(abs(window.query() - sum(weights[-64:])) / max(sum(weights[-64:]), 1))
    assert 0.12 < max(errors) <= 0.2


@pytest.mark.parametrize("kind", ["ring-l0", "cells", "tails", "chain-sum", "chain-lis", "chain-table"])
def test_memory_is_flat_over_ten_windows(kind):
    window, random, sizes = KINDS[kind][1](4000), np.random.default_rng(4), []
    for _ in range(10):
        window.update_many(random.integers(10**9, size=4000))
        sizes.append(window.nbytes)
    assert max(sizes[5:]) <= 1.3 * max(sizes[:5])
    if window._store.name == "histogram":
        assert len(window._store._starts) < 60


def test_the_pick_is_public_and_named():
    def structure(sketch, events, **terms):
        return PrivateQuery(SlidingWindow(sketch, events=events), 1.0, **terms).plan.structure

    assert "ring" in structure(DistinctCount(), 10**5)
    assert "last-seen" in structure(DistinctCount(), 10**9)
    assert "last-seen" in structure(DistinctCount(), 10**6, mechanism="direct")
    assert "ring" in structure(AMS(), 10**7)
    assert "histogram" in structure(Sum(), 10**7)
    assert "ring" in structure(Sum(), 10**7, mechanism="direct")
    assert "ring" in structure(Sum(), 10**7, alpha=0)
    assert "tails" in structure(LIS(), 10**7, mechanism="direct")
    assert "histogram" in structure(exact.Longest(), 10**7)
    assert SlidingWindow(Sum(), events=10**7)._store.name == "ring"
    assert SlidingWindow(Sum(), events=10**7, alpha=0.05)._store.name == "histogram"
    with pytest.raises(ValueError, match="every seed"):
        PrivateQuery(SmoothHistogram(Sum(), events=100), 1.0, mechanism="direct")


@pytest.mark.parametrize("mechanism", ["smooth", "laplace", "direct"])
def test_private_windows_hold_the_truth(mechanism):
    """False alarms: 1e-7 in all."""
    keys = np.random.default_rng(5).integers(10**5, size=120_000)
    for sketch, truth in (
        (DistinctCount(exact_start=False), exact.distinct),
        (AMS(), exact.l2),
        (Sum(), exact.total),
        (LIS(), exact.rising),
    ):
        query = PrivateQuery(
            SlidingWindow(sketch, events=50_000), 20, confidence=1 - 8e-9, mechanism=mechanism
        )
        query.update_many(keys)
        release = query.query()
        assert (
            release.lower <= truth(keys[-50_000:].tolist(), [1] * 50_000) <= release.upper < 2 * release.lower
        )


def test_a_private_window_resumes_from_its_checkpoint(tmp_path):
    query = PrivateQuery(SmoothHistogram(Sum(), events=500), 1e6, alpha=0.05, max_weight=2)
    query.update_many(range(700))
    query.save(tmp_path / "state")
    query = PrivateQuery.load(tmp_path / "state")
    with pytest.raises(ValueError, match="max_weight=2"):
        query.update(0, 3)
    query.update_many(range(100), 2)
    assert query.query().value == pytest.approx(600, rel=0.051)


@pytest.mark.parametrize("kind", [SlidingWindow, SmoothHistogram])
def test_a_users_own_class(kind):
    window = kind(exact.Longest(), events=20)
    window.update_many(["x" * 90, *["abc"] * 19])
    with pytest.raises(TypeError, match="len"):
        window.update_many(["ab", 5])
    with pytest.raises(TypeError, match="len"):
        window.update(5)
    window = pickle.loads(pickle.dumps(window))
    assert window.query() == 90
    window.update("ab")
    assert window.query() == 3
    assert window.sensitivity() == 200  # nothing says that order does not matter to it
    with pytest.raises(TypeError, match="pickle"):
        window.to_bytes()


def test_refusals():
    for arguments, error, words in (
        ({}, TypeError, "either"),
        ({"events": 5, "span": "1d"}, TypeError, "either"),
        ({"events": 0}, ValueError, "at least 1"),
        ({"events": 2.5}, ValueError, "whole"),
        ({"events": 5, "step": "1d"}, TypeError, "by time"),
        ({"span": "1d", "alpha": 0.1}, TypeError, "by count"),
    ):
        with pytest.raises(error, match=words):
            SlidingWindow(Sum(), **arguments)
    sketch = KNWL0()
    window, query = (
        SlidingWindow(sketch, events=np.int32(5)),
        PrivateQuery(SlidingWindow(sketch, events=5.0), 1),
    )
    with pytest.raises(TypeError, match="window itself"):
        SlidingWindow(window, events=5)
    for call in lambda: window.update(1, time=5), lambda: window.query(at=5):
        with pytest.raises(TypeError, match="windows by time"):
            call()
    with pytest.raises(TypeError, match="cannot be split"):
        query.part()
    sketch.update(1)
    for call in query.query, lambda: SlidingWindow(sketch, events=5):
        with pytest.raises(ValueError, match="holds data"):
            call()
    for chain in SmoothHistogram(KNWL0(), events=9), SlidingWindow(Sum(), events=10**7, alpha=0.1):
        with pytest.raises(ValueError, match="deletions break smoothness"):
            chain.update_many([1, 2], [1, -1])
        assert chain.query() == 0


@pytest.mark.parametrize("kind", ["ring-sum", "chain-sum"])
def test_overflow_counts_what_is_held_and_changes_nothing(kind):
    window = KINDS[kind][1](4)
    for _ in range(40):  # far more than 2**62 in all
        window.update_many([0], 2**58)
    before = window.to_bytes()
    for call in lambda: window.update(0, 2**62), lambda: window.update_many([0] * 4, 2**60):
        with pytest.raises(OverflowError, match="larger unit"):
            call()
    assert window.to_bytes() == before


def test_an_interrupted_batch_is_not_counted_twice(monkeypatch):
    window = SmoothHistogram(Sum(), events=64)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(window._store, "_prune", lambda: 1 / 0)
        window.update_many(range(100))
    with pytest.raises(RuntimeError, match="half-way"):
        window.query()


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        ("cells", "cells", np.zeros(3, np.int64)),
        ("tails", "stamps", np.zeros(1, np.int64)),
        ("ring-l0", "codes", np.zeros(11, np.uint64)),
        ("ring-l0", "weights", np.ones(3, np.int64)),
        ("chain-sum", "starts", [0]),
        ("chain-lis", "instances", [Sum()]),
    ],
)
def test_malformed_state_is_refused(kind, field, value):
    window = KINDS[kind][1](10)
    window.update_many(range(30))
    state = window.saved_state()
    assert load(dump({"$summary": [window.saved_as, state, window.weight_rule]})).query() == window.query()
    state["contents"][field] = value
    with pytest.raises(ValueError, match="cannot be used"):
        from_bytes(dump({"$summary": [window.saved_as, state, window.weight_rule]}))


def test_real_data(data):
    prices = pd.read_csv(data / "oil_prices.csv")["Price"]
    docks = pd.read_csv(data / "bike_docks.csv.gz", usecols=["bike", "station"])
    for window, items, truth in (
        (SlidingWindow(LIS(), events=2500), prices, 168),
        (SmoothHistogram(LIS(), events=2500), prices, 168),
        (SlidingWindow(DistinctCount(), events=50_000), docks, 11_193),
        (SlidingWindow(DistinctCount(**TABLE), events=50_000), docks, 11_193),
    ):
        window.update_many(items)
        assert exact.within(window.query(), truth, window.contract)
