"""The files that a followed run can see at one moment, the rotated ones among them."""

import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import PurePath
from typing import IO

from dpstream.replay._errors import LogError
from dpstream.replay._following.snapshot import Identity, Snapshot
from dpstream.replay._sources import source_for
from dpstream.replay._sources._content import PACKED_SUFFIXES
from dpstream.replay._sources._folders import entries_of
from dpstream.replay._sources._local import LocalFile

_NOT_A_FILE = "only a file, a folder or a topic can be followed. Write to a file."
_ROLES = ["named", "log", "spare", "away"]
_NUMBER, _DATE = r"[._-]\d[\dT:._-]*", r"[._-]\d{4}-?\d\d-?\d\d[\dT:._-]*"


def packing(path: str) -> str:
    suffix = PurePath(path).suffix
    return suffix if suffix.lower() in PACKED_SUFFIXES else ""


def is_rotation(path: str, original: str) -> bool:
    """Whether it has a name that rotation or compression would give to the original.

    >>> names = "a.log.1", "a.log-20240131.gz", "a-2024-01-31.log", "a-2.log"
    >>> [is_rotation(name, "a.log") for name in names]
    [True, True, True, False]
    """
    stem, suffix = map(re.escape, os.path.splitext(original))
    pattern = f"{stem}{suffix}({_NUMBER})?|{stem}{_DATE}{suffix}"
    return path != original and re.fullmatch(pattern, path.removesuffix(packing(path))) is not None


class Listing:
    """It keeps each named file open, so that one which is moved to another folder can still be finished."""

    def __init__(self, paths: Sequence[str]) -> None:
        for path in paths:
            if not isinstance(source_for(path), LocalFile):
                raise LogError(_NOT_A_FILE, file=path)
        paths = [os.path.abspath(path) for path in paths]
        self._folders = [path for path in paths if os.path.isdir(path)]
        self._named = [path for path in paths if path not in self._folders]
        self._held: dict[Identity, tuple[str, IO[bytes]]] = {}

    def close(self) -> None:
        for identity in list(self._held):
            self.let_go(identity)

    def let_go(self, identity: Identity) -> None:
        if identity in self._held:
            self._held.pop(identity)[1].close()

    def look(self, since: int | None) -> dict[Identity, Snapshot]:
        """Rotated files that were last written by the time `since` are spare, and with None all are."""
        found = [*self._in_folders()]
        for path in self._named:
            with suppress(FileNotFoundError):  # it has been renamed, and the next has not been made yet
                found.append(self._hold(path))
            found += _beside(path, since)
        for path, file in self._held.values():
            found.append(Snapshot(path, path, os.fstat(file.fileno()), "away", held=file))
        snapshots: dict[Identity, Snapshot] = {}
        for snapshot in sorted(found, key=lambda each: _ROLES.index(each.role)):
            first = snapshots.setdefault(snapshot.identity, snapshot)
            if first.role == "spare" and snapshot.role == "away":  # it was the named file, whatever it is now
                first.role = "log"
        return snapshots

    def _in_folders(self) -> Iterator[Snapshot]:
        for entry in entries_of(self._folders, may_be_empty=True):
            yield Snapshot(entry.path, entry.path, os.stat(entry.path), "log", entry.partitions)

    def _hold(self, path: str) -> Snapshot:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise LogError(_NOT_A_FILE, file=path)
        file = open(path, "rb", buffering=0)  # noqa: SIM115
        snapshot = Snapshot(path, path, os.fstat(file.fileno()), "named", held=file)
        if snapshot.identity in self._held:
            file.close()
        snapshot.held = self._held.setdefault(snapshot.identity, (path, file))[1]
        return snapshot


def _beside(path: str, since: int | None) -> Iterator[Snapshot]:
    folder, stem = os.path.dirname(path), PurePath(path).stem
    with os.scandir(folder) as listing:
        items = [item for item in listing if item.name.startswith(stem) and item.path != path]
    for item in items:
        with suppress(FileNotFoundError):
            if stat.S_ISREG((status := item.stat()).st_mode):
                name = path.removesuffix(packing(path)) + packing(item.path)
                new = since is not None and status.st_mtime_ns // 1000 > since
                yield Snapshot(
                    item.path, name, status, "log" if new and is_rotation(item.path, path) else "spare"
                )
