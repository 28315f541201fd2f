"""What is one key, by every route."""

import warnings
from datetime import date, datetime
from decimal import Decimal, localcontext
from fractions import Fraction
from ipaddress import ip_address, ip_interface, ip_network
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream import PrivateQuery
from sketches import KNWL0
from sketches._core.input.keys import fingerprint, fingerprints, spelling, spellings
from sketches._core.input.tabular import column

any_size = pytest.mark.filterwarnings("ignore:some keys are floats")


def spelled(values):
    result = spellings("user", column("user", values))
    if isinstance(result, np.ndarray):
        assert result.dtype == np.int64
        return [b"%d" % number for number in result.tolist()]
    assert result.type in (pa.string(), pa.binary(), pa.large_string(), pa.large_binary())
    assert isinstance(result, pa.Array)
    return result.cast(pa.large_binary()).to_pylist()


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (
            "1.5",
            [1.5, Decimal("1.50"), Decimal("15E-1"), np.float16(1.5), np.longdouble(1.5), Fraction(3, 2)],
        ),
        ("0.1", [0.1, Decimal("0.100"), Decimal.from_float(0.1), Fraction(1, 10)]),
        ("0.10000000149011612", [np.float32(0.1), float(np.float32(0.1))]),
        ("1e-05", [1e-5, Decimal("0.0000100")]),
        ("0", [-0.0, Decimal("-0.00"), Decimal("0E+9"), False]),
        ("-inf", [-np.inf, Decimal("-Infinity")]),
        ("1" + "0" * 400, [10**400, Decimal("1E+400")]),
        ("1E+999999999", [Decimal("1E+999999999"), Decimal("10E+999999998")]),
        ("1E-400", [Decimal("1.0E-400"), Fraction(1, 10**400)]),
        ("0." + "123" * 12, [Decimal("0." + "123" * 12 + "00")]),
        ("1/3", [Fraction(1, 3)]),
        ("0987-01-02", [date(987, 1, 2), np.datetime64("0987-01-02")]),
        ("192.0.2.1", [ip_address("192.0.2.1")]),
        ("192.0.2.0/24", [ip_network("192.0.2.0/24")]),
        ("2001:db8::1", [ip_address("2001:0DB8:0::1")]),
        ("2001:db8::/32", [ip_network("2001:db8::/32"), ip_interface("2001:db8::/32")]),
        ("::ffff:192.0.2.1", [ip_address("::ffff:c000:201")]),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_spellings(text, keys):
    with localcontext(prec=2, capitals=0):
        assert {spelling(key) for key in keys} == set(spelled(keys)) == {text.encode()}
    assert set(fingerprints(keys * 20).tolist()) == {fingerprint(text)}


@given(st.floats(allow_nan=False))
def test_a_float_is_one_key_with_its_decimal(number):
    assert spelling(number) == spelling(Decimal(number))
    assert spelling(number) == (b"%d" % number if number.is_integer() else repr(number).encode())


@given(st.decimals(allow_nan=False, allow_infinity=False), st.integers(1, 40))
def test_a_decimal_is_spelled_by_its_value(number, zeros):
    sign, digits, exponent = number.as_tuple()
    padded = Decimal((sign, digits + (0,) * zeros, exponent - zeros))
    assert spelling(padded) == spelling(number) == spelling(Fraction(number))
    assert number in (Decimal(spelling(number).decode()), Decimal(float(spelling(number))))


