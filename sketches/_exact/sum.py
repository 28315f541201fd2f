"""The total weight."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.input.events import WeightRule
from sketches._core.kernels.jit import kernel
from sketches._core.params import whole
from sketches._core.protocols import Footprint, State
from sketches._core.sketch import Sketch


class Sum(Sketch):
    """The exact total of the weights, so a count of events by default. Items are checked, then ignored.

    >>> total = Sum()
    >>> total.update_many(["tea", "cake", "tea"], [3, 5, -1])
    >>> total.query()
    7.0
    """

    saved_as = "Sum"
    footprint = Footprint(overhead=800)
    _buffer_length = 256

    def sensitivity(self, max_weight: int = 1) -> float:
        """For weights from 0 to `max_weight`, which are all that a private Sum takes."""
        return max_weight

    def smoothness(self, rho: float) -> float:
        """What a suffix lacks of the whole stays the same, so a sum is (rho, rho)-smooth."""
        return rho

    @property
    def max_nbytes(self) -> float:
        """One counter, with room for buffered updates."""
        return self._state_nbytes() + self._buffer_nbytes()

    def structure_name(self) -> str:
        return "one exact counter"

    def private_rule(self, max_weight: int) -> WeightRule:
        reason = "a private Sum takes no negative weights. Release insertions and deletions as two sums."
        return WeightRule(0, max_weight, reason)

    def tuned_direct(self, rho: float, eta: float, noise: float, exact_start: bool = False) -> Self:
        return self.empty_like()

    def _clear(self) -> None:
        self._total = 0

    def _apply(self, codes: NDArray[Any], weights: NDArray[np.int64]) -> None:
        self._total += _total(weights)

    def _answer(self) -> int:
        return self._total

    def _merge(self, other: Self) -> None:
        self._total += other._total

    def _state_nbytes(self) -> int:
        return 8

    def _save(self) -> State:
        return {"total": self._total}

    def _load(self, state: State) -> None:
        self._total = whole("total", state["total"], at_least=-self.mass_held, at_most=self.mass_held)


@kernel
def _total(weights: NDArray[np.int64]) -> int:
    total = 0
    for i in range(weights.size):
        total += weights[i]
    return total
