"""A search for the accuracy at which something, such as a table's size or its error, just meets a limit."""

import math
from collections.abc import Callable
from typing import TypeVar

_Thing = TypeVar("_Thing")

LEAST_RHO, _MOST_RHO = 1e-6, 0.9
_CLOSE = 0.008  # how near to the edge rho must come, as a share of it


def edge(
    make: Callable[[float], _Thing],
    load: Callable[[_Thing], float],
    rho: float,
    power: float,
    hopeless: Callable[[float, _Thing], bool] = lambda rho, thing: False,
) -> tuple[float, _Thing] | None:
    """The rho whose thing has a load just within 1, and that thing, from a first guess.

    Making a thing is slow, so this steps as if the load went as `rho**power`, and bisects where that fails.
    It gives up at a thing that is over the limit and `hopeless`.

    >>> rho, _ = edge(lambda rho: 4 / rho**2, lambda cells: cells / 10_000, 0.5, -2)
    >>> 0.02 <= rho <= 0.0202
    True
    """
    within: tuple[float, _Thing] | None = None
    beyond, before = None, None
    for turn in range(30):
        now = load(thing := make(rho))
        if now <= 1:
            within = rho, thing
        elif hopeless(beyond := rho, thing):
            break
        near = _CLOSE * abs(power)
        if 1 - near <= now <= 1 or (within and beyond and abs(math.log(within[0] / beyond)) < _CLOSE / 2):
            break
        if 0 < now < math.inf and now != before:
            factor = min(max(((1 - near / 2) / now) ** (1 / power), 1 / 16), 16)
        else:  # the load says only which way to go
            factor = 4.0 if (now <= 1) == (power > 0) else 0.25
        last, before, rho = rho, now, min(max(rho * factor, LEAST_RHO), _MOST_RHO)
        if within and beyond and (turn > 5 or not min(within[0], beyond) < rho < max(within[0], beyond)):
            rho = math.sqrt(within[0] * beyond)
        if rho == last:
            break
    return within
