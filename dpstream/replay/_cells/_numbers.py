"""Cells as integers and floats. Kernels read the usual spellings, and Python the rest, a cell at a time."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal

import numpy as np

from dpstream.replay._cells._block import FLOAT, NUMBER, TEXT, Array, Block, Cells, at, trimmed
from dpstream.replay._errors import Ambiguous, BadCell, listed, shown
from dpstream.replay._log_format import LogFormat
from sketches._core.kernels.jit import inline, kernel

LARGEST = 2**63 - 1
_SKIP = "Mend the row, or pass --on-invalid skip."
_POINT, _COMMA, _EITHER = 0, 1, 2  # the decimal marks that a kernel may take at face value
_DONE, _LONG, _UNUSUAL = 0, 1, 2
_SPELLINGS = {
    mark: re.compile(
        rf"([+-]?)(\d*|[1-9]\d{{0,2}}([{group} '\u2019\u00a0\u202f\u2009])\d{{3}}(?:\3\d{{3}})*)"
        rf"(?:[{mark}](\d*))?([eE][+-]?\d{{1,4}})?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def read_integers(
    cells: Cells, block: Block, what: str, form: LogFormat, *, saturate: tuple[bool, bool] = (False, False)
) -> Array:
    """`saturate` says, for each sign, whether a number beyond 63 bits is to be clipped later."""
    signs = what == "weight" and block.headerless  # elsewhere, a lone "-" usually means "no value"

    def read(text: str, kind: int) -> int:
        hint = "If the column holds words or signs, pass --weight-map, such as add=1,remove=-1. "
        if text == "-":
            hint = "If a dash stands for none, pass --weight-map -=0. "
        hint = hint * (what == "weight") + "If this line is a header, pass --header. " * block.headerless
        number = Decimal(_spelling(text, kind, block, what, form, hint))
        if number != number.to_integral_value():
            raise BadCell(f"{what} {shown(text)} is not a whole number. {_SKIP}")
        if -LARGEST <= number <= LARGEST:
            return int(float(number)) if kind == FLOAT and abs(float(number)) < 2**63 else int(number)
        if saturate[number > 0]:
            return LARGEST if number > 0 else -LARGEST
        raise BadCell(f"{what} {shown(text)} does not fit in 63 bits. {_SKIP}")

    out, unusual = np.empty(len(cells.starts), np.int64), np.empty(len(cells.starts), np.bool_)
    _integers(*cells, _marks(block, form), signs, out, unusual)
    for row, number in block.faults.each(unusual, cells, read):
        out[row] = number
    return out


def read_words(cells: Cells, block: Block, weights: Mapping[str, int]) -> Array:
    def read(text: str, kind: int) -> int:
        word = re.sub(r"\.0*$", "", text) if kind >= NUMBER else text.casefold()
        if word not in weights:
            raise BadCell(
                f"weight {shown(text)} is not in --weight-map ({listed(list(weights))}). Add it, or pass "
                "--on-invalid skip."
            )
        return weights[word]

    words = Cells.of([word.encode(errors="surrogatepass") for word in weights])
    found = _find_words(cells.data, cells.starts, cells.ends, words.data, words.starts, words.ends)
    out: Array = np.array(list(weights.values()), np.int64)[found]
    for row, weight in block.faults.each(found < 0, cells, read):
        out[row] = weight
    return out


def read_floats(cells: Cells, block: Block, form: LogFormat) -> Array:
    def read(text: str, kind: int) -> float:
        spelling = _spelling(
            text, kind, block, "value", form, "If this line is a header, pass --header. " * block.headerless
        )
        number = float(spelling)
        if not math.isfinite(number):
            raise BadCell(f"value {shown(text)} is too large for a 64-bit float. {_SKIP}")
        if kind != FLOAT and re.fullmatch(r"[+-]?\d+\.0*", spelling) and Decimal(spelling) != Decimal(number):
            raise BadCell(
                f"value {shown(text)} is an integer that a 64-bit float cannot tell from its neighbours. "
                "Subtract a constant from the column, or pass --on-invalid skip."
            )
        return number

    out, states = np.empty(len(cells.starts), np.float64), np.empty(len(cells.starts), np.uint8)
    _floats(*cells, _marks(block, form), 10.0 ** np.arange(23), out, states)
    if (long := np.flatnonzero(states == _LONG)).size:
        out[long] = _rounded(Cells(cells.data, cells.starts[long], cells.ends[long], cells.types[long]))
        states[long[~(np.abs(out[long]) < 2**53)]] = _UNUSUAL
    for row, number in block.faults.each(states == _UNUSUAL, cells, read):
        out[row] = number
    return out


def _marks(block: Block, form: LogFormat) -> int:
    return {".": _POINT, ",": _COMMA, None: _EITHER if block.semicolons else _POINT}[form.decimal]


def _spelling(text: str, kind: int, block: Block, what: str, form: LogFormat, hint: str) -> str:
    """The number in Python's spelling. Without --decimal, a cell must have only one reading."""
    readings = {}
    for mark in "." if kind != TEXT else form.decimal or ".,":
        parts = _SPELLINGS[mark].fullmatch(text.replace("\u2212", "-")) if len(text) <= 1100 else None
        if parts and (parts[2] or parts[4]):
            digits = parts[2].replace(parts[3] or "_", "")
            readings[mark] = f"{parts[1]}{digits or 0}.{parts[4] or ''}{parts[5] or ''}"
    if not text:
        raise BadCell(f"the {what} is empty. {_SKIP}")
    if not readings:
        rule = f" with --decimal '{form.decimal}'" if form.decimal else ""
        raise BadCell(f"{what} {shown(text)} is not a number{rule}. {hint}{_SKIP}")
    if len(set(readings.values())) > 1 and ("," in text or block.semicolons):
        raise Ambiguous(
            f"{what} {shown(text)} may have a decimal mark or a thousands separator. Pass --decimal '.' or "
            "--decimal ','."
        )
    return next(iter(readings.values()))


