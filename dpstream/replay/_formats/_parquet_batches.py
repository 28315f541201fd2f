"""A Parquet file's rows in batches of bounded size. A few bytes on disk can stand for gigabytes of cells."""

import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from dpstream.replay._cells._block import Array, at
from dpstream.replay._errors import LogError, shown
from sketches._core.kernels.jit import kernel

BATCH_ROWS = 1 << 16
BATCH_BYTES = 16 << 20
_CAUTIOUS_ROWS = 256  # read at a time, where nothing tells how long the cells are
# In Thrift's compact form: a dictionary page, its size, and its size as stored. Both are doubled varints.
_PAGE_HEADER = re.compile(rb"\x15\x04" + rb"\x15([\x80-\xff]{0,4}[\x00-\x7f])" * 2)
Path = tuple[str, ...]


def open_parquet(file: IO[bytes], **options: Any) -> Any:
    import pyarrow.parquet as pq

    return pq.ParquetFile(
        file,
        buffer_size=1 << 20,
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit="us",  # nanoseconds wrap outside the years 1677 to 2262
        **options,
    )


def batches(file: IO[bytes], table: Any, paths: list[Path], skip: int) -> Iterator[tuple[int, list[Any]]]:
    """The number of rows and the columns at `paths`, for each batch after the first `skip` rows."""
    names = {".".join(path): path for path in paths}
    leaves = {table.schema.column(leaf).path: leaf for leaf in range(table.metadata.num_columns)}
    texts = [n for n in names if n in leaves and table.schema.column(leaves[n]).physical_type == "BYTE_ARRAY"]
    coded = open_parquet(file, metadata=table.metadata, read_dictionary=texts) if texts else table
    for group in range(table.num_row_groups):
        about = table.metadata.row_group(group)
        if skip >= about.num_rows:
            skip -= about.num_rows
            continue
        rows, reader = BATCH_ROWS, table
        chunks = {name: about.column(leaves[name]) for name in names if name in leaves}
        prefixed = any("DELTA_BYTE_ARRAY" in chunk.encodings for chunk in chunks.values())
        for name, chunk in chunks.items():
            size, width = chunk.total_uncompressed_size, table.schema.column(leaves[name]).length
            rows = min(rows, BATCH_BYTES // max(width, 1))
            if name not in texts or size * min(about.num_rows, BATCH_ROWS) <= BATCH_BYTES:
                continue
            if size > 4 * BATCH_BYTES:
                rows = min(rows, 4 * _CAUTIOUS_ROWS, BATCH_BYTES * about.num_rows // size)
            # A dictionary repeats whole cells, and that encoding their beginnings. Neither shows in `size`.
            longest = None if prefixed else _longest_entry(file, coded, group, names[name], chunk)
            if longest is None:
                rows = min(rows, max(_CAUTIOUS_ROWS, BATCH_BYTES // size))
            elif longest * BATCH_ROWS > 4 * BATCH_BYTES:
                reader = coded
        read = reader.iter_batches(max(rows, 1), [group], list(names), use_threads=False)
        for batch in _gathered(read) if rows < BATCH_ROWS and reader is table else read:
            if skip < len(batch):
                yield from _slices(len(batch) - skip, [_descend(batch.slice(skip), path) for path in paths])
            skip = max(0, skip - len(batch))


def _longest_entry(file: IO[bytes], coded: Any, group: int, path: Path, chunk: Any) -> int | None:
    """The bytes of the longest cell in a chunk's dictionary. None if it cannot be read as a dictionary."""
    import pyarrow as pa

    if not any("DICTIONARY" in encoding for encoding in chunk.encodings):
        return 0
    if (longest := _longest_in_page(file, chunk)) >= 0:
        return longest
    first = _descend(next(coded.iter_batches(1, [group], [".".join(path)], use_threads=False)), path)
    return int(_lengths(first.dictionary).max(initial=0)) if pa.types.is_dictionary(first.type) else None


def _longest_in_page(file: IO[bytes], chunk: Any) -> int:
    """The same from the dictionary's own page, or -1 if that is laid out in an unusual way.

    Arrow hashes each entry to give a dictionary, which would make small row groups half as slow again.
    """
    import pyarrow as pa

    start, end = chunk.dictionary_page_offset or 0, chunk.data_page_offset
    if not 0 < start < end <= start + BATCH_BYTES:
        return -1
    file.seek(start)
    page = file.read(end - start)
    if not (header := _PAGE_HEADER.match(page)):
        return -1
    size, stored = (sum((b & 127) << 7 * n for n, b in enumerate(field)) >> 1 for field in header.groups())
    if size > BATCH_BYTES or stored > len(page):
        return -1
    entries = page[len(page) - stored :]
    if chunk.compression != "UNCOMPRESSED":
        try:
            entries = pa.decompress(entries, size, chunk.compression.lower(), asbytes=True)
        except (pa.ArrowException, ValueError, OSError):
            return -1
    return _longest(np.frombuffer(entries, np.uint8))


@kernel
def _longest(entries: Array) -> int:
    """Each entry is its length in four bytes, and then its text. -1 if they do not fill the page exactly."""
    p = longest = 0
    while p + 4 <= len(entries):
        size = at(entries, p) | at(entries, p + 1) << 8 | at(entries, p + 2) << 16 | at(entries, p + 3) << 24
        p, longest = p + 4 + size, max(longest, size)
    return longest if p == len(entries) else -1


def _gathered(small: Iterator[Any]) -> Iterator[Any]:
    import pyarrow as pa

    held, rows, size = [], 0, 0
    for batch in small:
        held.append(batch)
        rows, size = rows + len(batch), size + batch.get_total_buffer_size()
        if rows >= BATCH_ROWS or size >= BATCH_BYTES:
            yield from pa.Table.from_batches(held).combine_chunks().to_batches()
            held, rows, size = [], 0, 0
    if held:
        yield from pa.Table.from_batches(held).combine_chunks().to_batches()


def _slices(rows: int, columns: list[Any]) -> Iterator[tuple[int, list[Any]]]:
    """Runs of rows whose cells take about BATCH_BYTES once dictionaries are spelled out."""
    import pyarrow as pa

    long = [c for c in columns if pa.types.is_dictionary(c.type) or c.get_total_buffer_size() > BATCH_BYTES]
    totals = np.cumsum(sum(map(_lengths, long))) if long else np.zeros(1, np.int64)
    cuts = (np.flatnonzero(np.diff(totals // BATCH_BYTES)) + 1).tolist()
    for start, end in zip([0, *cuts], [*cuts, rows], strict=True):
        yield end - start, [column.slice(start, end - start) for column in columns]


def _lengths(column: Any) -> Array:
    import pyarrow as pa

    types, kind = pa.types, column.type
    if types.is_dictionary(kind) and len(column.dictionary):
        indices = column.indices.cast(pa.int64())
        codes = np.frombuffer(indices.buffers()[1], np.int64, len(indices), 8 * indices.offset)
        return _lengths(column.dictionary).take(codes, mode="clip")  # a null's code may be anything
    if len(column) and any(
        test(kind)
        for test in (types.is_string, types.is_binary, types.is_large_string, types.is_large_binary)
    ):
        wide = column.cast(pa.large_binary())
        return np.diff(np.frombuffer(wide.buffers()[1], np.int64, len(wide) + 1, 8 * wide.offset))
    return np.full(len(column), column.get_total_buffer_size() // max(len(column), 1), np.int64)


def _descend(batch: Any, path: Path) -> Any:
    if len(batch.schema.get_all_field_indices(path[0])) > 1:
        raise LogError(f"two columns are named {shown(path[0])}. Rename one.")
    column = batch.column(path[0])
    for name in path[1:]:
        column = column.flatten()[column.type.get_field_index(name)]
    return column
