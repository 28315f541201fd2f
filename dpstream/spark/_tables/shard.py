"""The executors' work. Tasks keep nothing and draw no noise, so Spark may retry or duplicate them at will.

Between tasks, a tally's rows of int64 travel as bytes, in Spark rows of two kinds. A parcel has rows of one
shard, which is a byte of their key: the secret code of the user, or for a label that of its group. A block
has all the rows that there are for its keys, added up.
"""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dpstream.privacy._tables.question import Question
from dpstream.privacy._tables.slots import pane_frame
from dpstream.query._tally.kernels import FAN, SLOT, TOTALS, Ints, scatter
from dpstream.query._tally.reading import Reader
from dpstream.query._tally.tally import Tally
from sketches._core.input import arrow

from .._tasks import tables
from .rows import Rows

#: A row with a `pane` holds nothing, and only says that some parcel has totals of that pane.
PARCELS = "shard int, totals binary, labels binary, pane long"
BLOCKS = "totals binary, labels binary"
NUMBERS = "place long, code long, points long"
LABELS = "labels string"
_SHARD_SHIFT = 32  # `Totals` deals by the bytes below this one, and sorts by those above


class Shard(Tally):
    """The tally of one task. After `read_from`, it answers for those blocks instead of its own rows."""

    _blocks: Callable[[], Iterable[Ints]]

    def load(self, batch: Any) -> None:
        """Add the rows in a batch of parcels or blocks."""
        for name, totals in ("totals", self._totals), ("labels", self._labels.rows):
            if name in batch.schema.names:
                totals.add(_rows(batch[name], totals.width))

    def blocks(self) -> Iterator[Any]:
        import pyarrow as pa

        for name, rows in self._settled():
            yield pa.RecordBatch.from_pydict(_columns(name, rows, np.array([len(rows)])))

    def parcels(self) -> Iterator[Any]:
        import pyarrow as pa

        panes: set[int] = set()
        for name, rows in self._settled():
            if name == "totals":
                panes.update(np.unique(rows[:, SLOT] // pane_frame(0).end).tolist() if self.schedule else [0])
            ends = scatter(rows, _SHARD_SHIFT, dealt := np.empty_like(rows))
            shards = np.flatnonzero(np.diff(ends, prepend=0)).astype(np.int32)
            columns = _columns(name, dealt, ends[shards])
            yield pa.RecordBatch.from_pydict(
                {"shard": shards, **columns, "pane": pa.nulls(len(shards), "int64")}
            )
        if panes:
            columns = _columns("totals", np.empty((0, TOTALS), np.int64), np.zeros(len(panes), np.int64))
            shards = np.arange(len(panes), dtype=np.int32) % FAN
            yield pa.RecordBatch.from_pydict({"shard": shards, **columns, "pane": sorted(panes)})

    def _settled(self) -> Iterator[tuple[str, Ints]]:
        for name, totals in ("totals", self._totals), ("labels", self._labels.rows):
            yield from ((name, rows) for rows in totals.blocks())

    def read_from(self, batches: Iterable[Any]) -> None:
        self._blocks = lambda: (_rows(batch["totals"], self._totals.width) for batch in batches if len(batch))

    def reader(self) -> Reader:
        return Reader(self.question, self._layout, self._blocks, self.codes)


@dataclass(frozen=True)
class Tasks:
    """Functions for `mapInArrow`. `recipe` is a broadcast of `recipe_of`. Windows are open from `first`."""

    recipe: Any
    first: int

    def _shard(self) -> Shard:
        from pyspark import TaskContext

        if (task := TaskContext.get()) is not None:
            os.environ.setdefault("DPSTREAM_THREADS", str(task.cpus()))  # the other cores have tasks too
        question, memory, seed = self.recipe.value
        shard = Shard(question, memory, seed, {})
        shard.expire(self.first)
        return shard

    def _loaded(self, batches: Iterable[Any]) -> Shard:
        shard = self._shard()
        for batch in batches:
            shard.load(batch)
        return shard

    def pack(self, on_invalid: str, horizon: int, batches: Iterable[Any]) -> Iterator[Any]:
        """From the result of `Rows.select` to parcels."""
        shard = self._shard()
        rows = Rows(shard.question, on_invalid)
        for table in tables(batches):
            if (block := rows.block(table, horizon)).count:
                shard.add([block])
            if shard.nbytes > shard.memory // 4:  # sooner than spill what the shuffle will write anyway
                yield from shard.parcels()
                shard = self._shard()
        yield from shard.parcels()

    def repack(self, batches: Iterable[Any]) -> Iterator[Any]:
        """From parcels to fewer, without what has cancelled or expired."""
        return self._loaded(batches).parcels()

    def settle(self, batches: Iterable[Any]) -> Iterator[Any]:
        """From all the parcels of some shards to blocks."""
        return self._loaded(batches).blocks()

    def votes(self, arguments: Any, batches: Iterable[Any]) -> Iterator[Any]:
        """From blocks to a frame's place, a group's code and its points."""
        (shard := self._shard()).read_from(batches)
        return (_numbers(*columns) for columns in shard.votes(*arguments.value))

    def arrays(
        self, answer: Callable[..., list[Ints]], arguments: Any, batches: Iterable[Any]
    ) -> Iterator[Any]:
        """From blocks to an array's place in the `answer`, an entry's place in that, and its value."""
        (shard := self._shard()).read_from(batches)
        for place, array in enumerate(answer(shard, *arguments.value)):
            entries = np.flatnonzero(array)
            yield _numbers(np.full(len(entries), place), entries, array.reshape(-1)[entries])

    def labels(self, codes: Any, batches: Iterable[Any]) -> Iterator[Any]:
        """From blocks to the labels that have these codes, as JSON."""
        import pyarrow as pa

        found = self._loaded(batches).labels(codes.value)
        yield pa.RecordBatch.from_pydict({"labels": [json.dumps(list(found.items()))]})


def recipe_of(tally: Tally) -> tuple[Question, int, bytes]:
    """What makes an empty tally with the same secret seed."""
    return tally.question, tally.memory, bytes.fromhex(tally.saved_state()["seed"])


def _numbers(*columns: Ints) -> Any:
    import pyarrow as pa

    return pa.RecordBatch.from_arrays(list(map(pa.array, columns)), ["place", "code", "points"])


def _columns(name: str, rows: Ints, ends: Ints) -> dict[str, Any]:
    """The columns `totals` and `labels`. The one that is named has the rows, cut at `ends`."""
    import pyarrow as pa

    def column(data: Any, sizes: Ints) -> Any:
        buffers = pa.py_buffer(np.append(0, sizes)), pa.py_buffer(data)
        return pa.Array.from_buffers(pa.large_binary(), len(ends), [None, *buffers]).cast(pa.binary())

    full, empty = partial(column, np.ascontiguousarray(rows, "<i8")), partial(column, b"")
    return {
        each: full(ends * 8 * rows.shape[1]) if each == name else empty(0 * ends)
        for each in ("totals", "labels")
    }


def _rows(column: Any, width: int) -> Ints:
    """All the rows in a binary column, copied out of Arrow's memory."""
    data, offsets = arrow.text_buffers(column) if len(column) else (np.empty(0, np.uint8), [0])
    return np.array(data[offsets[0] : offsets[-1]].view("<i8"), np.int64).reshape(-1, width)
