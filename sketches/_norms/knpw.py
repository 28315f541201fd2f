"""F_p and the Lp norm for p below 2, under insertions and deletions."""

import math

import numpy as np
from numpy.typing import NDArray

from sketches._core.contract import DEFAULT_ETA, DEFAULT_RHO
from sketches._core.exact_counts import ExactCounts
from sketches._core.kernels.prf import derive_keys
from sketches._core.params import real
from sketches._core.protocols import State
from sketches._core.table import Layout, Shape, Table

from . import knpw_rows, knpw_sizing
from .lp import LpSketch

MIN_P = 0.01


class KNPWLp(LpSketch):
    """F_p, the sum of |net weight|^p, for 0.01 <= p < 1, and the Lp norm for 1 <= p < 2.

    The answer is within a factor `1 +- alpha` with probability `1 - delta`, and the work of an update does
    not depend on `alpha`. After Kane, Nelson, Porat and Woodruff: heavy keys are recovered from the sketch
    and estimated apart, and the light ones through geometric means of three p-stable projections of each
    bucket. It departs from them in these ways, for the sake of small proved constants (knpw_sizing.py):

    - There is no separate heavy-hitter structure and no threshold. Each bucket recovers the key that
      dominates it, bit by bit, from signed sums, and the sum of them all estimates that key's weight.
    - That gives up their optimal space: each of the O(1 / alpha^2) buckets has a sum for every bit of a key,
      which is one more factor of log(keys).
    - They discard the buckets that hold a heavy key and scale up the rest. Here the key's own geometric
      mean is subtracted from its bucket's, which leaves no bias even if the key or its weight is wrong.
      That also replaces their Taylor estimator over complex roots of unity.
    - SipHash replaces k-wise independent polynomials, so updates need no fast multipoint evaluation.
    - A bucket averages four geometric means, and the answer is a median of rows.

    >>> sketch = KNPWLp(p=1, alpha=0.1, seed=1, exact_start=False)
    >>> sketch.update_many(range(10_000), -3)
    >>> sketch.update("whale", 20_000)
    >>> abs(sketch.query() - 50_000) <= 0.1 * 50_000
    True
    """

    saved_as = "KNPWLp"

    def __init__(
        self,
        p: float,
        alpha: float = DEFAULT_RHO,
        delta: float = DEFAULT_ETA,
        seed: int | bytes | None = None,
        exact_start: bool = True,
    ) -> None:
        self._p = real("p", p)
        if not MIN_P <= self._p < 2:
            raise ValueError(f"p must be at least {MIN_P} and below 2, not {self._p!r}. {_way_out(self._p)}")
        super().__init__(alpha, delta, seed, exact_start)

    def _options(self) -> State:
        return {"p": self._p}

    def _size(self, rho: float, eta: float) -> Shape | None:
        return knpw_sizing.size(self._p, rho, eta)

    def _tail(self, rho: float, tau: float) -> float:
        return knpw_sizing.tail(self._p, self._shape, rho)

    def _check_shape(self, shape: Shape) -> None:
        knpw_sizing.check_shape(shape)

    def _layout(self) -> Layout:
        buckets = self._shape["rows"], self._shape["width"]
        return {
            "sums": (np.int64, (*buckets, knpw_rows.KEY_BITS + 1)),
            "projections": (np.uint64, (*buckets, 3 * self._shape["groups"], self._shape["limbs"])),
        }

    def _derive(self) -> None:
        rows, pairs = self._shape["rows"], 1 + 3 * self._shape["groups"]
        self._keys = derive_keys(self._seed, rows * pairs * 2).reshape(rows, pairs, 2, 2)

    def _add(self, table: Table, codes: NDArray[np.uint64], weights: NDArray[np.int64]) -> None:
        # Variates cost far more than a hash map, so a key that recurs within the block draws them once.
        block = ExactCounts(None)
        block.add(codes, weights)
        codes, weights = block.items()
        for row in zip(self._keys, table["sums"], table["projections"], strict=True):
            knpw_rows.add_row(self._p, self._shape["fraction"], *row, codes, weights)

    def _combine(self, table: Table, other: Table) -> None:
        table["sums"] += other["sums"]
        knpw_rows.add_counters(*(t["projections"].reshape(-1, self._shape["limbs"]) for t in (table, other)))

    def _row_estimates(self, table: Table) -> list[float]:
        """Independent and unbiased estimates of F_p."""
        constants = self._p, self._shape["fraction"], knpw_sizing.stable_moment(self._p, self._p / 3)
        rows = zip(self._keys, table["sums"], table["projections"], strict=True)
        return [float(knpw_rows.read_row(*constants, *row).sum()) for row in rows]

    def _read(self, table: Table) -> float:
        moment = max(float(np.median(self._row_estimates(table))), 0.0)
        return moment if self._p <= 1 else math.pow(moment, 1 / self._p)


def _way_out(p: float) -> str:
    if p >= 2:
        return "Use AMS for p = 2." if p == 2 else "Use GangulyWoodruffLp above 2."
    return "Use KNWL0, which counts the keys whose net weight is not 0: the limit of F_p as p falls to 0."
