"""Schedules and periods against a walk along the zone's clock, a quarter of an hour at a time."""

from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import product
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream._time.lengths import length_text
from dpstream._time.periods import Periods
from dpstream._time.schedule import Schedule
from dpstream._time.units import instant, iso

TICK = 900 * 10**6
PLACES = [
    ("Europe/Berlin", "2024-03-25"),
    ("Europe/Berlin", "2024-10-21T02:30"),
    ("America/Sao_Paulo", "2018-11-04"),  # a midnight that was skipped
    ("America/Havana", "2023-10-31"),  # one that came twice
    ("America/St_Johns", "2006-10-25"),  # clocks went back from 00:01 to the day before
    ("Pacific/Apia", "2011-12-25"),  # a skipped day
    ("Pacific/Kwajalein", "1969-09-26"),  # 23 hours came twice
    ("Australia/Lord_Howe", "2024-03-31"),  # half an hour
    ("Antarctica/Troll", "2024-10-22"),  # two hours
]
LENGTHS = [("1d", "1d"), ("7d", "1d"), ("3d", "2d"), ("8h", "1d"), ("1d", "1h"), ("1h", "1h"), ("5h", "2h")]


@cache
def walk(zone, start, days):
    """Instants from two days before `start`, and what the zone's clocks show at each."""
    first = datetime.fromisoformat(start).replace(tzinfo=UTC) - timedelta(2)
    moments = [first + timedelta(minutes=15 * k) for k in range(96 * days)]
    clocks = [moment.astimezone(ZoneInfo(zone)).replace(tzinfo=None) for moment in moments]
    return instant("first", first) + TICK * np.arange(len(moments)), np.array(clocks, "datetime64[us]")


def length(text, count=1):
    number = int(text.rstrip("dhmo")) * count
    return pd.DateOffset(**{{"d": "days", "h": "hours", "o": "months"}[text[-1]]: number})


def true_bounds(zone, start, span, step, count, days):
    times, clocks = walk(zone, start, days)
    origin = pd.Timestamp(start)

    def first(clock):
        return int(times[np.argmax(clocks >= np.datetime64(clock))])

    if span[-1] == step[-1] == "h":
        hours, begin = 4 * TICK, first(origin)
        starts = [begin + k * int(step[:-1]) * hours for k in range(count)]
        return [(at, at + int(span[:-1]) * hours) for at in starts]
    if span.endswith("mo"):
        months = [k * int(step[:-2]) for k in range(count)]
        return [
            tuple(first(origin + length("1mo", m + more)) for more in (0, int(span[:-2]))) for m in months
        ]
    return [(first(at), first(at + length(span))) for at in (origin + length(step, k) for k in range(count))]


def check(zone, start, span, step, end, days):
    schedule, (times, _) = Schedule.of(span, step, start, end, zone), walk(zone, start, days)
    *bounds, beyond = true_bounds(zone, start, span, step, len(schedule.windows) + 1, days)
    assert [schedule.bounds(k) for k in schedule.windows] == bounds
    assert bounds[-1][1] <= instant("end", end, zone) < beyond[1]
    panes, (starts, ends) = schedule.pane_of(times), np.array(bounds).T
    inside = (starts <= times[:, None]) & (times[:, None] < ends)
    assert inside.sum(axis=1).max() == schedule.overlap
    assert (schedule.holds(panes) == inside.any(axis=1)).all()
    for k in schedule.windows:
        assert (np.isin(panes, schedule.panes_of(k)) == inside[:, k]).all()
    for time, pane in list(zip(times.tolist(), panes, strict=True))[::7]:
        assert schedule.pane_of(time) == pane
        assert min(max(schedule.ending_by(time) + 1, 0), len(bounds)) == (ends <= time).sum()
    assert len({schedule.label(k) for k in schedule.windows}) == len(bounds)
    assert Schedule(*schedule.saved()) == schedule


@pytest.mark.parametrize(("zone", "start"), PLACES)
def test_windows_across_clock_changes(zone, start):
    for span, step in LENGTHS:
        check(zone, start, span, step, pd.Timestamp(start) + length("14d"), 22)


@pytest.mark.parametrize("start", ["2023-12-01", "2023-12-31T09:00", "1968-11-30"])
def test_months(start):
    for span, step in ("1mo", "1mo"), ("3mo", "1mo"), ("3mo", "2mo"), ("1mo", "2mo"):
        check("America/New_York", start, span, step, pd.Timestamp(start) + length("6mo"), 280)


def test_months_in_every_year():
    months = np.arange("0001-02", "9999-12", dtype="datetime64[M]")
    firsts = months.astype("datetime64[us]").view(np.int64)
    ruler = Schedule.of("1mo", calendar="UTC").ruler
    assert (ruler.clock(months.view(np.int64)) == firsts).all()
    assert (ruler.month_of(firsts) == months.view(np.int64)).all()
    assert (ruler.month_of(firsts - 1) == months.view(np.int64) - 1).all()


