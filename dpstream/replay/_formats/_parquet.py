"""Parquet, as the cells that a CSV of the same log would hold."""

from collections.abc import Iterator
from typing import IO, Any

import mmh3
import numpy as np

from dpstream.replay._cells._block import FLOAT, NUMBER, TEXT, Block, Cells, Faults, read_only
from dpstream.replay._errors import LogError, shown
from dpstream.replay._position import Mark, changed
from dpstream.replay._request import Request
from dpstream.replay._sources._content import CHUNK_BYTES, Content

_BATCH_ROWS = 1 << 16


def parquet_blocks(
    content: Content, request: Request, resume: Mark | None, whole: bool
) -> Iterator[Block | Mark]:
    """The file's blocks, and last the mark of its end. Parquet cannot grow, so it may not change."""
    import pyarrow as pa

    file = content.seekable()
    running = mmh3.mmh3_x64_128()
    while chunk := file.read(CHUNK_BYTES):
        running.update(chunk)
    digest = running.digest().hex()
    if resume is not None and resume.digest != digest:
        raise changed("the file has changed")
    done = resume.offset if resume else 0
    try:
        for columns in _read(file, request, done):
            count = len(columns[0])
            numbers = np.arange(done + 1, done + count + 1)
            done += count
            faults = Faults(numbers, skip=request.on_invalid != "stop", unit="row")
            yield Block([_cells(column) for column in columns], faults, Mark(done, digest, done + 1))
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise LogError(
            f"it cannot be read as Parquet ({str(error).strip()!r}). Restore it, or pass --kind."
        ) from None
    yield Mark(done, digest, done + 1)


def _read(file: IO[bytes], request: Request, skip: int) -> Iterator[list[Any]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)
    leaves = [leaf for field in table.schema_arrow for leaf in _leaves(field, ())]
    wanted = [leaves[place] for place in request.locate([".".join(path) for path, _ in leaves])]
    for path, kind in wanted:
        if pa.types.is_nested(kind) or pa.types.is_duration(kind):
            raise LogError(
                f"column {shown('.'.join(path))} has type {kind}. Use a column of text, numbers or times."
            )
    for group in range(table.num_row_groups):
        size = table.metadata.row_group(group).num_rows
        if skip >= size:
            skip -= size
            continue
        names = list(dict.fromkeys(".".join(path) for path, _ in wanted))
        for batch in table.iter_batches(_BATCH_ROWS, [group], names, use_threads=False):
            if skip < len(batch):
                yield [_descend(batch.slice(skip), path) for path, _ in wanted]
            skip = max(0, skip - len(batch))


def _leaves(field: Any, above: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    import pyarrow as pa

    if pa.types.is_struct(field.type):
        for inner in field.type:
            yield from _leaves(inner, (*above, field.name))
    else:
        yield (*above, field.name), field.type


def _descend(batch: Any, path: tuple[str, ...]) -> Any:
    if len(batch.schema.get_all_field_indices(path[0])) > 1:
        raise LogError(f"two columns are named {shown(path[0])}. Rename one.")
    column = batch.column(path[0])
    for name in path[1:]:
        column = column.flatten()[column.type.get_field_index(name)]
    return column


def _cells(column: Any) -> Cells:
    import pyarrow as pa

    types = pa.types
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = TEXT
    if isinstance(column.type, pa.BaseExtensionType):
        column = _uuids(column) if column.type.extension_name == "arrow.uuid" else column.storage
    if types.is_floating(column.type):
        kind = FLOAT
        column = _widened(column)
    elif types.is_integer(column.type) or types.is_decimal(column.type):
        kind = NUMBER
    if types.is_timestamp(column.type) or types.is_time(column.type):
        column = _times(column)
    elif (
        kind != TEXT
        or types.is_boolean(column.type)
        or types.is_date(column.type)
        or types.is_null(column.type)
    ):
        column = column.cast(pa.string())
    column = column.cast(pa.binary())  # bytes that are not text spoil their own row, later

    valid, offsets, data = column.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(column) + 1, 4 * column.offset)
    starts, ends = bounds[:-1].copy(), bounds[1:].copy()
    text = read_only(np.frombuffer(data or b"", np.uint8))
    if column.null_count:
        bits = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")
        ends = np.where(bits[column.offset : column.offset + len(column)], ends, starts)
    if kind == FLOAT and len(text):  # "nan" is a null
        ends = np.where(text[np.minimum(starts, len(text) - 1)] == ord("n"), starts, ends)
    return Cells(text, starts, ends, np.full(len(column), kind, np.uint8))


def _widened(column: Any) -> Any:
    """Narrow floats as doubles: 0.1 stays 0.1 as printed, and integers stay exact."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if column.type == pa.float64():
        return column
    exact = column.cast(pa.float64())
    printed = column.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
    return pc.if_else(pc.equal(pc.floor(exact), exact), exact, printed)


def _times(column: Any) -> Any:
    """ISO 8601 without trailing zeros, so that the text does not depend on the column's unit."""
    import pyarrow as pa
    import pyarrow.compute as pc

    zoned = pa.types.is_timestamp(column.type) and column.type.tz is not None
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp(column.type.unit))
    text = column.cast(pa.string())
    if column.type.unit != "s":
        text = pc.ascii_rtrim(pc.ascii_rtrim(text, "0"), ".")
    return pc.binary_replace_slice(text, 99, 99, "Z") if zoned else text


def _uuids(column: Any) -> Any:
    import pyarrow as pa

    cells = Cells.of([b"" if value is None else str(value).encode() for value in column.to_pylist()])
    offsets = np.append(cells.starts, cells.ends[-1])
    return pa.Array.from_buffers(
        pa.binary(), len(column), [None, pa.py_buffer(offsets), pa.py_buffer(cells.data)]
    )
