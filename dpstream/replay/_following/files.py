"""Following files. A file is known by the rows that were read from it, as its name and inode may change."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from threading import Event
from typing import Any

from dpstream._time.units import LAST, SECOND, now
from dpstream.replay._cells._block import Block
from dpstream.replay._cells._columns import Parsed, parse
from dpstream.replay._errors import LogError, RowWarning
from dpstream.replay._following.listing import Listing, is_rotation, packing
from dpstream.replay._following.snapshot import HEAD_BYTES, Identity, Snapshot, moved
from dpstream.replay._formats import format_for
from dpstream.replay._position import FileMark, Mark
from dpstream.replay._request import Request
from dpstream.replay._sources._content import Content
from dpstream.replay._sources._lines import Lines
from dpstream.replay._sources._shortcut import Shortcut

#: A file that has not been written to for this long is taken to be whole.
QUIET = 5 * SECOND


@dataclass(eq=False)
class _Track:
    """One file. It has no `saved` until a row has been read from it."""

    saved: FileMark | None = None
    snapshot: Snapshot | None = None  # the latest that is known to hold what was read
    finished: tuple[int, int] | None = None  # the version that was read to its end
    states: dict[str, Any] = field(default_factory=dict)  # for a Shortcut


class Files:
    """All the files and folders of a run. `observe` and `read` may fail, and then be tried again."""

    def __init__(
        self,
        paths: Sequence[str],
        request: Request,
        marks: Sequence[FileMark],
        since: int | None,
        stop: Event,
    ) -> None:
        self._listing, self._request, self._stop = Listing(paths), request, stop
        self._tracks = [_Track(mark) for mark in marks]
        #: Rotated files that were last written by this time were there before the run, and are not read.
        self.since = since

    def close(self) -> None:
        self._listing.close()

    def marks(self) -> list[FileMark]:
        return [track.saved for track in self._tracks if track.saved is not None]

    def observe(self, closed: int) -> None:
        """Note every file's present end. No window that holds a time before `closed` is still open."""
        free = self._listing.look(self.since)
        if self.since is None:
            spares = (each for each in free.values() if each.role == "spare")  # a checkpoint may be one
            rotated = (s for s in spares if is_rotation(s.path, s.name.removesuffix(packing(s.name))))
            self.since = max((each.written for each in rotated), default=0)
        deleted = [free.pop(identity) for identity, each in list(free.items()) if not each.status.st_nlink]
        seen = list(free.values())
        placed = self._placed(free, closed)
        for track, (snapshot, _) in placed.items():
            snapshot.pin(track.snapshot)
        placed |= {_Track(): (new, False) for new in self._new(list(free.values()), seen)}
        self._adopt(placed, deleted, closed)

    def _new(self, unknown: list[Snapshot], seen: list[Snapshot]) -> Iterator[Snapshot]:
        """Oldest first, and without any that is a copy being made of a file which is still there."""
        known = [each for each in seen if each not in unknown] if unknown else []
        for new in sorted(unknown, key=lambda s: (s.role == "named", s.written * (s.name != s.path))):
            if new.role != "spare":
                new.pin(None)
                # The original of a rotated file may itself have been renamed since it was copied.
                renamed = known if new.name != new.path else []
                originals = chain(renamed, (each for each in seen if is_rotation(new.path, each.path)))
                if not any(self._head(each).startswith(self._head(new)) for each in originals):
                    yield new

    def _placed(self, free: dict[Identity, Snapshot], closed: int) -> dict[_Track, tuple[Snapshot, bool]]:
        """Where each known file is now, and whether that is a copy that lacks its last rows."""
        placed, sought = {}, []
        for track in self._tracks:
            old, short = track.snapshot, track.saved is not None and track.saved.short
            new = None if old is None else free.get(old.identity)
            grown = track.saved is not None and not short
            if old and new and (new.version == old.version or (grown and new.continues(old))):
                placed[track] = free.pop(new.identity), short
            elif track.saved is not None:
                sought.append((track, track.saved))
        by_path = {each.path: each for each in free.values()}
        for anywhere in False, True:  # so that no file takes the place of another that begins alike
            for track, saved in sought:
                if track in placed:
                    continue
                others = sorted(free.values(), key=lambda s: s.role == "spare") if anywhere else []
                for each in others or filter(None, [by_path.get(saved.path)]):
                    if each.identity in free and (short := self._compare(each, saved)) is not None:  # type: ignore[assignment]
                        placed[track], track.finished, track.states = (
                            (free.pop(each.identity), short),
                            None,
                            {},
                        )
                        break
        for track, saved in sought:
            if track not in placed:
                _check_dispensable(saved, closed)
        return placed

    def _compare(self, snapshot: Snapshot, saved: FileMark) -> bool | None:
        """None if it is another file. True for a copy that was made before the last rows were written."""
        copied = saved.short or (snapshot.path != saved.path and snapshot.role == "log")
        if not self._holds(snapshot, saved.first):
            return None
        if copied and os.stat(snapshot.path).st_size != snapshot.size():  # it was listed when half copied
            raise moved(snapshot.path)
        if saved.first == saved.mark or self._holds(snapshot, saved.mark):
            return False
        with self._content(snapshot) as content:
            return True if copied and sum(map(len, content.chunks)) < saved.mark.offset else None

    def _holds(self, snapshot: Snapshot, mark: Mark) -> bool:
        form = self._request.format
        try:
            with self._content(snapshot) as content:
                if content.is_parquet:
                    next(format_for(content, self._request)(content, self._asked(snapshot), mark, False))
                else:
                    Lines(content.chunks, form.encoding, sniff=form.sniff).skip_to(mark, whole=False)
        except LogError:
            if not snapshot.continues(snapshot):
                raise
            return False
        return True

    def _head(self, snapshot: Snapshot) -> bytes:
        head = b""
        with self._content(snapshot) as content:
            while len(head) < HEAD_BYTES and (chunk := next(content.chunks, b"")):
                head += chunk
        return head[:HEAD_BYTES]

    def _adopt(
        self, placed: dict[_Track, tuple[Snapshot, bool]], deleted: list[Snapshot], closed: int
    ) -> None:
        read = {t.snapshot.identity for t in self._tracks if t.snapshot is not None and t.saved is not None}
        for each in deleted:
            self._listing.let_go(each.identity)
            if each.size() and each.identity not in read:
                warnings.warn(
                    f"{each.path} was deleted before it was read. Only a copy of it counts.",
                    RowWarning,
                    stacklevel=1,
                )
        for track in self._tracks:
            if track not in placed and track.saved and track.saved.role == "away" and track.snapshot is None:
                warnings.warn(
                    f"{track.saved.path} was moved away, so no more of it is read.", RowWarning, stacklevel=1
                )
        self._tracks = []
        for track, (snapshot, short) in placed.items():
            if snapshot.role != "named" and snapshot.written < closed and track.finished == snapshot.version:
                self._listing.let_go(snapshot.identity)
                if snapshot.role == "away":
                    continue
            self._tracks.append(track)
            track.snapshot = snapshot
            if track.saved is not None:
                where = {"path": snapshot.path, "role": snapshot.role, "written": _latest(track, snapshot)}
                track.saved = track.saved._replace(**where, short=short)  # type: ignore[arg-type]

    def read(self) -> Iterator[Parsed]:
        """Up to the observed ends. Whenever it yields, `marks` have just moved past what it yields."""
        for track in self._tracks:
            snapshot = track.snapshot
            if snapshot and track.finished != snapshot.version and not (track.saved and track.saved.short):
                try:
                    yield from self._rows(track, snapshot)
                except LogError as error:
                    raise (
                        error if error.file else LogError(error.cause, file=snapshot.path, line=error.line)
                    ) from None

    def _rows(self, track: _Track, snapshot: Snapshot) -> Iterator[Parsed]:
        asked = self._asked(snapshot)
        with self._content(snapshot, Shortcut(track.states, snapshot.chunks_from)) as content:
            for block in format_for(content, asked)(content, asked, track.saved and track.saved.mark, False):
                if not isinstance(block, Block):
                    continue
                if block.mark.unfinished:
                    # It may be half written, unless it is a sound row that cannot go on or is left alone.
                    if (parsed := _if_sound(block, asked)) is None:
                        break
                    closed = content.is_packed or block.remarks.reading.startswith("JSON")
                    if not closed and (snapshot.role == "named" or now() - snapshot.written < QUIET):
                        return
                else:
                    parsed = parse(block, asked, snapshot.path)
                first = block.mark if track.saved is None else track.saved.first
                times = parsed.fields.get("times")
                dated = 0 if times is None else int(times.view("int64").max(initial=0))
                latest = max(_latest(track, snapshot), dated)
                track.saved = FileMark(snapshot.path, snapshot.role, latest, first, block.mark)
                yield parsed
                _keep_only(track)
        _keep_only(track)
        track.finished = snapshot.version

    def _asked(self, snapshot: Snapshot) -> Request:
        return (
            replace(self._request, partitions=snapshot.partitions) if snapshot.partitions else self._request
        )

    @contextmanager
    def _content(self, snapshot: Snapshot, shortcut: Shortcut | None = None) -> Iterator[Content]:
        form = self._request.format
        with ExitStack() as stack:
            is_text = form.kind not in (None, "parquet")
            yield Content(snapshot, stack, self._stop, sniff=form.sniff, is_text=is_text, shortcut=shortcut)


