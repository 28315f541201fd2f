"""Windows by time for sketches that merge: each event goes to one pane, and a query merges a window's."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, Self

from dpstream._time.units import Times
from sketches._core.input.events import Events
from sketches._core.protocols import ExactPhase, Number, Reading
from sketches._core.sketch import Sketch

from .time_store import TimeStore, run_starts


class Union(Reading):
    """One window, read from its panes. `panes` gives them anew at each call, so they may be on disk."""

    def __init__(self, prototype: Sketch, panes: Callable[[], Iterable[Sketch]]) -> None:
        self._prototype, self._panes = prototype, panes

    def merged(self) -> Sketch:
        merged = self._prototype.fresh()
        for pane in self._panes():
            merged.merge(pane)
        return merged

    def raw_estimate(self) -> Number:
        return self.merged().raw_estimate()

    def bounded_estimate(self) -> Number:
        return self.merged().bounded_estimate()

    def direct_statistic(self) -> Number:
        return self.merged().direct_statistic()

    def exact_load(self) -> int:
        """That of the fullest pane. An event is in one pane, and a replacement keeps its time."""
        return max((pane.exact_load() for pane in self._panes()), default=0)

    def exact_answer(self) -> Number:
        """Not from `merged`, in which panes that are each exact may have become a table."""
        return self._prototype.exact_union(self._panes)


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

    def exact_phase(self) -> ExactPhase | None:
        return (phase := self.sketch.exact_phase()) and phase._replace(unit=f"{phase.unit} a pane")

    def reading(self, window: int) -> Union:
        self.check_live(window)
        panes = self.schedule.panes_of(window)
        numbers = panes if len(panes) <= len(self.sketches) else sorted(self.sketches)
        held = [self.sketches[pane] for pane in numbers if pane in panes and pane in self.sketches]
        return Union(self.sketch, lambda: held)

    def window(self, window: int) -> Sketch:
        return self.reading(window).merged()

    def merge(self, other: Self) -> None:
        for pane, sketch in list(other.sketches.items()):
            self._instance(pane).merge(sketch)
        self.expire(other.live.first)
        self._tidy()

    def _drop(self, expired: range) -> None:
        """One by one if they are few, so that a long backlog of later panes does not slow each release."""
        if not self.live.windows or len(expired) >= len(self.sketches):
            self._tidy()
        else:
            self.mass -= sum(self.sketches.pop(pane).mass_held for pane in expired if pane in self.sketches)

    def _oldest_needed(self) -> int:
        return self.schedule.panes_of(self.live.first).start

    def _held_mass(self) -> int:
        return sum(sketch.mass_held for sketch in self.sketches.values())

    def _most_instances(self) -> int:
        return self.schedule.pane_count + 1  # one more to merge into
