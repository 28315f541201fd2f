"""One private function for each graph statistic.

Neighbouring graphs have the same vertices, and differ by one edge. In every function, `graph` is anything
that `Graph` takes, and an accuracy of 0 computes the exact answer and adds the least noise, with pure
privacy. That is the default for a graph that has been read in full. For any other, the default is an `alpha`
of 0.1 or an `error` of 0.05. `force_sampling` keeps an estimator sampling where the exact routine would ask
fewer queries.

The number of vertices is public, so a graph for which `read_graph` took it from the edges is refused.
"""

import math
from functools import partial
from typing import Any

from dpstream.graph._release import Request, Statistic
from dpstream.privacy._budget import Budget
from dpstream.privacy._release import Release
from sketches.graph import _bipartite, _components, _degree, _forest, _matching, _triangles
from sketches.graph._exact_matching import exact_matching


def private_components(
    graph: Any,
    *,
    epsilon: float,
    error: float | None = None,
    delta: float = 1e-6,
    confidence: float = 0.95,
    mechanism: str = "smooth",
    force_sampling: bool = False,
    budget: Budget | None = None,
) -> Release:
    """The number of connected components, to within `error` times the number of vertices.

    >>> from dpstream.graph import Graph
    >>> pairs = Graph.from_edges([(v, v + 1) for v in range(0, 1000, 2)], vertices=1000)
    >>> abs(private_components(pairs, epsilon=1).value - 500) < 20  # false alarms: e^-20
    True
    """
    request = Request(**locals())
    estimate, exact = _components.components, _components.exact
    statistic = Statistic("components", estimate, exact, _components.SENSITIVITY, request.vertices)
    return request.additive(statistic, error)


def private_forest_weight(
    graph: Any,
    *,
    epsilon: float,
    max_cost: int,
    alpha: float | None = None,
    delta: float = 1e-6,
    confidence: float = 0.95,
    mechanism: str = "smooth",
    force_sampling: bool = False,
    budget: Budget | None = None,
) -> Release:
    """The weight of a minimum spanning forest, to within a fraction `alpha`, plus noise.

    Costs are whole numbers from 1 to the public `max_cost`. A change to one edge's cost is protected too.
    """
    request = Request(**locals())
    top = _forest.check_costs(request.oracle, max_cost)
    estimate, exact = partial(_forest.forest_weight, max_cost=top), partial(_forest.exact, top=top)
    n = request.vertices
    statistic = Statistic("forest_weight", estimate, exact, _forest.sensitivity(top), top * (n - 1))
    return request.relative(statistic, alpha)


def private_average_degree(
    graph: Any,
    *,
    epsilon: float,
    alpha: float | None = None,
    delta: float = 1e-6,
    confidence: float = 0.95,
    mechanism: str = "smooth",
    force_sampling: bool = False,
    budget: Budget | None = None,
) -> Release:
    """The average degree, to within a fraction `alpha`, plus noise."""
    request = Request(**locals())
    n, estimate, exact = request.vertices, _degree.average_degree, _degree.exact
    statistic = Statistic("average_degree", estimate, exact, _degree.sensitivity(n), n - 1)
    return request.relative(statistic, alpha)


def private_triangles(
    graph: Any,
    *,
    epsilon: float,
    alpha: float | None = None,
    delta: float = 1e-6,
    confidence: float = 0.95,
    mechanism: str = "smooth",
    force_sampling: bool = False,
    budget: Budget | None = None,
) -> Release:
    """The number of triangles, to within a fraction `alpha`, plus noise of about n / epsilon."""
    request = Request(**locals())
    _triangles.check_pairs(request.oracle)
    n, estimate, exact = request.vertices, _triangles.triangles, _triangles.exact
    statistic = Statistic("triangles", estimate, exact, _triangles.sensitivity(n), math.comb(n, 3))
    return request.relative(statistic, alpha)


def private_matching_size(
    graph: Any,
    *,
    epsilon: float,
    error: float | None = None,
    delta: float = 1e-6,
    confidence: float = 0.95,
    mechanism: str = "smooth",
    force_sampling: bool = False,
    budget: Budget | None = None,
) -> Release:
    """The size of a maximum matching, to within `error` times the number of vertices.

    This is private for nodes as well: it protects any change to all the edges of one vertex.
    """
    request = Request(**locals())
    n, estimate = request.vertices, _matching.matching_size
    statistic = Statistic("matching_size", estimate, exact_matching, _matching.SENSITIVITY, n // 2)
    return request.additive(statistic, error)


def private_distance_to_bipartite(
    graph: Any,
    *,
    epsilon: float,
    error: float | None = None,
    confidence: float = 0.95,
    force_sampling: bool = False,
    budget: Budget | None = None,
) -> Release:
    """The fewest edges to remove to make the graph bipartite, to within `error` n^2, with pure privacy.

    Up to 30 vertices the answer is exact before noise. Beyond that it comes from sampled subgraphs and can
    fall short by n^2 / 8, which the interval allows for. The default `error` is 0.15, or else the best that
    can be had. One that cannot be had in reasonable time is refused before any query.
    """
    request = Request(**locals())
    _bipartite.check_pairs(request.oracle)
    return request.cuts(error)
