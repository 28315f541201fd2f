"""The single output point: every estimate becomes a release here, and only after it is paid for."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from numbers import Rational, Real

from sketches._core.protocols import Reading

from ._budget import Budget
from ._mechanisms.base import Mechanism, cut
from ._mechanisms.purified import Purified
from ._release import Release
from ._spender import Spender
from ._terms import Terms, exactly

#: For each public label, a way to get what its release is to read.
Readings = Mapping[str, Callable[[], Reading]]


class Publisher(Spender):
    """Makes the releases of one summary, which are single numbers."""

    def __init__(self, terms: Terms, mechanism: Mechanism, budget: Budget | None, description: str) -> None:
        super().__init__(terms, mechanism.pure, budget, description)
        self.mechanism = mechanism

    def next_shares(self) -> int:
        """What the next of a query's planned releases must be charged.

        Gaussian releases compose in zCDP, so they have an (epsilon, delta) only all together.
        """
        return (0 if self.charges else self.terms.releases) if self.mechanism.goal.gaussian else 1

    def publish(self, readings: Readings, name: str, shares: int, limit: int | None) -> list[Release]:
        """The releases for these labels, drawing only those that were not made before. See `_once`."""
        if self.mechanism.planned_only:
            limit = min(limit or self.terms.releases, self.terms.releases)
        return self._once(
            readings, lambda new: {label: self._draw(readings[label]) for label in new}, name, shares, limit
        )

    def _draw(self, reading: Callable[[], Reading]) -> Release:
        return draw(self.terms, self.mechanism, reading)


def draw(terms: Terms, mechanism: Mechanism, reading: Callable[[], Reading]) -> Release:
    """For a `Spender` that has paid."""
    chosen = mechanism

    def read() -> object:
        nonlocal chosen
        chosen = mechanism.choose(state := reading())
        return chosen.read(state)

    exact, fault = _evaluate(read)
    # A pure claim allows no outcome that only some inputs can reach, and an error would be one.
    if fault and not isinstance(chosen, Purified):
        raise RuntimeError(
            f"the algorithm {fault}, so nothing was released, and the budget for it is spent. "
            "The details may show data, so they are withheld: to see them, call the algorithm directly."
        )
    ceiling = terms.max_value or math.inf
    value = min(chosen.sample(exact), ceiling)
    lower, upper = chosen.band.interval(value)
    epsilon, delta = terms.in_all if mechanism.goal.gaussian else terms.for_each
    return Release(
        value=value,
        lower=lower,
        upper=min(upper, ceiling),
        confidence=terms.confidence,
        epsilon=epsilon,
        delta=0.0 if mechanism.pure else delta,
        mechanism=terms.mechanism,
    )


def _evaluate(estimate: Callable[[], object]) -> tuple[Fraction, str]:
    """The estimate cut to [0, LARGEST]; or 0, and what went wrong in words that hold no data."""
    try:
        value = estimate()
        if type(value) is int and 0 <= value < 2**63:  # the usual case, with no slow comparisons
            return Fraction(value), ""
        if not isinstance(value, Real | Decimal):
            return Fraction(0), "did not return a number"
        if not isinstance(value, Rational) and not math.isfinite(value):
            return Fraction(0), "did not return a finite number"
        return cut(exactly(value)), ""
    except MemoryError:
        return Fraction(0), "ran out of memory"
    except Exception:
        return Fraction(0), "raised an exception"
