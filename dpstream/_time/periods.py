"""Consecutive periods, such as days, and how much of a schedule one of them can reach."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from math import gcd
from typing import Any

from . import zones
from .lengths import length_text
from .ruler import ELAPSED, MONTHS, SHORTEST_MONTH, first_of_month
from .schedule import Schedule
from .text import DAY
from .units import Times

# No zone changes before the first. After the second, each repeats its yearly rule.
_FIRST_CHANGE, _LAST_RULE = first_of_month((1840 - 1970) * 12), first_of_month((2100 - 1970) * 12)


@dataclass(frozen=True)
class Periods:
    """They go on for ever in both directions. Each is one pane of `tiling`.

    The bounds hold whatever a zone's rules are, unless just one of the periods and the schedule is in elapsed
    time, as with local days and windows of an hour. They then rest on this machine's zone database.

    >>> days = Periods.of("1d", "2024-01-01", "Europe/Berlin")
    >>> schedules = (Schedule.of(*lengths, "2024-01-01", None, "Europe/Berlin") for lengths in
    ...     [("7d", "1d"), ("1h", "1h"), ("1mo", "1mo")])
    >>> [(days.windows_touched(schedule), days.panes_touched(schedule)) for schedule in schedules]
    [(7, 1), (25, 25), (1, 1)]
    """

    tiling: Schedule

    @classmethod
    def of(cls, per: Any, start: Any = None, calendar: Any = None) -> "Periods":
        """One begins at `start`, or else at 1970-01-01."""
        return cls(Schedule.of(length_text("per", per, calendar), None, start, None, calendar))

    def __str__(self) -> str:
        return self.tiling.span_text

    def numbers(self, times: Times) -> Times:
        """The number of each time's period."""
        return self.tiling.pane_of(times)

    def windows_touched(self, schedule: Schedule) -> int:
        """An upper bound on the scheduled windows that one period overlaps."""
        reach, grain = self._extent(schedule)
        # The most are met by a period that starts as shortly before the end of a window as it can.
        lead = schedule.span % grain or grain
        return min(-(-(reach + schedule.span - lead) // schedule.step), len(schedule.windows))

    def panes_touched(self, schedule: Schedule) -> int:
        """An upper bound on the panes, among those that scheduled windows hold, that one period overlaps."""
        if schedule.span < schedule.step:
            return self.windows_touched(schedule)
        reach, grain = self._extent(schedule)
        # Likewise, by one that starts shortly before the start of a window, or the end of one.
        starts = -grain, schedule.span - (schedule.span % grain or grain)
        most = max(schedule.pane_at(start + reach - 1) - schedule.pane_at(start) + 1 for start in starts)
        return min(most, schedule.pane_count)

    def _extent(self, schedule: Schedule) -> tuple[int, int]:
        """A reach and a grain, in the schedule's positions. The grain divides its step.

        Every period lies within that reach from some whole number of grains after the schedule's origin.
        """
        own, ruler, other = self.tiling, self.tiling.ruler, schedule.ruler
        if own.calendar != schedule.calendar:
            raise ValueError(f"the periods follow {own.calendar}, and the schedule {schedule.calendar}.")
        if ruler == other:
            return own.span, gcd(own.span, own.origin - schedule.origin, schedule.step)
        if ruler.kind == other.kind:  # months that turn on different days
            return own.span + 1, 1
        reach, grain, start = own.span, own.span, ruler.clock(own.origin)
        if ruler.kind == MONTHS:
            turns = [
                ruler.clock(own.origin + own.span * k) for k in range(4801)
            ]  # 400 years, then it repeats
            reach, grain = max(later - turn for turn, later in pairwise(turns)), DAY
        if ELAPSED in (ruler.kind, other.kind):
            since = _FIRST_CHANGE if schedule.open_ends[0] else schedule.bounds(schedule.first)[0] - reach
            offset, shift, shifts_grain = _shifts(ruler.zone, since // DAY * DAY, reach)
            reach, grain = reach + shift, gcd(grain, shifts_grain)
            start += offset if ruler.kind == ELAPSED else -offset
            # A period may also start at a change of the clocks, if that skipped its proper start.
            changes = _changes(ruler.zone, since // DAY * DAY)
            grain = gcd(grain, *(row.begin + offset * (other.kind != ELAPSED) - start for row in changes[1:]))
        grain = gcd(grain, start - other.clock(schedule.origin))
        if other.kind != MONTHS:
            return reach, gcd(grain, schedule.step)
        grain = gcd(grain, DAY)  # months turn on that grid, so at least a grain inside either end
        return (reach - 2 * grain) // SHORTEST_MONTH + 2, 1


@lru_cache(maxsize=16)
def _changes(zone: str, since: int) -> list[zones.Stretch]:
    since = max(since, _FIRST_CHANGE)
    return zones.stretches(zone, since - 2 * DAY, max(since, _LAST_RULE) + 800 * DAY)


def _shifts(zone: str, since: int, reach: int) -> tuple[int, int, int]:
    """One of the zone's offsets, the most that two differ within `reach`, and a divisor of any change."""
    rows, most = _changes(zone, since), 0
    for at, row in enumerate(rows):
        for later in rows[at + 1 :]:
            if later.begin - row.end > reach + 4 * DAY:
                break
            most = max(most, abs(later.offset - row.offset))
    return rows[0].offset, most, gcd(*(row.offset - rows[0].offset for row in rows))
