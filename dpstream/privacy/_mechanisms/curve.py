"""Laplace noise on ln(x + c), calibrated to the sketch's whole tail curve and not to its worst error.

Precondition. The estimate's error Z in ln(x + c) is bounded by W on every stream (errors.py). Exactly these
k releases, and nothing else, are ever made from the seed: the argument averages over it. Neither the
events nor the moments of the releases depend on earlier releases, or those would pick which errors are tried.
Claim. The k releases together are (k epsilon, k delta)-private, where the goal has epsilon and delta.

Proof. Let each have noise of scale k b, and let s bound what one event does to ln(f + c), with the rounding
to the grid. Take `cut` with P(W > cut) = q <= delta. Moving the centre of Laplace noise by z changes each
probability by a factor within exp(+-|z| / (k b)). So for any outputs y, if g(y) is their probability around
the exact values on one stream, their probability given the seed is within exp(+-sum |Z_i| / (k b)) of g(y),
and g is within exp(s / b) of its counterpart on the neighbour. Call a seed good if every |Z_i| <= cut, which
fails with probability at most k q.

Above: by Hoelder's inequality, good seeds give y a probability of at most g(y) E exp(min(W, cut) / b).
Below, for k = 1: all seeds give it at least g(y) E exp(-W / b).
Below, for k > 1: the errors may be independent on the neighbour, or worse, so that bound is false. By
Jensen's inequality the good seeds alone give at least g(y) (1 - k q) exp(-E min(W, cut) / (b (1 - k q))).
The loss is thus at most s / b plus the logarithms of those two factors, but for the first stream's bad seeds.

If only j of the k releases are made this way, each term is at most j / k of what it is for all k. So each
release costs the goal's epsilon, and others may be made from exact counts in place of some.
"""

import math
from fractions import Fraction

import numpy as np

from sketches import Contract
from sketches._core.sizing import largest

from .base import Band
from .errors import Errors, Tail, first_below
from .goal import STEPS, Goal
from .grid import Grid
from .smooth import OnGrid

#: The offset, in sensitivities over the typical relative error. It trades additive error for relative.
_OFFSET = 1.5
_MOST_UNIT = 30.0


class NotProved(ValueError):
    """The curve is too heavy for any noise to cover."""


class Curve(OnGrid):
    """The given `contract` only suggests the offset. Its own is the point at which the curve is cut."""

    pure = False
    planned_only = True

    def __init__(
        self, goal: Goal, contract: Contract, sensitivity: Fraction, tail: Tail, releases: int
    ) -> None:
        assert not goal.gaussian  # a Gaussian density's ratio has no bound, so the proof fails
        typical = first_below(lambda rho: tail(rho, contract.tau), 0.5)
        offset = (_OFFSET * float(sensitivity) + contract.tau) / typical
        errors = Errors(tail, offset, rare := min(goal.delta, goal.miss / 10))
        cut = Contract(errors.rho, errors.rho * offset, errors.rest, contract.rounding)
        shift = math.log1p(float(sensitivity) / offset)

        def enough(log_unit: float) -> bool:
            """For a grid with STEPS points in this much of ln(x + c)."""
            point = math.exp(-log_unit) / STEPS
            loss = _loss(errors, shift + 2 * point, goal.scale * point / releases, releases)
            return loss <= float(goal.epsilon) * releases * (1 - 1e-9)

        if errors.rest > rare or not enough(-math.log(_MOST_UNIT)):
            raise NotProved(f"the sketch's tail curve does not fall to a chance of {rare:.3g} soon enough.")
        unit = math.exp(-largest(enough, -math.log(_MOST_UNIT), 25.0, 24))
        growth = Fraction(math.expm1(unit))
        super().__init__(goal, cut, sensitivity, Grid(1 + growth, growth * Fraction(offset), STEPS))
        self.band = Band.of(contract.rounding, 0).then(self.grid.band(errors.reach(goal, unit / STEPS)))


def _loss(errors: Errors, shift: float, b: float, releases: int) -> float:
    """The bound of the proof."""
    sizes = np.append(errors.sizes, errors.sizes[-1]) / b
    masses = np.append(errors.masses, errors.rest)
    above = _log_mean(masses, sizes)
    if releases == 1:
        return shift / b + above - _log_mean(errors.masses, -sizes[:-1])
    good = 1 - releases * errors.rest
    return shift / b + above + float(masses @ sizes) / good - math.log(good)


def _log_mean(masses: np.ndarray, exponents: np.ndarray) -> float:
    """ln of the sum of mass * exp(exponent), without overflow."""
    held = masses > 0
    return float(np.logaddexp.reduce(np.log(masses[held]) + exponents[held]))
