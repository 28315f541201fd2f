"""JSON Lines, cut into cells.

pyarrow's reader is not used: it gives a column one type, so that one row's 0.5 rounds other rows' ids.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dpstream.replay._cells._block import (
    ABSENT,
    ESCAPED,
    NESTED,
    NUMBER,
    REPEATED,
    TEXT,
    UNDER_NULL,
    UNICODE,
    Array,
    Block,
    Cells,
    Faults,
    Remarks,
    after_marks,
    at,
    hexadecimal,
)
from dpstream.replay._cells._numbers import digits
from dpstream.replay._formats._cutting import Rows, cut_rows
from dpstream.replay._formats._jsonl_faults import explain_cell, explain_row
from dpstream.replay._log_format import MAX_JSON_DEPTH
from dpstream.replay._request import Request, choices, column_number
from dpstream.replay._sources._lines import Lines
from sketches._core.kernels.jit import inline, kernel
from sketches._core.kernels.threads import cores, in_parallel

_WORTH_A_THREAD = 1 << 18  # bytes

_MALFORMED, _TOO_DEEP = 1, 2  # a row's state
_WHOLE_NAME = -1  # in place of a column's number: "a.x|b.x" is no field of a


def jsonl_blocks(text: Lines, request: Request) -> Iterator[Block]:
    names = Cells.of([str(column).encode(errors="surrogatepass") for column in request.columns])
    numbers = np.array(
        [column_number(column) or _WHOLE_NAME * (len(choices(column)) > 1) for column in request.columns],
        np.int64,
    )
    comment = ord(request.format.comment or "\u0100")
    cut_last = np.empty(0, np.uint8)

    def cut(data: Array, _final: bool, first: int, rows: Rows) -> tuple[int, int, int]:
        nonlocal cut_last
        cut_last = data
        return _in_halves(cut_whole, data, first, rows)

    def cut_whole(data: Array, first: int, rows: Rows) -> tuple[int, int, int]:
        return _cut(data, first, comment, names.data, names.starts, names.ends, numbers, *rows)

    def line(row: int) -> bytes:
        return cut_last[rows.details[row] :].tobytes().split(b"\n", 1)[0].split(b"\r", 1)[0]

    def cause(row: int) -> str:
        return explain_row(line(row), request, too_deep=rows.states[row] == _TOO_DEEP)

    def explain(row: int, column: str | int, kind: int) -> str:
        return explain_cell(line(row), column, kind, request)

    for columns, rows, mark in cut_rows(text, len(numbers), cut, _unescape_cells, unescaped=UNICODE):
        faults = Faults(rows.lines, skip=request.on_invalid != "stop")
        faults.add(rows.states != 0, cause)
        yield Block(columns, faults, mark, Remarks("JSON Lines"), explain=explain)


def _in_halves(
    cut: Callable[[Array, int, Rows], tuple[int, int, int]], data: Array, first: int, rows: Rows
) -> tuple[int, int, int]:
    """No line of JSON depends on another, so two threads can cut at once, on either side of a line end."""
    middle = len(data) // 2
    near = (
        data[middle : middle + _WORTH_A_THREAD // 8].tobytes().find(b"\n")
        if middle >= _WORTH_A_THREAD
        else -1
    )
    if near < 0 or middle + near + 1 == len(data) or cores() == 1:
        return cut(data, first, rows)
    middle += near + 1
    more = Rows.empty(len(rows.starts), len(rows.lines))
    halves = (data[:middle], first, rows), (data[middle:], 0, more)
    (count, _, line), (added, used, lines) = in_parallel(lambda half: cut(*half), halves)
    for mine, theirs, shift in zip(rows, more, (middle, middle, 0, line, 0, middle), strict=True):
        np.add(theirs[..., :added], shift, out=mine[..., count : count + added])
    return count + added, middle + used, line + lines


@inline
def _space(data: Array, p: int) -> int:
    while at(data, p) == 32 or at(data, p) == 9:
        p += 1
    return p


@kernel
def _hex(data: Array, p: int) -> int:
    return hexadecimal(data, p, 4)


@inline
def _is_tombstone(data: Array, p: int) -> bool:
    """A line that is `null`, which follows each deletion in a dump of a change log's topic."""
    if at(data, p) != 110:
        return False
    end = _word_end(data, p)[0]
    return end >= 0 and at(data, _space(data, end)) in (10, 13)


