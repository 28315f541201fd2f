"""Private releases of every window on a public schedule.

Claim. The whole series is (epsilon, delta)-private, where each release gets 1/k of both and k is the most
windows that hold one instant.
Proof. Neighbouring streams differ in one event, and a replacement keeps its time. Fix the seed. A window's
estimate, its exact phase included, is a function of its own events, so all but k windows have equal
estimates, and their releases have equal distributions. Each of the k costs epsilon / k unless the seed
breaks its contract on either stream, and a union bound over them adds up those chances to delta.
The windows that an event leaves alone reveal the seed's errors, so the whole tail curve is not used.
Nothing here counts the windows, so there may be no last one. Under a calendar an event is still in one pane,
and a pane in at most k windows, whatever the zone's rules are or become.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from dpstream._time.schedule import Schedule
from dpstream._time.units import as_datetime, instant, iso
from dpstream.privacy._budget import Budget
from dpstream.privacy._design import Design
from dpstream.privacy._release import Release
from dpstream.privacy._terms import Terms
from dpstream.query._private import Private
from dpstream.window._scheduled_windows import ScheduledWindows

from ._engine import Engine

#: The name of the one charge that pays for a whole series.
CHARGE = "series"
_MOST_AT_ONCE = 1_000_000  # windows, since a call holds all its releases in memory


@dataclass(frozen=True, slots=True)
class WindowRelease:
    """The release for the events in [`start`, `end`), which are aware datetimes in UTC."""

    start: datetime
    end: datetime
    release: Release

    def to_json(self) -> str:
        """One JSON object: `start` and `end` in ISO 8601, and the release's fields."""
        return json.dumps({"start": iso(self.start), "end": iso(self.end), **asdict(self.release)})

    def __str__(self) -> str:
        return f"{iso(self.start)} to {iso(self.end)}: {self.release}"


def design_series(sketch: Any, arguments: Mapping[str, Any], groups: int = 1) -> Design[ScheduledWindows]:
    """From a constructor's `arguments`: the schedule and the privacy terms, by name."""
    schedule = {name: arguments.get(name) for name in ("span", "step", "start", "end", "calendar")}
    if schedule["start"] is None:
        raise TypeError("a private series needs a public start: the data's own would reveal events.")
    windows = ScheduledWindows(sketch, **schedule, endless=schedule["end"] is None)
    terms = Terms.among(arguments, releases=windows.schedule.overlap)
    return Design.of(terms, windows, windows=len(windows.schedule.windows), groups=groups)


def cutoff(schedule: Schedule, until: Any) -> int:
    """A user's `until` as a time."""
    if until is not None:
        return instant("until", until, schedule.calendar)
    if schedule.open_ends[1]:
        raise TypeError("a series without an end needs until=, the time by which the windows to release end.")
    return schedule.bounds(schedule.stop - 1)[1]


class SeriesEngine(Engine[ScheduledWindows]):
    """Without an end, the publisher keeps only the releases of the last call, and a mark below them.

    Every window below the mark has been released and is never asked for again. Those that it keeps run on
    from the mark without a gap. Both reach the checkpoints in the one write that records a call's releases.
    """

    kind = "PrivateSeries"
    #: Without an end: the first window that this object has not returned, and the first that it last drew.
    _returned = _drawn_from = 0

    def __init__(
        self, design: Design[ScheduledWindows], budget: Budget | None, description: str | None = None
    ) -> None:
        super().__init__(design, budget, description)
        self.publisher.endless = self.summary.schedule.open_ends[1]

    def releases(self, until: Any) -> list[WindowRelease]:
        schedule, endless = self.summary.schedule, self.publisher.endless
        stop = min(schedule.ending_by(cutoff(schedule, until)) + 1, schedule.stop)
        with self._lock:
            with self._recording():  # which may learn that a copy has moved the mark
                windows = self._unreturned(stop) if endless else range(schedule.first, stop)
                readings = {schedule.label(k): partial(self.summary.reading, k) for k in windows}
                releases = self.publisher.publish(readings, CHARGE, self.terms.releases, 1)
                if endless and windows:
                    self._forget(windows.start)
            self.summary.expire(stop)
            bounds = (map(as_datetime, schedule.bounds(k)) for k in windows)
            answer = [WindowRelease(a, b, release) for (a, b), release in zip(bounds, releases, strict=True)]
            if endless and windows:  # last, so that a call which is interrupted can be repeated
                if self.publisher.replayed < len(windows):
                    self._drawn_from = windows.start + self.publisher.replayed
                self._returned = stop
            return answer

    def save(self, path: Path, position: Any) -> None:
        """Releases that the last call only repeated go now, or runs of one call each would pile them up."""
        with self._alone():
            if self._drawn_from > self.publisher.forgotten:
                self._forget(self._drawn_from)
        super().save(path, position)

    def _unreturned(self, stop: int) -> range:
        windows = range(max(self._returned, self.publisher.first_unforgotten()), stop)
        if len(windows) > _MOST_AT_ONCE:
            latest = iso(self.summary.schedule.bounds(windows[_MOST_AT_ONCE - 1])[1])
            raise ValueError(
                f"{len(windows):,} windows end by until, and one call releases at most {_MOST_AT_ONCE:,}. "
                f"Ask in stages, the first until {latest} or earlier."
            )
        return windows

    def _forget(self, before: int) -> None:
        labels = map(self.summary.schedule.label, count(before))
        kept = set(takewhile(self.publisher.released.__contains__, labels))
        self.publisher.forget(before, kept.__contains__)


class PrivateSeries(Private[SeriesEngine]):
    """Releases a statistic for each window [start + k step, start + k step + span) that ends by `end`.

    `epsilon` and `delta` pay for the whole series, and are split only among the windows that can hold one
    event. The schedule must be public. It has at most 100,000 windows, or no `end` at all. Events may come
    in any order; those outside it are dropped. With a zone as `calendar`, days, weeks and months ("1mo") are
    that zone's, and so is a `start`, `end` or `until` without an offset. The other arguments are
    `PrivateQuery`'s.

    >>> from sketches import DistinctCount
    >>> weekly = PrivateSeries(
    ...     DistinctCount(), span="7d", step="1d", start="2024-01-01", end="2024-02-01", epsilon=1.0
    ... )
    >>> weekly.update("alice", time="2024-01-05T09:30")
    >>> len(weekly.query()), weekly.plan.releases
    (25, 7)
    """

    _engine_type = SeriesEngine

    def __init__(
        self,
        sketch: Any,
        *,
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
    ) -> None:
        self._start(SeriesEngine(design_series(sketch, locals()), budget))

    def update(self, item: Any, weight: int = 1, *, time: Any) -> None:
        """Add one event."""
        self._engine.summary.update(item, weight, time=time)

    def update_many(self, items: Any, weights: Any = None, *, times: Any) -> None:
        """Add a batch, all or nothing."""
        self._engine.summary.update_many(items, weights, times=times)

    def query(self, until: Any = None) -> list[WindowRelease]:
        """Every window that ends by `until`, or all of them, in order and with the empty ones.

        The first release spends the whole budget. A window is released once: asking again returns the same
        release, whatever has arrived since. `until` must not depend on the events.

        A series without an end needs `until`, and gives only the windows that it has not returned yet. After
        `load`, those of the last call come again with the same values, in case a crash lost them.
        """
        return self._engine.releases(until)
