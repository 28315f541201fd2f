import uuid
from decimal import Decimal

import mmh3
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketches import KNWL0, Sum
from sketches._core.input.keys import fingerprint, fingerprints

pytestmark = pytest.mark.filterwarnings("ignore:some keys are floats")

EDGES = [0, -1, 2**63 - 1, 2**63, -(2**63), -(2**63) - 1, 2**64, 10**19, 10**25]
integers = st.integers() | st.sampled_from(EDGES)
texts = st.text(max_size=50) | integers.map(str) | st.text("-+0123456789 .\0", max_size=22)
scalars = texts | integers | st.floats(allow_nan=False) | st.binary(max_size=20) | st.booleans()


def one_by_one(keys):
    return [fingerprint(key) for key in keys]


def test_one_key_in_many_spellings():
    spellings = [42, 42.0, "42", b"42", np.int8(42), np.uint64(42), np.float32(42), Decimal("42.0"), (42,)]
    assert set(one_by_one(spellings)) == {42}
    assert fingerprint(0.5) == fingerprint("0.5")
    assert fingerprint(uuid.UUID(int=5)) == fingerprint(str(uuid.UUID(int=5)))
    assert fingerprint(10**5000) == fingerprint("1" + "0" * 5000)


def test_different_keys_stay_apart():
    keys = [
        42,
        "042",
        "+42",
        " 42",
        "42.0",
        "",
        0,
        "-0",
        "٤٢",
        (4, 2),
        (2, 4),
        ("4", "2", ""),
        (),
        -1,
        2**64 - 1,
    ]
    keys += [("a", "bc"), ("ab", "c"), "a,bc", (("a", "b"), "c"), ("a", ("b", "c")), "\ud800", "\ud801"]
    assert len(set(one_by_one(keys))) == len(keys)


@given(integers)
def test_a_number_is_its_text(number):
    assert fingerprint(number) == fingerprint(str(number))


def test_the_kernel_equals_mmh3_at_every_length():
    keys = [("é" + "abcdefghij" * 8)[:length] for length in range(70)]
    expected = [mmh3.hash64(key, 1, signed=False)[0] for key in keys]
    assert fingerprints(keys).tolist() == fingerprints(pa.array(keys)).tolist() == expected
    assert [fingerprints(pa.array([key]))[0] for key in keys] == expected  # at the end of a buffer


@given(st.lists(texts, min_size=17, max_size=30))
def test_text_containers(keys):
    arrow = pa.array(keys)
    for batch in (
        keys,
        iter(keys),
        arrow,
        arrow.cast(pa.large_string()),
        arrow.cast(pa.binary()),
        arrow.cast(pa.string_view()),
        arrow.dictionary_encode(),
        pa.chunked_array([arrow[:5], arrow[5:5], arrow[5:]]),
        pd.Series(keys, dtype="string"),
        pd.Series(keys, dtype=object),
        np.array(keys, dtype=object),
    ):
        assert fingerprints(batch).tolist() == one_by_one(keys)


@given(st.lists(scalars | st.tuples(scalars, scalars), max_size=40))
def test_a_mixed_list_infers_no_type(keys):
    assert fingerprints(keys).tolist() == one_by_one(keys)


def test_one_fraction_does_not_merge_large_ids():
    sketch = KNWL0()
    sketch.update_many([2**60 + i for i in range(100)] + [0.5])
    assert sketch.query() == 101


@pytest.mark.parametrize("dtype", ["i1", "u2", "i4", "i8", "u8", ">i8", "f2", "f4", "f8"])
def test_numeric_arrays(dtype):
    raw = np.random.default_rng(0).bytes(800)
    keys = np.concatenate([np.frombuffer(raw, dtype), np.arange(50).astype(dtype)]).astype(dtype)
    keys = keys[keys == keys]
    expected = one_by_one(keys.tolist())
    assert fingerprints(keys).tolist() == one_by_one(keys) == expected
    assert fingerprints(keys[::2]).tolist() == expected[::2]
    if keys.dtype.isnative:
        assert fingerprints(pa.array(keys)[3:]).tolist() == expected[3:]
        assert fingerprints(pd.Series(keys)).tolist() == expected


@pytest.mark.parametrize("width", [1, 2, 3, 4, 5])
def test_rows_of_a_table_are_tuples(width):
    columns = [[2**60 + i for i in range(20)], [i / 2 for i in range(20)], list("abcd") * 5] * 2
    named = {f"c{j}": column for j, column in enumerate(columns[:width])}
    rows = list(zip(*named.values(), strict=True))
    table = pa.table(named)
    for batch in rows, pd.DataFrame(named), table, table.to_batches()[0], table.to_struct_array():
        assert fingerprints(batch).tolist() == one_by_one(rows)
    grid = np.arange(20 * width).reshape(20, width)
    assert fingerprints(grid).tolist() == one_by_one(map(tuple, grid))


def test_pandas_extension_types():
    for series in pd.Series([2**60 + 1, 7], dtype="Int64"), pd.Series([2**60 + 1, 7], dtype="category"):
        assert fingerprints(series).tolist() == [2**60 + 1, 7]


@pytest.mark.parametrize(
    "batch",
    [
        [1, None],
        ["a", float("nan")],
        [("a", 1), ("a", None)],
        np.array([1.0, np.nan]),
        np.ma.array([1, 2], mask=[False, True]),
        pa.array(["a", None]),
        pa.array([1.0, float("nan")]),
        pd.Series([1, None], dtype="Int64"),
        pd.Series(["a", None]),
        pd.Series(["a", None], dtype="category"),
        pd.DataFrame({"a": [1, 2], "b": ["x", None]}),
    ],
)
def test_missing_keys_are_refused_by_position(batch):
    with pytest.raises(ValueError, match=r"items\[1\]"):
        fingerprints(batch)


@pytest.mark.parametrize("batch", ["abc", b"abc", 5, None, {"a": 1}, np.array([1, 2], "M8[ns]"), [[1, 2]]])
def test_what_is_not_a_batch_of_keys(batch):
    with pytest.raises(TypeError):
        fingerprints(batch)


@pytest.mark.parametrize(
    "weights",
    [
        [2, -1],
        (2.0, -1.0),
        np.array([2, -1], "i1"),
        np.array([2.0, -1.0]),
        pa.array([2, -1]),
        pd.Series([2, -1]),
    ],
)
def test_weight_containers(weights):
    total = Sum()
    total.update_many(["a", "b"], weights)
    assert total.query() == 1


def test_large_weights_are_not_rounded():
    total = Sum()
    total.update_many(["a", "b", "c"], [2**60 + 1, 1.0, -(2**60)])
    assert total.query() == 2
    with pytest.raises(OverflowError):
        total.update_many(["a"], np.array([2**64 - 1], np.uint64))
