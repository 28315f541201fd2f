"""L0 samplers of the edges at each site, and Boruvka's algorithm on their sums.

A site has one sampler a round. An edge falls in level j of a sampler with probability 2^-(j+1), and
in the last level otherwise. There it adds, modulo a prime, its weight times

    (h_1 * code, h_1, ..., h_m),     for random nonzero h_1 ... h_m of its own,

at its lower end, and subtracts the same at its higher end. Summed over a component, the edges inside
cancel. If the highest level in use then holds one edge, the ratio of its first two words is that edge.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.kernels.field import PRIME, add_into, element, reduced, scaled
from sketches._core.kernels.jit import inline, kernel, leading_zeros
from sketches._core.kernels.prf import U, derive_keys, hash_block, hash_block_wide, sip128

from .edges import Ints, sites_of

Words = NDArray[np.uint64]

_COINCIDENCE = 2.0**-61  # no value of an h is more likely
_MISREAD_SHARE = 1 / 16
_CHUNK = 256


class SamplerShape(NamedTuple):
    levels: int
    rounds: int
    words: int

    @property
    def nbytes(self) -> int:
        """Of one site, with its entry in the index."""
        return 8 * math.prod(self) + 16


def sampler_shape(vertices: int, classes: int, eta: float) -> SamplerShape:
    """Sizes at which the forest is exact with probability `1 - eta`, whatever the graph.

    Take first an ideal run, which reads a level exactly when it holds one edge. It ignores the h.

    One sampler. Think of the k edges that leave a component as tossing coins to climb. At the step that
    leaves fewer than two, from j >= 2, one is left j times as often as none. So the highest is alone
    with probability at least 2/3. The last level spoils that only if two edges reach it, which has
    probability at most (k / 2^(levels-1))^2 / 2, with k <= vertices^2 / 4. Call what remains s.

    Rounds. Let X be the number of joins that a class still owes. More than X components have an edge
    that leaves them, and if a share Y of them find one, X falls to at most X (1 - Y/2). Each round has
    fresh hashes, so E Y >= s. For a >= 1, (1 - Y/2)^a lies below its chord, so E X^a shrinks by a factor
    q = 1 - s + s / 2^a a round, however the components' successes are correlated. While no class has
    failed, the X at which each starts is fixed by the graph, and they add up to less than `vertices`.
    By Markov's inequality some class ends with X >= 1 with probability at most (vertices - 1)^a q^rounds.

    Misreadings. The real run leaves the ideal one only where a level with several edges reads as empty, or
    as one of the pairs that leave the component. Each of those outcomes needs m equations, each linear in
    the h_j of some other edge, with a coefficient that is not 0, since no net weight but 0 is a multiple
    of the prime. A round has at most vertices^2 outcomes, so all of them together have probability at most
    classes * rounds * vertices^2 * 2^(-61 m).
    """
    cut = max(vertices**2 // 4, 1)
    shapes = []
    for spare in 1, 2, 3:
        levels = (cut - 1).bit_length() + spare + 1
        success = 2 / 3 - (cut / 2 ** (levels - 1)) ** 2 / 2
        rounds = _rounds(max(vertices - 1, 1), success, eta * (1 - _MISREAD_SHARE))
        checks = 1
        while classes * rounds * vertices**2 * _COINCIDENCE**checks > eta * _MISREAD_SHARE:
            checks += 1
        shapes.append(SamplerShape(levels, rounds, checks + 1))
    return min(shapes, key=math.prod)


def _rounds(joins: int, success: float, eta: float) -> int:
    powers = (1 + step / 8 for step in range(64))
    return min(
        math.floor((a * math.log(joins) - math.log(eta)) / -math.log(1 - success + success / 2**a)) + 1
        for a in powers
    )


class Samplers:
    """The samplers of the sites that have been opened. They hold edges between two such sites."""

    def __init__(self, vertices: int, shape: SamplerShape, seed: bytes) -> None:
        self._vertices = vertices
        self._level_keys = derive_keys(seed, -(-shape.rounds // 2), b"levels")
        self._value_keys = derive_keys(seed, shape.words - 1, b"values")
        self.sites: Ints = np.empty(0, np.int64)  # sorted
        self._slots: Ints = np.empty(0, np.int64)  # where in `_cells` each of them is
        self._cells: Words = np.zeros((0, *shape), np.uint64)

    @property
    def nbytes(self) -> int:
        return self._cells.nbytes + self.sites.nbytes + self._slots.nbytes

    def open(self, sites: Ints) -> None:
        """Give empty samplers to those of these distinct sites that have none."""
        new = np.setdiff1d(sites, self.sites, assume_unique=True)
        if new.size:
            before, after = self.sites.size, self.sites.size + new.size
            # In place, so that memory does not double. No view of the cells outlives a call.
            self._cells.resize((after, *self._cells.shape[1:]), refcheck=False)
            sites, slots = np.append(self.sites, new), np.append(self._slots, np.arange(before, after))
            order = np.argsort(sites)
            self.sites, self._slots = sites[order], slots[order]

    def take(self, codes: Ints, weights: Ints) -> tuple[Ints, Ints]:
        """Add the edges whose two sites are open, and return the others."""
        if not self.sites.size:
            return codes, weights
        low, high = _ends(self.sites, codes, self._vertices)
        held = (low >= 0) & (high >= 0)
        edges = codes[held].view(np.uint64), weights[held], self._slots[low[held]], self._slots[high[held]]
        _add_edges(self._cells, self._level_keys, self._value_keys, *edges)
        return codes[~held], weights[~held]

    def add(self, sites: Ints, cells: Words, slots: Ints) -> None:
        """Add `cells[slots[i]]` to the samplers of `sites[i]`."""
        self.open(sites)
        for mine, theirs in zip(self._slots[np.searchsorted(self.sites, sites)], slots, strict=True):
            add_into(self._cells[mine].reshape(-1), cells[theirs].reshape(-1))

    def merge(self, other: Self) -> None:
        self.add(other.sites, other._cells, other._slots)

    def cells(self) -> Words:
        """A copy, in the order of `sites`."""
        return self._cells[self._slots]

    def join(self, parent: Ints, nodes: Ints, start: int, stop: int) -> int:
        """Join components along the edges of one class, whose sites are `sites[start:stop]`.

        `nodes` gives each site's place in the union-find forest `parent`. Returns the number of joins.
        """
        sites, slots, nodes = self.sites[start:stop], self._slots[start:stop], nodes[start:stop]
        joins = 0
        for turn in range(self._cells.shape[2]):
            roots = _roots(parent, nodes)
            order = np.argsort(roots)
            bounds = np.flatnonzero(np.diff(roots[order], prepend=-1, append=-1))
            sums = np.zeros((bounds.size - 1, self._cells.shape[3]), np.uint64)
            _sum_highest_levels(self._cells, turn, slots[order], bounds, sums)
            if not sums.any():
                break
            codes = np.empty(len(sums), np.int64)
            _read_edges(sums, self._value_keys, codes)
            low, high = _ends(sites, codes, self._vertices)
            own = roots[order[bounds[:-1]]]
            leaves = (low >= 0) & (low < high) & ((roots[low] == own) != (roots[high] == own))
            joins += int(join_edges(parent, nodes[low[leaves]], nodes[high[leaves]]).sum())
        return joins


def _ends(sites: Ints, codes: Ints, vertices: int) -> tuple[Ints, Ints]:
    """Where in `sites`, which is not empty, each edge has its lower and its higher end; -1 if nowhere."""
    low, high = sites_of(codes, vertices)
    _locate(sites, low)
    _locate(sites, high)
    return low, high


@kernel
def _locate(sites: Ints, wanted: Ints) -> None:
    """Replace each wanted site by its position, by a bisection with no branch to mispredict."""
    for i in range(wanted.size):
        at, span = 0, sites.size
        while span > 1:
            half = span >> 1
            at += half * (sites[U(at + half)] <= wanted[i])
            span -= half
        wanted[i] = at if sites[at] == wanted[i] else -1


@inline
def _nonzero(word: Any) -> Any:
    return max(element(word), U(1))


@kernel
def _add_edges(
    cells: Words, level_keys: Words, value_keys: Words, codes: Words, weights: Ints, lows: Ints, highs: Ints
) -> None:
    """Hash a chunk of edges in loops that vectorise, then visit the cells one edge at a time."""
    _, levels, rounds, words = cells.shape
    flat = cells.reshape((cells.shape[0], levels * rounds * words))
    coins = np.empty((2 * level_keys.shape[0], _CHUNK), np.uint64)
    values = np.empty((words, _CHUNK), np.uint64)
    places = np.empty(rounds, np.uint64)
    for start in range(0, codes.size, _CHUNK):
        chunk = codes[start : start + _CHUNK]
        for pair in range(level_keys.shape[0]):
            hash_block_wide(level_keys[pair], chunk, coins[2 * pair], coins[2 * pair + 1])
        for word in range(1, words):
            hash_block(value_keys[word - 1], chunk, values[word])
        for i in range(chunk.size):
            for turn in range(rounds):
                level = min(np.int64(leading_zeros(coins[turn, i] | U(1))), levels - 1)
                places[turn] = (level * rounds + turn) * words
            for word in range(1, words):
                values[word, i] = scaled(_nonzero(values[word, i]), weights[start + i])
            values[0, i] = scaled(values[1, i], np.int64(chunk[i]))
            low, high = U(lows[start + i]), U(highs[start + i])
            for word in range(words):
                plus = values[word, i]
                minus = reduced(PRIME - plus)
                for turn in range(rounds):
                    at = places[turn] + U(word)
                    flat[low, at] = reduced(flat[low, at] + plus)
                    flat[high, at] = reduced(flat[high, at] + minus)


@inline
def _root(parent: Ints, node: Any) -> Any:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _roots(parent: Ints, nodes: Ints) -> Ints:
    roots = np.empty(nodes.size, np.int64)
    for i in range(nodes.size):
        roots[i] = _root(parent, nodes[i])
    return roots


@kernel
def join_edges(parent: Ints, first: Ints, second: Ints) -> NDArray[np.bool_]:
    """Unite the ends of each edge in turn. Returns which edges joined two components."""
    joined = np.empty(first.size, np.bool_)
    for i in range(first.size):
        a, b = _root(parent, first[i]), _root(parent, second[i])
        parent[max(a, b)] = min(a, b)
        joined[i] = a != b
    return joined


@kernel
def _sum_highest_levels(cells: Words, turn: int, slots: Ints, bounds: Ints, sums: Words) -> None:
    """For each component `slots[bounds[i]:bounds[i + 1]]`, the highest level whose sum is not 0."""
    for i in range(sums.shape[0]):
        level, bits = cells.shape[1], U(0)
        while level and not bits:
            level -= 1
            for word in range(sums.shape[1]):
                for member in range(bounds[i], bounds[i + 1]):
                    sums[i, word] = reduced(sums[i, word] + cells[slots[member], level, turn, word])
                bits |= sums[i, word]


@kernel
def _read_edges(sums: Words, value_keys: Words, codes: Ints) -> None:
    """The code of the edge that would give each sum alone. If there is none, -1, which has no site."""
    for i in range(codes.size):
        code = scaled(sums[i, 0], _inverse(sums[i, 1]))
        alone, first = sums[i, 1] != 0, np.int64(0)
        for word in range(1, sums.shape[1]):
            value = np.int64(_nonzero(sip128(value_keys[word - 1, 0], value_keys[word - 1, 1], code)[0]))
            first = first or value
            alone &= scaled(sums[i, word], first) == scaled(sums[i, 1], value)
        codes[i] = np.int64(code) if alone else -1


@kernel
def _inverse(x: Any) -> Any:
    """An int64 that is 1 / x modulo the prime, by Euclid's algorithm."""
    a, b, previous, current = np.int64(PRIME), np.int64(x % PRIME), np.int64(0), np.int64(1)
    while b > 1:
        quotient = a // b
        a, b, previous, current = b, a - quotient * b, current, previous - quotient * current
    return current
