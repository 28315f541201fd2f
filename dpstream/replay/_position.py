"""How far a log has been read, in a form that can be saved."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from dpstream.replay._errors import LogError

_VERSION = 1


class Mark(NamedTuple):
    """The consumed part of one file."""

    offset: int  # bytes of text, once decompressed and in UTF-8; rows, for Parquet
    digest: str  # MurmurHash3 (x64, 128 bits) of those bytes; of the whole file, for Parquet
    line: int  # the number of the next line
    unfinished: str = ""  # "line" when no line end followed, "quote" when a quote was still open


class Position(NamedTuple):
    files: tuple[Mark, ...] = ()  # without `names`, all but the last were read to their ends
    rows: int = 0
    skipped: int = 0
    clipped: int = 0
    names: tuple[str, ...] = ()  # of those files, if the run has a folder

    @classmethod
    def load(cls, saved: Mapping[str, Any], files: int) -> Self:
        try:
            if saved["version"] != _VERSION:
                raise LogError(f"the saved position has version {saved['version']!r}. Upgrade dpstream.")
            marks, names = tuple(Mark(*mark) for mark in saved["files"]), tuple(saved.get("names", ()))
            position = cls(marks, saved["rows"], saved["skipped"], saved["clipped"], names)
            counts = [*position[1:4], *(mark.offset for mark in marks), *(mark.line for mark in marks)]
            sound = all(type(count) is int and 0 <= count < 2**62 for count in counts)
            sound &= not names or len(names) == len(marks) == len({n for n in names if type(n) is str})
        except (KeyError, TypeError):
            sound = False
        if not sound:
            raise LogError("the saved position is damaged. Pass a Batch.position as it was given.")
        if len(marks) > files and not names:
            raise LogError(
                f"the saved position is in file {len(marks)}, but this run names only {files}. Name the same "
                "files in the same order."
            )
        return position


class Tracker:
    """The position of a run under way. `names` has one for every file of the run, or none."""

    def __init__(self, start: Position, names: list[str]) -> None:
        self._marks = [list(mark) for mark in start.files]
        self._names = names
        self.counts = start.rows, start.skipped, start.clipped

    def reach(self, file: int, mark: Mark) -> None:
        self._marks[file : file + 1] = [list(mark)]

    def count(self, rows: int, skipped: int, clipped: int) -> None:
        self.counts = self.counts[0] + rows, self.counts[1] + skipped, self.counts[2] + clipped

    def save(self) -> dict[str, Any]:
        counts = dict(zip(("rows", "skipped", "clipped"), self.counts, strict=True))
        names = {"names": self._names[: len(self._marks)]} if self._names else {}
        return {"version": _VERSION, "files": self._marks.copy(), **counts, **names}


def changed(how: str = "the part that was already read has changed") -> LogError:
    return LogError(
        f"{how}, so the run cannot resume. Restore the file, or start again with a new --checkpoint."
    )
