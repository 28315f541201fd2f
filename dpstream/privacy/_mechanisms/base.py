"""What every mechanism provides."""

from abc import ABC, abstractmethod
from fractions import Fraction
from typing import NamedTuple

from sketches import Contract
from sketches._core.protocols import Reading

from .._noise import in_bulk as in_bulk
from .goal import Goal

#: Estimates are cut to [0, LARGEST]. Cutting keeps `x' <= r x + D`, and so every proof.
LARGEST = Fraction(10**300)


def cut(x: Fraction) -> Fraction:
    return min(max(x, Fraction(0)), LARGEST)


class Band(NamedTuple):
    """Where a value lies with the stated confidence: `down * f - below <= value <= up * f + above`."""

    down: float
    below: float
    up: float
    above: float

    @classmethod
    def of(cls, rho: float, tau: float) -> "Band":
        return cls(1 - rho, tau, 1 + rho, tau)

    def then(self, step: "Band") -> "Band":
        """The band of a value that lies within `step` of one that lies within this band."""
        down = max(step.down, 0.0)
        return Band(
            down * self.down,
            down * self.below + step.below,
            step.up * self.up,
            step.up * self.above + step.above,
        )

    @property
    def alpha(self) -> float:
        return max(1 - self.down, self.up - 1)

    def within(self, alpha: float) -> bool:
        return 1 - alpha <= self.down and self.up <= 1 + alpha

    def interval(self, value: float) -> tuple[float, float]:
        """Every f that this value is consistent with, rounded outwards."""
        lower = (value * (1 - 1e-12) - self.above) / self.up
        return max(lower, 0.0), (value * (1 + 1e-12) + self.below) / self.down


class Mechanism(ABC):
    """Noise for an estimate that meets `contract`, for a statistic of the given sensitivity."""

    #: Where the noisy value lies, relative to the statistic.
    band: Band
    #: Whether the claim holds with delta = 0.
    pure: bool
    #: Whether the claim covers only the planned releases from a seed, whatever is paid for more.
    planned_only = False

    def __init__(self, goal: Goal, contract: Contract, sensitivity: Fraction) -> None:
        self.goal, self.contract, self.sensitivity = goal, contract, sensitivity

    @staticmethod
    def max_eta(goal: Goal) -> float:
        """The highest failure rate that the proof allows the estimate."""
        return 0.0

    @staticmethod
    def max_rho(goal: Goal) -> float:
        """The highest relative error that the proof allows the estimate."""
        return 0.99

    def choose(self, reading: Reading) -> "Mechanism":
        """The mechanism for this release. The choice is paid for, so it may be shown."""
        return self

    def read(self, reading: Reading) -> object:
        """The number that `sample` takes."""
        return reading.bounded_estimate()

    @abstractmethod
    def sample(self, estimate: Fraction) -> float:
        """The noisy value, at least 0, for an estimate in [0, LARGEST]."""

    def _estimate_band(self) -> Band:
        return Band.of(self.contract.rounding, 0).then(Band.of(self.contract.rho, self.contract.tau))

    def _noise_miss(self) -> float:
        """The part of the goal's miss rate that the estimate leaves for the noise."""
        return self.goal.miss - self.contract.eta
