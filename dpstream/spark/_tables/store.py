"""Where a stream's totals wait for their windows: folders of Parquet files that executors read and write.

Each try at a micro-batch writes a segment under a new name, and Spark keeps one try of each task. A segment
counts only once the state lists it, which is committed with the micro-batch's number. So a row counts once,
whatever fails, and whatever the state does not list can be removed.
"""

import re
import secrets
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dpstream._durable import make_folder, sync_tree

from .._internals import hadoop_files
from .._reader import Partial
from .._tasks import LARGE_ROWS, task_settings
from .shard import PARCELS, Tasks
from .shuffle import by_shard
from .state import Segment, TableState

#: So many segments of one level become one of the next, so a row is rewritten only a few times.
_MERGED_AT = 16


class Store:
    """A folder of one table's own, on any file system that Spark can reach."""

    def __init__(self, spark: Any, folder: str, state: TableState) -> None:
        self._spark, self._state = spark, state
        self._path, self._files = hadoop_files(spark, folder)
        self._folder = self._files.makeQualified(self._path(folder))
        self._local: Path | None = None
        if self._files.getScheme() == "file":
            self._local = Path(self._files.pathToFile(self._folder).getPath())
        if not {segment.name for segment in state.segments()} <= self._names():
            raise self._incomplete()
        if self._local is not None:
            make_folder(self._local, 0o700)

    def _names(self) -> set[str]:
        if not self._files.exists(self._folder):
            return set()
        names = (status.getPath().getName() for status in self._files.listStatus(self._folder))
        return {name for name in names if re.fullmatch("[0-9a-f]{16}", name)}

    def _address(self, segment: Segment) -> str:
        return str(self._path(self._folder, segment.name).toString())

    def _parcels(self, segments: Sequence[Segment]) -> Any:
        if not segments:
            return self._spark.createDataFrame([], PARCELS)
        reader = self._spark.read.schema(PARCELS).options(ignoreMissingFiles=False, ignoreCorruptFiles=False)
        # Spark takes the paths that it reads as patterns.
        return reader.parquet(*(re.sub(r"[][{}*?\\]", r"\\\g<0>", self._address(each)) for each in segments))

    def read(self, segments: Sequence[Segment]) -> Any:
        """Their parcels. Spark would pass over a file that has gone, so they are counted."""
        parcels = self._parcels(segments)
        if segments and parcels.count() != sum(segment.rows for segment in segments):
            raise self._incomplete()
        return parcels

    def write(self, parcels: Any, settings: dict[str, str], level: int = 0) -> list[Partial]:
        """The cells of a new segment, which is durable but does not count yet."""
        segment = Segment(secrets.randbits(63), level, 0, 0)
        with task_settings(parcels.sparkSession, settings):
            parcels.write.parquet(self._address(segment))
        if self._local is not None:
            sync_tree(self._local / segment.name)
        written = self._parcels([segment])
        if not written.inputFiles():  # Spark writes a file even for no rows
            raise ValueError(
                f"the driver cannot see what executors wrote to {self._folder.toString()}. "
                "Pass a store= that is the same folder on every machine."
            )
        counts = dict(written.groupBy("pane").count().collect())
        panes = sorted(counts.keys() - {None})
        return segment._replace(rows=sum(counts.values()), first_pane=min(panes, default=0)).cells(panes)

    def tidy(self, tasks: Tasks, oldest_pane: int) -> None:
        """Leave no totals of earlier panes in any file, and not many segments."""
        if stale := [each for each in self._state.segments() if each.first_pane < oldest_pane]:
            self._merge(stale, tasks, max(each.level for each in stale))
        levels = defaultdict(list)
        for segment in self._state.segments():
            levels[segment.level].append(segment)
        for level, segments in levels.items():
            if len(segments) >= _MERGED_AT:
                self._merge(segments, tasks, level + 1)
        for name in self._names() - {segment.name for segment in self._state.segments()}:
            self._files.delete(self._path(self._folder, name), True)

    def _merge(self, segments: list[Segment], tasks: Tasks, level: int) -> None:
        merged = by_shard(self.read(segments)).mapInArrow(tasks.repack, PARCELS)
        self._state.swap(segments, self.write(merged, LARGE_ROWS, level))

    def _incomplete(self) -> ValueError:
        return ValueError(
            f"{self._folder.toString()} lacks totals that the checkpoint lists, so rows would be lost. "
            "Pass the store= that it was written with, or restore both from the same moment."
        )
