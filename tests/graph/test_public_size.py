"""A release shows the number of vertices, so one that was taken from the edges is refused."""

import copy
import pickle

import pytest

from dpstream import Ledger
from dpstream import graph as private
from dpstream.graph import Graph, read_graph
from sketches import graph as estimators
from sketches.graph._csr import from_pairs
from tests.graph.shapes import options

NAMES = [name.removeprefix("private_") for name in private.__all__ if name.startswith("private_")]
COPIES = {
    "itself": lambda graph: graph,
    "Graph": lambda graph: Graph(Graph(graph)),
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda graph: pickle.loads(pickle.dumps(graph)),
}


def triangle_with_a_tail(inferred):
    return Graph(from_pairs(4, [0, 1, 0, 0], [1, 2, 2, 3], inferred=inferred))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("how", COPIES)
def test_an_inferred_size_is_refused_before_any_spend_or_query(name, how, tmp_path):
    function, ledger = getattr(private, f"private_{name}"), Ledger(tmp_path / "spends", 1)
    graph = COPIES[how](triangle_with_a_tail(inferred=True))
    with pytest.raises(ValueError, match=r"read_graph\(path, vertices=N\)"):
        function(graph, epsilon=1, budget=ledger, **options(name))
    assert (len(ledger.spends()), graph.queries) == (0, 0)
    function(COPIES[how](triangle_with_a_tail(inferred=False)), epsilon=1, budget=ledger, **options(name))
    assert len(ledger.spends()) == 1


@pytest.mark.parametrize("name", NAMES)
def test_plain_estimates_take_an_inferred_size(name):
    estimate = getattr(estimators, name)
    marked, plain = (estimate(triangle_with_a_tail(mark), 0, 0, 0, **options(name)) for mark in (True, False))
    assert marked == plain


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("%%MatrixMarket matrix coordinate pattern general\n9 9 3\n1 2\n2 3\n1 3\n", {}),
        ("p edge 9 3\ne 1 2\ne 2 3\ne 1 3\n", {}),
        ("0 1\n1 2\n0 2\n", {"vertices": 9}),
        ("ann bob\nbob eve\nann eve\n", {"vertices": 9, "names": True}),
    ],
)
def test_a_size_that_is_declared_or_passed_is_public(text, keywords, tmp_path):
    """False alarms: e^-500."""
    (tmp_path / "graph").write_text(text)
    graph = read_graph(tmp_path / "graph", **keywords)
    assert round(private.private_components(graph, epsilon=1000).value) == 7


@pytest.mark.parametrize(("text", "names"), [("0 1\n1 2\n", False), ("a b\nb c\n", True), ("7 9\n", True)])
def test_a_file_that_does_not_state_its_size_is_refused(tmp_path, text, names):
    (tmp_path / "edges.txt").write_text(text)
    graph = read_graph(tmp_path / "edges.txt", names=names)
    with pytest.raises(ValueError, match="vertices=N"):
        private.private_triangles(graph, epsilon=1)
