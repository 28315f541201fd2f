import copy
import dataclasses
import json
import math
import pickle
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from decimal import Decimal
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.stats import binom

from dpstream import Budget, BudgetExceeded, PrivateQuery, SlidingWindow, median_trick, privatize
from dpstream.privacy import _noise, _plan
from dpstream.privacy._mechanisms.exact_while_small import SizeTest
from dpstream.privacy._mechanisms.smooth import OnGrid
from sketches import AMS, KNWL0, Contract, DistinctCount, Sum

SURE = 1 - 1e-8  # a confidence at which an interval check is a false alarm once in 1e8


def covers(release, f):
    return release.lower <= f <= release.upper


def test_one_release_and_then_refusal():
    query = PrivateQuery(KNWL0(), epsilon=1)
    assert query.last is None
    release = query.query()
    with pytest.raises(BudgetExceeded, match="last"):
        query.query()
    assert query.last is release
    with pytest.raises(dataclasses.FrozenInstanceError):
        release.value = 0


def test_releases_share_the_totals_and_each_one_spends():
    query = PrivateQuery(KNWL0(), epsilon=0.9, delta=3e-6, releases=3)
    query.update_many(range(10**5))
    releases = [query.query() for _ in range(3)]
    assert {(release.epsilon, release.delta) for release in releases} == {(0.3, 1e-6)}
    assert len({release.value for release in releases}) > 1
    assert query.plan.eta <= 1e-6
    with pytest.raises(BudgetExceeded):
        query.query()


def test_the_template_is_only_a_template():
    template = KNWL0(seed=1)
    first, second = PrivateQuery(template, epsilon=1), PrivateQuery(template, epsilon=1)
    assert len({template._seed, first._engine.summary._seed, second._engine.summary._seed}) == 3
    first.update("a")
    assert template.query() == 0
    template.update("b")
    for attempt in first.query, lambda: PrivateQuery(template, epsilon=1):
        with pytest.raises(ValueError, match=r"call update\(\) on the PrivateQuery"):
            attempt()
    with pytest.raises(TypeError, match="instance"):
        PrivateQuery(KNWL0, epsilon=1)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("epsilon", value) for value in (0, -1, math.inf, math.nan, "1", None, True, 1e-12)),
        *(("delta", value) for value in (-1e-9, 1, math.nan)),
        *(("alpha", value) for value in (-0.1, 1, math.nan)),
        *(("confidence", value) for value in (0, 1, 95)),
        *(("releases", value) for value in (0, 1.5)),
        *(("max_weight", value) for value in (0, 0.5, math.inf)),
        ("max_value", 0),
        ("mechanism", "gauss"),
        ("budget", 1.0),
        ("allow_measured", "no"),
        *(("memory", value) for value in (0, -1, 1.5, "lots", "8 MBs", True)),
    ],
)
def test_bad_terms_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        PrivateQuery(AMS(), **{"epsilon": 1, name: value})


def test_numpy_numbers_are_parameters():
    typed = PrivateQuery(
        AMS(), np.float32(0.3), np.float64(1e-6), releases=np.int8(2), max_weight=np.float64(3)
    )
    assert typed.plan == PrivateQuery(AMS(), 0.3, releases=2, max_weight=3).plan


@pytest.mark.parametrize(
    ("cls", "weight", "message"),
    [
        (AMS, 4, "max_weight=3"),
        (AMS, -4, "max_weight=3"),
        (Sum, 4, "max_weight=3"),
        (Sum, -1, "no negative"),
        (DistinctCount, -1, "KNWL0"),
    ],
)
def test_weights_that_would_break_the_sensitivity(cls, weight, message):
    query = PrivateQuery(cls(), epsilon=1, max_weight=3)
    for target in query, query.part(), pickle.loads(pickle.dumps(query.part())):
        with pytest.raises(ValueError, match=message):
            target.update("a", weight)
        with pytest.raises(ValueError, match=message):
            target.update_many(["a", "b"], np.array([1, weight]))
    assert query._engine.summary.is_empty()


def test_any_weight_counts_once_in_a_distinct_count():
    query = PrivateQuery(KNWL0(), epsilon=100, alpha=0, confidence=SURE)
    query.update("a", 10**12)
    assert covers(query.query(), 1)


