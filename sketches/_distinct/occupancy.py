"""Counting distinct keys from the number of occupied cells in a matrix of levels by buckets.

A key falls in level j with probability 2^-(j+1), the last level taking the rest, and in a uniform bucket.
With n keys, the number Z of occupied cells has mean mu(n) = sum over cells of 1 - (1 - p)^n, and the
estimate is the n at which mu(n) = Z.

Sizing. mu is increasing and concave, so the estimate is within rho n + tau of n whenever
|Z - mu(n)| <= gap(n) = mu(n + rho n + tau) - mu(n). Bennett's inequality bounds each tail by
exp(-V h(gap / V)), with h(u) = (1 + u) ln(1 + u) - u, for either of two variances V:

1. The cells' indicators are negatively associated, so V may be the sum of their variances.
2. Reveal the keys one at a time. A key changes the expected final Z by g - E[g], where g in [0, 1] is
   the chance that no other key uses its cell. No cell has p above 1 / (2 buckets), so
   1 - E[g] <= q = n / (2 buckets), and g has variance at most q (1 - q), or 1/4 once q > 1/2. So V may be
   n times that (Freedman). This is the bound on collisions that keeps tau small.

`_certified` checks the inequality on intervals that cover every n up to max_keys, taking each factor
at its worse end, and `size` searches for the fewest buckets that pass. `tail` evaluates the same
bound for a given shape and any error, with gap(n) >= t mu'(n) + t^2 mu''(n) / 2 for t = rho n + tau, which
holds because 1 - e^-x >= x - x^2 / 2.

Past max_keys the matrix fills up, and neither bound holds for n. But on every stream both hold for
min(estimate, max_keys) as an estimate of min(n, max_keys). Up to max_keys, the cut only moves an estimate
towards n. Beyond it the cut estimate cannot be too high, and the keys hit at least the cells that any
max_keys of them hit, so it is too low no more often than at n = max_keys. The allowance for cells that sum to
0 is the same for every n.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketches._core.kernels.jit import inline, leading_zeros
from sketches._core.kernels.prf import U
from sketches._core.params import whole
from sketches._core.sizing import largest, smallest
from sketches._core.table import Shape, check_sizes

DEFAULT_MAX_KEYS = 2**36
MOST_KEYS = 2**48
_MAX_BUCKETS = 2**31
_LOW = U(2**32 - 1)
_GRID_RATIO = 1.01


def size(rho: float, eta: float, max_keys: int, noise: float = 0.0) -> Shape | None:
    """A shape whose estimate meets the contract even if Z is moved by up to `noise`."""
    buckets = _fewest_buckets(rho, eta, max_keys, noise)
    return None if buckets is None else _shape(buckets, eta, max_keys, noise)[0]


@lru_cache(maxsize=256)
def _fewest_buckets(rho: float, eta: float, max_keys: int, noise: float) -> int | None:
    # Buckets go up in steps of under 1%, from a start below what a normal approximation asks for.
    step = math.ceil(min(math.log(2 / eta) / max(rho, 1e-9) ** 2 / 128, _MAX_BUCKETS))
    most = _MAX_BUCKETS // step
    steps = smallest(lambda n: _certified(n * step, rho, eta, max_keys, noise), min(64, most), most)
    return None if steps is None else steps * step


def _shape(buckets: int, eta: float, max_keys: int, noise: float) -> tuple[Shape, float]:
    """The shape for this many buckets, and the number of cells by which Z may be off besides chance."""
    levels = max(math.ceil(math.log2(max_keys / buckets)) + 1, 2)
    # An occupied cell of KNWL0 sums to 0 with probability at most 2^-62, independently of the others.
    # More than `lost` do so with probability at most (cells 2^-62)^(lost + 1) <= eta / 100.
    lost = math.ceil(math.log(eta / 100) / math.log(levels * buckets * 2.0**-62)) - 1
    tau = math.log(2 / eta) / 5 + 1.1 * noise + lost  # any tau is sound; a smaller one needs more buckets
    return {"levels": levels, "buckets": buckets, "tau": tau}, noise + lost


def _log_misses(shape: Shape) -> NDArray[np.float64]:
    """ln(1 - p) for a cell of each level."""
    exponents = np.minimum(np.arange(1, shape["levels"] + 1), shape["levels"] - 1)
    return np.asarray(np.log1p(-(0.5**exponents) / shape["buckets"]))


class _Intervals(NamedTuple):
    """What the bounds need for each interval of n, at its worse end. `empty` has a column a level."""

    blur: float
    firsts: NDArray[np.float64]
    misses: NDArray[np.float64]
    empty: NDArray[np.float64]
    variance: NDArray[np.float64]


@lru_cache(maxsize=8)
def _intervals(levels: int, buckets: int, max_keys: int) -> _Intervals:
    # A cell is a whole number of 64-bit hashes, so its true p is off by a factor within 1 +- blur / 2.
    # That moves mu no more than scaling n by 1 +- blur does. The constant covers floating point.
    blur = buckets * 2.0 ** (levels - 64) + 1e-9
    count = math.ceil(math.log(max_keys) / math.log(_GRID_RATIO)) + 1
    firsts = np.unique(np.minimum(np.ceil(_GRID_RATIO ** np.arange(count)), max_keys))
    lasts = np.append(firsts[1:] - 1, max_keys)
    misses = _log_misses({"levels": levels, "buckets": buckets})
    empty_most = np.exp(np.outer(firsts * (1 - blur), misses))
    empty_least = np.exp(np.outer(lasts * (1 + blur), misses))
    q = np.minimum(lasts * (1 + blur) / (2 * buckets), 0.5)
    variance = np.minimum(buckets * (empty_most * (1 - empty_least)).sum(axis=1), lasts * q * (1 - q))
    return _Intervals(blur, firsts, misses, empty_least, variance)


def _exponent(gap: NDArray[np.float64], variance: NDArray[np.float64]) -> float:
    """Bennett's, for the worst interval."""
    return 0.0 if (gap <= 0).any() else float(((variance + gap) * np.log1p(gap / variance) - gap).min())


