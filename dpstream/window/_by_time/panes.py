"""Windows by time for sketches that merge: each event goes to one pane, and a query merges a window's."""

from itertools import pairwise
from typing import Any, Self

from dpstream._time.units import Times
from sketches._core.input.events import Events
from sketches._core.sketch import Sketch

from .time_store import TimeStore, run_starts


class Panes(TimeStore):
    """A merge equals one sketch of all the events, so a window has the sketch's contract, in any order."""

    name = "panes"

    def describe(self) -> str:
        return f"panes, {self.schedule.panes_each:,} a window, each {self.sketch.structure_name()}"

    def _add_sorted(self, events: Events, panes: Times, order: Any) -> None:
        if order is not None:
            events = events.take(order)
        for start, stop in pairwise([*run_starts(panes), len(panes)]):
            self._instance(int(panes[start])).absorb(events.take(slice(start, stop)))

    def window(self, window: int) -> Sketch:
        self.check_live(window)
        panes, merged = self.schedule.panes_of(window), self.sketch.fresh()
        for pane in panes if len(panes) <= len(self.sketches) else sorted(self.sketches):
            if pane in panes and pane in self.sketches:
                merged.merge(self.sketches[pane])
        return merged

    def merge(self, other: Self) -> None:
        for pane, sketch in list(other.sketches.items()):
            self._instance(pane).merge(sketch)
        self.expire(other.live.first)
        self._tidy()

    def _oldest_needed(self) -> int:
        return self.schedule.panes_of(self.live.first).start

    def _held_mass(self) -> int:
        return sum(sketch.mass_held for sketch in self.sketches.values())

    def _most_instances(self) -> int:
        return self.schedule.pane_count + 1  # one more to merge into
