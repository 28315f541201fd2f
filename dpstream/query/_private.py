"""The methods that every private class gives its users."""

import os
import warnings
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

from dpstream.privacy._budget import Budget
from dpstream.privacy._part import Part
from dpstream.privacy._plan import Plan

from . import _checkpoint_file
from ._engine import Engine

_Engine = TypeVar("_Engine", bound=Engine[Any])


class Private(Generic[_Engine]):
    """A thin face on an `Engine`, which it keeps out of reach: the engine can read the data without noise."""

    _engine_type: ClassVar[type[Any]]
    _engine: _Engine

    def _start(self, engine: _Engine) -> None:
        """For a subclass's constructor."""
        self._adopt(engine)
        for warning in engine.cautions():
            warnings.warn(warning, stacklevel=3)

    def _adopt(self, engine: _Engine) -> None:
        self._engine = engine
        # Bound straight to the summary, since a forwarding call would cost more than the event.
        for name, method in ("update", engine.summary.updater()), ("update_many", engine.summary.update_many):
            owner = next(cls for cls in type(self).__mro__ if name in vars(cls))
            if "_engine_type" in vars(owner):  # and not a user's subclass
                setattr(self, name, method)

    @property
    def plan(self) -> Plan:
        """The guarantee, the error and the memory ceiling. It is public, and no data changes it."""
        plan: Plan = self._engine.plan
        return plan

    def part(self) -> Part:
        """An update-only shard for another thread or process. Each is merged once."""
        return self._engine.part()

    def merge(self, part: Part) -> None:
        """Add the events of one of this query's parts, which then takes no more."""
        self._engine.merge(part)

    @property
    def position(self) -> Any:
        """The `position` that was last saved or loaded."""
        return self._engine.position

    def save(self, path: str | os.PathLike[str], *, position: Any = None) -> None:
        """Write the state, the spends so far and `position`, any JSON value, to a file of mode 0600.

        The file is as sensitive as the data. From now on, each release is added to it before being returned.
        """
        self._engine.save(Path(path).resolve(), position)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, budget: Budget | None = None) -> Self:
        """Continue from `save`. One that had a budget needs it again: for a `Ledger`, the same file."""
        path = Path(path).resolve()
        self = cls.__new__(cls)
        self._adopt(cls._engine_type.resumed(path, _checkpoint_file.read(path), budget))
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError(
            f"a copy of a {self._engine.kind} could spend again. "
            "Use save() and load(), or part() for workers."
        )

    def __repr__(self) -> str:
        engine, plan = self._engine, self.plan
        return (
            f"<{engine.kind} of {engine.publisher.description}: epsilon {plan.epsilon:g}, {plan.mechanism}>"
        )
