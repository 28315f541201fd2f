"""The loop that every text format shares: cut what has arrived into rows, and keep the rest for later."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from dpstream.replay._cells._block import ABSENT, ESCAPED, TEXT, Array, Cells, read_only
from dpstream.replay._position import Mark
from dpstream.replay._sources._lines import Lines


class Rows(NamedTuple):
    """A kernel's output. The first three have a row for each column of the log that is wanted."""

    starts: Array
    ends: Array
    types: Array
    lines: Array
    states: Array  # 0 for a sound row
    details: Array  # what the message for that state needs

    @classmethod
    def empty(cls, columns: int, size: int) -> Self:
        spans = np.empty((2, columns, size), np.int32)
        types = np.empty((columns, size), np.uint8)
        return cls(
            spans[0],
            spans[1],
            types,
            np.empty(size, np.int64),
            np.empty(size, np.uint8),
            np.empty(size, np.int64),
        )


# (data ending in a line end, whether no more will come, first line, output) -> (rows, bytes used, next line)
Cutter = Callable[[Array, bool, int, Rows], tuple[int, int, int]]
# Rewrites data[start:end] in place for each span, and shortens `ends`.
Unescaper = Callable[[Array, Array, Array, Array], None]


def cut_rows(
    text: Lines,
    width: int,
    cut: Cutter,
    unescape: Unescaper,
    *,
    trust_rows: bool = False,
    unescaped: int = TEXT,
) -> Iterator[tuple[list[Cells], Rows, Mark]]:
    """With `trust_rows`, a quote left open above whole rows is a stray, not a cell still being written.

    `unescaped` is the type of a cell whose escapes have been read.
    """

    def attempt(data: bytes, size: int, *, final: bool) -> tuple[Array, Rows, int, int]:
        array = np.frombuffer(data, np.uint8, size)
        rows = Rows.empty(width, int(np.count_nonzero(array <= 13)))
        count, used, line = cut(array, final, text.line, rows)
        return array, Rows(*(part[..., :count] for part in rows)), used, line - text.line

    def consume(
        array: Array, rows: Rows, used: int, lines: int, unfinished: str = ""
    ) -> Iterator[tuple[list[Cells], Rows, Mark]]:
        added = max(0, used - len(text.data))
        text.take(used - added, lines=lines - added)
        if len(rows.lines):
            yield _columns(array, rows, unescape, unescaped), rows, text.mark(unfinished)

    while True:
        if size := text.ended():
            yield from consume(*attempt(text.data, size, final=False))
        if not text.fill():
            break
    while text.data:  # a line with no end, or all that follows an open quote
        size = text.ended()
        data = text.data + b"\n" * (size < len(text.data))
        array, rows, used, lines = attempt(data, len(data), final=True)
        open_quote = bool(size and rows.states[:1].any())
        if open_quote and trust_rows and not rows.states.all():
            yield from consume(*attempt(data, size, final=True))
        else:
            yield from consume(array, rows, used, lines, "quote" if open_quote else "line")


def placed(cells: Mapping[int, Cells], places: Sequence[int | None], count: int) -> list[Cells]:
    """The columns at the `places` that `Request.locate` gave."""
    return [Cells.repeated(b"", count, ABSENT) if place is None else cells[place] for place in places]


def _columns(data: Array, rows: Rows, unescape: Unescaper, unescaped: int) -> list[Cells]:
    columns = []
    for starts, ends, types in zip(rows.starts, rows.ends, rows.types, strict=True):
        own, escaped = data, types == ESCAPED
        if escaped.any():
            own = data.copy()
            unescape(own, starts, ends, np.flatnonzero(escaped))
            types[escaped] = unescaped
        columns.append(Cells(read_only(own), starts, ends, types))
    return columns
