"""The exact LIS of a window by count, from one row of tails that stands for every suffix at once.

The rows of a stream's suffixes are nested (see `LIS`). So stamp each tail with the latest start
whose row holds it: the row from start s is the tails stamped s or later. A new value is in every row, and
each row loses its own successor of that value. Going right from the value, a tail whose stamp exceeds all
before it is the successor for just the starts between that maximum and its stamp, so it takes the maximum
as its stamp. The first such tail leaves every row.

That scan is linear in the row, so the row is capped at about twice its length on random values. While it is
full, events wait in a ring, and a query runs them through the window's row. Either way the answer is exact.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dpstream.window._store import CountStore
from sketches._core.container import checked_array
from sketches._core.input.events import Events, plain
from sketches._core.kernels.jit import kernel
from sketches._core.protocols import Number, Reading, State
from sketches._core.sketch import Sketch
from sketches._exact.lis import LIS, Floats, successor

from .backlog import Backlog

_LAST_POSITION = 2**62
_GROUP = 32  # stamps compared at a time, in a loop that vectorises


class NestedTails(CountStore, Reading):
    name = "nested tails"
    sketch: LIS

    def __init__(self, sketch: Sketch, length: int) -> None:
        if not isinstance(sketch, LIS):
            raise ValueError("nested tails need a LIS")
        super().__init__(sketch, length)
        self._strict = sketch.identity()["strict"]
        self._most = 4 * math.isqrt(length)
        self._row: Floats = np.empty((2, 0))  # the tails, and their remainders
        self._stamps: NDArray[np.int64] = np.empty(0, np.int64)
        self._waiting = Backlog(sketch)

    def describe(self) -> str:
        return (
            f"exact nested tails for the last {self.length:,} events, with a ring of the latest while the "
            f"answer is above {self._most:,}"
        )

    def add(self, events: Events) -> None:
        if self._waiting.stop + len(events.codes) > _LAST_POSITION:
            raise OverflowError("the stream would be longer than 2**62 events. Start a new window.")
        waiting = self._waiting
        waiting.append_keeping(events, self.length)
        live = self._stamps >= waiting.stop - self.length
        count = int(np.count_nonzero(live))
        room = min(count + len(waiting), self._most)
        row, stamps = np.empty((2, room)), np.empty(room, np.int64)
        row[:, :count], stamps[:count] = self._row[:, live], self._stamps[live]
        position = waiting.start
        for codes, _ in waiting:
            done, count = _fold(row[0], row[1], stamps, count, plain(codes), position, self._strict)
            position += done
            if done < len(codes):
                break
        waiting.drop_before(position)
        self._row, self._stamps = row[:, :count].copy(), stamps[:count].copy()

    def reading(self) -> Reading:
        return self

    def raw_estimate(self) -> Number:
        if not self._waiting:
            return len(self._stamps)
        sketch = self.sketch.empty_like()
        sketch.absorb(Events(self._row.T))  # a row is increasing, so as a stream it gives itself
        return self._waiting.feed(sketch).raw_estimate()

    def nbytes(self) -> int:
        return self._row.nbytes + self._stamps.nbytes + self._waiting.nbytes()

    def max_nbytes(self) -> float:
        return 24 * self._most + self._waiting.max_nbytes(self.length)

    def working_nbytes(self) -> float:
        """Two copies of the row while it changes; or a query's row, with its remainders, while it grows."""
        return 48 * max(self._most, self.length) + self._waiting.spare_nbytes(self.length)

    def save(self) -> State:
        return {"row": self._row, "stamps": self._stamps, "waiting": self._waiting.save()}

    def load(self, state: State) -> None:
        self._stamps = checked_array(state["stamps"], np.int64, (None,))
        self._row = checked_array(state["row"], np.float64, (2, len(self._stamps)))
        self._waiting.load(state["waiting"], self.length)
        if len(self._stamps) > self._most or self._waiting.stop > _LAST_POSITION:
            raise ValueError("the row of tails is too long")
        if np.isnan(self._row).any() or (self._row[0, 1:] < self._row[0, :-1]).any():
            raise ValueError("the tails are not in order")


@kernel
def _fold(
    tails: Floats,
    remainders: Floats,
    stamps: NDArray[np.int64],
    count: int,
    codes: Floats,
    position: int,
    strict: bool,
) -> tuple[int, int]:
    """Stops at a value that needs more room. Returns the number taken, and the row's length."""
    for i in range(codes.shape[0]):
        at = successor(tails, remainders, count, codes[i, 0], codes[i, 1], strict)
        if at == stamps.size:
            return i, count
        if at == count:
            count += 1
        else:
            _pass_down(stamps[at + 1 : count], stamps[at])
        tails[at], remainders[at], stamps[at] = codes[i, 0], codes[i, 1], position + i
    return codes.shape[0], count


@kernel
def _pass_down(stamps: NDArray[np.int64], highest: int) -> None:
    """Each stamp that exceeds all before it takes the highest of those."""
    for start in range(0, stamps.size, _GROUP):
        group = stamps[start : start + _GROUP]
        if group.size == _GROUP:
            above = 0
            for j in range(_GROUP):
                above |= highest - group[j]
            if above >= 0:
                continue
        for j in range(group.size):
            group[j], highest = min(group[j], highest), max(group[j], highest)
