"""The Lp norm for p > 2 under insertions and deletions."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.contract import DEFAULT_ETA, DEFAULT_RHO, FLOAT_ERROR
from sketches._core.exact_counts import keys_within
from sketches._core.kernels.jit import kernel
from sketches._core.kernels.prf import U, derive_keys, hash_block, hash_block_wide
from sketches._core.params import flag, real, whole
from sketches._core.protocols import State
from sketches._core.table import Layout, Shape, Table

from . import ganguly_sizing as sizing
from .ams import add_to_rows
from .ganguly_finder import Ints, Names, bucket_length, file_and_halve, second_moment, standing_out
from .lp import LpSketch

Floats = NDArray[np.float64]

_CENTRE_ROWS = 3


class GangulyWoodruffLp(LpSketch):
    """The Lp norm of the keys' net weights for p > 2, within `1 +- alpha` with probability `1 - delta`.

    The table grows as `max_keys ** (1 - 2 / p)` times a logarithm, and the bound assumes that at most
    `max_keys` keys have a net weight other than 0 at a query. `query` warns if the table shows more. Part
    of the sizing is measured, not proved. Counts stay exact for good if p > 8, or if `exact_start` is on and
    `max_keys` keys take less room than the table.

    After Ganguly and Woodruff: nested samples of the keys, a CountSketch of each, and a Taylor estimator of
    `|x|^p` for the keys that stand out. It departs from them in five ways. Keys are hashed to shorter names,
    which are read back bit by bit, so no universe is scanned. A key counts at the first level that finds
    it, so there are no groups by size and no margins between them. The thresholds come from the table's own
    counters. The Taylor polynomial is averaged over all orders of its rows, not over a code. And a small
    `delta` is met by a median of whole copies, which gives up their optimal dependence on `delta`.

    >>> sketch = GangulyWoodruffLp(p=3, max_keys=10_000, alpha=0.2, delta=0.1, seed=1, exact_start=False)
    >>> sketch.update_many(range(8_000), 5)
    >>> abs(sketch.query() - 100) <= 0.2 * 100
    True
    """

    saved_as = "GangulyWoodruffLp"

    def __init__(
        self,
        p: float,
        max_keys: int = 10**8,
        alpha: float = DEFAULT_RHO,
        delta: float = DEFAULT_ETA,
        seed: int | bytes | None = None,
        exact_start: bool = True,
    ) -> None:
        self._p = real("p", p)
        if self._p <= 2:
            raise ValueError(f"p must be above 2, not {self._p}. Use AMS for p = 2, and KNPWLp below it.")
        self._max_keys = whole("max_keys", max_keys, at_least=1, at_most=2**64)
        self.starts_exact = flag("exact_start", exact_start)  # which `_size` reads
        if self._p > sizing.MOST_P and not self.starts_exact:
            raise ValueError(
                f"p={self._p:g} has no table, which ends at p={sizing.MOST_P}. Leave exact_start on."
            )
        super().__init__(alpha, delta, seed, exact_start)

    def _configure(
        self, alpha: float, delta: float, seed: bytes, exact_start: bool, shape: Shape | None
    ) -> None:
        super()._configure(alpha, delta, seed, exact_start, shape)
        self.measured = shape is not None

    def query(self) -> float:
        """The estimate, with a warning if the table shows more than `max_keys` keys. It is NOT private."""
        # A private release reads `raw_estimate`, which must stay silent: the warning shows data.
        with self.state_lock:
            estimate, overfull = super().query(), self._overfull()
        if overfull:
            warnings.warn(
                f"the table holds more than max_keys={self._max_keys:,} keys, so its error has no bound, and "
                "the estimate may be as low as 0. Start again with a larger max_keys, or with alpha=0.",
                stacklevel=2,
            )
        return estimate

    def _overfull(self) -> bool:
        if not self._table:
            return False
        rows = (self._table[f"rows {level}"][:, 0] for level in range(self._shape["levels"]))
        occupied = [int(np.count_nonzero(row)) for row in rows]
        return sizing.too_many_keys(self._max_keys, self._shape["copies"], occupied)

    def _options(self) -> State:
        return {"p": self._p, "max_keys": self._max_keys}

    def structure_name(self) -> str:
        if not self._shape:
            if self._alpha and self._table_shape(self._alpha, self._delta):
                return f"exact counts, since a table for {self._max_keys:,} keys would be larger"
            return super().structure_name()
        sizes = ", ".join(f"{name} {self._shape[name]:,}" for name in ("copies", "levels", "width"))
        return f"GangulyWoodruffLp table ({sizes}), for at most {self._max_keys:,} keys"

    def _size(self, rho: float, eta: float) -> Shape | None:
        shape = self._table_shape(rho, eta)
        if shape and self.starts_exact:
            nbytes = sum(8 * math.prod(size) for _, size in _layout_of(shape).values())
            if keys_within(nbytes) >= self._max_keys:
                return None  # insertions would reach this table only with more keys than it is sized for
        return shape

    def _table_shape(self, rho: float, eta: float) -> Shape | None:
        return sizing.size(self._p, self._max_keys, rho - FLOAT_ERROR, eta)

    def _tail(self, rho: float, tau: float) -> float:
        return sizing.tail(self._p, self._max_keys, self._shape, rho - FLOAT_ERROR)

    def _check_shape(self, shape: Shape) -> None:
        sizing.check_shape(shape)

    # Each copy gives a key a sign and a name of `bits` bits. Level l holds the names that start with l zeros,
    # in a finder, from which the heavy ones can be read, and in the rows of a CountSketch.

    def _layout(self) -> Layout:
        return _layout_of(self._shape)

    def _derive(self) -> None:
        copies, levels = self._shape["copies"], self._shape["levels"]

        def keys(each: int, purpose: bytes) -> Names:
            return derive_keys(self._seed, copies * levels * each, purpose).reshape(copies, levels, each, 2)

        self._name_keys = derive_keys(self._seed, copies, b"names")
        self._finder_keys = keys(2, b"finders").reshape(copies, levels, 4)
        self._row_keys = keys(-(-(_CENTRE_ROWS + self._shape["degree"]) // 4), b"rows")

    def _add(self, table: Table, codes: NDArray[np.uint64], weights: Ints) -> None:
        bits = self._shape["bits"]
        for copy, name_key in enumerate(self._name_keys):
            names, signed = np.empty_like(codes), np.empty_like(weights)
            _name(name_key, U(64 - bits), codes, weights, names, signed)
            for level, key in enumerate(self._finder_keys[copy]):
                add_to_rows(table[f"rows {level}"][copy], self._row_keys[copy, level], names, signed)
                kept = file_and_halve(table[f"finder {level}"][copy], key, U(bits - level), names, signed)
                if not kept:
                    break
                names, signed = names[:kept], signed[:kept]

    def _read(self, table: Table) -> float:
        moment = float(np.median([self._moment(table, copy) for copy in range(self._shape["copies"])]))
        return math.pow(max(moment, 0.0), 1 / self._p)

    def _moment(self, table: Table, copy: int) -> float:
        """One copy's estimate of F_p."""
        bits, threshold = self._shape["bits"], self._shape["threshold"]
        total, counted = 0.0, np.empty(0, np.uint64)
        finders = [table[f"finder {level}"][copy] for level in range(self._shape["levels"])]
        moments = sizing.level_moments([second_moment(finder) for finder in finders])
        for level, (finder, key) in enumerate(zip(finders, self._finder_keys[copy], strict=True)):
            height = threshold * math.sqrt(moments[level] / len(finder))
            names, totals = standing_out(finder, key, bits - level, height)
            readings = _readings(table[f"rows {level}"][copy], self._row_keys[copy, level], names)
            centres = np.median(readings[:_CENTRE_ROWS], axis=0)
            # A name that noise or a collision made up has nothing in the rows.
            confirmed = (centres / totals >= 0.5) & (centres / totals <= 2)
            new = confirmed & ~np.isin(names, counted)
            total += 2.0**level * taylor_power(self._p, centres[new], readings[_CENTRE_ROWS:, new]).sum()
            counted = np.append(counted, names[new])
        return total


