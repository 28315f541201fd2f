"""Tail bounds and searches that turn an accuracy into a size."""

import math
import sys
from collections.abc import Callable
from functools import lru_cache


def median_failure(rows: int, p: float) -> float:
    """The chance that half or more of `rows` independent tries fail, each with probability `p`.

    A median is outside an interval only if that many of its terms are.

    >>> round(median_failure(3, 0.1), 6)
    0.028
    """
    if p <= 0 or p >= 1:
        return float(p >= 1)
    log_all = math.lgamma(rows + 1)
    terms = (
        log_all
        - math.lgamma(k + 1)
        - math.lgamma(rows - k + 1)
        + k * math.log(p)
        + (rows - k) * math.log1p(-p)
        for k in range((rows + 1) // 2, rows + 1)
    )
    # Rounded up: past lgamma's error, which grows with its value, and past the terms that underflow.
    return math.fsum(map(math.exp, terms)) * (1 + max(1e-9, 4e-15 * log_all)) + sys.float_info.min


@lru_cache(maxsize=256)
def repetitions(p: float, eta: float) -> int:
    """The fewest tries, an odd number, whose median fails with probability at most `eta`."""
    if not (0 <= p < 0.5 and eta > 0):
        raise ValueError(
            f"a median needs tries that fail less than half the time and eta > 0, not {p}, {eta}."
        )
    half = smallest(lambda n: median_failure(2 * n - 1, p) <= eta, 1, 2**22)
    if half is None:
        raise ValueError(f"tries that fail with probability {p} need millions of repetitions.")
    return 2 * half - 1


@lru_cache(maxsize=4096)
def tolerable_failure(rows: int, eta: float) -> float:
    """The highest failure rate of one try at which a median of `rows` still fails at most `eta`."""
    return math.exp(largest(lambda log_p: median_failure(rows, math.exp(log_p)) <= eta, -745.0, 0.0, 40))


def cheapest_median(eta: float, spare: float = 0.0) -> tuple[int, float]:
    """Rows, and each row's failure rate p, that minimise rows / p: the size under a Chebyshev bound.

    With `spare`, it gives the fewest rows whose size is within that share of the least.
    """

    def size(rows: int) -> float:
        return rows / tolerable_failure(rows, eta)

    best = 1
    while size(best + 2) < size(best):
        best += 2
    rows = next(rows for rows in range(1, best + 1, 2) if size(rows) <= (1 + spare) * size(best))
    return rows, tolerable_failure(rows, eta)


def smallest(enough: Callable[[int], bool], low: int, high: int) -> int | None:
    """The least whole number in [low, high] that is `enough`. Whatever it returns has passed the test."""
    failed, passed = low - 1, low
    while not enough(passed):
        if passed >= high:
            return None
        failed, passed = passed, min(2 * passed, high)
    while passed - failed > 1:
        middle = (failed + passed) // 2
        if enough(middle):
            passed = middle
        else:
            failed = middle
    return passed


def largest(allowed: Callable[[float], bool], low: float, high: float, steps: int = 80) -> float:
    """The greatest number in [low, high] that is `allowed`, by bisection; `low` if none is."""
    for _ in range(steps):
        middle = (low + high) / 2
        if allowed(middle):
            low = middle
        else:
            high = middle
    return low
