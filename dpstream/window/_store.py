"""What a window asks of its back end, and how back ends get instances of a sketch."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self, TypeVar

from sketches import LIS, Contract, Sum
from sketches._core.contract import DEFAULT_ETA, DEFAULT_RHO
from sketches._core.custom import Custom, as_summary
from sketches._core.input.events import Events
from sketches._core.sketch import Sketch
from sketches._core.summary import Number, State
from sketches._core.table import TableSketch

STORES: dict[str, type["Store"]] = {}
_Sketch = TypeVar("_Sketch", bound=Sketch)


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

    @abstractmethod
    def settings(self) -> State:
        """The constructor's arguments after the sketch."""

    def empty(self) -> Self:
        return type(self)(fresh(self.sketch), **self.settings())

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
        if type(instance) is not type(self.sketch) or instance._identity() != self.sketch._identity():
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
    def estimate(self) -> Number: ...

    def statistic(self) -> Number:
        """What mechanism "direct" adds noise to."""
        return self.estimate()


def as_sketch(template: Any) -> Sketch:
    """A user's argument as an empty sketch."""
    sketch = as_summary(template)
    if not isinstance(sketch, Sketch):
        raise TypeError(f"a window takes a sketch, and {sketch!r} is a window itself.")
    if not sketch._is_empty():
        raise ValueError(
            f"this {sketch!r} holds data, which the window would never see: it feeds its own copies. "
            "Pass an empty sketch, and call update() on the window."
        )
    return sketch


def fresh(sketch: _Sketch) -> _Sketch:
    """An empty instance. It has the same seed, unless it is a user's class without `empty_like`."""
    if isinstance(sketch, Custom) and not hasattr(sketch._inner, "empty_like"):
        return sketch.tuned(*(sketch._asked or (DEFAULT_RHO, DEFAULT_ETA)))
    return sketch.empty_like()


def merges(sketch: Sketch) -> bool:
    """Whether instances from `fresh` can be merged."""
    own_seeds = isinstance(sketch, Custom) and not hasattr(sketch._inner, "empty_like")
    return sketch._mergeable and not (own_seeds and sketch.contract.eta)


def retuned(sketch: _Sketch, rho: float, eta: float) -> _Sketch:
    """As `tuned`, but a table keeps its seed, so that a seeded window is repeatable."""
    twin = sketch.tuned(rho, eta)
    if isinstance(twin, TableSketch) and isinstance(sketch, TableSketch):
        twin._configure(twin._alpha, twin._delta, sketch._seed, twin._exact_start, twin._shape or None)
    return twin


def starts_exact(sketch: Sketch) -> bool:
    """Whether it is randomised, with `exact_start` on, so that exact counts may stand in for its table."""
    return bool(getattr(sketch, "_exact_start", False))


def _overhead(sketch: Sketch) -> int:
    """An allowance for what Python spends on one instance, beside its state."""
    return 800 if isinstance(sketch, Sum | LIS) else 2560


def instance_nbytes(sketch: Sketch) -> int:
    return sketch.nbytes + _overhead(sketch)


def instance_ceiling(sketch: Sketch) -> float:
    """The most that one instance takes. Windows feed it in batches, so its buffers stay empty."""
    buffers = 0 if isinstance(sketch, Custom) else sketch._buffer_nbytes()
    return max(sketch.max_nbytes - buffers, 0) + _overhead(sketch)
