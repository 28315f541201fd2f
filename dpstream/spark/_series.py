"""The public face: a private series whose events are sketched by Spark's executors."""

import logging
import os
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpstream._time.units import SECOND, duration
from dpstream.privacy._budget import Budget
from dpstream.privacy._plan import Plan
from dpstream.query._private_series import design_series
from dpstream.query._scheduled_engine import cutoff
from dpstream.window._store import as_sketch
from sketches._core.params import brief, real

from ._clock import Clock
from ._codec import Codec
from ._columns import Columns
from ._internals import analysed_plan
from ._reader import Stopped
from ._releases import Releases
from ._run import Run
from ._state import State

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_log = logging.getLogger("dpstream.spark")


class SparkSeries:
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
        self._patience = duration("patience", patience) / SECOND
        template = as_sketch(sketch)
        self._columns = Columns.checked(template, key, time, weight, group, groups, on_invalid)
        self._releases = Releases(design_series(template, locals(), len(self._columns.groups)), budget)
        self._codec = Codec.of(template)
        self._output = None if output is None else os.fspath(output)
        self._folder = self._checkpoint_folder(checkpoint)
        with closing(State(self._folder, self._codec)) as state:
            self._releases.attach(state, template.statistic_name(), self._columns)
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
                "such as a persistent volume. Executors never use it."
            )
        path = Path(checkpoint).resolve()
        if self._output is not None:
            output = Path(self._output.removeprefix("file:")).resolve()
            if path.is_relative_to(output) or output.is_relative_to(path):
                raise ValueError(
                    "the output is for publishing, and the checkpoint is as sensitive as the data. "
                    "Use two folders, neither inside the other."
                )
        return path

    @property
    def plan(self) -> Plan:
        """The guarantee and the error of each release, and the ceiling on all groups' state. It is public."""
        return self._releases.plan_for(self._columns)

    def replay(self, events: "DataFrame", *, until: Any = None) -> "DataFrame":
        """Read a bounded log now, and return the releases so far as a batch DataFrame.

        It releases the windows that end by `until`, or all of them. `until` must not depend on the events.
        A streaming DataFrame is read from where the checkpoint left off. A batch one must hold all the events
        of the windows that this call releases. A window that was released before keeps its value.

        A series without an end needs `until`, and returns only the windows that it has not returned yet.
        After a restart, those that were drawn last come again.
        """
        moment = cutoff(self._releases.schedule, until)
        with closing(self._run(_checked(events))) as run:
            run.close_windows(moment)
            run.show()
            frame = run.frame(self._returned)
            run.forget()
            if self._releases.schedule.open_ends[1]:
                self._returned = run.closed
            return frame

    def follow(self, events: "DataFrame", *, lateness: Any, interval: Any = "1m") -> "DataFrame":
        """Follow a stream in the background, and return a streaming DataFrame of the output folder.

        The source is read at least every `interval`. A window takes what the source holds at its end plus
        `lateness`, by the driver's clock, and its release appears when the next read is due. The series runs
        until its last window is out, or `stop`; call `wait` to keep the driver alive and to see any failure.
        """
        none = isinstance(lateness, str) and re.fullmatch("0+ *[a-z]*", lateness)
        delay = 0 if none or lateness in (0, timedelta()) else duration("lateness", lateness)
        clock = Clock(self._releases.schedule, delay, duration("interval", interval))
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

    def _run(self, events: Any) -> Run:
        return Run(
            events, self._releases, self._columns, self._codec, self._folder, self._output, self._patience
        )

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
            _log.error("a SparkSeries has failed with %s, which its wait() raises.", type(error).__name__)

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

    def __repr__(self) -> str:
        plan, name = self.plan, self._releases.sketch.statistic_name()
        return f"<SparkSeries of {name}: epsilon {plan.epsilon:g}, {plan.mechanism}>"

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a copy of a SparkSeries could spend again. Make another with the same checkpoint.")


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
