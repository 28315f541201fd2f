"""The containers that a batch may come in, brought down to three: a list, a numpy array or an Arrow array.

Nothing here infers a type, and neither pandas nor pyarrow is imported unless the caller's data needs it.
"""

import sys
from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.params import brief

from . import arrow, blocks
from .blocks import is_from

is_arrow = arrow.is_array

#: The most rows in a block of `named_columns`, and in one that is made from records.
FRAME_ROWS, _RECORD_ROWS = 1 << 18, 1 << 15
# Polars hands Arrow the addresses of Python objects, and has integers that Arrow has no type for.
_NOT_FOR_ARROW = ("Object", "Int128", "UInt128")


def fields(values: Any) -> list[Any] | None:
    """The columns of a block whose rows are tuples, each with its own type; None for a single column."""
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return list(values.T)
    names = _names(values)
    return None if names is None else _picked(values, range(len(names)))


def _names(values: Any) -> list[Any] | None:
    """The names of the columns of a table in memory; None for anything else."""
    if isinstance(values, np.ndarray):
        return list(values.dtype.names) if values.dtype.names else None
    if is_arrow(values):
        return [field.name for field in values.type] if arrow.has_type(values, "struct") else None
    if is_from("polars", values, "Series"):
        return list(values.struct.fields) if values.dtype == sys.modules["polars"].Struct else None
    if blocks.is_table(values):
        return list(
            values.schema.names if is_from("pyarrow", values, "Table", "RecordBatch") else values.columns
        )
    return None


def _picked(table: Any, places: Any) -> list[Any]:
    """Some columns of whatever has `_names`, by position."""
    if isinstance(table, np.ndarray):
        return [table[(table.dtype.names or ())[j]] for j in places]
    if is_from("pandas", table, "DataFrame"):
        return [table.iloc[:, j] for j in places]
    if is_from("polars", table, "Series"):
        table = table.struct.unnest()
    if is_from("polars", table, "DataFrame"):
        return [table.to_series(j) for j in places]
    if is_arrow(table):
        return list(map(table.flatten().__getitem__, places))  # a null row is null in every field
    return [table.column(j) for j in places]


def column(name: str, values: Any) -> Any:
    """One column, or a table of one, as a list, a one-dimensional numpy array or an Arrow array.

    Arrays hold no nulls. An Arrow array has no run ends, and no dictionary other than one of text.
    """
    if type(values) is list and not (values and blocks.is_table(values[0])):
        return values
    if isinstance(values, np.ndarray):
        return _of_numpy(name, values)
    if is_arrow(values) and not arrow.has_type(values, "struct"):
        return _of_arrow(name, values)
    if is_from("pandas", values, "Series", "Index"):
        return _of_pandas(name, values)
    if not blocks.is_array(values):
        return _of_stream(name, values)
    if (names := _names(values)) is not None:
        if len(names) != 1:
            raise TypeError(
                f"{name} must be one column, not a table of {len(names)}: {brief(names)}. Pick one."
            )
        return column(name, _picked(values, [0])[0])
    return (_of_polars if is_from("polars", values, "Series") else _of_pandas)(name, values)


def _of_polars(name: str, values: Any) -> Any:
    if str(values.dtype) in _NOT_FOR_ARROW:
        return values.to_list()
    import pyarrow as pa

    labelled = is_from("polars", values.dtype, "Categorical", "Enum")  # would export every category
    return _of_arrow(name, pa.chunked_array(values.cast(str) if labelled else values))


def _of_arrow(name: str, values: Any) -> Any:
    values = arrow.decoded(values)
    if (position := arrow.first_null(values)) is not None:
        raise _missing(name, position, "null")
    return values


def _of_numpy(name: str, values: Any) -> Any:
    if values.ndim != 1:
        raise ValueError(f"{name} must have one dimension, not shape {values.shape}.")
    if hasattr(values, "mask") and np.any(values.mask):
        raise ValueError(f"{name}[{np.argmax(values.mask)}] is masked. Drop or fill such rows first.")
    return values.tolist() if values.dtype == object else np.asarray(values)


