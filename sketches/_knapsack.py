"""The value of an optimal 0/1 knapsack, by Ibarra and Kim's fully polynomial approximation scheme.

The answer x is deterministic, with (1 - rho) f <= x <= f. All arithmetic is on integers.

Let P <= f be the better of the greedy prefix and the best single item, and U >= f the fractional optimum, so
that U <= 2P. An item is large if it is worth more than T = rho P / 2. A dynamic programme finds the lightest
set of large items for each total value, rounded down to a step K, and the small items fill what room is left,
greedily. A feasible set has at most k = min(number of large items, U / T) large ones, so with K = T / k
rounding loses at most T. The greedy fill loses at most one small item, which is another T. The table has U /
K <= min(4 n / rho, 16 / rho^2) cells.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate
from numbers import Integral, Rational, Real
from typing import Any, cast

import numpy as np

from sketches._core.params import brief, real

_NATIVE_CAPACITY = 2**62 - 1  # up to here two weights add up within 64 bits
_MAX_CELLS = 2**26


@dataclass(frozen=True)
class Knapsack:
    """The items that fit, best value per weight first, with values in multiples of `unit`."""

    values: list[int]
    weights: list[int]
    capacity: int
    unit: Fraction

    @classmethod
    def of(cls, values: Iterable[Any], weights: Iterable[Any], capacity: Any) -> "Knapsack":
        """Check and scale an instance.

        A float weight or capacity counts as the decimal it prints as, so 0.1 + 0.2 fits 0.3. A float value
        counts as itself: two can print as decimals that are further apart than the sensitivity allows.
        """
        worth = [_exact(f"values[{i}]", value, as_printed=False) for i, value in enumerate(values)]
        loads = [_exact(f"weights[{i}]", weight) for i, weight in enumerate(weights)]
        if len(worth) != len(loads):
            raise ValueError(f"There are {len(worth):,} values but {len(loads):,} weights. Give one of each.")
        (room, *sizes), _ = _common_unit([_exact("capacity", capacity), *loads])
        prices, unit = _common_unit(worth)
        items = [(price, size) for price, size in zip(prices, sizes, strict=True) if size <= room]
        # Distinct ratios differ by at least 1 / room^2, so this key orders them exactly.
        shift = 2 * room.bit_length()
        items.sort(key=lambda item: (item[0] << shift) // item[1] if item[1] else math.inf, reverse=True)
        return cls([price for price, _ in items], [size for _, size in items], room, unit)

    @property
    def _weight_type(self) -> type:
        """Rounding the weights could turn away a set that just fits, so long ones stay Python ints."""
        return np.int64 if self.capacity <= _NATIVE_CAPACITY else object

    def check(self, rho: float) -> None:
        """Refuse a table that could be too large, judging by the weights and `rho` alone."""
        if min(4 * len(self.weights) * rho, 16) > _MAX_CELLS * rho**2 or rho == 0:
            raise ValueError(
                f"Solving this knapsack to within a fraction {rho:.2g} could take more than {_MAX_CELLS:,} "
                "table cells. Allow a larger error."
            )

    def solve(self, rho: float) -> Fraction:
        """A value from (1 - rho) f to f."""
        self.check(rho)
        error = Fraction(rho)
        packed = sum(load <= self.capacity for load in accumulate(self.weights))
        prefix = sum(self.values[:packed])
        if packed == len(self.values):
            return prefix * self.unit
        room = self.capacity - sum(self.weights[:packed])
        upper = prefix + self.values[packed] * room // self.weights[packed]
        lower = max(prefix, *self.values)
        if lower >= (1 - error) * upper:
            return lower * self.unit
        return max(lower, self._search(error * lower / 2, upper)) * self.unit

    def _search(self, threshold: Fraction, upper: int) -> int:
        items, limit = list(zip(self.values, self.weights, strict=True)), math.floor(threshold)
        large, small = (
            [item for item in items if item[0] > limit],
            [item for item in items if item[0] <= limit],
        )
        most = max(1, min(len(large), upper // threshold))
        # Values are integers, so rounding down to a step loses step - 1 at most.
        step = threshold // most + 1
        lightest = self._lightest([(value // step, weight) for value, weight in large], upper // step)
        # Only totals that are lighter than every greater total can be best.
        beyond = np.full_like(lightest, self.capacity + 1)
        beyond[:-1] = np.minimum.accumulate(lightest[:0:-1])[::-1]
        totals = np.flatnonzero(lightest < beyond)
        loads = [load for load in accumulate(weight for _, weight in small) if load <= self.capacity]
        gains = [0, *accumulate(value for value, _ in small)]
        rooms = self.capacity - lightest[totals]
        counts = np.searchsorted(np.array(loads, self._weight_type), rooms, side="right")
        pairs: Iterable[tuple[int, int]] = zip(totals.tolist(), counts.tolist(), strict=True)
        return max(total * step + gains[count] for total, count in pairs)

    def _lightest(self, items: list[tuple[int, int]], top: int) -> np.ndarray[Any, Any]:
        """The least weight of a set of each total value up to `top`, or capacity + 1 if none fits."""
        table: np.ndarray[Any, Any] = np.full(top + 1, self.capacity + 1, dtype=self._weight_type)
        table[0] = reach = copies = previous = 0
        for value, weight in sorted(items):
            copies, previous = copies + 1 if value == previous else 1, value
            if value and copies * value <= top:  # of equal values, only the lightest few can be used
                reach = min(top, reach + value)
                np.minimum(
                    table[value : reach + 1],
                    table[: reach + 1 - value] + weight,
                    out=table[value : reach + 1],
                )
        return table


def knapsack_value(values: Iterable[Any], weights: Iterable[Any], capacity: Any, rho: float) -> float:
    """The best total value f of items that fit in `capacity`, or at least (1 - rho) f. NOT private.

    >>> knapsack_value([60, 100, 120], [10, 20, 30], 50, rho=0.01)
    220.0
    """
    return float(Knapsack.of(values, weights, capacity).solve(real("rho", rho, above=0, below=1)))


def _exact(name: str, number: Any, *, as_printed: bool = True) -> Fraction | int:
    if isinstance(number, bool) or not isinstance(number, Real | Decimal):
        raise TypeError(f"{name} must be a number, not {brief(number)}.")
    real(name, number, at_least=0)
    if isinstance(number, Integral):
        return int(number)
    if isinstance(number, Rational):
        return Fraction(number)
    return Fraction(str(number)) if as_printed else Fraction(*cast(float, number).as_integer_ratio())


def _common_unit(numbers: list[Fraction | int]) -> tuple[list[int], Fraction]:
    scale = math.lcm(*(number.denominator for number in numbers))
    return [number.numerator * (scale // number.denominator) for number in numbers], Fraction(1, scale)
