"""A batch of any size, or a stream of them, read a block at a time.

Whatever a conversion needs beside its result then takes the memory of one block, however long the batch.
"""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.params import brief

from . import arrow

#: The rows in a block of an array, and in a block of Python objects, which take about ten times the room.
ARRAY_ROWS, OBJECT_ROWS = 1 << 16, 1 << 13

_PLAIN = frozenset({int, str, float, bytes, tuple, dict})
_POSITION = re.compile(r"(?<=[\w\]]\[)\d+(?=\])")


def is_from(package: str, values: object, *kinds: str) -> bool:
    """An `isinstance` that imports nothing: if the package is not loaded, nothing can come from it."""
    cls: type = type(values)
    return _descends(cls, package, kinds)


@lru_cache(maxsize=1024)
def _descends(cls: type, package: str, kinds: tuple[str, ...]) -> bool:
    module = sys.modules.get(package)
    return module is not None and issubclass(cls, tuple(getattr(module, kind, ()) for kind in kinds))


def is_table(values: object) -> bool:
    return type(values) not in _PLAIN and (
        is_from("pyarrow", values, "Table", "RecordBatch")
        or is_from("pandas", values, "DataFrame")
        or is_from("polars", values, "DataFrame")
    )


def is_array(values: object) -> bool:
    """Whether it is a typed column or table in memory, which has a length and can be `sliced`."""
    if isinstance(values, np.ndarray):
        return values.ndim > 0
    return (
        arrow.is_array(values)
        or is_table(values)
        or is_from("pandas", values, "Series", "Index")
        or is_from("pandas.api.extensions", values, "ExtensionArray")
        or is_from("polars", values, "Series")
    )


def sliced(values: Any, start: int, stop: int) -> Any:
    """Rows of a list or an array, by position."""
    if start == 0 and stop >= len(values):
        return values
    return (values.iloc if is_from("pandas", values, "Series", "DataFrame") else values)[start:stop]


def of(name: str, values: Any, rows: int = ARRAY_ROWS, objects: int = OBJECT_ROWS) -> Iterator[Any]:
    """The batch in order, as arrays of at most `rows` rows or lists of at most `objects`."""
    if type(values) is list and not (values and is_table(values[0])):
        return _slices(values, objects)
    if is_array(values):
        return _slices(values, rows)
    if isinstance(values, range) and max(map(abs, (values.start, values.stop, values.step))) < 2**62:
        return (part.start + part.step * np.arange(len(part)) for part in _slices(values, rows))
    if is_from("polars", values, "LazyFrame"):
        parts = values.collect_batches()
    elif arrow.speaks(values):
        parts = arrow.imported(values)
    elif hasattr(values, "__arrow_array__"):
        parts = [values.__arrow_array__()]
    else:
        return _of_iterable(name, values, rows, objects)
    return chain.from_iterable(_slices(part, rows) for part in parts)


def _slices(values: Any, rows: int) -> Iterator[Any]:
    return (sliced(values, start, start + rows) for start in range(0, max(len(values), 1), rows))


def _of_iterable(name: str, values: Any, rows: int, objects: int) -> Iterator[Any]:
    if isinstance(values, str | bytes | bytearray | Mapping | np.ndarray) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list, array or other sequence, not {brief(values)}.")
    if isinstance(values, Set) and name != "items":
        raise TypeError(f"{name} must be in the order of the items, and a set has no order.")
    rest = iter(values)
    block = list(islice(rest, 1))
    if block and is_table(block[0]):
        yield from _slices(block.pop(), rows)
        for table in rest:
            if not is_table(table):
                raise TypeError(
                    f"{name} begins with a table, so it must hold only tables, not {brief(table)}."
                )
            yield from _slices(table, rows)
        return
    block.extend(islice(rest, objects - 1))
    while block:
        yield block
        block = list(islice(rest, objects))


@contextmanager
def counted_from(start: int) -> Iterator[None]:
    """An error that names a row of a block, as `items[3]`, is made to name that row of the whole batch."""
    try:
        yield
    except (TypeError, ValueError, OverflowError) as error:
        if start and error.args and isinstance(error.args[0], str):
            message = _POSITION.sub(lambda row: str(start + int(row[0])), error.args[0], count=1)
            error.args = message, *error.args[1:]
        raise


def converted(
    name: str, values: Any, convert: Callable[[Any], NDArray[Any]], expected: int = 0
) -> NDArray[Any]:
    """What `convert` makes of each block, as one array. `expected` is a guess at the length of a stream.

    The array grows in place, since joining the blocks at the end would hold every row twice.
    """
    if _goes_whole(values):
        return convert(values)
    if isinstance(values, list | tuple | range) or is_array(values):
        expected = len(values)
    out, size = None, 0
    for block in of(name, values):
        if block is values:
            return convert(block)
        with counted_from(size):
            part = convert(block)
        end = size + len(part)
        if out is None:
            out = np.empty((max(expected, end), *part.shape[1:]), part.dtype)
        elif end > len(out):
            out.resize((end + end // 8, *out.shape[1:]), refcheck=False)
        out[size:end], size = part, end
    if out is None:
        return convert([])
    out.resize((size, *out.shape[1:]), refcheck=False)
    return out


def _goes_whole(values: Any) -> bool:
    """A short batch needs no blocks, nor do signed integers and flat text, which are read in place."""
    if type(values) is list:
        return len(values) <= OBJECT_ROWS and not (values and is_table(values[0]))
    if arrow.is_array(values):
        return len(values) <= ARRAY_ROWS or arrow.has_type(values, "signed_integer", *arrow.FLAT_TEXT)
    if isinstance(values, np.ndarray) or is_from("pandas", values, "Series", "Index"):
        if isinstance(values.dtype, np.dtype):
            return values.ndim == 1 and values.dtype.kind == "i"
        return getattr(values.dtype, "storage", None) == "pyarrow" and _goes_whole(
            values.array.__arrow_array__()
        )
    return is_from("polars", values, "Series") and values.dtype == sys.modules["polars"].Int64
