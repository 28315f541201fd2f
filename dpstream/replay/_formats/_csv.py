"""Delimited text, cut into cells.

pyarrow's reader is not used: it cannot give a row's physical line or byte offset, and after a stray quote it
reads the rows that follow as part of that cell.
"""

from collections.abc import Iterator

import numpy as np

from dpstream.replay._cells._block import ESCAPED, TEXT, Array, Block, Faults, Remarks, after_marks, at
from dpstream.replay._formats._csv_header import ANY_WIDTH, SWALLOWED, Layout, find_layout
from dpstream.replay._formats._cutting import Rows, cut_rows, placed
from dpstream.replay._log_format import MAX_LINE_BYTES
from dpstream.replay._request import Request
from dpstream.replay._sources._lines import Lines
from sketches._core.kernels.jit import inline, kernel

_BLANK, _ENDS_CELL, _ENDS_LINE, _QUOTE = 1, 2, 4, 8  # a byte's classes
_RAGGED, _MISQUOTED, _TANGLED, _SWALLOWING, _IGNORED, _BACKSLASHED = 1, 2, 3, 4, 5, 6  # a row's state
_BACKSLASH = (
    'a backslash stands before a quote (\\"), but in CSV a quote inside a cell is doubled (""). Export the '
    "log that way, or pass --quoting none if no cell holds the delimiter, or --kind clf for an access log."
)


def csv_blocks(text: Lines, request: Request, usual: str | None) -> Iterator[Block]:
    """`usual` is the delimiter that the extension suggests."""
    return _blocks(text, request, find_layout(text, request, usual))


def _blocks(text: Lines, request: Request, layout: Layout) -> Iterator[Block]:
    form = request.format
    classes = np.zeros(256, np.uint8)
    classes[[9, 32]] = _BLANK | _ENDS_CELL if layout.delimiter == " " else _BLANK
    if layout.delimiter != " ":
        classes[ord(layout.delimiter)] = _ENDS_CELL
    classes[[10, 13]] = _ENDS_CELL | _ENDS_LINE
    classes[34] = 0 if form.quoting == "none" else _QUOTE
    places = sorted(place for place in {*layout.places, layout.beside_time} if place is not None)
    slots = np.full(max(places, default=0) + 1, -1, np.int64)
    slots[places] = range(len(places))
    header = np.frombuffer(layout.header, np.uint8)
    guarded = form.quoting == "guarded"
    multiline = guarded or form.quoting == "multiline"
    rules = layout.fewest, layout.most, multiline, guarded, ord(form.comment or "\u0100")
    overlong = np.zeros(1, np.bool_)  # a quote was given up at the limit, and no other has come since

    def cut(data: Array, final: bool, line: int, rows: Rows) -> tuple[int, int, int]:
        return _cut(data, final, line, classes, slots, header, overlong, *rules, *rows)

    weights_seen: set[str] = set()
    for columns, rows, mark in cut_rows(text, len(places), cut, _undouble, trust_rows=guarded):
        cells = dict(zip(places, columns, strict=True))
        yield Block(
            placed(cells, layout.places, len(rows.lines)),
            _faults(rows, layout, request),
            mark,
            Remarks(layout.in_words),
            semicolons=layout.delimiter == ";",
            headerless=layout.most == ANY_WIDTH,
            suspects=layout.suspects,
            beside_time=None if layout.beside_time is None else cells[layout.beside_time],
            weights_seen=weights_seen,
        )


