"""Access logs: as `kind="clf"`, and as columns between spaces."""

import re
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream.replay import LogError
from tests.replay.helpers import chunks_of, read

TEXTS = ["ip", "user", "method", "path", "status", "referer", "agent"]
AT = "[01/Jan/2024:10:00:00 -0800]"
CLF = {"kind": "clf", "allow_empty_keys": True}


@pytest.mark.parametrize(
    ("line", "cells"),
    [
        (
            f'::1 - ann {AT} "GET /a?b HTTP/2.0" 200 5 "r" "x y"',
            ("::1", "ann", "GET", "/a?b", "200", "r", "x y", 5),
        ),
        (f'h - - {AT} "GET /a HTTP/1.0" 304 -', ("h", "", "GET", "/a", "304", "", "", 0)),
        (
            f'h - a [b] c {AT} "GET /a b" 200 1 "-" "-" "extra" 0.1',
            ("h", "a [b] c", "GET", "/a b", "200", "", "", 1),
        ),
        (f'h id "" {AT} "-" 408 0 "" "\\"\\x22\\\\"', ("h", "", "", "", "408", "", '""\\', 0)),
        (
            f'site:443 h - - {AT} "\\x16\\x03" 400 7 "-" "Zo\\xc3\\xab"',
            ("h", "", "", "", "400", "", "Zoë", 7),
        ),
    ],
    ids=["combined", "common", "spaces and extras", "escapes", "virtual host"],
)
def test_the_fields_of_a_line(folder, line, cells):
    got = read(folder, line, "access.log", key=TEXTS, weight="bytes", time="time", **CLF)
    assert got == [(*cells, datetime(2024, 1, 1, 18))]


@given(
    st.text(st.characters(min_codepoint=33, max_codepoint=300), min_size=2),
    st.datetimes(datetime(1970, 1, 2), datetime(2100, 1, 1)),
    st.integers(-720, 840),
    st.booleans(),
)
def test_what_a_server_escapes_is_read_back(folder, text, moment, minutes, nginx):
    pattern = rb'["\\\x7f-\xff]'
    escaped = re.sub(
        pattern, lambda m: b"\\x%02X" % m[0][0] if nginx or m[0][0] > 126 else b"\\" + m[0], text.encode()
    ).decode()
    moment = moment.replace(microsecond=0, tzinfo=timezone(timedelta(minutes=minutes)))
    line = f'h - {escaped} [{moment:%d/%b/%Y:%H:%M:%S %z}] "GET {escaped} HTTP/1.1" 200 1 "-" "{escaped}"\n'
    got = read(folder, line, key=["user", "path", "agent"], time="time", **CLF)
    assert got == [(text, text, text, moment.astimezone(UTC).replace(tzinfo=None))]


def test_a_line_that_is_cut_short_or_prefixed_costs_only_itself(folder):
    whole = f'h - - {AT} "GET / HTTP/1.1" 200 12 "-" "x"'
    bad = [whole[:size] for size in (3, 20, 45, 55, len(whole) - 1)] + [f"Jan 1 nginx: {whole}", '] "', "\\"]
    content = "".join(f"{line}\r\n{whole}\n" for line in bad)
    with chunks_of(7):
        assert read(folder, content, weight="bytes", on_invalid="skip", **CLF) == [(12,)] * len(bad)
    with pytest.raises(LogError, match=r"line 1: .*access log"):
        read(folder, content, key="ip", **CLF)


def test_a_dash_is_missing(folder):
    content = f'a - - {AT} "GET /" 200 1\nb - bob {AT} "GET /" 200 1\n'
    assert read(folder, content, key="user|ip", kind="clf") == [("a",), ("bob",)]
    assert read(folder, content, key="ip", kind="clf", where="user!=-") == [("b",)]
    with pytest.raises(LogError, match="--kind clf"):
        read(folder, content, "access.log", key="ip")


@pytest.mark.parametrize("size", [3, 1000])
@pytest.mark.parametrize("content", ["a 100\nb -\n", "b -\na 100\n"])
def test_a_dash_among_amounts_is_never_minus_one_unasked(folder, content, size):
    with chunks_of(size), pytest.raises(LogError, match=r"line 2: .*--weight-map -=0"):
        read(folder, content, "log", weight=2, on_invalid="skip")
    assert sorted(read(folder, content, "log", weight=2, weight_map={"-": 0})) == [(0,), (100,)]
    assert sorted(read(folder, content, "log", weight=2, weight_map={"-": -1})) == [(-1,), (100,)]


@pytest.mark.parametrize(
    ("content", "options", "hour"),
    [
        (f"h {AT} x\n", {"time": 2}, 18),
        ("2024-01-01 10:00:00 PM\n", {"time": (1, 2)}, 22),
        ("2024-01-01 10:00:00 -0800\n", {"time": (1, 2, 3)}, 18),
        ("2024-01-01 10:00:00 -0800\n", {"time": (1, 2), "timezone": "UTC"}, 10),
        ("2024-01-01 10:00:00\n", {"time": (1, 2)}, 10),
        ("h 2024-01-01T10:00:00Z -0800\n", {"time": 2}, 10),
        ("2024-01-01T10:00:00 -0800\n", {"time": 1, "value": 2}, 10),
        ("at,offset\n2024-01-01 10:00,-08:00\n", {"time": ("at", "offset")}, 18),
        ("at,gain\n2024-01-01 10:00,+1000\n", {"time": "at"}, 10),
    ],
)
def test_a_time_in_pieces(folder, content, options, hour):
    assert read(folder, content, "log", **options)[0][-1] == datetime(2024, 1, 1, hour)


@pytest.mark.parametrize(
    ("content", "time"), [("2024-01-01 10:00:00 -0800\n", (1, 2)), ("at,tz\n2024-01-01 10:00,+05:30\n", "at")]
)
def test_an_offset_in_the_next_column_is_not_dropped(folder, content, time):
    with pytest.raises(LogError, match=r"Add that column to --time.*--timezone"):
        read(folder, content, "log", time=time, on_invalid="skip")
