"""Intervals and the accuracy promise. Each check has a false-alarm rate of 1e-7."""

import math
import secrets

import numpy as np
import pytest

from dpstream import PrivateQuery, median_trick, privatize
from dpstream.privacy._privatize import plan_for
from sketches import AMS, KNWL0, DistinctCount, Sum
from tests.stats import assert_rate_at_most

from .probes import Fixed, Swaying, frozen, mechanism_of, release_of

TRIALS, CONFIDENCE = 400, 0.8


def assert_kept(releases, f, plan):
    assert all(0 <= release.lower <= release.upper and release.value >= 0 for release in releases)
    assert_rate_at_most(sum(not r.lower <= f <= r.upper for r in releases), len(releases), 1 - CONFIDENCE)
    misses = sum(abs(release.value - f) > plan.alpha * f + plan.additive for release in releases)
    assert_rate_at_most(misses, len(releases), 1 - CONFIDENCE)


@pytest.mark.parametrize("f", [0, 40, 10**9])
@pytest.mark.parametrize(
    "terms",
    [
        {"mechanism": "smooth"},
        {"mechanism": "smooth", "alpha": 0, "kappa": 0, "deterministic": True},
        {"mechanism": "laplace"},
        {"mechanism": "cauchy", "deterministic": True},
        {"mechanism": "smooth", "delta": 0, "max_value": 1e10},
        {"mechanism": "laplace", "delta": 0, "max_value": 1e10},
    ],
    ids=str,
)
def test_with_a_black_box_that_errs_as_far_as_allowed(terms, f):
    terms = {"sensitivity": 1, "epsilon": 0.7, "kappa": 2, "confidence": CONFIDENCE} | terms
    releases = [
        privatize(lambda side, rho, tau, eta: f + side * (rho * f + tau), (-1) ** trial, **terms)
        for trial in range(TRIALS)
    ]
    assert_kept(releases, f, plan_for(**terms))


