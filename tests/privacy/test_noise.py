"""The samplers against their distributions. Each check has a false-alarm rate of 1e-7."""

import math
import os
import random
from fractions import Fraction

import numpy as np
import pytest
from opendp import mod
from scipy import stats

from dpstream import privatize
from dpstream.privacy import _noise

DRAWS = 4000


def assert_follows(draw, cdf, points):
    """By the Dvoretzky-Kiefer-Wolfowitz inequality."""
    sample = np.array([draw() for _ in range(DRAWS)])
    for point in points:
        assert abs((sample <= point).mean() - cdf(point)) <= math.sqrt(math.log(2 / 1e-7) / (2 * DRAWS))


@pytest.mark.parametrize("saturated", [2**62, 2], ids=["usual", "past OpenDP's range"])
def test_discrete_laplace(monkeypatch, saturated):
    monkeypatch.setattr(_noise, "_SATURATED", saturated)
    assert_follows(lambda: _noise.discrete_laplace(1.5), stats.dlaplace(1 / 1.5).cdf, range(-6, 7))


def test_laplace():
    assert_follows(lambda: _noise.add_laplace(1e9, 3.0), stats.laplace(1e9, 3).cdf, 1e9 + np.arange(-9, 10))


def test_discrete_gaussian():
    points = np.arange(-30, 31)
    cdf = dict(zip(points, np.cumsum(mass := np.exp(-(points**2) / 4.5)) / mass.sum(), strict=True))
    assert_follows(lambda: _noise.discrete_gaussian(1.5), cdf.get, range(-5, 6))


def test_rounded_cauchy():
    cdf = stats.cauchy(0.3 - 0.5, 2).cdf
    assert_follows(lambda: _noise.rounded_cauchy(Fraction(3, 10), Fraction(2)), cdf, range(-15, 16))


def test_cauchy_keeps_its_low_bits_at_any_scale():
    assert_follows(
        lambda: _noise.rounded_cauchy(Fraction(0), Fraction(10**40)) % 8, lambda k: (k + 1) / 8, range(8)
    )


def test_bernoulli():
    assert_follows(lambda: not _noise.bernoulli(Fraction(1, 5)), lambda _: 0.2, [0])


def test_scales_round_up():
    assert _noise.rounded_up(Fraction(1, 3)) > Fraction(1, 3) > 1 / 3


def test_noise_ignores_global_seeds_and_leaves_opendp_as_it_was():
    values = set()
    for epsilon in [0.001] * 3 + [0.002]:
        random.seed(0)
        np.random.seed(0)
        values.add(privatize(lambda *_: 1e9, None, sensitivity=1, epsilon=epsilon).value)
    assert len(values) == 4
    assert "contrib" not in mod.GLOBAL_FEATURES


def test_draws_in_bulk_are_used_once_and_never_outlive_their_release():
    """False alarms: 3e-8 that two of these 6,000 draws are equal, and 1e-7 for each fit."""
    scale = 2.0**48
    with _noise.in_bulk():
        draws = [_noise.discrete_laplace(scale) for _ in range(3000)]
        with _noise.in_bulk():
            draws += [_noise.discrete_gaussian(scale) for _ in range(2998)]
        reader, writer = os.pipe()
        if not (child := os.fork()):
            os.write(writer, str(_noise.discrete_laplace(scale)).encode())
            os._exit(0)
        os.waitpid(child, 0)
        draws += [int(os.read(reader, 100)), _noise.discrete_laplace(scale)]
    assert len(set(draws)) == 6000 and _noise._bulk.stocks is None
    assert stats.kstest(np.array(draws[:3000]) / scale, "laplace").pvalue > 1e-7
    assert stats.kstest(np.array(draws[3000:-2]) / scale, "norm").pvalue > 1e-7
