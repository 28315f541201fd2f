"""The average degree, by Eden, Ron and Seshadhri's simpler successor to Goldreich and Ron's estimator.

Order the vertices by degree, then by number. A sample is 2 d(v) if a random vertex v precedes a random
neighbour of it, and else 0. Each edge counts at its earlier end alone, so the mean is f = 2m / n, and

    E[X^2] = (4 / n) * sum over edges of min(d(u), d(v))  <=  (4 / n) m sqrt(2m)  =  f * 2 sqrt(n f).

For the inequality, min(d(u), d(v)) <= x_u x_v with x = sqrt(d). Summed over edges that is x'Ax / 2, which is
at most m times A's largest eigenvalue, and that is at most sqrt(trace A^2) = sqrt(2m). A clique meets it.

That makes about 4 ln(2 / eta) sqrt(n / f) / rho^2 samples, of three queries each.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from sketches.graph._arrays import Flags, Floats, Ints
from sketches.graph._mean import estimate_mean
from sketches.graph._oracle import Oracle, as_oracle
from sketches.graph._probe import Probe, Target, degree_sum, sample_or_exact


def sensitivity(vertices: int) -> Fraction:
    """An edge adds 1 to two degrees."""
    return Fraction(2, vertices)


def average_degree(
    graph: Any, rho: float, tau: float, eta: float, *, force_sampling: bool = False, seed: int | None = None
) -> float:
    """Estimate the average degree f to within rho f + tau, with probability 1 - eta. NOT private.

    >>> from sketches.graph import Graph
    >>> star = Graph.from_edges([(0, v) for v in range(1, 100)], vertices=100)
    >>> abs(average_degree(star, 0.1, 0, 1e-6, force_sampling=True, seed=1) - 1.98) <= 0.198
    True
    """
    oracle, target = as_oracle(graph), Target.checked(rho, tau, eta)
    return sample_or_exact(
        oracle, target, sample_degree, exact, force_sampling=force_sampling, seed=seed, degrees_only=True
    )


def precedes(u: Ints, u_degrees: Ints, v: Ints, v_degrees: Ints) -> Flags:
    """Whether u comes before v, by degree and then by number."""
    return np.asarray((u_degrees < v_degrees) | ((u_degrees == v_degrees) & (u < v)))


def sample_degree(probe: Probe, target: Target) -> float:
    n = probe.vertices

    def draw(count: int, _upper: float) -> Floats:
        v = probe.random_vertices(count)
        degrees = probe.degrees(v)
        linked = np.flatnonzero(degrees)
        v, degrees = v[linked], degrees[linked]
        u = probe.neighbors(v, probe.rng.integers(degrees))
        samples = np.zeros(count)
        samples[linked] = 2.0 * degrees * precedes(v, degrees, u, probe.degrees(u))
        return samples

    return estimate_mean(probe, target, draw, ratio=lambda f: 2 * math.sqrt(n * f), upper=n - 1, unit=2 / n)


def exact(oracle: Oracle) -> Fraction:
    return Fraction(degree_sum(oracle), oracle.vertices)
