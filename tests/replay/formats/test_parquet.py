import io
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpstream.replay import LogError
from dpstream.replay._formats._parquet_batches import BATCH_BYTES
from sketches._core.input.keys import fingerprint, fingerprints
from tests.replay.helpers import open_log, parquet, read, write


@pytest.mark.parametrize(
    ("column", "keys"),
    [
        (pa.array([2**64 - 1, 7], pa.uint64()), [str(2**64 - 1), "7"]),
        (pa.array([42.0, 0.5, 2.0**70, 1e-7, -0.0]), ["42", "0.5", str(2**70), "1e-07", "0"]),
        (pa.array([0.1, 2.0**40], pa.float32()), ["0.1", str(2**40)]),
        (pa.array([Decimal("42.00"), Decimal("1.50")]), ["42", "1.5"]),
        (pa.array([-(2**63), 0, 2**63 - 1, -10]), [str(-(2**63)), "0", str(2**63 - 1), "-10"]),
        (pa.array([2**32 - 1], pa.uint32()), [str(2**32 - 1)]),
        (pa.array([-128, 9], pa.int8()), ["-128", "9"]),
        (pa.array([True]), ["true"]),
        (pa.array(["a", " b"]).dictionary_encode(), ["a", "b"]),
        (pa.array(["a"], pa.large_string()), ["a"]),
        (pa.array([date(2024, 1, 2)]), ["2024-01-02"]),
        (pa.array([datetime(2024, 1, 2, 3, 4, 10)], pa.timestamp("ns")), ["2024-01-02 03:04:10"]),
        (pa.array([uuid.UUID(int=1).bytes], pa.uuid()), [str(uuid.UUID(int=1))]),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
@pytest.mark.filterwarnings("ignore:column .k. holds floats")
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


@pytest.mark.parametrize("store_schema", [True, False])
def test_old_style_times_do_not_wrap(folder, store_schema):
    times = [datetime.min, datetime(1600, 1, 1, 0, 0, 0, 5), datetime(2608, 7, 22, 12), datetime.max]
    column = pa.array(times, pa.timestamp("us"))
    content = parquet({"t": column}, use_deprecated_int96_timestamps=True, store_schema=store_schema)
    assert read(folder, content, time="t") == [(time,) for time in times]


@pytest.mark.parametrize("role", ["key", "time", "weight", "metric"])
@pytest.mark.parametrize(
    "field",
    [
        pa.field("c", pa.duration("s")),
        pa.field("c", pa.int64(), metadata={"ARROW:extension:name": "vendor.period"}),
        pa.field("c", pa.opaque(pa.int64(), "money", "vendor")),
    ],
    ids=["duration", "unloaded extension", "loaded extension"],
)
def test_no_type_is_read_through_its_integers(folder, field, role):
    out = io.BytesIO()
    pq.write_table(pa.table([pa.array([1_700_000_000]).cast(field.type)], pa.schema([field])), out)
    with pytest.raises(LogError, match="column 'c' has type"):
        read(folder, out.getvalue(), **{role: "c"}, on_invalid="skip")


@pytest.mark.parametrize("role", ["key", "user", "by"])
@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary(), pa.binary(2)], ids=str)
@pytest.mark.parametrize(
    "ids", [[b" a", b"a ", b"\t ", b"42"], [b"\0\1", b" \xff", b"42", b"\xe9 "]], ids=str
)
def test_binary_ids_are_the_librarys_bytes_keys(folder, ids, kind, role):
    (batch,) = open_log(write(folder, parquet({"k": pa.array(ids, kind)})), **{role: "k"})
    table = getattr(batch, {"key": "keys", "user": "users", "by": "groups"}[role])
    table.validate(full=True)
    assert fingerprints(table).tolist() == list(map(fingerprint, ids))


def test_numbers_and_times_may_be_stored_as_bytes(folder):
    content = parquet({"v": [b"1,5"], "t": [b"2024-01-02"]})
    assert read(folder, content, value="v", time="t") == [(1.5, datetime(2024, 1, 2))]


@pytest.mark.parametrize("rows", [0, 1])
def test_the_warning_about_float_ids_rests_on_the_type_alone(folder, rows):
    with pytest.warns(UserWarning, match=r"'k' holds floats.*2\^53"):
        read(folder, parquet({"k": pa.array([1.0] * rows, pa.float64())}), key="k")


LONG, ROWS = "x" * 20_000, 4_000


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("plain", {"store_schema": False}),
        ("plain", {}),
        ("plain", {"store_schema": False, "compression": "lz4"}),
        ("nested", {"store_schema": False}),
        ("spelled", {"use_dictionary": False, "compression": "zstd"}),
        ("spelled", {"use_dictionary": False, "column_encoding": {"s.k": "DELTA_BYTE_ARRAY"}}),
    ],
    ids=["repeated", "dictionary type", "unusual codec", "nested", "compressed", "shared prefixes"],
)
def test_long_cells_come_in_batches_of_bounded_bytes(folder, shape, options):
    column = pa.DictionaryArray.from_arrays(pa.array([None, 0] + [1] * ROWS, pa.int32()), ["a", LONG])
    column = column.dictionary_decode() if shape == "spelled" else column
    columns = {"s": pa.StructArray.from_arrays([column], ["k"])} if shape == "nested" else {"s.k": column}
    path = write(folder, parquet({**columns, "n": range(ROWS + 2)}, **options))
    del column, columns
    before, numbers = pa.total_allocated_bytes(), []
    for batch in open_log(path, key="s.k", weight="n", allow_empty_keys=True):
        assert batch.keys.nbytes < 1.1 * BATCH_BYTES
        assert shape == "spelled" or pa.total_allocated_bytes() - before < 3 * BATCH_BYTES
        assert batch.keys["s.k"][-1].as_py() == LONG
        numbers += batch.weights.tolist()
    assert numbers == list(range(ROWS + 2))
