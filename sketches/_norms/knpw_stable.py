"""p-stable variates that are the same on every machine, by the formula of Chambers, Mallows and Stuck.

A deletion must subtract the very number that its insertion added, perhaps on another machine. So nothing
here calls libm or allows fast math: there are only IEEE additions, multiplications and divisions, in a
fixed order, which vector and scalar code round alike. Saved tables depend on every bit of this file's
results, and a test pins them.

With an angle a pi/2, a uniform in (0, 1), and an exponential W,

    |Z| = sin(p a pi/2) / cos(a pi/2)^(1/p) * (cos((1 - p) a pi/2) / W)^((1 - p) / p).

Among 2^62 keys some draw uniforms within 2^-62 of an end, and those keys decide the sum. A uniform is
therefore drawn as an end and a distance from it, to a relative precision of 2^-45.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.kernels.jit import inline, kernel
from sketches._core.kernels.prf import U, hash_block, hash_block_wide, sip128

#: Divided by p, a bound on a variate's relative error, unless a distance is below 2^-82. The uniforms'
#: precision costs at most 6 x 2^-45 / p. Every sine has an argument of small relative error in (0, pi/2], and
#: the logarithms are below 64, so rounding adds at most 2^-42 / p.
VARIATE_ERROR = 2.0**-40

_LN2 = 0.6931471805599453
_HALF_PI = 1.5707963267948966
_MANTISSA = (1 << 52) - 1
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ROUNDER = float(3 << 51)  # adding it rounds to a whole number, which the low bits then hold
_ROUNDER_BITS = 0x4338000000000000
_COARSE = 1 << 44
_ULP = 1 / (1 << 63)

# Taylor coefficients, highest first. Each series is cut where the next term is below 2^-51 of the sum.
_SINE = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(10))])
_ATANH = np.array([2 / (2 * n + 1) for n in reversed(range(10))])
_EXP = np.array([1 / math.factorial(n) for n in reversed(range(13))])


@inline
def _polynomial(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for n in range(1, coefficients.size):
        total = total * x + coefficients[n]
    return total


@inline
def _bits(x: Any) -> Any:
    return np.float64(x).view(np.int64)


@inline
def _from_bits(bits: Any) -> Any:
    return np.int64(bits).view(np.float64)


@inline
def _sine(y: Any) -> Any:
    """sin(y pi/2), for y in [0, 1]."""
    x = y * _HALF_PI
    return x * _polynomial(_SINE, x * x)


@inline
def _split(x: Any) -> tuple[Any, Any]:
    """k and f with x = 2^k (1 + f), and 1 + f within a factor sqrt(2) of 1."""
    k = (_bits(x) - _ROOT_HALF_BITS) >> 52
    return _from_bits(_ROUNDER_BITS + k) - _ROUNDER, _from_bits(_bits(x) - (k << 52)) - 1.0


@inline
def _log(k: Any, f: Any) -> Any:
    """ln(2^k (1 + f))."""
    z = f / (2.0 + f)
    return k * _LN2 + z * _polynomial(_ATANH, z * z)


@kernel
def _uniforms(key: Any, codes: Any, words: Any, lane: int, out: Any) -> None:
    """Distances in (0, 1/2) from the words' top 62 bits, and 63 more where few of those are significant.

    Bit 1 picks the end: the result is negated if it is a distance from 1.
    """
    for i in range(codes.size):
        top, rest = np.int64(words[i] >> U(2)), 0.5
        if top < _COARSE:
            first, second = sip128(key[0], key[1], codes[i])
            rest = (np.int64((second if lane else first) >> U(1)) + 0.5) * _ULP
        out[i] = _from_bits(_bits((top + rest) * _ULP) | np.int64((words[i] & U(2)) << U(62)))


@inline
def _ends(distance: Any) -> tuple[Any, Any]:
    """The uniform and its complement."""
    near, far = abs(distance), 1.0 - abs(distance)
    return (far, near) if distance < 0 else (near, far)


@kernel
def _cauchy(angles: Any, values: Any) -> None:
    for i in range(angles.size):
        a, b = _ends(angles[i])
        values[i] = _sine(a) / _sine(b)


@kernel
def _general(p: float, angles: Any, waits: Any, values: Any, powers: Any) -> None:
    """|Z| = values 2^powers. The loops are short so that the processor overlaps their iterations."""
    inner, outer = np.empty(angles.size), np.empty(angles.size)
    for i in range(angles.size):
        k, f = _split(_ends(waits[i])[0])
        near_one = (waits[i] < 0) & (waits[i] > -0.25)
        inner[i] = -_log(0.0 if near_one else k, waits[i] if near_one else f)
    for i in range(angles.size):
        a, b = _ends(angles[i])
        values[i] = _sine(min(p * a, (2.0 - p) + p * b))
        inner[i] = _sine(min(p, 2.0 - p) + abs(1.0 - p) * b) / inner[i]
        outer[i] = _sine(b)
    scale = 1.0 / (p * _LN2)
    for i in range(angles.size):
        inner_k, inner_f = _split(inner[i])
        outer_k, outer_f = _split(outer[i])
        inner[i] = ((1.0 - p) * _log(inner_k, inner_f) - _log(outer_k, outer_f)) * scale
    for i in range(angles.size):
        rounded = inner[i] + _ROUNDER
        powers[i] = _bits(rounded) - _ROUNDER_BITS
        values[i] *= _polynomial(_EXP, (inner[i] - (rounded - _ROUNDER)) * _LN2)


@kernel
def draw(
    p: float, keys: NDArray[np.uint64], codes: NDArray[np.uint64], values: Any, powers: NDArray[np.int64]
) -> None:
    """One variate for each code, as `values * 2^powers`, from a pair of SipHash keys."""
    words, uniforms = np.empty((2, codes.size), np.uint64), np.empty((2, codes.size))
    if p == 1:
        hash_block(keys[0], codes, words[0])
        _uniforms(keys[1], codes, words[0], 0, uniforms[0])
        _cauchy(uniforms[0], values)
        powers[:] = 0
    else:
        hash_block_wide(keys[0], codes, words[0], words[1])
        for lane in range(2):
            _uniforms(keys[1], codes, words[lane], lane, uniforms[lane])
        _general(p, uniforms[0], uniforms[1], values, powers)
    for i in range(codes.size):
        values[i] = _from_bits(_bits(values[i]) | np.int64(words[0, i] << U(63)))


@kernel
def quantise(fraction: int, values: Any, powers: NDArray[np.int64], digits: NDArray[np.int64]) -> None:
    """Cut variates towards 0 to `digits * 2^(powers - fraction)`, leaving `powers` at 0 or more."""
    for i in range(values.size):
        bits = _bits(values[i])
        shift = (bits >> 52 & 0x7FF) - 1075 + powers[i] + fraction
        size = (bits & _MANTISSA | 1 << 52) >> min(max(-shift, 0), 63)
        digits[i], powers[i] = -size if bits < 0 else size, max(shift, 0)
