"""Reading all that a streaming source holds, exactly once.

A query with Spark's `availableNow` trigger ends whether or not there is data, and only when it has taken all
that was there at its start, in however many micro-batches a rate limit makes. But if any source lacks support
for it, Spark asks each source just once, and may get only a page. A second query then goes on asking: see
`_paging`.
"""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ._internals import Callback, finish, found_nothing, paged_sources, ran_to_its_end
from ._journal import Journal
from ._paging import Paging
from ._state import State

_POLL_SECONDS = 0.2
_log = logging.getLogger("dpstream.spark")

#: A group's number, a pane's, and their sketch. A table has a segment in place of the group and the sketch.
Partial = tuple[int, int, bytes]


class Stopped(Exception):
    """The series was asked to stop during a read."""


class Reader:
    """`sketch` turns a micro-batch into partial sketches. `patience` is in seconds."""

    def __init__(
        self,
        selected: Any,
        folder: Path,
        state: State,
        sketch: Callable[[Any], list[Partial]],
        stop: threading.Event,
        patience: float,
    ) -> None:
        self._selected, self._state, self._sketch = selected, state, sketch
        self._stop, self._patience = stop, patience
        self._journal = Journal(folder / "spark", state)
        self._panes: set[int] = set()  # those that the last micro-batch had events for
        self._warned = False

    def read(self, due: range) -> None:
        """Read what the source holds. If any panes are `due`, return only when none of it is left."""
        if self._journal.unfinished:
            self._read_available()  # for some sources, a query that repeats a micro-batch does no more
        if paged := self._read_available():
            self._read_pages(Paging(paged, self._patience), due)

    def _read_available(self) -> list[int]:
        """Returns the sources that may have more."""
        with self._query(lambda _: None, availableNow=True) as query:
            while self._running(query):
                pass
        if not ran_to_its_end(query):
            raise _stopped_from_outside()
        return paged_sources(query)

    def _read_pages(self, paging: Paging, due: range) -> None:
        began, first = time.monotonic(), self._state.batch + 1
        limit = self._patience if due else paging.least  # with nothing due, a later read can do the rest

        def note_the_last_batch(query: Any) -> None:
            if self._state.batch >= first:
                reports = json.loads(query.lastProgress.json)["sources"]
                paging.note(reports, time.monotonic() - began, any(pane in due for pane in self._panes))

        dry, overdue, idle_after = False, False, None
        with self._query(note_the_last_batch, processingTime="0 seconds") as query:
            while self._running(query):
                # Twice in a row, since a reader that was just made may need a call to find its place.
                before, idle_after = idle_after, self._state.batch if found_nothing(query) else None
                dry = dry or (before is not None and before == idle_after)
                overdue = time.monotonic() - began > limit
                if dry or overdue or paging.caught_up:
                    finish(query)
        if not (dry or paging.caught_up):
            if not overdue:
                raise _stopped_from_outside()
            if due:
                raise _behind(self._patience)
        elif due and paging.inferred and not dry and not self._warned:
            self._warned = True
            _log.warning(
                "a source never ran dry, so a short page was taken as its end. If its pages can be short "
                "while it has more, events may be missed: give its reader SupportsTriggerAvailableNow."
            )

    @contextmanager
    def _query(self, before_each: Callable[[Any], None], **trigger: Any) -> Iterator[Any]:
        callback = Callback(self._selected.sparkSession)
        started: Future[Any] = Future()

        def take(frame: Any, batch: int) -> None:
            callback.note()
            before_each(started.result())
            self._take(started.result(), frame, batch)

        writer = self._selected.writeStream.foreachBatch(take).trigger(**trigger)
        try:
            query = writer.option("checkpointLocation", f"file:{self._journal.folder}").start()
            started.set_result(query)
        finally:
            started.cancel()  # if it has no result
        try:
            yield query
        finally:
            query.stop()
            callback.close()
        self._journal.sync()

    def _running(self, query: Any) -> bool:
        if query.awaitTermination(_POLL_SECONDS):
            return False
        if self._stop.is_set():
            raise Stopped
        return True

    def _take(self, query: Any, frame: Any, batch: int) -> None:
        if batch == self._state.batch:
            if self._journal.stateful:  # steps before ours must then run again
                frame.write.format("noop").mode("overwrite").save()
                self._journal.sync()
            return
        if self._journal.goes_back(batch) and paged_sources(query):
            raise ValueError(
                "a source went back to an offset that it had left, so events would be counted twice. Spark "
                "makes a new reader for each read, which must go on from the offset that it is given, not "
                "from a count of its own. Use read(start), or latestOffset(start, limit)."
            )
        self._journal.sync()  # at once, since the source has been told that it may forget the last batch
        partials = self._sketch(frame)
        self._journal.sync()  # what stateful steps have written
        self._state.add(partials, batch)
        self._panes = {pane for _, pane, _ in partials}


def _stopped_from_outside() -> RuntimeError:
    return RuntimeError(
        "the series' Spark query was stopped from outside, so no more windows were closed. "
        "Start it again from its checkpoint, and use the series' own stop()."
    )


def _behind(patience: float) -> RuntimeError:
    return RuntimeError(
        f"a source still had more to give after patience={patience:g}s, so no more windows were closed: they "
        "could lack events. What was read is in the checkpoint. For a long backlog, run again or raise "
        "patience. For a source that never ends, give its reader SupportsTriggerAvailableNow."
    )
