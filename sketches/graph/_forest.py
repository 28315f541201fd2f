"""The weight of a minimum spanning forest, after Chazelle, Rubinfeld and Trevisan.

With costs from 1 to W, and c_i components over the edges of cost at most i, the forest has c_i - c_W edges
that cost more than i. So its weight is f = sum of (c_i - c_W) over 0 <= i < W. This departs from the paper in
two ways: the graph need not be connected, and each sample takes one random i rather than all of them.

A sample is n W if, from a random vertex and with one random limit, the search over costs up to i ends and the
search over all edges does not. So E[X^2] = n W mu, where mu is the sum above with only the components of at
most `cap` vertices counted. Say b vertices lie in larger components of the whole graph. Then each c_i misses
between 0 and b / (cap + 1) components, and f >= b cap / (cap + 1), so |mu - f| <= (W / cap) min(f, n).
"""

import math
from functools import partial
from typing import Any

import numpy as np

from sketches._core.params import whole
from sketches.graph._arrays import BLOCK, Floats
from sketches.graph._mean import estimate_mean
from sketches.graph._oracle import Oracle, as_oracle
from sketches.graph._probe import Probe, Target, read_all, sample_or_exact
from sketches.graph._search import random_limits, within_limit

_BIAS_SHARE = 0.2


def sensitivity(max_cost: int) -> int:
    """An edge adds up to W by joining two components, or saves up to W - 1 by replacing another."""
    return max_cost


def forest_weight(
    graph: Any,
    rho: float,
    tau: float,
    eta: float,
    *,
    max_cost: int,
    force_sampling: bool = False,
    seed: int | None = None,
) -> float:
    """Estimate a minimum spanning forest's weight f to within rho f + tau, with probability 1 - eta.

    NOT private. Costs are whole numbers from 1 to `max_cost`. Where the graph has not been read in full, and
    so cannot be checked, any other cost counts as rounded up and clamped to that range.

    >>> from sketches.graph import Graph
    >>> triangle = Graph.from_edges([(0, 1), (1, 2), (0, 2)], vertices=4, costs=[1, 2, 5])
    >>> forest_weight(triangle, 0.1, 0, 1e-6, max_cost=5)
    3.0
    """
    oracle = as_oracle(graph)
    top, target = check_costs(oracle, max_cost), Target.checked(rho, tau, eta)
    sample, routine = partial(_sample, top=top), partial(exact, top=top)
    return sample_or_exact(oracle, target, sample, routine, force_sampling=force_sampling, seed=seed)


def check_costs(oracle: Oracle, max_cost: int) -> int:
    """Return `max_cost` as an int, having checked the graph's costs against it if they are at hand."""
    oracle.require("cost(v, i)", "A spanning forest")
    # The forest's weight stays below 2^53, where sums of floats are exact.
    top = whole("max_cost", max_cost, at_least=1, at_most=2**53 // oracle.vertices)
    if (rows := oracle.checked_rows) is None or (costs := rows.costs) is None:
        return top
    for low in range(0, len(costs), BLOCK):
        block = costs[low : low + BLOCK].astype(np.float64)
        if len(wrong := block[block != _rounded(block, top)]):
            raise ValueError(
                f"cost {wrong[0]:g} is not a whole number from 1 to max_cost, {top}. "
                "Scale and round the costs, or raise max_cost."
            )
    return top


def _rounded(costs: Floats, top: int) -> Floats:
    return np.fmax(np.fmin(np.ceil(costs), top), 1.0)  # fmin takes NaN to the top, as a search does


def _sample(probe: Probe, target: Target, top: int) -> float:
    n = probe.vertices
    scale = float(n * top)
    cap = math.ceil(min(n, top / (_BIAS_SHARE * (target.rho + target.tau / n))))

    def draw(count: int, _upper: float) -> Floats:
        starts, limits = probe.random_vertices(count), random_limits(probe, count, cap)
        ceilings = probe.rng.integers(top, size=count).astype(np.float64)
        counted = ~within_limit(probe, starts, limits)
        # At a ceiling of 0 each vertex is alone, and so within any limit.
        rest = np.flatnonzero(counted & (ceilings > 0))
        counted[rest] = within_limit(probe, starts[rest], limits[rest], ceilings[rest])
        return scale * counted

    return estimate_mean(
        probe, target.after_bias(_BIAS_SHARE), draw, ratio=lambda _: scale, upper=scale, unit=1
    )


def exact(oracle: Oracle, top: int) -> float:
    from scipy.sparse.csgraph import minimum_spanning_tree

    rows = read_all(oracle, costs=True)
    matrix = rows.matrix()
    if rows.costs is not None:
        matrix.data = _rounded(rows.costs.astype(np.float64), top)
    return float(minimum_spanning_tree(matrix).sum())
