"""Checks on parameters. Python's and numpy's ints and floats are all accepted; booleans are not numbers."""

import math
from decimal import Decimal
from numbers import Integral, Real

import numpy as np


def real(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float within the given limits."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise TypeError(f"{name} must be a number, not {brief(value)}.")
    try:
        number = float(str(value)) if isinstance(value, np.floating) else float(value)
    except OverflowError:
        number = math.inf
    rules = [
        (above, "above", above is None or number > above),
        (at_least, "at least", at_least is None or number >= at_least),
        (below, "below", below is None or number < below),
        (at_most, "at most", at_most is None or number <= at_most),
    ]
    if not math.isfinite(number) or not all(holds for _, _, holds in rules):
        limits = " and ".join(f"{words} {limit:g}" for limit, words, _ in rules if limit is not None)
        raise ValueError(f"{name} must be a finite number {limits}".rstrip() + f", not {number!r}.")
    return number


def whole(name: str, value: object, *, at_least: int | None = None, at_most: int | None = None) -> int:
    """Return `value` as an int within the given limits. A float with no fraction counts."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise TypeError(f"{name} must be a whole number, not {brief(value)}.")
    if not isinstance(value, Integral) and (not math.isfinite(value) or value != math.floor(value)):
        raise ValueError(f"{name} must be a whole number, not {value}.")
    number = int(value if isinstance(value, Integral) else math.floor(value))
    if at_least is not None and number < at_least:
        raise ValueError(f"{name} must be at least {at_least:,}, not {number:,}.")
    if at_most is not None and number > at_most:
        raise ValueError(f"{name} must be at most {at_most:,}, not {number:,}.")
    return number


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool. Text such as "no" is refused, since it would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {brief(value)}.")
    return bool(value)


def brief(value: object) -> str:
    """A repr short enough for an error message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
