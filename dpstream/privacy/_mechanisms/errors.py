"""A sketch's tail curve as a distribution W that bounds its error on every stream.

Write the estimate x of f as ln(x + c) = ln(f + c) + Z, for a public offset c. If |x - f| <= rho (f + c) then
|Z| <= -ln(1 - rho), so the curve gives P(|Z| > w) <= P(W > w). W has all the mass of each step of the curve
at the step's worse end, and the mass beyond the last step at infinity.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sketches._core.sizing import largest

from .goal import Goal

#: The most chance that an estimate is not within `rho * f + tau` of f.
Tail = Callable[[float, float], float]

_STEP = 1.03
_LEAST, _MOST = 1e-9, 0.99


def first_below(tail: Callable[[float], float], chance: float) -> float:
    """About the least relative error that is exceeded with less than this chance."""
    return math.exp(
        -largest(lambda down: tail(math.exp(-down)) < chance, -math.log(_MOST), -math.log(_LEAST), 12)
    )


class Errors:
    """The steps of W, up to the first that is exceeded with a chance of at most `rare`, if there is one."""

    def __init__(self, tail: Tail, offset: float, rare: float) -> None:
        rhos = [first_below(lambda rho: tail(rho, rho * offset), 1.0)]
        chances = [min(tail(rhos[0], rhos[0] * offset), 1.0)]
        while chances[-1] > rare and rhos[-1] < _MOST:
            rhos.append(min(rhos[-1] * _STEP, _MOST))
            chances.append(min(tail(rhos[-1], rhos[-1] * offset), chances[-1]))
        #: The last step as a relative error, and the chance that W is beyond it.
        self.rho, self.rest = rhos[-1], chances[-1]
        self.sizes: NDArray[np.float64] = -np.log1p(-np.array(rhos)) * (1 + 1e-12)
        self.masses: NDArray[np.float64] = -np.diff([1.0, *chances])

    def reach(self, goal: Goal, point: float) -> float:
        """In grid points of this size, how far error and noise together go but for the goal's `miss`.

        The noise is symmetric, falls away from 0 and is independent of Z, so the chance only rises with |Z|.
        """
        sizes = self.sizes / point

        def misses(points: float) -> bool:
            chances = goal.beyond(points - sizes) + goal.beyond(points + sizes)
            return bool(self.masses @ chances + self.rest > goal.miss * (1 - 1e-9))

        if self.rest >= goal.miss / 2:
            return math.inf
        most = float(sizes[-1]) + goal.reach(goal.miss / 2)
        return min(largest(misses, 0.0, most, 20) + most / 2**20, most)
