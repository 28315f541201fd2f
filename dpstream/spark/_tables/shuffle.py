"""The `TableReading` of rows that are spread over executors.

Claim. Its answers are those of one `Tally` with the same seed that had all the rows.
Proof. A task gives each row the key that such a tally would, which is the secret code of the user's spelling.
Spark's own equality and hashing see only a byte of that key, so all of a user's totals reach one task,
whatever their types, collations or partitions were. That task adds them up into one block, and no later step
cuts a block. Each answer is a sum of integers over users (query/_tally/reading.py), so the blocks' add up.

The blocks are computed once, and Spark is made to forget how. So the passes of one release all read the same
rows, even if the source changes meanwhile. If a block is lost, the release fails.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from dpstream.privacy._tables.allotment import Measure, Vote
from dpstream.privacy._tables.bounding import Floats, Ints
from dpstream.privacy._tables.question import Label
from dpstream.privacy._tables.slots import Frame
from sketches._core.protocols import Reading

from .._internals import freed
from .._tasks import LARGE_ROWS, broadcast, task_settings
from .shard import BLOCKS, LABELS, NUMBERS, Shard, Tasks


def by_shard(parcels: Any) -> Any:
    """Adaptive execution may join these partitions, but never splits one."""
    return parcels.repartition("shard").select("totals", "labels")


@contextmanager
def shuffled(parcels: Any, tasks: Tasks, settings: dict[str, str]) -> Iterator["Shuffled"]:
    """`settings` are for the tasks that make the parcels."""
    spark = parcels.sparkSession
    with task_settings(
        spark, settings
    ):  # under adaptive execution, those tasks run here and the others below
        blocks = by_shard(parcels).mapInArrow(tasks.settle, BLOCKS).localCheckpoint(eager=False)
    with freed(blocks), task_settings(spark, LARGE_ROWS):
        blocks.write.format("noop").mode("overwrite").save()
        yield Shuffled(blocks, tasks)


class Shuffled:
    """Only sums over all the users come to the driver, and only the labels that it asks for."""

    def __init__(self, blocks: Any, tasks: Tasks) -> None:
        self._blocks, self._tasks, self._spark = blocks, tasks, blocks.sparkSession

    def _added(self, work: Callable[..., Any], *arguments: Any) -> tuple[Ints, Ints, Ints]:
        with broadcast(self._spark, arguments) as sent:
            parts = self._blocks.select("totals").mapInArrow(partial(work, sent), NUMBERS)
            sums = parts.groupBy("place", "code").sum("points").toArrow()
        places, codes, points = (np.array(column.to_numpy(), np.int64) for column in sums.columns)
        return places, codes, points

    def _arrays(
        self, answer: Callable[..., Any], shapes: list[tuple[int, int]], *arguments: Any
    ) -> list[Ints]:
        places, entries, points = self._added(partial(self._tasks.arrays, answer), *arguments)
        arrays = [np.zeros(shape, np.int64) for shape in shapes]
        for place, array in enumerate(arrays):
            array.reshape(-1)[entries[places == place]] = points[places == place]
        return arrays

    def votes(self, frames: Sequence[Frame], vote: Vote) -> Iterator[tuple[Ints, Ints, Ints]]:
        found = self._added(self._tasks.votes, frames, vote)
        return iter([found] if len(found[0]) else [])

    def labels(self, codes: Ints) -> dict[int, Label]:
        if not len(codes):
            return {}
        with broadcast(self._spark, codes) as sent:
            rows = (
                self._blocks.select("labels").mapInArrow(partial(self._tasks.labels, sent), LABELS).collect()
            )
        return {code: tuple(label) for (found,) in rows for code, label in json.loads(found)}

    def exceeding(self, frames: Sequence[Frame], measures: Sequence[Measure]) -> list[Ints]:
        shapes = [(len(frames), len(measure.candidates)) for measure in measures]
        return self._arrays(Shard.exceeding, shapes, frames, measures)

    def sums(
        self, frames: Sequence[Frame], measures: Sequence[Measure], bounds: Sequence[Floats]
    ) -> list[Ints]:
        cells = sum(len(frame.groups) for frame in frames)
        return self._arrays(Shard.sums, [(len(m.noises), cells) for m in measures], frames, measures, bounds)

    def sketch(self, name: str, window: int, group: Label) -> Reading:
        raise TypeError("a SparkTable has no sketches.")
