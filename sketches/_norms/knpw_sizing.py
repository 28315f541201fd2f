"""The sizes of `KNPWLp`, and the proof that they meet its contract.

Notation. x is any vector with sum |x_i| <= 2^63. Key i has mass m_i = |x_i|^p, and F is the sum of the
masses. Z is p-stable, E exp(itZ) = exp(-|t|^p), and q = p / 3. SipHash's outputs count as independent and
uniform. We use throughout that Z has the law of sqrt(2A) N, for a standard normal N and an independent
A > 0 with E exp(-uA) = exp(-u^(p/2)).

The estimator. A row hashes each key to a bucket and a sign. A *group* is three projections Y = sum x_i Z_i
of one bucket's keys, and G(x) = |Y_1 Y_2 Y_3|^q / (E|Z|^q)^3. The bucket's signed sums name a key j and
give it a mass w = |S|^p, where S is the sum over all its keys; w is 0 if j belongs to another bucket. j may
be in no event at all, and then m_j = 0. A group's estimate is

    w + G(x) - w G(e_j).

1. No bias. Y has the law of F_b^(1/p) Z, where F_b is the bucket's mass, so E G(x) = F_b and E G(e_j) = 1.
   j and w depend on buckets and signs, not on any Z. Given those, the estimate has mean F_b whether or not
   the recovery was right, and all groups of all buckets are independent.
2. `group_variance` bounds its variance given j and w.
3. `bucket_constant` averages that over the signs, to at most C P, where P sums m_i m_k over the ordered
   pairs of different keys in the bucket. Two keys share a bucket with probability 1/width + 2^-64 or less,
   so a row, which averages its groups and adds its buckets, has variance C F^2 (1/width + 2^-64) / groups.
4. `rounding_error` and `counter_bits` bound what finite variates and counters change.
5. `size` adds up a row's failures, by Chebyshev and Markov. A median of rows fails by a binomial tail.
"""

import math
from functools import lru_cache
from math import gamma, lgamma

from sketches._core.contract import FLOAT_ERROR
from sketches._core.sizing import cheapest_median, median_failure
from sketches._core.table import Shape, check_sizes

from .knpw_stable import VARIATE_ERROR

GROUPS = 4
_MAX_WIDTH = 2**32
_MASS_BITS = 63
# A row's chance of a counter that wraps (2^-12), or of a variate outside VARIATE_ERROR: 2^63 keys and the
# recovered ones, with 24 uniforms each, of which one in 2^81 is too coarse (below 2^-13).
_ACCIDENTS = 2.0**-11
_HOLDER = 2 / 3


def _normal_moment(r: float) -> float:
    """E|N|^r, for r > -1."""
    return math.pow(2, r / 2) * gamma((r + 1) / 2) / math.sqrt(math.pi)


def _log_scale_moment(p: float, r: float) -> float:
    """ln E (2A)^(r/2), for r < p."""
    return r / 2 * math.log(2) + lgamma(1 - r / p) - lgamma(1 - r / 2)


def stable_moment(p: float, r: float) -> float:
    """E|Z|^r, for -1 < r < p.

    >>> round(stable_moment(1, 2 / 3), 9)
    2.0
    """
    return math.exp(_log_scale_moment(p, r)) * _normal_moment(r)