def _faults(rows: Rows, layout: Layout, request: Request) -> Faults:
    def ragged(row: int) -> str:
        count = rows.details[row]
        rule = (
            f"the header has {layout.most}"
            if layout.most < ANY_WIDTH
            else f"column {layout.fewest} is needed"
        )
        way_out = "Mend the row, or pass --delimiter or --on-invalid skip."
        between = "spaces" if layout.delimiter == " " else repr(layout.delimiter)
        return f"the row has {count} cell{'s' * int(count != 1)} (split at {between}), but {rule}. {way_out}"

    faults = Faults(rows.lines, skip=request.on_invalid != "stop")
    if not rows.states.any():
        return faults
    faults.add(rows.states == _RAGGED, ragged)
    faults.add(rows.states == _BACKSLASHED, lambda _: _BACKSLASH)
    faults.add(
        rows.states == _MISQUOTED,
        lambda _: (
            "a quote opens a cell but none ends it. Mend the row, or pass --quoting none or "
            "--on-invalid skip."
        ),
    )
    faults.add(
        rows.states == _TANGLED,
        lambda row: (
            "the row is malformed, and its quotes span lines, so it may hold other rows and cannot be "
            "skipped. Mend the row, or pass --quoting line."
        ),
        fatal=True,
    )
    faults.add(rows.states == _SWALLOWING, lambda _: SWALLOWED, fatal=True)
    return faults


@inline
def _repeats(data: Array, start: int, end: int, header: Array) -> bool:
    """Whether the line is the header again, as when files are concatenated."""
    if end - start == len(header) + 3 and at(data, start) == 0xEF and at(data, start + 2) == 0xBF:
        start += 3
    same = 0
    if end - start == len(header):
        while same < len(header) and at(data, start + same) == at(header, same):
            same += 1
    return same > 0 and same == len(header)


@kernel
def _width(data: Array, p: int, end: int, classes: Array) -> tuple[int, int, int]:
    """Of a line inside a quoted cell: its cells, its cells up to the last one with text, and its end."""
    cells, filled, fresh = 1, 0, True
    while p < end and not at(classes, at(data, p)) & _ENDS_LINE:
        kind = at(classes, at(data, p))
        if kind & _ENDS_CELL and not (kind & _BLANK and fresh):
            cells, fresh = cells + 1, True
        elif not kind & _BLANK:
            filled, fresh = filled if kind & _QUOTE else cells, False
        p += 1
    return cells, filled, p


@kernel
def _swallows(data: Array, p: int, cells: int, filled: int, classes: Array, fewest: int, most: int) -> bool:
    """Whether a sound row that spans lines could as well be several rows with stray quotes."""
    opens_row, closing, tail, tail_filled = False, 0, 0, 0
    for cell in range(1, cells + 1):
        while at(classes, at(data, p)) & _BLANK:
            p += 1
        if at(data, p) == 34:
            end = p + 1
            while at(data, end) != 34 or at(data, end + 1) == 34:
                end += 2 if at(data, end) == 34 else 1
            head, _, p = _width(data, p + 1, end, classes)
            while p < end:
                opens_row = opens_row or cell >= fewest or fewest <= cell - 1 + head <= most
                closing = cell
                tail, tail_filled, p = _width(data, p + 1, end, classes)
                if p < end and tail >= fewest and 0 < tail_filled <= most:
                    return True
        while not at(classes, at(data, p)) & _ENDS_CELL:
            p += 1
        p += 1
    # The last line is often wide enough for a row by chance. So the first must be a row too, or else the
    # closing quote must stand where it could open a cell.
    fits = (tail + filled - closing if filled > closing else tail_filled) <= most
    return tail + cells - closing >= fewest and ((fits and opens_row) or (tail > 1 and tail_filled < tail))


@kernel
def _after_quote(data: Array, p: int, classes: Array) -> int:
    """What follows a line's first quote that is not doubled, blanks aside; -1 if it has none."""
    while not at(classes, at(data, p)) & _ENDS_LINE:
        p += 1
        if at(data, p - 1) == 34:
            if at(data, p) != 34:
                while at(classes, at(data, p)) == _BLANK:
                    p += 1
                return p
            p += 1
    return -1


