"""Cells as keys: their text or their bytes, with nothing inferred."""

import re
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from dpstream.replay._cells._block import (
    BINARY,
    FLOAT,
    NUMBER,
    UNICODE,
    Array,
    Block,
    Cells,
    at,
    read_only,
    trimmed,
)
from dpstream.replay._errors import BadCell, RowWarning, shown
from dpstream.replay._log_format import LogFormat
from sketches._core.input.keys import spelling
from sketches._core.kernels.jit import inline, kernel

_UNUSUAL, _EMPTY, _NOT_UTF8, _SUSPECT, _NUL, _PLUS = 1, 2, 4, 8, 16, 32
_MAX_EXPONENT = 4000  # an integer is spelled in full
_ROUNDED = re.compile(rb"-?\d([.,]\d+)?[eE]\+[1-3]\d")  # as spreadsheets and data frames print a long id


def read_keys(cells: Cells, block: Block, name: str, form: LogFormat, *, ids: bool) -> Any:
    """An Arrow array of strings, or of bytes if a valid row needs that. The keys are `ids`, or else labels.

    An id in a legacy encoding becomes a NUL, which no other text key holds, and then a character a byte.
    So its column stays one of strings. A label is shown and compared with a list, so its encoding matters.
    """
    import pyarrow as pa

    faults, rounded = block.faults, False
    if cells.types.max() >= NUMBER and (
        respelled := dict(faults.each(_fractional(*cells), cells, number_text))
    ):
        # Where the column's type is a float, its format has warned already.
        long = (row for row, text in respelled.items() if len(text) > 15 and b"." not in text)
        rounded = any(cells.types[row] == NUMBER and b"e" in cells.raw(row).lower() for row in long)
        cells = cells.replaced(list(respelled), list(respelled.values()))
    data, offsets, states = _gathered(cells, form, block.suspects)
    kind = pa.string()
    if states.any():
        binary = cells.types == BINARY
        _refuse(np.where(binary, states & _EMPTY, states), cells, block, name, form, ids)
        raw = (states & (_NOT_UTF8 | _NUL) != 0) & ~faults.bad
        if (legacy := raw & ~binary).any():
            data, offsets = _marked(data, offsets, legacy)
            raw &= binary
        if raw.any():
            kind = pa.binary()
        ends = offsets[1:][(states & _PLUS != 0) & ~faults.bad]
        rounded |= _any_rounded(data, offsets, ends[data[np.maximum(ends - 3, 0)] == ord("+")])
    if rounded and ids:
        block.remarks.warnings.append(
            RowWarning(
                f"column {name} has keys written like 1.2e+18. If they are ids, a float has rounded them, "
                "and several may now be one. Export them as text or integers."
            )
        )
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data[: offsets[-1]])]
    return pa.Array.from_buffers(kind, len(states), buffers)


def key_bytes(key: str | bytes) -> bytes:
    """What the log held for a key that `read_keys` gave."""
    if isinstance(key, bytes):
        return key
    return key[1:].encode("latin-1") if key.startswith("\0") else key.encode()


def key_text(cells: Cells, form: LogFormat) -> Cells:
    """What `read_keys` would give, with no row refused."""
    if cells.types.max() >= NUMBER:
        respelled = {}
        for row in np.flatnonzero(_fractional(*cells)).tolist():
            with suppress(BadCell):
                respelled[row] = number_text(cells.text(row), cells.types[row])
        cells = cells.replaced(list(respelled), list(respelled.values())) if respelled else cells
    data, offsets, _ = _gathered(cells, form, "")
    return Cells(read_only(data), offsets[:-1], offsets[1:], cells.types)


def is_number(types: Array) -> Array:
    return (types == NUMBER) | (types == FLOAT)  # type: ignore[no-any-return]


def number_text(text: str, kind: int) -> bytes:
    """A typed number as a key, which is the library's key for that number."""
    with suppress(InvalidOperation, ValueError):
        number = float(text) if kind == FLOAT else Decimal(text)
        if isinstance(number, float) or not number or abs(number.adjusted()) <= _MAX_EXPONENT:
            return spelling(number)
    raise BadCell(f"key {shown(text)} is too long a number. Write it as text, or pass --on-invalid skip.")


def _gathered(cells: Cells, form: LogFormat, suspects: str) -> tuple[Array, Array, Array]:
    classes = np.zeros(256, np.uint8)
    classes[128:], classes[0], classes[ord("+")] = _UNUSUAL, _NUL, _PLUS
    classes[list(suspects.encode())] = _SUSPECT
    data = np.empty(len(cells.data), np.uint8)
    offsets, states = np.empty(len(cells.starts) + 1, np.int32), np.empty(len(cells.starts), np.uint8)
    _gather(*cells, not form.keep_spaces, read_only(classes), data, offsets, states)
    return data, offsets, states


