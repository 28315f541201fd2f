"""What the Lp sketches share: the statistic, which is F_p below p = 1 and the norm from there."""

import math

import numpy as np
from numpy.typing import NDArray

from sketches._core.contract import FLOAT_ERROR
from sketches._core.protocols import Number
from sketches._core.table import TableSketch


class LpSketch(TableSketch):
    """A subclass sets `_p` before it calls `TableSketch.__init__`, and names it in `_options`."""

    _exact_error = FLOAT_ERROR
    _p: float

    def sensitivity(self, max_weight: int = 1) -> float:
        """A replacement is two changes of `max_weight`, and both statistics obey the triangle inequality."""
        if self._p >= 1 or max_weight == 1:
            return 2 * max_weight
        return 2 * math.pow(max_weight, self._p) * (1 + 2.0**-50)  # rounded up, past pow's error

    def smoothness(self, rho: float) -> float:
        """F_p is (rho, rho)-smooth below 1, being concave; the norm is (rho, rho^p / p)-smooth."""
        return rho if self._p < 1 else math.pow(rho, self._p) / self._p

    def _exact(self, sizes: NDArray[np.int64], repeats: NDArray[np.int64]) -> Number:
        # In units of 2^-53, of which FLOAT_ERROR has 512: a term is off by 3 p and a power's few, fsum adds
        # one, the root divides all that by p, and the rounding of 1 / p costs ln(total) < 44.
        if self._p == 1 or not len(sizes):
            return int(sizes @ repeats)  # at most the stream's mass
        if self._p < 1:
            return math.fsum(repeats * sizes.astype(np.float64) ** self._p)
        largest = float(sizes[-1])
        with np.errstate(under="ignore"):
            total = math.fsum(repeats * (sizes / largest) ** self._p)
        return largest * math.pow(total, 1 / self._p)
