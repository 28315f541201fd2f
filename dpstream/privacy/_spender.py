"""One query's spends and releases: each release is paid for first, drawn once, and then only repeated."""

import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from fractions import Fraction
from itertools import count
from pathlib import Path
from typing import Any

from sketches._core.params import whole

from ._budget import Book, Budget, BudgetExceeded, Charge, book_of
from ._mechanisms.base import in_bulk
from ._recent import Recent
from ._release import Outcome, Sheet, outcome_of
from ._terms import Terms


class Spender:
    """Keeps at most one release for each public label. A subclass says how they are drawn."""

    def __init__(self, terms: Terms, pure: bool, budget: Budget | None, description: str) -> None:
        self._book = None if budget is None else book_of(budget)
        self.terms, self.budget, self.description = terms, budget, description
        self.id = secrets.token_hex(16)
        self.charges: dict[str, int] = {}  # the shares that each paid for
        self.released: dict[str, Any] = {}
        self.replayed = 0  # how many of the latest call's releases had been made before
        #: In a series without an end, the windows before this one were released, and their values forgotten.
        #: The caller must never ask for them again, since they would be drawn anew.
        self.forgotten = 0
        #: Set for such a series before its first release or `learn`, so that a budget in memory forgets too.
        self.endless = False
        self._delta = Fraction(0) if pure else terms.delta_each

    @property
    def budget_identity(self) -> str | None:
        """What a checkpoint remembers of the budget."""
        return None if self._book is None else self._book.identity()

    @property
    def _recent(self) -> Recent | None:
        if self.endless and self._book is not None and self.budget_identity == "memory":
            return Recent.of(self._book, self.id)
        return None

    def _once(
        self,
        labels: Iterable[str],
        draw: Callable[[list[str]], Mapping[str, Outcome]],
        name: str,
        shares: int,
        limit: int | None,
    ) -> list[Any]:
        """The releases for these labels. `draw` gets only those that were not made before.

        They are paid for by the charge called `name`, which is made once and costs `shares` releases:
        the most that one event can affect among all that it ever pays for. `limit` bounds the charges.
        """
        labels = list(labels)
        wanted = [label for label in labels if label not in self.released]
        self.replayed = len(labels) - len(wanted)
        if wanted:
            self._pay(name, shares, limit)
            records = (recent := self._recent) or self._book
            made = {} if records is None else records.recorded(self.id, wanted)
            new = [label for label in wanted if label not in made]
            with in_bulk():
                drawn = dict(draw(new)) if new else {}
            if records is not None and drawn:
                drawn = records.record(self._charge(name, shares, limit), drawn)
            if recent is not None and recent.forgotten > self.forgotten:
                raise RuntimeError(
                    "another copy of this series has gone further, and a window must not get a second value. "
                    "Go on with that copy, or with its latest checkpoint."
                )
            self.released |= made | drawn
            self.replayed += len(made)
        return [self.released[label] for label in labels]

    def forget(self, before: int, keep: Callable[[str], bool]) -> None:
        """Note that the windows before this one are done with, and drop the releases not to `keep`."""
        self.forgotten = max(self.forgotten, before)
        if (recent := self._recent) is not None:
            recent.forget(before, [label for label in self.released if not keep(label)])
        self.released = {label: release for label, release in self.released.items() if keep(label)}

    def first_unforgotten(self) -> int:
        """The first window that may be asked for, given what copies with the same budget have forgotten."""
        if (recent := self._recent) is not None:
            self.forgotten = max(self.forgotten, recent.forgotten)
        return self.forgotten

    def _charge(self, name: str, shares: int, limit: int | None) -> Charge:
        epsilon, delta = shares * self.terms.epsilon_each, shares * self._delta
        return Charge(self.id, name, epsilon, delta, self.description, limit)

    def _pay(self, name: str, shares: int, limit: int | None) -> None:
        if name not in self.charges and limit is not None and len(self.charges) >= limit:
            raise BudgetExceeded(
                f"this query has made its {limit} release(s), and its epsilon is spent. "
                "Read `.last` again at no cost, or plan for more with releases=."
            )
        if self._book is not None:
            self._book.pay(self._charge(name, shares, limit))
        self.charges[name] = shares

    def check_affordable(self) -> None:
        """Raise `BudgetExceeded` now if the planned releases would. It reserves nothing."""
        if self._book is not None:
            self._book.admits(self._charge("", self.terms.releases, None), set(), self._book.spent())

    def settle(self, charges: dict[str, int]) -> None:
        """Take over charges made by an earlier run or a copy, which may not have had this budget."""
        for name, shares in charges.items():
            if self._book is not None and name not in self.charges:
                self._book.pay(self._charge(name, shares, None))
        self.charges |= charges

    def undo_point(self) -> Callable[[], None]:
        """A function that forgets the spends and releases made from now on. The budget does not forget."""
        before = dict(self.charges), dict(self.released), self.forgotten

        def undo() -> None:
            self.charges, self.released, self.forgotten = before

        return undo

    def saved(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "budget": self.budget_identity,
            "charges": [[name, shares] for name, shares in self.charges.items()],
            "released": [[label, asdict(release)] for label, release in self.released.items()],
        } | ({"forgotten": self.forgotten} if self.forgotten else {})

    def learn(self, saved: dict[str, Any], path: Path) -> None:
        """Take in, and pay for, what the copy of this query at `path` has spent and released."""
        had, budget = saved["budget"], self._book
        if had is not None and (budget is None or had not in ("memory", budget.identity())):
            needed = "a budget" if had == "memory" else "the ledger that it was saved with"
            raise ValueError(f"{path} needs {needed}, or its spends would go uncounted.")
        released = {str(label): outcome_of(fields) for label, fields in saved["released"]}
        new = {label: release for label, release in released.items() if label not in self.released}
        self.settle({str(name): whole("shares", shares, at_least=0) for name, shares in saved["charges"]})
        if new and budget is not None:
            self._copy_into(self._recent or budget, new, path)
        self.released |= released
        self.forgotten = max(self.forgotten, whole("forgotten", saved.get("forgotten", 0), at_least=0))
        if budget is not None:
            self._share_mark(budget, unrecorded=had != budget.identity())

    def _share_mark(self, budget: Book, unrecorded: bool) -> None:
        """A budget that joins an endless series late cannot be given the values that were forgotten.

        It gets the mark instead, so that an older copy does not draw those windows again. A budget's records
        never change, so each higher mark is a new one.
        """
        mark = 0
        for label in (f"forgotten {number}" for number in count(1)):
            found = budget.recorded(self.id, [label])
            if not found and unrecorded and self.forgotten > mark:
                name, shares = next(iter(self.charges.items()))
                note: dict[str, Outcome] = {label: Sheet({"windows": self.forgotten})}
                found = budget.record(self._charge(name, shares, None), note)
            if not isinstance(sheet := found.get(label), Sheet):
                break
            mark = int(sheet.contents.get("windows", 0))
        self.forgotten = max(self.forgotten, mark)

    def _copy_into(self, budget: Book | Recent, releases: dict[str, Outcome], path: Path) -> None:
        """Record those of the releases from `path` that the budget lacks, each under its charge."""
        recorded = budget.recorded(self.id, list(releases))
        for label, release in recorded.items():
            if releases[label] != release:
                raise ValueError(
                    f"{path} and the budget hold different values for release {label}. Two copies of the "
                    "query have each made it, and the budget has counted only one."
                )
        missing = {label: release for label, release in releases.items() if label not in recorded}
        for name, shares in self.charges.items():
            charge = self._charge(name, shares, None)
            if missing and len(self.charges) == 1:  # a series pays once for all its labels
                budget.record(charge, missing)
            elif name in missing:  # a query names each charge after its label
                budget.record(charge, {name: missing[name]})
