"""From the cells that a format cut to those that are read: partitions, alternatives and `--where`."""

import re
from contextlib import suppress
from functools import partial, reduce

import numpy as np

from dpstream.replay._cells._block import (
    ABSENT,
    BINARY,
    TEXT,
    UNDER_NULL,
    Array,
    Block,
    Cells,
    at,
    trimmed,
)
from dpstream.replay._cells._keys import is_number, key_text, not_utf8, number_text
from dpstream.replay._errors import BadCell, shown
from dpstream.replay._request import Column, Request, choices
from dpstream.replay._where import Condition
from sketches._core.kernels.jit import kernel

_STATES = re.compile(r"(?<![a-z])(before|after|old|new)(?![a-z])", re.IGNORECASE)


def select(block: Block, request: Request) -> dict[Column, Cells]:
    """The cells of each column that was asked for.

    The rows that `--where` drops are excluded first, so nothing else in them can make them invalid.
    """
    cut = dict(zip(request.columns, block.columns, strict=True))
    cut |= {column: Cells.repeated(text, len(block.faults.bad)) for column, text in request.constants.items()}
    cells = {column: _chosen(column, cut, block, request) for column in request.asked}
    moves = _moves(cut, request)

    doubts = []
    for condition in request.conditions:
        own = cells[condition.column]
        keep, unreadable = _test(own, condition, block, request)
        if condition.column in moves:
            updates, *states = moves.pop(condition.column)
            one, other = (_test(state, condition, block, request)[0] for state in states)
            keep |= updates & (one != other)
            doubts.append(partial(_refuse_moves, updates & (one != other), condition.column, block))
        block.faults.exclude(~(keep | unreadable | (own.types >= ABSENT)))
        doubts.append(partial(_refuse_encoding, unreadable, own, condition, block))
    for column, own in cells.items():
        if own.types.max() >= UNDER_NULL:
            block.faults.add(own.types >= ABSENT, partial(_unusable, column, own, block))
            cells[column] = own._replace(types=np.where(own.types >= UNDER_NULL, np.uint8(TEXT), own.types))
    for refuse in doubts:
        refuse()
    counted = {
        c for role, columns in request.roles.items() if role not in ("weight", "time") for c in columns
    }
    for column, (updates, *states) in _moves(cut, request).items():
        if column in counted:
            first, second = (key_text(state, request.format) for state in states)
            _refuse_moves(updates & _differ(*first[:3], *second[:3]), column, block)
    return cells


def _unusable(column: Column, cells: Cells, block: Block, row: int) -> str:
    return block.explain(row, column, int(cells.types[row]))


def _filled(cells: Cells, request: Request) -> Array:
    """Which cells are not missing. One that is there but unusable is not, so that it is reported."""
    filled: Array = _has_text(*cells, not request.format.keep_spaces)
    return filled | (cells.types > ABSENT)


def _chosen(column: Column, cut: dict[Column, Cells], block: Block, request: Request) -> Cells:
    """In each row, the column of that very name, or else the first alternative that is not missing."""
    if len(choices(column)) == 1:
        return cut[column]
    literal, *others = (cut[choice] for choice in choices(column))
    settled = literal.types != ABSENT
    if settled.all():
        return literal
    # Where all are missing, an empty cell says most, then an absent one, and a null above the field least.
    types = [other.types for other in others]
    empty = reduce(np.logical_or, (kinds < UNDER_NULL for kinds in types)) | (np.max(types, 0) < ABSENT)
    chosen = literal._replace(types=np.where(empty & ~settled, np.uint8(TEXT), literal.types))
    for name, other in zip(choices(column)[1:], others, strict=True):
        take = _filled(other, request) & ~settled
        if take.any():
            block.remarks.alternatives.add(str(name))
            chosen, settled = chosen.where(take, other), settled | take
    return chosen


def _moves(cut: dict[Column, Cells], request: Request) -> dict[Column, tuple[Array, Cells, Cells]]:
    """For each column such as `after.id|before.id`, where updates weigh nothing: the updates, and both."""
    if 0 not in (request.format.weight_map or {}).values():
        return {}
    moves = {}
    for column in request.asked:
        pair = choices(column)[1:]
        if len(pair) == 2 and _STATES.sub("", str(pair[0])) == _STATES.sub("", str(pair[1])):
            one, other = cut[pair[0]], cut[pair[1]]
            moves[column] = _filled(one, request) & _filled(other, request), one, other
    return moves


def _refuse_moves(rows: Array, column: Column, block: Block) -> None:
    block.faults.add(
        rows,
        lambda _: (
            f"this update changes {shown(str(column))}, so it is a deletion and an insertion, and a weight "
            "of 0 would miscount it. Write such updates as two rows, or pass --on-invalid skip."
        ),
    )


def _test(cells: Cells, condition: Condition, block: Block, request: Request) -> tuple[Array, Array]:
    """Which rows meet the condition, and for which that depends on an encoding that is not known."""
    form, texts = request.format, key_text(cells, request.format)
    values = [value if form.keep_spaces else value.strip(" \t") for value in condition.values]
    values += [""] * (form.kind == "clf" and "-" in values)
    found = _among(*texts[:3], *Cells.of([value.encode(errors="surrogateescape") for value in values])[:3])
    if (typed := is_number(cells.types)).any():
        numbers = []
        for value in values:
            with suppress(BadCell):
                numbers.append(number_text(value, TEXT))
        found |= typed & _among(*texts[:3], *Cells.of(numbers)[:3])
    unreadable = np.zeros(len(found), np.bool_)
    if not "".join(values).isascii():
        unreadable = not_utf8(*texts) & ~found
    return found != condition.negated, unreadable


def _refuse_encoding(rows: Array, cells: Cells, condition: Condition, block: Block) -> None:
    block.faults.add(
        rows,
        lambda row: (
            f"{shown(cells.text(row))} is not valid text, so --where cannot compare it with "
            f"{shown(','.join(condition.values))}. Pass the log's --encoding (cp1252 is usual on Windows)."
        ),
        fatal=not block.decoded,
    )


@kernel
def _has_text(data: Array, starts: Array, ends: Array, types: Array, trim: bool) -> Array:
    found = np.empty(len(starts), np.bool_)
    for row in range(len(starts)):
        start, end = at(starts, row), at(ends, row)
        if trim and types[row] != BINARY:
            start, end = trimmed(data, start, end)
        found[row] = start < end
    return found


@kernel
def _same(data: Array, start: int, end: int, other: Array, first: int, last: int) -> bool:
    if end - start != last - first:
        return False
    while start < end and at(data, start) == at(other, first):
        start, first = start + 1, first + 1
    return start == end


@kernel
def _among(data: Array, starts: Array, ends: Array, words: Array, firsts: Array, lasts: Array) -> Array:
    found = np.zeros(len(starts), np.bool_)
    for row in range(len(starts)):
        for word in range(len(firsts)):
            if _same(data, at(starts, row), at(ends, row), words, at(firsts, word), at(lasts, word)):
                found[row] = True
                break
    return found


@kernel
def _differ(data: Array, starts: Array, ends: Array, other: Array, firsts: Array, lasts: Array) -> Array:
    found = np.empty(len(starts), np.bool_)
    for row in range(len(starts)):
        found[row] = not _same(data, at(starts, row), at(ends, row), other, at(firsts, row), at(lasts, row))
    return found
