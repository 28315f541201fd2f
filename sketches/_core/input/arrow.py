"""Arrow's many layouts, brought down to a few.

pyarrow is imported only for data that is Arrow's already. Arrays go to and from numpy through their buffers,
because `pyarrow.array` and `to_numpy` would import pandas.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

FLAT_TEXT = ("string", "binary", "large_string", "large_binary")
_TEXT = (*FLAT_TEXT, "string_view", "binary_view", "fixed_size_binary")
_DAY_IN_MS = 86_400_000
#: What `has_type` has found, which would otherwise take most of the time of a short batch.
_ANSWERS: dict[tuple[int, tuple[str, ...]], bool] = {}


def is_array(values: object) -> bool:
    pa = sys.modules.get("pyarrow")
    return pa is not None and isinstance(values, (pa.Array, pa.ChunkedArray))


def has_type(values: Any, *kinds: str) -> bool:
    """Whether the array's type passes `pyarrow.types.is_KIND` for one of these kinds."""
    question = values.type.id, kinds
    if (answer := _ANSWERS.get(question)) is None:
        types = sys.modules["pyarrow"].types
        answer = _ANSWERS[question] = any(getattr(types, f"is_{kind}")(values.type) for kind in kinds)
    return answer


def is_text(values: Any) -> bool:
    """For an array from `decoded`, whose dictionaries all hold text."""
    return has_type(values, *_TEXT, "dictionary")


def speaks(values: object) -> bool:
    """Whether it has Arrow's PyCapsule interface."""
    return hasattr(values, "__arrow_c_stream__") or hasattr(values, "__arrow_c_array__")


def imported(values: Any) -> Iterator[Any]:
    """The record batches or arrays of an object that `speaks` Arrow. A stream of batches is read lazily."""
    import pyarrow as pa

    if isinstance(values, pa.RecordBatchReader):
        yield from values
    elif hasattr(values, "__arrow_c_array__"):
        yield pa.array(values)  # which takes the capsule before it looks for pandas
    else:
        try:
            reader = pa.RecordBatchReader.from_stream(values)
        except pa.ArrowInvalid:  # the schema is not a table's, and nothing has been read yet
            reader = [pa.chunked_array(values)]
        yield from reader


def chunks(values: Any) -> list[Any]:
    """The contiguous pieces of a column."""
    return [chunk for chunk in getattr(values, "chunks", [values]) if len(chunk)]


def decoded(values: Any) -> Any:
    """Without run ends, and without dictionaries other than of text, which may be far larger spelled out."""
    if not has_type(values, "dictionary", "run_end_encoded"):
        return values
    import pyarrow as pa

    if isinstance(values, pa.ChunkedArray):
        return pa.chunked_array(
            [decoded(chunk) for chunk in chunks(values)], None if len(values) else "int64"
        )
    if has_type(values, "dictionary"):
        entries, indices = decoded(values.dictionary), values.indices
    else:
        first, runs = values.find_physical_offset(), values.find_physical_length()
        ends = _fixed(values.run_ends.slice(first, runs), "i").astype(np.int64) - values.offset
        lengths = np.diff(ends.clip(max=len(values)), prepend=0)
        entries = decoded(values.values.slice(first, runs))
        indices = of_integers(np.repeat(np.arange(runs), lengths))
    if has_type(entries, *_TEXT):
        return pa.DictionaryArray.from_arrays(indices, entries, safe=False)
    return entries.take(indices)


def first_null(values: Any) -> int | None:
    """The position of the first null in an array from `decoded`. A dictionary may hold it as an entry."""
    if not values.null_count and not has_type(values, "dictionary"):
        return None
    start = 0
    for chunk in chunks(values):
        if has_type(chunk, "dictionary") and chunk.dictionary.null_count:
            valid = chunk.dictionary.is_valid().take(chunk.indices)
        else:
            valid = chunk.is_valid()
        if valid.true_count < len(chunk):
            return start + [*map(bool, valid.to_pylist())].index(False)
        start += len(chunk)
    return None


def numbers(values: Any) -> NDArray[Any] | None:
    """An array of integers or floats as numpy's; None for any other type."""
    if has_type(values, "integer"):
        return _fixed(values, "i" if has_type(values, "signed_integer") else "u")
    return _fixed(values, "f") if has_type(values, "floating") else None


