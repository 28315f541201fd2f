"""Reads the names of heavy keys back from counters.

A name is shuffled into an address, and kept in bucket `address % width`. A bucket has its total weight and,
for each bit of `address // width`, the weight of the addresses that have that bit set. Where one name
outweighs the rest of its bucket, it is on the heavier side of every bit.

Some addresses are easier to read than others: ties read as 0. The shuffle, which is fresh at each level,
keeps that from favouring the names that go on to the next level, which would bias the estimate.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.kernels.jit import inline, kernel
from sketches._core.kernels.prf import U

Ints = NDArray[np.int64]
Names = NDArray[np.uint64]


def bucket_length(bits: int, width: int) -> int:
    """The counters in a bucket, for names of `bits` bits."""
    return 1 + (((1 << bits) - 1) // width).bit_length()


@inline
def _shuffled(name: Any, bits: Any, first: Any, second: Any) -> Any:
    """A bijection on names, for odd multipliers. Their inverses, swapped, undo it."""
    mask = (U(1) << bits) - U(1)
    name = name * first & mask
    return (name ^ name >> ((bits + U(1)) >> U(1))) * second & mask


@kernel
def file_and_halve(finder: Ints, key: Names, bits: Any, names: Names, weights: Ints) -> int:
    """Add the events. Then move those whose names start with a 0 to the front, and return their number."""
    width, kept = U(finder.shape[0]), 0
    for i in range(names.size):
        name, weight = names[i], weights[i]
        address = _shuffled(name ^ key[2], bits, key[0] | U(1), key[1] | U(1))
        bucket, pattern = address % width, (address // width) << U(1) | U(1)
        for bit in range(finder.shape[1]):
            finder[bucket, bit] += weight & -np.int64(pattern >> U(bit) & U(1))
        names[kept], weights[kept] = name, weight
        kept += name >> (bits - U(1)) == 0
    return kept


def second_moment(finder: Ints) -> float:
    """An estimate of the F_2 of the names that it holds, whose weights have random signs."""
    return float(np.square(finder[:, 0], dtype=np.float64).sum())


def standing_out(finder: Ints, key: Names, bits: int, height: float) -> tuple[Names, NDArray[np.float64]]:
    """Of the buckets further than `height` from 0: the names that they spell, and their totals."""
    totals = finder[:, 0].astype(np.float64)
    buckets = np.flatnonzero(np.abs(totals) > height)
    ones = finder[buckets, 1:]
    digits = np.abs(ones) > np.abs(finder[buckets, :1] - ones)
    addresses = (digits << np.arange(digits.shape[1])).sum(axis=1) * len(finder) + buckets
    possible = addresses < 2**bits
    names = addresses[possible].astype(np.uint64)
    first, second = (U(pow(int(word) | 1, -1, 2**64)) for word in key[:2])
    _unshuffle(names, U(bits), first, second)
    return names ^ (key[2] & U(2**bits - 1)), totals[buckets[possible]]


@kernel
def _unshuffle(addresses: Names, bits: Any, first: Any, second: Any) -> None:
    for i in range(addresses.size):
        addresses[i] = _shuffled(addresses[i], bits, second, first)
