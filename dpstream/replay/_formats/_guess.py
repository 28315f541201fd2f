"""Checks on what was guessed from a log's first bytes, which may be a row's and not the file's.

Each check watches the whole stream, and stops the run if the other guess would have found rows in it. So of
two logs that differ in one row, either both are read in the same way, or one of them is refused.
"""

import codecs
import json
import re
from collections.abc import Iterator
from functools import partial

from dpstream.replay._errors import LogError
from dpstream.replay._sources._lines import Lines

_OBJECT = re.compile(rb'\n(?:\xef\xbb\xbf)*[ \t]*(\{[ \t]*"[^"\n][^\n]*\})[ \t]*(?=\n)')
_NARROW_LINE = re.compile(rb"\n[^\0\n]+\n")
_NO_CHARACTER = re.compile("[\ufffd\U00040000-\U000dffff]")  # what UTF-16 text gives when read as UTF-32
_FILLED_LINE = re.compile(rb"\n[ \t]*[^\s]")
_IN_DOUBT = "so the format is in doubt. Pass --kind jsonl or --kind csv."


class _WholeLines:
    """Regroups chunks so that each line stands between two LFs. The empty chunk ends the stream."""

    def __init__(self) -> None:
        self.rest = b"\n"

    def add(self, chunk: bytes) -> bytes:
        data = self.rest + (chunk.replace(b"\r", b"\n") or b"\n")
        self.rest = data[data.rfind(b"\n") :]
        return data


def _object_at(lines: bytes) -> int:
    """Where the first line that is a JSON object begins, or -1."""
    for found in _OBJECT.finditer(lines) if b"{" in lines else ():
        try:
            json.loads(found[1].decode(errors="replace"), parse_int=str)
        except (ValueError, RecursionError):
            continue
        return found.start()
    return -1


def guess_kind(lines: Lines) -> str | None:
    """JSON Lines if the line where a header would be opens an object, and otherwise None: delimited text."""
    while (line := next(lines.ahead(), b"")) and not line.strip():
        lines.skip()
    is_json = line.lstrip().startswith(b"{")
    lines.watch(_MoreObjects() if is_json else partial(_no_objects, _WholeLines()))
    return "jsonl" if is_json else None


def _no_objects(lines: _WholeLines, chunk: bytes) -> None:
    """For a log taken for delimited text: no line may be a JSON object."""
    if _object_at(lines.add(chunk)) >= 0:
        raise LogError(f"the first line is not a JSON object, but a later one is, {_IN_DOUBT}")


class _MoreObjects:
    """For a log taken for JSON Lines: if a header and a row could follow the first line, an object must."""

    def __init__(self) -> None:
        self._lines = _WholeLines()
        self._filled = 0
        self._confirmed = False

    def __call__(self, chunk: bytes) -> None:
        if self._confirmed:
            return
        lines = self._lines.add(chunk)
        lines = lines[: lines.rfind(b"\n") + 1]
        if not self._filled and len(lines) > 1:
            self._filled, lines = 1, lines[lines.index(b"\n", 1) :]
        self._confirmed = _object_at(lines) >= 0
        if not self._confirmed:
            self._filled += len(_FILLED_LINE.findall(lines))
            if not chunk and self._filled > 2:
                raise LogError(f"only the first line looks like a JSON object, {_IN_DOUBT}")


def truly_wide(chunks: Iterator[bytes], encoding: str, *, headerless: bool) -> Iterator[bytes]:
    """Pass on a log that a byte-order mark calls UTF-16 or UTF-32, unless it has rows in a narrower one.

    Each line of wide text has NUL bytes, if only in its line end. A row that could be an event has none.
    """
    doubt = LogError(
        f"it begins with the byte-order mark of {encoding}, but not all its lines are in that encoding. Pass "
        f"--encoding {encoding} if they are meant to be, and otherwise --no-sniff."
    )
    whole = _WholeLines()
    # UTF-32's mark is also UTF-16's, followed by a row that begins with NUL.
    decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding == "utf-32-le" else None
    first = True
    while True:
        chunk = next(chunks, None)
        if chunk == b"":
            continue
        lines = whole.add(b"\0" * first + chunk if chunk else b"")  # the first line is the one in doubt
        first = False
        if b"\0" in whole.rest:
            whole.rest = b"\n\0"
        if _NARROW_LINE.search(lines) if headerless else _object_at(lines) >= 0:
            raise doubt
        if chunk is None:
            return
        if decoder is not None and _NO_CHARACTER.search(decoder.decode(chunk)):
            raise doubt
        yield chunk
