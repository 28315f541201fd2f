"""The driver's half of a table: the publisher of `PrivateTable`, with its steps kept in the checkpoint."""

import json
import warnings
from collections.abc import Iterator

from dpstream._time.units import iso
from dpstream.privacy._budget import Budget
from dpstream.privacy._release import Sheet
from dpstream.privacy._tables.publisher import CHARGE, TableReading
from dpstream.privacy._tables.question import Question
from dpstream.query._private_table import TableEngine
from dpstream.query._table_result import Result
from dpstream.query._tally.design import TableDesign

from .._output import Fields
from .._run import panes_in
from .state import TableState

#: How much is drawn at a time. Files are cut there, so it must not depend on the groups that the data has.
_CELLS_AT_ONCE, _ASSUMED_GROUPS = 1_000_000, 4000


class _Wording(TableEngine):
    """`PrivateTable`'s rows and warnings, for sheets that were drawn elsewhere."""

    def worded(self, windows: range, sheets: list[Sheet]) -> tuple[Result, list[str]]:
        result = self._result(windows, sheets)
        return result, list(self._doubts(result))


class TableReleases:
    """The design's tally stays empty, and only supplies the seed and the question."""

    def __init__(self, design: TableDesign, budget: Budget | None) -> None:
        self._adopt(design, budget)

    def _adopt(self, design: TableDesign, budget: Budget | None) -> None:
        self.design, self.question = design, design.summary.question
        self._publisher = design.publisher(budget, design.description)
        self._publisher.endless = self.question.endless

    def attach(self, state: TableState, on_invalid: str) -> None:
        """Save the seed in a new checkpoint, or take over an old one's."""
        design, publisher = self.design, self._publisher
        terms = {name: value for name, value in design.terms.saved().items() if name != "memory"}
        parameters = self.question.saved() | terms | {"on_invalid": on_invalid}
        parameters["budget"] = publisher.budget_identity
        if (identity := state.id) is None:
            publisher.check_affordable()
            state.begin(publisher.id, parameters, design.saved(), design.summary)
            return
        saved, summary = state.resume(parameters)
        summary.memory = design.summary.memory  # which no answer depends on
        self._adopt(TableDesign.restored(saved, summary), publisher.budget)
        self._publisher.id = identity
        if state.closed:
            self._publisher.settle({CHARGE: 1})

    def check_own(self, state: TableState) -> None:
        if state.id != self._publisher.id:
            raise ValueError("the checkpoint has been removed or replaced since this table was made.")

    def oldest_pane(self, closed: int) -> int:
        """The first that a window needs, once so many have been released."""
        schedule = self.question.schedule
        if closed == (1 if schedule is None else schedule.stop):
            return 2**62
        return panes_in(schedule, range(closed, closed + 1)).start

    def close(self, state: TableState, reading: TableReading, due: range) -> None:
        """Draw and commit these windows, which are the next ones."""
        publisher, wording = self._publisher, _Wording(self.design, None)
        listed = self.question.groups
        at_once = max(_CELLS_AT_ONCE // (_ASSUMED_GROUPS if listed is None else max(len(listed), 100)), 1)
        # Whatever a failed call drew is either in the budget, which repeats it, or was never seen.
        publisher.released = state.steps()
        publisher.forget(due.start, lambda _: True)
        for first in due[::at_once]:
            windows = range(first, min(first + at_once, due.stop))
            result, doubts = wording.worded(windows, publisher.publish(reading, windows))
            oldest = self.oldest_pane(windows.stop)
            if oldest == 2**62:
                publisher.forget(windows.stop, lambda _: False)
            else:
                publisher.forget_before(windows.stop)
            lines = "".join(_lines(result))
            state.record_table(windows, lines, oldest, publisher.released, result.metadata()["bounds"])
            for doubt in doubts:
                warnings.warn(doubt, stacklevel=5)


def fields_of(question: Question) -> Fields:
    texts = dict.fromkeys(question.by, "string")
    times = dict.fromkeys(("start", "end") if question.windows else (), "timestamp")
    return dict.fromkeys(question.headings, "double") | texts | times


def _lines(result: Result) -> Iterator[str]:
    times = result.times()
    texts = {time: iso(time) for time in {time for column in times.values() for time in column}}
    columns = {name: [texts[time] for time in column] for name, column in times.items()}
    rows = columns | result.labels() | result.values()
    return (json.dumps(dict(zip(rows, row, strict=True))) + "\n" for row in zip(*rows.values(), strict=True))
