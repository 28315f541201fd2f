"""A private table whose users are bounded by Spark's executors."""

import os
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from dpstream._time.units import LAST, now
from dpstream.metrics import Sketched
from dpstream.privacy._budget import Budget
from dpstream.privacy._tables.plan import TablePlan
from dpstream.privacy._tables.question import Metric
from dpstream.query._tally.design import TableDesign
from sketches._core.params import brief

from .._columns import check_mode
from .._job import Job, check_apart
from .._reader import Partial
from .._run import Run, panes_in, windows_due
from .._tasks import LARGE_ROWS, MANY_ROWS, broadcast
from .releases import TableReleases, fields_of
from .rows import Rows
from .shard import PARCELS, Tasks, recipe_of
from .shuffle import shuffled
from .state import TableState
from .store import Store


class SparkTable(Job):
    """`PrivateTable` for a Spark DataFrame, with the methods of `SparkSeries`.

    Rows are shuffled by user and bounded on the executors, each task within `memory`. The driver gets sums
    over all users, and draws the noise. `on_invalid`, `checkpoint`, `output` and `patience` are as for
    `SparkSeries`. A stream keeps its users' totals in `store`, a folder that every executor can read and
    write, and that is as sensitive as the data. In local mode it defaults to one inside the checkpoint.
    docs/spark-tables.md is the guide.
    """

    def __init__(
        self,
        metrics: Mapping[str, Metric],
        *,
        user: Any,
        by: Any = None,
        epsilon: float,
        delta: float = 1e-6,
        confidence: float = 0.95,
        groups: Any = None,
        max_groups: int | None = None,
        time: str | None = None,
        span: Any = None,
        step: Any = None,
        start: Any = None,
        end: Any = None,
        per: Any = None,
        calendar: Any = None,
        memory: int | str | None = None,
        budget: Budget | None = None,
        on_invalid: str = "clip",
        checkpoint: str | os.PathLike[str] | None = None,
        store: str | os.PathLike[str] | None = None,
        output: str | os.PathLike[str] | None = None,
        patience: Any = "2m",
    ) -> None:
        _refuse_sketches(metrics)
        check_mode(on_invalid)
        self._releases = TableReleases(TableDesign.among(locals()), budget)
        self._rows = Rows(self._releases.question, on_invalid)
        self._store = None if store is None else os.fspath(store)
        if self._store is not None and checkpoint is None:
            raise TypeError("store= needs checkpoint=, which lists the files in it that count.")
        if self._store is not None and output is not None:
            check_apart("store", self._store, os.fspath(output))
        super().__init__(self._releases.question.schedule, checkpoint, output, patience)
        with closing(TableState(self._folder)) as state:
            self._releases.attach(state, on_invalid)

    @property
    def plan(self) -> TablePlan:
        """What is protected, how users are bounded and the noise. It is public, and no data changes it."""
        return self._releases.design.plan

    def _run(self, events: Any) -> Run:
        master = events.sparkSession.sparkContext.master
        if events.isStreaming and self._store is None and master.partition("[")[0] not in _ONE_MACHINE:
            raise TypeError(
                f"on {master}, a stream needs store=: a folder for the users' totals that every executor can "
                "read and write, such as one on HDFS."
            )
        store = self._store or f"file:{self._folder / 'totals'}"
        return _TableRun(
            events, self._releases, self._rows, store, self._folder, self._output, self._patience
        )

    def __repr__(self) -> str:
        return f"<SparkTable of {self._releases.design.description}: epsilon {self.plan.epsilon:g}>"


_ONE_MACHINE = ("local", "local-cluster")


def _refuse_sketches(metrics: Any) -> None:
    for name, metric in metrics.items() if isinstance(metrics, Mapping) else ():
        if isinstance(metric, Sketched):
            raise TypeError(
                f"{brief(name)} is Sketched, which a SparkTable does not take. For a sketch a group, use "
                "SparkSeries(sketch, group=..., groups=[...])."
            )


class _TableRun(Run):
    _state: TableState

    def __init__(
        self,
        events: Any,
        releases: TableReleases,
        rows: Rows,
        store: str,
        folder: Path,
        output: str | None,
        patience: float,
    ) -> None:
        self._releases, self._rows, self._store_folder = releases, rows, store
        self._began = now()
        question = releases.question
        super().__init__(
            rows.select(events), question.schedule, fields_of(question), folder, output, patience
        )

    def _open(self, folder: Path, resources: ExitStack) -> TableState:
        state = resources.enter_context(closing(TableState(folder)))
        self._releases.check_own(state)
        if self._selected.isStreaming:
            self._store = Store(self._spark, f"{self._store_folder}/{state.id}", state)
        self._recipe = resources.enter_context(
            broadcast(self._spark, recipe_of(self._releases.design.summary))
        )
        return state

    @property
    def _tasks(self) -> Tasks:
        return Tasks(self._recipe, self._state.closed)

    def close_windows(self, until: int) -> bool:
        self._began = now()
        finished = super().close_windows(until)
        if (
            self._selected.isStreaming
        ):  # even if nothing was left to release, since a crash may have come first
            self._store.tidy(self._tasks, self._releases.oldest_pane(self._state.closed))
        return finished

    def _parcels(self, frame: Any) -> Any:
        """What is too far ahead goes by the clock at the start of the read, since rows decide its length."""
        schedule, horizon = self._schedule, LAST + 1
        if schedule is not None and self.endless:
            horizon = max(self._began, schedule.bounds(self._state.closed)[0]) + schedule.lead
        return frame.mapInArrow(partial(self._tasks.pack, self._rows.on_invalid, horizon), PARCELS)

    def _take(self, frame: Any) -> list[Partial]:
        return self._store.write(self._parcels(frame), MANY_ROWS)

    def _release(self, until: int) -> None:
        state = self._state
        if due := windows_due(self._schedule, state.closed, until):
            if self._selected.isStreaming:
                parcels, settings = (
                    self._store.read(state.segments(panes_in(self._schedule, due))),
                    LARGE_ROWS,
                )
            else:
                parcels, settings = self._parcels(self._selected), MANY_ROWS
            with shuffled(parcels, self._tasks, settings) as reading:
                self._releases.close(state, reading, due)

    def _metadata(self, since: int) -> dict[str, Any]:
        """Each metric's bound; in a series, that of each window that has rows, by the window's start."""
        kept, metrics = self._state.bounds(since), self._releases.question.metrics
        if self._schedule is None:
            return {name: {"bound": bound} for bounds in kept for name, bound in bounds.items()}
        windows = [window for bounds in kept for window in bounds]
        return {name: {"bounds": {each["start"]: each[name] for each in windows}} for name in metrics}
