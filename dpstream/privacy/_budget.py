"""A privacy budget that several queries share."""

import decimal
import math
import os
import threading
from fractions import Fraction
from typing import Any, NamedTuple

from sketches._core.params import brief

from ._release import Outcome
from ._terms import typed


class BudgetExceeded(RuntimeError):
    """A release would spend more than is left. Nothing was spent and nothing was released."""


class Charge(NamedTuple):
    """One spend. `query` and `name` identify it, so that a repeat after a crash is not paid twice."""

    query: str
    name: str
    epsilon: Fraction
    delta: Fraction
    description: str
    #: The most charges that this query may ever make; None for no limit of its own.
    limit: int | None


def rounded_down(amount: Fraction) -> str:
    """Six digits of what is left, which can be typed back in and spent.

    >>> rounded_down(Fraction(2, 3)), rounded_down(Fraction(1, 2))
    ('0.666666', '0.5')
    """
    digits = decimal.Context(prec=6, rounding=decimal.ROUND_DOWN).divide(amount.numerator, amount.denominator)
    return f"{float(digits):g}"


def checked_totals(epsilon: object, delta: object) -> tuple[Fraction, Fraction | None]:
    total = typed("the budget's epsilon", epsilon, above=0)
    return total, None if delta is None else typed("the budget's delta", delta, at_least=0, below=1)


class Book:
    """What a publisher asks of a budget. This one is in memory, and a ledger's is in a file."""

    def __init__(self, epsilon: Fraction, delta: Fraction | None) -> None:
        self.epsilon, self.delta = epsilon, delta
        self._lock = threading.Lock()
        self._process = os.getpid()
        self._paid: dict[str, set[str]] = {}
        self._releases: dict[tuple[str, str], Outcome] = {}
        self._spent = Fraction(0), Fraction(0)

    def spent(self) -> tuple[Fraction, Fraction]:
        return self._spent

    def identity(self) -> str:
        """What a saved query remembers of its budget."""
        return "memory"

    def admits(self, charge: Charge, paid: set[str], spent: tuple[Fraction, Fraction]) -> bool:
        """Whether the charge is new, given the names that its query has paid. Raises if it does not fit."""
        if charge.name in paid:
            return False
        if charge.limit is not None and len(paid) >= charge.limit:
            raise BudgetExceeded(f"the budget shows that this query has made its {charge.limit} release(s).")
        for name, cost, used, total in (
            ("epsilon", charge.epsilon, spent[0], self.epsilon),
            ("delta", charge.delta, spent[1], self.delta),
        ):
            if total is not None and used + cost > total:
                raise BudgetExceeded(
                    f"this release needs {name} {float(cost):g}, but only {rounded_down(total - used)} "
                    f"of the budget's {float(total):g} is left, which is {float(used + cost - total):.3g} "
                    "too little."
                )
        return True

    def pay(self, charge: Charge) -> None:
        """Spend, unless this very charge has been paid."""
        if os.getpid() != self._process:
            raise RuntimeError("a forked copy of a Budget cannot be spent. Between processes, use a Ledger.")
        with self._lock:
            paid = self._paid.setdefault(charge.query, set())
            if self.admits(charge, paid, self._spent):
                paid.add(charge.name)
                self._spent = self._spent[0] + charge.epsilon, self._spent[1] + charge.delta

    def recorded(self, query: str, labels: list[str]) -> dict[str, Outcome]:
        """Those of a query's releases that have been made already."""
        return {label: self._releases[query, label] for label in labels if (query, label) in self._releases}

    def record(self, charge: Charge, drawn: dict[str, Outcome]) -> dict[str, Outcome]:
        """Keep new releases. Returns the ones that stand, which are another copy's if it came first."""
        with self._lock:
            return {
                label: self._releases.setdefault((charge.query, label), new) for label, new in drawn.items()
            }


class Budget:
    """Total `epsilon`, and `delta` if given, for all the queries that take it as `budget=`.

    Spends add up exactly, as the decimals that were typed. With `delta=None` the deltas are added up in
    `spent_delta` but not limited. It is safe to share between threads; between processes use a `Ledger`.

    >>> from dpstream import privatize
    >>> budget = Budget(1)
    >>> for _ in range(10):
    ...     _ = privatize(lambda *_: 7, None, sensitivity=1, epsilon=0.1, deterministic=True, budget=budget)
    >>> budget.spent, budget.remaining
    (1.0, 0.0)
    """

    def __init__(self, epsilon: float, delta: float | None = None) -> None:
        self._book = Book(*checked_totals(epsilon, delta))

    @property
    def epsilon(self) -> float:
        """The total."""
        return float(self._book.epsilon)

    @property
    def delta(self) -> float | None:
        """The total, if there is one."""
        return None if self._book.delta is None else float(self._book.delta)

    @property
    def spent(self) -> float:
        """The epsilon spent so far."""
        return float(self._book.spent()[0])

    @property
    def spent_delta(self) -> float:
        """The delta spent so far."""
        return float(self._book.spent()[1])

    @property
    def remaining(self) -> float:
        """The epsilon left, rounded down, so that a query can be given all of it."""
        left = self._book.epsilon - self._book.spent()[0]
        nearest = float(left)
        while Fraction(repr(nearest)) > left > 0:  # a query reads a float as the decimal that it prints as
            nearest = math.nextafter(nearest, 0)
        return nearest

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: epsilon {self.spent:g} of {self.epsilon:g} spent>"

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a copy of a Budget could be spent again. Between processes, use a Ledger.")


def book_of(budget: object) -> Book:
    if not isinstance(budget, Budget):
        raise TypeError(f"budget must be a Budget or a Ledger, not {brief(budget)}.")
    return budget._book  # noqa: SLF001 - users hold a Budget, and must find no way on it to record a release
