"""A table's `state.sqlite`. It is that of a series (../_state.py), with application id "DPST", and:

    series    `summary` is the empty tally, which holds the seed
    cells     (number, pane, sketch): a row for each segment of the store and each pane that it has totals of.
              `number` names the segment, and `sketch` is the `Segment` as JSON. No user's totals are here
    steps     (label, contents): JSON, the noisy panes and chosen bounds that later windows must use again
    bounds    (first, bounds): JSON, the bounds of the windows in that row of `releases`

Steps are committed with the releases that first used them, so no released pane or bound is drawn again.
"""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from dpstream.privacy._release import Sheet

from .._codec import Codec
from .._reader import Partial
from .._state import State


class Segment(NamedTuple):
    """A folder of parcels that never changes."""

    number: int
    #: How many merges have made it.
    level: int
    rows: int
    first_pane: int

    @property
    def name(self) -> str:
        return f"{self.number:016x}"

    def cells(self, panes: Iterable[int]) -> list[Partial]:
        return [(self.number, pane, json.dumps(self).encode()) for pane in panes]


class TableState(State):
    _kind, _application_id = "SparkTable", int.from_bytes(b"DPST")
    _own_tables = (
        "CREATE TABLE steps (label TEXT PRIMARY KEY, contents TEXT NOT NULL)",
        "CREATE TABLE bounds (first INTEGER PRIMARY KEY, bounds TEXT NOT NULL)",
    )

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, Codec(pickled=False))

    def segments(self, panes: range = range(2**62)) -> list[Segment]:
        """Those that have totals of any of these panes."""
        query = "SELECT DISTINCT sketch FROM cells WHERE pane >= ? AND pane < ?"
        return [Segment(*json.loads(text)) for (text,) in self._all(query, panes.start, panes.stop)]

    def swap(self, segments: Iterable[Segment], cells: list[Partial]) -> None:
        """Put a merged segment's cells in the place of the segments that it was made from."""
        with self._transaction():
            self._db.executemany("DELETE FROM cells WHERE number = ?", [(each.number,) for each in segments])
            self._db.executemany("INSERT INTO cells VALUES (?, ?, ?)", cells)

    def steps(self) -> dict[str, Sheet]:
        return {label: Sheet(json.loads(text)) for label, text in self._all("SELECT * FROM steps")}

    def record_table(
        self, windows: range, lines: str, oldest_pane: int, steps: Mapping[str, Sheet], bounds: Any
    ) -> None:
        """As `record`. `steps` are all those that later windows may need."""
        with self._transaction():
            self._record(windows, lines, oldest_pane)
            self._db.execute("DELETE FROM bounds WHERE first NOT IN (SELECT first FROM releases)")
            self._db.execute("INSERT INTO bounds VALUES (?, ?)", (windows.start, json.dumps(bounds)))
            had = {label for (label,) in self._all("SELECT label FROM steps")}
            self._db.executemany(
                "DELETE FROM steps WHERE label = ?", [(each,) for each in had - steps.keys()]
            )
            new = ((label, json.dumps(steps[label].contents)) for label in steps.keys() - had)
            self._db.executemany("INSERT INTO steps VALUES (?, ?)", new)

    def bounds(self, since: int) -> list[Any]:
        """One for each row that `releases` gives."""
        query = "SELECT bounds FROM bounds JOIN releases USING (first) WHERE first >= ? ORDER BY first"
        return [json.loads(text) for (text,) in self._all(query, since)]
