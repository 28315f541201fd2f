"""The paths of a run as the sources to read: a folder stands for its logs."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple
from urllib.parse import unquote, unquote_to_bytes

from dpstream.replay._errors import LogError
from dpstream.replay._position import changed
from dpstream.replay._sources import Source, source_for
from dpstream.replay._sources._local import LocalFile

# Hidden files, the markers and checksums of jobs, notes, and files that are still being written.
_NO_LOG = re.compile(
    r"^(\.|_[^=]*$|~\$|readme(\.\w+)?$|thumbs\.db$|desktop\.ini$)"
    r"|(\.(crc|md5|sha\d*|md|tmp|temp|inprogress|partial|bak|_copying_)|~|\$folder\$)$",
    re.IGNORECASE,
)
# Such a table's folder keeps the files of rows that were deleted or rewritten.
_TABLE = re.compile(r"_delta_log|\.hoodie|.*\.metadata\.json")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Entry(NamedTuple):
    path: str
    source: Source
    label: str  # the same in every run: the argument's number, then the path within it if it is a folder
    partitions: Mapping[str, bytes]

    @property
    def in_folder(self) -> bool:
        return "/" in self.label


def entries_of(paths: Sequence[str], *, may_be_empty: bool = False) -> list[Entry]:
    entries: list[Entry] = []
    for number, path in enumerate(paths, 1):
        source = source_for(path)
        if isinstance(source, LocalFile) and os.path.isdir(path):
            if not (logs := _folder(path, number)) and not may_be_empty:
                raise LogError("this folder holds no logs. Check the path.", file=path)
            entries += logs
        else:
            entries.append(Entry(path, source, str(number), {}))
    return entries


def in_saved_order(entries: list[Entry], labels: Sequence[str]) -> list[Entry]:
    """Those that an earlier run began, as it read them, and then the new ones, wherever their names sort."""
    rest = {entry.label: entry for entry in entries}
    for label in labels:
        if label not in rest:
            number, _, name = label.partition("/")
            raise changed(f"{name or f'file {number}'} was read earlier, and is no longer in its place")
    return [*map(rest.pop, labels), *rest.values()]


def _folder(folder: str, number: int) -> list[Entry]:
    try:
        found = list(_walk(folder, (), set()))
    except OSError as error:
        raise LogError(f"it cannot be read ({error.strerror}).", file=error.filename or folder) from None
    # A link to a file that is also there, such as latest.log, would count its rows twice.
    files: dict[str, tuple[str, ...]] = {}
    for parts in sorted(found, key=lambda parts: os.path.islink(os.path.join(folder, *parts))):
        files.setdefault(os.path.realpath(os.path.join(folder, *parts)), parts)
    paths = {parts: os.path.join(folder, *parts) for parts in sorted(files.values())}
    return [
        Entry(path, LocalFile(path), "/".join([str(number), *parts]), _partitions(parts[:-1]))
        for parts, path in paths.items()
    ]


def _walk(folder: str, above: tuple[str, ...], visited: set[str]) -> Iterator[tuple[str, ...]]:
    if (real := os.path.realpath(folder)) in visited:
        return
    visited.add(real)
    with os.scandir(folder) as listing:
        items = sorted(listing, key=lambda item: (item.is_symlink(), item.name))
    for item in items:
        if _TABLE.fullmatch(item.name):
            raise LogError(
                "this is part of a Delta, Iceberg or Hudi table, whose files include deleted rows. Export "
                "the table as Parquet.",
                file=item.path,
            )
        if _NO_LOG.search(item.name) and not ("=" in item.name[1:] and item.name[0] != "." and item.is_dir()):
            continue
        if item.is_dir():
            yield from _walk(item.path, (*above, item.name), visited)
        elif item.stat().st_size and item.is_file():
            yield (*above, item.name)


def _partitions(folders: tuple[str, ...]) -> dict[str, bytes]:
    """Hive's columns, from folders named COLUMN=VALUE."""
    pairs = (name.split("=", 1) for name in folders if "=" in name[1:])
    return {
        unquote(column): b"" if value == _NULL_PARTITION else unquote_to_bytes(os.fsencode(value))
        for column, value in pairs
    }
