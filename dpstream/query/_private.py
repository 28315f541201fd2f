"""What private queries and series share: a tuned summary, its plan, shards and checkpoints."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Self

from dpstream.privacy import _calibrate
from dpstream.privacy._budget import Budget
from dpstream.privacy._ledger import Ledger
from dpstream.privacy._part import Part
from dpstream.privacy._plan import Plan, plan_of, warn_if_too_large
from dpstream.privacy._publisher import Estimates, Publisher
from dpstream.privacy._release import Release
from dpstream.privacy._terms import Terms
from sketches._core.contract import DEFAULT_RHO
from sketches._core.params import brief
from sketches._core.signals import uninterrupted
from sketches._core.summary import UNPICKLABLE, Summary

from . import _checkpoint_file


class Private:
    """A subclass calls `_start` from its constructor, and `_publish` for every release."""

    #: The name in checkpoints, which must never change.
    _kind: ClassVar[str]

    def _start(self, template: Summary, terms: Terms, budget: Budget | None) -> None:
        self._template: Summary | None = template
        self._refuse_fed_template()
        self._adopt(_calibrate.tune(terms, template), terms, budget, template._title())
        warn_if_too_large(self._plan)
        self._warn_of_unused_alpha(template)

    def _warn_of_unused_alpha(self, template: Summary) -> None:
        """An `alpha` that the user chose for the template, tighter than the promise, was meant for this."""
        parameters = template._parameters()
        inner = parameters["sketch"]._parameters() if "sketch" in parameters else {}
        for alpha in parameters.get("alpha"), inner.get("alpha"):
            if alpha is not None and alpha != DEFAULT_RHO and alpha < self._plan.alpha:
                warnings.warn(
                    f"the template's alpha={alpha:g} is not used, and the error is {self._plan.alpha:.3g}. "
                    f"Pass alpha= to the {self._kind}.",
                    stacklevel=4,
                )
                return

    def _adopt(self, summary: Summary, terms: Terms, budget: Budget | None, description: str) -> None:
        mechanism = _calibrate.mechanism_of(terms, summary)
        self._summary, self._terms = summary, terms
        self._plan = plan_of(terms, mechanism, summary)
        self._publisher = Publisher(terms, mechanism, budget, description)
        self._lock = summary._lock  # one lock, so that a signal handler cannot take two in the wrong order
        self._busy = False
        self._merged: set[str] = set()
        self._files: set[Path] = set()
        self._shared: set[Path] = set()  # those that the process which made or loaded it knows of
        self._position: Any = None
        self._process = os.getpid()
        UNPICKLABLE.add(summary)
        # Bound straight to the summary, since a forwarding call would add a third to the cost of an event.
        for name, method in ("update", summary._updater()), ("update_many", summary.update_many):
            setattr(self, name, method)

    @property
    def plan(self) -> Plan:
        """The guarantee, the error and the memory ceiling. It is public, and no data changes it."""
        return self._plan

    def part(self) -> Part:
        """An update-only shard for another thread or process. Each is merged once."""
        if not self._summary._mergeable:
            raise self._summary._unmergeable()
        return Part(self._summary.empty_like(), self._publisher.id)

    def merge(self, part: Part) -> None:
        """Add the events of one of this query's parts, which then takes no more."""
        if not isinstance(part, Part):
            raise TypeError(f"merge takes a part that this query's part() made, not a {type(part).__name__}.")
        if part._query != self._publisher.id:
            raise ValueError("this part belongs to another query, with another seed.")
        with self._lock:
            if part._id in self._merged:
                raise ValueError(
                    "this part, or a copy of it, has been merged, and counting events twice would break the "
                    "privacy claim. Call part() once for each task."
                )
            self._summary.merge(part._open())
            self._merged.add(part._id)
            part._summary = None

    @property
    def position(self) -> Any:
        """The `position` that was last saved or loaded."""
        return self._position

    def save(self, path: str | os.PathLike[str], *, position: Any = None) -> None:
        """Write the state, the spends so far and `position`, any JSON value, to a file of mode 0600.

        The file is as sensitive as the data. From now on, each release is added to it before being returned.
        """
        path = Path(path).resolve()
        try:
            noted = json.dumps(position)
        except (TypeError, ValueError):
            raise TypeError(f"position must be a JSON value, not {brief(position)}.") from None
        with self._alone(), _checkpoint_file.locked(*(paths := {path, *filter(Path.exists, self._files)})):
            self._refuse_lone_fork(self._own_copies(paths))
            state = {
                "checkpoint": self._kind,
                "terms": self._terms.saved(),
                "description": self._publisher.description,
                "spends": self._publisher.saved(),
                "merged": sorted(self._merged),
                "position": noted,
                "summary": self._summary,
            }
            _checkpoint_file.write(path, state)
            self._files.add(path)
            if os.getpid() == self._process:
                self._shared.add(path)
            self._position = json.loads(noted)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, budget: Budget | None = None) -> Self:
        """Continue from `save`. One that had a budget needs it again: for a `Ledger`, the same file."""
        path = Path(path).resolve()
        return cls._from_state(path, _checkpoint_file.read(path), budget)

    @classmethod
    def _from_state(cls, path: Path, state: dict[str, Any], budget: Budget | None) -> Self:
        if state["checkpoint"] != cls._kind:
            raise ValueError(f"{path} holds a {state['checkpoint']}, not a {cls._kind}.")
        self = cls.__new__(cls)
        try:
            self._adopt(state["summary"], Terms.restored(state["terms"]), budget, str(state["description"]))
            self._template, self._files, self._merged = None, {path}, set(state["merged"])
            self._position, self._shared = json.loads(state["position"]), {path}
            self._publisher.id = str(state["spends"]["id"])
            self._publisher.learn(state["spends"], path)
        except (LookupError, TypeError, AttributeError, ArithmeticError) as error:
            raise ValueError(f"{path} cannot be loaded: {error}") from None
        if isinstance(budget, Ledger) and state["spends"]["budget"] != budget._identity():
            with self._recording():
                pass  # the file now names the ledger, so copies without it can no longer spend
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError(
            f"a copy of a {self._kind} could spend again. Use save() and load(), or part() for workers."
        )

    def __repr__(self) -> str:
        plan = self._plan
        return f"<{self._kind} of {self._publisher.description}: epsilon {plan.epsilon:g}, {plan.mechanism}>"

    def _refuse_fed_template(self) -> None:
        if self._template is not None and not self._template._is_empty():
            raise ValueError(
                f"the template holds data, which the {self._kind} would never see: it feeds its own copy. "
                f"Pass an empty template, and call update() on the {self._kind}."
            )

    def _measure(self, summary: Summary) -> object:
        """What the mechanism takes, from the whole summary or from one window of it."""
        with summary._lock:
            direct = _calibrate.uses_table_statistic(self._terms, self._summary)
            return summary._statistic() if direct else summary._estimate()

    def _own_copies(self, paths: set[Path]) -> dict[Path, dict[str, Any]]:
        """Those files that hold this query. What they record as spent counts as spent."""
        copies = {}
        for path in paths:
            try:
                state = _checkpoint_file.read(path)
            except (FileNotFoundError, ValueError):
                continue  # it cannot be loaded, so it cannot spend
            if state.get("spends", {}).get("id") == self._publisher.id:
                self._publisher.learn(state["spends"], path)
                copies[path] = state
        return copies

    def _refuse_lone_fork(self, copies: dict[Path, dict[str, Any]]) -> None:
        """A fork may release or save only where its parent will learn of it: in a ledger or a common file."""
        in_common = isinstance(self._publisher.budget, Ledger) or self._shared & copies.keys()
        if os.getpid() != self._process and not in_common:
            raise RuntimeError(
                f"a forked copy of a {self._kind} could spend again. Give workers a part(), or save() it "
                "before the fork."
            )

    def _publish(self, estimates: Estimates, name: str, shares: int, limit: int | None) -> list[Release]:
        """`Publisher.publish`, recorded in this query's checkpoints before anything is returned."""
        with self._recording():
            return self._publisher.publish(estimates, name, shares, limit)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Keep out other threads, and signal handlers, which could draw a release that is being drawn."""
        with uninterrupted(), self._lock:
            if self._busy:
                raise RuntimeError(f"this {self._kind} is in the middle of a release or a save.")
            try:
                self._busy = True
                yield
            finally:
                self._busy = False

    @contextmanager
    def _recording(self) -> Iterator[None]:
        """Learn what the checkpoints have spent, and add to them what is spent inside."""
        self._refuse_fed_template()
        publisher = self._publisher
        with self._alone():
            self._files = {path for path in self._files if path.exists()}
            with _checkpoint_file.locked(*self._files):
                copies = self._own_copies(self._files)
                self._refuse_lone_fork(copies)
                before = dict(publisher.charges), dict(publisher.released)
                yield
                try:
                    # Only the spends change, so each file's state still matches its position.
                    for path, state in copies.items():
                        if state["spends"] != publisher.saved():
                            _checkpoint_file.write(path, state | {"spends": publisher.saved()})
                except BaseException:
                    publisher.charges, publisher.released = before  # not recorded, so not to be seen
                    raise