@inline
def _string_end(data: Array, p: int) -> tuple[int, int]:
    """From just inside a string: its closing quote or -1, and its type."""
    kind = TEXT
    while at(data, p) != 34:
        if at(data, p) < 32:
            return -1, kind
        if at(data, p) == 92:
            kind = ESCAPED
            p += 1
            if at(data, p) not in (34, 92, 47, 98, 102, 110, 114, 116) and (
                at(data, p) != 117 or _hex(data, p + 1) < 0
            ):
                return -1, kind
        p += 1
    return p, kind


@kernel
def _word_end(data: Array, p: int) -> tuple[int, int, bool]:
    """A number or a literal: its end or -1, its type, and whether it is null. Python's NaN counts as null."""
    first = q = p + (1 if at(data, p) == 45 else 0)
    if 48 <= at(data, q) <= 57:
        q = q + 1 if at(data, q) == 48 else digits(data, q, len(data), 0)[1]
        if at(data, q) == 46 and 48 <= at(data, q + 1) <= 57:
            q = digits(data, q + 1, len(data), 0)[1]
        if at(data, q) | 32 == 101:
            first = q + (2 if at(data, q + 1) == 43 or at(data, q + 1) == 45 else 1)
            q = digits(data, first, len(data), 0)[1]
        return (q if q > first else -1), NUMBER, False
    word = 0
    while 97 <= at(data, q) | 32 <= 122 and q < first + 8:
        word = word << 8 | at(data, q)
        q += 1
    if word == 0x496E66696E697479:  # Infinity
        return q, TEXT, False
    null = word == 0x6E756C6C or word == 0x4E614E  # null, NaN
    known = null or word == 0x74727565 or word == 0x66616C7365  # true, false
    return (q if known and first == p else -1), TEXT, null


