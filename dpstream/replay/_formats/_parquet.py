"""Parquet, as the cells that a CSV of the same log would hold."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import mmh3
import numpy as np

from dpstream.replay._cells._block import (
    BINARY,
    FLOAT,
    NUMBER,
    TEXT,
    Array,
    Block,
    Cells,
    Faults,
    Remarks,
    read_only,
)
from dpstream.replay._errors import LogError, shown
from dpstream.replay._formats._cutting import placed
from dpstream.replay._formats._parquet_batches import Path, batches, open_parquet
from dpstream.replay._position import Mark, changed
from dpstream.replay._request import Request, choices
from dpstream.replay._sources._content import CHUNK_BYTES, Content
from sketches._core.kernels.jit import kernel
from sketches._core.kernels.threads import one_ahead

_EXACT_BITS = {16: 11, 32: 24, 64: 53}  # of the integers that a float of each width holds


def parquet_blocks(
    content: Content, request: Request, resume: Mark | None, whole: bool
) -> Iterator[Block | Mark | Remarks]:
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
        table = open_parquet(file)
        leaves = [leaf for field in table.schema_arrow for leaf in _leaves(field, ())]
        places = request.locate([".".join(path) for path, _ in leaves])
        wanted = {place: _readable(*leaves[place]) for place in places if place is not None}
        # Before any row, so that a warning does not show whether there are rows, or new ones.
        yield Remarks(
            "Parquet", list(_float_warnings(request, [p if p is None else leaves[p] for p in places]))
        )
        with closing(one_ahead(batches(file, table, list(wanted.values()), done))) as decoded:
            for count, arrays in decoded:
                columns = placed(dict(zip(wanted, map(_cells, arrays), strict=True)), places, count)
                numbers = np.arange(done + 1, done + count + 1)
                done += count
                faults = Faults(numbers, skip=request.on_invalid != "stop", unit="row")
                yield Block(columns, faults, Mark(done, digest, done + 1), Remarks("Parquet"))
    except MemoryError:
        raise LogError(
            "its pages do not fit in memory. Write it with smaller row groups and pages."
        ) from None
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise LogError(
            f"it cannot be read as Parquet ({str(error).strip()!r}). Restore it, or pass --kind."
        ) from None
    yield Mark(done, digest, done + 1)


def _readable(path: Path, field: Any) -> Path:
    if kind := _unreadable_type(field):
        raise LogError(
            f"column {shown('.'.join(path))} has type {kind}. Use a column of text, numbers or times."
        )
    return path


def _leaves(field: Any, above: Path) -> Iterator[tuple[Path, Any]]:
    import pyarrow as pa

    if pa.types.is_struct(field.type):
        for inner in field.type:
            yield from _leaves(inner, (*above, field.name))
    else:
        yield (*above, field.name), field


def _is_bytes(kind: Any) -> bool:
    import pyarrow as pa

    return kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind)


def _unreadable_type(field: Any) -> str | None:
    """The name of a column's type, unless its values are text, bytes, numbers, truth values or times.

    A type that is built on numbers, such as a pandas period, means something else by them. Arrow names it
    only in the metadata unless its library is loaded.
    """
    import pyarrow as pa

    types = pa.types
    kind = field.type.value_type if types.is_dictionary(field.type) else field.type
    extension = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    if isinstance(kind, pa.BaseExtensionType):
        extension, kind = kind.extension_name, kind.storage_type
    if _is_bytes(kind) or kind in (pa.string(), pa.large_string(), pa.string_view()):
        return None
    if extension and extension != "arrow.bool8":
        return str(extension)
    tests = [types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null]
    tests += [types.is_timestamp, types.is_date, types.is_time]
    return None if any(test(kind) for test in tests) else str(kind)


def _float_warnings(request: Request, leaves: list[tuple[Path, Any] | None]) -> Iterator[Warning]:
    """They rest on a column's type alone, so a private run may show them."""
    import pyarrow as pa

    ids = {choice for role in ("key", "user") for c in request.roles.get(role, ()) for choice in choices(c)}
    for column, leaf in zip(request.columns, leaves, strict=True):
        if column in ids and leaf is not None and pa.types.is_floating(kind := leaf[1].type):
            yield UserWarning(
                f"column {shown(str(column))} holds floats, which round ids above "
                f"2^{_EXACT_BITS[kind.bit_width]}, so several may now be one key. If ids are that large, "
                "export them as text or integers."
            )


