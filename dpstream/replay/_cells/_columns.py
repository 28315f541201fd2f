"""A block of cells as a batch's columns: read each, apply the limits, and drop the invalid rows."""

from typing import Any, NamedTuple

import numpy as np

from dpstream.replay._cells._block import Array, Block, Cells, Remarks
from dpstream.replay._cells._keys import read_keys
from dpstream.replay._cells._numbers import LARGEST, lone_dashes, read_floats, read_integers, read_words
from dpstream.replay._cells._select import select
from dpstream.replay._cells._split_times import whole_times
from dpstream.replay._cells._times import read_times
from dpstream.replay._errors import LogError
from dpstream.replay._request import Request

_TEXT_FIELDS = {"key": "keys", "user": "users", "by": "groups"}


class Parsed(NamedTuple):
    fields: dict[str, Any]  # of a Batch
    rows: int
    skipped: int
    clipped: int
    excluded: int
    first_skipped: LogError | None
    remarks: Remarks


def parse(block: Block, request: Request, file: str) -> Parsed:
    """It raises the first fault that stops the run."""
    fields, clipped = read_block(block, request)
    faults, rows = block.faults, len(next(iter(fields.values())))
    skipped = len(faults.bad) - rows - faults.excluded
    return Parsed(fields, rows, skipped, clipped, faults.excluded, faults.settle(file), block.remarks)


def read_block(block: Block, request: Request) -> tuple[dict[str, Any], int]:
    """The fields of a Batch, and how many of its rows were clipped."""
    import pyarrow as pa

    form, bad = request.format, block.faults.bad
    selected = select(block, request)
    cells = {
        role: [selected[column] if role in _TEXT_FIELDS else selected[column].as_text() for column in columns]
        for role, columns in request.roles.items()
    }
    clipped = np.zeros(len(bad), np.bool_)
    fields: dict[str, Any] = {}
    for role, field in _TEXT_FIELDS.items():
        if role in cells:
            names = request.roles[role]
            keys = [read_keys(selected[name], block, repr(name), form, ids=role != "by") for name in names]
            fields[field] = pa.Table.from_batches(
                [pa.RecordBatch.from_arrays(keys, names=list(map(str, names)))]
            )
    if "weight" in cells:
        fields["weights"] = _weights(cells["weight"][0], block, request, clipped)
    if "value" in cells:
        fields["values"] = read_floats(cells["value"][0], block, form)
    if "metric" in cells:
        fields["amounts"] = np.column_stack([read_floats(column, block, form) for column in cells["metric"]])
    if "edge" in cells:
        fields["edges"] = _edges(cells["edge"], block, request, clipped)
    if "time" in cells:
        fields["times"] = read_times(whole_times(cells["time"], block, form), block, form)
    if bad.any():
        good = ~bad
        bits = pa.py_buffer(np.packbits(good, bitorder="little"))
        mask = pa.Array.from_buffers(pa.bool_(), len(good), [None, bits])
        fields = {
            name: field.filter(mask) if isinstance(field, pa.Table) else field[good]
            for name, field in fields.items()
        }
        clipped &= good
    return fields, int(np.count_nonzero(clipped))


def _weights(cells: Cells, block: Block, request: Request, clipped: Array) -> Array:
    least, most, clip = request.min_weight, request.max_weight, request.on_invalid == "clip"
    weights = _unlimited_weights(
        cells, block, request, (clip and least is not None, clip and most is not None)
    )
    low, high = -LARGEST if least is None else least, LARGEST if most is None else most
    if low <= weights.min() and weights.max() <= high:
        return weights

    def cause(row: int) -> str:
        weight, way_out = weights[row], "Raise --max-weight, or pass --on-invalid clip."
        if weight > high:
            return f"weight {weight} is above --max-weight {high}. {way_out}"
        if low == -high:
            return f"weight {weight} is beyond --max-weight {high}. {way_out}"
        if weight < 0 <= low:
            return (
                f"weight {weight} is a deletion, and this statistic takes only insertions. Choose one that "
                "takes deletions, such as --stat l0, or pass --on-invalid skip."
            )
        return f"weight {weight} is below the least allowed, {low}. Mend the row, or pass --on-invalid skip."

    within: Array = np.clip(weights, low, high)
    outside = within != weights
    if clip:
        clipped |= outside
        outside &= (within != 0) & (
            np.sign(within) != np.sign(weights)
        )  # a deletion never becomes an insertion
    block.faults.add(outside, cause)
    return within


def _unlimited_weights(cells: Cells, block: Block, request: Request, saturate: tuple[bool, bool]) -> Array:
    form, words = request.format, request.format.weight_map
    if words and list(words) != ["-"]:
        return read_words(cells, block, words)
    if words:  # a column of numbers, with a dash where there is none
        dashes = lone_dashes(*cells[:3])
        cells = cells.where(dashes, Cells.repeated(b"%d" % words["-"], len(dashes)))
    weights = read_integers(cells, block, "weight", form, saturate=saturate)
    if block.headerless and not words:
        _refuse_dashes_among_numbers(cells, weights, block)
    return weights


def _refuse_dashes_among_numbers(cells: Cells, weights: Array, block: Block) -> None:
    """Among signs a dash is -1, and among amounts it is none. Other rows can only stop the run."""
    valid, seen = ~block.faults.bad, block.weights_seen
    dashes = lone_dashes(*cells[:3]) & valid if weights.min() < 0 else np.zeros_like(valid)
    amounts = valid if "number" in seen else (weights != 1) & (weights != -1) & valid
    dashed_before = "sign" in seen
    seen.update(kind for kind, rows in (("sign", dashes), ("number", amounts)) if rows.any())
    if len(seen) == 2:
        block.faults.add(
            (np.logical_or.accumulate(dashes) | dashed_before) & np.logical_or.accumulate(amounts),
            lambda _: (
                "the weights include both amounts and a lone '-', which may mean none or -1. Pass "
                "--weight-map -=0 or --weight-map -=-1; or, for an access log, --kind clf."
            ),
            fatal=True,
        )


def _edges(cells: list[Cells], block: Block, request: Request, clipped: Array) -> Array:
    clip, most = request.on_invalid == "clip", request.max_cost
    ends = [_vertices(column, block, request) for column in cells[:2]]
    costs = read_integers(cells[2], block, "cost", request.format, saturate=(clip, clip and most is not None))
    within = np.clip(costs, 1, most or LARGEST)
    if clip:
        clipped |= within != costs
    else:
        block.faults.add(
            costs < within,
            lambda row: f"cost {costs[row]} is below 1. Mend the row, or pass --on-invalid clip.",
        )
        block.faults.add(
            costs > within,
            lambda row: (
                f"cost {costs[row]} is above --max-cost {most}. Raise --max-cost, or pass --on-invalid clip."
            ),
        )
    return np.column_stack([*ends, within])


def _vertices(cells: Cells, block: Block, request: Request) -> Array:
    ids, count = read_integers(cells, block, "vertex", request.format), request.vertices
    block.faults.add(
        ids < 0,
        lambda row: f"vertex {ids[row]} is negative. Number vertices from 0, or pass --on-invalid skip.",
    )
    if count is not None:
        block.faults.add(
            ids >= count,
            lambda row: (
                f"vertex {ids[row]} is not below --vertices {count}. Raise --vertices, or pass "
                "--on-invalid skip."
            ),
        )
    return ids
