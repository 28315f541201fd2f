"""Distinct keys in a window by count: each cell of a distinct counter holds the position that last hit it.

The cells last hit within the window are exactly those that a `DistinctCount` of the window's events would
set. So the contract and the per-seed bound are that sketch's, and no window has more keys than events.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpstream.window._store import CountStore
from sketches import DistinctCount
from sketches._core.container import checked_array
from sketches._core.input.events import BLOCK, Events, plain
from sketches._core.kernels.jit import kernel
from sketches._core.kernels.prf import U, hash_block
from sketches._core.params import whole
from sketches._core.protocols import ExactPhase, Number, Reading, State
from sketches._core.sketch import Sketch
from sketches._distinct.occupancy import cell_of

from .backlog import Backlog

_LAST_POSITION = 2**63 - 1
_RUN = 1024  # keys hashed at a time, so that their hashes stay in the first-level cache


class LastSeen(CountStore, Reading):
    """With `exact_start`, it keeps the events themselves until they could take half the cells' memory."""

    name = "last seen"
    sketch: DistinctCount

    def __init__(self, sketch: Sketch, length: int) -> None:
        if not isinstance(sketch, DistinctCount) or not (matrix := sketch.cell_matrix()):
            raise ValueError("last-seen cells need the table of a DistinctCount")
        super().__init__(sketch, length)
        self._matrix, self._size = matrix, matrix[0] * matrix[1]
        self._early = Backlog(sketch)
        self._most_early = min(self._size // 4, length) if sketch.starts_exact else 0
        self._cells: NDArray[np.int64] | None = None
        self._position = 0  # of the latest event, counting from 1; a cell that was never hit holds 0

    @classmethod
    def over(
        cls, sketch: DistinctCount, length: int, rho: float, eta: float, noise: float = 0.0
    ) -> "LastSeen | None":
        """None if no table reaches this accuracy. With `noise` it is for "direct"."""
        sketch = sketch.bounded(length)
        prototype = (
            sketch.tuned_direct(rho, eta, noise, exact_start=True) if noise else sketch.retuned(rho, eta)
        )
        return cls(prototype, length) if prototype.cell_matrix() else None

    def describe(self) -> str:
        sizes = f"levels {self._matrix[0]}, buckets {self._matrix[1]:,}"
        return f"last-seen cells ({sizes}) for the last {self.length:,} events"

    def exact_phase(self) -> ExactPhase | None:
        return ExactPhase(self._most_early, "events") if self._most_early else None

    def exact_load(self) -> int:
        return self._position

    def add(self, events: Events) -> None:
        if self._position + len(events.codes) > _LAST_POSITION:
            raise OverflowError("the stream would be longer than 2**63 events. Start a new window.")
        if self._cells is None and self._position + len(events.codes) <= self._most_early:
            self._early.append(
                Events(events.codes, None if events.weights is None else np.sign(events.weights))
            )
        else:
            self._cells, self._early = self._as_cells(), Backlog(self.sketch)
            self._stamp(self._cells, events, self._position)
        self._position += len(events.codes)

    def _as_cells(self) -> NDArray[np.int64]:
        """The cells, or new ones for the early events."""
        if self._cells is not None:
            return self._cells
        cells, position = np.zeros(self._size, np.int64), 0
        for events in self._early:
            self._stamp(cells, events, position)
            position += len(events.codes)
        return cells

    def _stamp(self, cells: NDArray[np.int64], events: Events, position: int) -> None:
        table = cells, *self._matrix
        for at in range(0, len(events.codes), BLOCK):
            codes, weights = events.take(slice(at, at + BLOCK))
            _stamp_block(*table, plain(codes), None if weights is None else plain(weights), position + at)

    def reading(self) -> Reading:
        return self

    def raw_estimate(self) -> Number:
        if self._cells is not None:
            return self.sketch.from_direct(self.direct_statistic())
        if not self._early.mass:
            return 0
        codes = np.concatenate([codes for events in self._early for codes, _ in events.blocks()])
        codes.sort()
        return 1 + int(np.count_nonzero(codes[1:] != codes[:-1]))

    def direct_statistic(self) -> int:
        if not self._position:
            return 0
        return int(np.count_nonzero(self._as_cells() > max(self._position - self.length, 0)))

    def nbytes(self) -> int:
        return self._early.nbytes() if self._cells is None else self._cells.nbytes

    def max_nbytes(self) -> float:
        return 8 * self._size

    def working_nbytes(self) -> float:
        """The early events while they move into the cells, or a query's flag for each cell."""
        early = self._early.max_nbytes(self._most_early) + self._early.spare_nbytes(self._most_early)
        return max(early, self._size)

    def save(self) -> State:
        return {"position": self._position, "early": self._early.save(), "cells": self._cells}

    def load(self, state: State) -> None:
        self._position = whole("position", state["position"], at_least=0, at_most=_LAST_POSITION)
        self._early.load(state["early"], self._most_early)
        if state["cells"] is not None:
            self._cells = checked_array(state["cells"], np.int64, (self._size,))
        elif len(self._early) != self._position:
            raise ValueError("the early events are incomplete")


@kernel
def _stamp_block(
    cells: NDArray[np.int64],
    levels: int,
    buckets: int,
    key: NDArray[np.uint64],
    codes: NDArray[np.uint64],
    weights: Any,
    position: int,
) -> None:
    """An event of weight 0 takes up a position, and hits no cell."""
    places = np.empty(_RUN, np.uint64)
    for start in range(0, codes.size, _RUN):
        run = codes[start : start + _RUN]
        hash_block(key, run, places)
        for i in range(run.size):
            places[i] = cell_of(places[i], U(levels), U(buckets))
        for i in range(run.size):  # a loop of its own, so that many cache misses overlap
            if weights is None or weights[start + i]:
                cells[places[i]] = position + start + i + 1
