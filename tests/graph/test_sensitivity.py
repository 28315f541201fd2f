"""Each stated sensitivity is the largest change over all small graphs: no less, and no more."""

from fractions import Fraction
from functools import cache
from itertools import combinations, product

import networkx as nx
import pytest

from sketches.graph import Graph, _bipartite, _components, _degree, _forest, _matching, _triangles
from sketches.graph._oracle import as_oracle
from tests.graph.shapes import EXACT

STATED = {
    "components": lambda n: _components.SENSITIVITY,
    "average_degree": _degree.sensitivity,
    "triangles": _triangles.sensitivity,
    "matching_size": lambda n: _matching.SENSITIVITY,
    "distance_to_bipartite": lambda n: _bipartite.SENSITIVITY,
}


@cache
def atlas(n):
    """Every graph on n vertices, up to isomorphism."""
    return [graph for graph in nx.graph_atlas_g() if len(graph) == n]


@pytest.mark.parametrize("n", [3, 4, 5, 6])
@pytest.mark.parametrize("name", STATED)
def test_one_edge(name, n):
    exact = EXACT[name]
    changes = [
        abs(exact(graph) - exact(nx.restricted_view(graph, [], [edge]).copy()))
        for graph in atlas(n)
        for edge in graph.edges
    ]
    assert Fraction(max(changes)).limit_denominator(100) == STATED[name](n)


@pytest.mark.parametrize(("n", "top"), [(3, 5), (4, 3)])
def test_one_edge_of_a_forest_added_removed_or_repriced(n, top):
    """0 stands for no edge. One of several parallel edges can only reprice the cheapest, or remove it."""
    pairs, weights = list(combinations(range(n), 2)), {}
    for costs in product(range(top + 1), repeat=len(pairs)):
        graph = nx.empty_graph(n)
        graph.add_weighted_edges_from((*pair, cost) for pair, cost in zip(pairs, costs, strict=True) if cost)
        weights[costs] = EXACT["forest_weight"](graph)
    changes = (
        abs(weight - weights[*costs[:at], cost, *costs[at + 1 :]])
        for costs, weight in weights.items()
        for at in range(len(pairs))
        for cost in range(top + 1)
    )
    assert max(changes) == _forest.sensitivity(top)


def test_one_of_several_parallel_edges():
    def weight(rows):
        return _forest.exact(
            Graph.from_edges([row[:2] for row in rows], vertices=3, costs=[row[2] for row in rows]), 3
        )

    rows = [(u, v, cost) for u, v in [(0, 1), (1, 0), (1, 2), (0, 2)] for cost in (1, 3)]
    weights = {kept: weight(kept) for size in range(9) for kept in combinations(rows, size)}
    changes = (
        abs(weights[kept] - weights[kept[:at] + kept[at + 1 :]])
        for kept in weights
        for at in range(len(kept))
    )
    assert max(changes) == _forest.sensitivity(3)


def test_all_edges_of_one_vertex_move_a_matching_by_one():
    spreads = []
    for rest in atlas(5):
        sizes = [
            EXACT["matching_size"](nx.Graph([*rest.edges, *((5, v) for v in friends)]))
            for count in range(6)
            for friends in combinations(rest, count)
        ]
        spreads.append(max(sizes) - min(sizes))
    assert max(spreads) == _matching.SENSITIVITY


def test_one_edge_moves_the_sampled_cuts_by_the_overlap_at_most():
    plan = _bipartite.CutPlan(6, 4, 60, 0.1)
    groups, changes = _bipartite.draw_groups(plan, 1), []
    for graph in atlas(6)[::2]:
        edges = list(graph.edges)
        totals = [
            _bipartite.total_distance(
                as_oracle(Graph.from_edges(edges[:at] + edges[at + 1 :], vertices=6)), groups
            )
            for at in range(len(edges) + 1)
        ]
        changes.append(totals[-1] - min(totals))
    assert 1 < max(changes) <= plan.overlap < plan.groups
