"""The tables, with no exact phase, against exact answers. Each check has a false-alarm rate of 1e-7."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from dpstream import PrivateQuery
from sketches import AMS, KNWL0, DistinctCount
from sketches._core.kernels import field, prf
from sketches._core.kernels.jit import kernel
from sketches._core.sizing import median_failure, repetitions
from sketches._distinct import occupancy
from tests.stats import assert_rate_at_most

ALPHA, DELTA, SEEDS = 0.1, 0.02, 300
RANDOM = np.random.default_rng(0)


def vector(weights, stride=None):
    weights = np.asarray(weights, np.int64)
    keys = RANDOM.integers(2**62, size=len(weights)) if stride is None else np.arange(len(weights)) * stride
    return keys, weights


VECTORS = {
    "no keys": vector([]),
    "one key": vector([5]),
    "ten keys": vector([1] * 10),
    "a hundred keys": vector([1] * 100),
    "flat": vector([1] * 3000),
    "flat, many levels": vector([1] * 40_000),
    "zipf": vector(100_000 // np.arange(1, 5001)),
    "one spike": vector([10**6] + [1] * 2000),
    "two spikes": vector([10**6] * 2 + [1] * 2000),
    "sequential": vector([1] * 3000, stride=1),
    "strided": vector([1] * 3000, stride=2**32),
    "negative": vector(RANDOM.choice([-7, -1, 2], 3000)),
    "multiples of a large power of two": vector([2**50] * 2000),
}


def failures(cls, keys, weights, truth, shrink=None):
    count = 0
    for seed in range(SEEDS):
        sketch = cls(alpha=ALPHA, delta=DELTA, seed=seed, exact_start=False)
        if shrink:
            shape = sketch._shape | {shrink: sketch._shape[shrink] // 16}
            sketch._configure(ALPHA, DELTA, sketch._seed, False, shape)
        sketch.update_many(keys, weights)
        assert sketch._counts is None
        count += abs(sketch.query() - truth) > ALPHA * truth + sketch.contract.tau
    return count


@pytest.mark.parametrize("name", VECTORS)
@pytest.mark.parametrize("cls", [AMS, KNWL0, DistinctCount])
def test_failure_rate_is_within_delta(cls, name):
    keys, weights = VECTORS[name]
    truth = math.hypot(*weights.tolist()) if cls is AMS else len(set(keys.tolist()))
    weights = np.abs(weights) if cls is DistinctCount else weights
    assert_rate_at_most(failures(cls, keys, weights, truth), SEEDS, DELTA)


@pytest.mark.parametrize(("cls", "shrink"), [(KNWL0, "buckets"), (DistinctCount, "buckets")])
def test_that_check_fails_a_table_that_is_too_small(cls, shrink):
    with pytest.raises(AssertionError, match="failed"):
        assert_rate_at_most(failures(cls, *VECTORS["flat"], 3000, shrink), SEEDS, DELTA)


def test_an_ams_row_has_the_variance_that_its_sizing_assumes():
    """Two keys collide, and so err, with probability 1 / width, independently in each row."""
    sketch = AMS(alpha=0.5, delta=1e-12, seed=0, exact_start=False)
    width, collisions = sketch._shape["width"], []
    for first in range(0, 2000, 2):
        pair = sketch.empty_like()
        pair.update_many([first, first + 1])
        collisions.append(np.square(pair._table["counters"]).sum(axis=1) != 2)
    hits = np.array(collisions)
    assert_rate_at_most(hits.sum(), hits.size, 1 / width)
    for offset in 1, 2, 4:
        both = (hits[:, :-offset] & hits[:, offset:])[:, :: 2 * offset]
        assert_rate_at_most(both.sum(), both.size, 1 / width**2)


def test_cell_counts_hold_far_beyond_what_a_test_can_stream():
    """Throws up to 2^36 keys at the levels by their exact distribution, a cell at a time."""
    shape, random = occupancy.size(ALPHA, DELTA, 2**36), np.random.default_rng(1)
    shares = 0.5 ** np.minimum(np.arange(1, shape["levels"] + 1), shape["levels"] - 1)
    cells = np.repeat(shares / shape["buckets"], shape["buckets"])[::-1]
    for keys in 10**7, 2**36:
        counts = [np.count_nonzero(random.multinomial(keys, cells)) for _ in range(SEEDS)]
        misses = sum(abs(occupancy.estimate(shape, count) - keys) > ALPHA * keys for count in counts)
        assert_rate_at_most(misses, SEEDS, DELTA)


@pytest.mark.parametrize(("cls", "ceiling"), [(AMS, 8e6), (KNWL0, 24e6), (DistinctCount, 2e6)])
def test_ceilings_at_the_private_defaults(cls, ceiling):
    query = PrivateQuery(cls(), epsilon=1)
    query.update_many(np.arange(1_200_000))
    assert query._engine.summary._counts is None
    assert query._engine.summary.nbytes <= query.plan.max_nbytes <= ceiling
    assert cls is AMS or f"{2**36:,} keys" in query.plan.structure


@pytest.mark.parametrize("cls", [AMS, KNWL0, DistinctCount])
@given(events=st.lists(st.tuples(st.integers(0, 40), st.integers(-(10**9), 10**9))))
def test_exact_counts(cls, events):
    sketch, net = cls(alpha=0), {}
    for key, weight in events:
        weight = abs(weight) if cls is DistinctCount else weight
        sketch.update(key, weight)
        net[key] = net.get(key, 0) + weight
    truth = math.hypot(*net.values()) if cls is AMS else sum(map(bool, net.values()))
    assert sketch.query() == pytest.approx(truth, rel=sketch.contract.rho, abs=0)


def test_exact_counts_without_a_ceiling_forget_deleted_keys():
    sketch = KNWL0(alpha=0)
    for start in range(0, 200_000, 1000):
        sketch.update_many(np.arange(start, start + 1000))
        sketch.update_many(np.arange(start, start + 1000), -1)
    assert sketch.query() == 0
    assert sketch.nbytes < 100_000


@given(st.integers(0, 60), st.floats(1e-6, 0.49))
def test_the_binomial_tail(half, p):
    assert median_failure(2 * half + 1, p) == pytest.approx(binom.sf(half, 2 * half + 1, p), rel=1e-8)


def test_repetitions_are_the_fewest_that_do():
    rows = repetitions(1 / 3, 1e-6)
    assert binom.sf(rows // 2, rows, 1 / 3) <= 1e-6 < binom.sf(rows // 2 - 1, rows - 2, 1 / 3)


scaled = field.scaled


@kernel
def _scaled(x, weight):
    return scaled(x, weight)


@given(st.integers(0, 2**63 - 26) | st.just(2**63 - 26), st.integers(-(2**62), 2**62) | st.integers(-2, 2))
def test_field_products(x, weight):
    assert int(_scaled(np.uint64(x), weight)) == x * weight % (2**63 - 25)


def reference_siphash(k0, k1, message, compression, finalisation):
    """SipHash-c-d with 128-bit output, of one 8-byte message, in plain integers."""
    mask = 2**64 - 1
    v = [
        k0 ^ 0x736F6D6570736575,
        k1 ^ 0x646F72616E646F6D ^ 0xEE,
        k0 ^ 0x6C7967656E657261,
        k1 ^ 0x7465646279746573,
    ]

    def rounds(count):
        for _ in range(count):
            for a, b, bits, swap in (0, 1, 13, True), (2, 3, 16, False), (0, 3, 21, False), (2, 1, 17, True):
                v[a] = (v[a] + v[b]) & mask
                v[b] = (v[b] << bits | v[b] >> 64 - bits) & mask ^ v[a]
                if swap:
                    v[a] = (v[a] << 32 | v[a] >> 32) & mask
        return v[0] ^ v[1] ^ v[2] ^ v[3]

    for block in message, 8 << 56:
        v[3] ^= block
        rounds(compression)
        v[0] ^= block
    v[2] ^= 0xEE
    first = rounds(finalisation)
    v[1] ^= 0xDD
    return first, rounds(finalisation)


def test_the_pseudo_random_function_is_siphash():
    key, codes = prf.derive_keys(b"seed", 1)[0], RANDOM.integers(2**64, size=37, dtype=np.uint64)
    first, second, narrow = np.empty((3, 37), np.uint64)
    prf.hash_block_wide(key, codes, first, second)
    prf.hash_block(key, codes, narrow)
    expected = [reference_siphash(*key.tolist(), code, 1, 3) for code in codes.tolist()]
    assert list(zip(first.tolist(), second.tolist(), strict=True)) == expected
    assert (narrow == first).all()


@pytest.mark.parametrize("cls", [AMS, KNWL0, DistinctCount])
@given(data=st.data())
def test_the_direct_statistic_is_stable_for_every_seed(cls, data):
    """On a table so small that nearly every key collides."""
    template = cls(alpha=0.9, delta=0.9, seed=data.draw(st.integers()), exact_start=False)
    event = st.tuples(st.integers(0, 30), st.integers(0 if cls is DistinctCount else -3, 3))
    base, values = data.draw(st.lists(event, max_size=40)), []
    for last in data.draw(event), data.draw(event):
        sketch = template.empty_like()
        sketch.update(0, 2**60)
        sketch.update_many(*zip(*base, last, strict=True))
        values.append(sketch.direct_statistic())
    assert abs(values[0] - values[1]) <= template.sensitivity(3) + Fraction(1, 2**40)
