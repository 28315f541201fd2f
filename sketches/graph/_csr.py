"""A graph held as compressed sparse rows, and the canonical form that the estimators rely on.

Canonical means simple and undirected: no loops, each row strictly increasing, and each edge in both of its
rows at one cost. An edge given several times, in either direction, is one edge at the least of its costs.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sketches._core.params import whole
from sketches.graph._arrays import Flags, Ints, firsts, integers, spread

MAX_STORED_VERTICES = 2**31 - 1  # so that a pair of vertices packs into 64 bits


@dataclass(frozen=True, eq=False)
class Csr:
    """A vectorised oracle over CSR arrays, which it neither copies nor changes."""

    indptr: NDArray[Any]
    indices: NDArray[Any]
    costs: NDArray[Any] | None
    checked: bool = True
    inferred: bool = False  # the number of vertices came from the edges, so it is not public
    vectorized: ClassVar[bool] = True

    @property
    def vertices(self) -> int:
        return len(self.indptr) - 1

    def _start(self, v: Ints) -> Ints:
        return self.indptr[v].astype(np.int64, copy=False)

    def degree(self, v: Ints) -> Ints:
        return self._start(v + 1) - self._start(v)

    def neighbor(self, v: Ints, i: Ints) -> Ints:
        return np.asarray(self.indices[self._start(v) + i], dtype=np.int64)

    def cost(self, v: Ints, i: Ints) -> NDArray[Any]:
        return np.ones(len(v)) if self.costs is None else self.costs[self._start(v) + i]

    def adjacent(self, u: Ints, v: Ints) -> Flags:
        return self.find(u, v) >= 0

    def find(self, u: Ints, v: Ints) -> Ints:
        """The position of each v in row u, or -1, by binary search."""
        if not len(self.indices):
            return np.full(len(u), -1)
        low, end = self._start(u), self._start(u + 1)
        size, last = end - low, len(self.indices) - 1
        for _ in range(int(size.max(initial=0)).bit_length()):
            half = size >> 1
            right = (size > 0) & (self.indices[np.minimum(low + half, last)] < v)
            low = np.where(right, low + half + 1, low)
            size = np.where(right, size - half - 1, half)
        return np.where((low < end) & (self.indices[np.minimum(low, last)] == v), low, -1)

    def matrix(self) -> Any:
        """The graph as a scipy matrix of ones."""
        from scipy.sparse import csr_array

        ones = np.ones(len(self.indices), dtype=np.int32)
        return csr_array((ones, self.indices, self.indptr), shape=(self.vertices, self.vertices))

    def tails(self) -> NDArray[np.int32]:
        """The row of each entry."""
        return np.repeat(np.arange(self.vertices, dtype=np.int32), np.diff(self.indptr).astype(np.int64))


def from_pairs(vertices: int, tails: Any, heads: Any, costs: Any = None, *, inferred: bool = False) -> Csr:
    """The canonical graph with an edge between each tail and its head."""
    n = whole("vertices", vertices, at_least=1, at_most=MAX_STORED_VERTICES)
    tails, heads = _in_range(tails, n).astype(np.int64), _in_range(heads, n).astype(np.int64)
    proper = tails != heads
    keys = np.concatenate([(tails * n + heads)[proper], (heads * n + tails)[proper]])
    if costs is None:
        keys.sort()
        keys = keys[firsts(keys)]
    else:
        costs = np.tile(_one_each(costs, len(tails))[proper], 2)
        order = np.argsort(keys)
        keys = keys[order]
        starts = np.flatnonzero(firsts(keys))
        keys, costs = keys[starts], np.minimum.reduceat(costs[order], starts)
    indptr = np.zeros(n + 1, dtype=np.int32 if len(keys) < 2**31 else np.int64)
    rows, degrees = np.unique(keys // n, return_counts=True)
    indptr[rows + 1] = degrees
    return Csr(np.cumsum(indptr, out=indptr), (keys % n).astype(np.int32), costs, inferred=inferred)


def from_rows(indptr: Any, indices: Any, costs: Any, check: bool) -> Csr:
    """The arrays themselves if they are canonical or taken on trust, and else a canonical copy."""
    indptr, indices = integers("indptr", indptr), integers("indices", indices)
    if indptr.ndim != 1 or indices.ndim != 1 or len(indptr) < 2:
        raise ValueError("indptr and indices must be flat arrays, and indptr must have at least 2 entries.")
    if indptr[0] != 0 or indptr[-1] != len(indices) or (check and (indptr[1:] < indptr[:-1]).any()):
        raise ValueError(f"indptr must rise from 0 to len(indices), which is {len(indices):,}.")
    rows = Csr(indptr, indices, None if costs is None else _one_each(costs, len(indices)), check)
    whole("vertices", rows.vertices, at_most=MAX_STORED_VERTICES)
    if not check or _is_canonical(rows):
        return rows
    return from_pairs(rows.vertices, rows.tails(), indices, rows.costs)


def _is_canonical(rows: Csr) -> bool:
    _in_range(rows.indices, rows.vertices)
    for tails, slots in spread(np.diff(rows.indptr).astype(np.int64)):
        heads = rows.neighbor(tails, slots)
        rising = (slots == 0) | (rows.neighbor(tails, np.maximum(slots - 1, 0)) < heads)
        mirror = rows.find(heads, tails)
        if not (rising & (heads != tails) & (mirror >= 0)).all():
            return False
        if rows.costs is not None and (rows.costs[mirror] != rows.cost(tails, slots)).any():
            return False
    return True


def _in_range(ends: Any, n: int) -> NDArray[Any]:
    array = integers("vertices", ends)
    for vertex in (array.min(), array.max()) if array.size else ():
        if not 0 <= vertex < n:
            raise ValueError(f"vertex {vertex} is outside 0 to {n - 1}. Renumber it, or raise vertices.")
    return array


def _one_each(costs: Any, count: int) -> NDArray[Any]:
    array = np.asarray(costs)
    if array.shape != (count,) or array.dtype.kind not in "biuf":
        raise ValueError(f"costs must be {count:,} numbers, one an edge, not {array.shape} of {array.dtype}.")
    return array
