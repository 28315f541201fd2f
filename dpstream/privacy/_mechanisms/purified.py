"""The paper's post-processing from (epsilon, delta') to pure privacy.

Precondition. The inner mechanism is (epsilon, delta')-private, and its seed serves this release alone.
Claim. Snap its value to one of N public points and, with probability p, output a uniform one instead.
That is purely epsilon-private if delta' <= p (e^epsilon - 1) / (N (1 - p)).
Proof. Let P and Q be a point's probabilities after snapping, on two neighbours. Then
(1 - p) P + p / N <= (1 - p) e^epsilon Q + (1 - p) delta' + p / N <= e^epsilon ((1 - p) Q + p / N).
"""

import math
from fractions import Fraction

from .. import _noise
from .base import Mechanism
from .goal import Goal
from .grid import Grid


class Support:
    """The public points in [0, max_value], and the goal that they leave for the inner mechanism."""

    def __init__(self, goal: Goal, alpha: float, max_value: float) -> None:
        self.max_value = max_value
        growth = Fraction(alpha) / 16 if alpha > 2**-50 else Fraction(0)
        self.grid = Grid(1 + growth, Fraction(max_value) / 2**52, 1)
        self.points = self.grid.index(Fraction(max_value)) + 2
        self.p = Fraction(goal.miss) / 10
        allowed = float(self.p / (1 - self.p)) * math.expm1(min(float(goal.epsilon), 700)) / self.points
        self.inner_goal = Goal(goal.epsilon, min(allowed * (1 - 1e-9), 0.5), goal.miss * 0.9)


class Purified(Mechanism):
    pure = planned_only = True

    def __init__(self, inner: Mechanism, support: Support) -> None:
        super().__init__(inner.goal, inner.contract, inner.sensitivity)
        self.inner, self.support = inner, support
        self.band = inner.band.then(support.grid.band(0.51))

    def sample(self, estimate: Fraction) -> float:
        support = self.support
        index = min(support.grid.index(Fraction(self.inner.sample(estimate))), support.points - 1)
        if _noise.bernoulli(support.p):
            index = _noise.uniform(support.points)
        return min(support.grid.point(index), support.max_value)