@kernel
def _cut(
    data: Array, line: int, comment: int, names: Array, firsts: Array, lasts: Array, numbers: Array,
    starts: Array, ends: Array, types: Array, lines: Array, states: Array, details: Array,
) -> tuple[int, int, int]:  # fmt: skip
    size, p, row = len(data), 0, 0
    path = np.empty(size + 1, np.uint8)  # "user.id"
    prefixes = np.zeros(MAX_JSON_DEPTH + 1, np.int64)  # the path's length at each depth; -1 inside an array
    closers = np.zeros(MAX_JSON_DEPTH + 1, np.int64)
    while p < size:
        first = after_marks(data, p)
        p = _space(data, first)
        blank = at(data, p) == 10 or at(data, p) == 13 or at(data, p) == 26 or at(data, first) == comment
        blank = blank or _is_tombstone(data, p)
        state = 0 if at(data, p) | 32 == 123 and not blank else _MALFORMED  # "{" or "["
        depth = item = 0
        for column in range(len(numbers)):
            starts[column, row], ends[column, row], types[column, row] = 0, 0, ABSENT
        while state == 0:
            # One member: its name if it is in an object, then its value.
            length = -1
            if closers[depth] == 125:
                end = _string_end(data, p + 1)[0] if at(data, p) == 34 else -1
                if end < 0 or at(data, _space(data, end + 1)) != 58:
                    state = _MALFORMED
                    break
                if prefixes[depth] >= 0:
                    length = _unescape(data, p + 1, end, path, prefixes[depth])
                p = _space(data, _space(data, end + 1) + 1)
            elif depth == 1:
                item += 1
            opens, start, end, kind, null = at(data, p) | 32 == 123, p, p, TEXT, False
            if at(data, p) == 34:
                start += 1
                end, kind = _string_end(data, start)
                p = end + 1
            elif not opens:
                end, kind, null = _word_end(data, p)
                p = end
                start = end if null else start
            if end < 0:
                state = _MALFORMED
                break
            for column in range(len(numbers)):
                same = length == lasts[column] - firsts[column]
                above = null and 0 <= length < lasts[column] - firsts[column] and numbers[column] == 0
                above = above and at(names, firsts[column] + length) == 46
                same |= above
                for q in range(length if same else 0):
                    same &= at(path, q) == at(names, firsts[column] + q)
                if same and above:
                    types[column, row] = UNDER_NULL if types[column, row] == ABSENT else types[column, row]
                elif same or (depth == 1 and item > 0 and item == numbers[column]):
                    if opens or not UNDER_NULL <= types[column, row] <= ABSENT:
                        starts[column, row], ends[column, row] = 0, 0
                        types[column, row] = NESTED if opens else REPEATED
                    else:
                        starts[column, row], ends[column, row], types[column, row] = start, end, kind
            if opens:
                if depth == MAX_JSON_DEPTH:
                    state = _TOO_DEEP
                    break
                depth += 1
                closers[depth] = at(data, p) + 2
                prefixes[depth] = 0 if depth == 1 else length + 1 if length >= 0 else -1
                if length >= 0:
                    path[length] = 46
                p = _space(data, p + 1)
                if at(data, p) != closers[depth]:
                    continue
            p = _space(data, p)
            while depth > 0 and at(data, p) == closers[depth]:
                depth -= 1
                p = _space(data, p + 1)
            if depth == 0 and (at(data, p) == 10 or at(data, p) == 13):
                break
            if depth == 0 or at(data, p) != 44:
                state = _MALFORMED
                break
            p = _space(data, p + 1)

        details[row] = first
        if state != 0:
            p = first
            for column in range(len(numbers)):
                starts[column, row], ends[column, row], types[column, row] = 0, 0, TEXT
            while at(data, p) != 10 and at(data, p) != 13:
                p += 1
        if not blank:
            lines[row], states[row] = line, state
            row += 1
        p += 2 if at(data, p) == 13 and p + 1 < size and at(data, p + 1) == 10 else 1
        line += 1
    return row, p, line


@inline
def _unescape(data: Array, p: int, end: int, out: Array, size: int) -> int:
    """Append a valid JSON string's content to `out[:size]`, as UTF-8. A lone surrogate makes that invalid."""
    while p < end:
        code, more = at(data, p), 0
        p += 1
        if code == 92:
            code = at(data, p)
            p += 1
            if code == 117:
                code = _hex(data, p)
                p += 4
                paired = 0xD800 <= code < 0xDC00 and at(data, p) == 92 and at(data, p + 1) == 117
                if paired and 0xDC00 <= _hex(data, p + 2) < 0xE000:
                    code = 0x10000 + ((code - 0xD800) << 10) + _hex(data, p + 2) - 0xDC00
                    p += 6
                more = 0 if code < 0x80 else 1 if code < 0x800 else 2 if code < 0x10000 else 3
            elif code > 92:  # b, f, n, r, t
                code = (
                    8
                    if code == 98
                    else 12
                    if code == 102
                    else 10
                    if code == 110
                    else 13
                    if code == 114
                    else 9
                )
        out[np.uint64(size)] = (0xFF80 >> more & 0xFF) | code >> 6 * more if more else code
        for extra in range(more):
            out[size + 1 + extra] = 0x80 | (code >> 6 * (more - 1 - extra) & 0x3F)
        size += 1 + more
    return size


@kernel
def _unescape_cells(data: Array, starts: Array, ends: Array, rows: Array) -> None:
    for row in rows:
        ends[row] = _unescape(data, at(starts, row), at(ends, row), data, at(starts, row))