@pytest.mark.parametrize(
    ("terms", "way_out"),
    [
        ({"mechanism": "cauchy"}, '"smooth"'),
        ({"delta": 0}, "max_value"),
        ({"delta": 0, "max_value": 1e6, "releases": 2}, '"direct"'),
    ],
)
def test_unproved_combinations_name_the_alternatives(terms, way_out):
    with pytest.raises(ValueError, match=way_out):
        PrivateQuery(KNWL0(), epsilon=1, **terms)
    assert PrivateQuery(KNWL0(), epsilon=1, alpha=0, **terms).query().delta == 0


def test_direct_is_refused_without_a_bound_for_every_seed():
    with pytest.raises(ValueError, match='"smooth"'):
        privatize(lambda *_: 1, None, sensitivity=1, epsilon=1, mechanism="direct")
    with pytest.raises(ValueError, match='"smooth"'):
        PrivateQuery(Tally(), epsilon=1, mechanism="direct")


def test_a_ceiling_beyond_the_machine_warns(monkeypatch):
    monkeypatch.setattr(_plan, "machine_memory", lambda: 10**7)
    with pytest.warns(UserWarning, match="the machine has 10 MB") as caught:
        PrivateQuery(KNWL0(), epsilon=1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"mechanism": "laplace", "alpha": 0.5},
        {"mechanism": "direct"},
        {"mechanism": "auto"},
        {"delta": 0, "max_value": 1e9},
    ],
)
@pytest.mark.parametrize("cls", [AMS, DistinctCount, Sum])
def test_nothing_depends_on_the_data_but_through_the_value(monkeypatch, cls, terms):
    """With the noisy value and the paid verdict held fixed, an empty stream looks as a full table does."""
    monkeypatch.setattr(SizeTest, "passes", lambda test, load: False)
    monkeypatch.setattr(OnGrid, "sample", lambda mechanism, estimate: 1234.5)

    def visible(keys):
        query = PrivateQuery(cls(), epsilon=4, **terms)
        query.update_many(np.arange(keys))
        monkeypatch.setattr(query._engine.publisher.mechanism, "sample", lambda estimate: 1234.5)
        things = [query.query(), query.plan]
        public = {name: getattr(query, name) for name in dir(query) if not name.startswith("_")}
        shown = [(dataclasses.asdict(t), repr(t), str(t), t.to_json(), pickle.dumps(t)) for t in things]
        return shown, repr(query), {name: value for name, value in public.items() if not callable(value)}

    empty = visible(0)
    assert empty == visible(300_000)
    assert set(empty[2]) == {"plan", "last", "position"}
    fields = "value lower upper confidence epsilon delta mechanism"
    assert list(json.loads(empty[0][0][3])) == fields.split()


def test_queries_and_budgets_cannot_be_copied():
    for thing in PrivateQuery(Sum(), epsilon=1), Budget(1):
        for clone in copy.copy, copy.deepcopy, pickle.dumps:
            with pytest.raises(TypeError, match="spen"):
                clone(thing)


@pytest.mark.parametrize(
    "spends", [[0.1, 0.9], [0.1] * 10, [0.7, 0.2, 0.1], [np.float32(0.1), Decimal("0.9")]]
)
def test_typed_decimals_fit_exactly(spends):
    budget = Budget(1)
    for epsilon in spends:
        PrivateQuery(Sum(), epsilon, budget=budget).query()
    assert budget.remaining == 0
    with pytest.raises(BudgetExceeded, match="epsilon"):
        PrivateQuery(Sum(), 1e-9, budget=budget).query()


def test_thirds_fit_and_a_refusal_spends_nothing():
    budget = Budget(1, delta=1e-6)
    query = PrivateQuery(AMS(), 1, releases=3, budget=budget)
    query.query()
    with pytest.raises(BudgetExceeded, match="delta"):
        PrivateQuery(AMS(), 0.1, budget=budget).query()
    query.query(), query.query()
    assert (budget.spent, budget.spent_delta) == (1, 1e-6)


