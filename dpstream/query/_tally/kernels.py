"""Kernels on rows of int64: three columns that identify a row, and then the totals that it holds.

KEY is a hash, so its top bits spread rows over the buckets of a sort, and its low bytes over partitions.
"""

import numpy as np
from numpy.typing import NDArray

from sketches._core.input.murmur import avalanche
from sketches._core.kernels.jit import inline, kernel

Ints = NDArray[np.int64]

KEY, SLOT, GROUP, TOTALS = range(4)
FAN = 256
#: A wide total is `low + high * 2^LOW_BITS` in two columns, with `low` kept within half of that power.
LOW_BITS = 62
_RUN = 12
_WAYS = 4


@inline
def _before(rows: Ints, i: int, j: int) -> bool:
    if rows[i, KEY] != rows[j, KEY]:
        return bool(rows[i, KEY] < rows[j, KEY])
    if rows[i, SLOT] != rows[j, SLOT]:
        return bool(rows[i, SLOT] < rows[j, SLOT])
    return bool(rows[i, GROUP] < rows[j, GROUP])


@inline
def _sort(rows: Ints, order: Ints, spare: Ints, start: int, stop: int) -> None:
    """A merge sort of `order[start:stop]`, which takes linear time on rows that are equal or in order."""
    for first in range(start, stop, _RUN):
        for i in range(first + 1, min(first + _RUN, stop)):
            row, j = order[i], i
            while j > first and _before(rows, row, order[j - 1]):
                order[j] = order[j - 1]
                j -= 1
            order[j] = row
    width = _RUN
    while width < stop - start:
        for first in range(start, stop - width, 2 * width):
            middle, end = first + width, min(first + 2 * width, stop)
            if _before(rows, order[middle], order[middle - 1]):
                for i in range(first, middle):
                    spare[i] = order[i]
                i, j, to = first, middle, first
                while i < middle:
                    right = j < end and _before(rows, order[j], spare[i])
                    order[to] = order[j] if right else spare[i]
                    i, j, to = i + (not right), j + right, to + 1
        width *= 2


@kernel
def _settle(rows: Ints, wide: Ints, oldest: int, out: Ints) -> int:
    count, width = rows.shape
    bits = 1
    while 1 << bits < count:
        bits += 1
    ends = np.zeros((1 << bits) + 1, np.int64)
    for i in range(count):
        ends[(rows[i, KEY] >> (64 - bits)) + (1 << (bits - 1)) + 1] += 1
    for bucket in range(1 << bits):
        ends[bucket + 1] += ends[bucket]
    order, spare = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(count):
        bucket = (rows[i, KEY] >> (64 - bits)) + (1 << (bits - 1))
        order[ends[bucket]] = i
        ends[bucket] += 1
    start = 0
    for bucket in range(1 << bits):
        if ends[bucket] - start > 1:
            _sort(rows, order, spare, start, ends[bucket])
        start = ends[bucket]
    kept = i = 0
    while i < count:
        first = order[i]
        for column in range(width):
            out[kept, column] = rows[first, column] if column < TOTALS else 0
        while i < count and not _before(rows, first, order[i]):
            for column in range(TOTALS, width):
                out[kept, column] += rows[order[i], column]
            for column in wide:
                carry = (out[kept, column] + (1 << (LOW_BITS - 1))) >> LOW_BITS
                out[kept, column] -= carry << LOW_BITS
                out[kept, column + 1] += carry
            i += 1
        something = width == TOTALS
        for column in range(TOTALS, width):
            something |= out[kept, column] != 0
        kept += something and out[kept, SLOT] >= oldest
    return kept


def settled(rows: Ints, wide: Ints, oldest: int = -(2**63)) -> Ints:
    """Sorted, with equal rows added up, and without those that cancel or lie before `oldest`.

    The result depends only on what the rows add up to, and not on their order.
    """
    out = np.empty(rows.shape, np.int64)
    kept = _settle(np.require(rows, np.int64, ["C", "W"]), wide, oldest, out)
    return out[:kept] if 8 * kept > 7 * len(out) else out[:kept].copy()


@kernel
def scatter(rows: Ints, shift: int, out: Ints) -> Ints:
    """Order the rows by one byte of their keys. Returns where each of the FAN partitions ends."""
    ends = np.zeros(FAN + 1, np.int64)
    for i in range(len(rows)):
        ends[((rows[i, KEY] >> shift) & (FAN - 1)) + 1] += 1
    for part in range(FAN):
        ends[part + 1] += ends[part]
    for i in range(len(rows)):
        part = (rows[i, KEY] >> shift) & (FAN - 1)
        for column in range(rows.shape[1]):
            out[ends[part], column] = rows[i, column]
        ends[part] += 1
    return ends[:FAN]


@kernel
def run_starts(rows: Ints) -> Ints:
    """Where each run of one key and slot starts, and then the number of rows."""
    starts, count = np.empty(len(rows) + 1, np.int64), 0
    for i in range(len(rows)):
        starts[count] = i
        count += i == 0 or rows[i, KEY] != rows[i - 1, KEY] or rows[i, SLOT] != rows[i - 1, SLOT]
    starts[count] = len(rows)
    return starts[: count + 1]


@kernel
def add_at(sums: Ints, places: Ints, points: Ints) -> None:
    """Places of -1 are left out."""
    for i in range(len(places)):
        if places[i] >= 0:
            sums[places[i]] += points[i]


@inline
def _pair_hash(number: int, code: int) -> int:
    return int(np.int64(avalanche(np.uint64(number)) ^ np.uint64(code)))


@kernel
def _probe(table: Ints, pairs: Ints, numbers: Ints, codes: Ints, insert: bool) -> Ints:
    places, mask = np.empty(len(codes), np.int64), len(table) - 1
    for i in range(len(codes)):
        at = _pair_hash(numbers[i], codes[i]) & mask
        while table[at] >= 0 and (pairs[table[at], 0] != numbers[i] or pairs[table[at], 1] != codes[i]):
            at = (at + 1) & mask
        if insert:
            table[at] = i
        places[i] = table[at]
    return places


class Index:
    """Finds the place of a (number, code) among some public pairs."""

    def __init__(self, numbers: Ints, codes: Ints) -> None:
        self._pairs = np.column_stack([numbers, codes])
        self._table = np.full(1 << (3 * len(codes)).bit_length(), -1, np.int64)
        _probe(self._table, self._pairs, np.ascontiguousarray(numbers), np.ascontiguousarray(codes), True)

    def places(self, numbers: Ints, codes: Ints) -> Ints:
        """-1 for a pair that is not among them."""
        return _probe(
            self._table, self._pairs, np.ascontiguousarray(numbers), np.ascontiguousarray(codes), False
        )


@kernel
def unseen(recent: Ints, numbers: Ints, codes: Ints) -> Ints:
    """The places of the pairs that are not in a cache of recent ones, which they then join."""
    places, count = np.empty(len(codes), np.int64), 0
    for i in range(len(codes)):
        mixed = _pair_hash(numbers[i], codes[i])
        at = mixed & (len(recent) - 1)
        for way in range(1, _WAYS):  # with one place each, two frequent pairs could evict each other for ever
            if recent[at] == mixed or recent[at] == 0:
                break
            at = (mixed ^ way) & (len(recent) - 1)
        places[count] = i
        count += recent[at] != mixed
        recent[at] = mixed
    return places[:count]
