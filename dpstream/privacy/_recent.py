"""What a budget in memory remembers of a series without an end.

A budget records releases so that copies of a query repeat them. A ledger has a disk for that. In memory they
would pile up for ever, so only the latest are kept, with a mark below which no copy may draw.
"""

import threading
from collections.abc import Iterable
from weakref import WeakKeyDictionary

from ._budget import Book, Charge
from ._release import Outcome

_lock = threading.Lock()
_by_book: WeakKeyDictionary[Book, dict[str, "Recent"]] = WeakKeyDictionary()


class Recent:
    """For one series. `recorded` and `record` stand in for a `Book`'s."""

    def __init__(self) -> None:
        self.forgotten = 0
        self._releases: dict[str, Outcome] = {}

    @classmethod
    def of(cls, book: Book, query: str) -> "Recent":
        with _lock:
            return _by_book.setdefault(book, {}).setdefault(query, cls())

    def recorded(self, _query: str, labels: list[str]) -> dict[str, Outcome]:
        with _lock:
            return {label: self._releases[label] for label in labels if label in self._releases}

    def record(self, _charge: Charge, drawn: dict[str, Outcome]) -> dict[str, Outcome]:
        with _lock:
            return {label: self._releases.setdefault(label, new) for label, new in drawn.items()}

    def forget(self, before: int, labels: Iterable[str]) -> None:
        """`labels` are those of windows before this one."""
        with _lock:
            self.forgotten = max(self.forgotten, before)
            for label in labels:
                self._releases.pop(label, None)
