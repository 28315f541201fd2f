from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream._time.schedule import Schedule
from dpstream._time.units import as_datetime, duration, instant, instants, iso, spell

MICROS = 1_417_426_200_250_000  # 2014-12-01T09:30:00.25Z


def test_every_spelling_of_one_time():
    naive = datetime(2014, 12, 1, 9, 30, 0, 250_000)
    zoned = naive.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=-8)))
    scalars = [naive, zoned, pd.Timestamp(naive), pd.Timestamp(zoned), zoned.isoformat(), MICROS / 1e6]
    scalars += [np.datetime64(naive, unit) for unit in ("ms", "us", "ns")]
    assert [instant("time", value) for value in scalars] == [MICROS] * len(scalars)
    columns = [pd.Series([zoned]), pd.DatetimeIndex([zoned]), pd.Series([naive]), np.array([MICROS / 1e6])]
    columns += [
        pa.array([zoned]),
        pa.chunked_array([[naive]], pa.timestamp("ns")),
        pa.array([str(naive)]),
        zoned,
    ]
    for column in [*columns, *([value] for value in scalars)]:
        assert instants(column, 1).tolist() == [MICROS]
    assert instants(pa.array([date(1970, 1, 2)]), 1).tolist() == [86_400_000_000]
    assert instant("time", np.datetime64(-1, "ns")) == -1


@given(st.datetimes())
def test_years_1_to_9999(moment):
    micros = instant("time", moment)
    assert micros == np.datetime64(moment, "us").astype(np.int64) == instant("time", iso(micros))
    assert as_datetime(micros) == moment.replace(tzinfo=UTC)
    assert instants(np.array([moment], "datetime64[us]"), 1)[0] == micros


@given(st.floats(-6e10, 2.5e11))
def test_seconds_agree_alone_and_in_a_batch(seconds):
    assert instants(np.array([seconds]), 1)[0] == instant("time", seconds)


def test_bad_times_are_named():
    for value in pd.NaT, np.datetime64("NaT", "s"), float("nan"):
        with pytest.raises(ValueError, match=r"times\[0\] is missing"):
            instants(pd.Series([value]), 1)
    for value in 1_417_426_200_000, float("inf"), np.datetime64(2**62, "s"), np.datetime64(-(2**50), "D"):
        with pytest.raises(ValueError, match="years 1 to 9999"):
            instants(np.array([value]), 1)
    with pytest.raises(ValueError, match="ISO 8601"):
        instant("at", "12/01/2014")
    for value in None, True, timedelta(1), np.timedelta64(1, "D"):
        with pytest.raises(TypeError, match=r"times\[0\]"):
            instants([value], 1)
    with pytest.raises(ValueError, match="2 and 1"):
        instants([5], 2)


def test_durations():
    for value in (
        "36h",
        "1.5d",
        "1 day 12 hours",
        "129600",
        129_600.0,
        pd.Timedelta("36h"),
        np.timedelta64(36, "h"),
    ):
        assert spell(duration("span", value)) == "36h"
    for value in "", "d", "1M", "1y", "-1d", "1d junk", "0s", "0.5us", 0, -1, 1e20, np.timedelta64(1, "M"):
        with pytest.raises(ValueError, match="span"):
            duration("span", value)
    with pytest.raises(TypeError, match="span"):
        duration("span", True)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(-9, 9), st.integers(0, 20))
def test_schedule_against_enumeration(span, step, start, extra):
    end = start + span + extra
    schedule = Schedule.of(span, step, start, end)
    windows = [(a, a + span) for a in range(start, end - span + 1, step)]
    assert [schedule.bounds(k) for k in schedule.windows] == [(a * 10**6, b * 10**6) for a, b in windows]
    most, panes = 0, set()
    for time in range(start - 12, end + 12):
        holding, pane = (
            [k for k, (a, b) in enumerate(windows) if a <= time < b],
            schedule.pane_of(time * 10**6),
        )
        assert list(schedule.windows_of(pane)) == holding
        assert [k for k in schedule.windows if pane in schedule.panes_of(k)] == holding
        assert schedule.holds(schedule.pane_of(np.array([time * 10**6]))).tolist() == [bool(holding)]
        most, panes = max(most, len(holding)), panes | ({pane} if holding else set())
    assert (schedule.overlap, schedule.pane_count) == (most, len(panes))
