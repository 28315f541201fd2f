"""A compiled short cut for `dpstream._time.text.parse`: dates and times in digits, and since the epoch.

Whatever it reads, that parser reads the same. Whatever it does not is left to that parser.
"""

import numpy as np

from dpstream._time.text import DAY, LOCAL, NEEDS_ORDER, NEEDS_UNIT, NO_SUCH_TIME, SECOND, UNREAD, ZONED
from dpstream.replay._cells._block import Array, at, trimmed
from dpstream.replay._cells._numbers import digits
from sketches._core.kernels.jit import inline, kernel

ORDERS = {None: 0, "dmy": 1, "mdy": 2, "ymd": 3}


@kernel
def parse_times(
    data: Array, starts: Array, ends: Array, order: int, unit: int, out: Array, states: Array
) -> None:
    """Microseconds since 1970, rounded down: in UTC where the state is ZONED, on the clock where LOCAL."""
    for row in range(len(starts)):
        start, end = trimmed(data, at(starts, row), at(ends, row))
        micros, state = _epoch(data, start, end, unit, order)
        if state == UNREAD:
            micros, p, state = _date(data, start, end, order)
            if state != UNREAD and p < end:
                clock, clock_state = _clock(data, p, end)
                micros += clock
                state = clock_state if state == LOCAL or clock_state == UNREAD else state
        out[row], states[row] = micros, state


@inline
def _byte(data: Array, p: int, end: int) -> int:
    return at(data, p) if p < end else 0


@inline
def _power(exponent: int) -> int:
    power = 1
    for _ in range(exponent):
        power *= 10
    return power


@kernel
def _fraction(data: Array, p: int, end: int, places: int) -> tuple[int, int, bool]:
    """The first `places` decimals at `p` as an integer, where the digits end, and whether any were lost."""
    number, last = digits(data, p, min(end, p + places), 0)
    number *= _power(p + places - last)
    cut = False
    while 48 <= _byte(data, last, end) <= 57:
        cut |= at(data, last) != 48
        last += 1
    return number, last, cut


@kernel
def _epoch(data: Array, start: int, end: int, unit: int, order: int) -> tuple[int, int]:
    negative = _byte(data, start, end) == 45
    first = start + (1 if negative else 0)
    point = digits(data, first, end, 0)[1]
    count = point - first
    dotted = _byte(data, point, end) == 46 or _byte(data, point, end) == 44
    if count == 0 or (point < end and (not dotted or digits(data, point + 1, end, 0)[1] < end)):
        return 0, UNREAD
    if unit < 0:
        if order == 3 and (count == 8 or count == 14):
            return 0, UNREAD
        # Alone, a number is a time only if a unit puts it in 2001 to 2096, which at most one can.
        lead = digits(data, first, min(point, first + 10), 0)[0]
        hourly = 1900 <= lead // 1_000_000 <= 2100 and 1 <= lead // 10_000 % 100 <= 12  # 2024013123
        hourly = hourly and 1 <= lead // 100 % 100 <= 31 and lead % 100 < 24 and count == 10
        if negative or count > 19 or count % 3 != 1 or not 10**9 <= lead < 4 * 10**9 or hourly:
            return 0, NEEDS_UNIT
        unit = count - 10
    if count > 12 + unit:
        return 0, NO_SUCH_TIME
    if unit == 9:
        split = max(first, point - 3)
        micros = digits(data, first, split, 0)[0]
        cut = digits(data, split, point, 0)[0] > 0 or _fraction(data, point + 1, end, 0)[2]
    else:
        part, _, cut = _fraction(data, point + 1, end, 6 - unit)
        micros = digits(data, first, point, 0)[0] * _power(6 - unit) + part
    return (-micros - (1 if cut else 0) if negative else micros), ZONED


