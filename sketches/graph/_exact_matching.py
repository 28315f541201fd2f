"""The exact size of a maximum matching.

rustworkx's routine takes quadratic time even on sparse graphs, so it serves the small ones, where it saves
compiling a kernel. The others get Edmonds's blossom search, with blossoms kept in a union-find structure.
"""

import numpy as np

from sketches._core.kernels.jit import kernel
from sketches.graph._arrays import Ints
from sketches.graph._csr import Csr
from sketches.graph._oracle import Oracle
from sketches.graph._probe import read_all

_LIBRARY_WORK = 200_000_000  # vertices x entries
_UNSEEN, _EVEN, _ODD, _DEAD = 0, 1, 2, 3


def exact_matching(oracle: Oracle) -> int:
    rows = read_all(oracle)
    small = rows.vertices * (rows.vertices + len(rows.indices)) <= _LIBRARY_WORK
    return by_library(rows) if small else by_kernel(rows)


def by_library(rows: Csr) -> int:
    import rustworkx

    tails = rows.tails()
    once = tails < rows.indices
    graph: rustworkx.PyGraph[None, None] = rustworkx.PyGraph()
    graph.extend_from_edge_list(list(zip(tails[once].tolist(), rows.indices[once].tolist(), strict=True)))
    return len(rustworkx.max_weight_matching(graph, max_cardinality=True))


def by_kernel(rows: Csr) -> int:
    indptr = np.array(rows.indptr, dtype=np.int64)
    roots = np.argsort(np.diff(indptr), kind="stable")  # low degrees first leaves fewer paths to find
    return int(_edmonds(indptr, np.array(rows.indices, dtype=np.int64), roots))


@kernel
def _edmonds(indptr: Ints, indices: Ints, roots: Ints) -> int:
    n = len(roots)
    mate, link, stamp = np.full(n, -1), np.full(n, -1), np.full(n, -1)
    label, base, queue = np.full(n, _UNSEEN), np.arange(n), np.empty(n, np.int64)
    size = blossoms = 0
    for root in roots:
        if mate[root] >= 0:
            continue
        queue[0], label[root] = root, _EVEN
        done, queued, end = 0, 1, -1
        while done < queued and end < 0:
            v = queue[done]
            done += 1
            for u in indices[indptr[v] : indptr[v + 1]]:
                if label[u] == _UNSEEN:
                    link[u] = v
                    if mate[u] < 0:
                        end = u
                        break
                    label[u], label[mate[u]], queue[queued] = _ODD, _EVEN, mate[u]
                    queued += 1
                elif label[u] == _EVEN and _find(base, u) != _find(base, v):
                    blossoms += 1
                    top = _meeting_point(u, v, mate, link, base, stamp, blossoms)
                    queued = _shrink(u, v, top, mate, link, base, label, queue, queued)
                    queued = _shrink(v, u, top, mate, link, base, label, queue, queued)
        # No later augmenting path can enter a tree that had none, so such a tree is left out for good.
        for v in queue[:queued]:
            for u in (v, mate[v]):
                if u >= 0:
                    label[u], base[u] = _UNSEEN if end >= 0 else _DEAD, u
        size += end >= 0
        while end >= 0:
            v = link[end]
            freed = mate[v]
            mate[end], mate[v] = v, end
            end = freed
    return size


@kernel
def _find(base: Ints, v: int) -> int:
    while base[v] != v:
        base[v] = base[base[v]]
        v = base[v]
    return v


@kernel
def _meeting_point(u: int, v: int, mate: Ints, link: Ints, base: Ints, stamp: Ints, now: int) -> int:
    """The base of the first blossom on both paths to the root, climbing them in turn."""
    while True:
        if u >= 0:
            u = _find(base, u)
            if stamp[u] == now:
                return u
            stamp[u] = now
            u = link[mate[u]] if mate[u] >= 0 else -1
        u, v = v, u


@kernel
def _shrink(
    v: int, across: int, top: int, mate: Ints, link: Ints, base: Ints, label: Ints, queue: Ints, queued: int
) -> int:
    """Merge the path from v up to `top` into its blossom, and queue the vertices that this makes even."""
    while _find(base, v) != top:
        link[v], across = across, mate[v]
        if label[across] == _ODD:
            label[across], queue[queued] = _EVEN, across
            queued += 1
        for u in (v, across):
            if base[u] == u:
                base[u] = top
        v = link[across]
    return queued
