"""The number of triangles, by Assadi, Kapralov and Khanna's successor to Eden, Levi, Ron and Seshadhri.

Order the vertices by degree, then by number, and give each triangle v < u < w to its edge (v, u). The
successor draws a random edge, and looks for w among random neighbours of v. An oracle has no random edges, so
here, as in the original, they come from random vertices in proportion to their degrees. The original's
reassignment of triangles away from heavy vertices is left out. The queries are of order n min(1, m / f) +
m^1.5 / f, and the first term exceeds the original's n / f^(1/3) when f < m^1.5.

A sample picks a vertex v, then Poisson(p d(v)) random neighbours u, and for each u that follows v, Poisson(q
d(v)) random neighbours w. It is n / (p q) times the number of triangles v < u < w that it hits. If v holds
t_v triangles and its edge e holds t_e, its hits are compound Poisson, with mean p q t_v and variance sum_e p
(q t_e + q^2 t_e^2). So the mean is f, and

    E[X^2]  <=  f n (max t_v + 1 / (p q) + max t_e / p).

Fewer than sqrt(2m) neighbours follow any vertex, since each has at least its degree. So t_e <= min(sqrt(2m),
f) and t_v <= min(m, f). With 1 / q and 1 / (p q) set to those bounds, the three terms are equal.

m is private. A rough estimate bounds it from above, at a tenth of the failure probability.
"""

import math
from typing import Any

import numpy as np

from sketches.graph._arrays import BLOCK, Floats, Ints, spread
from sketches.graph._degree import precedes, sample_degree
from sketches.graph._mean import estimate_mean
from sketches.graph._oracle import Oracle, as_oracle
from sketches.graph._probe import Probe, Target, read_all, sample_or_exact

_ROUGH = 0.2  # the relative error of the estimate of m


def sensitivity(vertices: int) -> int:
    """An edge is in one triangle with each other vertex at most. Below 3 vertices any bound will do."""
    return max(1, vertices - 2)


def triangles(
    graph: Any, rho: float, tau: float, eta: float, *, force_sampling: bool = False, seed: int | None = None
) -> float:
    """Estimate the number of triangles f to within rho f + tau, with probability 1 - eta. NOT private.

    >>> from sketches.graph import Graph
    >>> clique = Graph.from_edges([(u, v) for u in range(30) for v in range(u)], vertices=30)
    >>> abs(triangles(clique, 0.1, 0, 1e-6, force_sampling=True, seed=1) - 4060) <= 406
    True
    """
    oracle, target = check_pairs(as_oracle(graph)), Target.checked(rho, tau, eta)
    return sample_or_exact(oracle, target, _sample, exact, force_sampling=force_sampling, seed=seed)


def check_pairs(oracle: Oracle) -> Oracle:
    return oracle.require("adjacent(u, v)", "Counting triangles")


def _sample(probe: Probe, target: Target) -> float:
    n = probe.vertices
    degree = sample_degree(probe, Target(_ROUGH, 0, target.eta / 10))
    edges = n * min(degree / (1 - _ROUGH), n - 1) / 2

    def most_held(upper: float) -> tuple[float, float]:
        """Bounds on t_e and t_v, the first no larger than the second."""
        return max(1, min(math.sqrt(2 * edges), edges, upper)), max(1, min(edges, upper))

    def draw(count: int, upper: float) -> Floats:
        by_edge, by_vertex = most_held(upper)
        return float(n) * by_vertex * _hits(probe, count, by_edge / by_vertex, 1 / by_edge)

    return estimate_mean(
        probe,
        Target(target.rho, target.tau, 0.9 * target.eta),
        draw,
        ratio=lambda upper: 3 * n * most_held(upper)[1],
        upper=(2 * edges) ** 1.5 / 6,  # trace(A^3) <= trace(A^2)^1.5
        unit=1,
    )


def _hits(probe: Probe, count: int, p: float, q: float) -> Ints:
    rng, hits = probe.rng, np.zeros(count, dtype=np.int64)
    v = probe.random_vertices(count)
    degrees = probe.degrees(v)
    for sample, _ in spread(rng.poisson(p * degrees)):
        u = probe.neighbors(v[sample], rng.integers(degrees[sample]))
        u_degrees = probe.degrees(u)
        follows = precedes(v[sample], degrees[sample], u, u_degrees)
        for edge, _ in spread(rng.poisson(q * degrees[sample] * follows)):
            w = probe.neighbors(v[sample[edge]], rng.integers(degrees[sample[edge]]))
            closed = np.flatnonzero(w != u[edge])
            closed = closed[probe.adjacent(u[edge[closed]], w[closed])]
            edge, w = edge[closed], w[closed]
            np.add.at(hits, sample[edge[precedes(u[edge], u_degrees[edge], w, probe.degrees(w))]], 1)
    return hits


def exact(oracle: Oracle) -> int:
    """Count the paths v < u < w that an edge (v, w) closes, by sparse products, a block of rows at a time."""
    from scipy.sparse import csr_array

    rows = read_all(oracle)
    n, tails, degrees = rows.vertices, rows.tails(), np.diff(rows.indptr)
    up = precedes(tails.astype(np.int64), degrees[tails], rows.indices, degrees[rows.indices])
    forward = csr_array((np.ones(up.sum(), np.int64), (tails[up], rows.indices[up])), shape=(n, n))
    product_sizes = np.minimum(forward @ np.diff(forward.indptr), n)
    cuts = np.flatnonzero(np.diff(np.cumsum(product_sizes) // max(4 * BLOCK, n))) + 1
    blocks = (forward[low:high] for low, high in zip([0, *cuts], [*cuts, n], strict=True))
    return sum(int((block @ forward).multiply(block).sum()) for block in blocks)