def _certified(buckets: int, rho: float, eta: float, max_keys: int, noise: float) -> bool:
    shape, slack = _shape(buckets, eta, max_keys, noise)
    blur, firsts, misses, empty, variance = _intervals(shape["levels"], buckets, max_keys)
    if rho <= 2 * blur or -buckets * np.expm1(shape["tau"] * misses).sum() < slack:  # the latter is n = 0
        return False
    more_keys = (rho - 2 * blur) * firsts + shape["tau"]
    gap = buckets * (empty * -np.expm1(np.outer(more_keys, misses))).sum(axis=1) - slack
    return _exponent(gap, variance) >= math.log(2 / (0.99 * eta))


def tail(shape: Shape, max_keys: int, rho: float, tau: float) -> float:
    """The most chance that the estimate is not within `rho n + tau` of n, for n up to `max_keys`."""
    return _tail(shape["levels"], shape["buckets"], max_keys, rho, tau)


@lru_cache(maxsize=1024)  # every new query asks for about a hundred points
def _tail(levels: int, buckets: int, max_keys: int, rho: float, tau: float) -> float:
    blur, firsts, misses, empty, variance = _intervals(levels, buckets, max_keys)
    if rho <= 2 * blur:
        return 1.0
    lost = min(int(tau / 8), 8)  # occupied cells that may sum to 0, as in `_shape`
    more_keys = (rho - 2 * blur) * firsts + min(tau, buckets)
    slope, bend = buckets * (empty @ np.stack([-misses, misses**2], axis=1)).T
    gap = more_keys * slope - more_keys**2 * bend / 2 - lost
    chance = 2 * math.exp(-_exponent(gap, variance) * (1 - 1e-9))
    return min(chance + math.pow(levels * buckets * 2.0**-62, lost + 1), 1.0)


def check_shape(shape: Shape) -> None:
    check_sizes(shape, levels=50, buckets=_MAX_BUCKETS)
    whole("levels", shape["levels"], at_least=2)


def estimate(shape: Shape, occupied: float) -> float:
    """The number of keys that is expected to occupy this many cells."""
    if occupied <= 1:
        return max(occupied, 0.0)
    misses, buckets = _log_misses(shape), shape["buckets"]
    ceiling = math.log(buckets * 2.0 ** (shape["levels"] + 2))  # a full matrix reads as this many keys

    def not_too_many(log_keys: float) -> bool:
        return bool(-buckets * np.expm1(math.exp(log_keys) * misses).sum() <= occupied)

    return math.exp(largest(not_too_many, 0.0, ceiling, 46))


@inline
def cell_of(word: Any, levels: Any, buckets: Any) -> Any:
    """The flat index of the cell for a uniform uint64. `levels` and `buckets` are uint64 too."""
    last = levels - U(1)
    level = min(U(leading_zeros(word)), last)
    rest, width = word << min(level + U(1), last), buckets & _LOW  # there are fewer buckets than that
    # The high word of rest * buckets, from products of 32 bits, which vectorise.
    return (level & _LOW) * width + ((rest >> U(32)) * width + ((rest & _LOW) * width >> U(32)) >> U(32))
