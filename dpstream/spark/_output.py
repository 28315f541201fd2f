"""Committed releases as a folder of JSON Lines files, and as DataFrames.

A file is named after its first window's number, appears whole, and is never replaced. Each file starts where
the last one stopped, so any other series that writes here meets a name that is taken, and stops.
"""

import json
import re
import secrets
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

from dpstream._durable import make_folder, sync_file, sync_folder

from ._columns import Columns
from ._internals import hadoop_files
from ._state import State


def schema(columns: Columns) -> str:
    kind = "string" if isinstance(columns.groups[0], str) else "long"
    group = "" if columns.group is None else f"`group` {kind}, "
    numbers = "value double, lower double, upper double, confidence double, epsilon double, delta double"
    return f"`start` timestamp, `end` timestamp, {group}{numbers}, mechanism string"


def as_frame(spark: Any, columns: Columns, files: Iterable[tuple[int, str]]) -> Any:
    """A batch DataFrame of constants, so evaluating it again draws nothing."""
    import pyarrow as pa

    rows = [json.loads(line) for _, lines in files for line in lines.splitlines()]
    for row in rows:
        row.update({name: datetime.fromisoformat(row[name]) for name in ("start", "end")})
    return spark.createDataFrame(pa.Table.from_pylist(rows) if rows else [], schema(columns))


class Output:
    """A folder on any file system that Spark can reach. Opening it writes the releases that it lacks."""

    def __init__(self, spark: Any, folder: str, state: State) -> None:
        self._spark, self._state, self._written = spark, state, 0
        self._path, self._files = hadoop_files(spark, folder)
        self._folder = self._files.makeQualified(self._path(folder))
        self._local: Path | None = None
        if self._files.getScheme() == "file":
            self._files = self._files.getRawFileSystem()  # which leaves no checksum files for readers to skip
            self._local = Path(self._files.pathToFile(self._folder).getPath())
            make_folder(self._local)
        self._files.mkdirs(self._folder)
        # Every name is checked, since old files may have been removed and a new series would cut others.
        own = {self._file(first).getName() for first, _ in state.releases()}
        oldest = state.oldest_kept
        files = (name for name in self._names() if re.fullmatch(r"\d{6,}\.json", name))
        if any(name not in own and int(name.removesuffix(".json")) >= oldest for name in files):
            raise self._taken()
        self.flush()

    def _names(self) -> Iterable[str]:
        if self._local is not None:  # far quicker than two calls to the JVM for each
            return (path.name for path in self._local.iterdir())
        return (status.getPath().getName() for status in self._files.listStatus(self._folder))

    def stream(self, columns: Columns) -> Any:
        return self._spark.readStream.schema(schema(columns)).json(self._folder.toString())

    def flush(self) -> None:
        for first, lines in self._state.releases(self._written):
            self._write(self._file(first), lines.encode())
            self._written = first + 1

    def _file(self, first: int) -> Any:
        return self._path(self._folder, f"{first:06d}.json")

    def _write(self, path: Any, data: bytes) -> None:
        if not self._files.exists(path):
            draft = self._path(self._folder, f".{secrets.token_hex(8)}.draft")
            stream = self._files.create(draft, False)
            try:
                stream.write(data)
                stream.hsync()
            finally:
                stream.close()
            if self._local is not None:  # where `hsync` does not reach past a Mac's drive cache
                sync_file(self._local / draft.getName())
            if self._files.exists(path) or not self._files.rename(draft, path):
                self._files.delete(draft, False)
            if self._local is not None:
                sync_folder(self._local)
        stream = self._files.open(path)
        try:
            if bytes(stream.readAllBytes()) != data:
                raise self._taken()
        finally:
            stream.close()

    def _taken(self) -> ValueError:
        return ValueError(
            f"{self._folder.toString()} holds releases that this checkpoint did not make, and a window must "
            "not get a second value. Use the latest checkpoint of their series, or a new output."
        )
