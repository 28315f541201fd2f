"""Batches in every container, and the columns of frames."""

import subprocess
import sys
import tracemalloc
from datetime import UTC, datetime

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dpstream import SlidingWindow
from sketches import AGMMST, AMS, LIS, Present, Sum
from sketches._core.input.keys import fingerprint, fingerprints
from sketches._core.input.tabular import FRAME_ROWS, as_list, named_columns


class Stream:
    """Speaks the stream half of the PyCapsule interface, and nothing else."""

    def __init__(self, inner):
        self.__arrow_c_stream__ = inner.__arrow_c_stream__


class Array:
    def __init__(self, inner):
        self.__arrow_c_array__ = inner.__arrow_c_array__


TABLES = {
    "arrow": lambda table: table,
    "reader": lambda table: table.to_reader(max_chunksize=7),
    "batches": lambda table: table.to_batches(max_chunksize=7),
    "stream": lambda table: Stream(table.to_reader(max_chunksize=7)),
    "array": lambda table: Array(table.to_batches()[0]),
    "pandas": lambda table: table.to_pandas(),
    "pandas chunks": lambda table: (batch.to_pandas() for batch in table.to_batches(max_chunksize=7)),
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
    "struct": lambda table: pl.from_arrow(table).to_struct(),
    "duckdb": duckdb.from_arrow,
}
COLUMNS = {name: lambda array, make=make: make(pa.table({"x": array})) for name, make in TABLES.items()} | {
    "series": pl.from_arrow,
    "column stream": lambda array: Stream(pa.chunked_array([array[:3], array[3:]])),
    "column array": Array,
    "dictionary": lambda array: array.dictionary_encode(),
    "runs": lambda array: pa.RunEndEncodedArray.from_arrays(range(1, len(array) + 1), array),
    "generator": lambda array: iter(array.to_pylist()),
}
FRAMES = TABLES | {
    "records": lambda table: iter(table.to_pylist()),
    "lists": lambda table: table.to_pydict(),
    "mixed": lambda table: {
        name: Stream(table.select([name]).to_reader(max_chunksize=3 + j)) if j else iter(table[j].to_pylist())
        for j, name in enumerate(table.column_names)
    },
    "numpy": lambda table: table.to_pandas().to_records(index=False),
}
LOG = pa.table({"user": [f"user {i % 9}" for i in range(20)], "page": range(20)})


def each(makers):
    return pytest.mark.parametrize("make", makers.values(), ids=makers)


@each(TABLES)
def test_rows_are_composite_keys_or_edges(make):
    assert fingerprints(make(LOG)).tolist() == [fingerprint(tuple(row.values())) for row in LOG.to_pylist()]
    forest = AGMMST(21, 3, alpha=0)
    forest.update_many(make(pa.table({"u": range(20), "v": range(1, 21), "cost": [2] * 20})))
    assert forest.query() == 40


@each(COLUMNS)
def test_items_weights_and_times(make):
    times = pa.array([datetime(2024, 1, 1, hour, tzinfo=UTC) for hour in range(20)])
    window = SlidingWindow(Sum(), span="4h")
    window.update_many(make(LOG["user"].chunk(0)), make(pa.array(range(20))), times=make(times))
    assert window.query(at="2024-01-01T08:00") == 4 + 5 + 6 + 7
    trend = LIS()
    trend.update_many(make(pa.array([i % 12 for i in range(20)])))
    assert trend.query() == 12


def test_a_table_of_several_columns_is_no_weights():
    with pytest.raises(TypeError, match="weights must be one column"):
        Sum().update_many(range(20), pl.from_arrow(LOG))


@pytest.mark.parametrize("keys", [range(0), range(9, -70_000, -3), range(2**63 - 2, 2**63 + 2)], ids=repr)
def test_ranges(keys):
    assert fingerprints(keys).tolist() == fingerprints(iter(keys)).tolist() == list(map(fingerprint, keys))


@pytest.mark.parametrize(
    "make", [list, iter, pa.array, pd.Series, lambda rows: pa.table([rows], "x").to_reader(999)]
)
def test_a_late_fault_is_named_by_its_row_and_adds_nothing(make):
    sketch, faulty = Present(), [1] * 70_000 + [None]
    with pytest.raises(ValueError, match=r"items\[70000\]"):
        sketch.update_many(make(faulty))
    with pytest.raises((TypeError, ValueError), match=r"weights\[70000\]"):
        sketch.update_many(range(70_001), make(faulty))
    assert sketch.is_empty()


def test_a_stream_that_breaks_adds_nothing():
    def broken():
        yield from LOG.to_batches(max_chunksize=5)
        raise OSError("the disk is gone")

    sketch = Present()
    with pytest.raises(OSError, match="the disk is gone"):
        sketch.update_many(pa.RecordBatchReader.from_batches(LOG.schema, broken()))
    sketch.update("still usable")
    assert sketch.query() == 1


