"""One use of a checkpoint: from a DataFrame of events, through the executors and the state, to the output."""

import threading
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dpstream._time.units import LAST, now

from ._codec import Codec
from ._columns import Columns
from ._internals import check_alive
from ._output import Output, as_frame
from ._partials import Partials
from ._reader import Partial, Reader
from ._releases import Releases
from ._state import State


class Run:
    """Holds the checkpoint's lock and the seed's broadcast until `close`."""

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
        self.stop = threading.Event()
        self._spark, self._releases, self._columns, self._codec = (
            events.sparkSession,
            releases,
            columns,
            codec,
        )
        self._present = now()
        self._drawn_from = 0  # the first window of the latest draw
        self._selected = columns.select(events, releases.sketch)
        with ExitStack() as stack:
            self._state = state = State(folder, codec)
            stack.callback(state.close)
            releases.check_own(state)
            state.check_source("streaming" if events.isStreaming else "batch")
            self._reader = None
            if events.isStreaming:
                self._reader = Reader(self._selected, folder, state, self._sketch, self.stop, patience)
            self._output = None if output is None else Output(self._spark, output, state)
            self._prototype = self._spark.sparkContext.broadcast(codec.dumps(releases.sketch))
            self._resources = stack.pop_all()

    def close(self) -> None:
        with self._resources, suppress(Exception):  # Spark may have stopped, and the broadcast with it
            self._prototype.destroy()

    def check_spark(self) -> None:
        check_alive(self._spark.sparkContext)

    def close_windows(self, until: int) -> bool:
        """Read what the source holds, then draw the windows that end by `until`. True if none is left."""
        stop, before = self._releases.schedule.stop, self._state.closed
        self._present = max(now(), until)  # once for a whole read, whose length depends on the events
        if before < stop:
            if self._reader is None:
                self._state.add(self._sketch(self._selected), None)
            else:
                self._reader.read(self._due_panes(until))
            self._releases.close(self._state, self._columns, until)
        if self._state.closed > before:
            self._drawn_from = before
        return self._state.closed == stop

    def _due_panes(self, until: int) -> range:
        schedule, first = self._releases.schedule, self._state.closed
        last = min(schedule.ending_by(until), schedule.stop - 1)
        return (
            range(schedule.panes_of(first).start, schedule.panes_of(last).stop) if last >= first else range(0)
        )

    def _sketch(self, frame: Any) -> list[Partial]:
        live = replace(self._releases.schedule, first=self._state.closed)
        if live.open_ends[1]:
            horizon = max(self._present, live.bounds(live.first)[0]) + live.lead
            live = replace(live, stop=live.starting_by(min(horizon, LAST)) + 1)
        return Partials(self._prototype, live, self._columns, self._codec).collect(frame)

    def show(self) -> None:
        """Write what has been drawn to the output, if there is one."""
        if self._output is not None:
            self._output.flush()

    def forget(self) -> None:
        """Once the releases have been handed over, a series without an end keeps only its latest draw."""
        if self._releases.schedule.open_ends[1]:
            self._state.forget(self._drawn_from)

    def publish(self) -> None:
        self.show()
        self.forget()

    @property
    def closed(self) -> int:
        """The number of windows that have been released."""
        return self._state.closed

    def frame(self, since: int) -> Any:
        return as_frame(self._spark, self._columns, self._state.releases(since))

    def stream(self) -> Any:
        assert self._output is not None
        return self._output.stream(self._columns)
