"""The base of every sketch: buffered updates, batches, the overflow guard and the checks on a merge."""

import threading
from abc import abstractmethod
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .contract import Contract
from .entry import entry
from .input.events import KEYS, MAX_MASS, Events, WeightRule
from .params import whole
from .protocols import Number, State, Windowable
from .signals import uninterrupted
from .summary import Summary

BUFFER_LENGTH = 4096
_BUFFER_ENTRY = 64  # bytes allowed for a buffered key: a pointer and a small object


class Sketch(entry.SketchEntry, Summary, Windowable):
    """A summary of a whole stream. A subclass gives `_clear`, `_apply`, `_answer`, `_save` and `_load`."""

    #: A sketch whose answer depends on the order of events needs another: `update` may reorder keys.
    encoding = KEYS
    weight_rule = WeightRule()
    mergeable = True
    _buffer_length = BUFFER_LENGTH

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self.state_lock = threading.RLock()
        self._start_buffer(self.encoding is KEYS, self._buffer_length)
        self.mass_held = 0
        self._half_changed = False
        self._clear()

    def update_many(self, items: Any, weights: Any = None) -> None:
        """Add a batch from any iterable, array or data frame. If any event is refused, none is added."""
        self.absorb(self.encoding.events(items, weights, self.weight_rule))

    def add_checked(self, events: Events, moments: Any) -> None:
        self.absorb(events)

    def merge(self, other: Self) -> None:
        """Add all of `other`'s events to this sketch. Both must have the same seed and shape."""
        self.check_mergeable()
        if type(other) is not type(self):
            raise TypeError(f"cannot merge {type(other).__name__} into {type(self).__name__}.")
        mine, theirs = self.identity(), other.identity()
        for name in mine:
            if mine[name] != theirs.get(name):
                values = "" if name == "seed" else f" ({mine[name]} and {theirs.get(name)})"
                raise ValueError(
                    f"cannot merge sketches that differ in {name}{values}. "
                    "Make one with the other's empty_like(), or give both the same arguments and seed."
                )
        first, second = sorted((self, other), key=id)
        with first.state_lock, second.state_lock:
            self._flush()
            other._flush()
            mass = self._mass_with(other.mass_held)
            with self._changing():
                self._merge(other)
            self.mass_held = mass

    def empty_like(self) -> Self:
        """An empty copy with the same parameters and seed, which can therefore be merged with this one."""
        twin: Self = type(self).__new__(type(self))
        for name, value in vars(self).items():  # vars(twin).update would slow every later method call
            setattr(twin, name, value)
        twin._reset()
        return twin

    def tuned(self, rho: float, eta: float) -> Self:
        """An empty copy: an exact sketch meets any contract."""
        return self.empty_like()

    def smoothness(self, rho: float) -> float | None:
        """The `xi` for which the statistic is (rho, xi)-smooth on insertions, or None if it is not smooth.

        Once a suffix of a stream has `1 - xi` of the whole's value, it keeps `1 - rho` of it for good.
        """
        return None

    @property
    def nbytes(self) -> int:
        """The memory that the state takes now."""
        with self.state_lock:
            self._flush()
            return self._state_nbytes()

    def make_private(self, max_weight: int) -> None:
        self.weight_rule = self.private_rule(max_weight)

    def private_rule(self, max_weight: int) -> WeightRule:
        any_weight = self.sensitivity(1) == self.sensitivity(2)
        return self.weight_rule if any_weight else self.weight_rule.capped(max_weight)

    def shifted_sensitivity(self, max_weight: int) -> float:
        """A shift is a replacement where order does not matter, and two changes otherwise."""
        return (1 if self.mergeable else 2) * self.sensitivity(max_weight)

    def fresh(self) -> Self:
        return self.empty_like()

    def retuned(self, rho: float, eta: float) -> Self:
        return self.tuned(rho, eta)

    def fresh_ones_merge(self) -> bool:
        return self.mergeable

    def present_contract(self) -> Contract:
        return self.contract

    def instance_ceiling(self) -> float:
        return max(self.max_nbytes - self._buffer_nbytes(), 0) + self.footprint.overhead

    def _buffer_nbytes(self) -> int:
        return 2 * self._buffer_length * _BUFFER_ENTRY

    def absorb(self, events: Events) -> None:
        atomic = self._takes_whole(events)
        with (
            self.state_lock,
            uninterrupted() if atomic else nullcontext(),
        ):  # a handler's error is not a refusal
            self._flush()
            self.mass_held = self._mass_with(events.mass())
            with self._changing(atomic):
                self._apply_all(events)

    def _takes_whole(self, events: Events) -> bool:
        """Whether an error in `_apply_all` is known to leave the state as it was."""
        return False

    def _apply_all(self, events: Events) -> None:
        self._apply_blocks(events)

    def _apply_blocks(self, events: Events) -> None:
        for codes, weights in events.blocks():
            self._apply(codes, weights)

    def _mass_with(self, more: int) -> int:
        if more and self.mass_held + more > MAX_MASS:
            raise OverflowError(
                "the absolute weights would add up to more than 2**62, where counters could overflow. "
                "Use a larger unit."
            )
        return self.mass_held + more

    def _room(self, needed: int) -> int:
        """The absolute weight that it can still take, which must be at least `needed`."""
        self._mass_with(needed)
        return max(MAX_MASS - self.mass_held, 0)

    def _flush(self) -> None:
        with self.state_lock:
            self._refuse_half_changed()
            self._close()
            if self._has_events():
                with uninterrupted(), self._changing():
                    self._drain()

    def _drain(self) -> None:
        for weight in 1, -1:
            if keys := self._take_keys(weight):
                codes = self.encoding.many(keys)
                self.mass_held += len(codes)
                self._apply_all(Events(codes, None if weight == 1 else np.full(len(codes), weight)))
        if self._has_rows():
            events = Events(*self._take_rows())
            self.mass_held += events.mass()
            self._apply_all(events)

    def raw_estimate(self) -> Number:
        with self.state_lock:
            self._flush()
            return self._answer()

    def is_empty(self) -> bool:
        return not (self.mass_held or self._has_events())

    def identity(self) -> State:
        return self._parameters()

    def saved_state(self) -> State:
        self._flush()
        return {"parameters": self._parameters(), "mass": self.mass_held, **self._save()}

    @classmethod
    def restored(cls, state: State) -> Self:
        sketch: Self = cls._blank(state)
        sketch.mass_held = whole("mass", state["mass"], at_least=0, at_most=2**63 - 1)
        sketch._load(state)
        return sketch

    @classmethod
    def _blank(cls, state: State) -> Self:
        return cls(**state["parameters"])

    @abstractmethod
    def _clear(self) -> None:
        """Give this instance new, empty state of its own."""

    @abstractmethod
    def _apply(self, codes: NDArray[Any], weights: NDArray[np.int64]) -> None:
        """Add one block from `Events.blocks`. It must neither refuse, change nor keep the arrays."""

    @abstractmethod
    def _answer(self) -> Number: ...

    def _merge(self, other: Self) -> None:
        """Add the state of a sketch with the same `identity`, which may be this one."""
        raise NotImplementedError

    @abstractmethod
    def _state_nbytes(self) -> int: ...

    @abstractmethod
    def _save(self) -> State: ...

    @abstractmethod
    def _load(self, state: State) -> None: ...