@pytest.mark.parametrize(
    "make",
    [
        range,
        lambda count: iter(range(count)),
        lambda count: (
            pa.record_batch({"a": np.arange(1000), "b": np.arange(1000)}) for _ in range(count // 1000)
        ),
    ],
    ids=["range", "iterator", "batches"],
)
def test_a_stream_takes_sixteen_bytes_an_event(make, monkeypatch):
    monkeypatch.setenv("DPSTREAM_THREADS", "1")  # each further thread has blocks of its own
    sketch, count = AMS(alpha=0.3, exact_start=False), 400_000
    sketch.update_many(make(1000), 2)  # loads the kernels
    tracemalloc.start()
    try:
        sketch.update_many(make(count), range(1, count + 1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 16 * count + 2**21  # and a block or two


def test_libraries_are_imported_only_for_data_that_needs_them():
    script = """
import sys, datetime, sketches
from sketches._core.input import keys, tabular
sketches.Present().update_many(iter([1, "a", 0.5]), range(3))
assert not {"pyarrow", "pandas", "polars"} & set(sys.modules)
import polars as pl
frame = pl.DataFrame({"a": ["x", "y"], "b": [1.5, 2], "c": [datetime.date.min] * 2, "d": [True, False]})
frame = frame.with_columns(e=pl.col("a").cast(pl.Categorical))
sketches.Present().update_many(frame, pl.Series([1, 2]))
import pyarrow as pa
batch = pa.RecordBatchReader.from_stream(frame).read_next_batch()
array = type("Array", (), {"__arrow_c_array__": batch.__arrow_c_array__})()
for source in frame, batch, array, frame.to_dicts():
    for block in tabular.named_columns("frame", source, frame.columns):
        for name, column in block.items():
            keys.spellings(name, column)
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def read(frame, wanted):
    blocks = list(named_columns("log", frame, wanted))
    for block in blocks:
        (length,) = set(map(len, block.values()))
        assert 0 < length <= FRAME_ROWS
    return {key: [value for block in blocks for value in as_list(block[key])] for key in wanted}


@each(FRAMES)
def test_named_columns(make):
    log = LOG.append_column("unwanted", pa.nulls(20, pa.string()))
    assert read(make(log), ["page", "user", "page"]) == LOG.to_pydict()
    with pytest.raises(ValueError, match=r"no column 'usr'.*'user'"):
        read(make(log), ["usr"])
    for values in [*"abcdefghijk", None], [*range(11), None], [*[0.5] * 11, float("nan")]:
        with pytest.raises(ValueError, match=r"log\['user'\]\[11\] is missing"):
            read(make(pa.table({"user": values})), ["user"])


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_long_frames_come_in_blocks(make):
    values = np.arange(FRAME_ROWS + 5.0)
    assert read(make({"x": values}), ["x"]) == {"x": values.tolist()}
    values[-1] = np.nan
    with pytest.raises(ValueError, match=rf"\[{FRAME_ROWS + 4}\] is missing"):
        read(make({"x": values}), ["x"])


def test_times_with_a_zone_stay_an_array():
    times = pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin")
    (block,) = named_columns("log", pd.DataFrame({"at": times}), ["at"])
    assert block["at"].to_pylist() == list(times)


def test_a_lazy_query_computes_no_unwanted_column():
    assert read(duckdb.sql("select error('no') as a, range as b from range(2)"), ["b"]) == {"b": [0, 1]}
    lazy = pl.LazyFrame({"a": ["no"], "b": [1]}).with_columns(pl.col("a").cast(int))
    assert read(lazy, ["b"]) == {"b": [1]}


@pytest.mark.parametrize(
    ("frame", "error", "words"),
    [
        (pa.table([[1], [2], [3]], list("aab")), ValueError, "2 columns named 'a'"),
        (pd.DataFrame([[1, 2, 3]], columns=list("aab")), ValueError, "2 columns named 'a'"),
        ({"a": [1], "b": np.arange(2)}, ValueError, "differ in length"),
        ({"a": range(1), "b": range(2)}, ValueError, "differ in length"),
        ({"a": "ann", "b": 1}, TypeError, r"log\['a'\] must be a list"),
        ([{"a": 1, "b": 1}, {"a": 1}], ValueError, r"log\[1\] has no column 'b'"),
        ([(1, 2)], TypeError, r"log\[0\] must be a mapping"),
        (np.zeros((2, 2)), TypeError, "named columns"),
        ("log.csv", TypeError, "must be a data frame"),
    ],
)
def test_what_is_not_a_frame(frame, error, words):
    with pytest.raises(error, match=words):
        read(frame, ["a", "b"])