def _layout_of(shape: Shape) -> Layout:
    copies, rows = shape["copies"], _CENTRE_ROWS + shape["degree"]
    layout: Layout = {}
    for level, width in enumerate(sizing.widths(shape)):
        layout[f"finder {level}"] = np.int64, (copies, width, bucket_length(shape["bits"] - level, width))
        layout[f"rows {level}"] = np.int64, (copies, rows, width)
    return layout


def taylor_power(p: float, centres: Floats, readings: Floats) -> Floats:
    """Estimates of `|x|^p`, each from a rough x and a column of independent unbiased readings of it.

    With z = x / centre - 1, `|x|^p = |centre|^p (1 + z)^p`. In the Taylor series, z^j becomes the mean
    product of j different readings of z, which is unbiased. So the only bias is the series' remainder.

    >>> taylor_power(3, np.array([-9.0]), np.full((4, 1), -10.0)).round(9)
    array([1000.])
    """
    degree = len(readings)
    products = np.zeros((degree + 1, centres.size))  # row j sums the products of j readings
    products[0] = 1
    for z in readings / centres - 1:
        products[1:] += z * products[:-1]
    terms = [c / math.comb(degree, j) * products[j] for j, c in enumerate(sizing.binomials(p, degree))]
    return np.asarray(np.abs(centres) ** p * np.sum(terms, axis=0))


def _readings(rows: Ints, keys: NDArray[np.uint64], names: Names) -> Floats:
    """Each row's estimate of each name's weight. As in `AMS`, 31 bits pick the counter and one the sign."""
    words = np.empty((len(keys), 2, names.size), np.uint64)
    for key, (first, second) in zip(keys, words, strict=True):
        hash_block_wide(key, names, first, second)
    halves = np.stack([words & U(2**32 - 1), words >> U(32)], axis=2)
    lanes = halves.reshape(4 * len(keys), names.size)[: len(rows)].astype(np.int64)
    counters = np.take_along_axis(rows, (lanes & (2**31 - 1)) * rows.shape[1] >> 31, axis=1)
    return np.where(lanes >> 31, -1.0, 1.0) * counters


@kernel
def _name(key: Names, shift: Any, codes: Names, weights: Ints, names: Names, signed: Ints) -> None:
    """A hash's high bits are the name, and its lowest is the sign."""
    hash_block(key, codes, names)
    for i in range(names.size):
        flip = -np.int64(names[i] & U(1))
        names[i], signed[i] = names[i] >> shift, (weights[i] ^ flip) - flip
