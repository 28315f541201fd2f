"""The public parameters of a private release, checked once."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from numbers import Rational
from typing import Any

from sketches._core.params import brief, flag, real, whole

MECHANISMS = ("smooth", "laplace", "cauchy", "direct", "auto")
_SMALLEST_EPSILON = 1e-9


def typed(name: str, value: object, **limits: float) -> Fraction:
    """The decimal that the user typed, exactly: 0.1 is one tenth, not the nearest float."""
    number = real(name, value, **limits)
    return Fraction(value) if isinstance(value, Fraction | Decimal) else Fraction(repr(number))


def byte_count(name: str, value: object) -> int:
    """Bytes from a number, or from text with a unit.

    >>> byte_count("memory", "8MB"), byte_count("memory", "1.5 KiB"), byte_count("memory", 4e6)
    (8000000, 1536, 4000000)
    """
    if isinstance(value, str):
        found = re.fullmatch(
            r"(\d{1,20}(?:\.\d{1,20})?) *(?:([kmgt])(i?))?b?", value.strip(), re.I | re.ASCII
        )
        if found is None:
            raise ValueError(
                f'{name} is {brief(value)}, which is not a size such as "8MB", "512KiB" or 8000000.'
            )
        power = 1 + "kmgt".index(found[2].lower()) if found[2] else 0
        value = int(Fraction(found[1]) * (1024 if found[3] else 1000) ** power)
    return whole(name, value, at_least=1, at_most=2**63)


def exactly(value: Any) -> Fraction:
    """A finite number of any numeric type, with no rounding."""
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    return Fraction(*value.as_integer_ratio())


@dataclass(frozen=True)
class Terms:
    """`epsilon` and `delta` are totals, shared evenly by the `releases` that one event can affect."""

    epsilon: Fraction
    delta: Fraction
    alpha: float
    confidence: float
    mechanism: str
    releases: int
    max_weight: int
    max_value: float | None
    allow_measured: bool
    memory: int | None

    @classmethod
    def checked(
        cls,
        epsilon: object,
        delta: object = 1e-6,
        alpha: object = 0.1,
        confidence: object = 0.95,
        mechanism: str = "smooth",
        releases: object = 1,
        max_weight: object = 1,
        max_value: object = None,
        allow_measured: object = False,
        memory: object = None,
    ) -> "Terms":
        if mechanism not in MECHANISMS:
            raise ValueError(f"mechanism must be one of {', '.join(MECHANISMS)}, not {brief(mechanism)}.")
        terms = cls(
            typed("epsilon", epsilon, above=0, at_most=1e12),
            typed("delta", delta, at_least=0, below=1),
            real("alpha", alpha, at_least=0, below=1),
            real("confidence", confidence, above=0, below=1),
            mechanism,
            whole("releases", releases, at_least=1),
            whole("max_weight", max_weight, at_least=1, at_most=2**62 - 1),
            None if max_value is None else real("max_value", max_value, at_least=1e-100, at_most=1e300),
            flag("allow_measured", allow_measured),
            None if memory is None else byte_count("memory", memory),
        )
        if float(terms.epsilon_each) < _SMALLEST_EPSILON:
            each = float(terms.epsilon_each)
            raise ValueError(
                f"epsilon must leave at least {_SMALLEST_EPSILON} for each release, not {each:g}."
            )
        return terms

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **more: Any) -> "Terms":
        """The terms among a public function's `arguments`, such as its `locals()`."""
        names = {field.name for field in fields(cls)}
        return cls.checked(**{name: value for name, value in arguments.items() if name in names} | more)

    @property
    def epsilon_each(self) -> Fraction:
        return self.epsilon / self.releases

    @property
    def delta_each(self) -> Fraction:
        return self.delta / self.releases

    @cached_property
    def in_all(self) -> tuple[float, float]:
        """The epsilon and the delta, to show."""
        return float(self.epsilon), float(self.delta)

    @cached_property
    def for_each(self) -> tuple[float, float]:
        return float(self.epsilon_each), float(self.delta_each)

    def saved(self) -> dict[str, Any]:
        return asdict(self) | {"epsilon": str(self.epsilon), "delta": str(self.delta)}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Terms":
        totals: dict[str, Any] = {name: Fraction(saved[name]) for name in ("epsilon", "delta")}
        return cls.checked(**saved | totals)
