"""Bounding: from one user's net totals to a vector of integers whose norm is at most a radius.

A piece is what is bounded by itself: one user's totals by group, in one window or in one pane of a period.
Piece i is `values[offsets[i]:offsets[i + 1]]`. Its result depends on its own values and its bound alone, and
its norm is checked in integers, so no float error can let a user through.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.input.murmur import avalanche
from sketches._core.kernels.jit import inline, kernel

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

#: A bound is a whole number of points, between 2^27 and 2^28. So 2^34 users can be added up without overflow.
_BITS = 28
#: Rows that are protected singly are bounded in bulk, where float error can add this share of the radius.
FLOAT_SLACK = 2.0**-13


def points_in_one(bound: Any) -> Any:
    """A power of two, so that whole numbers stay exact."""
    return np.ldexp(1.0, _BITS - np.frexp(bound)[1])


def snapped(bound: Any) -> Any:
    """The least bound from this one up that is a whole number of its own points.

    >>> float(snapped(3.0)), 0 < float(snapped(0.1)) - 0.1 < 1e-9
    (3.0, True)
    """
    return np.ceil(bound * points_in_one(bound)) / points_in_one(bound)


def radius_of(bound: float) -> int:
    """A snapped bound, in its points."""
    return int(bound * points_in_one(bound))


@inline
def _norm(values: Floats, start: int, stop: int, power: int) -> float:
    total = 0.0
    for i in range(start, stop):
        total += abs(values[i]) if power == 1 else values[i] * values[i]
    return total if power == 1 else math.sqrt(total)


@kernel
def norms(values: Floats, offsets: Ints, power: int) -> Floats:
    out = np.empty(len(offsets) - 1)
    for piece in range(len(out)):
        out[piece] = _norm(values, offsets[piece], offsets[piece + 1], power)
    return out


@kernel
def bounded(values: Floats, offsets: Ints, sheets: Ints, bounds: Floats, scales: Floats, power: int) -> Ints:
    """Each piece in points, scaled down if its norm is above the bound of its sheet.

    Entries are rounded to the nearest point, which has no bias, and if that is too much then towards 0.
    """
    out = np.empty(len(values), np.int64)
    for piece in range(len(sheets)):
        start, stop, bound = offsets[piece], offsets[piece + 1], bounds[sheets[piece]]
        radius = np.int64(bound * scales[sheets[piece]])
        factor = scales[sheets[piece]] * (bound / max(_norm(values, start, stop, power), bound))
        most, half = radius if power == 1 else radius * radius, 0.5
        while True:
            total = np.int64(0)
            for i in range(start, stop):
                size = np.int64(min(abs(values[i]) * factor + half, 2.0**30))
                out[i] = size if values[i] >= 0 else -size
                total = min(total + (size if power == 1 else size * size), most + 1)
            if total <= most:
                break
            factor, half = factor if half else factor * (1 - 1e-6), 0.0
    return out


def bounded_in_bulk(totals: Floats, rows: Ints, bounds: Floats) -> Ints:
    """For totals of several rows, each of which is to be cut to the bound by itself.

    The rows of one total all have one sign, and are all within the bound or all beyond it. So cutting the
    total to that many bounds is cutting each row, but for float error, which is within FLOAT_SLACK up to 2^34
    rows.
    """
    most = rows * bounds
    return np.asarray(np.rint(np.clip(totals, -most, most) * points_in_one(bounds)).astype(np.int64))


def centred(counts: Ints, totals: Floats, sums: Floats) -> Ints:
    """The sums of a `Mean`, scaled as their `totals` were scaled to `counts`, and never larger than those.

    Each row adds between -1 and 1 times its weight, but a deletion that matches no row can go beyond that.
    """
    means = np.divide(sums, totals, out=np.zeros(len(sums)), where=totals != 0)
    points = np.rint(counts * np.clip(means, -1, 1)).astype(np.int64)
    return np.asarray(np.clip(points, -np.abs(counts), np.abs(counts)))


@kernel
def keep_few(present: Floats, offsets: Ints, users: Ints, groups: Ints, most: int) -> None:
    """Leave each piece present in at most so many groups, picked by the hashes of its own user and groups."""
    for piece in range(len(offsets) - 1):
        start, stop = offsets[piece], offsets[piece + 1]
        if stop - start > most:
            ranks = np.empty(stop - start, np.int64)
            for i in range(start, stop):
                rank = np.int64(avalanche(np.uint64(users[i] ^ groups[i])) >> np.uint64(2))
                ranks[i - start] = rank if present[i] else 2**62
            for place in np.argsort(ranks)[most:]:
                present[start + place] = 0.0
