"""AGMMST against scipy's spanning trees."""

import math
import subprocess
import sys
import tracemalloc
from collections import Counter
from fractions import Fraction
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree

from dpstream import PrivateQuery, SlidingWindow
from sketches import from_bytes
from sketches._forest import samplers
from sketches._forest.agm_mst import AGMMST
from sketches._forest.edges import cost_classes
from sketches._forest.samplers import Samplers, SamplerShape, sampler_shape
from tests.stats import assert_rate_at_most

N, MAX_COST = 64, 40


def rounded(cost, max_cost, alpha):
    classes = cost_classes(max_cost, alpha)
    return cost if classes is None else int(classes[1][np.searchsorted(classes[0], cost)])


def forest_weight(edges, weights, vertices, max_cost, alpha=0.0):
    net = Counter()
    for (u, v, cost), weight in zip(np.asarray(edges).tolist(), np.asarray(weights).tolist(), strict=True):
        net[min(u, v), max(u, v), rounded(cost, max_cost, alpha)] += weight
    present = sorted((edge for edge, weight in net.items() if weight and edge[0] != edge[1]), reverse=True)
    cheapest = {(u, v): cost for u, v, cost in present}
    if not cheapest:
        return 0
    matrix = coo_array((list(cheapest.values()), tuple(zip(*cheapest, strict=True))), (vertices, vertices))
    return minimum_spanning_tree(matrix).sum()


def stream(name, max_cost):
    random = np.random.default_rng(0)
    everything = list(combinations(range(N), 2))
    pairs = {
        "path": [(i, i + 1) for i in range(N - 1)],
        "cycle": [(i, (i + 1) % N) for i in range(N)],  # every cut has two edges, the samplers' worst case
        "star": [(7, i) for i in range(N)],
        "grid": [
            (i, i + step) for i in range(N) for step in (1, 8) if i + step < N and (i % 8 < 7 or step > 1)
        ],
        "components": [(u, v) for u, v in everything if u % 5 == v % 5 and u > 6],
        "bridged cliques": [(u, v) for u, v in everything if (u < 32) == (v < 32)] + [(3, 40), (9, 50)],
        "thinned": everything,
        "ill-formed": random.integers(N, size=(150, 2))[random.integers(150, size=600)],
    }[name]
    edges = np.column_stack([pairs, random.integers(1, max_cost + 1, len(pairs))])
    if name == "ill-formed":
        return edges, random.choice([-(2**50), -2, -1, 1, 2, 2**50], len(edges))
    gone = edges[random.random(len(edges)) < (0.96 if name == "thinned" else 0)][:, [1, 0, 2]]
    return np.vstack([edges, gone]), np.repeat([1, -1], [len(edges), len(gone)])


def complete(vertices, cost=1):
    u, v = np.triu_indices(vertices, 1)
    return np.column_stack([u, v, np.full(len(u), cost)])


@pytest.mark.parametrize("max_cost", [1, MAX_COST])
@pytest.mark.parametrize(
    "name", ["path", "cycle", "star", "grid", "components", "bridged cliques", "thinned", "ill-formed"]
)
def test_failure_rate(name, max_cost):
    """False alarms: 1e-7 each."""
    edges, weights = stream(name, max_cost)
    truth = forest_weight(edges, weights, N, max_cost, alpha=0.2)
    if name != "ill-formed":
        assert truth == pytest.approx(forest_weight(edges, weights, N, max_cost), rel=0.2)
    failures, trials = 0, 60
    for seed in range(trials):
        sketch = AGMMST(N, max_cost, alpha=0.2, delta=0.01, seed=seed, exact_start=False)
        sketch.update_many(edges, weights)
        failures += sketch.query() != truth
        assert sketch._codes.size == 0
    assert_rate_at_most(failures, trials, 0.01)


