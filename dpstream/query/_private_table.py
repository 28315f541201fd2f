"""Private tables by user and group. dpstream/privacy/_tables/allotment.py has the claim and its proof."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self

from dpstream.metrics import Total
from dpstream.privacy._budget import Budget
from dpstream.privacy._release import Sheet
from dpstream.privacy._tables.plan import TablePlan
from dpstream.privacy._tables.publisher import TablePublisher
from dpstream.privacy._tables.question import SUFFIXES, Metric

from ._private import Private
from ._scheduled_engine import ScheduledEngine
from ._table_result import Result
from ._tally.design import TableDesign


class TableEngine(ScheduledEngine[Any]):
    kind = "PrivateTable"
    design_type = TableDesign
    publisher: TablePublisher
    _design: Any

    @classmethod
    def resumed(cls, path: Path, state: dict[str, Any], budget: Budget | None) -> Self:
        self = super().resumed(path, state, budget)
        try:
            self.summary.settle()
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        return self

    def cautions(self) -> Iterator[str]:
        for name, design in self._design.sketched.items():
            alpha = self.summary.question.sketched[name].template.chosen_alpha()
            if alpha is not None and alpha < design.plan.alpha:
                yield f"the alpha={alpha:g} of {name}'s template is not used. Pass alpha= to Sketched."

    def releases(self, until: Any, use: Callable[[Result], Any]) -> Any:
        """What `use` makes of the windows that end by `until`. If it fails, they come again."""

        def answer(windows: range, sheets: list[Sheet]) -> Any:
            result = self._result(windows, sheets)
            for doubt in self._doubts(result):
                warnings.warn(doubt, stacklevel=5)
            return use(result)

        return self._release(until, partial(self.publisher.publish, self.summary), answer)

    def _result(self, windows: range, sheets: list[Sheet]) -> Result:
        question = self.summary.question
        return Result(
            question,
            [(k, sheet.contents) for k, sheet in zip(windows, sheets, strict=True)],
            [name + suffix for name in question.metrics for suffix in SUFFIXES],
            {
                name: getattr(self.plan, name)
                for name in ("epsilon", "delta", "confidence", "protected", "noise")
            },
        )

    def _forget(self, before: int) -> None:
        self.publisher.forget_before(before)

    def _doubts(self, result: Result) -> Iterator[str]:
        """What the released bounds suggest is wrong."""
        for measure in self._design.allotment.measures:
            bounds = [sheet["bounds"][measure.name] for _, sheet in result.windows if sheet["bounds"]]
            chosen = isinstance(measure.metric, Total) and measure.metric.limit is None
            if chosen and bounds and sorted(bounds)[len(bounds) // 2] < 2**-10:
                yield (
                    f"the bound chosen for {measure.name} is only {max(bounds):.3g}. Unless the amounts "
                    "are that small, there were too few users to choose it from, and the totals are cut far "
                    "short. Give it a limit."
                )


class PrivateTable(Private[TableEngine]):
    """Publishes several `metrics` by group, and protects everything that one user did.

    `user` names the column that identifies a person, or several; None protects single rows. With `per`, such
    as "1d", one user's rows of one period are protected. `by` names the columns to group by. `groups` is a
    public list of the groups to show, and None lets the data nominate them, privately. `max_groups` is the
    most groups that a user is expected in.

    With `time`, `span`, `step`, `start`, `end` and `calendar` it is a series of windows, as for
    `PrivateSeries`. `epsilon` and `delta` pay for the whole. Past `memory`, state spills to temporary files.
    docs/tables.md is the guide.

    >>> from dpstream.metrics import Count, Users
    >>> table = PrivateTable({"people": Users(), "visits": Count()}, user="id", by="shop", epsilon=1.0)
    >>> table.update_many({"id": range(3000), "shop": ["north", "south", "south"] * 1000})
    >>> table.update({"id": "ann", "shop": "ann's own"})
    >>> table.query()["shop"].to_pylist()  # false alarms: 1e-6
    ['north', 'south']
    """

    _engine_type = TableEngine

    def __init__(
        self,
        metrics: Mapping[str, Metric],
        *,
        user: Any,
        by: Any = None,
        epsilon: float,
        delta: float = 1e-6,
        confidence: float = 0.95,
        groups: Any = None,
        max_groups: int | None = None,
        time: str | None = None,
        span: Any = None,
        step: Any = None,
        start: Any = None,
        end: Any = None,
        per: Any = None,
        calendar: Any = None,
        memory: int | str | None = None,
        budget: Budget | None = None,
    ) -> None:
        self._start(TableEngine(TableDesign.among(locals()), budget))

    @property
    def plan(self) -> TablePlan:  # type: ignore[override]
        """What is protected, how users are bounded and the noise. It is public, and no data changes it."""
        plan: TablePlan = self._engine.plan
        return plan

    def update(self, record: Mapping[str, Any]) -> None:
        """Add one row, which maps the names of columns to values."""
        self._engine.summary.update(record)

    def update_many(self, frame: Any) -> None:
        """Add rows, all or nothing, from pandas, Polars, Arrow, a dict of columns or some records."""
        self._engine.summary.update_many(frame)

    def query(self, until: Any = None) -> Any:
        """A pyarrow Table: `start` and `end` for a series, the `by` columns as text, and three a metric.

        The first call spends the whole budget. A window is released once: asking again returns the same rows,
        whatever has arrived since. A series gives the windows that end by `until`, which must not depend on
        the rows. If it has no end, it gives only those that it has not given yet. The schema's metadata has
        the bounds that were used, as JSON under "dpstream".
        """
        return self._engine.releases(until, Result.arrow)

    def __repr__(self) -> str:
        return f"<PrivateTable of {self._engine.publisher.description}: epsilon {self.plan.epsilon:g}>"
