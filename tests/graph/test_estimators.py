"""The contracts, on the sampling path, and the steps of their derivations."""

import math
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
import rustworkx
from hypothesis import given, settings
from hypothesis import strategies as st

from sketches import graph as estimators
from sketches.graph import Graph, _bipartite, _components, _degree, _exact_matching, _forest, _triangles
from sketches.graph._matching import LocalMatching
from sketches.graph._mean import estimate_mean
from sketches.graph._oracle import as_oracle
from sketches.graph._probe import Probe, Target
from sketches.graph._search import within_limit
from tests.graph.shapes import EXACT, Cliques, Plain, hard_shapes, options, padded, small_graphs, with_costs
from tests.stats import assert_rate_at_most

N = 60
SHAPES = hard_shapes(N) | {"dense": with_costs(nx.gnp_random_graph(N, 0.4, seed=2), 4)}
CONTRACTS = [
    ("components", 0, 4),
    ("components", 0.3, 0),
    ("forest_weight", 0.3, 2),
    ("average_degree", 0.2, 0),
    ("average_degree", 0, 0.5),
    ("triangles", 0.3, 0),
    ("triangles", 0.1, 50),
    ("matching_size", 0, 9.1),
]


def probe_of(graph, seed=0):
    return Probe(as_oracle(graph), seed, unlimited=True, degrees_only=False)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("name", "rho", "tau"), CONTRACTS)
def test_sampling_meets_the_contract(name, rho, tau, shape):
    """With eta = 1e-9 a run, the false alarms of all these tests together are below 1e-6."""
    graph, truth = Graph(SHAPES[shape]), EXACT[name](SHAPES[shape])
    answer = getattr(estimators, name)(graph, rho, tau, 1e-9, force_sampling=True, seed=1, **options(name))
    assert abs(answer - truth) <= rho * truth + tau


@pytest.mark.parametrize(
    "name", ["components", "forest_weight", "average_degree", "triangles", "matching_size"]
)
def test_failure_rates_over_the_hard_shapes(name):
    rho, tau, eta, failures, trials = 0.4, 4, 0.05, 0, 0
    for shape in hard_shapes(20).values():
        graph, truth = Graph(shape), EXACT[name](shape)
        for _ in range(15):
            trials += 1
            answer = getattr(estimators, name)(
                graph, rho, tau, eta, force_sampling=True, seed=trials, **options(name)
            )
            failures += abs(answer - truth) > rho * truth + tau
    assert_rate_at_most(failures, trials, eta)


@pytest.mark.parametrize(
    ("mean", "rho", "tau"), [(0.5, 0.2, 0), (0.02, 0.3, 0), (0.1, 0, 0.03), (0.002, 0, 0.004)]
)
def test_the_mean_of_a_variable_at_its_variance_bound(mean, rho, tau):
    probe, failures = probe_of(nx.empty_graph(1)), 0
    for _ in range(600):
        answer = estimate_mean(
            probe,
            Target(rho, tau, 0.02),
            lambda count, _: 1.0 * (probe.rng.random(count) < mean),
            ratio=lambda _: 1,
            upper=1,
            unit=1e-3,
        )
        failures += abs(answer - mean) > rho * mean + tau
    assert_rate_at_most(failures, 600, 0.02)


@pytest.mark.parametrize("shape", ["hidden clique", "K(2, n-2) and an edge", "dense"])
@pytest.mark.parametrize(
    ("module", "name"),
    [
        (_components, "components"),
        (_forest, "forest_weight"),
        (_degree, "average_degree"),
        (_triangles, "triangles"),
    ],
)
def test_samples_have_the_stated_mean_and_second_moment(monkeypatch, module, name, shape):
    """Seven standard errors each way, so false alarms are far below 1e-6."""
    truth, seen = EXACT[name](SHAPES[shape]), []

    def spy(probe, target, draw, *, ratio, upper, unit):
        assert truth <= upper
        seen.append((draw(60_000, truth), ratio(truth)))
        return 0

    monkeypatch.setattr(module, "estimate_mean", spy)
    getattr(estimators, name)(SHAPES[shape], 0.01, 0, 1e-9, force_sampling=True, seed=1, **options(name))
    ((samples, ratio),) = seen
    assert abs(samples.mean() - truth) <= 7 * math.sqrt(truth * ratio / len(samples))
    assert (samples**2).mean() <= truth * ratio + 7 * (samples**2).std() / math.sqrt(len(samples))


