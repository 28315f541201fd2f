"""The keys whose net weight is above 0."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.container import checked_array
from sketches._core.exact_counts import ExactCounts
from sketches._core.input.events import Events
from sketches._core.protocols import State
from sketches._core.sketch import Sketch


class Present(Sketch):
    """The exact number of keys whose net weight is above 0, such as the orders that are still open.

    `KNWL0` counts the keys whose net weight is not 0, so negative ones too. The two differ on a log that
    begins mid-life, where some keys are deleted without having been inserted. `KNWL0` has a ceiling on its
    memory, while this keeps a count for every key whose weights have not cancelled.

    >>> orders = Present()
    >>> orders.update_many(["old", "a", "b", "b"], [-1, 1, 1, -1])
    >>> orders.query()
    1.0
    """

    saved_as = "Present"

    def sensitivity(self, max_weight: int = 1) -> float:
        """2, whatever the weights.

        The statistic is a sum over keys of a term that is 0 or 1 and depends on that key's events alone.
        Adding or removing an event changes one term, and replacing one changes at most two. Both can move
        the same way: after (a, 1), (b, 1) two keys are present, and after (b, -1), (b, 1) none is.
        """
        return 2

    def structure_name(self) -> str:
        return "exact counts"

    def tuned_direct(self, rho: float, eta: float, noise: float, exact_start: bool = False) -> Self:
        return self.empty_like()

    def _clear(self) -> None:
        self._counts = ExactCounts(None)

    def _apply(self, codes: NDArray[np.uint64], weights: NDArray[np.int64]) -> None:
        self._counts.add(codes, weights)

    def _answer(self) -> int:
        return int(np.count_nonzero(self._counts.items()[1] > 0))

    def _merge(self, other: Self) -> None:
        self._counts.add(*other._counts.items())

    def _state_nbytes(self) -> int:
        return self._counts.nbytes

    def _save(self) -> State:
        """Saving also frees the slots of cancelled keys, so a sketch and its copy take the same memory."""
        codes, counts = self._counts.items()
        self._hold(codes, counts)
        order = np.argsort(codes)
        return {"codes": codes[order], "counts": counts[order]}

    def _load(self, state: State) -> None:
        codes = checked_array(state["codes"], np.uint64, (None,))
        counts = checked_array(state["counts"], np.int64, codes.shape)
        unordered, impossible = codes[1:] <= codes[:-1], (counts == 0) | (counts == -(2**63))
        if unordered.any() or impossible.any() or Events(codes, counts).mass() > self.mass_held:
            raise ValueError("the exact counts are malformed")
        self._hold(codes, counts)

    def _hold(self, codes: NDArray[np.uint64], counts: NDArray[np.int64]) -> None:
        held = ExactCounts(None)
        held.add(codes, counts)
        self._counts = held