@kernel
def _date(data: Array, start: int, end: int, order: int) -> tuple[int, int, int]:
    year, p = digits(data, start, end, 0)
    width = p - start
    if width == 8 or width == 14:  # 20240131
        year, p = digits(data, start, start + 8, 0)
        year, month, day = year // 10_000, year // 100 % 100, year % 100
    else:
        mark = _byte(data, p, end)
        month, q = digits(data, p + 1, end, 0)
        if not 45 <= mark <= 47 or not 1 <= q - p - 1 <= 2 or _byte(data, q, end) != mark:
            return 0, p, UNREAD
        day, p = digits(data, q + 1, end, 0)
        last = p - q - 1
        if not ((width == 4 and 1 <= last <= 2) or (1 <= width <= 2 and (last == 2 or last == 4))):
            return 0, p, UNREAD
        if width < 4:
            # Never by which reading is possible: in a log that is wrongly read, many rows would still pass.
            if order == 0:
                return 0, p, NEEDS_ORDER
            if order == 1:
                year, day = day, year
            elif order == 2:
                year, month, day = day, year, month
            if last == 2:
                year += 2000 if year < 69 else 1900
    leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    longest = (29 if leap else 28) if month == 2 else 30 + (month + month // 8) % 2
    if year < 1 or not 1 <= month <= 12 or not 1 <= day <= longest:
        return 0, p, NO_SUCH_TIME
    if month <= 2:  # count years from March, so that a leap day comes last
        year, month = year - 1, month + 12
    days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * (month - 3) + 2) // 5 + day - 719_469
    return days * DAY, p, LOCAL


@kernel
def _clock(data: Array, p: int, end: int) -> tuple[int, int]:
    while _byte(data, p, end) | 32 == 116 or _byte(data, p, end) == 32 or _byte(data, p, end) == 44:  # T
        p += 1
    hour, q = digits(data, p, end, 0)
    second = micros = 0
    if q - p == 6:
        hour, minute, second = hour // 10_000, hour // 100 % 100, hour % 100
        seconds = True
    else:
        minute, last = digits(data, q + 1, end, 0)
        if not 1 <= q - p <= 2 or _byte(data, q, end) != 58 or last != q + 3:
            return 0, UNREAD
        q, seconds = last, _byte(data, last, end) == 58
        if seconds:
            second, q = digits(data, last + 1, end, 0)
            if q != last + 3:
                return 0, UNREAD
    if seconds and (_byte(data, q, end) == 46 or _byte(data, q, end) == 44):
        micros, q, _ = _fraction(data, q + 1, end, 6)
    p = q + (1 if _byte(data, q, end) == 32 else 0)
    half = _byte(data, p, end) | 32
    if (half == 97 or half == 112) and _byte(data, p + 1, end) | 32 == 109:  # am, pm
        if not 1 <= hour <= 12:
            return 0, NO_SUCH_TIME
        hour = hour % 12 + (12 if half == 112 else 0)
        p += 3 if _byte(data, p + 2, end) == 32 else 2
    if second == 60 and minute == 59:  # a leap second stays in its minute
        second, micros = 59, 999_999
    if minute > 59 or second > 59 or hour > (24 if minute + second + micros == 0 else 23):
        return 0, NO_SUCH_TIME
    micros += (hour * 3600 + minute * 60 + second) * SECOND
    if p >= end:
        return micros, LOCAL
    offset, state = _offset(data, p, end)
    return micros - offset, state


@kernel
def _offset(data: Array, p: int, end: int) -> tuple[int, int]:
    name = _byte(data, p, end) << 16 | _byte(data, p + 1, end) << 8 | _byte(data, p + 2, end)
    if name == 0x555443 or name == 0x474D54:  # UTC, GMT
        p += 3
    if p == end or (at(data, p) | 32 == 122 and p + 1 == end):  # Z
        return 0, ZONED
    sign = 44 - at(data, p)  # "+" is 43 and "-" is 45
    hours, q = digits(data, p + 1, end, 0)
    minutes = 0
    if q == p + 5:
        hours, minutes = hours // 100, hours % 100
    elif not p + 2 <= q <= p + 3:
        return 0, UNREAD
    elif _byte(data, q, end) == 58 and end == q + 3:
        minutes, q = digits(data, q + 1, end, 0)
    if (sign != 1 and sign != -1) or q != end or hours > 23 or minutes > 59:
        return 0, UNREAD
    return sign * (hours * 60 + minutes) * 60 * SECOND, ZONED


@kernel
def join(
    left: Array, starts: Array, ends: Array, right: Array, firsts: Array, lasts: Array
) -> tuple[Array, Array]:
    """Two columns' cells with a space between, as bytes and offsets. Empty where either is."""
    out, offsets = (
        np.empty(len(left) + len(right) + len(starts), np.uint8),
        np.zeros(len(starts) + 1, np.int32),
    )
    size = 0
    for row in range(len(starts)):
        start, end = trimmed(left, at(starts, row), at(ends, row))
        first, last = trimmed(right, at(firsts, row), at(lasts, row))
        if start < end and first < last:
            for p in range(start, end):
                out[size + p - start] = left[p]
            size += end - start + 1
            out[size - 1] = 32
            for p in range(first, last):
                out[size + p - first] = right[p]
            size += last - first
        offsets[row + 1] = size
    return out, offsets
