"""The line reader of logs and graph files: chunks as UTF-8 lines, with a hash of what has been consumed."""

import codecs
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice

import mmh3

from dpstream.replay._errors import LogError
from dpstream.replay._log_format import MAX_LINE_BYTES
from dpstream.replay._position import Mark, changed
from dpstream.replay._sources._content import Chunks, peek
from dpstream.replay._sources._shortcut import Shortcut

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_LINE_END = re.compile(rb"\r\n?|\n")
_TOO_LONG = f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. Check that this is a text log."


def _spoil(error: UnicodeError) -> tuple[str, int]:
    """Turn one undecodable code unit into invalid UTF-8, which spoils its cell and leaves line ends alone."""
    assert isinstance(error, UnicodeDecodeError)
    unit = {"utf-16": 2, "utf-32": 4}.get(error.encoding[:6], 1)
    return "\udcff", min(error.start + unit, len(error.object))


codecs.register_error("dpstream.spoil", _spoil)


def _as_utf8(chunks: Chunks, encoding: str | None) -> Chunks:
    if encoding in (None, "utf-8", "utf-8-sig"):
        yield from filter(None, chunks)
        return
    for text in codecs.iterdecode(chunks, str(encoding), "dpstream.spoil"):
        yield text.encode("utf-8", "surrogatepass")


def _agree(marked: str, encoding: str) -> bool:
    return marked.startswith(encoding.removesuffix("-sig"))


class Lines:
    """`data` holds what has arrived and is not yet consumed. It begins at the start of line `line`.

    A byte-order mark overrules `encoding`, and `overruled` then names the mark's. Without `sniff`, only the
    encoding's own mark counts. `check_wide` filters chunks that nothing but a mark calls UTF-16 or UTF-32.
    """

    def __init__(
        self,
        chunks: Chunks,
        encoding: str | None,
        *,
        sniff: bool = True,
        check_wide: Callable[[Chunks, str], Chunks] | None = None,
        shortcut: Shortcut | None = None,
    ) -> None:
        self._marked = 0  # the length of the byte-order mark
        head, chunks = peek(chunks, 4)
        self.overruled: str | None = None
        for mark, marked in _BYTE_ORDER_MARKS.items():
            agreed = _agree(marked, encoding or "utf-8")
            if head.startswith(mark) and (sniff or agreed):
                chunks = chain([next(chunks)[len(mark) :]], chunks)
                if not agreed and encoding:
                    self.overruled = marked
                elif not agreed and check_wide:
                    chunks = check_wide(chunks, marked)
                encoding, self._marked = marked, len(mark)
                break
        if encoding in ("utf-16", "utf-32") and head:
            raise LogError(f"there is no byte-order mark. Pass --encoding {encoding}-le or {encoding}-be.")
        self.encoding = encoding or "utf-8"
        self._chunks = _as_utf8(chunks, encoding)
        self._shortcut = shortcut if self.encoding in ("utf-8", "utf-8-sig") else None
        self._watcher: Callable[[bytes], None] | None = None
        self._hash = mmh3.mmh3_x64_128()
        self._offset = 0
        self._after_return = False
        self.data = b""
        self.line = 1

    def watch(self, watcher: Callable[[bytes], None]) -> None:
        """Show `watcher` all that is not yet consumed, as it arrives, and the empty chunk at the end."""
        self._watcher = watcher
        if self.data:
            watcher(self.data)

    def fill(self) -> bool:
        """Wait for more data. False at the end of the file."""
        chunk = next(self._chunks, b"")
        self.data += chunk
        self._finish_line_end()
        if self._watcher is not None:
            self._watcher(chunk)
        return bool(chunk)

    def _finish_line_end(self) -> None:
        if self._after_return and self.data.startswith(b"\n"):  # a CRLF that arrived in two parts
            self.take(1, lines=0)

    def take(self, size: int, *, lines: int) -> None:
        if size:
            self._hash.update(memoryview(self.data)[:size])
            self._after_return = self.data[size - 1] == 13
            self.data = self.data[size:]
            self._offset += size
            self.line += lines

    def mark(self, unfinished: str = "") -> Mark:
        digest = self._hash.digest().hex()
        if self._shortcut is not None:
            self._shortcut.states[digest] = self._hash.copy(), self._after_return
        return Mark(self._offset, digest, self.line, unfinished)

    def ended(self) -> int:
        """How many bytes of `data` are lines that have ended. It refuses a line that is over the limit."""
        data, start = self.data, 0
        while True:  # a search or two for each limit's worth of data
            limit = start + MAX_LINE_BYTES + 1
            newline = data.rfind(b"\n", start, limit)
            end = max(newline, data.rfind(b"\r", max(start, newline), limit)) + 1
            if limit > len(data):
                return end or start
            if not end:
                raise LogError(_TOO_LONG, line=self.line + len(data[:start].splitlines()))
            start = end

    def ahead(self) -> Iterator[bytes]:
        """The next lines with their ends, consuming none."""
        return (self.data[start:end] for start, end in self._spans())

    def skip(self, count: int = 1) -> None:
        while count:
            size = lines = 0
            for _, size in islice(self._spans(), count):
                lines += 1
                if size > MAX_LINE_BYTES:  # let go of these before reading more
                    break
            self.take(size, lines=lines)
            count = count - lines if lines else 0

    def _spans(self) -> Iterator[tuple[int, int]]:
        start = searched = passed = 0
        while True:
            found = _LINE_END.search(self.data, searched)
            if (found.start() if found else len(self.data)) - start > MAX_LINE_BYTES:
                raise LogError(_TOO_LONG, line=self.line + passed)
            if found:
                if not (found[0] == b"\n" and self.data[start - 1 : found.end()] == b"\r\n"):
                    yield start, found.end()
                    passed += 1
                start = searched = found.end()
                continue
            searched = len(self.data)
            if not self.fill():
                if start < len(self.data):
                    yield start, len(self.data)
                return

    def skip_to(self, mark: Mark, *, whole: bool) -> None:
        """Consume what an earlier run consumed, and check it. With `whole`, nothing may follow."""
        if (
            self._shortcut
            and mark.digest in self._shortcut.states
            and mark.offset > self._offset + len(self.data)
        ):
            state, self._after_return = self._shortcut.states[mark.digest]
            self._hash, self._offset, self.data = state.copy(), mark.offset, b""
            self._chunks = self._shortcut.chunks_from(self._marked + mark.offset)
            if self._watcher is not None:
                self._watcher(b"\n")  # which ends the line that it was shown a part of
        while self._offset < mark.offset and (self.data or self.fill()):
            self.take(min(len(self.data), max(0, mark.offset - self._offset)), lines=0)
        if self.mark()[:2] != mark[:2]:
            raise changed()
        self.line = mark.line
        self._finish_line_end()
        while not self.data and self.fill():
            pass
        if self.data and whole:
            raise changed("it has grown, but the files after it were already being read")
        if self.data and mark.unfinished and (mark.unfinished == "quote" or self.data[0] not in b"\r\n"):
            raise changed("its last row was read when only half written")
