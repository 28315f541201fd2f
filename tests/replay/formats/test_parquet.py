import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from dpstream.replay import LogError
from tests.replay.helpers import parquet, read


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
