"""The sizes of the Ganguly-Woodruff table, and how far they are derived.

Scale the net weights x so that F_p = 1, and write y = |x|^p. The norm is within 1 +- rho if F_p is within
1 +- e, for e = 1 - (1 - rho)^p. By Chebyshev one copy of the table fails with probability at most `failure`
if it is unbiased with variance at most e^2 failure = 3 / K. Copies are independent, and their median's
failure rate is a binomial tail.

Sampling. Level l holds a key with probability 2^-l, and a key counts 2^l y at the first level that finds it.
Whether a level finds it is settled before the coin that takes it to the next, so this is a stopped
martingale. It is unbiased, whichever keys are missed, and its variance is the sum over keys and levels of
2^l y^2 P(not found so far). If level l finds every key with y >= 2^-l / K, that is below 2 / K.
The remaining 1 / K is the margin for what is not proved.

Widths. With n keys, F_2 <= n^(1 - 2/p) by Hoelder's inequality, and level l expects 2^-l of it. A counter's
noise has variance F_2 / width, so such a key stands `THRESHOLD` deviations above it at a width of

    THRESHOLD^2 K^(2/p) (n / 2^l)^(1 - 2/p).

A mean of `degree` rows adds a variance of p^2 F_2 / (degree width) to one dominant key's y. To keep that
below 1 / K, p^2 K / degree replaces THRESHOLD^2 K^(2/p) where it is larger.

What is measured, not proved: that a key above the threshold is found often enough, and that the Taylor
estimate is nearly unbiased and has little variance, also where collisions gave it a poor centre or a wrong
name. The noise is near Gaussian on the inputs that make F_2 largest, but only its variance is known for all.
"""

import math
from itertools import accumulate

from sketches._core.params import real
from sketches._core.sizing import cheapest_median
from sketches._core.table import Shape, check_sizes

#: Standard deviations of noise. If it is Gaussian, a key there has a bit misread once in 30,000 bits.
THRESHOLD = 4.0
#: Beyond this the table is larger than exact counts of any real stream, and it has not been measured.
MOST_P = 8
MOST_BITS = 62
_MOST_WIDTH = 2**30
_UNIT = 2**16
_MOST_FAILURE = 0.1  # of one copy; beyond it K is too small for the noise to average out


def size(p: float, max_keys: int, rho: float, eta: float) -> Shape | None:
    if p > MOST_P or rho < 2**-20:
        return None
    error = -math.expm1(p * math.log1p(-rho))
    copies, failure = cheapest_median(eta)
    failure = min(failure, _MOST_FAILURE)
    samples = 3 / (error**2 * failure)
    degree = math.ceil(p) + 1
    while abs(binomials(p, degree + 1)[-1]) / 2 ** (degree + 1) > error / 100:
        degree += 1  # the first term left out, for a centre that is off by half
    per_moment = max(THRESHOLD**2 * samples ** (2 / p), p**2 * samples / degree)
    max_keys = max(max_keys, 16)
    width = math.ceil(per_moment * max_keys ** (1 - 2 / p))
    # Keys that share a name are one key with a random sign between them. Two equal ones then count
    # 2^(p-1) y on average and not 2 y, so a flat vector is biased by 2^(p-2) n / 2^bits: at most e / 32.
    # And no more than 1 / 32 of the failures come from two of the K largest keys sharing one.
    bits = math.ceil(math.log2(32 * max(2 ** (p - 2) * max_keys / error, samples**2 / failure)))
    if bits > MOST_BITS or width > _MOST_WIDTH:
        return None
    # The last level expects at most one key, so what even it misses is a share of about 1 / K.
    levels = (max_keys - 1).bit_length() + 1
    return {
        "copies": copies,
        "levels": levels,
        "width": width,
        "decay": math.ceil(_UNIT * 2 ** (2 / p - 1)),
        "bits": bits,
        "degree": degree,
        "threshold": THRESHOLD,
    }


def check_shape(shape: Shape) -> None:
    check_sizes(shape, copies=10_000, bits=MOST_BITS, width=_MOST_WIDTH, decay=_UNIT, degree=64)
    check_sizes(shape, levels=shape["bits"])
    real("threshold", shape["threshold"], above=0)


def widths(shape: Shape) -> list[int]:
    """Of each level, in whole-number arithmetic, so that a saved shape means the same on every machine."""
    decayed = [shape["width"]]
    while len(decayed) < shape["levels"]:
        decayed.append(-(-decayed[-1] * shape["decay"] // _UNIT))
    return decayed


def binomials(p: float, degree: int) -> list[float]:
    """The Taylor coefficients of (1 + z)^p, up to z^degree.

    >>> binomials(3, 4)
    [1.0, 3.0, 3.0, 1.0, 0.0]
    """
    return list(accumulate(range(degree), lambda c, j: c * (p - j) / (j + 1), initial=1.0))
