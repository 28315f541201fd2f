"""Numbers, limits and times."""

from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream.replay import LogError
from tests.replay.helpers import open_log, read, rows_of, write


def column(folder, role, texts, between="\t", **options):
    content = f"x{between}y\n" + "".join(f"{text}{between}y0\n" for text in texts)
    return [row[0] for row in read(folder, content, **{role: "x"}, **options)]


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False)), st.sampled_from(["{!r}", "{:.6e}", "{:.2f}"])
)
def test_floats_are_rounded_as_python_rounds_them(folder, numbers, spelling):
    texts = [spelling.format(number) for number in numbers if abs(number) < 1e308]
    expected = [float(text) for text in texts]
    assert column(folder, "value", texts) == expected
    assert column(folder, "value", [text.replace(".", ",") for text in texts], decimal=",") == expected


@pytest.mark.parametrize(
    ("text", "options", "number"),
    [
        ("1,5", {"between": ";"}, 1.5),
        ("0,125", {"between": ";"}, 0.125),
        ("1.234", {}, 1.234),
        ("1.234", {"decimal": ","}, 1234),
        ("1,234", {"decimal": "."}, 1234),
        ("1,234.5", {}, 1234.5),
        ("1.234,5", {}, 1234.5),
        ("1\u202f234,5", {}, 1234.5),
        ("\u22122", {}, -2),
        (".5", {}, 0.5),
        (str(2**60), {}, 2.0**60),
    ],
)
def test_regional_numbers(folder, text, options, number):
    assert column(folder, "value", [text], **options) == [number]


@pytest.mark.parametrize("role", ["value", "weight"])
@pytest.mark.parametrize(("text", "between"), [("1,000", "\t"), ("1,000", ";"), ("1.000", ";")])
def test_a_number_with_two_readings_stops_even_a_run_that_skips(folder, role, text, between):
    with pytest.raises(LogError, match=r"line 2: .*--decimal"):
        column(folder, role, [text], between, on_invalid="skip")


@pytest.mark.parametrize(
    ("role", "text"),
    [
        ("value", text)
        for text in (2**53 + 1, f"{2**53 + 1}.0", "1e999", "nan", "inf", "NA", "", "1_0", "1e", "1.2.3")
    ]
    + [
        ("weight", text)
        for text in ("1.5", 2**63, -(2**63), "1e30", "--1", "+", "1.00000000000000000001", "\u0661")
    ],
)
def test_bad_numbers(folder, role, text):
    with pytest.raises(LogError, match=f"line 3: .*{role}"):
        column(folder, role, [1, text])
    assert column(folder, role, [1, text, 2], on_invalid="skip") == [1, 2]


def test_weight_limits(folder):
    path = write(folder, f"w\n1\n5\n-7\n{10**30}\nx\n-1\n")
    limits = {"weight": "w", "min_weight": -1, "max_weight": np.float64(1)}
    with pytest.raises(LogError, match=r"line 3: weight 5 is above --max-weight 1\. Raise --max-weight, or"):
        list(open_log(path, **limits))
    assert rows_of(open_log(path, **limits, on_invalid="skip")) == [(1,), (-1,)]
    log = open_log(path, **limits, on_invalid="clip")
    assert rows_of(log) == [(1,), (1,), (-1,), (1,), (-1,)]
    assert (log.rows, log.skipped, log.clipped) == (5, 1, 3)


def test_clipping_never_turns_a_deletion_into_an_insertion(folder):
    assert column(folder, "weight", [-1, 9], min_weight=1, max_weight=2, on_invalid="clip") == [2]
    with pytest.raises(LogError, match="deletion"):
        column(folder, "weight", [-1], min_weight=0)


def test_edge_limits(folder):
    text = "u,v,c\n0,1,3\n0,2,9\n0,3,1\n-1,1,1\n1,2,0\n"
    limits = {"edge": ["u", "v", "c"], "vertices": 3, "max_cost": 5}
    with pytest.raises(LogError, match="line 3: cost 9 is above --max-cost 5"):
        read(folder, text, **limits)
    assert read(folder, text, **limits, on_invalid="skip") == [([0, 1, 3],)]
    assert read(folder, text, **limits, on_invalid="clip") == [([0, 1, 3],), ([0, 2, 5],), ([1, 2, 1],)]


