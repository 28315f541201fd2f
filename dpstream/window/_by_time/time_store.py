"""What the back ends by time share: sketches by number, and a clock that only the caller moves.

Nothing that an event does reaches beyond the sketches of the windows that hold it. All of them come from
one prototype, so no event changes a seed, and each leaves its exact phase on its own events alone.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from dpstream._time.schedule import Schedule
from dpstream._time.units import Times, iso
from dpstream.window._store import Store, instance_nbytes
from sketches._core.input.events import MAX_MASS, Events
from sketches._core.params import whole
from sketches._core.protocols import Reading, State
from sketches._core.sketch import Sketch


class TimeStore(Store):
    def __init__(self, sketch: Sketch, schedule: Schedule | list[Any]) -> None:
        super().__init__(sketch)
        self.schedule = schedule if isinstance(schedule, Schedule) else Schedule(*schedule)
        #: The windows that have not expired.
        self.live = self.schedule
        #: Only those that have had an event.
        self.sketches: dict[int, Sketch] = {}

    def settings(self) -> State:
        return {"schedule": self.schedule.saved()}

    def add(self, events: Events, times: Times) -> None:
        """Events that no live window holds are dropped."""
        panes = self.schedule.pane_of(times)
        held = self.live.holds(panes) & bool(self.live.windows)
        if not held.all():
            events, panes = events.take(held), panes[held]
        if len(panes):
            self.mass += events.mass()
            order = None if (panes[1:] >= panes[:-1]).all() else np.argsort(panes, kind="stable")
            self._add_sorted(events, panes if order is None else panes[order], order)

    def _instance(self, number: int) -> Sketch:
        if number not in self.sketches:
            self.sketches[number] = self.sketch.fresh()
        return self.sketches[number]

    def check_live(self, window: int) -> None:
        if window < self.live.first:
            earliest = iso(self.schedule.bounds(self.live.first)[1])
            raise ValueError(
                f"the window {self.schedule.label(window)} reaches back past what a later query has expired. "
                f"Ask in time order; the earliest window left ends at {earliest}."
            )

    def expire(self, window: int) -> None:
        """Forget whatever only the windows before this one need."""
        if window > self.live.first:
            oldest, self.live = self._oldest_needed(), replace(self.live, first=window)
            self._drop(range(oldest, self._oldest_needed()))

    def _drop(self, expired: range) -> None:
        """Forget the sketches of these numbers."""
        self._tidy()

    def _tidy(self) -> None:
        oldest = self._oldest_needed() if self.live.windows else math.inf
        self.sketches = {number: sketch for number, sketch in self.sketches.items() if number >= oldest}
        self.mass = self._held_mass()

    def reading(self, window: int) -> Reading:
        return self.window(window)

    def nbytes(self) -> int:
        return sum(map(instance_nbytes, self.sketches.values()))

    def max_nbytes(self) -> float:
        """Without a start and an end there is no ceiling, since events may be dated at any time."""
        if any(self.schedule.open_ends):
            return math.inf
        return self._most_instances() * self.sketch.instance_ceiling()

    def save(self) -> State:
        return {"first_live": self.live.first, "sketches": sorted(self.sketches.items())}

    def load(self, state: State) -> None:
        self.live = replace(self.schedule, first=state["first_live"])
        for number, sketch in state["sketches"]:
            self.sketches[whole("a sketch's number", number)] = self.checked_instance(sketch)
        self._tidy()
        whole("mass", self.mass, at_most=MAX_MASS)

    @abstractmethod
    def _add_sorted(self, events: Events, panes: Times, order: Any) -> None:
        """`panes` is sorted, and `order` gives each one's event; None if the events are in that order."""

    @abstractmethod
    def window(self, window: int) -> Sketch:
        """A sketch of a live window's events, for reading only."""

    @abstractmethod
    def _oldest_needed(self) -> int: ...

    @abstractmethod
    def _held_mass(self) -> int: ...

    @abstractmethod
    def _most_instances(self) -> int: ...


def run_starts(panes: Times) -> list[int]:
    """Where each run of equal panes starts."""
    return [0, *(np.flatnonzero(panes[1:] != panes[:-1]) + 1).tolist()]
