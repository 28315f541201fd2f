"""The one parser of times written as text. The readers have a compiled short cut for the usual forms.

A text is read by itself, and only where it has one meaning. Anything else gets a state that says why not.
"""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta

#: The first two come with a time: ZONED in UTC, and LOCAL on a clock whose zone the text does not give.
ZONED, LOCAL, UNREAD, NEEDS_ORDER, NEEDS_UNIT, NO_SUCH_TIME = range(6)
DIGITS_BELOW_SECOND = {None: -1, "s": 0, "ms": 3, "us": 6, "ns": 9}
SECOND = 1_000_000
DAY = 86_400 * SECOND
EPOCH, MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)

_NAIVE_EPOCH = EPOCH.replace(tzinfo=None)
_LONGEST = 200


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.ASCII | re.IGNORECASE)


# `fromisoformat` is quick, but takes any character for the T, so it gets nothing but this.
_USUAL = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(?:Z|[+-]\d\d:[0-5]\d)?)?", re.A)
_NUMBER = _pattern(r"(-?)(\d+)(?:[.,](\d*))?")
_HOURLY = _pattern(r"(?:19\d\d|20\d\d|2100)(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[01]\d|2[0-3])")
_YEAR_FIRST = _pattern(r"(\d{4})([-./])(\d\d?)\2(\d\d?)(?!\d)")
_YEAR_UNKNOWN = _pattern(r"(\d\d?)([-./])(\d\d?)\2(\d\d|\d{4})(?!\d)")
_COMPACT = _pattern(r"(\d{4})(\d\d)(\d\d)(?=(?:\d{6})?(?!\d))")
_WEEK = _pattern(r"(\d{4})(-?)W(\d\d)(?:\2(\d))?(?!\d)")
# After a date, a minus may also lead a clock, and so may a plus if seconds follow, as in a URL.
_ZONE_ALONE = _pattern(r" ?(?:Z|UTC|GMT|\+\d\d(?::?\d\d)?|-(?:0\d|1[0-2]):[03]0)| -\d\d(?::?\d\d)?")
_CLOCK = _pattern(
    r"(?:[T ,]*|\D)(?:(\d\d?):(\d\d)(?::(\d\d)(?:[.,:](\d*))?)?"
    r"|(\d\d)(?:(\d\d)(?:(\d\d)(?:(?:[.,]|(?=(?:\d{3}){1,3}(?!\d)))(\d*))?)?)?)"
    r"(?!\d) ?(?:([ap])m ?)?(.*)"
)
_OFFSET = _pattern(
    r"(?:UTC|GMT)?(?:Z|([+-])(\d\d|\d(?!\d))(?:(:?)([0-5]\d)(?:\3([0-5]\d)(?:[.,](\d+))?)?)?)?"
)

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[a-z]{3,9})\.?", r"(?P<year>\d{4})"
_NAMED_MONTHS = [
    _pattern(_WEEKDAY + pattern)
    for pattern in (
        rf"{_DAY}[ /-]{_MONTH},?[ /-]{_YEAR}(?:[ :,]+(?P<clock>.*))?",  # mail and web servers
        rf"{_MONTH} {_DAY},? {_YEAR}(?:,? (?:at )?(?P<clock>.*))?",
        rf"{_MONTH} {_DAY} (?P<clock>.*) {_YEAR}",  # ctime
        rf"{_YEAR}[ /-]{_MONTH}[ /-]{_DAY}(?: (?P<clock>.*))?",
    )
]


class _Unusable(Exception):
    """Its argument is the state."""