@given(st.lists(st.datetimes()))
def test_iso_and_epoch_times_in_every_year(folder, times):
    assert column(folder, "time", [time.isoformat() for time in times]) == times
    micros = [(time - datetime(1970, 1, 1)) // timedelta(microseconds=1) for time in times]
    assert column(folder, "time", micros, epoch_unit="us") == times
    assert column(folder, "time", [1000 * count + 999 for count in micros], epoch_unit="ns") == times


@given(st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1)), st.integers(-1439, 1439))
def test_an_offset_in_the_cell_beats_the_flag(folder, time, minutes):
    zoned = time.replace(tzinfo=timezone(timedelta(minutes=minutes)))
    expected = zoned.astimezone(UTC).replace(tzinfo=None)
    assert column(folder, "time", [zoned.isoformat()], timezone="Asia/Tokyo") == [expected]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2024-02-01 15:04Z", {}),
        ("2024/2/1 3:04 PM", {}),
        ("20240201T160400+0100", {}),
        ("20240201150400", {"date_order": "ymd"}),
        ("2024-02-01 15:04:00,000 UTC", {}),
        ("01.02.2024 15:04", {"date_order": "dmy"}),
        ("2/1/24, 3:04:00\u202fp.m.", {"date_order": "mdy"}),
        ("Thu, 01 Feb 2024 15:04:00 GMT", {}),
        ("[01/Feb/2024:10:04:00 -0500]", {}),
        ("February 1st, 2024 3:04 pm", {}),
        ("Thu Feb  1 15:04:00 2024", {}),
        ("1706799840", {}),
        ("1706799840.0", {}),
        ("1706799840000", {}),
        ("1706799840000000000", {}),
        ("2024-02-01 20:34", {"timezone": "+05:30"}),
        ("2024-032 16.04", {"time_format": "%Y-%j %H.%M", "timezone": "Europe/Berlin"}),
    ],
)
def test_spellings_of_one_time(folder, text, options):
    assert column(folder, "time", [text], **options) == [datetime(2024, 2, 1, 15, 4)]


@pytest.mark.parametrize(
    ("text", "options", "flag"),
    [
        ("05/27/2023", {}, "--date-order"),
        ("86400", {}, "--epoch-unit"),
        ("2024013123", {}, "--epoch-unit"),
        ("2023-11-05 01:30", {"timezone": "America/New_York"}, "--repeated-hour"),
    ],
)
def test_a_time_with_two_readings_stops_even_a_run_that_skips(folder, text, options, flag):
    with pytest.raises(LogError, match=f"line 2: .*{flag}"):
        column(folder, "time", [text], on_invalid="skip", **options)


@pytest.mark.parametrize(
    "text",
    ["2023-02-29", "2024-13-01", "0000-01-01", "2024-01-01 24:01", "2024-01-01 13:00 PM",
     "2024-01-01 10:00 EST", "9999-12-31 23:00-05:00", "27/05/2023", "2023-03-12 02:30", "12", "soon", ""],
)  # fmt: skip
def test_bad_times(folder, text):
    options = {"date_order": "mdy", "timezone": "America/New_York"}
    with pytest.raises(LogError, match=r"line 2: .*time"):
        column(folder, "time", [text], **options)
    assert column(folder, "time", [text], on_invalid="skip", **options) == []


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe"])
@pytest.mark.parametrize("year", [2023, 2500])
def test_local_times_through_a_year_of_clock_changes(folder, zone, year):
    instants = [datetime(year, 1, 1, tzinfo=UTC) + step * timedelta(minutes=23) for step in range(23_000)]
    clocks = [instant.astimezone(ZoneInfo(zone)) for instant in instants]
    for fold, which in enumerate(["first", "second"]):
        chosen = [clock for clock in clocks if clock.fold == fold]
        texts = [clock.replace(tzinfo=None) for clock in chosen]
        expected = [clock.astimezone(UTC).replace(tzinfo=None) for clock in chosen]
        assert column(folder, "time", texts, timezone=zone, repeated_hour=which) == expected != []


def test_date_and_time_in_two_columns(folder):
    text = "d,t\n2024-02-01,15:04\n2024-02-01 00:00:00, 15:04:00\n2024-02-01,\n"
    assert read(folder, text, time=("d", "t"), on_invalid="skip") == [(datetime(2024, 2, 1, 15, 4),)] * 2