@given(small_graphs(20), st.sampled_from([None, 1, 2, 3]))
def test_a_search_ends_just_when_the_component_is_within_its_limit(graph, ceiling):
    n = len(graph)
    cheap = nx.subgraph_view(graph, filter_edge=lambda u, v: graph[u][v]["weight"] <= (ceiling or 4))
    sizes = np.array([len(nx.node_connected_component(cheap, v)) for v in graph])
    starts, limits = np.divmod(np.arange(n * n), n)
    ceilings = ceiling and np.full(n * n, float(ceiling))
    found = within_limit(probe_of(Plain(graph)), starts, limits + 1, ceilings)
    assert (found == (sizes[starts] <= limits + 1)).all()


def check_phases(graph, seed, phases):
    local, best, covered = LocalMatching(probe_of(graph, seed)), EXACT["matching_size"](graph), set()
    for phase in range(1, phases + 1):
        mates = {v: mate for v in graph if (mate := local.mate(v, phase)) >= 0}
        assert all(mates[mate] == v and graph.has_edge(v, mate) for v, mate in mates.items())
        assert covered <= set(mates)
        assert len(mates) // 2 * (phase + 1) >= best * phase
        covered = set(mates)
    fresh = LocalMatching(probe_of(graph, seed))
    assert {v for v in reversed(list(graph)) if fresh.covers(v, phases)} == covered
    return len(covered) // 2, best


@settings(max_examples=200)
@given(small_graphs(), st.integers(0, 99))
def test_local_matchings_are_matchings_that_grow_to_a_maximum(graph, seed):
    size, best = check_phases(graph, seed, 6)
    assert size == best


@pytest.mark.parametrize("seed", range(10))
def test_local_matchings_follow_long_paths_through_blossoms(seed):
    size, best = check_phases(nx.gnm_random_graph(40, 55, seed=seed), seed, 20)
    assert size == best


def test_hundreds_of_phases_do_not_overflow_the_stack():
    assert LocalMatching(probe_of(nx.path_graph(2))).mate(0, 3000) == 1


def test_the_blossom_kernel_equals_the_library():
    rng = np.random.default_rng(1)
    graphs = [Graph(graph) for graph in nx.graph_atlas_g()[1::9]]
    for n in rng.integers(8, 120, size=500):
        ends = rng.integers(n, size=(int(n * rng.uniform(0.3, 1.5)), 3))
        triangles = ends[: rng.integers(n // 2)]  # odd cycles make blossoms
        graphs.append(
            Graph.from_edges(np.vstack([ends[:, :2], triangles[:, 1:], triangles[:, ::2]]), vertices=n)
        )
    for graph in graphs:
        assert _exact_matching.by_kernel(graph._rows) == _exact_matching.by_library(graph._rows)


def test_a_large_exact_matching(monkeypatch):
    monkeypatch.delattr(rustworkx, "max_weight_matching")
    assert estimators.matching_size(Cliques(70_000, 7), 0, 0, 0) == 30_000


@pytest.mark.parametrize("name", EXACT)
@given(graph=small_graphs())
def test_exact_routines(name, graph):
    for source in (graph, Plain(graph)):
        assert getattr(estimators, name)(source, 0, 0, 0, **options(name)) == EXACT[name](graph)


def test_exact_triangles_in_several_blocks(monkeypatch):
    monkeypatch.setattr(_triangles, "BLOCK", 20)
    assert estimators.triangles(SHAPES["dense"], 0, 0, 0) == EXACT["triangles"](SHAPES["dense"])


@pytest.mark.parametrize("shape", ["dense", "random", "star"])
@pytest.mark.parametrize("name", list(EXACT)[:5])
def test_dear_sampling_gives_way_to_the_exact_routine(name, shape):
    entries = N + 2 * SHAPES[shape].number_of_edges()
    for graph in (Graph(SHAPES[shape]), Graph(Plain(SHAPES[shape]))):
        assert getattr(estimators, name)(graph, 0.05, 0, 1e-6, **options(name)) == EXACT[name](SHAPES[shape])
        assert graph.queries <= 3 * entries + N


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("components", 4),
        ("forest_weight", 20),
        ("average_degree", 10**7),
        ("triangles", 10**8),
        ("matching_size", 3),
    ],
)
def test_a_billion_vertices_are_sampled(name, size):
    oracle = Cliques(10**9, size)
    graph, truth = Graph(oracle), oracle.exact[name]
    assert abs(getattr(estimators, name)(graph, 0.5, 0, 1e-9, seed=1, **options(name)) - truth) <= 0.5 * truth
    assert graph.queries < 10**7


