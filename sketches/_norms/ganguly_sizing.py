"""The sizes of the Ganguly-Woodruff table, its thresholds and its tail curve, and how far they are derived.

Scale the net weights x so that F_p = 1, and write y = |x|^p. The norm is within 1 +- rho if F_p is within
1 +- e, for e = 1 - (1 - rho)^p. The claim is that one copy of the table misses that with probability at most
3 / (K e^2), as Chebyshev's inequality gives for a mean square error of 3 / K. Copies are independent, so
their median's failure rate is a binomial tail. `size` goes from that rate to K and the widths, and `tail`
goes back.

1. Sampling. Level l holds a key with probability 2^-l, and a key counts 2^l y at the first level that finds
   it. Whether a level finds it is settled before the coin that takes it to the next, so this is a stopped
   martingale. It is unbiased, whichever keys are missed, and its variance is the sum over keys and levels of
   2^l y^2 P(not found so far). If level l finds every key with y >= 2^-l / K, a key's terms end before 2^l =
   1 / (K y). They then add up to less than 2 y / K, and all keys' to less than 2 / K.

2. Noise. Given that level l holds a key, any other joins it in a counter with probability 2^-l / width, and
   with a random sign. So the noise on that key has variance at most v = 2^-l F_2 / width. This is an average
   over which keys the level holds: a spike adds to it only in the rare case that the two share a counter.

3. Thresholds. A level reads the buckets that are `THRESHOLD` deviations from 0. The deviation must be no more
   than that of step 2, so it cannot come from the level's own F_2 alone. A spike with half of F_2 reaches
   level l with probability 2^-l, and there it is 2^l / 2 times what the level expects. It would hide the
   light keys in every bucket, and since their terms in step 1 grow as 2^l, each level would add a fixed part
   of 1 / K. `level_moments` therefore takes the smaller of the level's own F_2 and 2^-l of the first level's,
   which holds every key. Both are known before the level's coins, as step 1 needs. The first level's estimate
   of F_2 is an AMS row, with a relative deviation of at most sqrt(2 / width).

4. Widths. With n keys, F_2 <= n^(1 - 2/p) by Hoelder's inequality. So a key with y >= 2^-l / K has
   x^2 >= THRESHOLD^2 v, and is above both the noise and the threshold, at a width of

       THRESHOLD^2 K^(2/p) (n / 2^l)^(1 - 2/p).

   A mean of `degree` rows adds a variance of p^2 F_2 / (degree width) to one dominant key's y. To keep that
   below 1 / K, p^2 K / degree replaces THRESHOLD^2 K^(2/p) where it is larger.

Step 1 leaves 1 / K as the margin for what is measured, not proved: that a key above the threshold is found
often enough, and that the Taylor estimate is nearly unbiased and seldom far off, also where collisions gave
it a poor centre or a wrong name. The noise is near Gaussian on the inputs that make F_2 largest, but only its
variance is known for all. The two biases that `size` allows are below 1 / 24 of the e that it was asked for,
so their square is under 0.2 / K. That is part of the mean square error, and so holds along the whole curve.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

from sketches._core.params import real
from sketches._core.sizing import cheapest_median, median_failure
from sketches._core.table import Shape, check_sizes

#: Standard deviations of noise. If it is Gaussian, a key there has a bit misread once in 30,000 bits.
THRESHOLD = 4.0
#: Beyond this the table is larger than exact counts of any real stream, and it has not been measured.
MOST_P = 8
MOST_BITS = 62
_MOST_WIDTH = 2**30
_UNIT = 2**16
_LEAST_KEYS = 16
_MOST_FAILURE = 0.1  # of one copy; beyond it K is too small for the noise to average out
_FALSE_ALARM = 1e-9


def _tolerance(p: float, rho: float) -> float:
    return -math.expm1(p * math.log1p(-rho))


def _most_f2(p: float, max_keys: int) -> float:
    return math.pow(max(max_keys, _LEAST_KEYS), 1 - 2 / p)


def size(p: float, max_keys: int, rho: float, eta: float) -> Shape | None:
    if p > MOST_P or rho < 2**-20:
        return None
    error = _tolerance(p, rho)
    copies, failure = cheapest_median(eta)
    failure = min(failure, _MOST_FAILURE)
    samples = 3 / (error**2 * failure)
    degree = math.ceil(p) + 1
    while abs(binomials(p, degree + 1)[-1]) / 2 ** (degree + 1) > error / 100:
        degree += 1  # the first term left out, for a centre that is off by half
    per_moment = max(THRESHOLD**2 * samples ** (2 / p), p**2 * samples / degree)
    max_keys = max(max_keys, _LEAST_KEYS)
    width = math.ceil(per_moment * _most_f2(p, max_keys))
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


def tail(p: float, max_keys: int, shape: Shape, rho: float) -> float:
    """The failure rate of a shape at any accuracy, for at most `max_keys` keys."""
    if rho < 2**-20:
        return 1.0
    per_moment = shape["width"] / _most_f2(p, max_keys)
    samples = min((per_moment / shape["threshold"] ** 2) ** (p / 2), per_moment * shape["degree"] / p**2)
    # Two of the K largest keys may share a name. That is as likely however large an error is allowed.
    shared_name = samples**2 / 2 ** (shape["bits"] + 1)
    return median_failure(shape["copies"], 3 / (samples * _tolerance(p, rho) ** 2) + shared_name)


def level_moments(own: Sequence[float]) -> list[float]:
    """The F_2 that sets each level's threshold, from each level's estimate of its own. See step 3.

    >>> level_moments([64.0, 30.0, 30.0, 1.0])
    [64.0, 30.0, 16.0, 1.0]
    """
    return [min(moment, own[0] / 2**level) for level, moment in enumerate(own)]


def too_many_keys(max_keys: int, copies: int, occupied: Sequence[int]) -> bool:
    """Whether the table shows more than `max_keys` keys.

    `occupied` counts the counters that are not 0 in one row of each level, over all copies. A key fills at
    most one of them in a copy, and only if the level holds it. So with `max_keys` keys or fewer, a level's
    count is at most a binomial, and Chernoff's bound keeps false alarms below `_FALSE_ALARM`.
    """
    surprise = math.log(len(occupied) / _FALSE_ALARM)
    for level, count in enumerate(occupied):
        mean = copies * max_keys / 2**level
        if count > mean and count * math.log(count / mean) - count + mean > surprise:
            return True
    return False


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
