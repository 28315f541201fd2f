"""The methods that a series and a table on Spark share: replaying a log, and following a stream."""

import logging
import os
import re
import shutil
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from contextlib import ExitStack, closing, suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpstream._time.schedule import Schedule
from dpstream._time.units import SECOND, duration
from dpstream.query._scheduled_engine import cutoff
from sketches._core.params import brief, real

from ._clock import Clock
from ._internals import analysed_plan
from ._reader import Stopped
from ._run import Run

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_log = logging.getLogger("dpstream.spark")


class Job(ABC):
    """`schedule` is None for one table of the whole log."""

    def __init__(
        self,
        schedule: Schedule | None,
        checkpoint: str | os.PathLike[str] | None,
        output: str | os.PathLike[str] | None,
        patience: Any,
    ) -> None:
        self._schedule, self._patience = schedule, duration("patience", patience) / SECOND
        self._output = None if output is None else os.fspath(output)
        self._folder = self._checkpoint_folder(checkpoint)
        self._returned = 0  # without an end, the first window that `replay` has not returned
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._error: BaseException | None = None

    def _checkpoint_folder(self, checkpoint: str | os.PathLike[str] | None) -> Path:
        if checkpoint is None:
            if self._output is not None:
                raise TypeError(
                    "output= needs checkpoint=, which keeps a restart from drawing a window again."
                )
            folder = tempfile.mkdtemp(prefix="dpstream-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            return Path(folder)
        if re.match(r"[a-zA-Z][\w+.-]+:/", os.fspath(checkpoint)):
            raise ValueError(
                f"checkpoint is {brief(checkpoint)}, and must be a plain path on the driver's own disk, "
                "such as a persistent volume."
            )
        path = Path(checkpoint).resolve()
        if self._output is not None:
            check_apart("checkpoint", os.fspath(checkpoint), self._output)
        return path

    def replay(self, events: "DataFrame", *, until: Any = None) -> "DataFrame":
        """Read a bounded log now, and return the releases so far as a batch DataFrame.

        It releases the windows that end by `until`, or all of them. `until` must not depend on the events.
        A streaming DataFrame is read from where the checkpoint left off. A batch one must hold all the events
        of the windows that this call releases. A window that was released before keeps its value.

        A series without an end needs `until`, and returns only the windows that it has not returned yet.
        After a restart, those that were drawn last come again.
        """
        schedule = self._schedule
        if schedule is None and until is not None:
            raise TypeError("until= is for a series of windows, and there is no span=.")
        moment = 0 if schedule is None else cutoff(schedule, until)
        with closing(self._run(_checked(events))) as run:
            run.close_windows(moment)
            run.show()
            frame = run.frame(self._returned)
            run.forget()
            if run.endless:
                self._returned = run.closed
            return frame

    def follow(self, events: "DataFrame", *, lateness: Any, interval: Any = "1m") -> "DataFrame":
        """Follow a stream in the background, and return a streaming DataFrame of the output folder.

        The source is read at least every `interval`. A window takes what the source holds at its end plus
        `lateness`, by the driver's clock, and its release appears when the next read is due. The series runs
        until its last window is out, or `stop`; call `wait` to keep the driver alive and to see any failure.
        """
        if self._schedule is None:
            raise TypeError("follow closes windows by the clock, and there is no span=. Use replay.")
        none = isinstance(lateness, str) and re.fullmatch("0+ *[a-z]*", lateness)
        delay = 0 if none or lateness in (0, timedelta()) else duration("lateness", lateness)
        clock = Clock(self._schedule, delay, duration("interval", interval))
        if not _checked(events).isStreaming:
            raise TypeError("follow takes a streaming DataFrame. For a batch one, use replay.")
        if self._output is None:
            raise TypeError("follow needs a series with checkpoint= and output=.")
        from pyspark import InheritableThread

        with ExitStack() as on_failure:
            run = on_failure.enter_context(closing(self._run(events)))
            releases = run.stream()
            work = partial(self._follow, run, clock)
            thread = InheritableThread(work, session=events.sparkSession, daemon=True)
            self._stop, self._error = run.stop, None
            thread.start()
            self._thread = thread
            on_failure.pop_all()
        return releases

    @abstractmethod
    def _run(self, events: Any) -> Run: ...

    def _follow(self, run: Run, clock: Clock) -> None:
        from py4j.protocol import Py4JError

        try:
            with closing(run), suppress(Stopped):
                try:
                    clock.run(run.close_windows, run.publish, run.stop, run.check_spark)
                except Py4JError:
                    run.check_spark()  # which says why, if Spark has gone
                    raise
        except BaseException as error:
            self._error = error
            kinds = type(self).__name__, type(error).__name__
            _log.error("a %s has failed with %s, which its wait() raises.", *kinds)

    def wait(self, timeout: float | None = None) -> bool:
        """Whether `follow` has ended, after waiting up to `timeout` seconds. It raises what made it fail."""
        if self._thread is None:
            raise RuntimeError("there is nothing to wait for. Call follow() first.")
        self._thread.join(None if timeout is None else real("timeout", timeout, at_least=0))
        if self._thread.is_alive():
            return False
        if self._error is not None:
            raise self._error
        return True

    def stop(self) -> None:
        """End `follow`. Open windows stay in the checkpoint, and a later `follow` continues from it."""
        self._stop.set()
        if self._thread is not None:
            self._thread.join()

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError(
            f"a copy of a {type(self).__name__} could spend again. Make another with the same checkpoint."
        )


def check_apart(name: str, secret: str, output: str) -> None:
    first, second = (Path(folder.removeprefix("file:")).resolve() for folder in (secret, output))
    if first.is_relative_to(second) or second.is_relative_to(first):
        raise ValueError(
            f"the output is for publishing, and the {name} is as sensitive as the data. "
            "Use two folders, neither inside the other."
        )


def _checked(events: Any) -> Any:
    kind = type(events)
    if kind.__module__.startswith("pyspark.sql.connect"):
        raise TypeError(
            "Spark Connect is not supported, since the series runs on the driver. Use spark-submit."
        )
    if not hasattr(kind, "isStreaming"):
        raise TypeError(f"events must be a Spark DataFrame, not a {kind.__name__}.")
    plan = analysed_plan(events)
    if events.isStreaming and re.search(r"^[\s:+~'-]*EventTimeWatermark ", plan, re.MULTILINE):
        raise ValueError(
            "events has a watermark, which one event from the future can move so as to drop many others. "
            "Remove withWatermark: the series closes windows by the clock."
        )
    return events
