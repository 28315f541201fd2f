"""JSON Lines, Parquet, compression and pipes."""

import contextlib
import gzip
import io
import json
import os
import subprocess
import sys
import threading
import tracemalloc
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream.replay import LogError
from tests.replay.helpers import PACKERS, chunks_of, open_log, parquet, read, rows_of, write, zipped

ROWS = [(f"k{i}", i % 3 - 1) for i in range(3000)]
LOGS = {
    "csv": ("k,w\n" + "".join(f"{k},{w}\n" for k, w in ROWS)).encode(),
    "jsonl": "".join(json.dumps({"k": k, "w": w}) + "\n" for k, w in ROWS).encode(),
    "parquet": parquet({"k": [k for k, _ in ROWS], "w": [w for _, w in ROWS]}, row_group_size=700),
}
KW = {"key": "k", "weight": "w"}


@pytest.mark.parametrize("packing", [None, *PACKERS])
@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.parametrize("piped", [False, True])
def test_every_format_and_packing_gives_the_same_rows(folder, monkeypatch, kind, packing, piped):
    content = zipped(LOGS[kind], ["log"]) if packing == "zip" else PACKERS.get(packing, bytes)(LOGS[kind])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    with chunks_of(999):
        log = open_log("-" if piped else write(folder, content, "log"), **KW)
        assert rows_of(log) == ROWS
    assert (log.bytes_done, log.bytes_total) == (len(content), None if piped else len(content))


@pytest.mark.parametrize("packing", PACKERS)
def test_members_are_joined_and_truncation_is_refused(folder, packing):
    pack, text = PACKERS[packing], LOGS["csv"]
    assert read(folder, pack(text) if packing == "zip" else pack(text[:777]) + pack(text[777:]), **KW) == ROWS
    with pytest.raises(LogError, match=f"{packing} data is damaged or cut short"):
        read(folder, pack(text)[:-5], on_invalid="skip", **KW)


@pytest.mark.parametrize("packing", ["gzip", "bz2", "xz", "zstd"])
@pytest.mark.parametrize("start", [b"", b"k,w\na,1\n", b'{"k": "'])
def test_an_endless_line_is_refused_in_bounded_memory(folder, packing, start):
    read(folder, LOGS["csv"], **KW)  # load the kernels first
    path = write(folder, PACKERS[packing](start + b"x") + PACKERS[packing](b"x" * 2**20) * 2000, "log")
    tracemalloc.start()
    try:
        with pytest.raises(LogError, match="longer than the limit of 8 MiB"):
            list(open_log(path, on_invalid="skip", **KW))
        assert tracemalloc.get_traced_memory()[1] < 64 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (zipped(b"k,w\n", ["a.csv", "b.csv"]), "log.zip", "holds 'a.csv', 'b.csv'"),
        (zipped(b"", ["[Content_Types].xml"]), "log.xlsx", "Export it as CSV"),
        (gzip.compress(gzip.compress(b"k,w\n")), "log", "gzip data inside gzip"),
        (b"k,w\n", "log.parquet", "cannot be read as Parquet"),
        (parquet({"k": [[1]], "w": [1]}), "log", "column 'k' has type list"),
        (parquet({"a": [1], "w": [1]}), "log", "The columns are 'a', 'w'"),
        (parquet({"k": [1.0, float("nan")], "w": [1, 1]}), "log", "row 2: the key .* is empty"),
        (parquet({"k": ["a", "b"], "w": [1, None]}), "log", "row 2: the weight is empty"),
        (parquet({"k": [b"a", b"\xff"], "w": [1, 1]}), "log", "row 2: key"),
        ('[{"k": 1, "w": 1}]', "log.json", "one object a line"),
        (
            '\n{"key": 1, "w": 1}',
            "log",
            "line 2: the row has no field 'k' for --key. Its fields are 'key', 'w'",
        ),
        ('{"k": 1, "w": 1, "w": 2}', "log", "'w' for --weight appears twice"),
        ('{"k": {}, "w": 1}', "log", "is an object or an array"),
        ('{"k": null, "w": 1}', "log", "is empty"),
        ('{"k": "\\ud800", "w": 1}', "log", "is not UTF-8 text"),
        ('{"k": 1, "w": 1} {"k": 1, "w": 1}', "log", "not a whole JSON object"),
        ('{"k": 1, "w": 1, "x": ' + "[" * 100_000, "log", "deeper than the limit of 128"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals(folder, content, name, message):
    with pytest.raises(LogError, match=message):
        read(folder, content, name, **KW)


texts = st.text(st.characters(codec="utf-8", exclude_characters="\0"))
values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["k", "é", ""]), inner),
    max_leaves=6,
)


@given(st.lists(st.tuples(values, texts, texts), max_size=5), st.booleans())
def test_whatever_the_json_module_writes_is_read_back(folder, rows, escape):
    lines = [json.dumps({"x": x, "k": k, "in": {"y": [x], "é": e}}, ensure_ascii=escape) for x, k, e in rows]
    got = read(
        folder, "\n".join(lines), "log.jsonl", key=["k", "in.é"], keep_spaces=True, allow_empty_keys=True
    )
    assert got == [row[1:] for row in rows]


