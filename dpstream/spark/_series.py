"""A private series whose events are sketched by Spark's executors."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from dpstream._time.units import LAST
from dpstream.privacy._budget import Budget
from dpstream.privacy._plan import Plan
from dpstream.query._private_series import design_series
from dpstream.window._store import as_sketch

from ._codec import Codec
from ._columns import Columns
from ._job import Job
from ._partials import Partials
from ._reader import Partial
from ._releases import Releases
from ._run import Run
from ._state import State
from ._tasks import broadcast


class SparkSeries(Job):
    """`PrivateSeries` for a Spark DataFrame: a release for each window of a schedule and each listed group.

    `key` (one name or several; optional for `Sum`), `time`, `weight` and `group` name columns, and `groups`
    is the public list of the values to release. `epsilon` and `delta` pay for all windows and groups.
    A row with a null or an unusable value is dropped, and a weight beyond `max_weight` is clipped to it;
    `on_invalid="skip"` drops that row too, and `"stop"` fails the job for either.

    `checkpoint` is a folder on the driver's own disk, which is as sensitive as the data. A series made
    with the same one continues from it. `output` is a folder for the releases, anywhere that Spark can write.
    `patience` is how long to read a source that does not say where it ends, before giving up with an error.
    """

    def __init__(
        self,
        sketch: Any,
        *,
        key: str | Sequence[str] | None = None,
        time: str,
        weight: str | None = None,
        group: str | None = None,
        groups: Iterable[str] | Iterable[int] | None = None,
        span: Any,
        step: Any = None,
        start: Any,
        end: Any = None,
        calendar: Any = None,
        epsilon: float,
        delta: float = 1e-6,
        alpha: float = 0.1,
        confidence: float = 0.95,
        mechanism: str = "smooth",
        max_weight: int = 1,
        max_value: float | None = None,
        budget: Budget | None = None,
        allow_measured: bool = False,
        memory: int | str | None = None,
        on_invalid: str = "clip",
        checkpoint: str | os.PathLike[str] | None = None,
        output: str | os.PathLike[str] | None = None,
        patience: Any = "2m",
    ) -> None:
        template = as_sketch(sketch)
        self._columns = Columns.checked(template, key, time, weight, group, groups, on_invalid)
        self._releases = Releases(design_series(template, locals(), len(self._columns.groups)), budget)
        self._codec = Codec.of(template)
        super().__init__(self._releases.schedule, checkpoint, output, patience)
        with closing(State(self._folder, self._codec)) as state:
            self._releases.attach(state, template.statistic_name(), self._columns)

    @property
    def plan(self) -> Plan:
        """The guarantee and the error of each release, and the ceiling on all groups' state. It is public."""
        return self._releases.plan_for(self._columns)

    def _run(self, events: Any) -> Run:
        return _SeriesRun(
            events, self._releases, self._columns, self._codec, self._folder, self._output, self._patience
        )

    def __repr__(self) -> str:
        plan, name = self.plan, self._releases.sketch.statistic_name()
        return f"<SparkSeries of {name}: epsilon {plan.epsilon:g}, {plan.mechanism}>"


class _SeriesRun(Run):
    def __init__(
        self,
        events: Any,
        releases: Releases,
        columns: Columns,
        codec: Codec,
        folder: Path,
        output: str | None,
        patience: float,
    ) -> None:
        self._releases, self._columns, self._codec = releases, columns, codec
        selected = columns.select(events, releases.sketch)
        super().__init__(selected, releases.schedule, columns.fields, folder, output, patience)

    def _open(self, folder: Path, resources: ExitStack) -> State:
        state = resources.enter_context(closing(State(folder, self._codec)))
        self._releases.check_own(state)
        self._prototype = resources.enter_context(
            broadcast(self._spark, self._codec.dumps(self._releases.sketch))
        )
        return state

    def _take(self, frame: Any) -> list[Partial]:
        live = replace(self._releases.schedule, first=self._state.closed)
        if live.open_ends[1]:
            horizon = max(self._present, live.bounds(live.first)[0]) + live.lead
            live = replace(live, stop=live.starting_by(min(horizon, LAST)) + 1)
        return Partials(self._prototype, live, self._columns, self._codec).collect(frame)

    def _release(self, until: int) -> None:
        if not self._selected.isStreaming:
            self._state.add(self._take(self._selected), None)
        self._releases.close(self._state, self._columns, until, self._spark)
