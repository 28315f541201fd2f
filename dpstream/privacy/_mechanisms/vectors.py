"""Noise on vectors of integers, and how the steps of a table share one budget.

Laplace. Noise of scale s / epsilon on each entry hides a shift of L1 norm s, and the steps' epsilons add up.

Gaussian. Continuous noise of deviation s / mu hides a shift of L2 norm s in the sense of mu-Gaussian privacy,
in which the squares of the steps' mus add up, adaptively too, and the total converts to (epsilon, delta)
without loss (Dong, Roth and Su, Corollaries 3.3 and 2.13). We draw the discrete Gaussian of variance
(s / mu)^2 + 16. That is the continuous mechanism followed by rounding y to an integer k with probability in
proportion to exp(-(k - y)^2 / 32): by Poisson summation the rounding's normaliser varies with y by a factor
within 1 +- 1e-136, and the two densities convolve to that of the sum of the variances.

An epsilon-private step is mu-Gaussian private where Phi(-mu / 2) = 1 / (1 + e^epsilon), since its trade-off
curve is two straight lines that meet the convex Gaussian one at its ends and at that point.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketches._core.sizing import largest

from .. import _noise

Points = NDArray[np.int64]

_ROUNDING = 4.0
_DOWN = 1 - 1e-9  # so that neither float error nor the factor above spends more than the share
#: The most noise for a shift of 1. With shifts of 2^29 at most, that keeps the samplers far within 64 bits.
_MOST_SPREAD = 2.0**22


def _below(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


def gaussian_mu(epsilon: float, delta: float) -> float:
    """Nearly the greatest mu for which mu-Gaussian privacy implies (epsilon, delta)-privacy.

    >>> round(1 / gaussian_mu(1, 1e-6), 3)
    4.225
    """

    def enough(log_mu: float) -> bool:
        mu = math.exp(log_mu)
        first = _below(mu / 2 - epsilon / mu) * (1 + 1e-11)
        # Leaving out the second term only raises delta.
        return first - (math.exp(epsilon) * _below(-mu / 2 - epsilon / mu) if epsilon < 300 else 0) <= delta

    return math.exp(largest(enough, -700.0, 20.0, 60)) * _DOWN


class Noise(NamedTuple):
    """For vectors that one protected unit moves by at most `radius` points, in this noise's norm."""

    gaussian: bool
    #: The scale for a radius of 1.
    spread: float

    @property
    def deviation(self) -> float:
        """For a radius of 1."""
        return self.spread * (1 if self.gaussian else math.sqrt(2))

    def scale(self, radius: int) -> float:
        return math.hypot(self.spread * radius, _ROUNDING * self.gaussian) / _DOWN

    def added(self, points: Points, radius: int) -> Points:
        return _noise.add_to_each("gaussian" if self.gaussian else "laplace", points, self.scale(radius))

    def beyond(self, radius: int, chance: float) -> float:
        """The noise on one entry is at least this with probability at most `chance`, which is below 1/2."""
        quantile = -NormalDist().inv_cdf(chance) if self.gaussian else -math.log(2 * chance)
        return (
            quantile * self.scale(radius) / _DOWN + 1
        )  # a discrete tail is below the continuous one, moved by 1


class Allowance(NamedTuple):
    """What a table's steps may spend together: an epsilon under Laplace noise, and a mu under Gaussian."""

    gaussian: bool
    total: float

    @classmethod
    def of(cls, gaussian: bool, epsilon: float, delta: float) -> "Allowance":
        return cls(gaussian, gaussian_mu(epsilon, delta) if gaussian else epsilon * _DOWN)

    @property
    def power(self) -> int:
        """The p of the Lp norm that its noise is scaled to."""
        return 2 if self.gaussian else 1

    def _each(self, share: float, times: int) -> float:
        return float(self.total * (share / times) ** (1 / self.power))

    def noise(self, share: float, times: int, stretch: float) -> Noise:
        """For a step in which one unit moves up to `times` vectors, each by `stretch` times the radius."""
        return Noise(self.gaussian, stretch / self._each(share, times))

    def epsilon(self, share: float, times: int) -> float:
        """For a purely private step, of which one unit can affect up to `times` runs."""
        each = self._each(share, times)
        if not self.gaussian:
            return each
        half = min(each, 60.0) / 2
        return math.log1p(math.erf(half / math.sqrt(2)) / _below(-half)) * _DOWN


def check_drawable(noise: Noise) -> None:
    if not noise.spread <= _MOST_SPREAD:
        raise ValueError(
            f"these terms need noise of {noise.deviation:.3g} times what a user can add, which would leave "
            "nothing to see. Raise epsilon, or ask for fewer windows."
        )