@pytest.mark.parametrize("keys", [0, 10, 3000])
@pytest.mark.parametrize("mechanism", ["smooth", "direct"])
@pytest.mark.parametrize("cls", [AMS, KNWL0, DistinctCount, Sum])
def test_with_real_tables(cls, mechanism, keys):
    template, releases = cls() if cls is Sum else cls(exact_start=False), []
    for _ in range(TRIALS // 4):
        query = PrivateQuery(template, 1, 1e-3, 0.4, CONFIDENCE, mechanism)
        query.update_many(range(keys))
        releases.append(query.query())
    assert_kept(releases, math.sqrt(keys) if cls is AMS else keys, query.plan)


@pytest.mark.parametrize("load", ["small", "at the threshold", "large"])
@pytest.mark.parametrize(
    ("cls", "terms"),
    [
        (AMS, {}),
        (DistinctCount, {}),
        (KNWL0, {"mechanism": "auto"}),
        (DistinctCount, {"mechanism": "auto", "releases": 20}),
    ],
    ids=["curve, AMS", "curve, cells", "direct", "Gaussian"],
)
def test_in_both_branches(cls, terms, load):
    query = PrivateQuery(cls(), 2, 1e-3, 0.4, CONFIDENCE, memory="100KB", **terms)
    plan, test, releases = query.plan, mechanism_of(query).test, []
    threshold = test.phase.capacity - test.margin
    keys = {"small": plan.exact_keys, "at the threshold": threshold, "large": 3 * threshold}[load]
    f = math.sqrt(keys) if cls is AMS else keys
    for _ in range(TRIALS):
        sketch = query._engine.summary.empty_like()
        sketch._configure(
            sketch._alpha, sketch._delta, secrets.token_bytes(len(sketch._seed)), True, sketch._shape
        )
        sketch.update_many(np.arange(keys))
        releases.append(release_of(query, frozen(sketch)))
    assert_kept(releases, f, plan)
    narrow = sum(r.upper - r.lower <= 2.001 * plan.exact_additive for r in releases)
    if load == "small":
        assert_rate_at_most(TRIALS - narrow, TRIALS, 1e-4)
        assert_rate_at_most(sum(abs(r.value - f) > plan.exact_additive for r in releases), TRIALS, 0.2)
    else:
        assert narrow == 0 if load == "large" else 120 < narrow < 280


def test_a_users_sketch_that_errs_as_far_as_its_curve_allows():
    query = PrivateQuery(Swaying(), epsilon=1, confidence=CONFIDENCE)
    rho, releases = query._engine.summary._inner.rho, []
    for _ in range(TRIALS):
        (sketch := Swaying(rho)).update("a")
        releases.append(release_of(query, Fixed(sketch.query())))
    assert_kept(releases, Swaying.BASE + 1, query.plan)
    assert rho > 2 * plan_for(sensitivity=1, epsilon=1, confidence=CONFIDENCE).rho


def test_a_median_with_a_tail_keeps_the_promise_with_less_work():
    random, work = np.random.default_rng(0), []

    def run(f, rho, tau):
        work.append(rho**-2)
        return f * (1 + rho / math.sqrt(3 * random.uniform()))  # over t rho with chance 1 / (3 t^2)

    terms = {"sensitivity": 1, "epsilon": 1, "confidence": CONFIDENCE}
    privatize(median_trick(run), 10**6, **terms)
    plain = sum(work)
    boosted = median_trick(run, tail=lambda t: 1 / (3 * t * t))
    work.clear()
    releases = [privatize(boosted, 10**6, **terms) for _ in range(40)]
    assert sum(work) / 40 < plain / 5
    assert_rate_at_most(sum(not r.lower <= 10**6 <= r.upper for r in releases), 40, 1 - CONFIDENCE)
    assert all(release.upper <= release.lower * 1.1**2 * 1.001 for release in releases)


def test_the_promise_is_not_kept_by_being_loose():
    plan = PrivateQuery(Sum(), epsilon=0.5).plan
    assert plan.additive == pytest.approx(math.log(20) / 0.5, rel=1e-4)
    plan = plan_for(sensitivity=1, epsilon=1)
    r, gamma = (1 + plan.rho) / (1 - plan.rho), -math.log(0.05 - plan.eta)
    assert (1 + plan.rho) * r**gamma == pytest.approx(1.1, rel=1e-5)
    plan = PrivateQuery(AMS(exact_start=False), epsilon=1).plan
    assert 0.099 <= plan.alpha <= 0.1
    plan = PrivateQuery(KNWL0(), epsilon=1).plan
    assert plan.exact_additive == pytest.approx(2 * math.log(20), rel=1e-3)


def test_direct_l2_fits_in_64_kb():
    query = PrivateQuery(AMS(), epsilon=1, mechanism="direct")
    query.update_many(range(100_000))
    assert query._engine.summary.nbytes <= query.plan.max_nbytes <= 64_000


@pytest.mark.parametrize("delta", [0, 1e-6])
def test_values_above_max_value_are_cut(delta):
    release = privatize(
        lambda *_: 1e9, None, sensitivity=1, epsilon=9, delta=delta, max_value=50, confidence=1 - 1e-7
    )
    assert release.lower < release.value == release.upper == 50


@pytest.mark.parametrize("mechanism", ["smooth", "laplace", "cauchy"])
@pytest.mark.parametrize("epsilon", [1e-9, 100])
@pytest.mark.parametrize("alpha", [0, 1e-15, 0.999])
@pytest.mark.parametrize("f", [0, 1e308, 10**400], ids=["0", "1e308", "1e400"])
def test_extreme_terms_give_finite_values(mechanism, epsilon, alpha, f):
    terms = {"epsilon": epsilon, "alpha": alpha, "mechanism": mechanism, "deterministic": True}
    release = privatize(lambda *_: f, None, sensitivity=1e-30, **terms)
    assert math.isfinite(release.value)
    assert 0 <= release.lower <= release.upper < math.inf