@pytest.mark.parametrize("cut", [2, 3, 16, 256])
def test_one_round_succeeds_as_often_as_the_proof_says(cut):
    """Two components with `cut` edges between them, up to the most there can be. False alarms: 1e-7 each."""
    levels = sampler_shape(32, 1, 0.01).levels
    codes = np.array([u * 32 + v for u in range(16) for v in range(16, 32)][:cut])
    nodes, trials, joins = np.arange(32), 1500, 0
    for seed in range(trials):
        samplers = Samplers(32, SamplerShape(levels, 1, 2), seed.to_bytes(16))
        samplers.open(nodes)
        samplers.take(codes, np.ones_like(codes))
        joins += samplers.join(nodes // 16 * 16, nodes, 0, 32)
    assert_rate_at_most(trials - joins, trials, 1 / 3 + (cut / 2 ** (levels - 1)) ** 2 / 2)
    assert joins < trials


def test_large_graphs_and_small_failure_rates_get_more_checks():
    assert sampler_shape(1000, 20, 0.01).words == 2
    assert sampler_shape(10**6, 20, 5e-7).words == 3
    edges, weights = stream("ill-formed", MAX_COST)
    sketch = AGMMST(2**28, MAX_COST, delta=1e-25, seed=1, exact_start=False)
    sketch.update_many(edges[:60] + np.array([2**28 - N, 2**28 - N, 0]), weights[:60])
    assert sketch._shape.words > 3
    assert sketch.query() == forest_weight(edges[:60], weights[:60], N, MAX_COST, 0.05)


@given(max_cost=st.integers(1, 3000), alpha=st.floats(1e-6, 0.999))
def test_rounding_is_within_alpha_and_keeps_the_order(max_cost, alpha):
    highest, values = cost_classes(max_cost, alpha)
    assert highest[-1] == max_cost >= values[-1]
    assert (np.diff(values) > 0).all()
    for low, high, value in zip(
        [1, *(highest[:-1] + 1).tolist()], highest.tolist(), values.tolist(), strict=True
    ):
        assert (1 - Fraction(alpha)) * high <= value <= (1 + Fraction(alpha)) * low


EVENT = st.tuples(st.tuples(st.integers(0, 4), st.integers(0, 4), st.integers(5, 12)), st.integers(-2, 2))


@settings(max_examples=100)
@given(events=st.lists(EVENT, min_size=1, max_size=14), other=EVENT, alpha=st.sampled_from([0, 0.3]))
def test_exact_on_any_stream_and_sensitivity_holds(events, other, alpha):
    """False alarms: 1e-9."""
    answers = []
    for neighbour in events, [*events, other], [*events[1:], other]:
        sketch = AGMMST(5, 12, alpha=alpha, delta=1e-12, seed=1, exact_start=not alpha)
        edges, weights = zip(*neighbour, strict=True)
        sketch.update_many(edges, weights)
        answers.append(sketch.query())
        assert answers[-1] == forest_weight(edges, weights, 5, 12, alpha)
    assert max(abs(answer - answers[0]) for answer in answers) <= sketch.sensitivity(2)


@settings(max_examples=40)
@given(events=st.lists(EVENT, min_size=1, max_size=9), other=EVENT, at=st.integers(0, 8))
def test_sensitivity_holds_in_a_window_by_count(events, other, at):
    """False alarms: 1e-9."""
    answers = []
    for neighbour in events, [*events[:at], other, *events[at:]], [*events[:at], other, *events[at + 1 :]]:
        window = SlidingWindow(AGMMST(5, 12, alpha=0.3, delta=1e-12, seed=1, exact_start=False), events=4)
        edges, weights = zip(*neighbour, strict=True)
        window.update_many(edges, weights)
        answers.append(window.query())
        assert answers[-1] == forest_weight(edges[-4:], weights[-4:], 5, 12, 0.3)
    assert max(abs(answer - answers[0]) for answer in answers) <= window.sensitivity(2)


def test_sensitivity_is_reached():
    before, after = AGMMST(3, 60), AGMMST(3, 60)
    before.update_many([(0, 1, 60), (0, 1, 60)], [1, -1])
    after.update_many([(0, 1, 60), (1, 2, 60)])
    assert after.query() - before.query() == before.sensitivity(5)


def test_costs_cancel_within_a_class_only():
    for deleted, expected in (19, 0), (9, 11):
        sketch = AGMMST(2, 20, alpha=0.25, seed=1, exact_start=False)
        sketch.update_many([(0, 1, 20), (1, 0, deleted)], [1, -1])
        assert sketch.query() == expected


def test_dense_sites_get_samplers_whatever_the_order_or_split():
    """A clique that outgrows the list, and sparse edges of every cost. False alarms: 1e-6."""
    random = np.random.default_rng(1)
    clique = complete(1200, cost=2)
    clique = clique[clique[:, 0] < 40]
    sparse = random.integers([0, 0, 1], [1300, 1300, 4], size=(900, 3))
    gone = clique[(clique[:, 1] >= 40) | (random.random(len(clique)) < 0.8)]
    edges, weights = np.vstack([clique, sparse, gone]), np.repeat([1, -1], [len(clique) + 900, len(gone)])
    whole = AGMMST(1300, 3, delta=1e-6, seed=1)
    left, right = whole.empty_like(), whole.empty_like()
    whole.update_many(edges, weights)
    assert whole.query() == forest_weight(edges, weights, 1300, 3)
    assert whole._samplers.sites.size == 40
    order = random.permutation(len(edges))
    for number, part in enumerate(np.array_split(order, 9)):
        (left if number else right).update_many(edges[part], weights[part])
    right.merge(from_bytes(left.to_bytes()))
    assert right.to_bytes() == whole.to_bytes()


@pytest.mark.parametrize("exact_start", [True, False])
def test_memory_stops_growing(exact_start):
    edges = np.random.default_rng(0).permutation(complete(1200))
    sketch = AGMMST(1200, 1, delta=0.1, seed=1, exact_start=exact_start)
    sizes = []
    for part in np.array_split(edges, 10):
        sketch.update_many(part)
        sizes.append(sketch.nbytes)
    assert sizes[5] == sizes[-1] < 16 * len(edges)
    assert max(sizes) <= sketch.max_nbytes
    assert (sizes[0] < sizes[-1] / 4) == exact_start
    assert sketch.break_even() < len(edges)


def test_an_interrupted_query_never_counts_edges_twice(monkeypatch):
    add_edges = samplers._add_edges

    def interrupted(*arguments):  # a signal is handled as the kernel returns
        add_edges(*arguments)
        raise KeyboardInterrupt

    sketch = AGMMST(3, 9, seed=1, exact_start=False)
    sketch.update_many([(0, 1, 5)])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(samplers, "_add_edges", interrupted)
        sketch.query()
    with pytest.raises(RuntimeError, match="half-way"):
        sketch.to_bytes()


def test_batches_of_one_edge_stay_within_the_ceiling():
    sketch, edge = AGMMST(2, 1), np.array([[0, 1, 1]])
    sketch.update_many(edge)
    tracemalloc.start()
    for _ in range(3000):
        sketch.update_many(edge)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held <= sketch.max_nbytes
    sketch.update((0, 1, 1), -3001)
    assert sketch.query() == 0


def test_edited_arrays_with_a_good_checksum_are_refused_or_harmless():
    random, loaded = np.random.default_rng(0), 0
    sketch = AGMMST(6, 9, alpha=0.3, seed=1, exact_start=False)
    sketch.update_many(random.integers([0, 0, 1], [6, 6, 10], size=(12, 3)))
    for trial in range(60):
        state = sketch.saved_state()
        sites = np.sort(random.choice(np.arange(-1, 6 * 9 + 1), len(state["sites"]), replace=False))
        cells = random.integers(2**64, size=state["cells"].shape, dtype=np.uint64)
        codes = np.unique(random.integers(-9, 36 * 9 + 9, size=5))
        state |= {"sites": sites, "codes": codes, "weights": np.full(codes.size, -(2**63))}
        if sites[0] < 0 or sites[-1] >= 6 * 9 or codes[0] < 0 or codes[-1] >= 36 * 9:
            with pytest.raises(ValueError, match="malformed"):
                AGMMST.restored(state)
            continue
        edited = AGMMST.restored(state | ({"cells": cells} if trial % 2 else {}))
        edited.merge(sketch)
        assert 0 <= edited.query() <= 5 * 9
        loaded += 1
    assert loaded > 10


def test_a_small_graph_keeps_only_its_present_edges():
    sketch = AGMMST(N, 1)
    sketch.update_many(complete(N))
    assert sketch.nbytes <= sketch.max_nbytes
    sketch.update_many(complete(N)[1:], -1)
    assert (sketch.nbytes, sketch.query(), sketch.break_even()) == (16, 1, None)


def test_every_container_gives_the_same_state():
    edges = stream("grid", MAX_COST)[0]
    frame = pd.DataFrame(edges, columns=["a", "b", "c"]).astype({"a": "uint8", "c": "float32"})
    batches = [edges, edges.astype(np.int8), edges.tolist(), list(edges), map(tuple, edges), frame]
    batches += [frame.astype(object), frame.to_records(index=False), pa.Table.from_pandas(frame)]
    states = set()
    for batch in batches:
        sketch = AGMMST(N, MAX_COST, seed=1)
        sketch.update_many(batch)
        states.add(sketch.to_bytes())
    assert len(states) == 1


@pytest.mark.parametrize(
    ("edge", "message"),
    [
        ((0, 5, 1), "vertex 5, outside 0 to 4"),
        ((-1, 2, 1), "vertex -1"),
        ((5, 5, 1), "vertex 5"),
        ((0, 2**70, 1), "outside 0 to 4"),
        ((0, 1, 0), "cost 0, outside 1 to 9"),
        ((0, 1, 10), "max_cost=9"),
        ((0, 1, 2.5), "cost of .* whole number"),
        ((0, math.nan, 1), "v of .* whole number"),
        ((0, 1, "2"), "cost of .* whole number"),
        ((True, 2, 1), "u of .* whole number"),
        ((0, 1), "triple"),
        ("012", "triple"),
    ],
)
def test_bad_edges_are_named(edge, message):
    sketch = AGMMST(5, 9)
    with pytest.raises((TypeError, ValueError), match=message):
        sketch.update(edge)
    batches = [[(0, 1, 1), edge]]
    if isinstance(edge, tuple) and len(edge) == 3:
        batches.append(pd.DataFrame([(0, 1, 1), edge]))
    for batch in batches:
        with pytest.raises((TypeError, ValueError), match=message) as error:
            sketch.update_many(batch)
        assert "items[1]" in str(error.value)
    assert sketch.is_empty()


def test_bad_parameters_and_merges():
    for change, message in [
        ({"vertices": 0}, "vertices"),
        ({"max_cost": 1.5}, "max_cost"),
        ({"vertices": 2**31}, r"2\*\*62"),
        ({"alpha": 1}, "alpha"),
        ({"delta": 0}, "delta"),
        ({"alpha": 0, "exact_start": False}, "exact_start"),
    ]:
        with pytest.raises(ValueError, match=message):
            AGMMST(**{"vertices": 5, "max_cost": 9} | change)
    with pytest.raises(ValueError, match="three columns"):
        AGMMST(5, 9).update_many(np.ones((3, 2)))
    for name, value in ("seed", 2), ("vertices", 6), ("alpha", 0.1), ("exact_start", False):
        with pytest.raises(ValueError, match=f"differ in {name}"):
            AGMMST(5, 9, seed=1).merge(AGMMST(**{"vertices": 5, "max_cost": 9, "seed": 1, name: value}))


def test_too_many_classes_means_no_rounding():
    sketch = AGMMST(3, 10**15, alpha=1e-9, seed=1, exact_start=False)
    sketch.update_many([(0, 1, 10**15), (1, 2, 123_456_789_012)])
    assert sketch.query() == 10**15 + 123_456_789_012


def test_tuning():
    template = AGMMST(5, 1000, alpha=0.3, seed=1, exact_start=False)
    assert template.tuned(0.01, 1e-7).contract == (0, 0, 1e-7, 0.01)
    exact = template.tuned(0, 1e-7)
    exact.update((0, 1, 997))
    assert (exact.contract, exact.query()) == ((0, 0, 0, 0), 997)


@pytest.mark.parametrize("sketch", ["AGMMST(10**6, 10**6)", "GangulyWoodruffLp(3, 10**11)"])
def test_sizing_loads_nothing_heavy(sketch):
    code = (
        f"import sys, sketches; sketches.{sketch}.tuned(0.0136, 5e-7).max_nbytes;"
        "assert not {'numba', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_bike_trips(data):
    """False alarms: 2e-7."""
    trips = pd.read_csv(data / "bike_edges.csv.gz")
    edges = trips[["source", "target", "minutes"]]
    for arguments in {"alpha": 0}, {"alpha": 0.05, "delta": 1e-7, "exact_start": False}:
        sketch = AGMMST(85, 60, seed=1, **arguments)
        sketch.update_many(edges, trips["change"])
        assert sketch.query() == pytest.approx(263, rel=arguments["alpha"], abs=0)
    query = PrivateQuery(AGMMST(85, 60), epsilon=200, confidence=1 - 1e-7)
    query.update_many(edges, trips["change"])
    release = query.query()
    assert release.lower <= 263 <= release.upper < 400
