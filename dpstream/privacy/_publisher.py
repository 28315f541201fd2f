"""The single output point: every estimate becomes a release here, and only after it is paid for."""

import math
import secrets
from collections.abc import Callable, Mapping
from dataclasses import asdict
from decimal import Decimal
from fractions import Fraction
from numbers import Rational, Real
from pathlib import Path
from typing import Any

from sketches._core.params import whole
from sketches._core.protocols import Reading

from ._budget import Book, Budget, BudgetExceeded, Charge, book_of
from ._mechanisms.base import Mechanism, cut
from ._mechanisms.purified import Purified
from ._release import Release
from ._terms import Terms, exactly

#: For each public label, a way to get what its release is to read.
Readings = Mapping[str, Callable[[], Reading]]


class Publisher:
    """Makes one query's releases, at most one for each public label."""

    def __init__(self, terms: Terms, mechanism: Mechanism, budget: Budget | None, description: str) -> None:
        self._book = None if budget is None else book_of(budget)
        self.terms, self.mechanism, self.budget, self.description = terms, mechanism, budget, description
        self.id = secrets.token_hex(16)
        self.charges: dict[str, int] = {}  # the shares that each paid for
        self.released: dict[str, Release] = {}
        self.replayed = 0  # how many of the latest call's releases had been made before
        self._delta = Fraction(0) if mechanism.pure else terms.delta_each

    @property
    def _at_once(self) -> bool:
        """Gaussian releases compose in zCDP, so they have an (epsilon, delta) only all together."""
        return self.mechanism.goal.gaussian

    def next_shares(self) -> int:
        """What the next of a query's planned releases must be charged."""
        return (0 if self.charges else self.terms.releases) if self._at_once else 1

    @property
    def budget_identity(self) -> str | None:
        """What a checkpoint remembers of the budget."""
        return None if self._book is None else self._book.identity()

    def publish(self, readings: Readings, name: str, shares: int, limit: int | None) -> list[Release]:
        """The releases for these labels, drawing only those that were not made before.

        They are paid for by the charge called `name`, which is made once and costs `shares` releases:
        the most that one event can affect among all that it ever pays for. `limit` bounds the charges.
        """
        wanted = {label: reading for label, reading in readings.items() if label not in self.released}
        self.replayed = len(readings) - len(wanted)
        if self.mechanism.planned_only:
            limit = min(limit or self.terms.releases, self.terms.releases)
        if wanted:
            self._pay(name, shares, limit)
            made = {} if self._book is None else self._book.recorded(self.id, list(wanted))
            drawn = {label: self._draw(reading) for label, reading in wanted.items() if label not in made}
            if self._book is not None and drawn:
                drawn = self._book.record(self._charge(name, shares, limit), drawn)
            self.released |= made | drawn
            self.replayed += len(made)
        return [self.released[label] for label in readings]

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

    def _draw(self, reading: Callable[[], Reading]) -> Release:
        chosen = self.mechanism

        def read() -> object:
            nonlocal chosen
            chosen = self.mechanism.choose(state := reading())
            return chosen.read(state)

        exact, fault = _evaluate(read)
        # A pure claim allows no outcome that only some inputs can reach, and an error would be one.
        if fault and not isinstance(chosen, Purified):
            raise RuntimeError(
                f"the algorithm {fault}, so nothing was released, and the budget for it is spent. "
                "The details may show data, so they are withheld: to see them, call the algorithm directly."
            )
        ceiling = self.terms.max_value or math.inf
        value = min(chosen.sample(exact), ceiling)
        lower, upper = chosen.band.interval(value)
        alone = self._charge("", self.terms.releases if self._at_once else 1, None)
        return Release(
            value=value,
            lower=lower,
            upper=min(upper, ceiling),
            confidence=self.terms.confidence,
            epsilon=float(alone.epsilon),
            delta=float(alone.delta),
            mechanism=self.terms.mechanism,
        )

    def undo_point(self) -> Callable[[], None]:
        """A function that forgets the spends and releases made from now on. The budget does not forget."""
        charges, released = dict(self.charges), dict(self.released)

        def undo() -> None:
            self.charges, self.released = charges, released

        return undo

    def saved(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "budget": self.budget_identity,
            "charges": [[name, shares] for name, shares in self.charges.items()],
            "released": [[label, asdict(release)] for label, release in self.released.items()],
        }

    def learn(self, saved: dict[str, Any], path: Path) -> None:
        """Take in, and pay for, what the copy of this query at `path` has spent and released."""
        had, budget = saved["budget"], self._book
        if had is not None and (budget is None or had not in ("memory", budget.identity())):
            needed = "a budget" if had == "memory" else "the ledger that it was saved with"
            raise ValueError(f"{path} needs {needed}, or its spends would go uncounted.")
        released = {str(label): Release(**fields) for label, fields in saved["released"]}
        new = {label: release for label, release in released.items() if label not in self.released}
        self.settle({str(name): whole("shares", shares, at_least=0) for name, shares in saved["charges"]})
        if new and budget is not None:
            self._copy_into(budget, new, path)
        self.released |= released

    def _copy_into(self, budget: Book, releases: dict[str, Release], path: Path) -> None:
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


def _evaluate(estimate: Callable[[], object]) -> tuple[Fraction, str]:
    """The estimate cut to [0, LARGEST]; or 0, and what went wrong in words that hold no data."""
    try:
        value = estimate()
        if not isinstance(value, Real | Decimal):
            return Fraction(0), "did not return a number"
        if not isinstance(value, Rational) and not math.isfinite(value):
            return Fraction(0), "did not return a finite number"
        return cut(exactly(value)), ""
    except MemoryError:
        return Fraction(0), "ran out of memory"
    except Exception:
        return Fraction(0), "raised an exception"
