"""The privacy loss between the worst estimates that a contract allows, from the noise distributions.

The samplers are replaced by spies, so what is checked is the distribution that a release really asks for.
"""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import laplace

from dpstream import PrivateQuery, privatize
from dpstream.privacy import _noise
from dpstream.privacy._mechanisms.grid import Grid
from sketches import AMS, KNWL0, DistinctCount, Sum

EPSILONS = [0.05, 0.5, 1, 3, 10]
VALUES = [0, 1, 30, 10**4, 10**8, 10**12]
PROMISES = [(0, 0.95), (0.01, 0.999), (0.1, 0.95), (0.9, 0.5), (0.99, 0.01)]
SENSITIVITY = 2


@pytest.fixture
def spy(monkeypatch):
    """Collects the centre and scale of each draw, and the chance and size of the uniform fallback."""
    seen, point = {}, Grid.point

    def note(result=0, **values):
        for name, value in values.items():
            seen.setdefault(name, value)
        return result

    monkeypatch.setattr(_noise, "discrete_laplace", lambda scale: note(scale=scale))
    monkeypatch.setattr(Grid, "point", lambda grid, index: note(point(grid, index), centre=index))
    monkeypatch.setattr(_noise, "add_laplace", lambda centre, scale: note(centre, centre=centre, scale=scale))
    monkeypatch.setattr(_noise, "rounded_cauchy", lambda centre, scale: note(centre=centre, scale=scale))
    monkeypatch.setattr(_noise, "bernoulli", lambda p: note(True, p=p))
    monkeypatch.setattr(_noise, "uniform", lambda count: note(points=count))
    return seen


def worst_pair(spy, f, **terms):
    """The draws for the lowest estimate of f and for the highest of f + sensitivity."""
    draws = []
    for value, side in (f, -1), (f + SENSITIVITY, 1):

        def erring(value, rho, tau, eta, side=side):
            spy["eta"] = eta
            return value + side * (Fraction(rho) * value + Fraction(tau))

        spy.clear()
        release = privatize(erring, value, sensitivity=SENSITIVITY, **terms)
        draws.append(dict(spy))
    return *draws, release


def grid(epsilon, deltas):
    for delta, (alpha, confidence), kappa, f in itertools.product(deltas, PROMISES, [0, 5], VALUES):
        yield (
            f,
            {"epsilon": epsilon, "delta": delta, "alpha": alpha, "confidence": confidence, "kappa": kappa},
        )


def excess(one, other, epsilon):
    """The least delta with P(S) <= e^epsilon Q(S) + delta, for Laplace distributions P and Q."""
    shift = float((Fraction(other["centre"]) - Fraction(one["centre"])) / Fraction(one["scale"]))
    ratio = other["scale"] / one["scale"]
    knots = sorted({-700, 0, shift, 700})
    total = 0.0
    for left, right in itertools.pairwise(knots):  # the loss is linear on each piece
        over = [math.log(ratio) - abs(y) + abs(y - shift) / ratio - epsilon for y in (left, right)]
        if max(over) > 0:
            root = left + (right - left) * over[0] / (over[0] - over[1]) if min(over) < 0 else None
            ends = np.array([left if over[0] >= 0 else root, right if over[1] >= 0 else root])
            p, q = (np.ptp(laplace.cdf(-np.abs(y))) for y in (ends, (ends - shift) / ratio))
            total += p - math.exp(epsilon) * q
    return total


def spent_delta(low, high, epsilon, mechanism):
    """Asserts the claimed epsilon, and returns the delta that it takes."""
    if mechanism == "smooth":
        assert low["scale"] == high["scale"]
        assert epsilon * 0.99 <= (high["centre"] - low["centre"]) / Fraction(low["scale"]) <= Fraction(
            str(epsilon)
        ) or (low["centre"] == 0 and high["centre"] / Fraction(low["scale"]) <= Fraction(str(epsilon)))
        return 2 * low["eta"]
    return 2 * low["eta"] + max(excess(low, high, epsilon), excess(high, low, epsilon))


