import csv
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketches import from_bytes
from sketches._exact.lis import LIS
from tests.window.exact import lis

VALUES = st.one_of(
    st.integers(-4, 4),
    st.floats(allow_nan=False),
    st.integers(2**53 - 2, 2**53 + 4),
    st.sampled_from([2.0**53, 2.0**63, 2**63 - 1, -(2**63), 2**64 - 1, 2**100 + 1, 2.0**100, -0.0]),
)


def by_definition(values, strict):
    best = []
    for value in values:
        before = zip(best, values, strict=False)
        best.append(1 + max((n for n, v in before if v < value or (v == value and not strict)), default=0))
    return max(best, default=0)


def answer(values, strict=True):
    sketch = LIS(strict)
    sketch.update_many(values)
    return sketch.query()


@given(st.lists(VALUES, max_size=50), st.booleans(), st.integers(0, 50))
def test_equals_the_definition_across_a_save(values, strict, cut):
    sketch = LIS(strict=strict)
    for value in values[:cut]:
        sketch.update(value)
    sketch = from_bytes(sketch.to_bytes())
    sketch.update_many(values[cut:])
    assert sketch.query() == answer(values, strict) == by_definition(values, strict) == lis(values, strict)


@pytest.mark.parametrize("strict", [True, False])
def test_long_streams(strict):
    random, steps = np.random.default_rng(0), np.arange(70_000)
    for values in (
        random.random(70_000),
        steps,
        -steps,
        steps % 97,
        steps * 0,
        steps + random.integers(40, size=70_000),
    ):
        assert answer(values, strict) == lis(values.tolist(), strict)


@pytest.mark.parametrize("top", [2**53 + 300, 2**63 - 1, -(2**63) + 599, 2**64 - 1])
def test_large_ints_stay_apart_in_every_container(top):
    values = list(range(top - 599, top + 1))
    array = np.array(values, np.uint64 if top >= 2**63 else np.int64)
    for batch in values, array, pd.Series(array), pa.array(array), list(array):
        assert (answer(batch), answer(batch[::-1], strict=False)) == (600, 1)
    assert answer([-math.inf, *values, math.inf, math.inf]) == 602


def test_other_numbers_are_exact_or_refused():
    assert answer([np.float32(0.25), Decimal("0.5"), Fraction(3, 4), True, np.longdouble(2), np.int8(3)]) == 6
    for value in Decimal("0.1"), Fraction(1, 3), 10**400, 3**100:
        with pytest.raises(ValueError, match=r"items\[1\].*float\(\)"):
            answer([1, value])
    for batch in [1.0, math.nan], np.array([1, np.nan], np.float32), [1, Decimal("NaN")]:
        with pytest.raises(ValueError, match=r"items\[1\] is NaN"):
            answer(batch)
    with pytest.raises(TypeError, match="takes numbers"):
        answer(["1", "2"])
    with pytest.raises(ValueError, match="weight 1"):
        LIS().update(3, 2)
    with pytest.raises(TypeError, match="order of events"):
        LIS().merge(LIS())


@given(st.lists(st.integers(0, 6), max_size=25), st.integers(0, 25), st.booleans())
def test_what_a_suffix_lacks_never_rises(values, start, strict):
    ends = range(start, len(values) + 1)
    lacks = [answer(values[:end], strict) - answer(values[start:end], strict) for end in ends]
    assert lacks == sorted(lacks, reverse=True)


def test_oil_prices(data):
    with open(data / "oil_prices.csv", newline="") as file:
        assert answer([float(row["Price"]) for row in csv.DictReader(file)]) == 452
