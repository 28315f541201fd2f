"""Noise in the coordinate where neighbouring estimates differ by at most 1.

Precondition. The estimate meets Contract(rho, tau, eta), and the statistic has sensitivity Delta.
Claim. It spends the goal's epsilon, and 2 eta of its delta.
Proof. Let r = (1 + rho) / (1 - rho) and D = (1 + rho) Delta + (1 + r) tau. Except with probability
2 eta over the seed, the estimates x and x' on two neighbours both meet the contract, and then
x' <= (1 + rho)(f + Delta) + tau <= r x + D, and likewise with the two exchanged. So phi (see grid.py)
differs by at most 1, and the grid indices by at most STEPS + 2. The goal's noise hides that, and
mapping the index back is post-processing. A tail curve, if there is one, only narrows the interval.
"""

from fractions import Fraction

from sketches import Contract

from .base import Band, Mechanism
from .errors import Errors, Tail
from .goal import STEPS, Goal
from .grid import Grid

_LEAST_RHO = Fraction(1, 2**60)  # keeps ln r within the precision of Grid.index


class OnGrid(Mechanism):
    """Adds the goal's noise to the estimate's index on a grid of STEPS points a unit."""

    def __init__(self, goal: Goal, contract: Contract, sensitivity: Fraction, grid: Grid) -> None:
        super().__init__(goal, contract, sensitivity)
        self.grid, self.scale = grid, goal.scale

    def sample(self, estimate: Fraction) -> float:
        return self.grid.point(self.grid.index(estimate) + self.goal.draw(self.scale))


class Smooth(OnGrid):
    def __init__(
        self, goal: Goal, contract: Contract, sensitivity: Fraction, tail: Tail | None = None
    ) -> None:
        rho = max(Fraction(contract.rho), _LEAST_RHO) if contract.rho else Fraction(0)
        r = (1 + rho) / (1 - rho)
        grid = Grid(r, (1 + rho) * sensitivity + (1 + r) * Fraction(contract.tau), STEPS)
        super().__init__(goal, contract, sensitivity, grid)
        self.pure = contract.eta == 0 and not goal.gaussian
        self.band = self._estimate_band().then(grid.band(goal.reach(self._noise_miss())))
        if tail is not None and rho:
            reach = Errors(tail, grid.offset, goal.miss / 100).reach(goal, grid.spacing)
            convolved = Band.of(contract.rounding, 0).then(grid.band(reach))
            self.band = min(self.band, convolved, key=lambda band: band.alpha)

    @staticmethod
    def max_eta(goal: Goal) -> float:
        return min(goal.delta / 2, goal.miss / 10)
