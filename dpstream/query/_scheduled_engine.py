"""Which windows a call releases, for the series and for the table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from dpstream._time.schedule import Schedule
from dpstream._time.units import instant, iso
from dpstream.privacy._budget import Budget

from ._engine import Designed, Engine

MOST_AT_ONCE = 1_000_000  # windows, since a call holds all its releases in memory

_Summary = TypeVar("_Summary", bound=Any)
_Answer = TypeVar("_Answer")


def cutoff(schedule: Schedule, until: Any) -> int:
    """A user's `until` as a time."""
    if until is not None:
        return instant("until", until, schedule.calendar)
    if schedule.open_ends[1]:
        raise TypeError("a series without an end needs until=, the time by which the windows to release end.")
    return schedule.bounds(schedule.stop - 1)[1]


class ScheduledEngine(Engine[_Summary]):
    """Its summary has a `schedule`, which is None for one window of the whole stream, and can `expire`.

    Without an end, the publisher keeps only the releases of the last call, and a mark below them. Every
    window below the mark has been released and is never asked for again. Those that it keeps run on from the
    mark without a gap. Both reach the checkpoints in the one write that records a call's releases.
    """

    #: Without an end: the first window that this object has not returned, and the first that it last drew.
    _returned = _drawn_from = 0

    def __init__(
        self, design: Designed[_Summary], budget: Budget | None, description: str | None = None
    ) -> None:
        super().__init__(design, budget, description)
        self.schedule: Any = self.summary.schedule
        self.publisher.endless = self.schedule is not None and self.schedule.open_ends[1]

    def _release(
        self, until: Any, publish: Callable[[range], Any], answer: Callable[[range, Any], _Answer]
    ) -> _Answer:
        """The `answer` to what `publish` gives for the windows that end by `until`."""
        schedule, endless = self.schedule, self.publisher.endless
        if schedule is None and until is not None:
            raise TypeError("until= is for a series of windows, and there is no span=.")
        stop = 1 if schedule is None else min(schedule.ending_by(cutoff(schedule, until)) + 1, schedule.stop)
        with self._lock:
            with self._recording():  # which may learn that a copy has moved the mark
                windows = self._unreturned(stop) if endless else range(stop)
                releases = publish(windows)
                if endless and windows:
                    self._forget(windows.start)
            self.summary.expire(stop)
            answered = answer(windows, releases)
            if endless and windows:  # last, so that a call which is interrupted can be repeated
                if self.publisher.replayed < len(windows):
                    self._drawn_from = windows.start + self.publisher.replayed
                self._returned = stop
            return answered

    def save(self, path: Path, position: Any) -> None:
        """Releases that the last call only repeated go now, or runs of one call each would pile them up."""
        with self._alone():
            if self._drawn_from > self.publisher.forgotten:
                self._forget(self._drawn_from)
        super().save(path, position)

    def _unreturned(self, stop: int) -> range:
        windows = range(max(self._returned, self.publisher.first_unforgotten()), stop)
        if len(windows) > MOST_AT_ONCE:
            latest = iso(self.schedule.bounds(windows[MOST_AT_ONCE - 1])[1])
            raise ValueError(
                f"{len(windows):,} windows end by until, and one call releases at most {MOST_AT_ONCE:,}. "
                f"Ask in stages, the first until {latest} or earlier."
            )
        return windows

    def _forget(self, before: int) -> None:
        """Drop what only the windows before this one need."""
        raise NotImplementedError