def _of_pandas(name: str, values: Any) -> Any:
    if isinstance(values.dtype, np.dtype):
        return _of_numpy(name, values.to_numpy())
    values = getattr(values, "array", values)
    if is_from("pandas", values, "Categorical"):
        if values.codes.min(initial=0) < 0:
            raise _missing(name, values.codes.argmin(), "null")
        if len(values) and hasattr(labels := values.categories.array, "__arrow_array__"):
            entries = labels.__arrow_array__()
            if arrow.is_text(entries):
                return arrow.decoded(arrow.of_dictionary(entries, values.codes))
        return _of_pandas(name, values.categories.take(values.codes))
    return column(name, values.__arrow_array__()) if hasattr(values, "__arrow_array__") else list(values)


def _of_stream(name: str, values: Any) -> Any:
    parts, start = [], 0
    for block in blocks.of(name, values):
        with blocks.counted_from(start):
            parts.append(column(name, block))
        start += len(block)
    if len(parts) == 1:
        return parts[0]
    if all(map(is_arrow, parts)) and len({part.type for part in parts}) == 1:
        pieces = [chunk for part in parts for chunk in arrow.chunks(part)]
        return sys.modules["pyarrow"].chunked_array(pieces, parts[0].type)
    if all(isinstance(part, np.ndarray) for part in parts) and len({part.dtype for part in parts}) == 1:
        return np.concatenate(parts)
    return list(chain.from_iterable(map(as_list, parts)))


def _missing(name: str, position: Any, what: object) -> ValueError:
    return ValueError(f"{name}[{position}] is missing ({what}). Drop or fill such rows first.")


