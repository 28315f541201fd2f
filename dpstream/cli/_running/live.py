"""`--follow`: read until stopped, and close each window by the clock.

At each tick the run notes where every source ends, reads up to there and no further, and then draws the
windows that were due at that tick. So a row that arrived in time counts, whatever the backlog, and no row
moves the cut-off for the others as long as each round ends before the next tick. The windows are printed at
that next tick, so that the moment does not show how long the round took.
"""

import os
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from threading import Event
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from dpstream._time.schedule import Schedule
from dpstream._time.units import SECOND, duration, now
from dpstream.privacy._budget import Budget
from dpstream.query._engine import Engine
from dpstream.replay import Batch
from dpstream.replay._errors import Stopped
from dpstream.replay._request import Request

from .._format_options import Reading
from .._options import UsageError, given, option
from .._output import note
from .checkpoint import Checkpoint, Target, summary_of
from .counts import report_rows, row_warnings
from .feed import add_events
from .keeping import Keeping
from .stages import stages

if TYPE_CHECKING:
    from dpstream.replay._following.follower import Follower

TICK = SECOND
_USUAL_LATENESS = "10s"
_NOT_WITH_FOLLOW = {
    "until": "--follow closes windows by the clock, and --until by a time that you give. Drop one of them.",
    "output": "--follow prints each window, so it takes no --output. Use --json >> FILE.",
    "plot": "--follow has no end at which to draw, so it takes no --plot. Drop it.",
}


class Page(NamedTuple):
    """What some windows print: `lines` on standard output, and `remarks` on standard error."""

    lines: Sequence[str] = ()
    remarks: Sequence[str] = ()


class Sources(NamedTuple):
    files: list[str]
    request: Request
    kafka_config: str | None
    counts: bool
    add: Callable[[Any, Batch], None] = add_events


#: Releases some windows of a target, or without privacy reads them, and lets go of their state.
Draw = Callable[[Any, range], Page]


@dataclass(frozen=True, kw_only=True)
class Live:
    """The flags of following, for `with_groups`."""

    follow: Annotated[
        bool,
        option("Windows", "--follow", None, "Read until stopped, and print each window as it closes."),
    ] = False
    lateness: Annotated[
        str | None,
        option("Windows", "--lateness", "10s", "With --follow: how long after its end a window closes."),
    ] = None

    def __post_init__(self) -> None:
        if self.lateness is not None and not self.follow:
            raise UsageError("--lateness is for windows that close by the clock. Pass --follow too.")
        self._lateness()

    def _lateness(self) -> int:
        text = _USUAL_LATENESS if self.lateness is None else self.lateness
        return 0 if re.fullmatch(r"0+ *[a-z]*", text.strip()) else duration("--lateness", text)

    def check(self, files: list[str], reading: Reading, windows: Mapping[str, Any], **others: Any) -> None:
        """`windows` has the flags of the schedule, and `others` those that do not go with --follow."""
        if not self.follow:
            return
        if windows["span"] is None or windows["start"] is None:
            raise UsageError("--follow prints a series of windows. Pass --time, --span and --start.")
        for name in given(**others):
            raise UsageError(_NOT_WITH_FOLLOW[name])
        if "-" in files:
            raise UsageError(
                "--follow cannot tell how far behind standard input is. Write it to a file, and follow that."
            )
        if reading.quoting == "multiline":
            raise UsageError(
                "under --quoting multiline, one open quote would keep later rows out of their windows. With "
                "--follow, drop it: a quoted cell may still span lines."
            )

    def must_exist(self, files: list[str]) -> list[str]:
        """The paths to check before anything is written. A folder that is followed may still be empty."""
        return [file for file in files if not (self.follow and os.path.isdir(file))] or ["-"]

    def run(
        self,
        sources: Sources,
        keeping: Keeping,
        fresh: Target,
        flags: dict[str, Any],
        budget: Budget | None,
        draw: Draw,
    ) -> None:
        from dpstream.replay._following.follower import Follower

        private = isinstance(fresh, Engine)
        flags = flags | given(follow=not private)  # such a state has lost the windows that it printed
        with (
            keeping.resumed(fresh, flags, budget) as (target, checkpoint),
            _stop_signals() as stop,
            row_warnings(shown=sources.counts or not private),
            Follower(*sources[:3], checkpoint.position if checkpoint else None, stop, note) as follower,
        ):
            run = _Run(target, follower, sources.add, draw, checkpoint, keeping.checkpoint_every, stop)
            run.until_stopped(self._lateness())
            report_rows(follower, private=private, asked=sources.counts)


