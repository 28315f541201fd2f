"""Spanning forests: AGMMST."""

import math

import networkx as nx
import numpy as np

from dpstream import PrivateQuery
from sketches._core.exact_counts import keys_within
from sketches._core.sizing import smallest
from sketches._forest.agm_mst import AGMMST

from ._report import best_time, scaled, size, timed


def bench_updates(benchmark, report):
    vertices, count = scaled((1000, 300_000), (200, 10_000))
    random = np.random.default_rng(0)
    pairs = random.permutation(np.column_stack(np.triu_indices(vertices, 1)))[:count]
    added = np.column_stack([pairs, random.integers(1, 61, count)])
    edges = np.vstack([added, random.permutation(added)[: count // 2]])
    weights = np.repeat([1, -1], [count, count // 2])
    events = list(zip(*edges.T.tolist(), weights.tolist(), strict=True))

    def loop(graph):
        for u, v, cost, weight in events:
            if weight > 0:
                graph.add_edge(u, v, weight=cost)
            else:
                graph.remove_edge(u, v)

    def batch(sketch):
        sketch.update_many(edges, weights)
        return sketch.nbytes  # which finishes any buffered work

    batch(AGMMST(vertices, 60, exact_start=False))  # compiles
    peer = best_time(loop, nx.Graph)
    times = {
        "NetworkX loop": peer,
        "AGMMST, exact_start=False": timed(benchmark, batch, lambda: AGMMST(vertices, 60, exact_start=False)),
        "AGMMST, exact_start=False, delta=5e-7": best_time(
            batch, lambda: AGMMST(vertices, 60, delta=5e-7, exact_start=False)
        ),
        "AGMMST": best_time(batch, lambda: AGMMST(vertices, 60)),
    }
    ratio = peer / times["AGMMST, exact_start=False"]
    report.target("AGMMST batches, against a NetworkX add and remove loop", ratio, at_least=0.5, unit="x")
    report.table(
        "Update time",
        f"{count:,} edges on {vertices:,} vertices with costs 1 to 60 are added, then half of them removed. "
        "The sketch takes one array, with `alpha=0.05` and `delta=0.01`, and its time includes allocation.",
        ["structure", "ns an event", "against NetworkX"],
        [[name, 1e9 * time / len(edges), f"{peer / time:.2f}x"] for name, time in times.items()],
    )


def bench_memory_as_a_graph_fills(report):
    vertices = scaled(2500, 1100)
    random = np.random.default_rng(0)
    pairs = np.column_stack(np.triu_indices(vertices, 1)).astype(np.int32)
    pairs = pairs[random.permutation(len(pairs))]
    edges = np.column_stack([pairs, np.ones(len(pairs), np.int32)])
    sketches = [AGMMST(vertices, 1, seed=1, exact_start=start) for start in (False, True)]
    rows, done = [], 0
    for percent in 1, 10, 20, 30, 40, 60, 80, 100:
        batch = edges[done : len(edges) * percent // 100]
        done += len(batch)
        for sketch in sketches:
            sketch.update_many(batch)
        rows.append([f"{percent}%", done, *(sketch.nbytes / 1e6 for sketch in sketches), 16 * done / 1e6])
    for column, (name, sketch) in enumerate(zip(("exact_start=False", "default"), sketches, strict=True), 2):
        assert sketch.query() == vertices - 1
        growth = 100 * (rows[-1][column] / rows[-2][column] - 1)
        report.target(f"AGMMST ({name}), growth from 80% to a complete graph", growth, at_most=0, unit="%")
    report.table(
        "Memory as a graph fills",
        f"`nbytes` in MB as random edges arrive on {vertices:,} vertices, in one cost class. "
        "The last column is calculated, at 16 bytes an edge.",
        ["filled", "edges", "exact_start=False", "default", "a list of edges"],
        rows,
    )


def bench_ceilings(report):
    contract = PrivateQuery(AGMMST(2, 2), epsilon=1.0)._engine.summary.contract

    def private(vertices, max_cost):
        return AGMMST(vertices, max_cost).tuned(contract.rounding, contract.eta)

    rows = []
    for accuracy, make in ("plain", AGMMST), ("private", private):
        for max_cost in 1, 60:

            def pays(vertices, make=make, max_cost=max_cost):
                return keys_within(int(make(vertices, max_cost).max_nbytes)) < math.comb(vertices, 2)

            least = smallest(pays, 2, 10**7)
            for vertices in 1000, 10_000, 100_000, 1_000_000:
                sketch = make(vertices, max_cost)
                ceiling, edges = size(sketch.max_nbytes), sketch.break_even() or "never"
                rows.append([accuracy, max_cost, sketch._classes, vertices, ceiling, edges, least])
    report.table(
        "Ceiling and break-even",
        "Calculated. Plain is `alpha=0.05, delta=0.01`; private is what `PrivateQuery(epsilon=1)` asks for. "
        "Exact storage is a hash table of 16-byte slots, three quarters full. Two vertices may have an edge "
        "in each class. The last column is the size from which a complete graph with one edge a pair pays.",
        [
            "accuracy",
            "max_cost",
            "classes",
            "vertices",
            "ceiling",
            "beats exact from (edges)",
            "vertices needed",
        ],
        rows,
    )
