"""The number of connected components, by truncated search.

Chazelle, Rubinfeld and Trevisan's estimator, with the random search limit of Berenbrink, Krayenhoff and
Mallmann-Trenn. It departs from the latter in its limit's tail, 1/k for their 1/k^2, which keeps each sample
to 0 or n.

A sample is n if a random vertex's component lies within a random limit, and else 0. So E[X^2] = n mu, where
mu counts the components of at most `cap` vertices. The others number less than n / cap, which is held to a
share of tau. That makes about 2 ln(2 / eta) n f / tau^2 searches, of a few queries each.
"""

import math
from typing import Any

from sketches.graph._arrays import Floats
from sketches.graph._mean import estimate_mean
from sketches.graph._oracle import Oracle, as_oracle
from sketches.graph._probe import Probe, Target, read_all, sample_or_exact
from sketches.graph._search import random_limits, within_limit

SENSITIVITY = 1  # an edge joins two components at most
_BIAS_SHARE = 0.2


def components(
    graph: Any, rho: float, tau: float, eta: float, *, force_sampling: bool = False, seed: int | None = None
) -> float:
    """Estimate the number of components f to within rho f + tau, with probability 1 - eta. NOT private.

    >>> from sketches.graph import Graph
    >>> pairs = Graph.from_edges([(v, v + 1) for v in range(0, 1000, 2)], vertices=1000)
    >>> abs(components(pairs, 0, 50, 1e-6, force_sampling=True, seed=1) - 500) <= 50
    True
    """
    target = Target.checked(rho, tau, eta)
    return sample_or_exact(as_oracle(graph), target, _sample, exact, force_sampling=force_sampling, seed=seed)


def _sample(probe: Probe, target: Target) -> float:
    n = probe.vertices
    cap = math.ceil(n / max(1, _BIAS_SHARE * target.tau))

    def draw(count: int, _upper: float) -> Floats:
        return float(n) * within_limit(probe, probe.random_vertices(count), random_limits(probe, count, cap))

    return estimate_mean(probe, target.after_bias(_BIAS_SHARE), draw, ratio=lambda _: n, upper=n, unit=1)


def exact(oracle: Oracle) -> int:
    from scipy.sparse.csgraph import connected_components

    return int(connected_components(read_all(oracle).matrix(), directed=False, return_labels=False))
