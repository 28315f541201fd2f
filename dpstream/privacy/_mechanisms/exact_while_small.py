"""The noise of exact counts while a private test shows that the summary has them, and else the table's.

Precondition. The summary knows the exact statistic while its load N is at most C. One event moves N by at
most 1, and N does not depend on the seed. `exact` and `table` are private at what the goal has left after the
test, and `table` is so whichever phase the summary is in.
Claim. The release, with the branch that it took, meets the whole goal.

Proof. The test passes if N <= C and N + L <= C - m, for discrete Laplace noise L of scale 1 / epsilon_1,
where exp(-epsilon_1 m) <= delta_1. There are three cases for two neighbours.
- Both have N <= C. The verdict is epsilon_1-private, and either branch then spends only what is left.
- Both have N > C. Both always take the table's branch.
- One has N = C and the other C + 1. The first passes with probability at most delta_1. Setting that aside,
  both take the table's branch.

Neither N nor the true phase is shown: a failed test says only that N is near C or above it.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from sketches import Contract
from sketches._core.protocols import ExactPhase, Reading

from .. import _noise
from .base import Mechanism
from .goal import Goal
from .smooth import Smooth

#: The most of a release's budget that the test takes, and its share of delta.
SHARE = 0.1
_FAILED_TEST_SHARE = 1e-4  # of the miss rate


class SizeTest(NamedTuple):
    phase: ExactPhase
    margin: int
    epsilon: Fraction
    delta: float

    @classmethod
    def within(cls, goal: Goal, phase: ExactPhase) -> "SizeTest | None":
        """The margin is a tenth of the capacity, or up to a quarter if need be. None if that is too dear."""
        delta = goal.delta * SHARE
        nats = Fraction(-math.log(delta) * (1 + 1e-12))
        margin = max(phase.capacity // 10, math.ceil(nats / goal.part(SHARE)))
        return cls(phase, margin, nats / margin, delta) if 4 * margin <= phase.capacity else None

    def safe_load(self, chance: float) -> int:
        """Up to this load, the test fails with at most this chance, and at most its delta."""
        below = max(self.margin, math.ceil(-math.log(chance) / self.epsilon))
        return self.phase.capacity - self.margin - below

    def passes(self, load: int) -> bool:
        noise = _noise.discrete_laplace(_scale(*self.epsilon.as_integer_ratio()))
        return load <= self.phase.capacity and load + noise <= self.phase.capacity - self.margin


@lru_cache
def _scale(numerator: int, denominator: int) -> float:
    return _noise.rounded_up(Fraction(denominator, numerator))


class Exact(Smooth):
    def read(self, reading: Reading) -> object:
        return reading.exact_answer()


class ExactWhileSmall(Mechanism):
    """Its contract and band are the table's. A release has the band of the branch that `choose` gave."""

    pure = False

    def __init__(self, goal: Goal, test: SizeTest, table: Callable[[Goal], Mechanism]) -> None:
        left = goal.after(test.epsilon, test.delta)
        self.test, self.table = test, table(left)
        fails = goal.miss * _FAILED_TEST_SHARE
        #: Up to this load, a release is within the band of `exact` with the goal's confidence.
        self.safe_load = max(test.safe_load(fails), 0)
        self.exact = Exact(
            left._replace(miss=goal.miss - fails), Contract(test.phase.rho), self.table.sensitivity
        )
        super().__init__(goal, self.table.contract, self.table.sensitivity)
        self.band, self.planned_only = self.table.band, self.table.planned_only

    def choose(self, reading: Reading) -> Mechanism:
        return self.exact if self.test.passes(reading.exact_load()) else self.table

    def read(self, reading: Reading) -> object:
        return self.table.read(reading)

    def sample(self, estimate: Fraction) -> float:
        return self.table.sample(estimate)
