"""The worst-case loss of a table's mechanisms, from their distributions, and an audit of the whole."""

import itertools
import math
import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from scipy import integrate, stats

from dpstream import PrivateTable
from dpstream.metrics import Count, Users
from dpstream.privacy import _noise
from dpstream.privacy._mechanisms.selection import Scan, Threshold
from dpstream.privacy._mechanisms.vectors import Allowance, Noise, gaussian_mu
from dpstream.privacy._tables import bounding
from dpstream.privacy._tables.estimates import _laplace_reach
from dpstream.query._tally.tally import Tally
from sketches._core.input.keyed import codes_of


@pytest.mark.parametrize(("epsilon", "delta"), [(1, 1e-6), (0.01, 1e-9), (8, 1e-3), (400, 1e-6)])
def test_gaussian_mu_meets_delta_with_little_to_spare(epsilon, delta):
    mu = gaussian_mu(epsilon, delta)
    edge = epsilon / mu + mu / 2  # beyond this the densities' ratio is above e^epsilon

    def excess(x):
        return stats.norm.pdf(x - mu) * -math.expm1(-mu * (x - edge))

    assert 0.8 * delta < integrate.quad(excess, edge, edge + 20, epsabs=0)[0] <= delta * (1 + 1e-7)


@pytest.mark.parametrize("radius", [1, 3, 20])
def test_the_discrete_gaussian_meets_delta_even_on_a_coarse_grid(radius):
    scale = Allowance.of(True, 1, 1e-6).noise(1, 1, 1).scale(radius)
    masses = np.exp(-((np.arange(-4000, 4001) / scale) ** 2) / 2)
    masses /= masses.sum()
    assert np.maximum(masses[radius:] - math.e * masses[:-radius], 0).sum() <= 1e-6


@pytest.mark.parametrize("gaussian", [False, True])
def test_a_discrete_tail_is_within_what_beyond_says(gaussian):
    noise, points = Noise(gaussian, 2.0), np.arange(-500, 501)
    masses = np.exp(-((points / noise.scale(1)) ** 2) / 2 if gaussian else -np.abs(points) / noise.scale(1))
    for chance in 0.2, 1e-3, 1e-9:
        assert masses[points >= noise.beyond(1, chance)].sum() / masses.sum() <= chance


def test_a_pure_step_is_as_gaussian_private_as_it_is_charged():
    for mu in 0.01, 0.3, 3:
        epsilon = Allowance(True, mu).epsilon(1, 1)
        alphas = np.linspace(0, 1, 2001)
        pure = np.maximum(1 - math.exp(epsilon) * alphas, math.exp(-epsilon) * (1 - alphas))
        gap = pure - stats.norm.cdf(stats.norm.isf(alphas) - mu)
        assert gap.min() >= -1e-12 and gap[1:-1].min() < 1e-3


@pytest.mark.parametrize("step", [1, 2])
def test_the_scan_loses_at_most_its_epsilon(step):
    with (
        mock.patch.object(_noise, "discrete_laplace", return_value=0) as of_threshold,
        mock.patch.object(_noise, "add_to_each", side_effect=lambda _, counts, scale: counts) as of_count,
    ):
        assert Scan(0.9).first(np.array([99, 21, 20, 0]), 20, step) == 2
    threshold, count = (
        stats.dlaplace(1 / scale) for scale in (of_threshold.call_args[0][0], of_count.call_args[0][2])
    )
    noises = np.arange(-400, 401)

    def chances(counts):
        passes = np.array([count.cdf(20 + noises - each) for each in counts[:-1]] + [np.ones(len(noises))])
        reached = np.vstack([np.ones(len(noises)), np.cumprod(1 - passes[:-1], axis=0)])
        return (reached * passes) @ threshold.pmf(noises)

    losses = [
        np.abs(np.log(chances(np.add(counts, moves)) / chances(counts))).max()
        for counts in ([60, 50, 40, 30, 0], [5, 5, 5, 5, 5], [0, 0, 0, 60, 0])
        for moves in itertools.product([0, step], repeat=5)
    ]
    assert 0.6 < max(losses) <= 0.9


@pytest.mark.parametrize("count", [1, 2, 7, 200])
def test_the_reach_of_a_sum_of_laplace_noises(count):
    t = _laplace_reach(count, 0.05)
    beyond = integrate.quad(
        lambda y: stats.gamma.pdf(y, count) * stats.gamma.sf(t + y, count), 0, 4 * count + 60, points=[count]
    )
    assert 2 * beyond[0] == pytest.approx(0.05, rel=1e-4)


@pytest.mark.skipif(sys.hash_info.algorithm != "siphash13", reason="this Python hashes with something else")
def test_text_codes_are_siphash_1_3():
    texts = [bytes(range(65, 65 + length)) for length in range(1, 26)]
    script = f"print(*map(hash, {texts!r}))"
    hashes = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": "0"})
    codes = codes_of(np.zeros((3, 2), np.uint64), [pa.array([b"", *texts])[1:]], len(texts))
    assert codes.tolist() == list(map(int, hashes.split()))


# The audit. Each runs the whole product on two neighbours, and looks for an outcome that tells them apart.

RUNS = 100


def refuted(run, epsilon=1.0, delta=1e-6):
    """Whether `run(True)` is true more often than `run(False)` allows. False alarms: 2e-7."""
    with_user, without = (sum(run(present) for _ in range(RUNS)) for present in (True, False))
    at_least = stats.beta.ppf(1e-7, with_user, RUNS - with_user + 1) if with_user else 0
    at_most = stats.beta.isf(1e-7, without + 1, RUNS - without) if without < RUNS else 1
    return at_least > math.exp(epsilon) * at_most + delta


def heavy_user_shows(present):
    table = PrivateTable({"n": Count(limit=1)}, user="u", epsilon=1)
    for _ in range(20):
        part = table.part()
        part.update_many({"u": ["eve"] * present})
        table.merge(part)
    return table.query()["n"][0].as_py() > 10


def lonely_groups_show(present):
    table = PrivateTable({"n": Users()}, user="u", by="g", epsilon=1)
    table.update_many({"u": ["eve"] * 30 * present, "g": range(30 * present)})
    return table.query().num_rows > 0


def unbounded(values, offsets, sheets, bounds, scales, power):
    return np.rint(values * scales[0]).astype(np.int64)


def merge_as_new_users(self, other):
    for rows in other.reader()._blocks():
        rows = rows.copy()
        rows[:, 0] = int.from_bytes(os.urandom(7))
        self._totals.add(rows)


def threshold_without_delta(noise, radius, votes, chance):
    return Threshold(noise, radius, math.ceil(max(votes)))


@pytest.mark.parametrize(
    ("run", "fault"),
    [
        (heavy_user_shows, None),
        (lonely_groups_show, None),
        (heavy_user_shows, (bounding, "bounded", unbounded)),
        (heavy_user_shows, (Tally, "merge", merge_as_new_users)),
        (lonely_groups_show, (Threshold, "of", threshold_without_delta)),
    ],
    ids=["values", "groups", "no bounding", "bounding in each shard", "a threshold without its delta"],
)
def test_the_audit_passes_the_product_and_catches_each_planted_fault(monkeypatch, run, fault):
    if fault:
        monkeypatch.setattr(*fault)
    assert refuted(run) == bool(fault)
