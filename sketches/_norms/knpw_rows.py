"""Updating and reading one row of `KNPWLp`.

A bucket has 65 signed `sums`: one of the keys that have each bit set, and last, one of all its keys. Its
`projections` are two's complement integers of several 64-bit limbs, lowest first, in units of 2^-fraction.
They wrap, so they are exactly linear, and only the final value has to fit.

`keys[0, 0]` picks a key's bucket and sign, and the pair `keys[1 + j]` its variate in projection j.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.kernels.jit import inline, kernel, mulhi
from sketches._core.kernels.prf import U, sip128

from .knpw_stable import draw, quantise

KEY_BITS = 64
_CHUNK = 256  # keys whose variates are drawn together, within the processor's cache
_LN2 = math.log(2)


@inline
def _place(keys: Any, code: Any, width: int) -> tuple[Any, Any]:
    """A key's bucket, and its sign as 1 or -1."""
    first, second = sip128(keys[0, 0, 0], keys[0, 0, 1], code)
    return mulhi(first, U(width)), np.int64(second) >> 63 | 1


@kernel
def _variates(p: float, fraction: int, keys: Any, codes: Any) -> tuple[Any, Any]:
    """For each projection and code, the stored variate `digits << shifts`."""
    digits = np.empty((len(keys) - 1, codes.size), np.int64)
    shifts, values = np.empty_like(digits), np.empty(codes.size)
    for j in range(len(digits)):
        draw(p, keys[1 + j], codes, values, shifts[j])
        quantise(fraction, values, shifts[j], digits[j])
    return digits, shifts


@inline
def _product(a: Any, b: Any, shift: Any) -> tuple[Any, Any, Any, Any]:
    """The limbs of `a b << shift`, for int64s and a shift below 64. The fourth repeats for ever."""
    low, high = U(a) * U(b), mulhi(U(a), U(b)) - U(a >> 63 & b) - U(b >> 63 & a)
    fill, up, down = U(np.int64(high) >> 63), U(shift), U(63 - shift)
    return low << up, high << up | low >> U(1) >> down, fill << up | high >> U(1) >> down, fill


@inline
def _add_with_carry(a: Any, b: Any, carry: Any) -> tuple[Any, Any]:
    partial = a + b
    total = partial + carry
    return total, U((partial < a) | (total < partial))


@inline
def _accumulate(projections: Any, bucket: Any, j: Any, digit: Any, shift: Any, weight: Any) -> None:
    """Add `weight digit << shift` to one counter."""
    word, second, third, fill = _product(digit, weight, shift & 63)
    limbs, start, carry = projections.shape[2], shift >> 6, U(0)
    if limbs == 2 and start == 0:  # nearly every update from p = 1 on
        projections[bucket, j, 0], carry = _add_with_carry(projections[bucket, j, 0], word, carry)
        projections[bucket, j, 1] += second + carry
        return
    for limb in range(start, limbs):
        projections[bucket, j, U(limb)], carry = _add_with_carry(projections[bucket, j, U(limb)], word, carry)
        word, second, third = second, third, fill
        if limb >= start + 2 and fill + carry == U(0):
            break


@kernel
def add_row(
    p: float,
    fraction: int,
    keys: NDArray[np.uint64],
    sums: NDArray[np.int64],
    projections: NDArray[np.uint64],
    codes: NDArray[np.uint64],
    weights: NDArray[np.int64],
) -> None:
    for start in range(0, codes.size, _CHUNK):
        digits, shifts = _variates(p, fraction, keys, codes[start : start + _CHUNK])
        for i in range(digits.shape[1]):
            code, weight = codes[start + i], weights[start + i]
            bucket, sign = _place(keys, code, len(sums))
            signed = sign * weight
            for bit in range(sums.shape[1] - 1):
                sums[bucket, bit] += signed & -np.int64(code >> U(bit) & U(1))
            sums[bucket, KEY_BITS] += signed
            for j in range(len(digits)):
                _accumulate(projections, bucket, j, digits[j, i], shifts[j, i], weight)


@kernel
def add_counters(counters: NDArray[np.uint64], other: NDArray[np.uint64]) -> None:
    """Add one list of wide counters to another, which may be the same list."""
    for i in range(counters.shape[0]):
        carry = U(0)
        for limb in range(counters.shape[1]):
            counters[i, limb], carry = _add_with_carry(counters[i, limb], other[i, limb], carry)


@kernel
def _log_size(counter: NDArray[np.uint64]) -> float:
    """The logarithm of a wide counter's absolute value, which may be beyond any float."""
    fill = U(np.int64(counter[-1]) >> 63)
    top = counter.size - 1
    while top > 1 and counter[top] == fill:
        top -= 1
    size = float(counter[top] ^ fill)
    if top:
        top -= 1
        size = size * 2.0**64 + float(counter[top] ^ fill)
    return math.log(size + float(fill & U(1))) + 64 * top * _LN2


@kernel
def recover(keys: NDArray[np.uint64], sums: NDArray[np.int64]) -> tuple[Any, Any]:
    """The buckets that name a key of their own, and those keys. Each bit is that of the larger half."""
    buckets, codes, found = np.empty(len(sums), np.int64), np.empty(len(sums), np.uint64), 0
    for bucket in range(len(sums)):
        total, code = sums[bucket, KEY_BITS], U(0)
        for bit in range(KEY_BITS):
            code |= U(abs(sums[bucket, bit]) > abs(total - sums[bucket, bit])) << U(bit)
        if total and _place(keys, code, len(sums))[0] == U(bucket):
            buckets[found], codes[found] = bucket, code
            found += 1
    return buckets[:found], codes[:found]


@kernel
def _mean_product(p: float, unit: float, logs: NDArray[np.float64]) -> float:
    """The mean of G over a bucket's groups, from the logarithms of their projections."""
    total = 0.0
    for j in range(0, logs.size, 3):
        total += math.exp(p * ((logs[j] + logs[j + 1] + logs[j + 2]) / 3 - unit))
    return total * 3 / logs.size


@kernel
def read_row(
    p: float,
    fraction: int,
    moment: float,
    keys: NDArray[np.uint64],
    sums: NDArray[np.int64],
    projections: NDArray[np.uint64],
) -> NDArray[np.float64]:
    """Each bucket's estimate of its F_p. `moment` is E|Z|^(p/3)."""
    unit = fraction * _LN2 + 3 / p * math.log(moment)
    estimates, logs = np.empty(len(sums)), np.empty(projections.shape[1])
    for bucket in range(len(sums)):
        for j in range(logs.size):
            logs[j] = _log_size(projections[bucket, j])
        estimates[bucket] = _mean_product(p, unit, logs)
    buckets, codes = recover(keys, sums)
    for start in range(0, codes.size, _CHUNK):
        digits, shifts = _variates(p, fraction, keys, codes[start : start + _CHUNK])
        for i in range(digits.shape[1]):
            for j in range(logs.size):
                logs[j] = math.log(float(abs(digits[j, i]))) + shifts[j, i] * _LN2
            bucket = buckets[start + i]
            heavy = math.pow(float(abs(sums[bucket, KEY_BITS])), p)
            estimates[bucket] += heavy - heavy * _mean_product(p, unit, logs)
    return estimates
