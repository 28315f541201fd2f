"""The containers that a batch may come in, brought down to three: a list, a numpy array or an Arrow array.

Nothing here infers a type, and neither pandas nor pyarrow is imported unless the caller's data needs it.
"""

import sys
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.params import brief


def is_arrow(values: object) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(values, arrow.Array | arrow.ChunkedArray)


def _is_pandas(values: object, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, tuple(getattr(pandas, kind) for kind in kinds))


def fields(values: Any) -> list[Any] | None:
    """The columns of a batch whose rows are tuples, each with its own type; None for a single column."""
    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(values, arrow.Table | arrow.RecordBatch):
        return list(values.columns)
    if is_arrow(values) and sys.modules["pyarrow"].types.is_struct(values.type):
        return list(values.flatten())
    if _is_pandas(values, "DataFrame"):
        return [values.iloc[:, j] for j in range(values.shape[1])]
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return list(values.T)
    if isinstance(values, np.ndarray) and values.dtype.names:
        return [values[name] for name in values.dtype.names]
    return None


def column(name: str, values: Any) -> Any:
    """One column as a list, a one-dimensional numpy array or an Arrow array. Arrays hold no nulls."""
    if type(values) is list:
        return values
    if _is_pandas(values, "Series", "Index"):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if hasattr(values, "__arrow_array__"):
        values = values.__arrow_array__()
    if is_arrow(values):
        if values.null_count:
            position = values.is_null().index(True).as_py()
            raise ValueError(f"{name}[{position}] is missing (null). Drop or fill such rows first.")
        return values
    if isinstance(values, np.ndarray):
        if values.ndim != 1:
            raise ValueError(f"{name} must have one dimension, not shape {values.shape}.")
        if hasattr(values, "mask") and np.any(values.mask):
            raise ValueError(f"{name}[{np.argmax(values.mask)}] is masked. Drop or fill such rows first.")
        return values.tolist() if values.dtype == object else np.asarray(values)
    if isinstance(values, str | bytes | bytearray | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list, array or other sequence, not {brief(values)}.")
    if isinstance(values, Set) and name != "items":
        raise TypeError(f"{name} must be in the order of the items, and a set has no order.")
    return list(values)


def chunks(values: Any) -> list[Any]:
    """The contiguous pieces of an Arrow column."""
    return [chunk for chunk in getattr(values, "chunks", [values]) if len(chunk)]


def numbers(values: Any) -> NDArray[Any] | None:
    """The result of `column` as a numpy array if its own type is an integer or a float, else None."""
    if isinstance(values, np.ndarray):
        return values if values.dtype.kind in "iuf" else None
    if not is_arrow(values):
        return None
    types = sys.modules["pyarrow"].types
    kinds = {"i": types.is_signed_integer, "u": types.is_unsigned_integer, "f": types.is_floating}
    for kind, matches in kinds.items():
        if matches(values.type):
            dtype = np.dtype(f"{kind}{values.type.bit_width // 8}")
            # Through the buffers, because Arrow's to_numpy() imports pandas.
            parts = [
                np.frombuffer(chunk.buffers()[1], dtype, len(chunk), chunk.offset * dtype.itemsize)
                for chunk in chunks(values)
            ]
            return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])
    return None


def as_list(values: Any) -> list[Any]:
    """The result of `column` as Python objects."""
    if is_arrow(values):
        return list(values.to_pylist())
    if isinstance(values, np.ndarray):
        return list(values) if values.dtype.kind in "mM" else list(values.tolist())
    return list(values)


def rows(values: Any) -> list[Any]:
    """Any batch as a list of Python objects, with tuples for the rows of a table."""
    columns = fields(values)
    if columns is None:
        return as_list(column("items", values))
    return list(zip(*map(rows, columns), strict=True))