def touched(periods, schedule, times):
    """The most windows and panes that the instants of one period lie in."""
    panes = schedule.pane_of(times)
    met = {}
    for period, pane in set(zip(periods.numbers(times).tolist(), panes.tolist(), strict=True)):
        if schedule.windows_of(pane):
            met.setdefault(period, set()).add(pane)
    windows = ({k for pane in own for k in schedule.windows_of(pane)} for own in met.values())
    return max(map(len, windows)), max(map(len, met.values()))


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 9), st.integers(-9, 9), st.integers(0, 20))
def test_periods_of_fixed_length(per, span, step, start, extra):
    periods, seconds = Periods.of(per, start), np.arange(-30, 130)
    assert (periods.numbers(seconds * 10**6) == (seconds - start) // per).all()
    endless, short = Schedule.of(span, step, start), Schedule.of(span, step, start, start + span + extra)
    assert touched(periods, endless, seconds * 10**6) == (
        periods.windows_touched(endless),
        periods.panes_touched(endless),
    )
    windows, panes = touched(periods, short, seconds * 10**6)
    assert windows <= periods.windows_touched(short) <= len(short.windows)
    assert panes <= periods.panes_touched(short)


@pytest.mark.parametrize(("zone", "start"), PLACES)
def test_no_period_touches_more_than_is_paid_for(zone, start):
    times, _ = walk(zone, start, 130)
    for per, (span, step) in product(
        ["1d", "3d", "1h", "24h", "1mo"], [*LENGTHS, ("24h", "24h"), ("1mo", "1mo"), ("3mo", "2mo")]
    ):
        periods, schedule = Periods.of(per, start, zone), Schedule.of(span, step, start, None, zone)
        windows, panes = touched(periods, schedule, times if "mo" in per + span else times[: 96 * 20])
        assert windows <= periods.windows_touched(schedule), (per, span, step)
        assert panes <= periods.panes_touched(schedule), (per, span, step)


@pytest.mark.parametrize(
    ("per", "span", "step", "windows", "panes"),
    [
        ("1d", "1d", "1d", 1, 1),
        ("1w", "7d", "1d", 13, 7),
        ("1d", "1h", "1h", 25, 25),
        ("1d", "5m", "1m", 1504, 1500),
        ("1mo", "7d", "1d", 37, 31),
        ("1mo", "1w", "1w", 6, 6),
        ("1mo", "3mo", "1mo", 3, 1),
        ("1d", "3mo", "1mo", 3, 1),
        ("1w", "1mo", "1mo", 2, 2),
    ],
)
def test_the_usual_bounds_are_exact(per, span, step, windows, panes):
    periods = Periods.of(per, "2024-01-01", "Europe/Berlin")
    schedule = Schedule.of(span, step, "2024-01-01", None, "Europe/Berlin")
    assert (periods.windows_touched(schedule), periods.panes_touched(schedule)) == (windows, panes)


def test_periods_start_at_local_midnights():
    times = np.array([instant("time", text) for text in ("2024-03-31T21:59Z", "2024-03-31T22:00Z")])
    for per, starts in ("1d", ["03-30T23", "03-31T22"]), ("1mo", ["02-29T23", "03-31T22"]):
        periods = Periods.of(per, calendar="Europe/Berlin")
        assert (
            str(periods),
            [iso(periods.tiling.bounds(k)[0])[5:13] for k in periods.numbers(times).tolist()],
        ) == (per, starts)


@pytest.mark.parametrize("calendar", [None, "Asia/Tokyo"])
def test_lengths_read_back(calendar):
    for value in (
        "1w",
        "24h",
        "1.5d",
        "0.5d",
        86_400,
        timedelta(2),
        timedelta(hours=30),
        np.timedelta64(1, "W"),
    ):
        text = length_text("span", value, calendar)
        assert Schedule.of(text, calendar=calendar) == Schedule.of(value, calendar=calendar)
        assert length_text("span", text, calendar) == text


def test_refusals():
    for arguments, words in [
        (("1mo",), "months need a calendar"),
        (("0mo", None, None, None, "UTC"), "from one month"),
        (("1mo", "1d", None, None, "UTC"), "both or neither"),
        (("1mo", None, "2024-01-02", "2024-02-01", "UTC"), "no window of 1mo fits"),
        (("1d", None, "2024-10-27T02:30+01:00", None, "Europe/Berlin"), "second time"),
        (("1d", None, None, None, "../etc"), "is unknown"),
    ]:
        with pytest.raises(ValueError, match=words):
            Schedule.of(*arguments)
