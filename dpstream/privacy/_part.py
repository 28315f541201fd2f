"""Update-only shards of a private query."""

import secrets
from collections.abc import Iterable
from typing import Any

from sketches._core.entry import entry
from sketches._core.summary import Summary


class Part(entry.PartEntry):
    """Takes events in another thread or process, and goes back through the query's `merge`.

    It cannot be queried. It pickles, and its pickle is as sensitive as the data: it holds the seed.
    """

    def __init__(self, summary: Summary, query: str, identity: str | None = None) -> None:
        self._summary: Summary | None = summary
        self._query, self._id = query, identity or secrets.token_hex(16)
        self._pass_to(summary.update)

    def update_many(self, items: Any, weights: Any = None, **times: Any) -> None:
        """As the query's `update_many`."""
        self._open().update_many(items, weights, **times)

    def _open(self) -> Summary:
        if self._summary is None:
            raise ValueError("this part has been merged. Take a new one with part().")
        return self._summary

    def __reduce__(self) -> tuple[Any, ...]:
        return Part, (self._open(), self._query, self._id)

    def __repr__(self) -> str:
        return "<Part of a private query>"


class Parts:
    """Which of a query's parts have been merged. An event counted twice would have twice the sensitivity."""

    def __init__(self, merged: Iterable[str] = ()) -> None:
        self.merged = set(merged)

    def merge(self, part: Part, query: str, into: Summary) -> None:
        if not isinstance(part, Part):
            raise TypeError(f"merge takes a part that this query's part() made, not a {type(part).__name__}.")
        # A part shows workers nothing but its updates, so what it holds has no plain name.
        owner, identity, held = part._query, part._id, part._open  # noqa: SLF001
        if owner != query:
            raise ValueError("this part belongs to another query, with another seed.")
        if identity in self.merged:
            raise ValueError(
                "this part, or a copy of it, has been merged, and counting events twice would break the "
                "privacy claim. Call part() once for each task."
            )
        into.merge(held())
        self.merged.add(identity)
        part._summary = None  # noqa: SLF001
        part._pass_to(None)  # noqa: SLF001
