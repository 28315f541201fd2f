"""Windows by time for sketches that cannot merge: each event goes to every window that holds it."""

from typing import Any

import numpy as np

from dpstream._time.units import Times
from sketches._core.input.events import Events
from sketches._core.sketch import Sketch

from .time_store import TimeStore, run_starts


class OpenWindows(TimeStore):
    """An instance sees its window's events in the order in which they arrived, whatever their times."""

    name = "open windows"

    def describe(self) -> str:
        return f"one instance for each open window, each {self.sketch.structure_name()}"

    def _add_sorted(self, events: Events, panes: Times, order: Any) -> None:
        unfed = self.live.first
        for pane in panes[run_starts(panes)].tolist():
            windows = self.live.windows_of(pane)
            for window in range(max(windows.start, unfed), windows.stop):
                within = self.schedule.panes_of(window)
                rows = slice(*np.searchsorted(panes, [within.start, within.stop]))
                self._instance(window).absorb(events.take(rows if order is None else np.sort(order[rows])))
            unfed = windows.stop

    def window(self, window: int) -> Sketch:
        self.check_live(window)
        return self.sketches.get(window) or self.sketch.fresh()

    def _oldest_needed(self) -> int:
        return self.live.first

    def _held_mass(self) -> int:
        return max((sketch.mass_held for sketch in self.sketches.values()), default=0)

    def _most_instances(self) -> int:
        return len(self.schedule.windows)
