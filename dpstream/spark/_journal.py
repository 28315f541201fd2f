"""Spark's own files in a checkpoint, kept in step with `state.sqlite` through a power cut.

Spark syncs nothing. So `sync` does, before a micro-batch is committed to the state, and lists in the state
what it has synced. A power cut can then tear or lose only files that are not on the list, and none of those
is needed: without them Spark plans the next micro-batch afresh, or repeats the last one, which the reader
skips.
"""

import json
import os
import shutil
import zlib
from contextlib import suppress
from pathlib import Path

from dpstream._durable import sync_tree

from ._state import State


class Journal:
    """Opening it takes the folder back to the last moment that is known to be whole."""

    def __init__(self, folder: Path, state: State) -> None:
        self.folder, self._state = folder, state
        self._stamps: dict[Path, tuple[int, int, int]] = {}
        self._sums: dict[Path, int] = {}
        self._recover()
        self.sync()

    @property
    def unfinished(self) -> bool:
        """Whether the next query starts by repeating a micro-batch that an earlier one planned."""
        return max(self._log("offsets"), default=-1) > max(self._log("commits"), default=-1)

    @property
    def stateful(self) -> bool:
        return (self.folder / "state").exists()

    def goes_back(self, batch: int) -> bool:
        """Whether this micro-batch takes a source to an offset that it had left, among those still logged."""
        log, entries = self._log("offsets"), []
        for number in sorted(number for number in log if number <= batch):
            with suppress(FileNotFoundError):  # Spark purges old entries in the background
                entries.append(log[number].read_bytes().splitlines()[2:])  # a line for each source
        sources = zip(*entries, strict=False)
        return any(offsets[-1] in offsets[:-2] and offsets[-1] != offsets[-2] for offsets in sources)

    def sync(self) -> None:
        """Make all that Spark has written durable, and list it in the state."""
        while (stamps := self._stamped()) != self._stamps or not self._listed():
            fresh = {path for path, stamp in stamps.items() if self._stamps.get(path) != stamp}
            sums = {path: self._sums[path] for path in stamps.keys() - fresh}
            for path in fresh:
                with suppress(FileNotFoundError):
                    sums[path] = _checksum(path)
            sync_tree(self.folder, fresh.__contains__)
            self._stamps, self._sums = {path: stamps[path] for path in sums}, sums
            self._state.note_synced({self._name(path): value for path, value in sums.items()})

    def _listed(self) -> bool:
        listed = self._state.synced
        return listed is not None and len(listed) == len(self._sums)

    def _stamped(self) -> dict[Path, tuple[int, int, int]]:
        """Without hidden files, which are drafts and Hadoop's checksums."""
        stamps = {}
        for path in self._files():
            if not path.name.startswith("."):
                with suppress(FileNotFoundError):
                    status = path.stat()
                    stamps[path] = status.st_ino, status.st_size, status.st_mtime_ns
        return stamps

    def _recover(self) -> None:
        batch, synced = self._state.batch, self._state.synced
        offsets, commits = self._log("offsets"), self._log("commits")
        if max(commits, default=-1) > batch or (batch >= 0 and batch not in offsets):
            raise ValueError(
                f"in {self.folder.parent}, Spark's offsets and the sketches are from different moments, so "
                "events would be lost or counted twice. Restore the whole folder from one copy."
            )
        files = set(self._files())
        planned = {path for number, path in offsets.items() if number > batch}
        kept = self._unlisted(files, planned) if synced is None else self._verified(files, planned, synced)
        # A commit is written after the state's own, so a whole one is true, whether it was synced or not.
        kept = {path for path in kept if path.parent != self.folder / "commits"}
        kept |= set(filter(_whole_commit, commits.values()))
        if batch >= 0 and commits.get(batch) not in kept:
            kept -= planned
        for path in files - kept:
            path.unlink()
        if self.stateful and kept.isdisjoint(offsets.values()):  # Spark will not begin on top of state
            shutil.rmtree(self.folder / "state")
        if files - kept:
            sync_tree(self.folder, lambda _: False)

    def _verified(self, files: set[Path], planned: set[Path], synced: dict[str, int]) -> set[Path]:
        """The files that are as they were synced. The list stands in for Hadoop's checksums, which go."""
        listed = {path for path in files if self._name(path) in synced}
        changed = {path for path in listed if _checksum(path) != synced[self._name(path)]}
        for path in changed - planned:
            # A repeated micro-batch writes its commit and its state again.
            if not self._name(path).startswith(("commits/", "state/")):
                raise ValueError(
                    f"{path} has changed since it was synced, so events could be lost or counted twice. "
                    "Restore the whole checkpoint from one copy."
                )
        return listed - changed

    def _unlisted(self, files: set[Path], planned: set[Path]) -> set[Path]:
        """What to keep of a checkpoint that has no list. Hadoop's checksums stay, for Spark to check."""
        kept = {path for path in files - planned if not path.name.startswith(".") and path.stat().st_size}
        kept |= {path for path in files if self._name(path).startswith("sources/") and path.name[0] != "."}
        return kept | (files & {path.with_name(f".{path.name}.crc") for path in kept})

    def _files(self) -> list[Path]:
        return [Path(folder, name) for folder, _, names in os.walk(self.folder) for name in names]

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def _log(self, name: str) -> dict[int, Path]:
        """The micro-batches that Spark has planned ("offsets") or finished ("commits")."""
        return {int(path.name): path for path in self.folder.glob(f"{name}/*") if path.name.isdigit()}


def _checksum(path: Path) -> int:
    value = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            value = zlib.crc32(block, value)
    return value


def _whole_commit(path: Path) -> bool:
    """A version on one line, and a JSON object on the next."""
    version, _, body = path.read_bytes().partition(b"\n")
    try:
        return version.startswith(b"v") and isinstance(json.loads(body), dict)
    except ValueError:
        return False
