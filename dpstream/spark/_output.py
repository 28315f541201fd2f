"""Committed releases as a folder of JSON Lines files, and as DataFrames.

A file is named after its first window's number, appears whole, and is never replaced. Each file starts where
the last one stopped, so any other series that writes here meets a name that is taken, and stops.
"""

import hashlib
import json
import re
import secrets
from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

from dpstream._durable import make_folder, sync_file, sync_folder

from ._internals import hadoop_files, sha256_of
from ._state import State

#: The columns of the releases, each with the name of its Spark type: timestamp, string, long or double.
Fields = dict[str, str]


def schema(fields: Fields, metadata: Mapping[str, Any] | None = None) -> Any:
    from pyspark.sql.types import StructType

    columns = [
        {"name": name, "type": kind, "nullable": True, "metadata": (metadata or {}).get(name, {})}
        for name, kind in fields.items()
    ]
    return StructType.fromJson({"fields": columns})


def as_frame(
    spark: Any, fields: Fields, files: Iterable[tuple[int, str]], metadata: Mapping[str, Any]
) -> Any:
    """A batch DataFrame of constants, so evaluating it again draws nothing."""
    import pyarrow as pa

    parts = [_as_table(fields, lines) for _, lines in files if lines]
    return spark.createDataFrame(pa.concat_tables(parts) if parts else [], schema(fields, metadata))


def _as_table(fields: Fields, lines: str) -> Any:
    import pyarrow as pa

    rows = json.loads("[" + lines.rstrip("\n").replace("\n", ",") + "]")  # JSON escapes any other line feed
    types = {"timestamp": pa.timestamp("us", "UTC"), "string": "string", "long": "int64", "double": "float64"}
    columns = {}
    for name, kind in fields.items():
        values = [row[name] for row in rows]
        if kind == "timestamp":
            values = list(map(cache(datetime.fromisoformat), values))
        columns[name] = pa.array(values, types[kind])
    return pa.table(columns)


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

    def stream(self, fields: Fields) -> Any:
        return self._spark.readStream.schema(schema(fields)).json(self._folder.toString())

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
            if sha256_of(self._spark, stream) != hashlib.sha256(data).hexdigest():
                raise self._taken()
        finally:
            stream.close()

    def _taken(self) -> ValueError:
        return ValueError(
            f"{self._folder.toString()} holds releases that this checkpoint did not make, and a window must "
            "not get a second value. Use the latest checkpoint of their series, or a new output."
        )
