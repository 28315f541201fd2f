"""Distinct keys under insertions."""

import numpy as np
from bitarray import bitarray
from numpy.typing import NDArray

from sketches._core.input.events import WeightRule
from sketches._core.kernels.jit import kernel
from sketches._core.kernels.prf import U, hash_block
from sketches._core.table import Layout, Table

from .cell_counter import CellCounter
from .occupancy import cell_of


class DistinctCount(CellCounter):
    """The number n of keys inserted, for n up to `max_keys`, in one bit a cell. It takes no deletions.

    With probability `1 - delta` the estimate is within `alpha * n + contract.tau`; tau is about 1 at
    the defaults. The bits are those of Flajolet and Martin's probabilistic counting; the estimate comes
    from how many are set, not from where the first gap is.

    >>> sketch = DistinctCount(seed=1, exact_start=False)
    >>> sketch.update_many([f"user{i % 20_000}" for i in range(50_000)])
    >>> abs(sketch.query() - 20_000) <= 0.05 * 20_000
    True
    """

    saved_as = "DistinctCount"
    weight_rule = WeightRule(
        low=0, why_positive="DistinctCount takes insertions only. Use KNWL0 for deletions."
    )

    def sensitivity(self, max_weight: int = 1) -> float:
        """A replacement may lose one key and gain one, and those pull in opposite directions."""
        return 1

    def _layout(self) -> Layout:
        return {"bits": (np.uint8, (-(-self._shape["levels"] * self._shape["buckets"] // 8),))}

    def _add(self, table: Table, codes: NDArray[np.uint64], weights: NDArray[np.int64]) -> None:
        _set_bits(table["bits"], self._shape["levels"], self._shape["buckets"], self._key, codes)

    def _combine(self, table: Table, other: Table) -> None:
        bits = _bits(table)
        bits |= _bits(other)

    def _occupied(self, table: Table) -> int:
        return _bits(table).count()


def _bits(table: Table) -> bitarray:
    """The matrix as a bitarray, over the memory that the kernel writes to."""
    return bitarray(buffer=table["bits"].data, endian="little")


@kernel
def _set_bits(
    bits: NDArray[np.uint8], levels: int, buckets: int, key: NDArray[np.uint64], codes: NDArray[np.uint64]
) -> None:
    words = np.empty(codes.size, np.uint64)
    hash_block(key, codes, words)
    for i in range(codes.size):
        cell = cell_of(words[i], U(levels), U(buckets))
        bits[cell >> U(3)] |= U(1) << (cell & U(7))
