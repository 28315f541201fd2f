"""The paper's Algorithms 1 and 2: noise in proportion to S(x) = 4 rho x + 4 tau + Delta.

Both proofs start alike. Let x <= x' be estimates on neighbours that meet the contract, with rho < 1/2.
Then x' - x <= (r - 1) x + D <= (1 + rho) S(x), so the scales are in a ratio lambda = S(x') / S(x)
of at most 1 + 4 rho (1 + rho). The paper has S(x) for (1 + rho) S(x); its constants cover the difference.
"""

import math
from fractions import Fraction

from sketches import Contract

from .. import _noise
from .base import LARGEST, Band, Mechanism, cut
from .goal import Goal

_TO_FLOAT = Fraction(1, 2**50)  # the relative error of handing an estimate to OpenDP as a float
_CAUCHY_STEPS = 2**20


class _Proportional(Mechanism):
    """Noise of scale `factor * S(x) / epsilon`, which is within `quantile` scales when it does not miss."""

    def _calibrate(self, rho: Fraction, factor: int, quantile: float) -> None:
        unit = factor / self.goal.epsilon
        self._slope = unit * 4 * rho
        self._floor = unit * (4 * Fraction(self.contract.tau) + self.sensitivity)
        noise = Band.of(quantile * float(self._slope), (quantile + 1 / _CAUCHY_STEPS) * float(self._floor))
        self.band = self._estimate_band().then(noise)

    def scale(self, estimate: Fraction) -> Fraction:
        return self._slope * estimate + self._floor


class Laplace(_Proportional):
    """Algorithm 1.

    Precondition. With delta0 = delta / (1 + e^(epsilon/2)) and L = ln(4 / delta0): eta <= delta0 / 2 and
    rho <= epsilon / (12 L), which is below 1/6.
    Claim. (epsilon, delta)-differential privacy.
    Proof. The shift is at most (1 + rho) epsilon / 2 scales. From x against x', the privacy loss is at most
    that plus ln lambda, which is below epsilon. From x' against x it is at most that plus (lambda - 1) |Z|
    for a standard Laplace Z, which is above epsilon only if |Z| > 3 L (1 - rho) / (2 + 2 rho) > L:
    probability delta0 / 4. The contract fails on either neighbour with probability delta0, and
    5 delta0 / 4 < delta.
    """

    pure = False

    def __init__(self, goal: Goal, contract: Contract, sensitivity: Fraction) -> None:
        super().__init__(goal, contract, sensitivity)
        self._calibrate(Fraction(contract.rho) + _TO_FLOAT, 2, -math.log(self._noise_miss()))

    @staticmethod
    def _log_delta0(goal: Goal) -> float:
        half = float(goal.epsilon) / 2
        return math.log(goal.delta) - half - math.log1p(math.exp(-half))

    @staticmethod
    def max_eta(goal: Goal) -> float:
        return min(math.exp(Laplace._log_delta0(goal)) / 2, goal.miss / 10)

    @staticmethod
    def max_rho(goal: Goal) -> float:
        return float(goal.epsilon) / (12 * (math.log(4) - Laplace._log_delta0(goal))) - 2 * float(_TO_FLOAT)

    def sample(self, estimate: Fraction) -> float:
        center = float(estimate)
        noisy = _noise.add_laplace(center, _noise.rounded_up(self.scale(Fraction(center))))
        return min(max(0.0, noisy), float(LARGEST))


class Cauchy(_Proportional):
    """Algorithm 2, with the 4 tau that its listing omits.

    Precondition. eta = 0, rho <= epsilon / 36 and rho < 1/2.
    Claim. Pure epsilon-differential privacy.
    Proof. Shifting a Cauchy density by s scales changes its logarithm by at most s, and stretching it by
    lambda changes it by at most ln lambda. Here s <= (1 + rho) epsilon / 6 and ln lambda <= 6 rho, which
    add up to less than epsilon / 2. Rounding to a grid that ignores the data is post-processing.
    """

    pure = True

    def __init__(self, goal: Goal, contract: Contract, sensitivity: Fraction) -> None:
        super().__init__(goal, contract, sensitivity)
        self._calibrate(Fraction(contract.rho), 6, 1 / math.tan(math.pi / 2 * self._noise_miss()))

    @staticmethod
    def max_rho(goal: Goal) -> float:
        return min(float(goal.epsilon) / 36, 0.49)

    def sample(self, estimate: Fraction) -> float:
        step = self._floor / _CAUCHY_STEPS
        noisy = step * _noise.rounded_cauchy(estimate / step, self.scale(estimate) / step)
        return float(cut(noisy))