def days(values: Any) -> NDArray[Any]:
    """An array of dates as numpy's, which unlike Python's go beyond the year 9999."""
    ticks = _fixed(values, "i")
    return (ticks // _DAY_IN_MS if has_type(values, "date64") else ticks).astype("datetime64[D]")


def _fixed(values: Any, letter: str) -> NDArray[Any]:
    dtype = np.dtype(f"{letter}{values.type.bit_width // 8}")
    parts = [
        np.frombuffer(chunk.buffers()[1], dtype, len(chunk), chunk.offset * dtype.itemsize)
        for chunk in chunks(values)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])


def flat_text(chunk: Any) -> Any:
    """A contiguous array that `is_text`, as offsets into one buffer of bytes."""
    import pyarrow as pa

    if has_type(chunk, "dictionary"):
        entries, places = used_entries(chunk)
        return _large(entries).take(of_integers(places))
    return chunk if has_type(chunk, *FLAT_TEXT) else chunk.cast(pa.large_binary())


def _large(texts: Any) -> Any:
    """With 64-bit offsets, which no repetition can overflow."""
    return texts.cast(sys.modules["pyarrow"].large_binary())


def used_entries(chunk: Any) -> tuple[Any, NDArray[Any]]:
    """A dictionary array as flat text, with no more entries than rows, and each row's place in that."""
    entries, places = chunk.dictionary, _fixed(chunk.indices, "u").astype(np.intp)
    if len(entries) > len(places):
        seen, renumbered = np.zeros(len(entries), np.bool_), np.empty(len(entries), np.intp)
        seen[places] = True
        used = np.flatnonzero(seen)
        renumbered[used] = np.arange(len(used))
        entries, places = _taken(entries, used), renumbered[places]
    return flat_text(entries), places


def _taken(texts: Any, places: NDArray[Any]) -> Any:
    """`take` has no kernel for views, which are 16 bytes each and point into the buffers that follow."""
    import pyarrow as pa

    if has_type(texts, "string_view", "binary_view"):
        _, views, *data = texts.buffers()
        picked = np.frombuffer(views, "V16", len(texts), 16 * texts.offset)[places]
        with suppress(ValueError):  # older releases cannot build views from buffers
            return pa.Array.from_buffers(texts.type, len(places), [None, pa.py_buffer(picked), *data])
    return flat_text(texts).take(of_integers(places))


def joined_text(values: Any) -> Any:
    """A column that `is_text` as one array of flat text."""
    import pyarrow as pa

    parts = [flat_text(chunk) for chunk in chunks(values)]
    return parts[0] if len(parts) == 1 else pa.concat_arrays([of_texts([]), *map(_large, parts)])


def text_buffers(texts: Any) -> tuple[NDArray[np.uint8], NDArray[Any]]:
    """The bytes and offsets of flat text. They are read-only, so that a kernel is compiled for one type."""
    width = np.dtype(np.int64 if has_type(texts, "large_string", "large_binary") else np.int32)
    _, ends, content = texts.buffers()
    data = np.frombuffer(content or b"", np.uint8)
    offsets = np.frombuffer(ends, width, len(texts) + 1, texts.offset * width.itemsize)
    data.flags.writeable = offsets.flags.writeable = False
    return data, offsets


def of_dictionary(entries: Any, places: NDArray[Any]) -> Any:
    """The texts at these places of a column that `is_text`, without a copy of each."""
    import pyarrow as pa

    entries = chunks(entries)[0] if len(chunks(entries)) == 1 else joined_text(entries)
    return pa.DictionaryArray.from_arrays(of_integers(places), entries, safe=False)


def of_integers(array: NDArray[Any]) -> Any:
    import pyarrow as pa

    array = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    return pa.Array.from_buffers(pa.from_numpy_dtype(array.dtype), len(array), [None, pa.py_buffer(array)])


def of_texts(texts: list[bytes]) -> Any:
    return of_bytes(b"".join(texts), np.fromiter(map(len, texts), np.int64, len(texts)).cumsum())


def of_bytes(data: Any, ends: NDArray[np.int64]) -> Any:
    """A large_binary array of texts that lie end to end in `data`."""
    import pyarrow as pa

    offsets = np.concatenate([np.zeros(1, np.int64), ends])
    return pa.Array.from_buffers(pa.large_binary(), len(ends), [None, *map(pa.py_buffer, (offsets, data))])