def _rounded(cells: Cells) -> Array:
    """Correctly rounded floats, from Arrow, for cells that `_floats` found well formed."""
    import pyarrow as pa

    data, offsets = np.empty(len(cells.data), np.uint8), np.zeros(len(cells.starts) + 1, np.int32)
    _copy_with_points(cells.data, cells.starts, cells.ends, data, offsets)
    text = pa.Array.from_buffers(
        pa.string(), len(cells.starts), [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    )
    return np.frombuffer(text.cast(pa.float64()).buffers()[1], np.float64, len(text))


@inline
def digits(data: Array, p: int, end: int, number: int) -> tuple[int, int]:
    """Append the digits at `p` to `number`, which wraps beyond 18 of them. Returns it and where they end."""
    while p < end and 48 <= at(data, p) <= 57:
        number = number * 10 + at(data, p) - 48
        p += 1
    return number, p


@inline
def _is_mark(byte: int, marks: int, kind: int, decimals: int) -> bool:
    if kind != TEXT or marks == _POINT:
        return byte == 46
    if marks == _COMMA:
        return byte == 44
    return (byte == 44 or byte == 46) and decimals != 3


@kernel
def _integers(
    data: Array, starts: Array, ends: Array, types: Array, marks: int, signs: bool, out: Array, unusual: Array
) -> None:
    for row in range(len(starts)):
        start, end = at(starts, row), at(ends, row)
        if 0 < end - start <= 2:  # a digit and perhaps a sign, which is nearly every weight
            lead, digit = at(data, start), at(data, end - 1) - 48
            if (digit >= 0) & (digit <= 9) & ((end - start == 1) | (lead == 43) | (lead == 45)):
                out[row], unusual[row] = digit * (1 - 2 * np.int64(lead == 45)), False
                continue
        start, end = trimmed(data, start, end)
        out[row], unusual[row] = 0, True
        if start == end:
            continue
        lead = at(data, start)
        negative = np.int64(lead == 45)  # arithmetic, not branches: signs are as good as random
        first = start + int(negative + np.int64(lead == 43))
        number, p = digits(data, first, end, 0)
        sound = 0 < p - first <= 18
        if first == end:
            number, sound = 1, signs
        elif p < end:
            fraction, last = digits(data, p + 1, end, 0)
            sound &= last == end and fraction == 0 and end - p < 18 and p - first < 16
            sound &= _is_mark(at(data, p), marks, types[row], end - p - 1)
        out[row], unusual[row] = number * (1 - 2 * negative), not sound


@kernel
def _floats(
    data: Array,
    starts: Array,
    ends: Array,
    types: Array,
    marks: int,
    powers: Array,
    out: Array,
    states: Array,
) -> None:
    for row in range(len(starts)):
        start, end = trimmed(data, at(starts, row), at(ends, row))
        out[row], states[row] = 0.0, _UNUSUAL
        if start == end:
            continue
        lead = at(data, start)
        first = start + (1 if lead == 45 or lead == 43 else 0)
        number, p = digits(data, first, end, 0)
        whole, decimals = p - first, 0
        if p < end and (at(data, p) == 44 or at(data, p) == 46):
            number, last = digits(data, p + 1, end, number)
            decimals = last - p - 1
            if not _is_mark(at(data, p), marks, types[row], decimals):
                continue
            p = last
        if whole == 0 or end - start > 40:
            continue
        if p == end and whole + decimals <= 15:  # both exact as floats, so their quotient is rounded once
            out[row], states[row] = (-1.0 if lead == 45 else 1.0) * (number / powers[decimals]), _DONE
        elif p == end:
            states[row] = _LONG
        elif at(data, p) | 32 == 101 and p + 1 < end:
            p += 2 if at(data, p + 1) == 45 or at(data, p + 1) == 43 else 1
            if digits(data, p, end, 0)[1] == end and 0 < end - p <= 2:
                states[row] = _LONG


@kernel
def _copy_with_points(data: Array, starts: Array, ends: Array, out: Array, offsets: Array) -> None:
    size = 0
    for row in range(len(starts)):
        for p in range(starts[row], ends[row]):
            if at(data, p) > 32 and at(data, p) != 43:
                out[size] = 46 if at(data, p) == 44 else at(data, p)
                size += 1
        offsets[row + 1] = size


@kernel
def lone_dashes(data: Array, starts: Array, ends: Array) -> Array:
    found = np.empty(len(starts), np.bool_)
    for row in range(len(starts)):
        start, end = trimmed(data, at(starts, row), at(ends, row))
        found[row] = end - start == 1 and at(data, start) == 45
    return found


@kernel
def _find_words(data: Array, starts: Array, ends: Array, words: Array, firsts: Array, lasts: Array) -> Array:
    """Each cell's index among the lower-case `words`, or -1."""
    found = np.empty(len(starts), np.int64)
    for row in range(len(starts)):
        start, end = trimmed(data, at(starts, row), at(ends, row))
        found[row] = -1
        for word in range(len(firsts)):
            if lasts[word] - firsts[word] == end - start:
                p = start
                while p < end:
                    byte = at(data, p)
                    if (byte | 32 if 65 <= byte <= 90 else byte) != at(words, firsts[word] + p - start):
                        break
                    p += 1
                if p == end:
                    found[row] = word
                    break
    return found
