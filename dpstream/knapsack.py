"""The private value of an optimal knapsack. See docs/graphs.md."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from dpstream.privacy._budget import Budget
from dpstream.privacy._privatize import plan_for, privatize
from dpstream.privacy._release import Release
from sketches._core.params import real
from sketches._knapsack import Knapsack

__all__ = ["private_knapsack"]


def private_knapsack(
    values: Iterable[Any],
    weights: Iterable[Any],
    capacity: Any,
    *,
    epsilon: float,
    alpha: float = 0.1,
    max_change: float = 1,
    confidence: float = 0.95,
    mechanism: str = "smooth",
    budget: Budget | None = None,
) -> Release:
    """The best total value of items that fit in `capacity`, to within a fraction `alpha`, plus noise.

    The weights and the capacity are public. Neighbouring instances have values that differ by `max_change` in
    total, which moves every set's value, and so the best one, by that much at most. Privacy is pure, with
    `mechanism` "smooth" or "cauchy". The chosen items are not released: they would give the values away.

    >>> release = private_knapsack([6000, 10000, 12000], [10, 20, 30], 50, epsilon=1, alpha=0.01)
    >>> abs(release.value - 22000) < 2000, release.delta  # false alarms: e^-20
    (True, 0.0)
    """
    if mechanism not in ("smooth", "cauchy"):
        raise ValueError(f'mechanism must be "smooth" or "cauchy", which are pure, not {mechanism!r}.')
    terms: dict[str, Any] = {
        "sensitivity": real("max_change", max_change, above=0),
        "epsilon": epsilon,
        "alpha": real("alpha", alpha, above=0, below=1),
        "confidence": confidence,
        "mechanism": mechanism,
        "deterministic": True,
    }
    instance = Knapsack.of(values, weights, capacity)
    instance.check(plan_for(**terms).rho)

    def knapsack(instance: Knapsack, rho: float, _tau: float, _eta: float) -> Fraction:
        return instance.solve(rho)

    return privatize(knapsack, instance, budget=budget, **terms)
