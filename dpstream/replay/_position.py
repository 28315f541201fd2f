"""How far a log has been read, in a form that can be saved."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from dpstream.replay._errors import LogError

_VERSION, _LIVE_VERSION = 1, 2  # the second has topics or followed files


class Mark(NamedTuple):
    """The consumed part of one file."""

    offset: int  # bytes of text, once decompressed and in UTF-8; rows, for Parquet
    digest: str  # MurmurHash3 (x64, 128 bits) of those bytes; of the whole file, for Parquet
    line: int  # the number of the next line
    unfinished: str = ""  # "line" when no line end followed, "quote" when a quote was still open


class TopicMark(NamedTuple):
    topic: str
    identity: str  # the broker's id for it, which a new topic of the same name does not get
    offsets: tuple[int, ...]  # of the next message, for each partition


class FileMark(NamedTuple):
    """A file that is followed, as it was last seen."""

    path: str
    role: str  # see Snapshot
    written: int  # when, in microseconds
    first: Mark  # after its first rows
    mark: Mark
    short: bool = False  # it is now a copy, which lacks the last rows that were read


class Position(NamedTuple):
    files: tuple[Mark, ...] = ()  # without `names`, all but the last were read to their ends
    rows: int = 0
    skipped: int = 0
    clipped: int = 0
    names: tuple[str, ...] = ()  # of those files, if the run has a folder
    topics: tuple[TopicMark, ...] = ()
    followed: tuple[FileMark, ...] = ()
    since: int | None = None  # see Files; None unless files are followed

    @classmethod
    def load(cls, saved: Mapping[str, Any], files: int, topics: int = 0) -> Self:
        try:
            if saved["version"] not in (_VERSION, _LIVE_VERSION):
                raise LogError(f"the saved position has version {saved['version']!r}. Upgrade dpstream.")
            marks, names = tuple(Mark(*mark) for mark in saved["files"]), tuple(saved.get("names", ()))
            read = tuple(TopicMark(name, id, tuple(offsets)) for name, id, offsets in saved.get("topics", ()))
            followed = tuple(
                FileMark(path, role, written, Mark(*first), Mark(*mark), short)
                for path, role, written, first, mark, short in saved.get("followed", ())
            )
            live = (read, followed, saved.get("since"))
            position = cls(marks, saved["rows"], saved["skipped"], saved["clipped"], names, *live)
            every = [*marks, *(mark for file in followed for mark in (file.first, file.mark))]
            counts = [*position[1:4], *(mark.offset for mark in every), *(mark.line for mark in every)]
            counts += [position.since or 0, *(offset for topic in read for offset in topic.offsets)]
            sound = all(type(count) is int and 0 <= count < 2**62 for count in counts)
            sound &= not names or len(names) == len(marks) == len({n for n in names if type(n) is str})
        except LogError:
            raise
        except (KeyError, TypeError, ValueError):
            sound = False
        if not sound:
            raise LogError("the saved position is damaged. Pass a Batch.position as it was given.")
        if len(marks) > files and not names:
            raise LogError(
                f"the saved position is in file {len(marks)}, but this run names only {files}. Name the same "
                "files in the same order."
            )
        if len(read) > topics or (followed and not files):
            missing = f"the topic {read[-1].topic}" if len(read) > topics else followed[0].path
            raise LogError(f"the saved position is in {missing}, but this run does not name it. Name it.")
        return position


class Tracker:
    """The position of a run under way. `names` has one for every file of the run, or none."""

    def __init__(self, start: Position, names: list[str]) -> None:
        self._marks = [list(mark) for mark in start.files]
        self._names = names
        self.counts = start.rows, start.skipped, start.clipped
        self.topics, self.followed, self.since = list(start.topics), list(start.followed), start.since

    def reach(self, file: int, mark: Mark) -> None:
        self._marks[file : file + 1] = [list(mark)]

    def count(self, rows: int, skipped: int, clipped: int) -> None:
        self.counts = self.counts[0] + rows, self.counts[1] + skipped, self.counts[2] + clipped

    def save(self) -> dict[str, Any]:
        counts = dict(zip(("rows", "skipped", "clipped"), self.counts, strict=True))
        names = {"names": self._names[: len(self._marks)]} if self._names else {}
        live: dict[str, Any] = {}
        if self.topics:
            live["topics"] = [[each.topic, each.identity, list(each.offsets)] for each in self.topics]
        if self.followed or self.since is not None:
            followed = [[*each[:3], list(each.first), list(each.mark), each.short] for each in self.followed]
            live |= {"followed": followed, "since": self.since}
        version = _LIVE_VERSION if live else _VERSION
        return {"version": version, "files": self._marks.copy(), **counts, **names, **live}


def changed(how: str = "the part that was already read has changed") -> LogError:
    return LogError(
        f"{how}, so the run cannot resume. Restore the file, or start again with a new --checkpoint."
    )
