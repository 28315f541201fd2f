"""Times and durations as whole microseconds. Times count from 1970 in UTC; a naive one is taken as UTC."""

import math
import re
import sys
import time
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.input import blocks, tabular
from sketches._core.params import brief, real

from . import text as _text
from .text import DAY, EPOCH, MICROSECOND
from .text import SECOND as SECOND
from .zones import reaching, zone_name

Times = NDArray[np.int64]

#: The first and last instants of the years 1 to 9999. Sums of a few such numbers fit an int64.
FIRST, LAST = ((end.replace(tzinfo=UTC) - EPOCH) // MICROSECOND for end in (datetime.min, datetime.max))
_USUAL = frozenset({int, float, datetime})  # told by their type, since isinstance on an ABC is slow

_UNITS = {
    "w week weeks": 7 * DAY,
    "d day days": DAY,
    "h hr hour hours": 3600 * SECOND,
    "m min minute minutes": 60 * SECOND,
    "s sec second seconds": SECOND,
    "ms": 1000,
    "us": 1,
}
_UNIT = {name: size for names, size in _UNITS.items() for name in names.split()}
_NUMBER = r"\d{1,20}(?:\.\d{1,20})?"
_TERM = re.compile(rf"({_NUMBER}) *([a-zA-Z]+) *", re.ASCII)


def duration(name: str, value: Any) -> int:
    """A positive duration from text, a timedelta or seconds.

    >>> duration("span", "1h30m") == duration("span", 5400) == duration("span", timedelta(minutes=90))
    True
    """
    if isinstance(value, str):
        micros = _spelled(name, value.strip())
    elif isinstance(value, np.timedelta64):
        unit, multiple = np.datetime_data(value.dtype)
        size = Fraction(1, 1000) if unit == "ns" else _UNIT.get(unit.lower())
        if size is None or unit == "M" or np.isnat(value):
            raise ValueError(f"{name} is {value!r}, which has no fixed length. Use weeks or a smaller unit.")
        micros = Fraction(int(value.astype(np.int64)) * multiple * size)
    elif isinstance(value, timedelta):
        micros = Fraction((value.days * 86_400 + value.seconds) * SECOND + value.microseconds)
        micros += Fraction(getattr(value, "nanoseconds", 0), 1000)
    elif isinstance(value, Real | Decimal):
        micros = Fraction(round(Fraction(real(name, value)) * SECOND))
    else:
        raise TypeError(f'{name} must be text such as "7d", a timedelta or seconds, not {brief(value)}.')
    if micros.denominator != 1 or not 1 <= micros <= LAST - FIRST:
        raise ValueError(
            f"{name} is {brief(value)}, and must be a whole number of microseconds, from one to 9,998 years."
        )
    return int(micros)


def lacks_unit(text: str) -> bool:
    """Whether `duration` reads this text as a bare number of seconds."""
    return re.fullmatch(_NUMBER, text.strip(), re.ASCII) is not None


def _spelled(name: str, text: str) -> Fraction:
    if lacks_unit(text):
        return Fraction(text) * SECOND
    terms = _TERM.findall(text)
    if not terms or _TERM.sub("", text) or any(unit == "M" or unit.lower() not in _UNIT for _, unit in terms):
        raise ValueError(
            f'{name} is {brief(text)}, which is not a duration such as "7d" or "1h30m". The units are '
            'w, d, h, m, s, ms and us. Windows under a calendar may also be whole months, such as "3mo".'
        )
    return sum((Fraction(number) * _UNIT[unit.lower()] for number, unit in terms), Fraction(0))


def spell(micros: int) -> str:
    """A duration as text that `duration` reads back."""
    unit = next(unit for unit in ("d", "h", "m", "s", "ms", "us") if micros % _UNIT[unit] == 0)
    return f"{micros // _UNIT[unit]}{unit}"


def now() -> int:
    """The machine's clock."""
    return time.time_ns() // 1000


def instant(name: str, value: Any, calendar: Any = None) -> int:
    """A time from a datetime, a date, numpy, pandas, text or seconds since 1970.

    One without an offset is in UTC; or under a `calendar`, when that zone's clocks first reach it.

    >>> instant("at", "1970-01-02") == instant("at", 86_400) == instant("at", "1970-01-02T01:00+01:00")
    True
    >>> iso(instant("at", "2024-07-01", "Europe/Berlin"))
    '2024-06-30T22:00:00Z'
    """
    if (zone := zone_name(calendar)) is None:
        return _of_text(name, value)[0] if isinstance(value, str) else _of_object(name, value)
    micros, naive = reading(name, value)
    return reaching(zone, micros) if naive else micros


def reading(name: str, value: Any) -> tuple[int, bool]:
    """A time as in UTC, and whether it was given without an offset."""
    if isinstance(value, str):
        return _of_text(name, value)
    micros = _of_object(name, value)
    naive = (
        value.utcoffset() is None if isinstance(value, datetime) else isinstance(value, date | np.datetime64)
    )
    return micros, naive


def _of_object(name: str, value: Any) -> int:
    if isinstance(value, np.datetime64):
        micros = _of_datetimes(np.array([value]))
        if micros is not None:
            return int(micros[0])
    elif type(value) not in _USUAL and (
        isinstance(value, bool | np.timedelta64) or not isinstance(value, date | Real | Decimal)
    ):
        raise TypeError(
            f"{name} must be a datetime, ISO 8601 text or seconds since 1970, not {brief(value)}."
        )
    elif value == value and FIRST <= (count := _of_scalar(value)) <= LAST:
        return count
    if value != value:
        raise ValueError(f"{name} is missing ({value}). Drop or fill such rows first.")
    hint = " Numbers are seconds since 1970." * isinstance(value, Real | Decimal)
    raise ValueError(f"{name} is {brief(value)}, outside the years 1 to 9999.{hint}")


def parse_alone(text: str) -> tuple[int, int]:
    """Where there are no flags to say how times are written, 20240131 is the ISO 8601 date."""
    micros, state = _text.parse(text)
    return _text.parse(text, "ymd") if state == _text.NEEDS_UNIT else (micros, state)


def _of_text(name: str, text: str) -> tuple[int, bool]:
    micros, state = parse_alone(text)
    if state > _text.LOCAL:
        causes = {
            _text.NEEDS_ORDER: " It may put the day or the month first.",
            _text.NEEDS_UNIT: _text.excel_hint(text) or " Give seconds since 1970 as a number.",
            _text.NO_SUCH_TIME: " The calendar or the clock has no such time.",
        }
        raise ValueError(
            f'{name} is {brief(text)}, which is not an ISO 8601 time such as "2024-01-31" or '
            f'"2024-01-31T09:00:00Z".{causes.get(state, "")}'
        )
    if not FIRST <= micros <= LAST:
        raise ValueError(f"{name} is {brief(text)}, outside the years 1 to 9999.")
    return micros, state == _text.LOCAL


def _of_scalar(value: Any) -> int:
    if isinstance(value, date):
        micros = (value.toordinal() - 719_163) * DAY
        if isinstance(value, datetime):
            micros += ((value.hour * 60 + value.minute) * 60 + value.second) * SECOND + value.microsecond
            micros -= (value.utcoffset() or timedelta()) // MICROSECOND
        return micros
    if type(value) is int or (type(value) is not float and isinstance(value, Integral)):
        return int(value) * SECOND
    seconds = min(max(float(value), -1e15), 1e15)
    floor = math.floor(seconds)
    return floor * SECOND + round((seconds - floor) * SECOND)


def instants(values: Any, count: int) -> Times:
    """The times of `count` events, from a column or from one time for them all."""
    if np.isscalar(values) or isinstance(values, date):
        return np.full(count, instant("times", values), np.int64)
    micros = blocks.converted("times", values, _of_block, count)
    if len(micros) != count:
        raise ValueError(f"items and times differ in length: {count} and {len(micros)}.")
    return micros


def _of_block(values: Any) -> Times:
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        values = values.to_numpy(f"datetime64[{values.dtype.unit}]")  # which pandas gives in UTC
    values = tabular.column("times", values)
    count = len(values)
    if tabular.is_arrow(values):
        _refuse_disguised(values.type)
    if tabular.is_arrow(values) and sys.modules["pyarrow"].types.is_timestamp(values.type):
        ticks: Any = tabular.numbers(values.cast("int64"))
        values = ticks.view(f"datetime64[{values.type.unit}]")
    micros = None
    if count and isinstance(values, np.ndarray) and values.dtype.kind == "M":
        micros = _of_datetimes(values)
    elif count and (seconds := tabular.numbers(values)) is not None:
        micros = _of_seconds(seconds.astype(np.float64))
    if micros is not None:
        return micros
    each = (instant(f"times[{i}]", value) for i, value in enumerate(tabular.as_list(values)))
    return np.fromiter(each, np.int64, count)


def _refuse_disguised(kind: Any) -> None:
    """Arrow gives an extension type, such as pandas' periods, as the numbers that it is stored in."""
    types, stored, extended = sys.modules["pyarrow"].types, kind, False
    while (inner := getattr(stored, "storage_type", getattr(stored, "value_type", None))) is not None:
        stored, extended = inner, extended or hasattr(stored, "storage_type")
    if extended and (types.is_integer(stored) or types.is_floating(stored) or types.is_decimal(stored)):
        raise TypeError(
            f"times has type {brief(str(kind))}, which is neither a time nor a number. Convert it to "
            "timestamps first; for pandas' periods, with to_timestamp()."
        )


def _of_datetimes(values: NDArray[Any]) -> Times | None:
    """None if any is missing or out of range. That is checked in their own unit, since a cast may wrap."""
    if np.isnat(values).any():
        return None
    if np.datetime_data(values.dtype)[0] not in ("ns", "ps", "fs", "as"):
        first, last = np.array([FIRST, LAST], "datetime64[us]").astype(values.dtype)
        if values.min() < first or values.max() > last:
            return None
    return values.astype("datetime64[us]", copy=False).view(np.int64)


def _of_seconds(seconds: NDArray[np.float64]) -> Times | None:
    if not FIRST // SECOND <= seconds.min() <= seconds.max() < (LAST + 1) // SECOND:
        return None
    whole = np.floor(seconds)
    return np.asarray(whole.astype(np.int64) * SECOND + np.rint((seconds - whole) * SECOND).astype(np.int64))


def as_datetime(micros: int) -> datetime:
    """An aware datetime in UTC, held within the years 1 to 9999."""
    return EPOCH + min(max(micros, FIRST), LAST) * MICROSECOND


def iso(moment: int | datetime) -> str:
    """ISO 8601 in UTC, such as 2024-01-31T00:00:00Z."""
    moment = moment if isinstance(moment, datetime) else as_datetime(moment)
    return moment.isoformat().replace("+00:00", "Z")
