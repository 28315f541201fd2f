"""The one parser, against the standard library's and against the readers' compiled short cut."""

import random
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpstream._time.text import DIGITS_BELOW_SECOND, LOCAL, parse
from dpstream._time.units import instant, instants
from dpstream.replay import LogError, read_log
from dpstream.replay._cells._block import Cells
from dpstream.replay._cells._time_kernels import ORDERS, parse_times


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("20240101120000Z", "2024-01-01T12:00"),
        ("20240101120000.5+0100", "2024-01-01T11:00:00.5"),
        ("2024-01-01+09:00", "2023-12-31T15:00"),
        ("2024-01-01-05:00", "2024-01-01T05:00"),
        ("2024-01-01Z", "2024-01-01"),
        ("2024-01-01+09:00:00", "2024-01-01T09:00"),
        ("20240101-12:00:00.250", "2024-01-01T12:00:00.25"),
        ("20240101T120000250Z", "2024-01-01T12:00:00.25"),
        ("2024-W02-3T10", "2024-01-10T10:00"),
        ("[10/Oct/2000:13:55:36 -0700]", "2000-10-10T20:55:36"),
        ("1706799840000", "2024-02-01T15:04"),
        ("2016-12-31T23:59:60Z", "2016-12-31T23:59:59.999999"),
    ],
)
def test_the_library_and_the_reader_agree(tmp_path, text, right):
    (tmp_path / "a.csv").write_text(f"k,t\na,{text}\n")
    with read_log(tmp_path / "a.csv", key="k", time="t") as log:
        (read,) = (time for batch in log for time in batch.times)
    assert read == np.datetime64(right) == np.datetime64(instant("time", text), "us")


@pytest.mark.parametrize(
    "text",
    ["2024-01-01T12.5", "2024-01-01T12:30.5", "2024-01-01112:00", "170101120000Z", "2024013123", "01/02/03",
     "2024-01-01T10:00+01:75", "2024-02-30", "9999-12-31T23:00-05:00", "\u0662\u0660\u0662\u0664-01-01", ""],
)  # fmt: skip
def test_text_without_one_meaning_is_refused(text):
    with pytest.raises(ValueError, match="at is"):
        instant("at", text)


@settings(max_examples=300)
@given(
    st.datetimes(datetime(1000, 1, 9), datetime(9998, 1, 1)),
    st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%G-W%V-%u", "%GW%V%u", "%G-W%V", "%GW%V"]),
    st.sampled_from("Tt _/:,@\xa0"),
    st.sampled_from(["", "%H", "%H%M", "%H:%M", "%H%M%S", "%H:%M:%S", "%H:%M:%S.%f", "%H%M%S,%f123"]),
    st.sampled_from(["", "Z", "+01", "-0330", "+05:45", "-00:25:21", "+002521", "+01:00:00.5"]),
)
def test_every_form_of_iso_8601_that_python_reads(moment, day, between, clock, zone):
    text = moment.strftime(day) + (between + moment.strftime(clock) + zone if clock else "")
    assert instant("time", text) == instant("time", datetime.fromisoformat(text))


def mutated(count):
    """Valid texts, each with a few characters changed."""
    rng = random.Random(0)
    days = [
        "2024-02-29",
        "2024/2/1",
        "1.2.24",
        "12/11/2024",
        "20240131",
        "20240131235960",
        "-86400",
        "1706799840",
    ]
    clocks = ["", ".25", "T23:59:60", " 1:02 PM", ", 12:00:00,5am ", "t240000", " 10:20:30.1234567", "123456"]
    for _ in range(count):
        text = list(
            rng.choice(days) + rng.choice(clocks) + rng.choice(["", "Z", " UTC", "GMT+1", "-0330", "+5:45"])
        )
        for _ in range(rng.randrange(3)):
            at = rng.randrange(len(text))
            text[at : at + rng.randrange(2)] = rng.choice(["", *"0123456789-+:., TZ/"])
        yield "".join(text)


@pytest.mark.parametrize(
    ("order", "unit"), [(None, None), ("dmy", "s"), ("mdy", "ns"), ("ymd", None), ("ymd", "ms")]
)
def test_what_the_short_cut_reads_the_parser_reads_alike(order, unit):
    texts = list(mutated(12_000))
    cells, micros = Cells.of([text.encode() for text in texts]), np.empty(len(texts), np.int64)
    states = np.empty(len(texts), np.uint8)
    parse_times(
        cells.data, cells.starts, cells.ends, ORDERS[order], DIGITS_BELOW_SECOND[unit], micros, states
    )
    read = {
        text: (int(m), int(state))
        for text, m, state in zip(texts, micros, states, strict=True)
        if state <= LOCAL
    }
    assert len(read) > 300
    assert {text: answer for text, answer in read.items() if parse(text, order, unit) != answer} == {}


def test_columns_are_not_read_through_their_integers():
    days = pd.Series(pd.period_range("2024-01-01", periods=2, freq="D"))
    disguised = [days, pd.PeriodIndex(days), days.astype("category"), pa.array(days)]
    disguised += [pa.DictionaryArray.from_arrays([0, 1], pa.array(days)), pa.array([1, 0], pa.bool8())]
    disguised += [pa.array([1, 2], kind) for kind in (pa.duration("s"), pa.time32("s"), pa.time64("us"))]
    for column in [
        *disguised,
        pd.to_timedelta([1, 2], "s"),
        np.array([True, False]),
        np.array([1, 2], "m8[s]"),
    ]:
        with pytest.raises(TypeError, match="times"):
            instants(column, 2)
    assert instants(pa.array([1, 2]).dictionary_encode(), 2).tolist() == [10**6, 2 * 10**6]


def test_only_times_without_an_offset_follow_the_calendar():
    midnight = datetime(2024, 7, 1)
    for value in (
        "2024-07-01",
        "20240701",
        midnight,
        midnight.date(),
        np.datetime64(midnight),
        pd.Timestamp(midnight),
    ):
        assert instant("at", value, "Europe/Berlin") == instant("at", "2024-06-30T22:00Z")
    for value in "2024-07-01Z", midnight.replace(tzinfo=UTC), 1_719_792_000:
        assert instant("at", value, "Europe/Berlin") == 1_719_792_000 * 10**6
    assert instant("at", midnight, timezone(timedelta(hours=-3.5))) == instant("at", "2024-07-01T03:30")
    with pytest.raises(ValueError, match="calendar 'Europe/Berlim' is unknown"):
        instant("at", midnight, "Europe/Berlim")


def test_excel_day_numbers_are_named(tmp_path):
    with pytest.raises(ValueError, match="Excel's day number for 2024-01-01"):
        instant("time", "45292.39")
    (tmp_path / "a.csv").write_text("k,t\na,45292.39\n")
    with pytest.raises(LogError, match="Excel's day number for 2024-01-01"):
        list(read_log(tmp_path / "a.csv", key="k", time="t"))


def test_a_bare_number_in_a_column_of_clock_times_is_not_guessed(tmp_path):
    (tmp_path / "a.csv").write_text("k,d,t\na,2024-01-01,15\n")
    with pytest.raises(LogError, match="no known form"):
        list(read_log(tmp_path / "a.csv", key="k", time=("d", "t")))
