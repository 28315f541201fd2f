"""What a schedule's lengths are measured along: elapsed time, a zone's clock, or its months.

A ruler gives each instant one position, and a schedule is plain arithmetic on positions. So how many windows
hold an event does not depend on the zone's rules, nor on their being the same tomorrow.
"""

from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from . import zones
from .text import DAY
from .units import Times, as_datetime, iso, reading

ELAPSED, CLOCK, MONTHS = "elapsed", "clock", "months"
LONGEST_MONTH, SHORTEST_MONTH = 31 * DAY, 28 * DAY
_MEAN_MONTH = 146_097 * DAY // 4800

Ints = TypeVar("Ints", int, Times)


def first_of_month(month: Ints) -> Ints:
    """The clock time at which a month starts. Month 0 is January 1970."""
    year, month = divmod(month + 1970 * 12 - 2, 12)  # years from March, so that a leap day comes last
    return (365 * year + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 - 719_468) * DAY


_recent_iso = lru_cache(maxsize=4)(iso)  # one window often ends where the next starts


class Ruler(NamedTuple):
    """Positions are microseconds; or months, which turn `into_month` after their first midnight."""

    kind: str
    zone: str
    into_month: int = 0

    @classmethod
    def through(cls, kind: str, calendar: str | None, name: str, value: Any) -> tuple["Ruler", int]:
        """A ruler that has a position at a user's time, and that position."""
        zone, (micros, naive) = calendar or "UTC", reading(name, value)
        if kind == ELAPSED:
            return cls(kind, zone), zones.reaching(zone, micros) if naive and calendar else micros
        clock = micros if naive else _clock_of(name, micros, zone)
        if kind == CLOCK:
            return cls(kind, zone), clock
        month = cls(kind, zone).month_of(clock)
        return cls(kind, zone, clock - first_of_month(month)), month

    def position(self, time: Ints) -> Ints:
        """The last position that is reached by an instant."""
        if self.kind == ELAPSED:
            return time
        if isinstance(time, np.ndarray):
            clock = zones.clocks_at(self.zone, time)
        else:
            clock = zones.clock_at(self.zone, int(time))
        return clock if self.kind == CLOCK else self.month_of(clock)

    def instant(self, position: int) -> int:
        """When a position is first reached."""
        return position if self.kind == ELAPSED else zones.reaching(self.zone, self.clock(position))

    def instants(self, positions: Times) -> Times:
        if self.kind == ELAPSED:
            return positions
        distinct, which = np.unique(positions, return_inverse=True)
        return np.array([self.instant(position) for position in distinct.tolist()], np.int64)[which]

    def clock(self, position: Ints) -> Ints:
        """A position in microseconds. A month that is too short for the day turns on its last."""
        if self.kind != MONTHS:
            return position
        first = first_of_month(position)
        beyond = first + self.into_month // DAY * DAY - (first_of_month(position + 1) - DAY)
        return first + self.into_month - beyond * (beyond > 0)

    def text(self, position: int) -> str:
        """A position's name, which no change to the zone's rules can alter."""
        if self.kind == ELAPSED:
            return _recent_iso(position)
        return as_datetime(self.clock(position)).replace(tzinfo=None).isoformat()

    def month_of(self, clock: Ints) -> Ints:
        month = (clock - self.into_month) // _MEAN_MONTH + 1  # at most two too high
        for _ in range(2):
            month = month - (self.clock(month) > clock)
        return month


def _clock_of(name: str, time: int, zone: str) -> int:
    """The clock time that stands for an instant: midnight for a day's first, even if midnight was skipped."""
    clock = zones.clock_at(zone, time)
    for candidate in clock - clock % DAY, clock:
        if zones.reaching(zone, candidate) == time:
            return candidate
    raise ValueError(
        f"{name} is {iso(time)}, when clocks in {zone} were showing a time for the second time, so local "
        "days cannot be counted from it. Use an earlier or a later one."
    )
