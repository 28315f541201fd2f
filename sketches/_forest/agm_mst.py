"""The weight of a minimum spanning forest under insertions and deletions of edges."""

import math
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.container import checked_array
from sketches._core.contract import DEFAULT_ETA, DEFAULT_RHO, Contract
from sketches._core.exact_counts import keys_within
from sketches._core.input.events import Encoding
from sketches._core.kernels.prf import SEED_BYTES, make_seed
from sketches._core.params import flag, real, whole
from sketches._core.protocols import Footprint, State
from sketches._core.sketch import Sketch
from sketches._core.table import MIN_DELTA

from .edges import MOST_CODES, EdgeCodes, Ints, cost_classes, sites_of
from .samplers import Samplers, SamplerShape, join_edges, sampler_shape

_EDGE_BYTES = 20  # a code and a weight, and a quarter more for events that wait to be sorted in
_MOST_WAITING = 256  # batches, since a batch of one edge costs Python some 300 bytes


class AGMMST(Sketch):
    """The weight of a minimum spanning forest, within a factor `1 +- alpha` with probability `1 - delta`.

    An item is an edge `(u, v, cost)`, with vertices in `range(vertices)` and a whole cost from 1 to
    `max_cost`. `(v, u, cost)` is the same edge, and loops are ignored. Costs are rounded to geometric
    classes, and two vertices are joined in a class while their net weight in that class is not 0.
    With probability `1 - delta` the answer is exactly the forest weight of that rounded graph.

    After Ahn, Guha and McGregor: L0 samplers for each vertex, class and round of Boruvka's algorithm.
    It departs from them in two ways. A class holds its own edges, not also the cheaper ones, and starts
    from the components that those left. And unless `exact_start` is off, a vertex gets samplers in a class
    only once its edges there would outgrow them.

    >>> sketch = AGMMST(vertices=4, max_cost=9, seed=1, exact_start=False)
    >>> sketch.update_many([(0, 1, 2), (1, 2, 3), (0, 2, 9)])
    >>> sketch.query()
    5.0
    >>> sketch.update((2, 1, 3), -1)
    >>> sketch.query()
    11.0
    """

    saved_as = "AGMMST"
    footprint = Footprint(exact_event=192)  # for sorting edges and numbering their ends

    def __init__(
        self,
        vertices: int,
        max_cost: int,
        alpha: float = DEFAULT_RHO,
        delta: float = DEFAULT_ETA,
        seed: int | bytes | None = None,
        exact_start: bool = True,
    ) -> None:
        self._vertices = vertices = whole("vertices", vertices, at_least=1)
        max_cost = whole("max_cost", max_cost, at_least=1)
        if vertices**2 * max_cost > MOST_CODES:
            raise ValueError(
                f"vertices**2 * max_cost must be at most 2**62, not {vertices:,}**2 * {max_cost:,}. "
                "Number the vertices without gaps, or use a larger unit of cost."
            )
        self._edges = edges = EdgeCodes(vertices, max_cost)
        self.encoding = Encoding(np.uint64, edges.one, edges.many, edges.could_give)
        self._alpha = real("alpha", alpha, at_least=0, below=1)
        self._delta = real("delta", delta, at_least=MIN_DELTA, below=1)
        self._seed, self.starts_exact = make_seed(seed), flag("exact_start", exact_start)
        if not (self._alpha or self.starts_exact):
            raise ValueError("alpha=0 keeps every edge. Raise alpha, or leave exact_start on.")
        self._rounding = cost_classes(max_cost, self._alpha)
        self._classes = max_cost if self._rounding is None else len(self._rounding[0])
        self.contract = Contract(eta=self._delta, rounding=self._alpha) if self._alpha else Contract()
        self._shape = sampler_shape(vertices, self._classes, self._delta)
        super().__init__()

    def sensitivity(self, max_weight: int = 1) -> float:
        """An event of any weight makes at most one edge appear or vanish, and a replacement two.

        A new edge either joins two trees or displaces one dearer edge, so it moves the weight by at most
        the largest rounded cost.
        """
        return 2 * (self._edges.max_cost if self._rounding is None else int(self._rounding[1][-1]))

    def tuned(self, rho: float, eta: float) -> Self:
        """An empty copy, with a fresh secret seed, that rounds costs by at most `rho` and has no other error.

        `rho=0` asks for exact edges and costs.
        """
        if real("rho", rho, at_least=0, below=1):
            accuracy: State = {"alpha": rho, "delta": real("eta", eta, at_least=MIN_DELTA, below=1)}
        else:
            accuracy = {"alpha": 0, "exact_start": True}
        twin = type(self)(**self._parameters() | accuracy)
        twin.weight_rule = self.weight_rule
        return twin

    # Size. A site is a vertex in one class. It gets samplers once it has seen more than `_most_listed` edges.
    # An edge is in the samplers if both its sites have them, and in the sorted list otherwise. So a site
    # accounts for either its samplers or a list that is no larger, and the state depends on the net weights
    # and the set of edges seen alone.

    @property
    def _most_listed(self) -> int:
        return self._shape.nbytes // _EDGE_BYTES if self.starts_exact else 0

    @property
    def _samples(self) -> bool:
        """Whether a site can ever get samplers."""
        return bool(self._alpha) and self._most_listed < self._vertices - 1

    @property
    def _most_edges(self) -> int:
        return self._classes * math.comb(self._vertices, 2)

    @property
    def max_nbytes(self) -> float:
        """The ceiling on `nbytes`, with room for buffered updates; infinite for `alpha=0`."""
        if not self._alpha:
            return math.inf
        sampled = self._classes * self._vertices * self._shape.nbytes
        return (sampled if self._samples else self._most_edges * _EDGE_BYTES) + self._buffer_nbytes()

    def break_even(self) -> int | None:
        edges = keys_within(int(self.max_nbytes)) + 1 if self._samples else None
        return edges if edges and edges <= self._most_edges else None

    def structure_name(self) -> str:
        graph = f"{self._vertices:,} vertices and {self._classes:,} cost classes"
        if not self._samples:
            return f"exact edges, for {graph}"
        return f"AGMMST samplers (rounds {self._shape.rounds}, levels {self._shape.levels}), for {graph}"

    def _state_nbytes(self) -> int:
        self._settle()
        return self._codes.nbytes + self._weights.nbytes + self._samplers.nbytes

    # Updates.

    def _clear(self) -> None:
        self._samplers = Samplers(self._vertices, self._shape, self._seed)
        self._codes: Ints = np.empty(0, np.int64)  # sorted
        self._weights: Ints = np.empty(0, np.int64)
        self._waiting: list[tuple[Ints, Ints]] = []
        self._waiting_events = 0

    def _apply(self, codes: NDArray[np.uint64], weights: Ints) -> None:
        step, pair = np.divmod(codes.view(np.int64), self._vertices**2)
        if self._rounding is not None:
            highest, rounded = self._rounding
            step = rounded[np.searchsorted(highest, step + 1)] - 1
        proper = pair % (self._vertices + 1) != 0  # a loop's pair is u * (vertices + 1)
        self._wait(*self._samplers.take((step * self._vertices**2 + pair)[proper], weights[proper]))
        if self._waiting_events > max(self._buffer_length, self._codes.size // 4):
            self._settle()

    def _wait(self, codes: Ints, weights: Ints) -> None:
        if codes.size:
            self._waiting.append((codes, weights))
            self._waiting_events += codes.size
            if len(self._waiting) > _MOST_WAITING:
                codes, weights = map(np.concatenate, zip(*self._waiting, strict=True))
                self._waiting = [(codes, weights)]

    def _settle(self) -> None:
        """Sort the waiting events into the list, and give samplers to the sites that have outgrown it."""
        if not self._waiting:
            return
        codes, weights = map(np.concatenate, zip((self._codes, self._weights), *self._waiting, strict=True))
        order = np.argsort(codes, kind="stable")  # which is quick on the part that is sorted already
        codes, weights = codes[order], weights[order]
        firsts = np.flatnonzero(np.diff(codes, prepend=-1))
        codes, weights = codes[firsts], np.add.reduceat(weights, firsts)
        # A query gets here too. Interrupted, it would leave events both in the samplers and waiting.
        half_changed = self._half_changed
        if self._samples:  # a deleted edge stays, or the order of events would decide who gets samplers
            sites, degrees = np.unique(np.concatenate(sites_of(codes, self._vertices)), return_counts=True)
            self._samplers.open(sites[degrees > self._most_listed])
            self._half_changed = True
            codes, weights = self._samplers.take(codes, weights)
        else:
            codes, weights = codes[weights != 0], weights[weights != 0]
        self._codes, self._weights, self._waiting, self._waiting_events = codes, weights, [], 0
        self._half_changed = half_changed

    def _merge(self, other: Self) -> None:
        events = [(other._codes, other._weights), *other._waiting]
        self._samplers.merge(other._samplers)
        self._codes, self._weights = self._samplers.take(self._codes, self._weights)
        for codes, weights in events:
            self._wait(codes, weights)
        self._settle()

    # The answer.

    def _answer(self) -> int:
        """Kruskal's algorithm: class by class, first the listed edges and then the sampled ones."""
        self._settle()
        vertices, sites = self._vertices, self._samplers.sites
        codes = self._codes[self._weights != 0]
        costs, site_costs = codes // vertices**2 + 1, sites // vertices + 1
        ends = np.concatenate([*sites_of(codes, vertices), sites]) % vertices
        used, places = np.unique(ends, return_inverse=True)
        low, high, nodes = np.split(places, [codes.size, 2 * codes.size])
        parent = np.arange(used.size)

        def listed(start: int, stop: int) -> int:
            return int(costs[start:stop][join_edges(parent, low[start:stop], high[start:stop])].sum())

        total = done = 0
        for start, stop in pairwise([*np.flatnonzero(np.diff(site_costs, prepend=0)).tolist(), sites.size]):
            cost = int(site_costs[start])
            reached = int(np.searchsorted(costs, cost, side="right"))
            total += listed(done, reached) + cost * self._samplers.join(parent, nodes, start, stop)
            done = reached
        return total + listed(done, codes.size)

    # Saving.

    def _parameters(self) -> State:
        accuracy = {"alpha": self._alpha, "delta": self._delta, "exact_start": self.starts_exact}
        return self._edges._asdict() | accuracy

    def identity(self) -> State:
        return self._parameters() | {"shape": self._shape, "seed": self._seed}

    def _save(self) -> State:
        self._settle()
        return {
            "seed": self._seed.hex(),
            "shape": self._shape._asdict(),
            "codes": self._codes,
            "weights": self._weights,
            "sites": self._samplers.sites,
            "cells": self._samplers.cells(),
        }

    def _load(self, state: State) -> None:
        self._seed, shape = bytes.fromhex(state["seed"]), state["shape"]
        if len(self._seed) != SEED_BYTES:
            raise ValueError("the seed is malformed")
        self._shape = SamplerShape(
            whole("levels", shape["levels"], at_least=1, at_most=64),
            whole("rounds", shape["rounds"], at_least=1, at_most=10_000),
            whole("words", shape["words"], at_least=2, at_most=64),
        )
        self._clear()
        all_sites = self._vertices * self._edges.max_cost
        self._codes = _checked_sorted(state["codes"], all_sites * self._vertices)
        self._weights = checked_array(state["weights"], np.int64, self._codes.shape)
        sites = _checked_sorted(state["sites"], all_sites)
        cells = checked_array(state["cells"], np.uint64, (sites.size, *self._shape))
        self._samplers.add(sites, cells, np.arange(sites.size))


def _checked_sorted(value: Any, limit: int) -> Ints:
    array: Ints = checked_array(value, np.int64, (None,))
    if array.size and (array[0] < 0 or array[-1] >= limit or (array[1:] <= array[:-1]).any()):
        raise ValueError("the edges are malformed")
    return array