def is_missing(value: Any) -> bool:
    """Whether it is None, or a NaN, NaT or NA of any library."""
    if isinstance(value, Decimal):
        return value.is_nan()
    if isinstance(value, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def refuse_missing(name: str, values: Any) -> None:
    """Refuse what stands for a null in a result of `column`."""
    if isinstance(values, list):
        if not set(map(type, values)) <= {int, str, bytes, bool}:
            for position, value in enumerate(values):
                if is_missing(value):
                    raise _missing(name, position, value)
        return
    array = arrow.numbers(values) if is_arrow(values) and arrow.has_type(values, "floating") else values
    if isinstance(array, np.ndarray) and array.dtype.kind in "fmM" and (found := np.isnan(array)).any():
        raise _missing(name, found.argmax(), "NaN" if array.dtype.kind == "f" else "NaT")


def numbers(values: Any) -> NDArray[Any] | None:
    """The result of `column` as a numpy array if its own type is an integer or a float, else None."""
    if isinstance(values, np.ndarray):
        return values if values.dtype.kind in "iuf" else None
    return arrow.numbers(values) if is_arrow(values) else None


def as_list(values: Any) -> list[Any]:
    """The result of `column` as Python objects."""
    if is_arrow(values):
        return list(values.to_pylist())
    if isinstance(values, np.ndarray):
        return list(values) if values.dtype.kind in "mM" else list(values.tolist())
    return list(values)


def rows(values: Any) -> list[Any]:
    """Any batch in memory as a list of Python objects, with tuples for the rows of a table."""
    columns = fields(values)
    if columns is None:
        return as_list(column("items", values))
    return list(zip(*map(rows, columns), strict=True))


def named_columns(name: str, frame: Any, wanted: list[str]) -> Iterator[dict[str, Any]]:
    """The wanted columns of a frame, as `column` gives them, in blocks of 1 to FRAME_ROWS rows.

    A frame is a table of pandas, Polars, Arrow or numpy, a stream of tables, a mapping of columns, or an
    iterable of records. No value is missing. A fault is raised only when its block is reached.

    >>> list(named_columns("frame", [{"user": "ann", "page": 1}, {"user": "bob"}], ["user"]))
    [{'user': ['ann', 'bob']}]
    """
    labels = {key: f"{name}[{key!r}]" for key in wanted}
    if not labels:
        raise ValueError(f"no column of {name} is wanted, so its rows cannot be counted. Name one.")
    start = 0
    for block in (_of_mapping if isinstance(frame, Mapping) else _of_tables)(name, frame, labels):
        columns = {}
        with blocks.counted_from(start):
            for (key, label), values in zip(labels.items(), block, strict=True):
                columns[key] = column(label, _zoned_as_arrow(values))
                refuse_missing(label, columns[key])
        if len(block[0]):
            yield columns
        start += len(block[0])


def _zoned_as_arrow(values: Any) -> Any:
    """pandas' times with a zone, which `column` would give as one Python object each."""
    if not is_from("pandas", values, "Series") or getattr(values.dtype, "tz", None) is None:
        return values
    import pyarrow as pa

    return pa.array(values.dt.tz_convert("UTC"))


def _places(name: str, names: list[Any], wanted: Mapping[str, str]) -> list[int]:
    for key in wanted:
        if key not in names:
            raise ValueError(f"{name} has no column {key!r}. Its columns are {brief(names)}.")
        if names.count(key) > 1:
            raise ValueError(f"{name} has {names.count(key)} columns named {key!r}. Rename all but one.")
    return [names.index(key) for key in wanted]


def _of_tables(name: str, frame: Any, labels: dict[str, str]) -> Iterator[list[Any]]:
    if isinstance(frame, str | bytes) or not (hasattr(frame, "__iter__") or _is_columnar(frame)):
        raise TypeError(f"{name} must be a data frame, a mapping of columns or records, not {brief(frame)}.")
    # A lazy query is told which columns to compute.
    if is_from("duckdb", frame, "DuckDBPyRelation"):
        frame = frame.project(", ".join(f"#{j + 1}" for j in _places(name, frame.columns, labels)))
        frame = (batch.rename_columns(list(labels)) for batch in arrow.imported(frame))
    elif is_from("polars", frame, "LazyFrame"):
        frame = frame.select(sys.modules["polars"].nth(_places(name, frame.collect_schema().names(), labels)))
    start = 0
    for table in blocks.of(name, frame, sys.maxsize, _RECORD_ROWS):
        if isinstance(table, list):
            yield _of_records(name, table, labels, start)
        elif (names := _names(table)) is None:
            raise TypeError(f"{name} must have named columns, and this {type(table).__name__} has none.")
        else:
            columns = _picked(table, _places(name, names, labels))
            for at in range(0, len(table), FRAME_ROWS):
                yield [blocks.sliced(values, at, at + FRAME_ROWS) for values in columns]
        start += len(table)


def _is_columnar(frame: Any) -> bool:
    return arrow.speaks(frame) or is_from("polars", frame, "LazyFrame")


def _of_records(name: str, records: list[Any], labels: dict[str, str], start: int) -> list[Any]:
    if set(map(type, records)) == {dict}:
        try:
            return [list(map(itemgetter(key), records)) for key in labels]
        except KeyError:
            pass
    for row, record in enumerate(records, start):
        if not isinstance(record, Mapping):
            raise TypeError(f"{name}[{row}] must be a mapping from columns to values, not {brief(record)}.")
        _places(f"{name}[{row}]", list(record), labels)
    return [[record[key] for record in records] for key in labels]


def _of_mapping(name: str, frame: Mapping[str, Any], labels: dict[str, str]) -> Iterator[list[Any]]:
    """Each column comes in blocks of its own lengths, which are cut to the shortest."""
    _places(name, list(frame), labels)
    sized = {
        key: len(frame[key]) for key in labels if type(frame[key]) is list or blocks.is_array(frame[key])
    }
    if len(set(sized.values())) > 1:
        raise ValueError(f"the columns of {name} differ in length: {sized}.")
    sources = [filter(len, blocks.of(labels[key], frame[key], FRAME_ROWS, FRAME_ROWS)) for key in labels]
    held: list[Any] = [[] for _ in labels]
    start = 0
    while True:
        held = [rest if len(rest) else next(source, []) for rest, source in zip(held, sources, strict=True)]
        lengths = dict(zip(labels, map(len, held), strict=True))
        shortest, longest = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
        if not lengths[longest]:
            return
        if not (count := lengths[shortest]):
            raise ValueError(
                f"the columns of {name} differ in length: {shortest!r} has {start} rows, {longest!r} more."
            )
        yield [blocks.sliced(values, 0, count) for values in held]
        held, start = [blocks.sliced(values, count, len(values)) for values in held], start + count
