"""Apache and nginx access logs, in the common and the combined format, cut into cells.

ip ident user [time] "method path protocol" status bytes "referer" "agent"
"""

from collections.abc import Iterator

import numpy as np

from dpstream.replay._cells._block import (
    ESCAPED,
    TEXT,
    Array,
    Block,
    Cells,
    Faults,
    Remarks,
    after_marks,
    at,
    hexadecimal,
    read_only,
)
from dpstream.replay._formats._cutting import Rows, cut_rows, placed
from dpstream.replay._request import Request
from dpstream.replay._sources._lines import Lines
from sketches._core.kernels.jit import inline, kernel

_COLUMNS = ["ip", "user", "time", "method", "path", "status", "bytes", "referer", "agent"]
_IP, _USER, _TIME, _METHOD, _PATH, _STATUS, _BYTES, _REFERER, _AGENT = range(9)
_MONTHS = b"JanFebMarAprMayJunJulAugSepOctNovDec"
_MALFORMED = (
    'the line is not of the form ip - user [time] "request" status bytes, as in an access log. Mend the '
    "row, or pass --on-invalid skip."
)


def clf_blocks(text: Lines, request: Request) -> Iterator[Block]:
    places = request.locate(_COLUMNS)
    wanted = sorted({place for place in places if place is not None})
    comment = ord(request.format.comment or "\u0100")

    def cut(data: Array, _final: bool, line: int, rows: Rows) -> tuple[int, int, int]:
        return _cut(data, line, comment, np.array(wanted, np.int64), *rows)

    for columns, rows, mark in cut_rows(text, len(wanted), cut, _unescape):
        cells = dict(zip(wanted, columns, strict=True))
        if _BYTES in cells:
            cells[_BYTES] = _zero_for_dash(cells[_BYTES])
        if _TIME in cells and request.format.time_format is None:
            data = cells[_TIME].data.copy()
            _dates_in_digits(data, *cells[_TIME][1:3], np.frombuffer(_MONTHS, np.uint8))
            cells[_TIME] = cells[_TIME]._replace(data=read_only(data))
        faults = Faults(rows.lines, skip=request.on_invalid != "stop")
        faults.add(rows.states != 0, lambda _: _MALFORMED)
        yield Block(placed(cells, places, len(rows.lines)), faults, mark, Remarks("an access log"))


def _zero_for_dash(cells: Cells) -> Cells:
    data = cells.data.copy()
    data[cells.starts[(cells.ends - cells.starts == 1) & (data[cells.starts] == ord("-"))]] = ord("0")
    return cells._replace(data=read_only(data))


@kernel
def _dates_in_digits(data: Array, starts: Array, ends: Array, months: Array) -> None:
    """`31/Jan/2024:` as `2024-01-31 `, which is read much faster than a month's name."""
    for row in range(len(starts)):
        p = at(starts, row)
        if ends[row] - p < 20 or data[p + 2] != 47 or data[p + 6] != 47 or data[p + 11] != 58:
            continue
        for month in range(12):
            q = 3 * month
            if data[p + 3] == months[q] and data[p + 4] == months[q + 1] and data[p + 5] == months[q + 2]:
                tens, ones = data[p], data[p + 1]
                for digit in range(4):
                    data[p + digit] = data[p + 7 + digit]
                data[p + 4], data[p + 5], data[p + 6] = 45, 48 + (month + 1) // 10, 48 + (month + 1) % 10
                data[p + 7], data[p + 8], data[p + 9], data[p + 10] = 45, tens, ones, 32
                for q in range(p + 11, ends[row] - 1):
                    data[q] = data[q + 1]
                ends[row] -= 1
                break


@inline
def _find(data: Array, p: int, end: int, byte: int) -> int:
    while p < end and at(data, p) != byte:
        p += 1
    return p


@inline
def _closing_quote(data: Array, p: int, end: int) -> int:
    """From just inside quotes. It is `end` or more if they are not closed."""
    while p < end and at(data, p) != 34:
        p += 2 if at(data, p) == 92 else 1
    return p


@inline
def _is_dash(data: Array, start: int, end: int) -> bool:
    return end - start == 1 and at(data, start) == 45


