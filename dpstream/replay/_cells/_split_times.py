"""Times that a delimiter has cut into pieces, put together again before they are read."""

import numpy as np

from dpstream.replay._cells._block import Array, Block, Cells, at, read_only, trimmed
from dpstream.replay._errors import shown
from dpstream.replay._log_format import LogFormat
from sketches._core.kernels.jit import inline, kernel

_SURELY, _PERHAPS = 1, 2


def whole_times(pieces: list[Cells], block: Block, form: LogFormat) -> list[Cells]:
    """One column or two, which hold the named `pieces` and what plainly belongs to them in the next cell."""
    beside, last = block.beside_time, pieces[-1]
    if beside is not None and (belongs := _belongs(*last[:3], *beside[:3])).any():
        joins = (belongs == _SURELY) & (form.time_format is None)
        block.faults.add(
            (belongs != 0) & ~joins & (form.timezone is None),
            lambda row: (
                f"time {shown(last.text(row))} is followed by {shown(beside.text(row))}, which may be part "
                "of it. Add that column to --time if it is, or else pass --timezone."
            ),
            fatal=True,
        )
        pieces = [*pieces[:-1], _joined(last, beside, joins)]
    if len(pieces) == 3:
        pieces = [pieces[0], _joined(pieces[1], pieces[2], np.ones(len(last.starts), np.bool_))]
    return pieces


def _joined(left: Cells, right: Cells, rows: Array) -> Cells:
    data = np.empty(len(left.data) + len(right.data) + len(rows), np.uint8)
    offsets = np.zeros(len(rows) + 1, np.int32)
    _join(*left[:3], *right[:3], rows, data, offsets)
    return Cells(read_only(data), offsets[:-1], offsets[1:], left.types)


@kernel
def _join(
    left: Array, starts: Array, ends: Array, right: Array, firsts: Array, lasts: Array, rows: Array,
    out: Array, offsets: Array,
) -> None:  # fmt: skip
    size = 0
    for row in range(len(starts)):
        start, end = trimmed(left, at(starts, row), at(ends, row))
        for p in range(start, end):
            out[size] = left[p]
            size += 1
        first, last = trimmed(right, at(firsts, row), at(lasts, row))
        if rows[row] and start < end and first < last:
            out[size] = 32
            size += 1
            for p in range(first, last):
                out[size] = right[p]
                size += 1
        offsets[row + 1] = size


@inline
def _two_digits(data: Array, p: int) -> int:
    tens, ones = at(data, p) - 48, at(data, p + 1) - 48
    return tens * 10 + ones if 0 <= tens <= 9 and 0 <= ones <= 9 else 100


@kernel
def _belongs(data: Array, starts: Array, ends: Array, beside: Array, firsts: Array, lasts: Array) -> Array:
    """Whether the next cell goes on with a clock that has no offset.

    AM, PM and an offset that closes a bracket surely do. A bare -0800 could as well be an amount.
    """
    found = np.zeros(len(starts), np.uint8)
    for row in range(len(starts)):
        first, last = trimmed(beside, at(firsts, row), at(lasts, row))
        closes = first < last and at(beside, last - 1) == 93
        size, verdict = last - first - int(closes), 0
        if size == 2 and at(beside, first) | 32 in (97, 112) and at(beside, first + 1) | 32 == 109:
            verdict = _SURELY
        elif (size == 5 or (size == 6 and at(beside, first + 3) == 58)) and at(beside, first) in (43, 45):
            hours, minutes = _two_digits(beside, first + 1), _two_digits(beside, first + size - 2)
            if hours <= 14 and minutes in (0, 30, 45):
                verdict = _SURELY if closes else _PERHAPS
        if verdict:
            clock = zoned = False
            for p in range(starts[row], ends[row]):
                zoned |= clock and at(data, p) in (43, 45, 90, 93)  # + - Z ]
                clock |= at(data, p) == 58
            found[row] = verdict if clock and not zoned else 0
    return found
