"""The query model: users hold a `Graph`, and the estimators ask its `Oracle`."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.params import brief, flag, whole
from sketches.graph._arrays import Ints, integers
from sketches.graph._csr import Csr, from_pairs, from_rows

MAX_VERTICES = 2**40  # so that a vertex and the number of a search pack into 64 bits


class Graph:
    """A simple undirected graph on the vertices 0 to n - 1, behind an oracle that counts its queries.

    `source` is a scipy sparse matrix (a nonzero entry is an edge and its cost), a NetworkX graph (costs are
    its "weight" attributes), or an object of your own with:

        vertices         the number of vertices
        degree(v)
        neighbor(v, i)   for 0 <= i < degree(v)
        cost(v, i)       of that edge; for spanning forests only
        adjacent(u, v)   for triangles and bipartiteness only
        vectorized       optional: True if the methods take and return int64 arrays, which is far faster

    Stored graphs are made canonical: loops are dropped, and repeated or reversed edges become one edge at
    the least of their costs. An object of your own cannot be checked without reading all of it, so it must
    describe a simple undirected graph and give the same answers every time.

    A private release takes the number of vertices as public. So a matrix's shape and a NetworkX graph's nodes
    must be chosen without a look at the edges.

    `queries` depends on the edges. It is for their owner, and is not private.

    >>> graph = Graph.from_edges([(0, 1), (1, 0), (1, 1), (1, 2)], vertices=4)
    >>> graph.degree(1), graph.neighbor(1, 1), graph.adjacent(0, 2), graph.queries
    (2, 2, False, 3)
    """

    def __init__(self, source: Any) -> None:
        if isinstance(source, Graph):
            source = as_oracle(source).source
        elif (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(source):
            source = _from_scipy(source)
        elif (networkx := sys.modules.get("networkx")) and isinstance(source, networkx.Graph):
            source = _from_networkx(source)
        elif not all(hasattr(source, name) for name in ("vertices", "degree", "neighbor")):
            raise TypeError(
                "A graph must be a scipy sparse matrix, a NetworkX graph, or an object with vertices, "
                f"degree(v) and neighbor(v, i), not a {type(source).__name__}. "
                "For a list of edges, use Graph.from_edges."
            )
        self._source: Any = source
        self._vertices = whole("vertices", source.vertices, at_least=1, at_most=MAX_VERTICES)
        self._rows = source if isinstance(source, Csr) else None
        self._vectorized = flag("vectorized", getattr(source, "vectorized", False))
        self.queries = 0

    @classmethod
    def from_edges(cls, edges: Any, *, vertices: int, costs: Any = None) -> "Graph":
        """A graph from pairs (u, v), with one cost for each if `costs` is given, and else costs of 1."""
        pairs = integers("edges", edges if hasattr(edges, "shape") else list(edges))
        if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
            raise ValueError(f"edges must be pairs (u, v), not of shape {pairs.shape}. Pass costs as costs=.")
        pairs = pairs.reshape(-1, 2)
        return cls(from_pairs(vertices, pairs[:, 0], pairs[:, 1], costs))

    @classmethod
    def from_csr(cls, indptr: Any, indices: Any, *, costs: Any = None, check: bool = True) -> "Graph":
        """A graph over CSR arrays, which may be memory-mapped and are not copied if they are canonical.

        `check=False` skips the pass over every entry that finds out. You then vouch that rows are strictly
        increasing, without loops, and that each edge is in both of its rows at the same cost.
        """
        return cls(from_rows(indptr, indices, costs, flag("check", check)))

    @property
    def vertices(self) -> int:
        """The number of vertices, which a private release treats as public."""
        return self._vertices

    def degree(self, v: int) -> int:
        """The number of neighbours of `v`."""
        return int(as_oracle(self).ask("degree", self._vertex(v))[0])

    def neighbor(self, v: int, i: int) -> int | None:
        """The `i`-th neighbour of `v`, counting from 0, or None if it has no more than `i`."""
        oracle, vertex, slot = as_oracle(self), self._vertex(v), whole("i", i, at_least=0)
        if slot >= oracle.ask("degree", vertex)[0]:
            return None
        self.queries -= 1  # the check of the degree and the answer count as one query
        return int(oracle.ask("neighbor", vertex, np.array([slot]))[0])

    def adjacent(self, u: int, v: int) -> bool:
        """Whether `u` and `v` share an edge."""
        oracle = as_oracle(self).require("adjacent(u, v)", "A pair query")
        return bool(oracle.ask("adjacent", self._vertex(u), self._vertex(v))[0])

    def __repr__(self) -> str:
        return f"Graph(vertices={self.vertices})"

    def __oracle__(self) -> "Oracle":
        return Oracle(self, self._source, self._vertices, self._rows, self._vectorized)

    def _vertex(self, v: int) -> Ints:
        return np.array([whole("a vertex", v, at_least=0, at_most=self.vertices - 1)])


@dataclass
class Oracle:
    """All that an estimator or a release may ask of a graph."""

    graph: Graph  # keeps the count of queries
    source: Any
    vertices: int
    rows: Csr | None  # the edges, if they are stored
    vectorized: bool

    @property
    def checked_rows(self) -> Csr | None:
        """The edges, if building or checking the graph has already taken a pass over all of them."""
        return self.rows if self.rows and self.rows.checked else None

    def require(self, method: str, purpose: str) -> "Oracle":
        """This oracle, if it answers an optional kind of query, such as "cost(v, i)"."""
        if not hasattr(self.source, method.partition("(")[0]):
            raise TypeError(f"{purpose} needs {method}. Add it to {type(self.source).__name__}.")
        return self

    def ask(self, method: str, *columns: Ints) -> NDArray[Any]:
        """Count and answer a batch of "degree", "neighbor", "cost" or "adjacent" queries."""
        kind = {"adjacent": np.bool_, "cost": np.float64}.get(method, np.int64)
        function, count = getattr(self.source, method), len(columns[0])
        self.graph.queries += count
        answers: NDArray[Any]
        if self.vectorized and count:
            answers = np.asarray(function(*columns), dtype=kind)
            if answers.shape != (count,):
                answers = np.broadcast_to(answers, count)
        else:
            answers = np.fromiter(map(function, *(column.tolist() for column in columns)), kind, count)
        if kind is np.int64 and count and not 0 <= answers.min() <= answers.max() < self.vertices:
            raise ValueError(f"The graph's {method}() gave an answer outside 0 to {self.vertices - 1}.")
        return answers


def as_oracle(source: Any) -> Oracle:
    """The oracle of anything that `Graph` takes. A Graph's own count of queries goes on."""
    if isinstance(source, Oracle):
        return source
    return (source if isinstance(source, Graph) else Graph(source)).__oracle__()


def _from_scipy(matrix: Any) -> Csr:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"An adjacency matrix must be square, not of shape {matrix.shape}.")
    entries = matrix.tocoo()
    edge = entries.data != 0
    return from_pairs(matrix.shape[0], entries.row[edge], entries.col[edge], entries.data[edge])


def _from_networkx(graph: Any) -> Csr:
    number = {node: index for index, node in enumerate(graph)}
    tails, heads, costs = [], [], []
    for u, v, weight in graph.edges(data="weight", default=1):
        tails.append(number[u])
        heads.append(number[v])
        try:
            costs.append(float(weight))
        except (TypeError, ValueError):
            raise ValueError(f"Edge {brief((u, v))} has weight {brief(weight)}, not a number.") from None
    return from_pairs(len(number), tails, heads, costs)
