"""Noise on a statistic of the table itself.

Precondition. For every seed, one event moves the statistic by at most Delta (`Releasable.tuned_direct`).
Claim. It spends the goal's epsilon and none of its delta, even if the sketch misses its contract
or the seed is known.
Proof. Fix the seed. Neighbours' indices on the grid of step Delta / STEPS differ by at most STEPS + 2,
which the goal's noise hides. The rest is post-processing.
"""

from collections.abc import Callable
from fractions import Fraction

from sketches import Contract
from sketches._core.protocols import Reading

from .goal import STEPS, Goal
from .grid import Grid
from .smooth import OnGrid

_TABLE_SHARE = 0.2  # of the miss rate. The noise gets most, since the table's share costs only kilobytes.


class Direct(OnGrid):
    def __init__(
        self, goal: Goal, contract: Contract, sensitivity: Fraction, read: Callable[[float], float]
    ) -> None:
        super().__init__(goal, contract, sensitivity, Grid(Fraction(1), sensitivity, STEPS))
        self.pure = not goal.gaussian
        self.band = self._estimate_band()  # the table was sized with the noise in its contract
        self._read = read

    @staticmethod
    def max_eta(goal: Goal) -> float:
        return goal.miss * _TABLE_SHARE

    @staticmethod
    def reach(goal: Goal, sensitivity: Fraction) -> float:
        """The noise that the table must be sized to bear."""
        return goal.reach(goal.miss * (1 - _TABLE_SHARE)) / STEPS * float(sensitivity)

    def read(self, reading: Reading) -> object:
        return reading.direct_statistic()

    def sample(self, estimate: Fraction) -> float:
        return self._read(super().sample(estimate))