def test_threads_cannot_overspend():
    def attempt(query):
        try:
            return query.query()
        except BudgetExceeded:
            return None

    budget, shared = Budget(1), PrivateQuery(Sum(), 1, releases=7)
    with ThreadPoolExecutor(8) as pool:
        assert (
            sum(map(bool, pool.map(attempt, [PrivateQuery(Sum(), 0.02, budget=budget) for _ in range(200)])))
            == 50
        )
        assert sum(map(bool, pool.map(attempt, [shared] * 100))) == 7


def fill(part, start):
    part.update_many(range(start, start + 3000))
    part.update(start, -1)
    return part


@pytest.mark.parametrize(
    "executor",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_parts_add_up_to_the_whole(executor):
    query = PrivateQuery(KNWL0(exact_start=False), epsilon=1, mechanism="direct")
    whole = query._engine.summary.empty_like()
    starts = [0, 2000, 4000]
    with executor(2) as pool:
        for part in pool.map(fill, [query.part() for _ in starts], starts):
            query.merge(part)
    for start in starts:
        fill(whole, start)
    assert query._engine.summary.to_bytes() == whole.to_bytes()


def test_a_part_only_takes_updates_and_merges_once():
    query = PrivateQuery(Sum(), epsilon=1)
    part = query.part()
    assert [name for name in dir(part) if not name.startswith("_")] == ["update", "update_many"]
    part.update("a")
    twin = pickle.loads(pickle.dumps(part))
    with pytest.raises(ValueError, match="another query"):
        PrivateQuery(Sum(), epsilon=1).merge(part)
    query.merge(part)
    for attempt in lambda: query.merge(part), lambda: query.merge(twin), lambda: part.update("b"):
        with pytest.raises(ValueError, match="merged"):
            attempt()
    with pytest.raises(TypeError, match="part"):
        query.merge(Sum())
    assert query._engine.summary.query() == 1


def raising(secret, *_):
    raise KeyError(secret)


BROKEN = [
    raising,
    *(lambda *_, v=value: v for value in (math.nan, math.inf, -math.inf, None, "31337", [31337])),
]


@pytest.mark.parametrize("algorithm", BROKEN)
def test_a_broken_black_box_releases_nothing_and_still_pays(algorithm):
    budget, secret = Budget(1), 31337
    with pytest.raises(RuntimeError, match="nothing was released") as caught:
        privatize(algorithm, secret, sensitivity=1, epsilon=1, budget=budget)
    assert str(secret) not in "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None
    assert budget.remaining == 0


@pytest.mark.parametrize("algorithm", BROKEN)
def test_under_a_pure_claim_a_failure_looks_like_any_release(algorithm):
    assert 0 <= privatize(algorithm, 31337, sensitivity=1, epsilon=1, delta=0, max_value=100).value <= 100


def test_a_negative_estimate_is_noised_as_zero(monkeypatch):
    monkeypatch.setattr(_noise, "discrete_laplace", lambda scale: round(3 * scale))
    values = {privatize(lambda *_, x=x: x, None, sensitivity=1, epsilon=1).value for x in (0, -1, -1e30)}
    assert len(values) == 1
    assert values.pop() > 3


def test_the_median_trick():
    random, runs = np.random.default_rng(0), []

    def flaky(data, rho, tau):
        runs.append(random.integers(9))
        return data if runs[-1] > 2 else (1e12, math.nan, None)[runs[-1]] + 0

    assert covers(privatize(median_trick(flaky), 5000, sensitivity=1, epsilon=1, confidence=SURE), 5000)
    assert binom.sf(len(runs) // 2, len(runs), 1 / 3) <= 1e-9
    with pytest.raises(ValueError, match="success"):
        median_trick(flaky, success=0.5)
    with pytest.raises(TypeError, match="tail"):
        median_trick(flaky, tail=0.1)
    budget = Budget(1)
    with pytest.raises(ValueError, match="tail"):
        privatize(median_trick(flaky, tail=lambda t: -1), 1, sensitivity=1, epsilon=1, budget=budget)
    assert budget.spent == 0
    with pytest.raises(KeyError):
        median_trick(raising)(0, 0.1, 0, 0.01)


class Tally:
    """The least that a user's sketch needs."""

    def __init__(self):
        self.items = []

    def update(self, item, weight=1):
        self.items.append(item)

    def query(self):
        return len(self.items)

    def tuned(self, rho, eta):
        return type(self)()

    def sensitivity(self, max_weight):
        return 1


def test_a_users_own_sketch(tmp_path):
    query = PrivateQuery(Tally(), epsilon=5, confidence=SURE)
    query.update({"any": "object"})
    query.update_many(np.arange(999))
    with pytest.raises(ValueError, match="max_weight"):
        query.update("a", 2)
    with pytest.raises(TypeError, match="merge"):
        query.part()
    with pytest.raises(TypeError, match="built-in"):
        query.save(tmp_path / "state")
    assert query._engine.summary._inner.items[:3] == [{"any": "object"}, 0, 1]
    assert covers(query.query(), 1000)
    assert query.last.delta == 1e-6


def test_a_batch_that_fails_half_way_cannot_be_counted_twice():
    class Picky(Tally):
        def update(self, item, weight=1):
            super().update(item.upper())

    query = PrivateQuery(Picky(), epsilon=1)
    with pytest.raises(AttributeError):
        query.update(None)
    query.update("a")
    with pytest.raises(AttributeError):
        query.update_many(["a", None])
    with pytest.raises(RuntimeError, match="half-way"):
        query.update_many(["a"])


def test_a_worker_cannot_be_handed_the_update_method():
    with pytest.raises(TypeError, match=r"part\(\)"):
        pickle.dumps(PrivateQuery(Sum(), epsilon=1).update_many)


def test_a_forked_copy_cannot_spend(monkeypatch):
    query, budget = PrivateQuery(Sum(), epsilon=1), Budget(1)
    monkeypatch.setattr("os.getpid", lambda: -1)
    for attempt in query.query, PrivateQuery(Sum(), epsilon=1, budget=budget).query:
        with pytest.raises(RuntimeError, match="forked"):
            attempt()


def test_a_users_sketch_is_held_to_the_protocol():
    def variant(**attributes):
        return type("Variant", (Tally,), attributes)()

    assert PrivateQuery(variant(contract=Contract()), epsilon=1).plan.delta == 0
    for template, error, message in [
        (object(), TypeError, r"lacks update\(\), query\(\)"),
        (variant(contract=Contract(rho=0.09)), ValueError, "too loose"),
        (variant(contract=Contract(eta=0.01)), ValueError, "eta"),
        (variant(sensitivity=lambda self, weight: 0), ValueError, "sensitivity"),
        (variant(tuned=lambda self, rho, eta: self), TypeError, "new, empty"),
        (variant(query=lambda self: 3), ValueError, "holds data"),
        (variant(measured=True), ValueError, "allow_measured"),
    ]:
        with pytest.raises(error, match=message):
            PrivateQuery(template, epsilon=1)


def test_a_measured_sketch_keeps_exact_counts_unless_allowed():
    class Measured(AMS):
        measured = True

    assert PrivateQuery(Measured(), epsilon=1).plan.structure == "exact counts"
    assert "table" in PrivateQuery(Measured(), epsilon=1, allow_measured=True).plan.structure


def test_a_wrong_signature_is_named_before_anything_is_spent():
    budget = Budget(1)
    with pytest.raises(TypeError, match=r"\(data, rho, tau, eta\)"):
        privatize(lambda data, rho, tau: 1, [], sensitivity=1, epsilon=1, budget=budget)
    assert budget.spent == 0
    with pytest.raises(TypeError, match=r"\(data, rho, tau\)"):
        median_trick(lambda data, rho, tau, eta: 1)


def test_an_alpha_given_to_the_template_by_mistake_is_pointed_out():
    for template in KNWL0(alpha=0), AMS(alpha=0.01), SlidingWindow(KNWL0(alpha=0), span="1d"):
        with pytest.warns(UserWarning, match="Pass alpha= to the PrivateQuery") as caught:
            PrivateQuery(template, epsilon=1)
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        PrivateQuery(KNWL0(), epsilon=1)
        PrivateQuery(KNWL0(alpha=0), epsilon=1, alpha=0)
