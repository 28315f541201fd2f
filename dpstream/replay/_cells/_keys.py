"""Cells as keys: valid UTF-8 text, with nothing inferred."""

import math
import re
from typing import Any

import numpy as np

from dpstream.replay._cells._block import FLOAT, NUMBER, Array, Block, Cells, at, read_only, trimmed
from dpstream.replay._errors import shown
from dpstream.replay._log_format import LogFormat
from sketches._core.kernels.jit import inline, kernel

_UNUSUAL, _EMPTY, _NOT_TEXT, _SUSPECT, _NUL = 1, 2, 4, 8, 16


def read_keys(cells: Cells, block: Block, name: str, form: LogFormat) -> Any:
    """An Arrow string array. Invalid rows hold "" or their text."""
    import pyarrow as pa

    faults = block.faults
    if cells.types.max() >= NUMBER:
        respelled = dict(faults.each(_fractional(*cells), cells, _number_text))
        if respelled:
            cells = cells.replaced(list(respelled), list(respelled.values()))
    classes = np.zeros(256, np.uint8)
    classes[128:], classes[0] = _UNUSUAL, _NUL
    classes[list(block.suspects.encode())] = _SUSPECT
    data = np.empty(len(cells.data), np.uint8)
    offsets, states = np.empty(len(cells.starts) + 1, np.int32), np.empty(len(cells.starts), np.uint8)
    _gather(
        cells.data, cells.starts, cells.ends, not form.keep_spaces, read_only(classes), data, offsets, states
    )
    if states.any():
        faults.add(
            states & _NUL != 0,
            lambda row: (
                f"key {shown(cells.text(row))} holds a NUL byte. If the log is UTF-16, pass "
                "--encoding utf-16-le; or pass --on-invalid skip."
            ),
        )
        faults.add(
            states & _NOT_TEXT != 0,
            lambda row: (
                f"key {shown(cells.text(row))} is not {form.encoding or 'UTF-8'} text. Pass --encoding "
                "(cp1252 is usual on Windows), or --on-invalid skip."
            ),
        )
        faults.add(
            (states & _EMPTY != 0) & (not form.allow_empty_keys),
            lambda _: f"the key in column {name} is empty. Pass --allow-empty-keys, or --on-invalid skip.",
        )
        faults.add(
            states & _SUSPECT != 0,
            lambda row: (
                f"{shown(cells.text(row))} may be one key or several cells, and no header says which. "
                "Pass --delimiter."
            ),
            fatal=True,
        )
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data[: offsets[-1]])]
    return pa.Array.from_buffers(pa.string(), len(states), buffers)


def _number_text(text: str, kind: int) -> bytes:
    """A typed number as a key: its integer if it is integral, and otherwise as a CSV would hold it."""
    if re.fullmatch(r"-?0(\.0*)?([eE].*)?", text):
        return b"0"
    if whole := re.fullmatch(r"(-?\d+)(\.0*)?", text):
        return whole[1].encode()
    number = float(text)
    if "e" in text.lower() and math.isfinite(number) and number.is_integer() and number != 0:
        return str(int(number)).encode()
    return (repr(number) if kind == FLOAT else text).encode()


@kernel
def _fractional(data: Array, starts: Array, ends: Array, types: Array) -> Array:
    """Which typed numbers are not spelled as plain integers."""
    found = np.zeros(len(starts), np.bool_)
    for row in range(len(starts)):
        if types[row] >= NUMBER:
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
def _gather(
    data: Array,
    starts: Array,
    ends: Array,
    trim: bool,
    classes: Array,
    out: Array,
    offsets: Array,
    states: Array,
) -> None:
    size = offsets[0] = 0
    for row in range(len(starts)):
        start, end = at(starts, row), at(ends, row)
        if trim and start < end and min(at(data, start), at(data, end - 1)) <= 32:
            start, end = trimmed(data, start, end)
        state = 0 if end > start else _EMPTY
        for p in range(end - start):
            byte = at(data, start + p)
            out[np.uint64(size + p)] = byte
            state |= at(classes, byte)
        if state & _UNUSUAL and not _is_utf8(data, start, end):
            state |= _NOT_TEXT
        if not state & _NOT_TEXT:
            size += end - start
        offsets[row + 1], states[row] = size, state & ~_UNUSUAL
