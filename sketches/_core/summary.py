"""What sketches and windows have in common: a contract, a sensitivity, checked input and saving."""

import importlib
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, ClassVar, Self
from weakref import WeakSet

from numpy.typing import NDArray

from . import container
from .contract import Contract
from .input import keys
from .input.events import Events, WeightRule

Number = int | float | Fraction
State = dict[str, Any]

_KINDS: dict[str, type["Summary"]] = {}
#: Summaries that a private query feeds. Pickling its `update` would send a worker a copy, seed and all.
UNPICKLABLE: "WeakSet[Summary]" = WeakSet()


class Summary(ABC):
    """An approximation of one statistic of a stream. It adds no noise."""

    #: The name in saved bytes. A class that sets it can be loaded, and must never change it.
    _kind: ClassVar[str]
    #: What `query()` promises.
    contract: Contract = Contract()
    #: True when a step of the sizing is measured, not proved. `PrivateQuery` then keeps exact counts.
    measured: bool = False

    _mergeable = False
    _rule = WeightRule()
    _lock: threading.RLock
    #: True while the state is being changed, and for good if that is cut short.
    _half_changed: bool

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            _KINDS[cls._kind] = cls

    @abstractmethod
    def update(self, item: Any, weight: int = 1) -> None:
        """Add one event."""

    @abstractmethod
    def update_many(self, items: Any, weights: Any = None) -> None:
        """Add a batch from lists, numpy, pandas or Arrow. If any event is refused, none is added."""

    def query(self) -> float:
        """The estimate. It is NOT private."""
        return float(self._estimate())

    def merge(self, other: Self) -> None:
        """Add all of `other`'s events to this one."""
        raise self._unmergeable()

    @contextmanager
    def _changing(self, atomic: bool = False) -> Iterator[None]:
        """A change that is cut short leaves the mark. An error leaves none if the change is `atomic`."""
        self._half_changed = True
        try:
            yield
        except Exception:
            self._half_changed = not atomic
            raise
        self._half_changed = False

    def _refuse_half_changed(self) -> None:
        if self._half_changed:
            raise RuntimeError(
                "a batch or merge failed half-way, and a retry would count some events twice. "
                "Start again from the last saved state."
            )

    def _unmergeable(self) -> TypeError:
        return TypeError(
            f"{self._title()} cannot be split or merged: its answer depends on the order of events."
        )

    @abstractmethod
    def empty_like(self) -> Self:
        """An empty copy with the same parameters and seed, which can therefore be merged with this one."""

    @abstractmethod
    def tuned(self, rho: float, eta: float) -> Self:
        """An empty copy, with a fresh secret seed, whose `contract` is at least as tight as asked.

        `rho=0` asks for exact counts.
        """

    @abstractmethod
    def sensitivity(self, max_weight: int = 1) -> float:
        """The most that adding, removing or replacing one event moves the exact statistic."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the state takes now."""

    @property
    def max_nbytes(self) -> float:
        """The ceiling on `nbytes`; infinite if the state grows with the data."""
        return math.inf

    def to_bytes(self) -> bytes:
        """The whole state, seed included, for `from_bytes`. It is as sensitive as the data."""
        with self._lock:
            return dump(self)

    def __reduce__(self) -> tuple[Any, ...]:
        if self in UNPICKLABLE:
            raise TypeError("a private query cannot be fed from another process. Give each task a part().")
        attachments: list[Any] = []
        with self._lock:
            data = dump(self, attachments)
        return unpickle, (type(self).__module__.partition(".")[0], data, attachments)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({arguments})"

    # What a subclass gives to the code around it.

    @abstractmethod
    def _estimate(self) -> Number:
        """The estimate, without rounding it to a float."""

    @abstractmethod
    def _is_empty(self) -> bool:
        """Whether no event has been added."""

    @abstractmethod
    def _state(self) -> State:
        """JSON values, numeric arrays and other summaries, for `_restore`."""

    @classmethod
    @abstractmethod
    def _restore(cls, state: State) -> Self:
        """The inverse of `_state`. It must check whatever a kernel will rely on."""

    def _parameters(self) -> State:
        """The constructor's arguments, without the seed."""
        return {}

    def _title(self) -> str:
        """The statistic, for messages and ledgers: the repr without the accuracy."""
        arguments = ", ".join(
            f"{name}={value._title() if isinstance(value, Summary) else repr(value)}"
            for name, value in self._parameters().items()
            if name not in ("alpha", "delta", "exact_start")
        )
        return f"{repr(self).partition('(')[0]}({arguments})"

    def _describe(self) -> str:
        """The structure and its assumptions in a few words, from public parameters alone."""
        return type(self).__name__

    def _break_even(self) -> int | None:
        """The number of keys from which the structure is smaller than exact counts, if there is one."""
        return None

    def _updater(self) -> Callable[..., None]:
        """`update`, or a function that does the same in fewer steps."""
        return self.update

    def _make_private(self, max_weight: int) -> None:
        """From now on, refuse whatever would break `sensitivity(max_weight)`."""
        self._rule = self._private_rule(max_weight)

    def _reader(self, at: Any) -> tuple[str, Callable[[], "Summary"]]:
        """Check the time of a query, changing nothing.

        Returns a public name for it, and a function that gives the summary whose estimate answers it.
        """
        if at is not None:
            raise TypeError(f"at= is for windows by time, and {self._title()} has no clock.")
        return "", lambda: self

    def _private_rule(self, max_weight: int) -> WeightRule:
        """The weights under which `sensitivity(max_weight)` and the contract hold."""
        return self._rule if self.sensitivity(1) == self.sensitivity(2) else self._rule.capped(max_weight)

    def _tuned_direct(self, rho: float, eta: float, noise: float) -> Self | None:
        """For mechanism "direct": an empty copy with a fresh seed; None if there is no per-seed bound.

        For every seed, one event must move the copy's `_statistic()` by at most `sensitivity()`. Its
        contract is for `_from_statistic(_statistic() + e)`, for all `abs(e) <= noise` at once.
        """
        return None

    def _statistic(self) -> Number:
        return self._estimate()

    def _from_statistic(self, statistic: float) -> float:
        """A map that depends on public parameters alone."""
        return statistic

    def _encode(self, items: Any) -> NDArray[Any]:
        """A batch of items, checked, as the array that the kernels take."""
        return keys.fingerprints(items)

    def _encode_one(self, item: Any) -> Any:
        return keys.fingerprint(item)

    def _prepare(self, items: Any, weights: Any) -> Events:
        """Check and encode a batch, changing nothing."""
        codes = self._encode(items)
        return Events(codes, self._rule.many(weights, len(codes)))


