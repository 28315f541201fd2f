"""The driver's half: a private series whose panes are in the checkpoint, one set for each group.

Claim. All groups together are (epsilon, delta)-private, at the cost of one series.
Proof. An event is in at most one group, and a replacement keeps its group and time. For a fixed seed, the
estimate of a window and group is a function of their own events, so at most k estimates differ between
neighbouring streams, and `PrivateSeries`'s argument applies unchanged.
"""

import json
from collections.abc import Callable
from dataclasses import fields, replace
from functools import lru_cache, partial
from typing import Any

from dpstream._time.schedule import Schedule
from dpstream._time.units import iso
from dpstream.privacy._budget import Budget
from dpstream.privacy._design import Design
from dpstream.privacy._plan import Plan
from dpstream.privacy._publisher import Publisher
from dpstream.privacy._release import Release
from dpstream.query._private_series import CHARGE
from dpstream.window._by_time.panes import Union
from dpstream.window._scheduled_windows import ScheduledWindows
from sketches._core.protocols import Reading
from sketches._core.sketch import Sketch

from ._answers import Answers, Forecast, Known
from ._codec import Codec
from ._columns import Columns
from ._run import panes_in, windows_due
from ._state import State

_LINES_A_FILE = 10_000  # unless one window has more groups
_CACHED_PANES = 16
_SMALL_SKETCH = 1 << 15  # bytes, beyond which sending one takes longer than loading it
_WORTH_A_JOB = 2000  # releases
_FIELDS = [field.name for field in fields(Release)]


class Releases:
    """`design` is that of a series. Its summary stays empty, and only supplies the seed and the schedule."""

    def __init__(self, design: Design[ScheduledWindows], budget: Budget | None) -> None:
        self._design = design
        self._publisher = Publisher(design.terms, design.mechanism, budget, design.description)
        if not design.summary.mergeable:
            raise TypeError(
                f"{self.sketch.statistic_name()} cannot be merged, so it cannot be split over partitions. "
                "Use PrivateSeries, in one process."
            )

    @property
    def schedule(self) -> Schedule:
        return self._design.summary.schedule

    @property
    def sketch(self) -> Sketch:
        """The empty prototype of every pane."""
        return self._design.summary.prototype

    def plan_for(self, columns: Columns) -> Plan:
        plan = self._design.plan
        return replace(plan, max_nbytes=plan.max_nbytes * len(columns.groups))

    def attach(self, state: State, title: str, columns: Columns) -> None:
        """Save the seed in a new checkpoint, or take over an old one's."""
        publisher, schedule, terms = self._publisher, self.schedule, self._design.terms
        parameters = {
            "sketch": title,
            "span": schedule.span_text,
            "step": schedule.step_text,
            "start": schedule.label(0).partition("/")[0],
            "end": None if schedule.open_ends[1] else schedule.label(schedule.stop - 1).partition("/")[2],
            "calendar": schedule.calendar,
            **vars(columns),
            **{name: value for name, value in terms.saved().items() if name != "releases"},
            "budget": publisher.budget_identity,
        }
        identity = state.id
        if identity is None:
            publisher.check_affordable()
            state.begin(
                publisher.id, parameters, self._design.saved()["rule"], self._design.summary.empty_like()
            )
            return
        rule, summary = state.resume(parameters)
        self._design = Design.restored(terms.saved() | {"rule": rule}, summary)
        self._publisher = Publisher(terms, self._design.mechanism, publisher.budget, publisher.description)
        self._publisher.id = identity
        if state.closed:
            self._publisher.settle({CHARGE: terms.releases})

    def check_own(self, state: State) -> None:
        if state.id != self._publisher.id:
            raise ValueError("the checkpoint has been removed or replaced since this series was made.")

    def close(self, state: State, columns: Columns, until: int, spark: Any = None) -> None:
        """Draw and commit, for every group, the windows that end by `until` and have not been released.

        With a `spark` session, executors may share the work.
        """
        schedule = self.schedule
        stop = windows_due(schedule, state.closed, until).stop
        at_once = max(_LINES_A_FILE // len(columns.groups), 1)
        self._publisher.endless = schedule.open_ends[1]
        self._publisher.forget(state.closed, lambda _: True)  # what a failed commit drew still stands
        for first in range(state.closed, stop, at_once):
            windows = range(first, min(first + at_once, stop))
            last = windows.stop == schedule.stop
            oldest = schedule.panes_of(windows.stop).stop if last else schedule.panes_of(windows.stop).start
            state.record(windows, self._lines(state, columns, windows, spark), oldest)
            self._publisher.forget(windows.stop, lambda _: False)  # the checkpoint never asks for them again

    def _lines(self, state: State, columns: Columns, windows: range, spark: Any) -> str:
        schedule, every = self.schedule, panes_in(self.schedule, windows)
        load: Callable[[int, int], Any] = lru_cache(min(schedule.panes_each, _CACHED_PANES))(state.sketch)
        sizes, empty = state.sizes(every), Known({}, partial(Union, self.sketch, list))
        known = {} if spark is None else self._foreseen(spark, state, windows, sizes)
        spans = [(window, schedule.label(window), schedule.panes_of(window)) for window in windows]
        names = ["" if group is None else f" {json.dumps(group)}" for group in columns.groups]

        def reading(number: int, window: int, among: range) -> Reading:
            held = sizes.get(number, {})
            candidates, others = (among, held) if len(among) < len(held) else (held, among)
            if not (panes := [pane for pane in candidates if pane in others]):
                return empty
            union = partial(Union, self.sketch, lambda: (load(number, pane) for pane in panes))
            return Known(known.get((number, window), {}), union)

        readings = {  # group by group, so that loaded panes serve again
            label + name: partial(reading, number, window, among)
            for number, name in enumerate(names)
            for window, label, among in spans
        }
        drawn = self._publisher.publish(readings, CHARGE, self._design.terms.releases, 1)
        lines = []
        for offset, window in enumerate(windows):
            ends = dict(zip(("start", "end"), map(iso, schedule.bounds(window)), strict=True))
            for group, release in zip(columns.groups, drawn[offset :: len(windows)], strict=True):
                head = ends if group is None else ends | {"group": group}
                lines.append(json.dumps(head | {name: getattr(release, name) for name in _FIELDS}) + "\n")
        return "".join(lines)

    def _foreseen(
        self, spark: Any, state: State, windows: range, sizes: dict[int, dict[int, int]]
    ) -> dict[tuple[int, int], Answers]:
        """Answers from the executors, if there are enough small groups to pay for a job."""
        small = {number for number, held in sizes.items() if max(held.values()) <= _SMALL_SKETCH}
        if len(small) * len(windows) < _WORTH_A_JOB or Codec.of(self.sketch).pickled:
            return {}
        mechanism, probe = self._design.mechanism, Known({}, partial(Union, self.sketch, list))
        mechanism.read(probe)
        forecast = Forecast(
            self.schedule, windows, tuple(probe.answers), getattr(mechanism, "safe_load", None)
        )
        panes = panes_in(self.schedule, windows)
        groups = ((number, state.saved(number, panes)) for number in small)
        return forecast.answers(spark, Codec.of(self.sketch).dumps(self.sketch), groups)
