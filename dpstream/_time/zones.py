"""Time zones, as clocks that never go back.

When a zone's clocks are put back, its clock here waits at the highest time that it has shown until they catch
up. So each local day is one unbroken stretch of time, even where midnight comes twice, and a day that was
skipped is an empty one. Clock times are microseconds since the zone's own 1970-01-01T00:00.
"""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from sketches._core.params import brief

from .text import DAY, EPOCH, MICROSECOND, SECOND

_BLOCK = 32 * DAY  # offsets are looked up, and remembered, for this long at a time
_EARLIEST, _LATEST = -719_160 * DAY, 2_932_894 * DAY  # just inside the years 1 to 9999


class Stretch(NamedTuple):
    """From `begin` until `end` the zone has this `offset`. Its clock has shown `highest` before."""

    begin: int
    end: int
    offset: int
    highest: int


def zone_name(calendar: Any) -> str | None:
    """The name to save for a user's `calendar=`."""
    if calendar is None:
        return None
    if isinstance(calendar, timezone):
        calendar = timezone(calendar.utcoffset(None)).tzname(None).removeprefix("UTC") or "UTC"
    name = getattr(calendar, "key", calendar)
    if not isinstance(name, str):
        raise TypeError(f'calendar must be a zone\'s name, such as "Europe/Berlin", not {brief(calendar)}.')
    zone_named(name)
    return name


def zone_named(name: str, argument: str = "calendar") -> tzinfo:
    if name.upper() in ("UTC", "Z"):
        return UTC
    if offset := re.fullmatch(r"([+-])([01]\d|2[0-3])(?::?([0-5]\d))?", name, re.ASCII):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(size if offset[1] == "+" else -size)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"{argument} {brief(name)} is unknown. Give a name such as America/New_York, or an offset such "
            "as +05:30."
        ) from None


def offset_at(zone: tzinfo, time: int) -> int:
    moment = EPOCH + min(max(time, _EARLIEST), _LATEST) * MICROSECOND
    return (moment.astimezone(zone).utcoffset() or timedelta()) // MICROSECOND


def stretches(name: str, begin: int, end: int) -> list[Stretch]:
    """Those between two whole days. It looks once a day, and bisects to the second where offsets differ."""
    zone, found = zone_named(name), []
    since = known = begin - 2 * DAY  # no clock waits longer than that
    offset = offset_at(zone, since)
    highest = since + offset - 1
    while known < end:
        probe = min(known + DAY, end)
        if offset_at(zone, probe) != offset:
            while probe - known > SECOND:
                middle = (known + probe) // (2 * SECOND) * SECOND
                known, probe = (middle, probe) if offset_at(zone, middle) == offset else (known, middle)
            found.append(Stretch(max(since, begin), probe, offset, highest))
            since, offset, highest = probe, offset_at(zone, probe), max(highest, probe + offset - 1)
        known = probe
    found.append(Stretch(max(since, begin), end, offset, highest))
    return [stretch for stretch in found if stretch.begin < stretch.end]


@lru_cache(maxsize=4096)
def _block(name: str, number: int) -> list[Stretch]:
    return stretches(name, number * _BLOCK, (number + 1) * _BLOCK)


def clock_at(name: str, time: int) -> int:
    """The highest time that the zone's clocks have shown by an instant."""
    stretch = next(stretch for stretch in _block(name, time // _BLOCK) if time < stretch.end)
    return max(time + stretch.offset, stretch.highest)


def clocks_at(name: str, times: NDArray[np.int64]) -> NDArray[np.int64]:
    """`clock_at` for each."""
    if not len(times):
        return times
    first, last = int(times.min()) // _BLOCK, int(times.max()) // _BLOCK
    blocks = range(first, last + 1) if last - first < 64 else np.unique(times // _BLOCK).tolist()
    begins, _, offsets, highest = np.array([row for number in blocks for row in _block(name, number)]).T
    rows = np.searchsorted(begins, times, "right") - 1
    return np.asarray(np.maximum(times + offsets[rows], highest[rows]))


def reaching(name: str, clock: int) -> int:
    """The first instant at which the zone's clocks show this time or a later one."""
    blocks = range((clock - DAY) // _BLOCK, (clock + DAY) // _BLOCK + 1)
    rows = (row for number in blocks for row in _block(name, number))
    return next(max(row.begin, clock - row.offset) for row in rows if clock - row.offset < row.end)
