"""The base of the distinct counters, which differ only in what a cell holds."""

import warnings
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.contract import DEFAULT_ETA, DEFAULT_RHO
from sketches._core.kernels.prf import derive_keys
from sketches._core.params import whole
from sketches._core.protocols import CountsKeys, Number, State
from sketches._core.table import Shape, Table, TableSketch

from . import occupancy


class CellCounter(TableSketch, CountsKeys):
    """Estimates a number of keys from a number of occupied cells. `occupancy` derives the sizes."""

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

    def query(self) -> float:
        """The estimate, with a warning if the table shows more than `max_keys` keys. It is NOT private."""
        with self.state_lock:
            estimate, (rho, tau, eta, _) = super().query(), self.present_contract()
        if eta and estimate > (1 + rho) * self._max_keys + tau:
            warnings.warn(
                f"the table seems to hold more than max_keys={self._max_keys:,} keys, so its error has no "
                "bound, and the estimate may be far too low. Start again with a larger max_keys.",
                stacklevel=2,
            )
        return estimate

    def bounded_estimate(self) -> Number:
        """An estimate of min(n, `max_keys`), for which the contract and the curve hold on every stream.

        That statistic has the sensitivity of n, so noise on this estimate hides an event however many keys
        there are. Exact counts are cut too, or the move to the table would show. See `occupancy`.
        """
        estimate = self.raw_estimate()
        return min(estimate, self._max_keys) if self._shape else estimate

    def smoothness(self, rho: float) -> float:
        """What a suffix lacks of the whole can only shrink, so distinct counts are (rho, rho)-smooth."""
        return rho

    def bounded(self, max_keys: int) -> Self:
        twin: Self = self.empty_like()
        twin._max_keys = min(max_keys, occupancy.MOST_KEYS)
        return twin

    def cell_matrix(self) -> tuple[int, int, Any] | None:
        return (self._shape["levels"], self._shape["buckets"], self._key) if self._shape else None

    def _options(self) -> State:
        return {"max_keys": self._max_keys}

    def structure_name(self) -> str:
        return super().structure_name() + (f", for at most {self._max_keys:,} keys" if self._shape else "")

    def _size(self, rho: float, eta: float) -> Shape | None:
        return occupancy.size(rho, eta, self._max_keys)

    def _tail(self, rho: float, tau: float) -> float:
        return occupancy.tail(self._shape, self._max_keys, rho, tau)

    def _check_shape(self, shape: Shape) -> None:
        occupancy.check_shape(shape)

    def _derive(self) -> None:
        self._key = derive_keys(self._seed, 1)[0]

    @abstractmethod
    def _occupied(self, table: Table) -> int: ...

    def _read(self, table: Table) -> float:
        return occupancy.estimate(self._shape, self._occupied(table))

    def _exact(self, sizes: NDArray[np.int64], repeats: NDArray[np.int64]) -> int:
        return int(repeats.sum())

    def tuned_direct(self, rho: float, eta: float, noise: float, exact_start: bool = False) -> Self:
        # For any seed an event touches one cell, so occupied cells have the sensitivity of the count itself.
        return self._reshaped(
            rho, eta, occupancy.size(rho, eta, self._max_keys, noise), exact_start=exact_start
        )

    def direct_statistic(self) -> int:
        return self._occupied(self._as_table())

    def from_direct(self, statistic: float) -> float:
        return occupancy.estimate(self._shape, statistic)
