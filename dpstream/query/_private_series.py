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
from typing import Any

from dpstream._time.units import as_datetime, iso
from dpstream.privacy._budget import Budget
from dpstream.privacy._design import Design
from dpstream.privacy._release import Release
from dpstream.privacy._terms import Terms
from dpstream.query._private import Private
from dpstream.window._scheduled_windows import ScheduledWindows

from ._scheduled_engine import ScheduledEngine

#: The name of the one charge that pays for a whole series.
CHARGE = "series"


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


class SeriesEngine(ScheduledEngine[ScheduledWindows]):
    kind = "PrivateSeries"

    def releases(self, until: Any) -> list[WindowRelease]:
        return self._release(until, self._publish, self._dated)

    def _publish(self, windows: range) -> Any:
        readings = {self.schedule.label(k): partial(self.summary.reading, k) for k in windows}
        return self.publisher.publish(readings, CHARGE, self.terms.releases, 1)

    def _dated(self, windows: range, releases: list[Release]) -> list[WindowRelease]:
        bounds = (map(as_datetime, self.schedule.bounds(k)) for k in windows)
        return [WindowRelease(a, b, release) for (a, b), release in zip(bounds, releases, strict=True)]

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