@pytest.mark.parametrize("epsilon", EPSILONS)
@pytest.mark.parametrize("mechanism", ["smooth", "laplace"])
def test_approximate_claims(spy, mechanism, epsilon):
    for f, terms in grid(epsilon, [1e-12, 1e-6, 0.01]):
        low, high, release = worst_pair(spy, f, mechanism=mechanism, **terms)
        assert spent_delta(low, high, epsilon, mechanism) <= release.delta == terms["delta"]


def test_the_laplace_calculation_sees_too_little_noise():
    narrow, wide = {"centre": 0.0, "scale": 1.0}, {"centre": 2.0, "scale": 1.0}
    assert excess(narrow, wide, 1) == pytest.approx(1 - math.exp(-0.5))
    assert excess({"centre": 0.0, "scale": 2.0}, narrow, 1) == pytest.approx(math.exp(-1) / 4)


@pytest.mark.parametrize("epsilon", EPSILONS)
def test_smooth_is_pure_for_a_deterministic_algorithm(spy, epsilon):
    for f, terms in grid(epsilon, [0, 1e-6]):
        low, high, release = worst_pair(spy, f, deterministic=True, **terms)
        assert spent_delta(low, high, epsilon, "smooth") == release.delta == 0


@pytest.mark.parametrize("epsilon", EPSILONS)
def test_cauchy(spy, epsilon):
    for f, terms in grid(epsilon, [0]):
        low, high, release = worst_pair(spy, f, mechanism="cauchy", deterministic=True, **terms)
        # The greatest log ratio of two Cauchy densities is their distance in the hyperbolic plane.
        apart = (high["centre"] - low["centre"]) ** 2 + (high["scale"] - low["scale"]) ** 2
        assert math.acosh(1 + apart / (2 * low["scale"] * high["scale"])) <= epsilon
        assert low["eta"] == release.delta == 0


@pytest.mark.parametrize("epsilon", EPSILONS)
@pytest.mark.parametrize("mechanism", ["smooth", "laplace"])
def test_post_processing_to_pure_privacy(spy, mechanism, epsilon):
    for f, terms in grid(epsilon, [0]):
        low, high, release = worst_pair(spy, f, mechanism=mechanism, max_value=2e12, **terms)
        delta, floor = spent_delta(low, high, epsilon, mechanism), float(low["p"] / low["points"])
        # The worst point is one that the inner mechanism gives with probability delta, and never next door.
        assert math.log1p(float(1 - low["p"]) * delta / floor) <= epsilon
        assert (low["p"], low["points"], release.delta) == (high["p"], high["points"], 0)


@pytest.mark.parametrize("epsilon", EPSILONS)
@pytest.mark.parametrize("cls", [AMS, KNWL0, DistinctCount, Sum])
def test_direct(spy, cls, epsilon):
    """One query, so one seed: each release follows a change by one replaced event or its equal."""
    for (alpha, confidence), f in itertools.product(PROMISES[2:], [0, 10**4, 10**12]):
        query = PrivateQuery(cls(), 2 * epsilon, 0, alpha, confidence, "direct", releases=2)
        query._engine.summary.weight_rule = cls.weight_rule  # to reach f without that many events
        query.update("heavy", f)
        draws = []
        for events in [], {KNWL0: ["a", "b"], DistinctCount: ["a"], Sum: ["a"]}.get(cls, ["heavy"] * 2):
            query.update_many(events)
            spy.clear()
            assert query.query().delta == 0
            draws.append(dict(spy))
        assert draws[0]["scale"] == draws[1]["scale"]
        assert (draws[1]["centre"] - draws[0]["centre"]) / Fraction(draws[0]["scale"]) <= Fraction(
            str(epsilon)
        )
        assert draws[0]["scale"] * epsilon >= 2**20
