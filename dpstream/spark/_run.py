"""One use of a checkpoint: from a DataFrame of events, through the executors and the state, to the output."""

import threading
from abc import ABC, abstractmethod
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from dpstream._time.schedule import Schedule
from dpstream._time.units import now

from ._internals import check_alive
from ._output import Fields, Output, as_frame
from ._reader import Partial, Reader
from ._state import State


def windows_due(schedule: Schedule | None, closed: int, until: int) -> range:
    """Those that end by `until` and have not been released. Without a schedule there is one window."""
    return range(closed, 1 if schedule is None else min(schedule.ending_by(until) + 1, schedule.stop))


def panes_in(schedule: Schedule | None, windows: range) -> range:
    """From their first pane to their last. Without a schedule the one window is one pane."""
    if schedule is None or not windows:
        return windows
    return range(schedule.panes_of(windows[0]).start, schedule.panes_of(windows[-1]).stop)


class Run(ABC):
    """Holds the checkpoint's lock and the seed's broadcast until `close`."""

    def __init__(
        self,
        selected: Any,
        schedule: Schedule | None,
        fields: Fields,
        folder: Path,
        output: str | None,
        patience: float,
    ) -> None:
        self.stop = threading.Event()
        self.endless = schedule is not None and schedule.open_ends[1]
        self._selected, self._spark = selected, selected.sparkSession
        self._schedule, self._fields = schedule, fields
        self._present = now()
        self._drawn_from = 0  # the first window of the latest draw
        with ExitStack() as stack:
            self._state = state = self._open(folder, stack)
            state.check_source("streaming" if selected.isStreaming else "batch")
            self._reader = None
            if selected.isStreaming:
                self._reader = Reader(selected, folder, state, self._take, self.stop, patience)
            self._output = None if output is None else Output(self._spark, output, state)
            self._resources = stack.pop_all()

    @abstractmethod
    def _open(self, folder: Path, resources: ExitStack) -> State:
        """The state, once it is known to be this job's own."""

    @abstractmethod
    def _take(self, frame: Any) -> list[Partial]:
        """What the state is to be given for a micro-batch."""

    @abstractmethod
    def _release(self, until: int) -> None:
        """Draw and commit the windows that end by `until`. A stream has been read, and a batch has not."""

    def _metadata(self, since: int) -> dict[str, Any]:
        """For some columns of the releases from this window on."""
        return {}

    def close(self) -> None:
        self._resources.close()

    def check_spark(self) -> None:
        check_alive(self._spark.sparkContext)

    def close_windows(self, until: int) -> bool:
        """Read what the source holds, then draw the windows that end by `until`. True if none is left."""
        stop, before = 1 if self._schedule is None else self._schedule.stop, self._state.closed
        self._present = max(now(), until)  # once for a whole read, whose length depends on the events
        if before < stop:
            if self._reader is not None:
                self._reader.read(panes_in(self._schedule, windows_due(self._schedule, before, until)))
            self._release(until)
        if self._state.closed > before:
            self._drawn_from = before
        return self._state.closed == stop

    def show(self) -> None:
        """Write what has been drawn to the output, if there is one."""
        if self._output is not None:
            self._output.flush()

    def forget(self) -> None:
        """Once the releases have been handed over, a series without an end keeps only its latest draw."""
        if self.endless:
            self._state.forget(self._drawn_from)

    def publish(self) -> None:
        self.show()
        self.forget()

    @property
    def closed(self) -> int:
        """The number of windows that have been released."""
        return self._state.closed

    def frame(self, since: int) -> Any:
        return as_frame(self._spark, self._fields, self._state.releases(since), self._metadata(since))

    def stream(self) -> Any:
        assert self._output is not None
        return self._output.stream(self._fields)
