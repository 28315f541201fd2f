"""Private releases of a sketch or a window."""

import warnings
from typing import Any

from dpstream.privacy._budget import Budget
from dpstream.privacy._design import Design
from dpstream.privacy._publisher import Publisher
from dpstream.privacy._release import Release
from dpstream.privacy._terms import Terms
from sketches._core.custom import as_summary
from sketches._core.summary import Summary

from ._engine import Engine
from ._private import Private


class QueryEngine(Engine[Summary]):
    kind = "PrivateQuery"
    publisher: Publisher

    def release(self, at: Any) -> Release:
        """The next of the planned releases."""
        with self._recording():
            moment, read = self.summary.reader(at)
            label = f"{len(self.publisher.charges) + 1} {moment}".strip()
            return self.publisher.publish(
                {label: read}, label, self.publisher.next_shares(), self.terms.releases
            )[0]

    def named_release(self, name: str) -> Release:
        """The release of this name. Each new name costs the whole of the terms again."""
        with self._recording():
            return self.publisher.publish(
                {name: self.summary.reader(None)[1]}, name, self.terms.releases, None
            )[0]

    def last(self) -> Release | None:
        with self._lock:
            return next(reversed(self.publisher.released.values()), None)


class PrivateQuery(Private[QueryEngine]):
    """Feeds its own copy of an empty sketch or window, and releases the answer with noise.

    All its `releases` together are (`epsilon`, `delta`)-private for one event added, removed or
    replaced. With probability `confidence`, each is within `alpha * f + plan.additive` of the exact f.
    The template's own accuracy and seed are not used. docs/privacy.md compares the mechanisms.

    `max_weight` bounds an event's absolute weight where the sensitivity depends on it. `max_value` is a
    public bound at which answers are cut. `allow_measured` accepts a sketch whose sizing is not all proved.
    `memory` is a ceiling, in bytes or as text such as "8MB", which is filled with the most accurate table.

    >>> from sketches import KNWL0
    >>> users = PrivateQuery(KNWL0(), epsilon=1.0, confidence=1 - 1e-7)
    >>> users.update_many(range(5000))
    >>> users.update(17, -1)
    >>> release = users.query()
    >>> release.lower <= 4999 <= release.upper
    True
    """

    _engine_type = QueryEngine

    def __init__(
        self,
        template: Any,
        epsilon: float,
        delta: float = 1e-6,
        alpha: float = 0.1,
        confidence: float = 0.95,
        mechanism: str = "smooth",
        releases: int = 1,
        max_weight: int = 1,
        max_value: float | None = None,
        *,
        budget: Budget | None = None,
        allow_measured: bool = False,
        memory: int | str | None = None,
    ) -> None:
        terms = Terms.among(locals())
        self._start(QueryEngine(Design.of(terms, as_summary(template)), budget))

    def update(self, item: Any, weight: int = 1, **time: Any) -> None:
        """Add one event. A window by time also takes `time=`."""
        self._engine.summary.update(item, weight, **time)

    def update_many(self, items: Any, weights: Any = None, **times: Any) -> None:
        """Add a batch, all or nothing. A window by time also takes `times=`."""
        self._engine.summary.update_many(items, weights, **times)

    def query(self, *, at: Any = None) -> Release:
        """Spend one release, whether or not events have arrived. A window by time needs `at=`.

        Raises `BudgetExceeded` once `releases` have been made, or if the shared budget is too low.
        """
        release = self._engine.release(at)
        if self._engine.publisher.replayed:
            warnings.warn("this release was recorded earlier, so later events are not in it.", stacklevel=2)
        return release

    @property
    def last(self) -> Release | None:
        """The latest release again, at no cost; None before the first."""
        return self._engine.last()
