"""Distinct keys under insertions and deletions."""

import numpy as np
from numpy.typing import NDArray

from sketches._core.kernels.field import add_into, element, reduced, scaled, signed
from sketches._core.kernels.jit import kernel, prefetch
from sketches._core.kernels.prf import U, hash_block_wide
from sketches._core.table import Layout, Table

from .cell_counter import CellCounter
from .occupancy import cell_of

_RUN = 1024  # keys hashed at a time, so that their hashes stay in the first-level cache
_AHEAD = 48  # keys between asking for a cell's memory and using it


class KNWL0(CellCounter):
    """The number n of keys whose net weight is not 0, for n up to `max_keys`.

    A key whose net weight is negative counts too; `Present` counts only those above 0.

    With probability `1 - delta` the estimate is within `alpha * n + contract.tau`; tau is about 1 at
    the defaults. A cell holds the sum of its keys' weights, each times a random field element, so it is
    occupied exactly when some net weight in it is not 0, but for a chance of 2^-62.

    After Kane, Nelson and Woodruff's L0 estimator, with these departures: all levels are read at once, so
    there is no rough estimator and no separate structure for small counts; the field is one fixed 63-bit
    prime, not a small random one; and a pseudo-random function stands in for k-wise independent hashes.

    >>> sketch = KNWL0(seed=1, exact_start=False)
    >>> sketch.update_many(range(30_000))
    >>> sketch.update_many(range(10_000), -1)
    >>> abs(sketch.query() - 20_000) <= 0.05 * 20_000
    True
    """

    saved_as = "KNWL0"

    def sensitivity(self, max_weight: int = 1) -> float:
        """A replacement touches two keys, and both may appear or both vanish, whatever the weights."""
        return 2

    def _layout(self) -> Layout:
        return {"cells": (np.uint64, (self._shape["levels"] * self._shape["buckets"],))}

    def _add(self, table: Table, codes: NDArray[np.uint64], weights: NDArray[np.int64]) -> None:
        _add_block(table["cells"], self._shape["levels"], self._shape["buckets"], self._key, codes, weights)

    def _combine(self, table: Table, other: Table) -> None:
        add_into(table["cells"], other["cells"])

    def _occupied(self, table: Table) -> int:
        return int(np.count_nonzero(table["cells"]))


@kernel
def _add_block(
    cells: NDArray[np.uint64],
    levels: int,
    buckets: int,
    key: NDArray[np.uint64],
    codes: NDArray[np.uint64],
    weights: NDArray[np.int64],
) -> None:
    places, terms = np.zeros(_RUN, np.uint64), np.empty(_RUN, np.uint64)
    for start in range(0, codes.size, _RUN):
        run = weights[start : start + _RUN]
        hash_block_wide(key, codes[start : start + _RUN], places, terms)
        not_ones = 0
        for i in range(run.size):  # without a branch, so that it vectorises
            places[i] = cell_of(places[i], U(levels), U(buckets))
            terms[i] = signed(element(terms[i]), run[i])
            not_ones |= abs(run[i]) ^ 1
        for i in range(run.size if not_ones else 0):
            terms[i] = scaled(terms[i], abs(run[i]))
        for i in range(run.size):
            prefetch(cells, places[U(i + _AHEAD) % U(_RUN)])
            cells[places[i]] = reduced(cells[places[i]] + terms[i])
