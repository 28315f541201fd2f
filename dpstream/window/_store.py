"""What a window asks of its back end, and how back ends get instances of a sketch."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from sketches import Contract
from sketches._core.custom import as_summary
from sketches._core.input.events import Events
from sketches._core.protocols import ExactPhase, Reading, State
from sketches._core.sketch import Sketch

STORES: dict[str, type["Store"]] = {}


class Store(ABC):
    """A back end. `sketch` is its own empty prototype, which checks and encodes the events."""

    #: The name in saved bytes, which must never change.
    name: ClassVar[str]
    #: At least the absolute weight in any instance that it holds, or would build for a query.
    mass = 0

    def __init__(self, sketch: Sketch) -> None:
        self.sketch = sketch

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            STORES[cls.name] = cls

    @property
    def contract(self) -> Contract:
        return self.sketch.contract

    def tail(self, rho: float, tau: float) -> float | None:
        return self.sketch.tail(rho, tau)

    def exact_phase(self) -> ExactPhase | None:
        return self.sketch.exact_phase()

    @abstractmethod
    def settings(self) -> State:
        """The constructor's arguments after the sketch."""

    def empty(self) -> Self:
        return type(self)(self.sketch.fresh(), **self.settings())

    @abstractmethod
    def describe(self) -> str:
        """The pick, from public parameters alone."""

    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def max_nbytes(self) -> float: ...

    def working_nbytes(self) -> float:
        """The most that it takes beyond what `nbytes` counts, as during a query."""
        return 0

    @abstractmethod
    def save(self) -> State: ...

    @abstractmethod
    def load(self, state: State) -> None:
        """Fill an empty store, checking whatever a kernel will rely on."""

    def checked_instance(self, instance: Any) -> Sketch:
        """A loaded instance, once it is known to take the prototype's codes."""
        if type(instance) is not type(self.sketch) or instance.identity() != self.sketch.identity():
            raise ValueError("an instance differs from the window's sketch")
        return instance


class CountStore(Store):
    """A back end for the last `length` events. Events of weight 0 count towards that too."""

    def __init__(self, sketch: Sketch, length: int) -> None:
        super().__init__(sketch)
        self.length = length

    def settings(self) -> State:
        return {"length": self.length}

    @abstractmethod
    def add(self, events: Events) -> None: ...

    @abstractmethod
    def reading(self) -> Reading:
        """The window as it is now."""


def as_sketch(template: Any) -> Sketch:
    """A user's argument as an empty sketch."""
    sketch = as_summary(template)
    if not isinstance(sketch, Sketch):
        raise TypeError(f"a window takes a sketch, and {sketch!r} is a window itself.")
    if not sketch.is_empty():
        raise ValueError(
            f"this {sketch!r} holds data, which the window would never see: it feeds its own copies. "
            "Pass an empty sketch, and call update() on the window."
        )
    return sketch


def instance_nbytes(sketch: Sketch) -> int:
    return sketch.nbytes + sketch.footprint.overhead