def _latest(track: _Track, snapshot: Snapshot) -> int:
    """When the file was last written, or the time of a row that was dated later than that."""
    known = track.saved is not None and track.saved.written <= LAST  # a run that did not follow noted no time
    return max(snapshot.written, track.saved.written if track.saved and known else 0)


def _keep_only(track: _Track) -> None:
    for digest in [d for d in track.states if track.saved is None or d != track.saved.mark.digest]:
        del track.states[digest]


def _if_sound(block: Block, request: Request) -> Parsed | None:
    try:
        parsed = parse(block, request, "")
    except LogError:
        return None
    return None if parsed.skipped else parsed


def _check_dispensable(saved: FileMark, closed: int) -> None:
    """A file that is nowhere may have had more rows, or its rows may come again in another."""
    if saved.role == "named":
        raise LogError(
            "it has been truncated, rewritten or deleted, and no file beside it begins with the rows that "
            "were read, so rows could be lost or counted twice. Put the rotated file in the same folder, "
            "under a name that begins as this one does, or start again with a new --checkpoint.",
            file=saved.path,
        )
    if saved.role != "away" and saved.written >= closed:
        raise LogError(
            "it has been changed or removed while its rows' windows are open, so rows could be lost or "
            "counted twice. Restore it, or start again with a new --checkpoint.",
            file=saved.path,
        )
