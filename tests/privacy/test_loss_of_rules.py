"""The worst privacy loss of the size test, the tail curve and Gaussian noise, from the distributions.

As in test_loss.py, spies take the place of the samplers. No check here is random.
"""

import itertools
import math
from fractions import Fraction

import numpy as np
import opendp.prelude as dp
import pytest
from scipy.stats import binom, norm

from dpstream import PrivateQuery, median_trick, privatize
from dpstream.privacy import _noise
from dpstream.privacy._mechanisms.exact_while_small import SizeTest
from dpstream.privacy._mechanisms.goal import concentration
from dpstream.privacy._mechanisms.grid import Grid
from sketches import AMS, KNWL0, DistinctCount, KNPWLp, Sum

from .probes import Fixed, Swaying, asked, branches, frozen, mechanism_of
from .test_loss import excess

DELTA = 1e-6


def delta_between(one, other, epsilon):
    """The least delta from one stream to the other, for releases that show their branch."""
    total = 0.0
    for (p, mine), (q, theirs) in zip(one, other, strict=True):
        total += p * excess(mine, theirs, epsilon - math.log(p / q)) if p and q else p
    return total


def around_the_test(cls, epsilon):
    """The branches on neighbours, at the capacity and on both sides of the threshold. They share a seed."""
    query = PrivateQuery(cls(), epsilon, DELTA, alpha=0.5, mechanism="auto", memory="200KB")
    summary, test = query._engine.summary, mechanism_of(query).test
    capacity, threshold = test.phase.capacity, test.phase.capacity - test.margin
    for load in 1, threshold - 40, threshold - 1, threshold, threshold + 40, capacity - 1, capacity:
        pair = summary.empty_like(), summary.empty_like()
        for sketch in pair:
            sketch.update_many(range(load))
        if cls is DistinctCount:
            pair[1].update("new")
        else:  # one event is replaced, which moves the count of keys by 2 and the load by 1
            pair[0].update(0, -1)
            pair[1].update("new")
        assert [sketch.exact_load() > capacity for sketch in pair] == [False, load == capacity]
        yield [branches(query, frozen(sketch)) for sketch in pair]


def worst_delta(pairs, epsilon):
    return max(delta_between(*order, epsilon) for pair in pairs for order in (pair, pair[::-1]))


@pytest.mark.parametrize(("cls", "epsilon"), [(DistinctCount, 0.2), (KNWL0, 1), (AMS, 4)])
def test_the_size_test(cls, epsilon):
    pairs = list(around_the_test(cls, epsilon))
    assert worst_delta(pairs, epsilon) <= DELTA
    assert worst_delta(pairs, epsilon * (0.3 if cls is AMS else 0.97)) > DELTA


def test_the_calculation_sees_a_test_without_a_margin(monkeypatch):
    honest = SizeTest.passes
    monkeypatch.setattr(SizeTest, "passes", lambda test, load: honest(test._replace(margin=0), load))
    assert worst_delta(around_the_test(KNWL0, 1), 1) > 0.4


def worst_errors(tail, offset):
    """Errors, as shares of f + offset, and their chances, that are as large as the curve allows."""
    rhos = np.geomspace(1e-4, 0.98, 700)
    beyond = np.minimum.accumulate([tail(rho, rho * offset) for rho in rhos])
    rhos, masses = np.append(0, rhos), -np.diff([1, *beyond, 0])
    return rhos[masses > 1e-14], masses[masses > 1e-14]


def densities(ask, tail, offset, f, sensitivity, points):
    """For errors of -W on f and of +W on its neighbour: each one's chances of some outputs, and its own."""
    rhos, masses = worst_errors(tail, offset)
    sides = [
        [ask(value + side * rho * (value + offset)) for rho in rhos]
        for value, side in ((f, -1), (f + sensitivity, 1))
    ]
    (scale,) = {each["scale"] for side in sides for each in side}
    centres = np.array([[each["centre"] / scale for each in side] for side in sides])
    likely = centres[:, masses > 1e-9]
    outputs, step = np.linspace(likely.min() - 20, likely.max() + 20, points, retstep=True)
    return np.exp(-np.abs(outputs - centres[:, :, None])) / 2 * step, masses


def delta_of(one, other, epsilon):
    assert min(one.sum(), other.sum()) > 0.95  # the outputs hold the mass, finely enough
    return max(np.maximum(p - math.exp(epsilon) * q, 0).sum() for p, q in ((one, other), (other, one)))


def of_query(query, f, points):
    curve, summary = mechanism_of(query), query._engine.summary
    assert "whole tail curve" in str(query.plan)

    def ask(estimate):
        return asked(query, Fixed(estimate))

    return densities(ask, summary.tail, curve.grid.offset, f, summary.sensitivity(), points)


TABLES = [cls(exact_start=False) for cls in (AMS, KNWL0, DistinctCount)] + [KNPWLp(1, exact_start=False)]


