"""The checks that every sketch passes."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sketches
from dpstream import PrivateQuery
from sketches import from_bytes
from tests.sketches.discovery import CASES, CLASSES, example_item
from tests.stats import assert_rate_at_most


def each(condition=lambda case: True):
    return pytest.mark.parametrize("case", [case for case in CASES if condition(case)], ids=repr)


def fed(case, items, weights, **changes):
    sketch = case.make(**changes)
    sketch.update_many(items, weights)
    return sketch


def long_stream(case, seed=0):
    """Long enough to outgrow the exact phase and the buffer."""
    keys = 2 * (case.make().break_even() or 0) + 3000
    return case.stream(2 * keys, keys, seed)


def test_every_sketch_is_exported_and_documented():
    assert {"AMS", "KNWL0", "DistinctCount", "Present", "Sum"} <= {cls.__name__ for cls in CLASSES}
    for cls in CLASSES:
        assert cls.__name__ in sketches.__all__
        assert cls.saved_as == cls.__name__
        assert ">>>" in cls.__doc__


@each()
def test_empty_is_zero(case):
    sketch = case.make()
    sketch.update_many([])
    assert sketch.query() == 0
    assert from_bytes(sketch.to_bytes()).query() == 0


@each()
def test_batch_equals_one_by_one(case):
    for items, weights in case.stream(50, 20), case.stream(12_000, 9000):
        single = case.make()
        for item, weight in zip(items, weights, strict=True):
            single.update(item, weight)
        assert single.to_bytes() == fed(case, items, weights).to_bytes()
        assert type(single.query()) is float


@each(lambda case: case.merges)
def test_merging_halves_equals_the_whole(case):
    for items, weights in case.stream(50, 20), long_stream(case):
        whole = fed(case, items, weights).to_bytes()
        for cut in 10, len(items) // 2, len(items) - 10:
            left, right = fed(case, items[:cut], weights[:cut]), fed(case, items[cut:], weights[cut:])
            untouched = right.to_bytes()
            left.merge(right)
            assert left.to_bytes() == whole
            assert right.to_bytes() == untouched


@each(lambda case: case.merges)
def test_merging_with_itself_doubles(case):
    items, weights = case.stream(200, 100)
    sketch = fed(case, items, weights)
    sketch.merge(sketch)
    assert sketch.query() == fed(case, items * 2, weights * 2).query()


@each(lambda case: case.merges)
def test_order_does_not_matter(case):
    items, weights = long_stream(case)
    assert fed(case, items, weights).to_bytes() == fed(case, items[::-1], weights[::-1]).to_bytes()


@each(lambda case: case.has_table)
def test_merge_refuses_by_name(case):
    sketch = fed(case, *case.stream(30, 20))
    before = sketch.to_bytes()
    for name, value in ("seed", 8), ("alpha", 0.45), ("delta", 0.3):
        with pytest.raises(ValueError, match=f"differ in {name}"):
            sketch.merge(case.make(**{name: value}))
    with pytest.raises(TypeError, match="cannot merge Sum"):
        sketch.merge(sketches.Sum())
    assert sketch.to_bytes() == before


@each(lambda case: case.deletes)
def test_inserting_then_deleting_equals_never_inserting(case):
    items, weights = case.stream(40, 15)
    extra, extra_weights = case.stream(40, 60, seed=1)
    sketch = fed(case, extra, extra_weights)
    sketch.update(extra[0], 10**17)
    sketch.update_many(items, weights)
    sketch.update_many(extra, [-weight for weight in extra_weights])
    sketch.update(extra[0], -(10**17))
    assert sketch.query() == fed(case, items, weights).query()


@each()
@pytest.mark.parametrize(
    "clone",
    [lambda s: from_bytes(s.to_bytes()), lambda s: pickle.loads(pickle.dumps(s)), copy.copy],
    ids=["bytes", "pickle", "copy"],
)
def test_saving_changes_nothing_and_updates_go_on(case, clone):
    sketch = case.make()
    sketch.update(example_item(sketch, 1))  # still in the buffer
    for items, weights in case.stream(30, 20), long_stream(case), case.stream(30, 20, seed=2):
        twin = clone(sketch)
        assert (type(twin), repr(twin), twin.contract) == (type(sketch), repr(sketch), sketch.contract)
        assert (twin.query(), twin.nbytes) == (sketch.query(), sketch.nbytes)
        sketch.update_many(items, weights)
        twin.update_many(items, weights)
        assert twin.to_bytes() == sketch.to_bytes()


@each(lambda case: case.has_table and case.arguments["exact_start"])
def test_crossing_to_the_table_keeps_the_bound(case):
    """False alarms: 1e-7."""
    crossing, (rho, tau, eta, _) = case.make().break_even(), case.make().contract
    items = [example_item(case.make(), number) for number in range(crossing + 50)]
    assert len(set(items)) == len(items), "the example needs more items than its exact phase holds"
    exact = fed(case, items, None, alpha=0).query() if not case.make().contract.rounding else None
    failures, trials = 0, 14
    for seed in range(trials):
        sketch = fed(case, items[: crossing - 1], None, seed=seed)
        assert sketch._counts is not None
        assert sketch.nbytes <= sketch.max_nbytes
        sketch.update_many(items[crossing - 1 :])
        assert sketch._counts is None
        assert sketch.nbytes <= sketch.max_nbytes
        if seed == 0:
            assert sketch.query() == fed(case, items, None, seed=seed, exact_start=False).query()
        truth = exact or sketch._exact(np.array([1]), np.array([len(items)]))
        failures += abs(sketch.query() - truth) > rho * truth + tau
    assert_rate_at_most(failures, trials, eta)


@each()
def test_bad_input_changes_nothing(case):
    items, weights = case.stream(40, 20)
    sketch = fed(case, items, weights)
    before = sketch.to_bytes()
    refused = (TypeError, ValueError, OverflowError)
    for item in None, float("nan"), object():
        with pytest.raises(refused):
            sketch.update(item)
        with pytest.raises(refused):
            sketch.update_many([*items, item])
    for weight in 0.5, float("nan"), float("inf"), None, "1", 2**63, -(2**63):
        with pytest.raises(refused, match="weight"):
            sketch.update(items[0], weight)
        with pytest.raises(refused, match=r"weights\[39\]"):
            sketch.update_many(items, [*weights[:-1], weight])
    with pytest.raises(ValueError, match="40 and 39"):
        sketch.update_many(items, weights[:-1])
    if not case.deletes:
        with pytest.raises(ValueError, match="weight is -1"):
            sketch.update(items[0], -1)
    assert sketch.to_bytes() == before


@each(lambda case: case.cls.weight_rule.high > 1)
def test_counters_never_wrap(case):
    sketch = case.make()
    item = example_item(sketch, 1)
    sketch.update(item, 2**62 - 1)
    before = sketch.to_bytes()
    for overflow in (
        lambda: sketch.update(item, 2),
        lambda: sketch.update_many([item] * 4, np.full(4, 2**62)),
        lambda: sketch.merge(sketch),
    ):
        with pytest.raises(OverflowError, match="overflow"):
            overflow()
    assert sketch.to_bytes() == before
    assert sketch.query() > 0


@each(lambda case: case.has_table)
def test_parameters_are_checked(case):
    for name, value in ("alpha", -0.1), ("alpha", 1), ("alpha", float("nan")), ("delta", 0), ("delta", 1):
        with pytest.raises(ValueError, match=name):
            case.make(**{name: value})
    with pytest.raises(TypeError, match="exact_start"):
        case.make(exact_start="no")
    typed = case.make(alpha=np.float32(0.3), delta=np.float64(0.1), seed=np.int8(7))
    assert typed.to_bytes() == case.make(alpha=0.3, delta=0.1).to_bytes()
    assert "seed" not in repr(typed)
    assert case.make(seed=None).to_bytes() != case.make(seed=None).to_bytes()


@each(lambda case: case.arguments.get("exact_start", True))
@settings(max_examples=40)
@given(data=st.data())
def test_sensitivity_holds_on_neighbouring_streams(case, data):
    template = case.make().tuned(0, 0)
    rule = template.private_rule(2)
    event = st.tuples(st.integers(0, 5), st.integers(max(rule.low, -2), min(rule.high, 2)))
    stream = data.draw(st.lists(event, max_size=10))
    at, replaced = data.draw(st.integers(0, len(stream))), data.draw(st.integers(0, 1))
    answers = []
    for events in stream, [*stream[:at], data.draw(event), *stream[at + replaced :]]:
        sketch = template.empty_like()
        sketch.update_many([example_item(sketch, number) for number, _ in events], [w for _, w in events])
        answers.append(sketch.query())
    assert abs(answers[0] - answers[1]) <= template.sensitivity(2) * (1 + 1e-12)


@each(lambda case: case.arguments.get("exact_start", True))
@pytest.mark.filterwarnings("ignore:this plan's ceiling")
def test_works_in_a_private_query(case):
    """False alarms: 1e-7."""
    items, weights = case.stream(600, 400, deletions=False)
    query = PrivateQuery(case.make(), epsilon=20, confidence=1 - 1e-7, max_weight=3)
    query.update_many(items, weights)
    exact = case.make().tuned(0, 0)
    exact.update_many(items, weights)
    release = query.query()
    assert release.lower <= exact.query() <= release.upper


@each(lambda case: case.merges)
def test_threads_lose_no_event(case):
    items, weights = case.stream(20_000, 500)
    sketch = case.make()

    def feed(start):
        for item, weight in zip(items[start::4], weights[start::4], strict=True):
            sketch.update(item, weight)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(feed, range(4)))
    assert sketch.to_bytes() == fed(case, items, weights).to_bytes()