@kernel
def _cut(
    data: Array, final: bool, line: int, classes: Array, slots: Array, header: Array, overlong: Array,
    fewest: int, most: int, multiline: bool, guarded: bool, comment: int,
    starts: Array, ends: Array, types: Array, lines: Array, states: Array, details: Array,
) -> tuple[int, int, int]:  # fmt: skip
    size, p, row, watching = len(data), 0, 0, overlong[0]
    while p < size:
        if at(data, p) == 0xEF and most == ANY_WIDTH:  # the first row loses a byte-order mark, so all must
            p = after_marks(data, p)
        first, cells, filled, inner_lines = p, 0, 0, 0
        state = _IGNORED if at(data, p) == comment else 0
        if watching:
            after = _after_quote(data, p, classes)
            if after >= 0 and at(classes, at(data, after)) & _ENDS_CELL:
                state = _SWALLOWING  # it closes that quote, so all between may be one cell
            elif after >= 0:
                watching = overlong[0] = False
        while state == 0:
            start, kind, spanned = p, TEXT, inner_lines
            while at(classes, at(data, p)) & _BLANK:
                p += 1
            if at(classes, at(data, p)) & _QUOTE:
                p += 1
                start = p
                while p < size:
                    byte = at(data, p)
                    if byte == 34:
                        if at(data, p + 1) != 34:
                            break
                        kind = ESCAPED
                        p += 1
                    elif byte == 10 or byte == 13:
                        if not multiline or p - first > MAX_LINE_BYTES:
                            watching = overlong[0] = guarded
                            break
                        inner_lines += byte == 13 or at(data, p - 1) != 13
                    p += 1
                if p == size and not final:
                    return row, first, line
                end, closed = p, p < size and at(data, p) == 34
                if closed:
                    p += 1
                    while at(classes, at(data, p)) == _BLANK:
                        p += 1
                if not (closed and at(classes, at(data, p)) & _ENDS_CELL):
                    state = _TANGLED if spanned else _MISQUOTED
                    break
                if end > start or most == 1:
                    filled = cells + 1
            else:
                content = p
                if at(classes, 32) & _ENDS_CELL:
                    start = p
                while not at(classes, at(data, p)) & _ENDS_CELL:
                    p += 1
                end = p
                if end > content:
                    filled = cells + 1
            if cells < len(slots) and at(slots, cells) >= 0:
                place = np.uint64(at(slots, cells)), np.uint64(row)
                starts[place], ends[place], types[place] = start, end, kind
            cells += 1
            if inner_lines and filled > most:
                state = _TANGLED
            elif at(classes, at(data, p)) & _ENDS_LINE:
                break
            p += 1

        if state != 0:  # give up one physical line, and no more
            p, inner_lines = first, 0
            while not at(classes, at(data, p)) & _ENDS_LINE:
                p += 1
        elif filled == 0 or _repeats(data, first, p, header):
            state = _IGNORED
        elif cells < fewest or filled > most:
            state = _TANGLED if inner_lines else _RAGGED
        elif inner_lines and guarded and _swallows(data, first, cells, filled, classes, fewest, most):
            state = _SWALLOWING
        if state != 0 and at(data, first) == 26 and p == first + 1:  # DOS's end-of-file mark
            state = _IGNORED
        if state != _IGNORED:
            lines[np.uint64(row)], states[np.uint64(row)] = line, state
            if cells < len(slots) and at(slots, len(slots) - 1) >= 0:  # only the cell beside a time may lack
                starts[-1, row], ends[-1, row], types[-1, row] = 0, 0, TEXT
            if state != 0:
                details[row] = cells
                for q in range(first + 1, p if state <= _MISQUOTED else 0):
                    if at(classes, at(data, q)) & _QUOTE and at(data, q - 1) == 92:
                        states[row] = _BACKSLASHED
                for slot in range(len(starts)):
                    starts[slot, row], ends[slot, row], types[slot, row] = 0, 0, TEXT
            row += 1
        p += 2 if at(data, p) == 13 and p + 1 < size and at(data, p + 1) == 10 else 1
        line += 1 + inner_lines
        if state in (_TANGLED, _SWALLOWING):
            break
    return row, p, line


@kernel
def _undouble(data: Array, starts: Array, ends: Array, rows: Array) -> None:
    for row in rows:
        source = target = starts[row]
        while source < ends[row]:
            data[target] = data[source]
            source += 2 if data[source] == 34 else 1
            target += 1
        ends[row] = target
