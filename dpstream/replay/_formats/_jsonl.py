"""JSON Lines, cut into cells.

pyarrow's reader is not used: it gives a column one type, so that one row's 0.5 rounds other rows' ids.
"""

import json
from collections.abc import Iterator

import numpy as np

from dpstream.replay._cells._block import ESCAPED, NUMBER, TEXT, Array, Block, Cells, Faults, after_marks, at
from dpstream.replay._cells._numbers import digits
from dpstream.replay._errors import listed, shown
from dpstream.replay._formats._cutting import Rows, cut_rows
from dpstream.replay._log_format import MAX_JSON_DEPTH
from dpstream.replay._request import Request, column_number
from dpstream.replay._sources._lines import Lines
from sketches._core.kernels.jit import inline, kernel

_MALFORMED, _TOO_DEEP, _ABSENT, _REPEATED, _NESTED = 1, 2, 3, 4, 5  # a row's state
_UNSEEN = 255  # a cell's type


def jsonl_blocks(text: Lines, request: Request) -> Iterator[Block]:
    names = Cells.of([str(column).encode(errors="surrogatepass") for column in request.columns])
    numbers = np.array([column_number(column) or 0 for column in request.columns], np.int64)
    comment = ord(request.format.comment or "\u0100")
    cut_last = np.empty(0, np.uint8)

    def cut(data: Array, _final: bool, first: int, rows: Rows) -> tuple[int, int, int]:
        nonlocal cut_last
        cut_last = data
        return _cut(data, first, comment, names.data, names.starts, names.ends, numbers, *rows)

    def cause(row: int) -> str:
        column, start = divmod(int(rows.details[row]), len(cut_last))
        line = cut_last[start:].tobytes().split(b"\n", 1)[0].split(b"\r", 1)[0]
        return _explain(line, rows.states[row], request.columns[column], request)

    for columns, rows, mark in cut_rows(text, len(numbers), cut, _unescape_cells):
        faults = Faults(rows.lines, skip=request.on_invalid != "stop")
        faults.add(rows.states != 0, cause)
        yield Block(columns, faults, mark)


def _explain(line: bytes, state: int, column: str | int, request: Request) -> str:
    field, skip = f"{shown(str(column))} for {request.flag(column)}", "pass --on-invalid skip."
    if state == _TOO_DEEP:
        return f"the JSON nests deeper than the limit of {MAX_JSON_DEPTH}. Flatten it, or {skip}"
    if state == _REPEATED:
        return f"the field {field} appears twice. Mend the row, or {skip}"
    if state == _NESTED:
        return f"the field {field} is an object or an array. Name a field in it, as in user.id, or {skip}"
    text = line.decode(errors="replace").strip(" \t\ufeff")
    if text.startswith("[") and request.names:
        return "this is a JSON array, but a log has one object a line. Convert it, as with jq -c '.[]'."
    if state == _ABSENT:
        row = json.loads(text, parse_int=str)
        has = (
            f"Its fields are {listed(list(row)) or 'none'}"
            if isinstance(row, dict)
            else f"It has {len(row)} items"
        )
        return f"the row has no field {field}. {has}. Check the name, or {skip}"
    if "\0" in text:
        return f"the line holds NUL bytes. If the log is UTF-16, pass --encoding utf-16-le; or {skip}"
    return f"{shown(text)} is not a whole JSON object on one line. Mend the row, or {skip}"


@inline
def _space(data: Array, p: int) -> int:
    while at(data, p) == 32 or at(data, p) == 9:
        p += 1
    return p


@kernel
def _hex(data: Array, p: int) -> int:
    """Four hexadecimal digits, or -1."""
    number = 0
    for q in range(p, p + 4):
        byte = at(data, q)
        if not (48 <= byte <= 57 or 97 <= byte | 32 <= 102):
            return -1
        number = number * 16 + (byte - 48 if byte <= 57 else (byte | 32) - 87)
    return number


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
        state = 0 if at(data, p) | 32 == 123 and not blank else _MALFORMED  # "{" or "["
        depth = item = culprit = 0
        for column in range(len(numbers)):
            types[column, row] = _UNSEEN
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
            opens, start, end, kind = at(data, p) | 32 == 123, p, p, TEXT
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
                for q in range(length if same else 0):
                    same &= at(path, q) == at(names, firsts[column] + q)
                if same or (depth == 1 and item > 0 and item == numbers[column]):
                    if opens or types[column, row] != _UNSEEN:
                        state, culprit = _NESTED if opens else _REPEATED, column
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

        for column in range(len(numbers)):
            if state == 0 and types[column, row] == _UNSEEN:
                state, culprit = _ABSENT, column
        if state != 0:
            p, details[row] = first, culprit * size + first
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
