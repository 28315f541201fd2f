"""Times and durations as whole microseconds. Times count from 1970 in UTC; a naive one is taken as UTC."""

import math
import re
import sys
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.input import tabular
from sketches._core.params import brief, real

Times = NDArray[np.int64]

SECOND = 1_000_000
_DAY = 86_400 * SECOND
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
#: The first and last instants of the years 1 to 9999. Sums of a few such numbers fit an int64.
FIRST, LAST = ((end.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND for end in (datetime.min, datetime.max))
_USUAL = frozenset({int, float, datetime})  # told by their type, since isinstance on an ABC is slow

_UNITS = {
    "w week weeks": 7 * _DAY,
    "d day days": _DAY,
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
            "w, d, h, m, s, ms and us; months and years have no fixed length."
        )
    return sum((Fraction(number) * _UNIT[unit.lower()] for number, unit in terms), Fraction(0))


def spell(micros: int) -> str:
    """A duration as text that `duration` reads back."""
    unit = next(unit for unit in ("d", "h", "m", "s", "ms", "us") if micros % _UNIT[unit] == 0)
    return f"{micros // _UNIT[unit]}{unit}"


def instant(name: str, value: Any) -> int:
    """A time from a datetime, a date, numpy, pandas, ISO 8601 text or seconds since 1970.

    >>> instant("at", "1970-01-02") == instant("at", 86_400) == instant("at", "1970-01-02T01:00+01:00")
    True
    """
    moment = _parsed(name, value) if isinstance(value, str) else value
    if isinstance(moment, np.datetime64):
        micros = _of_datetimes(np.array([moment]))
        if micros is not None:
            return int(micros[0])
    elif type(moment) not in _USUAL and (
        isinstance(moment, bool | np.timedelta64) or not isinstance(moment, date | Real | Decimal)
    ):
        raise TypeError(
            f"{name} must be a datetime, ISO 8601 text or seconds since 1970, not {brief(value)}."
        )
    elif moment == moment and FIRST <= (count := _of_scalar(moment)) <= LAST:
        return count
    if moment != moment:
        raise ValueError(f"{name} is missing ({value}). Drop or fill such rows first.")
    hint = " Numbers are seconds since 1970." * isinstance(value, Real | Decimal)
    raise ValueError(f"{name} is {brief(value)}, outside the years 1 to 9999.{hint}")


def _parsed(name: str, text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip())
    except ValueError:
        raise ValueError(
            f'{name} is {brief(text)}, which is not an ISO 8601 time such as "2024-01-31" or '
            '"2024-01-31T09:00:00Z".'
        ) from None


def _of_scalar(value: Any) -> int:
    if isinstance(value, date):
        micros = (value.toordinal() - 719_163) * _DAY
        if isinstance(value, datetime):
            micros += ((value.hour * 60 + value.minute) * 60 + value.second) * SECOND + value.microsecond
            micros -= (value.utcoffset() or timedelta()) // _MICROSECOND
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
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        values = values.to_numpy(f"datetime64[{values.dtype.unit}]")  # which pandas gives in UTC
    values = tabular.column("times", values)
    if len(values) != count:
        raise ValueError(f"items and times differ in length: {count} and {len(values)}.")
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
    return _EPOCH + min(max(micros, FIRST), LAST) * _MICROSECOND


def iso(moment: int | datetime) -> str:
    """ISO 8601 in UTC, such as 2024-01-31T00:00:00Z."""
    moment = moment if isinstance(moment, datetime) else as_datetime(moment)
    return moment.isoformat().replace("+00:00", "Z")
