"""All that a live run reads, in rounds: observe where every source ends, then read up to there."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from threading import Event
from typing import Any, Self

from dpstream.replay._batch import Batch
from dpstream.replay._cells._columns import Parsed
from dpstream.replay._errors import LogError
from dpstream.replay._following.files import Files
from dpstream.replay._following.listing import packing
from dpstream.replay._kafka.address import Config, split_topics
from dpstream.replay._kafka.rows import topic_rows
from dpstream.replay._log import Counted, topic_settings
from dpstream.replay._position import FileMark, Position, Tracker
from dpstream.replay._request import Request
from dpstream.replay._sources._folders import entries_of, in_saved_order
from dpstream.replay._steps import Step, open_topics

#: For so many seconds a file's fault may be a rotation, or a header that is half written.
PATIENCE = 5.0
#: A compressed or Parquet file cannot be read until it is whole, which may take longer.
_UPLOAD_PATIENCE = 600.0


class Unsettled(Exception):
    """The files are changing in a way that cannot be read yet. The round must be begun again."""


class Follower(Counted):
    """It raises `Stopped` once `stop` is set, and tells `waiting` of a topic that keeps it waiting."""

    def __init__(
        self,
        paths: Sequence[str],
        request: Request,
        kafka_config: Config,
        resume: Mapping[str, Any] | None,
        stop: Event,
        waiting: Callable[[str], None],
    ) -> None:
        files, addresses = split_topics(paths)
        start = Position() if resume is None else Position.load(resume, len(files), len(addresses))
        super().__init__(start)
        self._request, self._at = request, Tracker(start._replace(files=()), [])
        self._failing_since: float | None = None
        self._follows_files = bool(files)
        with ExitStack() as stack:
            marks = start.followed or _marks_of_one_pass(files, start)
            self._files = stack.enter_context(closing(Files(files, request, marks, start.since, stop)))
            settings = topic_settings(files, addresses, request, kafka_config)
            self._topics = open_topics(addresses, settings, start, stack, stop, waiting)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def observe(self, closed: int) -> None:
        """No window that holds a time before `closed` is still open."""
        with self._patiently():
            self._files.observe(closed)
        if self._topics:
            from dpstream.replay._kafka.topic import observe_all

            observe_all(self._topics)

    def read(self) -> Iterator[Batch]:
        """The rows up to the observed ends. Their batches have no position: ask `position` for it."""
        with self._patiently():
            yield from self._batches(self._files.read())
        self._failing_since = None
        for topic in self._topics:
            yield from self._batches(topic_rows(topic, self._request))

    def position(self) -> dict[str, Any]:
        """It stands for every batch that has been yielded."""
        self._at.topics = [topic.mark for topic in self._topics if topic.mark is not None]
        if self._follows_files:
            self._at.followed, self._at.since = self._files.marks(), self._files.since
        return self._at.save()

    def _batches(self, blocks: Iterator[Parsed | None]) -> Iterator[Batch]:
        for parsed in filter(None, blocks):
            self._at.count(parsed.rows, parsed.skipped, parsed.clipped)
            self._note(
                Step(None, self._at.counts, 0, 0, parsed.excluded, parsed.first_skipped, parsed.remarks)
            )
            if parsed.rows:
                yield Batch(**parsed.fields, position={})

    @contextmanager
    def _patiently(self) -> Iterator[None]:
        try:
            yield
        except (LogError, OSError) as error:
            self._failing_since = self._failing_since or time.monotonic()
            limit = _UPLOAD_PATIENCE if _is_arriving(error) else PATIENCE
            if time.monotonic() - self._failing_since >= limit:
                raise
            raise Unsettled from None


def _is_arriving(error: Exception) -> bool:
    """Whether the fault is with a whole file that is not text, and is still being written."""
    if not isinstance(error, LogError) or error.file is None or error.line is not None:
        return False
    try:
        fresh = time.time() - os.stat(error.file).st_mtime < PATIENCE
    except OSError:
        return False
    return fresh and (bool(packing(error.file)) or error.file.lower().endswith(".parquet"))


def _marks_of_one_pass(files: list[str], start: Position) -> list[FileMark]:
    """So that a run which caught up without following can go on."""
    entries = in_saved_order(entries_of(files), start.names) if start.files else []
    return [
        FileMark(os.path.abspath(entry.path), "log" if entry.in_folder else "named", 2**61, mark, mark)
        for entry, mark in zip(entries, start.files, strict=False)
    ]
