"""What one release may spend, and the noise that spends just that on a shift of one unit.

Numbers are put on a grid of STEPS points a unit, so that noise is added to integers. Rounding can add 2 to
the distance between two neighbours, so the noise hides a shift of STEPS + 2.

Laplace noise of scale (STEPS + 2) / epsilon is epsilon-private, and k such releases are k epsilon-private.

Gaussian noise of that deviation is (epsilon^2 / 2)-zCDP, as is any epsilon-private step, and those amounts
add up (Bun and Steinke; Canonne, Kamath and Steinke for the discrete Gaussian). So under Gaussian noise
`epsilon` is the root of twice the concentration, and shares of it add in squares. Events that the proofs set
aside add their chances to delta in the same way under both.
"""

import math
from fractions import Fraction
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _noise

STEPS = 2**20
#: The share of delta that turns zCDP into (epsilon, delta). The rest is for the events that are set aside.
_CONVERSION_SHARE = 0.8
_DOWN = 1 - 1e-12  # so that float error never spends more than the exact share


def concentration(epsilon: float, delta: float) -> float:
    """An amount of zCDP, nearly the greatest, that implies (epsilon, delta)-privacy.

    For every order a > 1, c-zCDP gives delta = exp((a - 1)(a c - epsilon)) (1 - 1 / a)^a / (a - 1)
    (Canonne, Kamath and Steinke, Corollary 13). This solves for c, and takes the best of many orders.

    >>> round(concentration(1, 1e-6), 4)
    0.0244
    """
    less = np.geomspace(1e-7, 1e13, 4000)  # a - 1
    solved = (epsilon + (math.log(delta) + np.log(less) + (1 + less) * np.log1p(1 / less)) / less) / (
        1 + less
    )
    return max(float(solved.max()), 0.0) * (1 - 1e-9)


class Goal(NamedTuple):
    """What one release may spend, and how often it may miss its band."""

    epsilon: Fraction
    delta: float
    miss: float
    gaussian: bool = False

    @classmethod
    def each(cls, epsilon: Fraction, delta: Fraction, releases: int, miss: float, gaussian: bool) -> "Goal":
        """The goal of each of several releases that share these totals."""
        if not gaussian:
            return cls(epsilon / releases, float(delta / releases) * _DOWN, miss)
        total = concentration(float(epsilon), float(delta) * _CONVERSION_SHARE * _DOWN)
        set_aside = float(delta / releases) * (1 - _CONVERSION_SHARE) * _DOWN
        return cls(Fraction(math.sqrt(2 * total / releases) * _DOWN), set_aside, miss, True)

    def part(self, share: float) -> Fraction:
        """The epsilon of a purely private step that takes this share of the budget."""
        return self.epsilon * Fraction(math.sqrt(share) if self.gaussian else share)

    def after(self, epsilon: Fraction, delta: float) -> "Goal":
        """What is left after an epsilon-private step that sets aside a chance of delta."""
        left = self.epsilon - epsilon
        if self.gaussian:
            left = Fraction(math.sqrt(self.epsilon**2 - epsilon**2) * _DOWN)
        return self._replace(epsilon=left, delta=(self.delta - delta) * _DOWN)

    @property
    def scale(self) -> float:
        """Of the noise, in grid points."""
        return _noise.rounded_up((STEPS + 2) / self.epsilon)

    @property
    def deviation(self) -> float:
        """Of the noise, in units."""
        return self.scale / STEPS * (1 if self.gaussian else math.sqrt(2))

    def draw(self, scale: float) -> int:
        """Noise at this goal's `scale`, which the caller keeps since it is slow to compute."""
        return _noise.discrete_gaussian(scale) if self.gaussian else _noise.discrete_laplace(scale)

    def reach(self, miss: float) -> float:
        """Rounding and noise move a point further than this with probability at most `miss`."""
        return (-NormalDist().inv_cdf(miss / 2) if self.gaussian else -math.log(miss)) * self.scale + 2

    def beyond(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """The most chance that rounding and noise add more than so many points, which may be negative."""
        z = (points - 2) / self.scale
        if self.gaussian:
            return np.array([math.erfc(each / math.sqrt(2)) / 2 for each in z.tolist()])
        half = np.exp(-np.abs(z)) / 2
        return np.where(z > 0, half, 1 - half)