@pytest.mark.parametrize(("epsilon", "alpha"), [(0.2, 0.3), (1, 0.1), (3, 0.1)])
@pytest.mark.parametrize("template", [*TABLES, Swaying()], ids=lambda each: type(each).__name__)
def test_errors_up_against_errors_down(template, epsilon, alpha):
    query, at_less = PrivateQuery(template, epsilon, DELTA, alpha), []
    for f in 30, 10**9:
        (low, high), masses = of_query(query, f, 1500)
        assert delta_of(masses @ low, masses @ high, epsilon) <= DELTA
        at_less.append(delta_of(masses @ low, masses @ high, 0.5 * epsilon))
    assert max(at_less) > DELTA


@pytest.mark.parametrize("template", [*TABLES[:2], Swaying()], ids=lambda each: type(each).__name__)
def test_two_releases_whose_errors_are_equal_on_one_neighbour_and_independent_on_the_other(template):
    query, at_less = PrivateQuery(template, 2, DELTA, releases=2), []
    for f in 30, 10**9:
        sides, masses = of_query(query, f, 400)
        for one, other in itertools.permutations(sides):
            equal, independent = one.T @ (masses[:, None] * one), np.outer(masses @ other, masses @ other)
            assert delta_of(equal, independent, 2) <= DELTA
            at_less.append(delta_of(equal, independent, 1))
    assert max(at_less) > DELTA


def test_a_median_with_a_tail(monkeypatch):
    """Each run errs as far as Chebyshev's bound allows, so their median does as a binomial tail says."""
    calls, seen, point = [], {}, Grid.point
    monkeypatch.setattr(_noise, "discrete_laplace", lambda scale: seen.update(scale=scale) or 0)
    monkeypatch.setattr(Grid, "point", lambda grid, at: seen.update(grid=grid) or point(grid, at))
    boosted = median_trick(lambda f, rho, tau: calls.append(rho) or f, tail=lambda t: 1 / (3 * t * t))
    privatize(boosted, 10**6, sensitivity=1, epsilon=1)

    def tail(rho, tau):
        return binom.sf(len(calls) // 2, len(calls), min(calls[0] ** 2 / (3 * rho**2), 1))

    def ask(estimate):
        return {"scale": seen["scale"], "centre": seen["grid"].index(Fraction(max(estimate, 0)))}

    (low, high), masses = densities(ask, tail, seen["grid"].offset, 10**6, 1, 1500)
    assert delta_of(masses @ low, masses @ high, 1) <= DELTA < delta_of(masses @ low, masses @ high, 0.5)


def gaussian_delta(shift, epsilon):
    """Exactly, for normal distributions this many deviations apart (Balle and Wang)."""
    return norm.cdf(shift / 2 - epsilon / shift) - np.exp(epsilon) * norm.cdf(-shift / 2 - epsilon / shift)


@pytest.mark.parametrize(("epsilon", "releases"), [(1, 30), (1, 400), (8, 50)])
@pytest.mark.parametrize("template", [Sum(), Swaying()], ids=["exact", "a contract's worst"])
def test_gaussian_releases_together(template, epsilon, releases):
    query = PrivateQuery(template, epsilon, DELTA, mechanism="auto", releases=releases)
    rho, f = query.plan.rho, 10**6
    low, high = asked(query, Fixed(f * (1 - rho))), asked(query, Fixed((f + 1) * (1 + rho)))
    assert (low["kind"], low["scale"]) == ("gaussian", high["scale"])
    shift = math.sqrt(releases) * (high["centre"] - low["centre"]) / low["scale"]
    assert gaussian_delta(shift, epsilon) + 2 * releases * query.plan.eta <= DELTA
    assert gaussian_delta(shift, 0.85 * epsilon) > DELTA


def test_gaussian_releases_with_a_size_test_each():
    """Each verdict is at worst randomised response, so the number that point one way is binomial."""
    releases = 400
    query = PrivateQuery(DistinctCount(), 1, DELTA, mechanism="auto", releases=releases, memory="4MB")
    summary, sides = query._engine.summary, []
    for keys in ["a"], ["b"]:
        query.update_many(keys)
        sides.append([noise for _, noise in branches(query, frozen(summary))])
    query.update_many(range(mechanism_of(query).test.phase.capacity - 2))
    (at_capacity, _), _ = branches(query, frozen(summary))
    shift = max((b["centre"] - a["centre"]) / a["scale"] for a, b in zip(*sides, strict=True))
    each, ups = 1 / sides[0][0]["first"], np.arange(releases + 1)
    chances = binom.pmf(ups, releases, 1 / (1 + math.exp(-each)))

    def delta(epsilon):
        left = epsilon - each * (2 * ups - releases)
        return chances @ gaussian_delta(math.sqrt(releases) * shift, left) + releases * at_capacity

    assert at_capacity > 0
    assert delta(1) <= DELTA < delta(0.85)


@pytest.mark.parametrize("delta", [1e-12, 1e-6, 1e-2])
@pytest.mark.parametrize("epsilon", [0.01, 1, 20])
def test_concentration_against_opendp(monkeypatch, epsilon, delta):
    monkeypatch.setattr("opendp.mod.GLOBAL_FEATURES", {"contrib"})
    scale = 1 / math.sqrt(2 * concentration(epsilon, delta))
    gaussian = dp.m.make_gaussian(dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float), scale)
    assert 0.999 * epsilon <= dp.c.make_zCDP_to_approxDP(gaussian).map(1.0).epsilon(delta) <= epsilon