def _any_rounded(data: Array, offsets: Array, ends: Array) -> bool:
    ends = ends[:100]  # a float rounds a whole column, so a few cells tell
    starts = offsets[np.searchsorted(offsets, ends) - 1]
    return any(_ROUNDED.fullmatch(data[start:end].tobytes()) for start, end in zip(starts, ends, strict=True))


def _refuse(states: Array, cells: Cells, block: Block, name: str, form: LogFormat, ids: bool) -> None:
    block.faults.add(
        states & _NUL != 0,
        lambda row: (
            f"key {shown(cells.text(row))} holds a NUL byte. If the log is UTF-16, pass "
            "--encoding utf-16-le; or pass --on-invalid skip."
        ),
    )
    # Otherwise the bytes are the key: in whatever encoding they are, equal text has equal bytes.
    block.faults.add(
        (states & _NOT_UTF8 != 0) & (block.decoded | (not ids) | (cells.types == UNICODE)),
        lambda row: (
            f"key {shown(cells.text(row))} is not {form.encoding or 'UTF-8'} text. Pass the log's --encoding "
            "(cp1252 is usual on Windows), or --on-invalid skip."
        ),
    )
    block.faults.add(
        (states & _EMPTY != 0) & (not form.allow_empty_keys),
        lambda _: f"the key in column {name} is empty. Pass --allow-empty-keys, or --on-invalid skip.",
    )
    block.faults.add(
        states & _SUSPECT != 0,
        lambda row: (
            f"{shown(cells.text(row))} may be one key or several cells, and no header says which. "
            "Pass --delimiter."
        ),
        fatal=True,
    )


@kernel
def _fractional(data: Array, starts: Array, ends: Array, types: Array) -> Array:
    """Which typed numbers are not spelled as plain integers."""
    found = np.zeros(len(starts), np.bool_)
    for row in range(len(starts)):
        if NUMBER <= types[row] <= FLOAT:
            for p in range(starts[row], ends[row]):
                byte = at(data, p)
                if byte == 46 or byte > 57 or (byte == 45 and at(data, p + 1) == 48):
                    found[row] = True
    return found


@inline
def _is_utf8(data: Array, p: int, end: int) -> bool:
    while p < end:
        lead = at(data, p)
        p += 1
        if lead < 0x80:
            continue
        more = 1 if lead < 0xE0 else 2 if lead < 0xF0 else 3
        if lead < 0xC2 or lead > 0xF4 or p + more > end:
            return False
        low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
        for _ in range(more):
            if not low <= at(data, p) <= high:
                return False
            low, high = 0x80, 0xBF
            p += 1
    return True


@kernel
def _marked(data: Array, offsets: Array, legacy: Array) -> tuple[Array, Array]:
    """With each `legacy` cell as a NUL and then its bytes, turned from Latin-1 into UTF-8."""
    out, bounds = np.empty(2 * np.int64(offsets[-1]) + len(legacy), np.uint8), np.zeros_like(offsets)
    size = 0
    for row in range(len(legacy)):
        if legacy[row]:
            out[size] = 0
            size += 1
        for p in range(offsets[row], offsets[row + 1]):
            byte = at(data, p)
            if legacy[row] and byte >= 0x80:
                out[size], byte = 0xC0 | byte >> 6, 0x80 | byte & 0x3F
                size += 1
            out[size] = byte
            size += 1
        bounds[row + 1] = size
    return out, bounds


@kernel
def not_utf8(data: Array, starts: Array, ends: Array, types: Array) -> Array:
    """Which cells are meant as text, and are not UTF-8."""
    found = np.empty(len(starts), np.bool_)
    for row in range(len(starts)):
        found[row] = types[row] != BINARY and not _is_utf8(data, at(starts, row), at(ends, row))
    return found


@kernel
def _gather(
    data: Array,
    starts: Array,
    ends: Array,
    types: Array,
    trim: bool,
    classes: Array,
    out: Array,
    offsets: Array,
    states: Array,
) -> None:
    size = offsets[0] = 0
    for row in range(len(starts)):
        start, end = at(starts, row), at(ends, row)
        if trim and start < end and min(at(data, start), at(data, end - 1)) <= 32 and types[row] != BINARY:
            start, end = trimmed(data, start, end)
        state = 0 if end > start else _EMPTY
        for p in range(end - start):
            byte = at(data, start + p)
            out[np.uint64(size + p)] = byte
            state |= at(classes, byte)
        if state & _UNUSUAL and not _is_utf8(data, start, end):
            state |= _NOT_UTF8
        size += end - start
        offsets[row + 1], states[row] = size, state & ~_UNUSUAL