NUMBERS = [Decimal("1.50"), Decimal("-0.25"), Decimal("7.00")]
DAYS = [date(2024, 2, 29), date(1969, 12, 31), date(2024, 2, 29)]
IDS = [UUID(int=1), UUID(int=2), UUID(int=1)]
COLUMNS = [
    *((pa.array(NUMBERS, kind), NUMBERS) for kind in (pa.decimal128(9, 2), pa.decimal256(50, 30))),
    *((np.array([1.5, -0.25, 7], kind), NUMBERS) for kind in ("f2", "f4", "f8", "g")),
    (pa.array(np.array([1.5, -0.25, 7], "f2")), NUMBERS),
    (pl.Series(NUMBERS), NUMBERS),
    *((values, DAYS) for values in (pa.array(DAYS), pa.array(DAYS, pa.date64()), np.array(DAYS, "M8[D]"))),
    *((values, DAYS) for values in (pl.Series(DAYS), pd.Series(DAYS), pa.array(DAYS).dictionary_encode())),
    (pa.array([key.bytes for key in IDS], pa.uuid()), IDS),
    (pl.Series(IDS, dtype=pl.Object), IDS),
    (pl.Series([2**100, 1], dtype=pl.Int128), [2**100, 1]),
    (np.array([2**64 - 1, 1], ">u8"), [2**64 - 1, 1]),
    (pa.array([True, False]), [1, 0]),
    (np.array([True, False]), [1, 0]),
    (pa.array([b" \xff", b"42"], pa.binary(2)), [b" \xff", 42]),
    (pd.Series([3, "a", 3], dtype="category"), [3, "a", 3]),
    (pd.Series([7, 8, 7], dtype="category"), [7, 8, 7]),
    (["a\0b", "", "c"], ["a\0b", "", "c"]),
    ([1, 2**70, "x"], [1, 2**70, "x"]),
    ([], []),
]


@pytest.mark.parametrize(("values", "keys"), COLUMNS)
def test_typed_columns(values, keys):
    assert fingerprints(values).tolist() == [fingerprint(key) for key in keys]
    assert spelled(values) == [spelling(key) for key in keys]


def encodings(array):
    """The same values as a dictionary, with unused entries, as runs, and as runs of a dictionary."""
    places = pa.array(range(1, len(array) + 1), pa.int16())
    entries = pa.concat_arrays([pa.nulls(1, array.type), array, array])
    dictionary = pa.DictionaryArray.from_arrays(places, entries)
    return [array, dictionary, *(pa.RunEndEncodedArray.from_arrays(places, v) for v in (array, dictionary))]


@given(st.lists(st.text(max_size=30) | st.integers().map(str), min_size=2, max_size=8))
def test_every_layout_of_text(keys):
    kinds = pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view()
    arrays = [encoded for kind in kinds for encoded in encodings(pa.array(keys, kind))]
    others = [keys, pd.Series(keys), pd.Series(keys, dtype="category"), pd.Series(keys, dtype=object)]
    others += [pl.Series(keys), pl.Series(keys, dtype=pl.Categorical)]
    for values in *arrays, *(pa.chunked_array([a[:1], a[1:1], a[1:]]) for a in arrays), *others:
        assert fingerprints(values).tolist() == [fingerprint(key) for key in keys]
        assert spelled(values) == [key.encode() for key in keys]


def test_a_slice_may_cut_runs():
    runs = pa.RunEndEncodedArray.from_arrays([3, 4, 9], [5, None, 7])
    assert (fingerprints(runs[1:3]).tolist(), fingerprints(runs[6:8]).tolist()) == ([5, 5], [7, 7])


@pytest.mark.parametrize("values", [*encodings(pa.array(["a", None])), *encodings(pa.array([1, None]))])
def test_a_null_is_found_in_every_layout(values):
    with pytest.raises(ValueError, match=r"items\[1\] is missing"):
        fingerprints(values)


@pytest.mark.parametrize("key", [datetime(2024, 1, 1), pd.Timestamp(0), np.datetime64(0, "s")])
def test_a_time_is_not_taken_for_its_date(key):
    with pytest.raises(TypeError, match=r"user\[1\].*Use its date"):
        spellings("user", ["a", key])


@pytest.mark.parametrize(("kind", "bits"), [("f2", 11), ("f4", 24), ("f8", 53)])
def test_floats_that_may_be_rounded_ids_draw_a_warning(kind, bits):
    safe, rounded = np.array([2**bits - 1, 0.5, np.inf], kind), np.array([1, -(2**bits) - 1], kind)
    for route in fingerprints, spelled, lambda keys: [fingerprint(key) for key in keys]:
        with warnings.catch_warnings(action="error"):
            route(safe)
        with pytest.warns(UserWarning, match=rf"2\*\*{bits} ") as caught:
            route(rounded)
        assert caught[0].filename == __file__


def test_the_warning_quotes_nothing_of_the_data():
    with pytest.warns(UserWarning) as caught:
        for keys in [2.0**60], pl.Series([1.0, 2.0**70, 2.0**80]):
            PrivateQuery(KNWL0(), epsilon=1, alpha=0).update_many(keys)
    first, second = (str(warning.message) for warning in caught if "floats" in str(warning.message))
    assert first == second
