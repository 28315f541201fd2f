"""What the default release, `memory=` and mechanism "auto" reach, and in how much memory."""

import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream import Budget, BudgetExceeded, PrivateQuery, PrivateSeries, SlidingWindow
from sketches import AGMMST, AMS, KNWL0, DistinctCount, KNPWLp, Sum
from tests.privacy.probes import Swaying, mechanism_of

pytestmark = pytest.mark.filterwarnings("ignore:this plan's ceiling")
SURE = 1 - 1e-8
YEAR = {"span": "7d", "step": "1d", "start": "2024-01-01", "end": "2025-01-01", "epsilon": 1}


@pytest.mark.parametrize(
    ("template", "most"),
    [
        (AMS(exact_start=False), 500e3),
        (KNWL0(exact_start=False), 3.5e6),
        (KNPWLp(1, exact_start=False), 200e6),
    ],
    ids=["AMS", "KNWL0", "KNPWLp"],
)
def test_the_smallest_tables_for_ten_percent(template, most):
    plan = PrivateQuery(template, epsilon=1).plan
    assert plan.max_nbytes <= most
    assert (plan.alpha <= 0.1, plan.exact_keys) == (True, None)


@pytest.mark.parametrize(("mechanism", "most"), [("smooth", 0.06), ("auto", 0.02)])
def test_the_promise_in_8_mb(mechanism, most):
    plan = PrivateQuery(KNWL0(), epsilon=1, mechanism=mechanism, memory="8MB").plan
    assert plan.alpha <= most
    assert plan.max_nbytes <= 8e6


def test_400_releases_get_gaussian_noise_and_are_paid_for_at_once():
    budget = Budget(1, delta=1e-6)
    query = PrivateQuery(DistinctCount(), epsilon=1, mechanism="auto", releases=400, budget=budget)
    query.update_many(range(5000))
    assert query.plan.noise == "gaussian"
    assert query.plan.exact_additive / 1.96 <= 100
    values = [query.query().value]
    assert (budget.spent, budget.spent_delta) == (1, 1e-6)
    values += [query.query().value for _ in range(399)]
    assert 0.8 < np.std(values) / (query.plan.exact_additive / 1.96) < 1.2  # false alarms: 1e-7
    with pytest.raises(BudgetExceeded):
        query.query()
    assert PrivateQuery(DistinctCount(), epsilon=1, mechanism="auto", releases=3).plan.noise == "laplace"


def test_a_years_series_under_auto():
    assert PrivateSeries(KNWL0(), mechanism="auto", **YEAR).plan.max_nbytes <= 260e6
    assert (
        30e6 < PrivateSeries(DistinctCount(), mechanism="auto", memory="32MB", **YEAR).plan.max_nbytes <= 32e6
    )


TERMS = [{}, {"epsilon": 0.3, "releases": 3}, {"alpha": 0.3, "delta": 1e-9}, {"mechanism": "laplace"}]
#: The ceilings of the first release of dpstream, for each of TERMS.
FIRST_CEILINGS = [
    (AMS(), [5911520, 461772096, 1710888, 70497512]),
    (KNWL0(), [20567696, 1095815296, 4733840, 203483072]),
    (DistinctCount(), [469723, 17638210, 98543, 3695519]),
    (KNPWLp(1), [2134003808, 188180222536, 436623576, 27670496128]),
    (KNPWLp(0.5), [2606444408, 237508701928, 529909400, 34271993256]),
    (Sum(), [32776] * 4),
    (AGMMST(85, 60), [1880888, 1880888, 1095488, 1880888]),
    (SlidingWindow(DistinctCount(), events=10**7), [12088048, 237156688, 3308832, 72756784]),
    (SlidingWindow(KNWL0(), events=10**4), [1882928] * 4),
    (SlidingWindow(AMS(), events=10**8), [1655773248, 3023354976, 1643171352, 1849531224]),
    (SlidingWindow(Sum(), events=10**8), [3239168, 23838320, 1539136, 9695088]),
]


@pytest.mark.parametrize(("template", "ceilings"), FIRST_CEILINGS)
def test_no_default_ceiling_rises(template, ceilings):
    for terms, ceiling in zip(TERMS, ceilings, strict=True):
        plan = PrivateQuery(template, **{"epsilon": 1} | terms).plan
        assert plan.max_nbytes <= ceiling
        assert plan.alpha <= terms.get("alpha", 0.1)


@pytest.mark.parametrize(
    ("cls", "smooth", "direct", "direct_series"),
    [(AMS, 87424547648, 55352, 9489992), (KNWL0, 225137909504, 250208, 106237064)],
)
def test_nor_that_of_a_series_or_of_direct(cls, smooth, direct, direct_series):
    assert PrivateSeries(cls(), **YEAR).plan.max_nbytes <= smooth
    assert PrivateQuery(cls(), 1, mechanism="direct").plan.max_nbytes <= direct
    assert PrivateSeries(cls(), mechanism="direct", **YEAR).plan.max_nbytes <= direct_series


@pytest.mark.parametrize("mechanism", ["smooth", "auto"])
@pytest.mark.parametrize(
    ("template", "f"),
    [
        (KNWL0(), 3000),
        (AMS(), math.sqrt(3000)),
        (KNPWLp(1), 3000),
        (SlidingWindow(DistinctCount(), events=10**7), 3000),
        (SlidingWindow(AMS(), events=10**8), math.sqrt(3000)),
        (SlidingWindow(KNWL0(), span="2d", step="1d"), 3000),
    ],
    ids=["KNWL0", "AMS", "KNPWLp", "last seen", "ring", "panes"],
)
def test_small_data_gets_the_noise_of_exact_counts(template, f, mechanism):
    query = PrivateQuery(template, epsilon=1, delta=1e-7, confidence=SURE, mechanism=mechanism)
    timed = "span" in repr(template)
    query.update_many(range(3000), **{"times": np.arange(3000) * 50} if timed else {})
    release = query.query(at=172_800 if timed else None)
    assert release.lower <= f <= release.upper
    assert release.upper - release.lower <= 2.1 * query.plan.sensitivity * math.log(1e8)
    assert f"up to {query.plan.exact_keys:,} " in str(query.plan)