class _Run:
    def __init__(
        self,
        target: Target,
        follower: "Follower",
        add: Callable[[Any, Batch], None],
        draw: Draw,
        checkpoint: Checkpoint | None,
        every: float,
        stop: Event,
    ) -> None:
        self._target, self._follower, self._add, self._draw = target, follower, add, draw
        self._checkpoint, self._every, self._stop = checkpoint, every, stop
        self._schedule: Schedule = summary_of(target).schedule
        self._drawn = 0 if checkpoint is None else checkpoint.shown  # the first window that has not been
        if isinstance(target, Engine):
            self._drawn = max(self._drawn, target.publisher.first_unforgotten())
        self._page = Page(() if checkpoint is None else checkpoint.unprinted)
        self._save_at = 0.0

    def until_stopped(self, lateness: int) -> None:
        from dpstream.replay._following.follower import Unsettled

        tick = now()
        with suppress(Stopped):
            while True:
                self._print()
                if self._drawn >= self._schedule.stop:
                    break
                with suppress(Unsettled):
                    self._round(tick - lateness)
                tick = tick_after(self._schedule, lateness, now())
                while 0 < (left := tick - now()) <= TICK:
                    self._check_stop()
                    time.sleep(min(left / SECOND, 0.1))
                tick = min(tick, now())  # the clock may have been set back
        self._print()
        self._save()

    def _round(self, until: int) -> None:
        self._follower.observe(closed=self._schedule.bounds(self._drawn)[0])
        self._save_if_due()
        for batch in self._follower.read():
            self._add(summary_of(self._target), batch)
            self._save_if_due()
            self._check_stop()
        for windows in stages(self._schedule, self._drawn, until):
            self._print()  # a private series forgets the earlier windows when it draws these
            self._check_stop()
            self._page, self._drawn = self._draw(self._target, windows), windows.stop
            if not isinstance(self._target, Engine):
                self._save()  # as a release is recorded, so that a late row cannot change a repeat

    def _print(self) -> None:
        page, self._page = self._page, Page()
        sys.stdout.write("".join(f"{line}\n" for line in page.lines))
        sys.stdout.flush()
        for remark in page.remarks:
            note(remark)
        if self._checkpoint is not None and (page.lines or self._checkpoint.shown != self._drawn):
            self._save_at = 0.0

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._save_at:
            self._save()

    def _save(self) -> None:
        if (checkpoint := self._checkpoint) is not None:
            position, lines = self._follower.position(), list(self._page.lines)
            if (position, self._drawn, lines) != (
                checkpoint.position,
                checkpoint.shown,
                checkpoint.unprinted,
            ):
                checkpoint.shown, checkpoint.unprinted = self._drawn, lines
                checkpoint.save(self._target, position)
        self._save_at = time.monotonic() + self._every

    def _check_stop(self) -> None:
        if self._stop.is_set():
            raise Stopped


def tick_after(schedule: Schedule, lateness: int, moment: int) -> int:
    """One falls on each window's end plus `lateness`, and the others every TICK from there.

    >>> minutes = Schedule.of(60, start=0)
    >>> [tick_after(minutes, SECOND // 2, int(at * SECOND)) / SECOND for at in (59, 60.4, 60.5)]
    [59.5, 60.5, 61.5]
    """
    window = schedule.ending_by(moment - lateness)
    last, coming = (schedule.bounds(k)[1] + lateness for k in (window, window + 1))
    return min(coming, moment + TICK - (moment - last) % TICK)


@contextmanager
def _stop_signals() -> Iterator[Event]:
    """Set by SIGTERM or Ctrl-C. A second signal does not wait for the save. Never `wait` on it."""
    stop = Event()

    def handle(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
