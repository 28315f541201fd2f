"""Spans, steps and periods, which under a calendar may be local days or months."""

import re
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from sketches._core.params import brief

from .ruler import CLOCK, ELAPSED, MONTHS
from .text import DAY
from .units import duration, spell

_IN_MONTHS = re.compile(r"(\d{1,20}) *(?:mo|months?)", re.ASCII | re.IGNORECASE)
_IN_DAYS = re.compile(r"\d *[dw]", re.ASCII | re.IGNORECASE)
_MOST_MONTHS = 12 * 9998


class Length(NamedTuple):
    """`size` is in the positions of a ruler of this `kind`."""

    size: int
    kind: str

    @classmethod
    def of(cls, name: str, value: Any, calendar: str | None) -> "Length":
        """Under a calendar, days and weeks go by its clock. Hours and seconds, however many, do not."""
        if isinstance(value, str) and (months := _IN_MONTHS.fullmatch(value.strip())):
            if calendar is None:
                raise ValueError(
                    f"{name} is {brief(value)}, and months need a calendar. Pass calendar= (--calendar) with "
                    "a zone, such as UTC or Europe/Berlin."
                )
            if not 1 <= int(months[1]) <= _MOST_MONTHS:
                raise ValueError(f"{name} is {brief(value)}, and must be from one month to 9,998 years.")
            return cls(int(months[1]), MONTHS)
        size = duration(name, value)
        if isinstance(value, str):
            in_days = size >= DAY and _IN_DAYS.search(value) is not None
        else:
            in_days = isinstance(value, timedelta | np.timedelta64) and size % DAY == 0
        return cls(size, CLOCK if in_days and calendar is not None else ELAPSED)

    def text(self, calendar: str | None) -> str:
        if self.kind == MONTHS:
            return f"{self.size}mo"
        days, rest = divmod(self.size, DAY)
        if self.kind == CLOCK and days and rest:
            return f"{days}d{spell(rest)}"
        return f"{24 * days}h" if self.kind == ELAPSED and calendar and not rest else spell(self.size)


def length_text(name: str, value: Any, calendar: str | None = None) -> str:
    """The canonical spelling of a span, step or period, which `Schedule.of` reads back.

    >>> length_text("span", "24h"), [length_text("span", text, "UTC") for text in ("24h", "1w", "3 months")]
    ('1d', ['24h', '7d', '3mo'])
    """
    return Length.of(name, value, calendar).text(calendar)
