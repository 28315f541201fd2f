"""Numbers as keys: one spelling for each value, whatever its type, and a warning for ids that were rounded.

A whole number is its digits. Any other float is the `repr` of its value as a double. A decimal is spelled as
the double that equals it or prints as it, and where there is none, without its trailing zeros. So the
spelling depends on the value alone.
"""

import inspect
import math
import warnings
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from fractions import Fraction
from typing import Any

import numpy as np

_EXACT = Context(prec=MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX, capitals=1, clamp=0, traps=[])
_MOST_DIGITS = 10**6  # beyond which a decimal keeps its exponent, or a few bytes could spell gigabytes
_BITS = {kind: np.finfo(kind).nmant + 1 for kind in (np.float16, np.float32, np.float64, np.longdouble)}
_NAN = "NaN is not a key. Drop or fill missing keys first."


class RoundedKeysWarning(UserWarning):
    """Keys came as floats that are too large to tell neighbouring integers apart."""


def of_integer(number: int) -> str:
    return str(Decimal(number))  # str() of an int refuses over 4,300 digits


def of_float(number: Any) -> str:
    if number.is_integer():
        return of_integer(int(number))
    if number != number:
        raise ValueError(_NAN)
    return repr(float(number))


def of_decimal(number: Decimal) -> str:
    """
    >>> [of_decimal(Decimal(text)) for text in ("1.50", "4.2E+1", "0.000010", "0.123456789012345678900")]
    ['1.5', '42', '1e-05', '0.1234567890123456789']
    """
    if number.is_nan():
        raise ValueError(_NAN)
    number = _EXACT.normalize(number)
    if number.is_finite() and number == _EXACT.to_integral_value(number) and number.adjusted() < _MOST_DIGITS:
        return format(number, "f") if number else "0"
    nearest = float(number)
    if number == Decimal(repr(nearest)) or number == Decimal.from_float(nearest):
        return repr(nearest)
    return _EXACT.to_sci_string(number)


def of_fraction(number: Fraction) -> str:
    """As the decimal that equals it, if there is one."""
    places = number.denominator.bit_length()
    digits, rest = divmod(number.numerator * 10**places, number.denominator)
    if rest:
        return f"{of_integer(number.numerator)}/{of_integer(number.denominator)}"
    return of_decimal(_EXACT.scaleb(Decimal(digits), -places))


def warn_if_rounded(keys: Any) -> None:
    """Warn if a float, or one in a numpy array of floats without NaN, may stand for several integers."""
    bits = 53 if isinstance(keys, float) else _BITS[keys.dtype.type]
    limit = 2.0**bits
    if not isinstance(keys, np.ndarray):
        rounded = limit <= abs(float(keys)) < math.inf
    else:
        large = max(-keys.min(initial=0), keys.max(initial=0)) >= limit
        rounded = bool(large and (np.abs(keys[np.isfinite(keys)]) >= limit).any())
    if rounded:
        warn_of_floats("some keys are floats of", bits)


def warn_of_floats(subject: str, bits: int) -> None:
    """The text holds no value, count or position, since warnings end up in logs."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("sketches", "dpstream"):
        level, frame = level + 1, frame.f_back
    warnings.warn(
        f"{subject} 2**{bits} or more, where neighbouring ids have been rounded to one number and count as "
        "one key. Read ids as integers or text from the start. (pandas turns integers into floats where one "
        'is missing, unless their dtype is "Int64".)',
        RoundedKeysWarning,
        stacklevel=level,
    )