def group_variance(p: float) -> tuple[float, float]:
    """V and K such that, with R = F_b - m_j, a group's variance is at most both of

    (a)  V (F_b - w)^2 + K w R        (b)  V (F_b^2 + w^2).
    """
    # E G(x)^2 = M F_b^2 with M = (E|Z|^2q / (E|Z|^q)^2)^3, so V = M - 1. If m_j = 0, G(x) and G(e_j) are
    # independent: (b) is exact, and (a) follows from K >= 2 V. Otherwise the cross term is
    # E G(x) G(e_j) = M m_j (h(s) / h(0))^3, where s = R / m_j and h(s) = E |Z|^q |Z + s^(1/p) Z'|^q.
    # Given A and A' the two factors are jointly normal. With u = s^(2/p) A' / A, their product moment is
    #
    #     (2A)^q (E|N|^q)^2 sum_n c_n (1 + u)^(q/2 - n),    c_n >= 0 the coefficients of 2F1(-q/2, -q/2; 1/2).
    #
    # (b): c_0 = 1, and that term alone is a product of two increasing functions of A. So G(x) and G(e_j)
    # have a covariance of 0 or more.
    # (a): the term n = 0 is at least 1. For the others let v = n - q/2 and T ~ Gamma(v). Over A',
    #
    #     E (1 + u)^-v = E exp(-s (T / A)^(p/2)) >= 1 - s A^(-p/2) Gamma(v + p/2) / Gamma(v).
    #
    # Gauss's theorem sums c_n times that ratio over n >= 1, to `series`. So h(s) >= h(0) (1 - loss s), the
    # cross term is at least M (m_j - 3 loss R), and expanding the square gives K = 2 M (1 + 3 loss).
    q = p / 3
    second = (stable_moment(p, 2 * q) / stable_moment(p, q) ** 2) ** 3
    gauss = gamma(0.5 - q / 2) * gamma(0.5 + q) * math.cos(math.pi * q) / gamma(0.5 + q / 2)
    series = gamma(q) / gamma(-q / 2) * (gauss / math.sqrt(math.pi) - 1)
    scales = 2 ** (p / 2) * math.exp(_log_scale_moment(p, 2 * q - p) - _log_scale_moment(p, 2 * q))
    loss = scales * series * _normal_moment(q) ** 2 / _normal_moment(2 * q)
    return second - 1, 2 * second * (1 + 3 * loss)


@lru_cache(maxsize=64)
def bucket_constant(p: float) -> float:
    """C such that a group's variance, averaged over the signs, is at most C P for every bucket."""
    # Scale the bucket so that its largest key has weight 1 and the others have mass s. Then F_b = 1 + s and
    # P >= s max(2, 1 + s). Up to its sign S = 1 + D, where D sums the others with random signs. A bit of
    # the largest key is read correctly if 1 + D > 0 and 1 + D' > 0, where D' is D with the keys on the
    # other side of that bit negated: 65 conditions in all.
    v, k = group_variance(p)
    if p <= 1:
        # |D|^p and |D'|^p are at most s, and w at most F_b. For s < 1 recovery is certain, |F_b - w| <= 2 s,
        # and E w <= 1 by concavity: use (a), with P >= 2 s. For s >= 1 use (b), with P >= F_b^2 / 2.
        return max(2 * v + k / 2, 4 * v)

    # D has variance d^2 <= s^(2/p). By Jensen 1 <= E w <= 1 + s, and E w^2 <= (E S^4)^(p/2) <= 1 + excess.
    def excess(d2: float) -> float:
        return p * (3 * d2 + 1.5 * d2 * d2)

    def up_to(s: float) -> float:
        # (a) where recovery succeeds and (b) where it fails, which by Hoeffding has probability `miss`.
        # E[w^2; miss] <= sqrt(miss) (E S^8)^(p/4), and the 8th norm of D is at most 105^(1/8) d < 1.8 d.
        # Each term over 2 s increases with s up to 1/4, so this covers every smaller s too.
        d = math.pow(s, 1 / p)
        miss = 65 * math.exp(-0.5 / d**2)
        found = v * (s * s + excess(d * d)) + k * (1 + s) * s
        missed = v * (miss * (1 + s) ** 2 + math.sqrt(miss) * math.pow(1 + 1.8 * d, 2 * p))
        return (found + missed) / (2 * s)

    def beyond(s: float) -> float:
        # (b) alone. Up to 1 we have d^2 <= s, and the ratio is convex in s and below 8 at 1.
        # From 1 on, E w^2 <= 3 F_b^2 and P >= F_b^2 / 2, which gives 8.
        return v * max(((1 + s) ** 2 + 1 + excess(s)) / (2 * s), 8)

    return min(max(up_to(step / 1000), beyond(step / 1000)) for step in range(10, 251))


