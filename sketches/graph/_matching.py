"""The size of a maximum matching, by Yoshida, Yamamoto and Ito's local augmenting paths.

Start from the empty matching. Phase i augments along a maximal set of disjoint augmenting paths of 2i - 1
edges, chosen greedily in a random order. By Hopcroft and Karp no augmenting path that short is left, so after
k phases the matching has between f k / (k + 1) and f edges. Scaled by (2k + 2) / (2k + 1), it is within f /
(2k + 1) of f. That holds for every order and every graph: the order and the degrees affect the cost alone,
which is why no bound on the degree is asked for.

The matching is never built. A vertex's mate after phase i depends on the paths through it, on the earlier
paths that cross those, and on mates after phase i - 1, all of which are worked out on demand. A sample is the
scale times n / 2 if a random vertex ends up matched, and else 0. The cost of one is exponential in k at
worst, so every step of a path search counts against the allowance, whether or not its row has been read
before.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from sketches.graph._arrays import BLOCK, Floats
from sketches.graph._exact_matching import exact_matching
from sketches.graph._mean import estimate_mean
from sketches.graph._oracle import as_oracle
from sketches.graph._probe import Probe, Target, sample_or_exact

# Removing a vertex loses one edge of a matching at most, so this covers any change to one vertex's edges.
SENSITIVITY = 1
_BIAS_SHARE = 2 / 3  # phases are dearer than samples
_FREE, _NEVER = -1, -2  # in place of a mate: none yet, and none in any later phase either

_Path = tuple[int, ...]
_Steps = Generator[tuple[Any, ...], Any, Any]


def matching_size(
    graph: Any, rho: float, tau: float, eta: float, *, force_sampling: bool = False, seed: int | None = None
) -> float:
    """Estimate a maximum matching's size f to within rho f + tau, with probability 1 - eta. NOT private.

    >>> from sketches.graph import Graph
    >>> path = Graph.from_edges([(v, v + 1) for v in range(99)], vertices=100)
    >>> abs(matching_size(path, 0, 10, 1e-6, force_sampling=True, seed=1) - 50) <= 10
    True
    """
    target = Target.checked(rho, tau, eta)
    return sample_or_exact(
        as_oracle(graph), target, _sample, exact_matching, force_sampling=force_sampling, seed=seed
    )


def _sample(probe: Probe, target: Target) -> float:
    n = probe.vertices
    bias = _BIAS_SHARE * (target.rho + 2 * target.tau / n)  # relative, since f <= n / 2
    phases = max(1, math.ceil((1 / bias - 1) / 2))
    scale = n * (phases + 1) / (2 * phases + 1)
    probe.slow_by(100)  # its steps are interpreted, and the exact routine is compiled
    matching = LocalMatching(probe)

    def draw(count: int, _upper: float) -> Floats:
        return np.array([scale * matching.covers(v, phases) for v in probe.random_vertices(count).tolist()])

    return estimate_mean(
        probe, target.after_bias(_BIAS_SHARE), draw, ratio=lambda _: scale, upper=scale, unit=1
    )


class LocalMatching:
    """One fixed sequence of matchings, worked out around the vertices that are asked about.

    The steps call each other hundreds deep, so each is a generator that yields (step, *arguments) and is sent
    the result. `_run` keeps their stack and remembers their results.
    """

    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        self._salt = int(probe.rng.integers(2**60))
        self._known: dict[tuple[Any, ...], Any] = {}
        self._rows: dict[int, list[int]] = {}

    def covers(self, v: int, phases: int) -> bool:
        """Whether v is matched after `phases`. A matched vertex stays so, and most are matched early."""
        if len(self._known) > BLOCK:  # results depend on the salt alone, so forgetting them is safe
            self._known.clear()
            self._rows.clear()
        for phase in range(1, phases + 1):
            if (mate := self.mate(v, phase)) != _FREE:
                return mate != _NEVER
        return False

    def mate(self, v: int, phase: int) -> int:
        """The mate of v after `phase`; negative if it has none."""
        return int(self._run((LocalMatching._mate, v, phase)))

    def _run(self, call: tuple[Any, ...]) -> Any:
        known = self._known
        stack: list[tuple[tuple[Any, ...], _Steps]] = []
        while True:
            result = known.get(call)
            if result is None:
                stack.append((call, call[0](self, *call[1:])))
            while stack:
                try:
                    call = stack[-1][1].send(result)
                    break
                except StopIteration as stop:
                    result = known[stack.pop()[0]] = stop.value
            else:
                return result

    def _row(self, v: int) -> list[int]:
        row = self._rows.get(v)
        if row is None:
            degree = int(self._probe.degrees(np.array([v]))[0])
            self._probe.expect(degree)
            row = self._rows[v] = self._probe.neighbors(np.full(degree, v), np.arange(degree)).tolist()
        else:
            self._probe.spend(len(row))
        return row

    def _mate(self, v: int, phase: int) -> _Steps:
        if phase == 0:
            return _FREE
        before = yield LocalMatching._mate, v, phase - 1
        if before == _NEVER:
            return before
        paths, could_grow = yield LocalMatching._paths, v, phase
        for _, path in paths:
            if (yield LocalMatching._chosen, path, phase):
                return path[path.index(v) ^ 1]
        # By Edmonds's lemma a free vertex with no augmenting path at all never gains one.
        return before if before != _FREE or paths or could_grow else _NEVER

    def _chosen(self, path: _Path, phase: int) -> _Steps:
        """Whether the greedy pass takes `path`: it does unless it took an earlier one that crosses it."""
        own, earlier = self._ranked(path), set()
        for v in path:
            paths, _ = yield LocalMatching._paths, v, phase
            for other in paths:
                if other >= own:
                    break
                earlier.add(other)
        self._probe.spend(len(earlier))
        for _, other in sorted(earlier):  # earliest first, which is what keeps the recursion small
            if (yield LocalMatching._chosen, other, phase):
                return False
        return True

    def _ranked(self, path: _Path) -> tuple[int, _Path]:
        path = min(path, path[::-1])
        return hash((self._salt, *path, self._salt)), path

    def _paths(self, v: int, phase: int) -> _Steps:
        """This phase's augmenting paths through v, in order, and whether the length limit cut a search."""
        size = 2 * phase
        mate = yield LocalMatching._mate, v, phase - 1
        stems, cut = [(v,)], False
        if mate >= 0:  # walk out through the mate to a free vertex, then turn round
            ends, cut = yield from self._extend((v, mate), size - 1, phase - 1)
            stems = [end[::-1] for end in ends]
        paths = []
        for stem in stems:
            ends, cut_here = yield from self._extend(stem, size, phase - 1)
            paths += [self._ranked(end) for end in ends if len(end) == size]
            cut |= cut_here
        return sorted(paths), cut

    def _extend(self, stem: _Path, size: int, phase: int) -> _Steps:
        """Every alternating way on from `stem`, unmatched edge first, to a free vertex within `size`."""
        ends, pending, cut = [], [stem], False
        while pending:
            path = pending.pop()
            for u in self._row(path[-1]):
                if u in path:
                    continue
                mate = (yield LocalMatching._mate, u, phase) if phase else _FREE
                if mate < 0:
                    ends.append((*path, u))
                elif len(path) + 3 <= size:
                    pending.append((*path, u, mate))
                else:
                    cut = True
        return ends, cut