def dump(state: Any, attachments: list[Any] | None = None) -> bytes:
    """Bytes for a structure that holds summaries. Users' own objects go to `attachments`, for pickle."""

    def encode(value: Any) -> Any:
        if isinstance(value, Summary):
            kind = value._kind if "_kind" in vars(type(value)) else type(value)
            return {"$summary": [kind, value._state(), value._rule]}
        if attachments is None:
            name = (value if isinstance(value, type) else type(value)).__name__
            raise TypeError(
                f"only built-in sketches can be saved as bytes, and this holds a {name}. Use pickle."
            )
        attachments.append(value)
        return {"$attachment": len(attachments) - 1}

    return container.pack(state, encode)


def load(data: bytes, attachments: list[Any] | None = None) -> Any:
    """The inverse of `dump`."""

    def decode(value: dict[str, Any]) -> Any:
        if "$attachment" in value:
            return (attachments or [])[value["$attachment"]]
        if "$summary" not in value:
            return value
        kind, state, rule = value["$summary"]
        if not isinstance(kind, type) and kind not in _KINDS:
            raise ValueError(f"it holds an unknown kind, {kind!r}. For a window, import dpstream first.")
        cls: Any = kind if isinstance(kind, type) else _KINDS[kind]
        summary = cls._restore(state)
        summary._rule = WeightRule(int(rule[0]), int(rule[1]), str(rule[2]))
        return summary

    return container.unpack(data, decode)


def from_bytes(data: bytes) -> Any:
    """The sketch or window that `to_bytes()` saved. No code is run, and damage raises ValueError."""
    summary = load(data)
    if not isinstance(summary, Summary):
        raise ValueError("these bytes hold a saved private query, not a sketch. Use PrivateQuery.load.")
    return summary


def unpickle(package: str, data: bytes, attachments: list[Any]) -> Any:
    importlib.import_module(package)  # which registers its kinds
    return load(data, attachments)


unpickle.__module__ = "sketches._summary"  # the name in stored pickles, which `sketches` keeps importable