def _cells(column: Any) -> Cells:
    import pyarrow as pa

    types = pa.types
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if isinstance(column.type, pa.BaseExtensionType):
        name = column.type.extension_name
        column = _uuids(column) if name == "arrow.uuid" else column.storage
        column = column.cast(pa.bool_()) if name == "arrow.bool8" else column
    if types.is_integer(column.type) and column.type != pa.uint64():
        return _integers(column)
    kind = BINARY if _is_bytes(column.type) else TEXT
    if types.is_floating(column.type):
        kind = FLOAT
        column = _widened(column)
    elif types.is_integer(column.type) or types.is_decimal(column.type):
        kind = NUMBER
    if types.is_timestamp(column.type) or types.is_time(column.type):
        column = _times(column)
    elif (
        kind in (NUMBER, FLOAT)
        or types.is_boolean(column.type)
        or types.is_date(column.type)
        or types.is_null(column.type)
    ):
        column = column.cast(pa.string())
    column = column.cast(pa.binary())

    _, offsets, data = column.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(column) + 1, 4 * column.offset)
    text = read_only(np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]])
    starts, ends = bounds[:-1] - bounds[0], bounds[1:] - bounds[0]
    ends = _without_nulls(column, starts, ends)
    if kind == FLOAT and len(text):  # "nan" is a null
        ends = np.where(text[np.minimum(starts, len(text) - 1)] == ord("n"), starts, ends)
    return Cells(text, starts, ends, np.full(len(column), kind, np.uint8))


def _without_nulls(column: Any, starts: Array, ends: Array) -> Array:
    """The `ends` that leave the nulls empty."""
    if not column.null_count:
        return ends
    bits = np.unpackbits(np.frombuffer(column.buffers()[0], np.uint8), bitorder="little")
    return np.where(bits[column.offset : column.offset + len(column)], ends, starts)


def _integers(column: Any) -> Cells:
    """Faster than Arrow's cast to text, for the commonest type of weights and ids."""
    import pyarrow as pa

    count, dtype = (
        len(column),
        np.dtype(("i" if pa.types.is_signed_integer(column.type) else "u") + str(column.type.byte_width)),
    )
    numbers = np.frombuffer(column.buffers()[1], dtype, count, dtype.itemsize * column.offset).astype(
        np.int64
    )
    text, bounds = np.empty(20 * count, np.uint8), np.empty(count + 1, np.int32)
    _print(numbers, text, bounds)
    starts, ends = bounds[:-1] - bounds[0], bounds[1:] - bounds[0]
    ends = _without_nulls(column, starts, ends)
    return Cells(read_only(text[bounds[0] :]), starts, ends, np.full(count, NUMBER, np.uint8))


@kernel
def _print(numbers: Array, text: Array, bounds: Array) -> None:
    """From the end of `text` backwards, as the last digit is known first."""
    p = bounds[-1] = len(text)
    for row in range(len(numbers) - 1, -1, -1):
        rest, more = np.uint64(abs(numbers[row])), True
        while more:
            p -= 1
            text[np.uint64(p)] = np.uint64(48) + rest % np.uint64(10)
            rest //= np.uint64(10)
            more = bool(rest)
        text[np.uint64(p - 1)] = 45  # kept only if it is negative: signs are as good as random
        p -= int(numbers[row] < 0)
        bounds[row] = p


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