def test_a_series_takes_each_windows_own_branch():
    series = PrivateSeries(
        DistinctCount(), span=1, start=0, end=2, epsilon=1, confidence=SURE, mechanism="auto", memory="1MB"
    )
    series.update_many(range(100_500), times=[0] * 500 + [1] * 100_000)
    small, large = (each.release for each in series.query())
    assert small.lower <= 500 <= small.upper < small.lower + 40
    assert large.lower <= 100_000 <= large.upper > large.lower + 1000


@given(st.lists(st.tuples(st.integers(0, 40), st.sampled_from([1, -1, 2]), st.integers(0, 2)), max_size=60))
def test_the_load_is_the_number_of_keys_touched_however_they_come(events):
    whole = AMS(alpha=0.5, delta=0.3, seed=1)._reshaped(0.5, 0.3, {"rows": 1, "width": 64}, exact_start=True)
    capacity, part = whole.exact_phase().capacity, whole.empty_like()
    for key, weight, way in events:
        part.update_many([key], [weight]) if way == 2 else (whole, part)[way].update(key, weight)
    whole.merge(part)
    assert min(whole.exact_load(), capacity + 1) == min(len({key for key, *_ in events}), capacity + 1)


def test_exact_panes_add_up_beyond_the_capacity_of_one():
    panes = [KNWL0(alpha=0.5, seed=1) for _ in range(3)]
    capacity = panes[0].exact_phase().capacity
    for at, pane in enumerate(panes):
        pane.update_many(range(at * capacity, (at + 1) * capacity - 1))
    panes[2].update(0, -1)
    assert panes[0].empty_like().exact_union(lambda: panes) == 3 * capacity - 4
    panes[2].update("one too many")
    with pytest.raises(ValueError, match="exact phase"):
        panes[0].empty_like().exact_union(lambda: panes)


@pytest.mark.parametrize("terms", [{}, {"mechanism": "auto"}, {"delta": 0, "max_value": 1e9}], ids=str)
@pytest.mark.parametrize(("cls", "memory"), [(AMS, 200_000), (DistinctCount, 70_000)])
def test_too_little_memory_names_the_alpha_that_fits(cls, memory, terms):
    memory *= 50 if "delta" in terms else 1
    with pytest.raises(ValueError, match="too little for alpha") as refusal:
        PrivateQuery(cls(), epsilon=1, alpha=0.001, memory=memory, **terms)
    alpha = float(re.search(r"has alpha=([\d.]+)\. ", str(refusal.value))[1])
    query = PrivateQuery(cls(), epsilon=1, alpha=alpha, memory=memory, **terms)
    query.update_many(np.arange(500_000))
    assert query._engine.summary.nbytes <= query.plan.max_nbytes <= memory


def test_far_too_little_memory_names_enough():
    with pytest.raises(ValueError, match="at any alpha") as refusal:
        PrivateQuery(AMS(), epsilon=1, memory="1KB")
    enough = re.search(r"(\d+ KB) is enough", str(refusal.value))[1]
    assert PrivateQuery(AMS(), epsilon=1, memory=enough).plan.alpha <= 0.1


@pytest.mark.parametrize(
    ("template", "way_out"),
    [(SlidingWindow(KNWL0(), span="1d"), "PrivateSeries"), (Swaying(), "leave it out")],
)
def test_what_has_no_ceiling_refuses_a_memory(template, way_out):
    with pytest.raises(ValueError, match=way_out):
        PrivateQuery(template, epsilon=1, memory="8MB")


def test_a_test_that_would_cost_too_much_is_skipped_and_the_plan_says_so():
    plan = PrivateQuery(DistinctCount(), epsilon=0.01, mechanism="auto", memory="100KB", alpha=0.5).plan
    assert plan.exact_keys is None
    assert "would cost too much" in str(plan)


def test_the_curve_is_only_for_a_seed_that_serves_the_planned_releases_alone():
    assert "tail curve" in str(PrivateQuery(AMS(), epsilon=1).plan)
    assert "tail curve" not in str(PrivateSeries(AMS(), **YEAR).plan)
    assert "tail curve" not in str(PrivateQuery(Swaying(), 1, mechanism="auto", releases=99).plan)
    engine = (query := PrivateQuery(AMS(), epsilon=1))._engine
    engine.named_release("first")
    with pytest.raises(BudgetExceeded):
        engine.named_release("second")
    assert mechanism_of(query).planned_only


@pytest.mark.parametrize("mechanism", ["smooth", "laplace"])
def test_past_max_keys_a_release_reads_the_estimate_cut_there(mechanism):
    """The tail curve holds for that on every stream. False alarms: e^-40."""
    terms = {"epsilon": 20, "mechanism": mechanism}
    query = PrivateQuery(KNWL0(max_keys=1000, exact_start=False), **terms)
    series = PrivateSeries(KNWL0(max_keys=1000, exact_start=False), span=1, start=0, end=1, **terms)
    query.update_many(range(50_000))
    series.update_many(range(50_000), times=0)
    assert [query.query().value, series.query()[0].release.value] == pytest.approx([1000, 1000], rel=0.9)
