"""Graphs

Private estimates on implicit graphs, at epsilon 1, delta 1e-6 and 95% confidence.
"""

import time

import numpy as np
import pytest

from benches._report import best_time, scaled, timed
from dpstream import graph as private
from dpstream.graph import Graph
from sketches import graph as estimators
from sketches.graph._probe import read_all
from tests.graph.shapes import Cliques, options

SIZES = scaled([10**4, 10**5, 10**7, 10**9], [10**4, 10**9])
EPSILON = scaled(1, 10)


class HalfRing:
    """Half of the vertices are isolated, and the others form a ring with 100 neighbours on each side.

    So the average degree is 100, and the samples for components vary as much as they can.
    """

    vectorized = True

    def __init__(self, vertices):
        self.vertices, self.ring, self.entries = vertices, vertices // 2, 101 * vertices
        self.exact = {"components": vertices - self.ring + 1}

    def degree(self, v):
        return np.where(v < self.ring, 200, 0)

    def neighbor(self, v, i):
        return (v + i - 100 + (i >= 100)) % self.ring


# statistic: (accuracy, the graph in words, the graph of n vertices, a size to time the exact routine at)
CASES = {
    "components": ({"error": 0.05}, "half isolated, average degree 100", HalfRing, 20_000),
    "forest_weight": ({"alpha": 0.1}, "cliques of 10, costs to 4", lambda n: Cliques(n, 10), 200_000),
    "average_degree": ({"alpha": 0.1}, "100 cliques", lambda n: Cliques(n, n // 100), 10**7),
    "triangles": ({"alpha": 0.1}, "2 cliques", lambda n: Cliques(n, n // 2), 1000),
    "matching_size": ({"error": 0.4}, "disjoint triangles", lambda n: Cliques(n, 3), 10**6),
    "distance_to_bipartite": ({"error": 0.15}, "2 cliques", lambda n: Cliques(n, n // 2), None),
}


def sampled(name, oracle):
    """The queries and seconds of one release on the sampling path, and whether its interval is right."""
    graph, start = Graph(oracle), time.perf_counter()
    function = getattr(private, f"private_{name}")
    release = function(graph, epsilon=EPSILON, force_sampling=True, **CASES[name][0], **options(name))
    return graph.queries, time.perf_counter() - start, release.lower <= oracle.exact[name] <= release.upper


def exact_reads(name, oracle):
    return oracle.vertices if name == "average_degree" else oracle.entries


def exact_seconds_a_read(name):
    _, _, build, size = CASES[name]
    oracle = build(size)
    graph = (
        oracle if name == "average_degree" else Graph(read_all(Graph(oracle), costs=name == "forest_weight"))
    )
    seconds = best_time(lambda: getattr(estimators, name)(graph, 0, 0, 0, **options(name)), rounds=2)
    return seconds / exact_reads(name, oracle)


def bench_queries_against_size(report):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5))
    axes, counts, crossings, hits = figure.subplots(), [], [], []
    for name, (accuracy, words, build, size) in CASES.items():
        label = f"{name.replace('_', ' ')}, " + " ".join(map(str, *accuracy.items()))
        runs = [sampled(name, build(n)) for n in SIZES]
        hits += [hit for _, _, hit in runs]
        counts.append([label, words, *(queries for queries, _, _ in runs)])
        axes.loglog(SIZES, [queries for queries, _, _ in runs], marker="o", label=label)
        if size:
            (queries, seconds, _), price = runs[-1], exact_seconds_a_read(name)
            crossings.append([label, seconds, price * 1e9, f"{queries:.1e}", f"{seconds / price:.1e}"])
    axes.loglog(SIZES, SIZES, "k:", label="n")
    axes.set(xlabel="vertices", ylabel="queries")
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    report.table(
        "Queries against size",
        f"One release each, with `force_sampling=True`. {sum(hits)} of the {len(hits)} intervals held "
        "the exact answer.",
        ["statistic", "graph", *(f"n = 1e{len(str(n)) - 1}" for n in SIZES)],
        counts,
    )
    report.figure("graph_queries", figure, "Queries for one private release, against the number of vertices.")
    report.table(
        "Where sampling pays",
        "The same releases at n = 1e9, and the exact routine on a small graph of the same kind. It reads "
        "n + 2m entries, or n for the average degree. The last column is calculated from the two times, as "
        "if the exact routine took linear time, which flatters it for triangles.",
        [
            "statistic",
            "sampling, s",
            "exact, ns an entry",
            "fewer queries from, entries",
            "faster from, entries",
        ],
        crossings,
        guide="How large a graph must be before sampling beats reading all of it. Each row is one private "
        "release with `force_sampling=True`.",
    )


@pytest.mark.parametrize("name", ["components", "average_degree"])
def bench_a_billion_vertices(benchmark, report, name):
    oracle = CASES[name][2](10**9)
    graph, function = Graph(oracle), getattr(private, f"private_{name}")
    timed(benchmark, lambda: function(graph, epsilon=1, **CASES[name][0]), rounds=1)
    share = 100 * graph.queries / exact_reads(name, oracle)
    if name == "components":
        report.target(
            "Private components, 1e9 vertices: share of the graph queried", share, at_most=1, unit="%"
        )
    else:
        report.target("Private average degree, 1e9 vertices: queries against n", share, at_most=10, unit="%")