@given(
    st.lists(
        st.lists(st.sampled_from([*'{}[],:" \\-.e01', '"a"', '"a":', "null", "tru", "\\u00"]), max_size=7),
        min_size=30,
    )
)
def test_json_is_accepted_exactly_when_the_json_module_accepts_it(folder, pieces):
    lines = ['{"x":' + "".join(piece) + f',"k":{number}}}' for number, piece in enumerate(pieces)]
    expected = []
    for line in lines:
        with contextlib.suppress(ValueError, KeyError):
            expected.append((str(json.loads(line)["k"]),))
    assert read(folder, "\n".join(lines), "log.jsonl", key="k", on_invalid="skip") == expected


def test_typed_json_keys_do_not_affect_each_other(folder):
    spellings = ["12345678901234567891", "0.5", "42.0", "4.2e1", '"42.0"', '"007"', "-0.0", "true"]
    got = read(folder, "".join(f'{{"k":{text}}}\n' for text in spellings), "log", key="k")
    assert [key for (key,) in got] == ["12345678901234567891", "0.5", "42", "42", "42.0", "007", "0", "true"]


def test_json_arrays_by_number_and_points_in_json_numbers(folder):
    assert read(folder, '["a", [7], 1.125]\n["b", 7, "1,5"]', "log.jsonl", key=1, value=3, decimal=",") == [
        ("a", 1.125),
        ("b", 1.5),
    ]


@pytest.mark.parametrize(
    ("column", "keys"),
    [
        (pa.array([2**64 - 1, 7], pa.uint64()), [str(2**64 - 1), "7"]),
        (pa.array([42.0, 0.5, 2.0**70, 1e-7, -0.0]), ["42", "0.5", str(2**70), "1e-07", "0"]),
        (pa.array([0.1, 2.0**40], pa.float32()), ["0.1", str(2**40)]),
        (pa.array([Decimal("42.00"), Decimal("1.50")]), ["42", "1.50"]),
        (pa.array([True]), ["true"]),
        (pa.array(["a", " b"]).dictionary_encode(), ["a", "b"]),
        (pa.array(["a"], pa.large_string()), ["a"]),
        (pa.array([date(2024, 1, 2)]), ["2024-01-02"]),
        (pa.array([datetime(2024, 1, 2, 3, 4, 10)], pa.timestamp("ns")), ["2024-01-02 03:04:10"]),
        (pa.array([uuid.UUID(int=1).bytes], pa.uuid()), [str(uuid.UUID(int=1))]),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_parquet_keys_are_the_text_a_csv_would_hold(folder, column, keys):
    assert read(folder, parquet({"k": column}), key="k") == [(key,) for key in keys]


def test_parquet_values_times_and_nested_fields(folder):
    times = [datetime.min, datetime.max, datetime(2024, 2, 1, 15, 4)]
    zoned = pa.array([time.replace(tzinfo=UTC) for time in times]).cast(pa.timestamp("us", "Asia/Tokyo"))
    content = parquet(
        {"in": [{"a": 0, "v": v} for v in (0.1, 1e300, -5e-324)], "t": zoned, "n": [1, 2, 2**53 + 1]}
    )
    got = read(folder, content, value="in.v", time="T", timezone="Europe/Paris")
    assert got == list(zip((0.1, 1e300, -5e-324), times, strict=True))
    with pytest.raises(LogError, match=r"row 3: .*neighbours"):
        read(folder, content, value="n")


def test_files_may_differ_in_format_and_column_order(folder):
    paths = [write(folder, "w;k\n1;a", "1.csv"), write(folder, '{"k":"b","w":2}', "2.jsonl")]
    assert rows_of(open_log(paths, **KW)) == [("a", 1), ("b", 2)]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_live_pipe_yields_rows_as_they_come_and_closes_while_idle(monkeypatch, pack):
    source, sink = os.pipe()
    with open(source) as stdin, open(sink, "wb", buffering=0) as writer:
        monkeypatch.setattr(sys, "stdin", stdin)
        with open_log("-", **KW) as log:
            watchdog = threading.Timer(60, log.close)
            watchdog.start()
            try:
                writer.write(pack(b"k,w\na,1\nb,"))
                assert rows_of([next(log)]) == [("a", 1)]
                writer.write(pack(b"2\n"))
                assert rows_of([next(log)]) == [("b", 2)]
            finally:
                watchdog.cancel()
        assert not log._thread.is_alive()


def test_an_abandoned_log_stops_its_thread(folder):
    with chunks_of(10):
        log = open_log(write(folder, LOGS["csv"]), **KW)
        next(log)
        thread = log._thread
        del log
    assert not thread.is_alive()


def test_imports_stay_light(folder):
    paths = [str(write(folder, content, f"log.{kind}")) for kind, content in LOGS.items()]
    script = f"""
import sys, dpstream.cli._format_options
from dpstream.replay import read_log
assert not {{"numba", "pyarrow"}} & set(sys.modules)
assert sum(map(len, read_log({paths!r}, key="k", weight="w", min_weight=0, on_invalid="skip"))) == 6000
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
