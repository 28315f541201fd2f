"""Intervals and the accuracy promise. Each check has a false-alarm rate of 1e-7."""

import math

import pytest

from dpstream import PrivateQuery, privatize
from dpstream.privacy._privatize import plan_for
from sketches import AMS, KNWL0, DistinctCount, Sum
from tests.stats import assert_rate_at_most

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


def test_the_promise_is_not_kept_by_being_loose():
    plan = PrivateQuery(Sum(), epsilon=0.5).plan
    assert plan.additive == pytest.approx(math.log(20) / 0.5, rel=1e-4)
    plan = PrivateQuery(AMS(), epsilon=1).plan
    r, gamma = (1 + plan.rho) / (1 - plan.rho), -math.log(0.05 - plan.eta)
    assert (1 + plan.rho) * r**gamma == pytest.approx(1.1, rel=1e-5)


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
