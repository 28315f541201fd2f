"""The driver's half: a private series whose panes are in the checkpoint, one set for each group.

Claim. All groups together are (epsilon, delta)-private, at the cost of one series.
Proof. An event is in at most one group, and a replacement keeps its group and time. For a fixed seed, the
estimate of a window and group is a function of their own events, so at most k estimates differ between
neighbouring streams, and `PrivateSeries`'s argument applies unchanged.
"""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import lru_cache, partial
from typing import Any

from dpstream._time.schedule import Schedule
from dpstream._time.units import iso, spell
from dpstream.privacy import _calibrate
from dpstream.privacy._budget import Budget
from dpstream.privacy._plan import Plan
from dpstream.privacy._terms import Terms
from dpstream.query._private_series import PrivateSeries
from dpstream.window._store import fresh
from sketches._core.sketch import Sketch
from sketches._core.summary import Summary

from ._columns import Columns
from ._state import State

_CHARGE = "series"
_LINES_A_FILE = 10_000  # unless one window has more groups
_CACHED_PANES = 16


class Releases(PrivateSeries):
    """Its own summary stays empty, and only supplies the seed and the schedule."""

    def _start(self, template: Summary, terms: Terms, budget: Budget | None) -> None:
        """Without the warning about this machine's memory, since the panes are on disk."""
        self._adopt(_calibrate.tune(terms, template), terms, budget, template._title())
        if not self._summary._mergeable:
            raise TypeError(
                f"{self.sketch._title()} cannot be merged, so it cannot be split over partitions. "
                "Use PrivateSeries, in one process."
            )

    @property
    def schedule(self) -> Schedule:
        return self._summary.schedule

    @property
    def sketch(self) -> Sketch:
        """The empty prototype of every pane."""
        return self._summary._store.sketch

    def plan_for(self, columns: Columns) -> Plan:
        if len(columns.groups) > 1 and self._publisher.one_release_a_seed:
            raise ValueError(
                "delta=0 with these terms is proved for one release only, and the groups share a seed. "
                'Use mechanism "direct", alpha=0 with mechanism "smooth", or delta > 0.'
            )
        return replace(self._plan, max_nbytes=self._plan.max_nbytes * len(columns.groups))

    def attach(self, state: State, title: str, columns: Columns) -> None:
        """Save the seed in a new checkpoint, or take over an old one's."""
        publisher, schedule, terms = self._publisher, self.schedule, self._terms
        parameters = {
            "sketch": title,
            "span": spell(schedule.span),
            "step": spell(schedule.step),
            "start": iso(schedule.origin),
            "end": iso(schedule.bounds(schedule.stop - 1)[1]),
            **asdict(columns),
            **{name: value for name, value in terms.saved().items() if name != "releases"},
            "budget": None if publisher.budget is None else publisher.budget._identity(),
        }
        identity = state.id
        if identity is None:
            publisher.check_affordable(terms.releases)
            state.begin(publisher.id, parameters, self._summary.empty_like())
            return
        self._adopt(state.resume(parameters), terms, publisher.budget, publisher.description)
        self._publisher.id = identity
        if state.closed:
            self._publisher.settle({_CHARGE: terms.releases})

    def check_own(self, state: State) -> None:
        if state.id != self._publisher.id:
            raise ValueError("the checkpoint has been removed or replaced since this series was made.")

    def close(self, state: State, columns: Columns, until: int) -> None:
        """Draw and commit, for every group, the windows that end by `until` and have not been released."""
        schedule = self.schedule
        stop = min(schedule.ending_by(until) + 1, schedule.stop)
        at_once = max(_LINES_A_FILE // len(columns.groups), 1)
        for first in range(state.closed, stop, at_once):
            windows = range(first, min(first + at_once, stop))
            last = windows.stop == schedule.stop
            oldest = schedule.panes_of(windows.stop).stop if last else schedule.panes_of(windows.stop).start
            state.record(windows, self._lines(state, columns, windows), oldest)
            self._publisher.released.clear()  # the checkpoint has them, and never asks for them again

    def _lines(self, state: State, columns: Columns, windows: range) -> str:
        load = lru_cache(min(self.schedule.panes_each, _CACHED_PANES))(state.sketch)
        estimates: dict[str, Callable[[], object]] = {}
        heads: list[dict[str, Any]] = []
        for number, group in enumerate(columns.groups):  # group by group, so that loaded panes serve again
            for window in windows:
                start, end = map(iso, self.schedule.bounds(window))
                panes = state.panes(number, self.schedule.panes_of(window))
                label = self.schedule.label(window) + ("" if group is None else f" {json.dumps(group)}")
                estimates[label] = partial(self._measure_panes, partial(load, number), panes)
                heads.append({"start": start, "end": end} | ({} if group is None else {"group": group}))
        drawn = self._publisher.publish(estimates, _CHARGE, self._terms.releases, 1)
        lines = [
            json.dumps(head | asdict(release)) + "\n" for head, release in zip(heads, drawn, strict=True)
        ]
        return "".join(line for offset in range(len(windows)) for line in lines[offset :: len(windows)])

    def _measure_panes(self, load: Callable[[int], Any], panes: list[int]) -> object:
        merged = fresh(self.sketch)
        for pane in panes:
            merged.merge(load(pane))
        return self._measure(merged)
