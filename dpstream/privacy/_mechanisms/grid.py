"""Grids that are even in phi(x) = ln(1 + (r - 1) x / D) / ln r, which is x / D at r = 1."""

import decimal
import math
from fractions import Fraction

from .base import LARGEST, Band


class Grid:
    """The points at which `steps * phi` is a whole number. Going from x to `r x + D` adds 1 to phi."""

    def __init__(self, r: Fraction, d: Fraction, steps: int) -> None:
        self._growth, self._d, self._steps = r - 1, d, steps
        self._log_r, self._even = math.log1p(self._growth), not self._growth
        self._top, self._bottom = (steps / d).as_integer_ratio()  # points in a unit of x, at r = 1

    @property
    def offset(self) -> float:
        """The c for which the points are even in ln(x + c), if r > 1."""
        return float(self._d / self._growth)

    @property
    def spacing(self) -> float:
        """Of the points, in ln(x + c)."""
        return self._log_r / self._steps

    def index(self, x: Fraction) -> int:
        """The nearest point: `steps * phi(x)` to within 1/2, and an arithmetic error far below 1/4."""
        if self._even:
            top, bottom = x.numerator * self._top, x.denominator * self._bottom
            return (2 * top + bottom) // (2 * bottom)
        if not x:
            return 0
        # With r - 1 >= 2^-60 and x / D <= 1e700, the result has under 30 digits before the point.
        digits = decimal.Context(prec=70, rounding=decimal.ROUND_HALF_EVEN, Emin=-9999, Emax=9999, traps=[])
        of_x, of_r = (
            digits.ln(digits.divide(ratio.numerator, ratio.denominator))
            for ratio in (1 + self._growth * x / self._d, 1 + self._growth)
        )
        return round(self._steps * Fraction(of_x) / Fraction(of_r))

    def point(self, index: int) -> float:
        """The x at an index, cut to [0, LARGEST]."""
        index = max(index, 0)
        if self._even:
            return min(index * self._bottom, LARGEST.numerator * self._top) / self._top
        exponent = index / self._steps * self._log_r
        if exponent > 700:
            return math.exp(min(exponent + math.log(self._d) - math.log(self._growth), math.log(LARGEST)))
        return min(math.expm1(exponent) / float(self._growth) * float(self._d), float(LARGEST))

    def band(self, indices: float) -> Band:
        """How far a move of this many indices, either way, can take x."""
        phi = indices / self._steps
        if not self._growth:
            return Band.of(0, phi * float(self._d))
        exponent = min(phi * self._log_r, 700)
        offset = self.offset
        return Band(
            math.exp(-exponent),
            -math.expm1(-exponent) * offset,
            math.exp(exponent),
            math.expm1(exponent) * offset,
        )
