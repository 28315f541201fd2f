"""What a graph file's lines mean: text, comments and blanks. The log reader's `Lines` reads them."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice, takewhile
from threading import Event

from dpstream.replay._errors import LogError
from dpstream.replay._sources import source_for
from dpstream.replay._sources._content import Content
from dpstream.replay._sources._lines import Lines

_BLOCK_LINES = 8192
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|REF|VALUE|NUM|NULL|SPILL)!)")


class GraphLines(Lines):
    """The first lines are taken one by one, to learn the layout, and the rest in blocks."""

    def __init__(self, path: str, stack: ExitStack) -> None:
        content = Content(source_for(path), stack, Event())
        if content.is_parquet:
            raise LogError("this is a Parquet file. Export it as CSV, or load it and use Graph.from_edges.")
        super().__init__(content.chunks, None)
        self.suffix = content.suffix
        self.watch(self._refuse_nul)

    def texts(self) -> Iterator[str]:
        """The lines to come, without their ends, consuming none."""
        return (_decoded(line).rstrip("\r\n") for line in self.ahead())

    def peek(self, comments: tuple[str, ...] = ()) -> str | None:
        """Skip blank lines and comments, and return the next line without consuming it."""
        while others := list(takewhile(lambda line: not is_row(line, comments), islice(self.texts(), 64))):
            self.skip(len(others))
        return next(self.texts(), None)

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """The remaining lines, each block with the number of its first."""
        while next(self.ahead(), None):
            size, first = self.ended() or len(self.data), self.line
            whole = _decoded(self.data[:size]).replace("\r\n", "\n").replace("\r", "\n")
            lines = whole.removesuffix("\n").split("\n")
            self.take(size, lines=len(lines))
            for start in range(0, len(lines), _BLOCK_LINES):
                yield first + start, lines[start : start + _BLOCK_LINES]

    def _refuse_nul(self, chunk: bytes) -> None:
        if b"\0" in chunk:
            line = self.line + len(self.data[: self.data.index(0) + 1].splitlines()) - 1
            raise LogError(
                "this is not text, or is UTF-16 with no byte-order mark. Save it as UTF-8.", line=line
            )


def _decoded(data: bytes) -> str:
    """Bytes that are not UTF-8 stay distinct, which is all that a vertex's name needs."""
    return data.decode("utf-8", "surrogateescape")


def is_row(line: str, comments: tuple[str, ...]) -> bool:
    """Whether a line is neither blank nor a comment. A row that begins with #N/A is no comment."""
    line = line.lstrip()
    return bool(_SPREADSHEET_ERROR.match(line)) if line.startswith(comments) else not is_blank(line)


def is_blank(line: str) -> bool:
    """Spreadsheets write an empty row as bare delimiters, and DOS tools end a file with Ctrl-Z."""
    return not line.strip(" \t\f\xa0,;\x1a")
