"""The executors' work: one partial sketch for each partition, group and pane, merged across partitions.

Tasks keep nothing and draw no noise, so Spark may retry or duplicate them at will.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dpstream._time.schedule import Schedule
from dpstream.window._by_time.time_store import run_starts
from sketches._core.sketch import Sketch

from ._codec import Codec
from ._columns import Columns
from ._tasks import MANY_ROWS, tables, task_settings

#: A group's number, and a pane's.
Cell = tuple[int, int]

_SCHEMA = "number long, pane long, sketch binary"
_OUTPUT_BYTES = 1 << 24


@dataclass(frozen=True)
class Partials:
    """`prototype` is a broadcast of the empty sketch's bytes, and `live` the windows not yet released."""

    prototype: Any
    live: Schedule
    columns: Columns
    codec: Codec

    def collect(self, selected: Any) -> list[tuple[int, int, bytes]]:
        """One merged sketch for each cell that has events in a batch DataFrame from `Columns.select`."""
        with task_settings(selected.sparkSession, MANY_ROWS):
            partials = selected.mapInArrow(self._sketched, _SCHEMA).repartition("number", "pane")
            # Not through Arrow, where a batch of many large sketches could pass the limit of 2 GB.
            return list(partials.rdd.mapPartitions(self._merged).collect())

    def _sketched(self, batches: Iterable[Any]) -> Iterator[Any]:
        import pyarrow as pa

        cells: dict[Cell, Sketch] = {}
        sketch = self.codec.loads(self.prototype.value)
        for table in tables(batches):
            self._feed(cells, sketch, table)
        rows, size = [], 0
        while cells:
            (group, pane), sketch = cells.popitem()
            data = self.codec.dumps(sketch)
            rows.append({"number": group, "pane": pane, "sketch": data})
            size += len(data)
            if size >= _OUTPUT_BYTES or not cells:
                yield pa.RecordBatch.from_pylist(rows)
                rows, size = [], 0

    def _feed(self, cells: dict[Cell, Sketch], sketch: Sketch, table: Any) -> None:
        events, times, groups = self.columns.events(table, sketch)
        panes = self.live.pane_of(times)
        held = self.live.holds(panes)
        if not held.all():
            events, panes, groups = events.take(held), panes[held], groups[held]
        if not len(panes):
            return
        first = int(panes.min())
        width = int(panes.max()) - first + 1
        places = groups * width + (panes - first)
        if (places[1:] < places[:-1]).any():
            places = places.astype(np.min_scalar_type(places.max()))  # numpy sorts short integers by radix
            order = np.argsort(places, kind="stable")
            events, places = events.take(order), places[order]
        for start, stop in pairwise([*run_starts(places), len(places)]):
            group, pane = divmod(int(places[start]), width)
            cell = group, first + pane
            if cell not in cells:
                cells[cell] = sketch.fresh()
            cells[cell].absorb(events.take(slice(start, stop)))

    def _merged(self, partials: Iterable[Any]) -> Iterator[tuple[int, int, bytes]]:
        cells: dict[Cell, bytes | Sketch] = {}  # bytes until a second partial comes
        for group, pane, data in partials:
            held = cells.get((group, pane))
            if held is None:
                cells[group, pane] = bytes(data)
            else:
                cells[group, pane] = held = self.codec.loads(held) if isinstance(held, bytes) else held
                held.merge(self.codec.loads(data))
        while cells:
            (group, pane), held = cells.popitem()
            yield group, pane, held if isinstance(held, bytes) else self.codec.dumps(held)
