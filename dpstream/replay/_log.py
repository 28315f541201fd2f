"""`read_log`: a log as an iterator of batches, read ahead of its consumer by one thread."""

from __future__ import annotations

import os
import queue
import threading
import warnings
import weakref
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self

from dpstream.replay._batch import Batch
from dpstream.replay._errors import LogError
from dpstream.replay._kafka.address import Address, Config, Settings, split_topics
from dpstream.replay._log_format import LogFormat
from dpstream.replay._position import Position
from dpstream.replay._request import Column, Request, request_for
from dpstream.replay._sources._folders import Entry, entries_of, in_saved_order

if TYPE_CHECKING:
    from dpstream.replay._steps import Step

_Path = str | os.PathLike[str]
_READ_AHEAD = 3  # batches


def read_log(
    paths: _Path | Iterable[_Path],
    *,
    key: Column | Sequence[Column] | None = None,
    weight: Column | None = None,
    value: Column | None = None,
    time: Column | Sequence[Column] | None = None,
    edge: Sequence[Column] | None = None,
    user: Column | Sequence[Column] | None = None,
    by: Column | Sequence[Column] | None = None,
    metric: Column | Sequence[Column] | None = None,
    format: LogFormat = LogFormat(),  # noqa: B008 (frozen)
    min_weight: int | None = None,
    max_weight: int | None = None,
    vertices: int | None = None,
    max_cost: int | None = None,
    on_invalid: str = "stop",
    resume: Mapping[str, Any] | None = None,
    kafka_config: Config = None,
) -> Log:
    """Read one or more files or folders, in order, as batches. The path "-" is standard input.

    A column is a name, a number counted from 1, or "a|b" for the first of those that is not missing. `key`
    takes one or more, `time` one to three (date, time, offset), and `edge` three (u, v, cost).

    A row is invalid when a cell cannot be read, its weight is outside
    [min_weight, max_weight], a vertex outside [0, vertices) or its cost outside [1, max_cost]. `on_invalid`
    is "stop" (raise LogError), "skip", or "clip" (move weights and costs into range, skip the rest).
    `resume` is a `Batch.position` from an earlier run with the same arguments. docs/logs.md has the rules.

    For a table, `user` and `by` are read as `key` is, into `Batch.users` and `Batch.groups`, and the `metric`
    columns as `value` is, into the columns of `Batch.amounts`.

    "kafka://HOST:PORT/TOPIC" is a topic of JSON values, read to its present end after any files.
    `kafka_config` has the client's settings, as a mapping or a file's path. docs/live.md is the guide.
    """
    given: dict[str, Any] = {"key": key, "weight": weight, "value": value, "time": time, "edge": edge}
    given |= {"user": user, "by": by, "metric": metric}
    limits: dict[str, Any] = {
        "min_weight": min_weight,
        "max_weight": max_weight,
        "vertices": vertices,
        "max_cost": max_cost,
    }
    request = request_for(format=format, on_invalid=on_invalid, **limits, **given)

    files = [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not files:
        raise LogError("no log to read. Name a file, or - for standard input.")
    if files.count("-") > 1:
        raise LogError("standard input can be read only once. Pass - once.")
    if resume is not None and "-" in files:
        raise LogError("standard input cannot be read again, so it cannot resume. Save the log to a file.")
    files, topics = split_topics(files)
    entries, settings = entries_of(files), topic_settings(files, topics, request, kafka_config)
    start = Position() if resume is None else Position.load(resume, len(entries), len(topics))
    if start.followed or start.since is not None:
        raise LogError("the saved position is that of files being followed. Go on with --follow.")
    return Log(in_saved_order(entries, start.names), request, start, topics, settings)


def topic_settings(files: list[str], topics: list[Address], request: Request, config: Config) -> Settings:
    """It also refuses what cannot apply to the topics."""
    if not topics:
        return Settings(None)
    import_module("dpstream.replay._kafka.topic")  # which says so if the client is not installed
    form = request.format
    other = form.kind not in (None, "jsonl") or form.encoding not in (None, "utf-8", "utf-8-sig")
    if not files and (other or form.skip_rows):
        raise LogError("a topic's values are read as JSON in UTF-8. Drop --kind, --encoding and --skip-rows.")
    return Settings(config)


class Counted:
    """What a reader has to say of the rows so far. `Log` describes it."""

    def __init__(self, start: Position) -> None:
        self.rows, self.skipped, self.clipped = start.rows, start.skipped, start.clipped
        self.first_skipped: LogError | None = None
        self.excluded = 0
        self.readings: dict[int, str] = {}
        self.alternatives: set[str] = set()
        self._warned: set[str] = set()

    def _note(self, step: Step) -> None:
        self.rows, self.skipped, self.clipped = step.counts
        self.excluded += step.excluded
        self.first_skipped = self.first_skipped or step.first_skipped
        if step.remarks is not None:
            self.readings[step.file] = step.remarks.reading
            self.alternatives |= step.remarks.alternatives
            for warning in step.remarks.warnings:
                if str(warning) not in self._warned:
                    self._warned.add(str(warning))
                    warnings.warn(warning, stacklevel=3)


class Log(Counted):
    """The iterator of batches that `read_log` returns, and a context manager that closes it.

    The counts cover what has been yielded, a resumed run's earlier part included. They are not private.

    - `files`: the paths, in the order of reading, with a folder's logs in its place.
    - `rows`, `skipped`, `clipped`: rows yielded, rows dropped, and yielded rows that were clipped.
    - `excluded`: the rows that `where` left out in this run. They are not among the skipped.
    - `first_skipped`: a LogError that explains the first row this run dropped, or None.
    - `bytes_done`, `bytes_total`: progress in the files as stored. The total is None for a pipe.
    - `readings`: for the index of each file that was read, how it was read, in words.
    - `alternatives`: the names within any "a|b" that have supplied a cell.
    - `in_last_file`: whether the latest batch is from the last file, in a run without folders.
    - `position`: the latest batch's, or in a topic one beyond the messages since that were no rows.
    """

    def __init__(
        self,
        files: list[Entry],
        request: Request,
        start: Position,
        topics: Sequence[Address] = (),
        settings: Settings | None = None,
    ) -> None:
        super().__init__(start)
        sizes = [entry.source.size() for entry in files]
        self.bytes_total = None if topics or None in sizes else sum(size or 0 for size in sizes)
        self.bytes_done = 0
        self.in_last_file = False
        self.files = (*(entry.path for entry in files), *map(str, topics))
        self.position: dict[str, Any] | None = None
        self._last_file = None if any(entry.in_folder for entry in files) else len(self.files) - 1
        self._work = (files, list(topics), settings or Settings(None), request, start)
        self._steps: queue.Queue[Step | BaseException | None] = queue.Queue(_READ_AHEAD)
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Batch:
        while not self._stop.is_set():
            if self._thread is None:
                self._start()
            try:
                step = self._steps.get(timeout=0.2)
            except queue.Empty:
                continue
            if step is None or isinstance(step, BaseException):
                self.close()
                if step is None:
                    break
                raise step
            self._note(step)
            self.bytes_done, self.in_last_file = step.bytes_done, step.file == self._last_file
            self.position = step.position or (step.batch.position if step.batch else self.position)
            if step.batch is not None:
                return step.batch
        raise StopIteration

    def close(self) -> None:
        """Stop reading and release the files."""
        if self._thread is not None:
            self._finish()
        self._stop.set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self) -> None:
        # Imported on this thread, because two threads importing one package can see it half built.
        import numba  # noqa: F401
        import pyarrow  # noqa: F401

        from dpstream.replay._steps import read_steps

        steps = read_steps(*self._work, self._stop)
        self._thread = threading.Thread(
            target=_produce, args=(steps, self._steps, self._stop), name="dpstream-reader", daemon=True
        )
        self._finish = weakref.finalize(self, _halt, self._thread, self._steps, self._stop)
        self._thread.start()


def _produce(steps: Generator[Step, None, None], out: queue.Queue[Any], stop: threading.Event) -> None:
    last: BaseException | None = None
    try:
        with closing(steps):
            for step in steps:
                out.put(step)
                if stop.is_set():
                    return
    except BaseException as error:
        last = error
    out.put(last)


def _halt(thread: threading.Thread, steps: queue.Queue[Any], stop: threading.Event) -> None:
    stop.set()
    with suppress(queue.Empty):
        while True:
            steps.get_nowait()
    if thread is not threading.current_thread():
        thread.join(timeout=2)  # it may be waiting for a named pipe's writer, which nothing interrupts
