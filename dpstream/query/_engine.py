"""A summary, its publisher and its checkpoints, kept in step for a private class or a command."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from dpstream.privacy._budget import Budget
from dpstream.privacy._design import Design
from dpstream.privacy._ledger import Ledger
from dpstream.privacy._part import Part, Parts
from dpstream.privacy._plan import size_warning
from dpstream.privacy._terms import Terms
from sketches._core.params import brief
from sketches._core.signals import uninterrupted
from sketches._core.summary import UNPICKLABLE, Summary

from . import _checkpoint_file

_Summary = TypeVar("_Summary", bound=Summary)
_Held = TypeVar("_Held", covariant=True)


class Designed(Protocol[_Held]):
    """What an engine asks of a `Design`, or of a table's."""

    @property
    def terms(self) -> Terms: ...
    @property
    def summary(self) -> _Held: ...
    @property
    def template(self) -> _Held | None: ...
    @property
    def plan(self) -> Any: ...
    @property
    def description(self) -> str: ...
    def saved(self) -> dict[str, Any]: ...
    def publisher(self, budget: Budget | None, description: str) -> Any: ...


class Engine(Generic[_Summary]):
    """A subclass makes every release inside `_recording`."""

    #: The name in checkpoints, which must never change.
    kind: ClassVar[str]
    design_type: ClassVar[Any] = Design

    def __init__(
        self, design: Designed[_Summary], budget: Budget | None, description: str | None = None
    ) -> None:
        self.summary, self.terms, self.plan, self._design = design.summary, design.terms, design.plan, design
        self.publisher = design.publisher(budget, description or design.description)
        self.position: Any = None
        self._lock = (
            self.summary.state_lock
        )  # one lock, so that no signal handler takes two in the wrong order
        self._busy = False
        self._parts = Parts()
        self._files: set[Path] = set()
        self._shared: set[Path] = set()  # those that the process which made or loaded it knows of
        self._process = os.getpid()
        self._refuse_fed_template()
        UNPICKLABLE.add(self.summary)

    def cautions(self) -> Iterator[str]:
        """What the user should be warned of before feeding it."""
        if warning := size_warning(self.plan):
            yield warning
        alpha = None if self._design.template is None else self._design.template.chosen_alpha()
        if alpha is not None and alpha < self.plan.alpha:
            yield (
                f"the template's alpha={alpha:g} is not used, and the error is {self.plan.alpha:.3g}. "
                f"Pass alpha= to the {self.kind}."
            )

    def part(self) -> Part:
        self.summary.check_mergeable()
        return Part(self.summary.empty_like(), self.publisher.id)

    def merge(self, part: Part) -> None:
        with self._lock:
            self._parts.merge(part, self.publisher.id, self.summary)

    def save(self, path: Path, position: Any) -> None:
        try:
            noted = json.dumps(position)
        except (TypeError, ValueError):
            raise TypeError(f"position must be a JSON value, not {brief(position)}.") from None
        with self._alone(), self._copies(path):
            state = {
                "checkpoint": self.kind,
                "terms": self._design.saved(),
                "description": self.publisher.description,
                "spends": self.publisher.saved(),
                "merged": sorted(self._parts.merged),
                "position": noted,
                "summary": self.summary,
            }
            _checkpoint_file.write(path, state)
            self._files.add(path)
            if os.getpid() == self._process:
                self._shared.add(path)
            self.position = json.loads(noted)

    @classmethod
    def resumed(cls, path: Path, state: dict[str, Any], budget: Budget | None) -> Self:
        """From the `state` that was read from `path`."""
        if state["checkpoint"] != cls.kind:
            raise ValueError(f"{path} holds a {state['checkpoint']}, not a {cls.kind}.")
        try:
            self = cls(
                cls.design_type.restored(state["terms"], state["summary"]), budget, str(state["description"])
            )
            self._files, self._shared, self._parts = {path}, {path}, Parts(state["merged"])
            self.position = json.loads(state["position"])
            self.publisher.id = str(state["spends"]["id"])
            self.publisher.learn(state["spends"], path)
        except (LookupError, TypeError, AttributeError, ArithmeticError) as error:
            raise ValueError(f"{path} cannot be loaded: {error}") from None
        if isinstance(budget, Ledger) and state["spends"]["budget"] != self.publisher.budget_identity:
            with self._recording():
                pass  # the file now names the ledger, so copies without it can no longer spend
        return self

    def _refuse_fed_template(self) -> None:
        if self._design.template is not None and not self._design.template.is_empty():
            raise ValueError(
                f"the template holds data, which the {self.kind} would never see: it feeds its own copy. "
                f"Pass an empty template, and call update() on the {self.kind}."
            )

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Keep out other threads, and signal handlers, which could draw a release that is being drawn."""
        with uninterrupted(), self._lock:
            if self._busy:
                raise RuntimeError(f"this {self.kind} is in the middle of a release or a save.")
            try:
                self._busy = True
                yield
            finally:
                self._busy = False

    @contextmanager
    def _copies(self, *more: Path) -> Iterator[dict[Path, dict[str, Any]]]:
        """Lock its files, and give those that hold this query. What they record as spent counts as spent."""
        self._files = {path for path in self._files if path.exists()}
        with _checkpoint_file.locked(*self._files, *more):
            copies = {}
            for path in {*self._files, *more}:
                try:
                    state = _checkpoint_file.read(path)
                except (FileNotFoundError, ValueError):
                    continue  # it cannot be loaded, so it cannot spend
                if state.get("spends", {}).get("id") == self.publisher.id:
                    self.publisher.learn(state["spends"], path)
                    copies[path] = state
            # A fork may release or save only where its parent will learn of it.
            heard = isinstance(self.publisher.budget, Ledger) or self._shared & copies.keys()
            if os.getpid() != self._process and not heard:
                raise RuntimeError(
                    f"a forked copy of a {self.kind} could spend again. Give workers a part(), or save() it "
                    "before the fork."
                )
            yield copies

    @contextmanager
    def _recording(self) -> Iterator[None]:
        """Learn what the checkpoints have spent, and add to them what is spent inside."""
        self._refuse_fed_template()
        with self._alone(), self._copies() as copies:
            undo = self.publisher.undo_point()
            yield
            try:
                # Only the spends change, so each file's state still matches its position.
                for path, state in copies.items():
                    if state["spends"] != (spends := self.publisher.saved()):
                        _checkpoint_file.write(path, state | {"spends": spends})
            except BaseException:
                undo()  # not recorded, so not to be seen
                raise