def parse(text: str, order: str | None = None, unit: str | None = None) -> tuple[int, int]:
    """Microseconds since 1970, rounded down, and a state. `order` is that of dates, and `unit` of numbers.

    >>> parse("19700101000001Z") == parse("1 Jan 1970 01:00:01 +0100") == (SECOND, ZONED)
    True
    >>> parse("02/01/1970")[1] == NEEDS_ORDER, parse("02/01/1970", "dmy") == (DAY, LOCAL)
    (True, True)
    """
    if _USUAL.fullmatch(text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            epoch, state = (_NAIVE_EPOCH, LOCAL) if moment.tzinfo is None else (EPOCH, ZONED)
            return (moment - epoch) // MICROSECOND, state
    if len(text) > _LONGEST:
        return 0, UNREAD
    text = _in_digits(text)
    try:
        number = _NUMBER.fullmatch(text)
        if number and not (unit is None and order == "ymd" and len(number[2]) in (8, 14)):
            return _since_epoch(number[1], number[2], number[3] or "", DIGITS_BELOW_SECOND[unit]), ZONED
        day, rest = _date(text, order)
        clock, state = _clock(rest)
    except _Unusable as fault:
        return 0, fault.args[0]
    return (day - _NAIVE_EPOCH.date()).days * DAY + clock, state


def excel_hint(text: str) -> str:
    """For a message: a sentence if the text is a spreadsheet's number for a day from 1954 to 2119."""
    if not re.fullmatch(r"[2-7]\d{4}(?:[.,]\d*)?", text.strip(), re.ASCII):
        return ""
    day = date(1899, 12, 30) + timedelta(int(text.strip()[:5]))
    return f" It looks like Excel's day number for {day}: format the column as dates, and export it again."


def _in_digits(text: str) -> str:
    """Without month names, brackets and odd spaces."""
    text = " ".join(text.strip().strip("[]").split())
    text = re.sub(r"(?i)([ap])\.m\.", r"\1m", text)
    text = re.sub(r"[ T]00:00:00(?:\.0+)? (?=\d\d?:)", " ", text)  # a date column that was saved with a time
    for pattern in _NAMED_MONTHS:
        if (parts := pattern.fullmatch(text)) and (month := _MONTHS.get(parts["month"].lower())):
            return f"{parts['year']}-{month}-{parts['day']} {parts['clock'] or ''}".strip()
    return text


def _since_epoch(sign: str, whole: str, decimals: str, places: int) -> int:
    if places < 0:
        # Alone, a number is a time only if a unit puts it in 2001 to 2096, which at most one can.
        if sign or len(whole) not in (10, 13, 16, 19) or whole[0] not in "123" or _HOURLY.fullmatch(whole):
            raise _Unusable(NEEDS_UNIT)
        places = len(whole) - 10
    if len(whole) > 12 + places:
        raise _Unusable(NO_SUCH_TIME)
    return int(int(sign + whole + decimals) * SECOND // 10 ** (places + len(decimals)))


def _date(text: str, order: str | None) -> tuple[date, str]:
    """The date that the text starts with, and what follows it."""
    try:
        if found := _YEAR_FIRST.match(text):
            day = date(int(found[1]), int(found[3]), int(found[4]))
        elif found := _COMPACT.match(text):
            day = date(*map(int, found.groups()))
        elif found := _WEEK.match(text):
            day = date.fromisocalendar(int(found[1]), int(found[3]), int(found[4] or 1))
        elif found := _YEAR_UNKNOWN.match(text):
            # Never by which reading is possible: in a log that is wrongly read, many rows would still pass.
            if order is None:
                raise _Unusable(NEEDS_ORDER)
            parts = dict(zip(order, map(int, found.group(1, 3, 4)), strict=True))
            century = 0 if len(found[4]) == 4 else 2000 if parts["y"] < 69 else 1900
            day = date(century + parts["y"], parts["m"], parts["d"])
        else:
            raise _Unusable(UNREAD)
    except ValueError:
        raise _Unusable(NO_SUCH_TIME) from None
    return day, text[found.end() :]


def _clock(text: str) -> tuple[int, int]:
    """What follows a date, as microseconds to add to it, and the state."""
    if not text:
        return 0, LOCAL
    if _ZONE_ALONE.fullmatch(text):
        return -_offset(text.strip()), ZONED
    if not (found := _CLOCK.fullmatch(text)):
        raise _Unusable(UNREAD)
    *fields, decimals = found.group(1, 2, 3, 4) if found[1] else found.group(5, 6, 7, 8)
    (hour, minute, second), micros = (int(field or 0) for field in fields), _micros(decimals)
    half, zone = found.group(9, 10)
    offset = _offset(zone)
    if half:
        if not 1 <= hour <= 12:
            raise _Unusable(NO_SUCH_TIME)
        hour = hour % 12 + (12 if half in "pP" else 0)
    if (minute, second) == (59, 60):  # a leap second stays in its minute
        second, micros = 59, SECOND - 1
    if minute > 59 or second > 59 or hour > (23 if minute or second or micros else 24):
        raise _Unusable(NO_SUCH_TIME)
    return ((hour * 60 + minute) * 60 + second) * SECOND + micros - offset, ZONED if zone else LOCAL


def _offset(text: str) -> int:
    if not (found := _OFFSET.fullmatch(text)) or int(found[2] or 0) > 23:
        raise _Unusable(UNREAD)
    hours, minutes, seconds = (int(field or 0) for field in found.group(2, 4, 5))
    size = ((hours * 60 + minutes) * 60 + seconds) * SECOND + _micros(found[6])
    return -size if found[1] == "-" else size


def _micros(decimals: str | None) -> int:
    return int((decimals or "")[:6].ljust(6, "0"))
