"""The base of the distinct counters, which differ only in what a cell holds."""

from abc import abstractmethod
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.contract import DEFAULT_ETA, DEFAULT_RHO
from sketches._core.kernels.prf import derive_keys
from sketches._core.params import whole
from sketches._core.summary import State
from sketches._core.table import Shape, Table, TableSketch

from . import occupancy


class CellCounter(TableSketch):
    """Estimates a number of keys from a number of occupied cells. `_occupancy` derives the sizes."""

    def __init__(
        self,
        alpha: float = DEFAULT_RHO,
        delta: float = DEFAULT_ETA,
        seed: int | bytes | None = None,
        exact_start: bool = True,
        *,
        max_keys: int = occupancy.DEFAULT_MAX_KEYS,
    ) -> None:
        self._max_keys = whole("max_keys", max_keys, at_least=1, at_most=occupancy.MOST_KEYS)
        super().__init__(alpha, delta, seed, exact_start)

    def smoothness(self, rho: float) -> float:
        """What a suffix lacks of the whole can only shrink, so distinct counts are (rho, rho)-smooth."""
        return rho

    def _options(self) -> State:
        return {"max_keys": self._max_keys}

    def _describe(self) -> str:
        return super()._describe() + (f", for at most {self._max_keys:,} keys" if self._shape else "")

    def _size(self, rho: float, eta: float) -> Shape | None:
        return occupancy.size(rho, eta, self._max_keys)

    def _check_shape(self, shape: Shape) -> None:
        occupancy.check_shape(shape)

    def _derive(self) -> None:
        self._key = derive_keys(self._seed, 1)[0]

    @abstractmethod
    def _occupied(self, table: Table) -> int: ...

    def _read(self, table: Table) -> float:
        return occupancy.estimate(self._shape, self._occupied(table))

    def _exact(self, codes: NDArray[np.uint64], counts: NDArray[np.int64]) -> int:
        return len(codes)

    def _tuned_direct(self, rho: float, eta: float, noise: float) -> Self:
        # For any seed an event touches one cell, so occupied cells have the sensitivity of the count itself.
        return self._reshaped(rho, eta, occupancy.size(rho, eta, self._max_keys, noise), exact_start=False)

    def _statistic(self) -> int:
        with self._lock:
            self._flush()
            return self._occupied(self._allocated())

    def _from_statistic(self, statistic: float) -> float:
        return occupancy.estimate(self._shape, statistic)