def test_unchecked_costs_are_rounded_and_clamped_alike_on_both_paths():
    graph = nx.path_graph(6)
    nx.set_edge_attributes(graph, dict(zip(graph.edges, [-3, 1.2, 99, math.nan, 0], strict=True)), "weight")
    assert estimators.forest_weight(Plain(graph), 0, 0, 0, max_cost=4) == 12
    assert (
        abs(estimators.forest_weight(Plain(graph), 0, 0.4, 1e-9, max_cost=4, force_sampling=True) - 12) <= 0.4
    )
    with pytest.raises(ValueError, match="cost -3 is not a whole number from 1 to max_cost"):
        estimators.forest_weight(graph, 0, 0, 0, max_cost=4)


@pytest.mark.parametrize("size", [3, 4, 6])
@given(graph=small_graphs(9))
def test_the_bias_of_a_sampled_cut_by_averaging_over_every_group(size, graph):
    graph = padded(graph, 7)
    groups = np.array(list(combinations(graph, size)))
    plan = _bipartite.CutPlan(len(graph), size, len(groups), 0.1)
    mean = plan.scale * _bipartite.total_distance(as_oracle(graph), groups)
    assert -1e-9 <= EXACT["distance_to_bipartite"](graph) - mean <= plan.bias + 1e-9


def test_sampled_cuts_on_the_hard_shapes():
    """eta = 1e-9 a run."""
    n = 16
    for shape in [*hard_shapes(n).values(), nx.complete_graph(n), nx.gnp_random_graph(n, 0.5, seed=1)]:
        plan = _bipartite.CutPlan(n, 9, 2000, 1e-9)
        answer = plan.scale * _bipartite.total_distance(as_oracle(shape), _bipartite.draw_groups(plan, 1))
        assert -plan.spread <= EXACT["distance_to_bipartite"](shape) - answer <= plan.spread + plan.bias


def test_groups_are_uniform_and_overlap_no_more_than_planned():
    """Each pair's count is binomial; seven standard deviations keep false alarms below 1e-6."""
    plan = _bipartite.CutPlan(9, 4, 6000, 0.1)
    groups = _bipartite.draw_groups(plan, 1)
    member = np.zeros((6000, 9), dtype=int)
    member[np.arange(6000)[:, None], groups] = 1
    together = (member.T @ member)[np.triu_indices(9, 1)]
    assert (member.sum(axis=1) == 4).all()
    assert np.abs(together - 1000).max() < 7 * math.sqrt(1000)
    assert together.max() <= plan.overlap


def test_an_impossible_cut_accuracy_is_refused_before_any_query():
    graph = Graph(Cliques(10**6, 10**6))
    with pytest.raises(ValueError, match=r"best that can be promised here is 0\.1\d+ n\^2"):
        estimators.distance_to_bipartite(graph, 0, 0.05e12, 0.05)
    assert graph.queries == 0


def test_forced_sampling_needs_some_error():
    with pytest.raises(ValueError, match="Sampling cannot be exact"):
        estimators.components(nx.path_graph(3), 0, 0, 0.1, force_sampling=True)
