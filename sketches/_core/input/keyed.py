"""Secret codes for keys, where two keys that shared a code would break a privacy claim.

Fingerprints are public, so anyone can find a key that shares one with another. Here whole numbers are
permuted, and other text goes through SipHash-1-3, so two keys share a code with probability about 2^-64 over
the seed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.kernels.jit import kernel
from sketches._core.kernels.prf import U, hash_block, sip_round

from .murmur import as_integer, avalanche, word_at


def codes_of(keys: NDArray[np.uint64], columns: Sequence[Any], count: int) -> NDArray[np.int64]:
    """One code for each row of these results of `spellings`. `keys` has three rows from `derive_keys`."""
    codes = np.zeros(count, np.uint64)
    for place, column in enumerate(columns if count else ()):
        if place:
            hash_block(keys[2], codes.copy(), codes)
        if isinstance(column, np.ndarray):
            _of_integers(keys[0, 0], np.require(column, np.int64, ["C", "W"]).view(np.uint64), codes)
            continue
        width = np.dtype(np.int64 if str(column.type).startswith("large") else np.int32)
        _, offsets, data = column.buffers()
        bounds = np.frombuffer(offsets, width, count + 1, column.offset * width.itemsize).astype(np.int64)
        text = np.frombuffer(data or b"", np.uint8)
        text.flags.writeable = False  # so that the kernel is compiled once
        _of_texts(keys, text, bounds, codes)
    return codes.view(np.int64)


@kernel
def _of_integers(key: Any, numbers: NDArray[np.uint64], out: NDArray[np.uint64]) -> None:
    for i in range(out.size):
        out[i] ^= avalanche(numbers[i] ^ key)


@kernel
def _of_texts(
    keys: NDArray[np.uint64], data: NDArray[np.uint8], offsets: Any, out: NDArray[np.uint64]
) -> None:
    k0, k1 = keys[1, 0], keys[1, 1]
    for i in range(out.size):
        at, end = offsets[i], offsets[i + 1]
        is_integer, number = as_integer(data, at, end)
        if is_integer:
            out[i] ^= avalanche(number ^ keys[0, 0])
            continue
        a, b = k0 ^ U(0x736F6D6570736575), k1 ^ U(0x646F72616E646F6D)
        c, d = k0 ^ U(0x6C7967656E657261), k1 ^ U(0x7465646279746573)
        length = U(end - at) << U(56)
        while at <= end:
            word = word_at(data, at, min(end, at + 8)) | (length if end - at < 8 else U(0))
            a, b, c, d = sip_round(a, b, c, d ^ word)
            a ^= word
            at += 8
        a, b, c, d = sip_round(a, b, c ^ U(0xFF), d)
        a, b, c, d = sip_round(a, b, c, d)
        a, b, c, d = sip_round(a, b, c, d)
        out[i] ^= a ^ b ^ c ^ d
