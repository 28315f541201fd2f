"""Windows by count for any sketch: keep the window's events, and run a sketch over them at each query."""

import math

from dpstream.window._store import CountStore
from sketches._core.contract import DEFAULT_ETA
from sketches._core.input.events import Events
from sketches._core.protocols import Footprint, Reading, State
from sketches._core.sketch import Sketch

from .backlog import Backlog

_FOLDING = 3  # tables' worth of memory while exact counts grow, are listed and are folded into one
_AFFORDABLE_NBYTES = 2**28  # up to which an exact answer is worth more than any saving


class Ring(CountStore):
    """It has the contract and any per-seed bound of its sketch, and takes deletions if that does."""

    name = "ring"

    def __init__(self, sketch: Sketch, length: int) -> None:
        super().__init__(sketch, length)
        self._events = Backlog(sketch)

    @classmethod
    def over(cls, sketch: Sketch, length: int, template: Sketch | None = None) -> "Ring":
        """It counts exactly, unless `exact_start` is off or the table saves much memory at each query.

        `template` is what `sketch` was tuned from, if that took away its exact start.
        """
        template = template or sketch
        table_pays = length * Footprint().exact_event > max(_FOLDING * sketch.max_nbytes, _AFFORDABLE_NBYTES)
        exact = template.starts_exact and not table_pays
        return cls(template.retuned(0.0, DEFAULT_ETA) if exact else sketch.fresh(), length)

    def describe(self) -> str:
        into = self.sketch.structure_name()
        return f"a ring of the last {self.length:,} events, read at each query into {into}"

    def add(self, events: Events) -> None:
        self._events.append_keeping(events, self.length)
        self.mass = self._events.mass

    def reading(self) -> Reading:
        """A shift is a replacement, so it too moves the number of keys by at most 1."""
        return self._events.feed(self.sketch.fresh())

    def nbytes(self) -> int:
        return self._events.nbytes()

    def max_nbytes(self) -> float:
        return self._events.max_nbytes(self.length)

    def working_nbytes(self) -> float:
        """The sketch that a query reads the events into."""
        ceiling = self.sketch.instance_ceiling() * (_FOLDING if self.sketch.starts_exact else 1)
        if ceiling == math.inf:
            ceiling = self.length * self.sketch.footprint.exact_event
        return ceiling + self._events.spare_nbytes(self.length)

    def save(self) -> State:
        return self._events.save()

    def load(self, state: State) -> None:
        self._events.load(state, self.length)
        self.mass = self._events.mass
