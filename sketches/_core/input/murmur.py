"""Batch kernels for fingerprints. Each equals `keys.fingerprint`, and so mmh3, bit for bit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.kernels.jit import inline, kernel
from sketches._core.kernels.prf import U, rotate

# MurmurHash seeds, fixed for good since saved sketches depend on them. With seed 0, "" would hash to 0.
TEXT_SEED = 1
TUPLE_SEED = 2

_C1 = U(0x87C37B91114253D5)
_C2 = U(0x4CF5AD432745937F)


@inline
def _stir(h1: Any, h2: Any, k1: Any, k2: Any) -> tuple[Any, Any]:
    """MurmurHash3 x64 128: take in one 16-byte block."""
    h1 = (rotate(h1 ^ (rotate(k1 * _C1, 31) * _C2), 27) + h2) * U(5) + U(0x52DCE729)
    h2 = (rotate(h2 ^ (rotate(k2 * _C2, 33) * _C1), 31) + h1) * U(5) + U(0x38495AB5)
    return h1, h2


@inline
def avalanche(x: Any) -> Any:
    x = (x ^ (x >> U(33))) * U(0xFF51AFD7ED558CCD)
    x = (x ^ (x >> U(33))) * U(0xC4CEB9FE1A85EC53)
    return x ^ (x >> U(33))


@inline
def _finish(h1: Any, h2: Any, k1: Any, k2: Any, length: Any) -> Any:
    """MurmurHash3 x64 128: take in the zero-padded tail, and return the first word."""
    h1 ^= (rotate(k1 * _C1, 31) * _C2) ^ U(length)
    h2 ^= (rotate(k2 * _C2, 33) * _C1) ^ U(length)
    h1 += h2
    return avalanche(h1) + avalanche(h2 + h1)


@inline
def word_at(data: Any, start: Any, end: Any) -> Any:
    """The bytes of data[start:end], at most eight, as a little-endian number."""
    word = U(0)
    if start + 8 <= data.size:
        for j in range(8):  # becomes one load
            word |= U(data[U(start) + U(j)]) << U(8 * j)
        count = max(end - start, 0)
        return word if count >= 8 else word & ((U(1) << U(8 * count)) - U(1))
    for j in range(end - start):
        word |= U(data[start + j]) << U(8 * j)
    return word


@inline
def as_integer(data: Any, start: Any, end: Any) -> tuple[Any, Any]:
    """Whether the text is how Python prints some int64, and that number's bits."""
    negative = end > start and data[U(start)] == 45
    first = start + negative
    if not 0 < end - first <= 19 or (data[U(first)] == 48 and end - start > 1):
        return False, U(0)
    number = U(0)
    for j in range(first, end):
        digit = U(data[U(j)]) - U(48)
        if digit > U(9):
            return False, U(0)
        number = number * U(10) + digit
    return number < U(1 << 63) + U(negative), U(0) - number if negative else number


@inline
def _text(data: Any, start: Any, end: Any) -> Any:
    is_integer, number = as_integer(data, start, end)
    if is_integer:
        return number
    h1 = h2 = U(TEXT_SEED)
    at = start
    while end - at >= 16:
        h1, h2 = _stir(h1, h2, word_at(data, at, at + 8), word_at(data, at + 8, at + 16))
        at += 16
    return _finish(h1, h2, word_at(data, at, end), word_at(data, at + 8, end), end - start)


@kernel
def of_texts(data: NDArray[np.uint8], offsets: NDArray[Any], out: NDArray[np.uint64]) -> None:
    """Texts laid out as Arrow does: text i is data[offsets[i]:offsets[i + 1]]."""
    for i in range(out.size):
        out[i] = _text(data, np.int64(offsets[i]), np.int64(offsets[i + 1]))


@kernel
def of_joined(data: NDArray[np.uint8], out: NDArray[np.uint64]) -> bool:
    """Texts joined by NUL. False if some text holds a NUL itself, and `out` is then useless."""
    ends = np.empty(out.size + 1, np.int64)
    found = 0
    for j in range(data.size):
        ends[U(found)] = j
        found += data[j] == 0
        if found == out.size:
            return False
    ends[found] = data.size
    start = 0
    for i in range(out.size):
        out[i] = _text(data, start, ends[i])
        start = ends[i] + 1
    return True


@kernel
def of_tuples(parts: NDArray[np.uint64], out: NDArray[np.uint64]) -> None:
    """Composite keys: parts[j, i] is the fingerprint of field j of key i."""
    fields = parts.shape[0]
    for i in range(out.size):
        h1 = h2 = U(TUPLE_SEED)
        for j in range(0, fields - 1, 2):
            h1, h2 = _stir(h1, h2, parts[j, i], parts[j + 1, i])
        out[i] = _finish(h1, h2, parts[fields - 1, i] if fields % 2 else U(0), U(0), 8 * fields)