@kernel
def _client(data: Array, p: int, end: int, spans: Array) -> bool:
    """What stands before the time. A user's name may hold spaces."""
    one = _find(data, p, end, 32)
    two = _find(data, one + 1, end, 32)
    three = _find(data, two + 1, end, 32)
    if two >= end:
        return False
    if three < end and not _is_dash(data, one + 1, two):
        # Apache's vhost_combined begins with host:port. With any other prefix, the client is in doubt.
        colon = _find(data, p, one, 58)
        if colon == one or _find(data, colon + 1, one, 58) < one or not _is_dash(data, two + 1, three):
            return False
        p, one, two = one + 1, two, three
    spans[_IP, 0], spans[_IP, 1], spans[_USER, 0], spans[_USER, 1] = p, one, two + 1, end
    if end - two == 3 and at(data, two + 1) == 34 and at(data, two + 2) == 34:  # Apache's empty name
        spans[_USER, 1] = two + 1
    return True


@kernel
def _fields(data: Array, first: int, end: int, spans: Array) -> bool:
    """Fill in the span of each field that the line has. False if it is not a line of an access log."""
    p = _find(data, first, end, 93)
    while p + 2 < end and not (at(data, p + 1) == 32 and at(data, p + 2) == 34):
        p = _find(data, p + 1, end, 93)
    if p + 2 >= end:
        return False
    bracket = p
    while bracket > first and at(data, bracket) != 91:
        bracket -= 1
    if bracket == first or at(data, bracket - 1) != 32 or not _client(data, first, bracket - 1, spans):
        return False
    spans[_TIME, 0], spans[_TIME, 1] = bracket + 1, p

    quote = _closing_quote(data, p + 3, end)
    if quote + 1 >= end or at(data, quote + 1) != 32:
        return False
    gap = _find(data, p + 3, quote, 32)
    if gap < quote:
        last = quote - 1
        while at(data, last) != 32:
            last -= 1
        protocol = last > gap and quote - last > 5 and at(data, last + 1) == 72 and at(data, last + 5) == 47
        spans[_METHOD, 0], spans[_METHOD, 1] = p + 3, gap
        spans[_PATH, 0] = gap + 1
        spans[_PATH, 1] = last if protocol else quote

    p = quote + 1
    for field in range(_STATUS, _BYTES + 1):
        last = _find(data, p + 1, end, 32)
        if last <= p + 1:
            return False
        for q in range(p + 1, last):
            if not (48 <= at(data, q) <= 57 or _is_dash(data, p + 1, last)):
                return False
        spans[field, 0], spans[field, 1] = p + 1, last
        p = last
    for field in range(_REFERER, _AGENT + 1):
        if p + 1 < end and at(data, p) == 32 and at(data, p + 1) == 34:
            quote = _closing_quote(data, p + 2, end)
            if quote >= end or (quote + 1 < end and at(data, quote + 1) != 32):
                return False
            spans[field, 0], spans[field, 1] = p + 2, quote
            p = quote + 1
    return True


@kernel
def _cut(
    data: Array, line: int, comment: int, wanted: Array,
    starts: Array, ends: Array, types: Array, lines: Array, states: Array, details: Array,
) -> tuple[int, int, int]:  # fmt: skip
    size, p, row = len(data), 0, 0
    spans = np.empty((9, 2), np.int64)
    while p < size:
        p = first = after_marks(data, p)
        escaped = False
        while at(data, p) != 10 and at(data, p) != 13:
            escaped |= at(data, p) == 92
            p += 1
        end, commented = p, at(data, first) == comment
        while first < end and at(data, first) in (9, 26, 32):
            first += 1
        while first < end and at(data, end - 1) in (9, 32):
            end -= 1
        if first < end and not commented:
            spans[:] = 0
            sound = _fields(data, first, end, spans)
            for slot in range(len(wanted)):
                start, stop = spans[wanted[slot], 0], spans[wanted[slot], 1]
                if not sound or (wanted[slot] != _BYTES and _is_dash(data, start, stop)):
                    start = stop = 0
                starts[slot, row], ends[slot, row] = start, stop
                types[slot, row] = ESCAPED if escaped else TEXT
            lines[row], states[row] = line, not sound
            row += 1
        p += 2 if at(data, p) == 13 and p + 1 < size and at(data, p + 1) == 10 else 1
        line += 1
    return row, p, line


@kernel
def _unescape(data: Array, starts: Array, ends: Array, rows: Array) -> None:
    r"""Apache writes a quote as \" and nginx as \x22. Control characters stay spelled out."""
    for row in rows:
        source = target = at(starts, row)
        while source < ends[row]:
            byte, step = at(data, source), 1
            if byte == 92 and source + 1 < ends[row]:
                if at(data, source + 1) in (34, 92):
                    byte, step = at(data, source + 1), 2
                elif at(data, source + 1) == 120 and source + 3 < ends[row]:
                    code = hexadecimal(data, source + 2, 2)
                    byte, step = (code, 4) if code >= 32 else (byte, 1)
            data[target] = byte
            source, target = source + step, target + 1
        ends[row] = target
