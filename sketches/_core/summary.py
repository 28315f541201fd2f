"""The methods that users call on every sketch and window."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self
from weakref import WeakSet

from .contract import DEFAULT_RHO
from .protocols import Fed, Reading, Releasable, Saved, State
from .saving import KINDS, dump, unpickle

#: Summaries that a private query feeds. Pickling its `update` would send a worker a copy, seed and all.
UNPICKLABLE: "WeakSet[Any]" = WeakSet()


class Summary(Reading, Releasable, Fed, Saved):
    """An approximation of one statistic of a stream. It adds no noise."""

    _why_unmergeable = "its answer depends on the order of events"
    #: True while the state is being changed, and for good if that is cut short.
    _half_changed: bool

    def __init_subclass__(cls) -> None:
        if "saved_as" in vars(cls):
            KINDS[cls.saved_as] = cls

    @abstractmethod
    def update(self, item: Any, weight: int = 1) -> None:
        """Add one event."""

    @abstractmethod
    def update_many(self, items: Any, weights: Any = None) -> None:
        """Add a batch from lists, numpy, pandas or Arrow. If any event is refused, none is added."""

    def query(self) -> float:
        """The estimate. It is NOT private."""
        return float(self.raw_estimate())

    @abstractmethod
    def merge(self, other: Self) -> None:
        """Add all of `other`'s events to this one."""

    @abstractmethod
    def empty_like(self) -> Self:
        """An empty copy with the same parameters and seed, which can therefore be merged with this one."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the state takes now."""

    def to_bytes(self) -> bytes:
        """The whole state, seed included, for `from_bytes`. It is as sensitive as the data."""
        with self.state_lock:
            return dump(self)

    def __reduce__(self) -> tuple[Any, ...]:
        if self in UNPICKLABLE:
            raise TypeError("a private query cannot be fed from another process. Give each task a part().")
        attachments: list[Any] = []
        with self.state_lock:
            data = dump(self, attachments)
        return unpickle, (type(self).__module__.partition(".")[0], data, attachments)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({arguments})"

    def statistic_name(self) -> str:
        arguments = ", ".join(
            f"{name}={value.statistic_name() if isinstance(value, Summary) else repr(value)}"
            for name, value in self._parameters().items()
            if name not in ("alpha", "delta", "exact_start")
        )
        return f"{repr(self).partition('(')[0]}({arguments})"

    def chosen_alpha(self) -> float | None:
        parameters = self._parameters()
        alphas = {
            parameters.get("alpha"),
            parameters["sketch"].chosen_alpha() if "sketch" in parameters else None,
        }
        return min((alpha for alpha in alphas if alpha not in (None, DEFAULT_RHO)), default=None)

    def check_mergeable(self) -> None:
        if not self.mergeable:
            raise TypeError(f"{self.statistic_name()} cannot be split or merged: {self._why_unmergeable}.")

    def updater(self) -> Callable[..., None]:
        return self.update

    def reader(self, at: Any) -> tuple[str, Callable[[], Reading]]:
        if at is not None:
            raise TypeError(f"at= is for windows by time, and {self.statistic_name()} has no clock.")
        return "", lambda: self

    def _parameters(self) -> State:
        """The constructor's arguments, without the seed."""
        return {}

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