@lru_cache(maxsize=64)
def rounding_error(p: float) -> float:
    """A bound on E|computed row - ideal row| / F, barring `_ACCIDENTS`."""
    # To condition on no accident would spoil the independence used here. So this is about the row in which
    # no counter wraps and every too coarse variate is exact, which differs from ours only by an accident.
    #
    # A stored variate is off by at most e |Z| + 2^-fraction, e = VARIATE_ERROR / p, and the error takes the
    # variate's own random sign. Given every A_i, a projection Y is therefore normal, with some deviation
    # sigma, and its error E has root mean square at most e sigma + 2^-fraction F_b^(1/p). For r = 2/3 >= q,
    # ||Y + E|^q - |Y|^q| <= |E|^r |Y|^(q - r). Hölder's inequality, with exponents 3 and 3/2, bounds its
    # mean by (root mean square)^r sigma^(q - r) (E|N|^(p/2 - 1))^r. `counter_bits` makes the second part
    # of the error cost no more than the first, so relative to E|Y|^q the mean is at most `factor`.
    factor = 2 * math.pow(VARIATE_ERROR / p * _normal_moment(p / 2 - 1), _HOLDER) / _normal_moment(p / 3)
    # G has three independent factors. It occurs in G(x) and in w G(e_j), and E w <= F_b. The last term is
    # for reading the row in floating point: 2^-32 of terms whose means add up to at most 3 F.
    return 2 * ((1 + factor) ** 3 - 1) + 2.0**-30


def counter_bits(p: float) -> tuple[int, int]:
    """The bits of a projection's counter above the binary point, with its sign, and below it."""
    # Stored variates are cut towards 0, so given every A_i a counter has mean square at most (1 + e)^2
    # sigma^2. It exceeds T with probability at most E min(1, (1 + e)^2 sigma^2 / T^2) <= 4 F_b / T^p, by
    # min(1, y) <= 1.6 (1 - exp(-y)) and A's Laplace transform. And F <= 2^(63 max(1, p)).
    above = (_MASS_BITS * max(1, p) + math.log2(4 * 3 * GROUPS) + 12) / p + 1
    small_scales = (_log_scale_moment(p, p / 3 - _HOLDER) - _log_scale_moment(p, p / 3)) / _HOLDER
    return math.ceil(above), math.ceil((small_scales - math.log(VARIATE_ERROR / p)) / math.log(2))


def _tolerance(p: float, rho: float) -> float:
    """The norm is within 1 +- rho if F is within the nearer of (1 - rho)^p and (1 + rho)^p."""
    rho -= FLOAT_ERROR
    return rho if p < 1 else -math.expm1(p * math.log1p(-rho))


def tail(p: float, shape: Shape, rho: float) -> float:
    """The failure rate of a shape at any accuracy: the steps of `size`, taken the other way."""
    if (tolerance := _tolerance(p, rho)) <= 0:
        return 1.0
    variance = bucket_constant(p) * (1 / shape["width"] + 2.0**-64) / shape["groups"] * (1 + 1e-9)
    # Any margin is sound. This one nearly minimises the sum below.
    margin = tolerance * min((rounding_error(p) * tolerance / (2 * variance)) ** 0.5, 0.5)
    row_failure = variance / (tolerance - margin) ** 2 + rounding_error(p) / margin + _ACCIDENTS
    return median_failure(shape["rows"], row_failure)


def size(p: float, rho: float, eta: float) -> Shape | None:
    """A shape whose answer is within `1 +- rho` with probability `1 - eta`; None if there is none."""
    tolerance = _tolerance(p, rho)
    rows, row_failure = cheapest_median(eta)
    # By Markov, rounding moves a row by more than `margin` F with probability at most `share`.
    share = min(math.sqrt(2 * rounding_error(p) * row_failure / max(tolerance, FLOAT_ERROR)), row_failure / 2)
    margin, left = rounding_error(p) / share, row_failure - share - _ACCIDENTS
    if margin >= tolerance or left <= 0:
        return None
    collision = left * (tolerance - margin) ** 2 * GROUPS / bucket_constant(p) - 2.0**-64
    if collision < 1 / _MAX_WIDTH:
        return None
    above, fraction = counter_bits(p)
    limbs = -(-(above + fraction) // 64)
    width = math.ceil((1 + 1e-9) / collision)  # rounded up, past the error of the gamma functions
    return {"rows": rows, "width": width, "groups": GROUPS, "limbs": limbs, "fraction": fraction}


def check_shape(shape: Shape) -> None:
    check_sizes(shape, rows=10_000, width=2 * _MAX_WIDTH, groups=64, limbs=1024, fraction=65_536)
