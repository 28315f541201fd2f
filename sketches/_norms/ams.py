"""The L2 norm under insertions and deletions."""

import math
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.contract import FLOAT_ERROR
from sketches._core.kernels.jit import kernel
from sketches._core.kernels.prf import U, derive_keys, hash_block_wide
from sketches._core.protocols import Number
from sketches._core.sizing import cheapest_median, median_failure
from sketches._core.table import Layout, Shape, Table, TableSketch, check_sizes

_BUCKET_BITS = 31
_MAX_WIDTH = 2**30
_SPARE = 0.15  # the share of memory that is spent on having fewer rows, since time goes with the rows
_RUN = 512


class AMS(TableSketch):
    """The L2 norm of the keys' net weights, within a factor `1 +- alpha` with probability `1 - delta`.

    After Alon, Matias and Szegedy. It departs from them as Thorup and Zhang do: a key adds its signed
    weight to one counter a row, not to all of them, which leaves the variance as it is.

    >>> sketch = AMS(alpha=0.05, seed=1, exact_start=False)
    >>> sketch.update_many(range(10_000), 3)
    >>> abs(sketch.query() - 300) <= 0.05 * 300
    True
    """

    saved_as = "AMS"
    _exact_error = FLOAT_ERROR

    def sensitivity(self, max_weight: int = 1) -> float:
        """A replacement moves the vector by at most `2 max_weight`, and so its norm."""
        return 2 * max_weight

    def smoothness(self, rho: float) -> float:
        """L2 is (rho, rho^2 / 2)-smooth."""
        return rho**2 / 2

    def _size(self, rho: float, eta: float) -> Shape | None:
        # A row's sum of squares has mean F2 and variance at most 2 c F2^2, where c <= 1/width + 2^-31 is
        # the chance that two keys share a counter. Its root is within 1 +- rho if it is itself within
        # 1 +- (2 rho - rho^2), so by Chebyshev a row fails with probability 2 c / (2 rho - rho^2)^2.
        # Rows are independent, and the median's failure rate is a binomial tail.
        rho -= FLOAT_ERROR
        rows, row_failure = cheapest_median(eta, _SPARE)
        collision = row_failure * (2 * rho - rho**2) ** 2 / 2 - 2.0**-_BUCKET_BITS
        if collision < 1 / _MAX_WIDTH:
            return None
        return {"rows": rows, "width": math.ceil(1 / collision)}

    def _tail(self, rho: float, tau: float) -> float:
        # The same two steps, from the shape to the failure rate.
        rho = max(rho - FLOAT_ERROR, FLOAT_ERROR)
        collision = 1 / self._shape["width"] + 2.0**-_BUCKET_BITS
        return median_failure(self._shape["rows"], 2 * collision / (2 * rho - rho**2) ** 2)

    def _check_shape(self, shape: Shape) -> None:
        check_sizes(shape, rows=10_000, width=_MAX_WIDTH)

    def _layout(self) -> Layout:
        return {"counters": (np.int64, (self._shape["rows"], self._shape["width"]))}

    def _derive(self) -> None:
        self._keys = derive_keys(self._seed, -(-self._shape["rows"] // 4))

    def _add(self, table: Table, codes: NDArray[np.uint64], weights: NDArray[np.int64]) -> None:
        add_to_rows(table["counters"], self._keys, codes, weights)

    def _read(self, table: Table) -> float:
        return math.sqrt(np.median([np.square(row, dtype=np.float64).sum() for row in table["counters"]]))

    def _exact(self, sizes: NDArray[np.int64], repeats: NDArray[np.int64]) -> float:
        return math.sqrt(np.sum(repeats * np.square(sizes, dtype=np.float64)))

    def tuned_direct(self, rho: float, eta: float, noise: float, exact_start: bool = False) -> Self:
        # For any seed a row is a linear map that sends one event to one counter, so the row's norm has the
        # sensitivity of L2 itself, and so has a median of such norms.
        shape = self._size(rho, eta)
        return self._reshaped(rho, eta, shape and shape | {"tau": noise}, exact_start=exact_start)

    def direct_statistic(self) -> Number:
        # In integers, since floating-point error would grow with the norm and the sensitivity does not.
        squares = sorted(sum(x * x for x in row.tolist()) for row in self._as_table()["counters"])
        return Fraction(math.isqrt(squares[len(squares) // 2] << 80), 1 << 40)


@kernel
def add_to_rows(
    counters: NDArray[np.int64],
    keys: NDArray[np.uint64],
    codes: NDArray[np.uint64],
    weights: NDArray[np.int64],
) -> None:
    """Hash the block once for every four rows, then visit one row at a time, so that it stays in cache."""
    words = np.empty((2, codes.size), np.uint64)
    mass = 0
    for i in range(weights.size):
        mass += abs(weights[i])
    # A long block of light events is summed in 32 bits first: half the memory, so twice as much in cache.
    staged = mass < 2**31 and 2 * codes.size > counters.shape[1]
    stage = np.zeros(counters.shape[1] if staged else 0, np.int32)
    places, terms, short_terms = np.empty(_RUN, np.uint32), np.empty(_RUN, np.int64), np.empty(_RUN, np.int32)
    for row in range(counters.shape[0]):
        if row % 4 == 0:
            hash_block_wide(keys[row // 4], codes, words[0], words[1])
        lanes, shift = words[row // 2 % 2], U(32 * (row % 2))
        if staged:
            _scatter(stage, lanes, shift, weights, places, short_terms)
            _drain(stage, counters[row])
        else:
            _scatter(counters[row], lanes, shift, weights, places, terms)


@kernel
def _scatter(
    row: NDArray[Any],
    words: NDArray[np.uint64],
    shift: np.uint64,
    weights: NDArray[np.int64],
    places: NDArray[np.uint32],
    terms: NDArray[Any],
) -> None:
    """Of a key's 32 bits for this row, the low 31 pick the counter and the top one the sign."""
    width = U(np.uint32(row.size))
    for start in range(0, weights.size, _RUN):
        run, lanes = weights[start : start + _RUN], words[start : start + _RUN]
        for i in range(run.size):  # this loop vectorises
            lane = lanes[i] >> shift
            flip = -np.int64((lane >> U(_BUCKET_BITS)) & U(1))
            places[i] = ((lane & U(0x7FFFFFFF)) * width) >> U(_BUCKET_BITS)
            terms[i] = (run[i] ^ flip) - flip
        for i in range(run.size):
            row[places[i]] += terms[i]


@kernel
def _drain(stage: NDArray[np.int32], row: NDArray[np.int64]) -> None:
    for j in range(row.size):
        row[j] += stage[j]
        stage[j] = 0
