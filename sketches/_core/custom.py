"""The adapter that lets a user's own class stand wherever a built-in sketch does."""

import inspect
import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.input.events import Encoding

from .contract import DEFAULT_ETA, DEFAULT_RHO, Contract
from .input import tabular
from .input.events import BLOCK, Events, WeightRule
from .params import brief, flag, real
from .protocols import Footprint, Number, State
from .signals import uninterrupted
from .sketch import Sketch
from .summary import Summary

_REQUIRED = ("update", "query", "tuned", "sensitivity")


def as_summary(template: Any) -> Summary:
    """`template` itself if it is built in, else an adapter for it. docs/extending.md gives the protocol."""
    if isinstance(template, type):
        raise TypeError(f"pass an instance, such as {template.__name__}(), not the class.")
    if isinstance(template, Summary):
        return template
    missing = [name for name in _REQUIRED if not callable(getattr(template, name, None))]
    if missing:
        raise TypeError(f"{brief(template)} is not a sketch: it lacks {'(), '.join(missing)}().")
    return Custom(template)


def _objects(items: Any) -> NDArray[Any]:
    rows = tabular.rows(items)
    return np.fromiter(rows, object, len(rows))


class Custom(Sketch):
    """Passes events, in order and unbuffered, to a user's sketch. Its codes are the items themselves."""

    saved_as = "Custom"
    _why_unmergeable = "it has no merge()"
    encoding = Encoding(object, lambda item: item, _objects)
    footprint = Footprint(exact_event=math.inf)
    foreign = True

    def __init__(self, inner: Any, asked: tuple[float, float] | None = None) -> None:
        """`asked` is the rho and eta that `inner` was tuned for; None for a template."""
        self._inner, self._asked = inner, asked
        self.mergeable = hasattr(inner, "merge")
        self.measured = flag("measured", getattr(inner, "measured", False))
        rho, eta = asked or (0.0, 0.0)
        stated = Contract(*getattr(inner, "contract", (rho, 0.0, eta)))
        self.contract = Contract(
            *(real(f"contract.{name}", value, at_least=0) for name, value in stated._asdict().items())
        )
        super().__init__()

    def update(self, item: Any, weight: int = 1) -> None:
        weight = self.weight_rule.one(weight)
        with self.state_lock, uninterrupted():
            self._refuse_half_changed()
            mass = self._mass_with(abs(weight))
            with self._changing(atomic=True):  # the protocol: an update that raises changes nothing
                if weight:
                    self._inner.update(item, weight)
                self.mass_held = mass

    def tuned(self, rho: float, eta: float) -> Self:
        inner = self._inner.tuned(rho, eta)
        if inner is self._inner or inner is None:
            raise TypeError(f"{type(self._inner).__name__}.tuned() must return a new, empty sketch.")
        twin = type(self)(inner, (rho, eta))
        twin.weight_rule = self.weight_rule
        return twin

    def empty_like(self) -> Self:
        if hasattr(self._inner, "empty_like"):
            twin = type(self)(self._inner.empty_like(), self._asked)
            twin.weight_rule = self.weight_rule
            return twin
        if self._asked is None or (self.mergeable and self.contract.eta):
            name = type(self._inner).__name__
            raise TypeError(f"{name} needs an empty_like() for this: an empty copy with the same seed.")
        return self.tuned(*self._asked)

    def sensitivity(self, max_weight: int = 1) -> float:
        stated = self._inner.sensitivity(max_weight)
        real("sensitivity()", stated, above=0)
        return stated  # type: ignore[no-any-return]

    def smoothness(self, rho: float) -> float | None:
        stated = self._inner.smoothness(rho) if hasattr(self._inner, "smoothness") else None
        return None if stated is None else real("smoothness()", stated, at_least=0, at_most=rho)

    def tail(self, rho: float, tau: float = 0.0) -> float | None:
        """A method of that name is the curve only if its arguments have these names: `tail(n)` is common."""
        method: Any = getattr(self._inner, "tail", None)
        try:
            is_curve = list(inspect.signature(method).parameters)[:2] == ["rho", "tau"]
        except (TypeError, ValueError):
            is_curve = False
        stated = method(rho, tau) if is_curve else None
        return None if stated is None else min(real("tail()", stated, at_least=0), 1.0)

    @property
    def max_nbytes(self) -> float:
        return getattr(self._inner, "max_nbytes", math.inf)

    def __repr__(self) -> str:
        return type(self._inner).__name__  # its own repr may show data

    def structure_name(self) -> str:
        return repr(self)

    def shifted_sensitivity(self, max_weight: int) -> float:
        """Even a class that merges may depend on the order of events."""
        return 2 * self.sensitivity(max_weight)

    def fresh(self) -> Self:
        if hasattr(self._inner, "empty_like"):
            return self.empty_like()
        return self.tuned(*(self._asked or (DEFAULT_RHO, DEFAULT_ETA)))

    def fresh_ones_merge(self) -> bool:
        return self.mergeable and (hasattr(self._inner, "empty_like") or not self.contract.eta)

    def _buffer_nbytes(self) -> int:
        return 0

    def private_rule(self, max_weight: int) -> WeightRule:
        return self.weight_rule.capped(max_weight)

    def is_empty(self) -> bool:
        return super().is_empty() and (self._asked is not None or not self._inner.query())

    def _clear(self) -> None:
        """The inner sketch comes empty."""

    def _takes_whole(self, events: Events) -> bool:
        return len(events.codes) <= (BLOCK if hasattr(self._inner, "update_many") else 1)

    def _apply(self, codes: NDArray[Any], weights: NDArray[np.int64]) -> None:
        if len(codes) > 1 and hasattr(self._inner, "update_many"):
            self._inner.update_many(codes.tolist(), weights.tolist())
        else:
            for item, weight in zip(codes.tolist(), weights.tolist(), strict=True):
                self._inner.update(item, weight)

    def _answer(self) -> Number:
        return self._inner.query()  # type: ignore[no-any-return]

    def _merge(self, other: Self) -> None:
        self._inner.merge(other._inner)

    def _state_nbytes(self) -> int:
        return int(getattr(self._inner, "nbytes", 0))

    def _save(self) -> State:
        box = np.empty(1, object)  # so that an inner dict or list is attached, not written as JSON
        box[0] = self._inner
        return {"inner": box, "asked": self._asked}

    @classmethod
    def _blank(cls, state: State) -> Self:
        box = state["inner"]
        if not isinstance(box, np.ndarray) or box.dtype != object:
            raise ValueError("a user's own sketch loads only through pickle")
        return cls(box[0], state["asked"] and tuple(state["asked"]))

    def _load(self, state: State) -> None:
        """The inner sketch comes with its state."""
