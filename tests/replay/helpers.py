"""Write a log, read it back as rows."""

import bz2
import gzip
import io
import lzma
import zipfile
from unittest import mock

import pyarrow as pa
import pyarrow.parquet as pq

from dpstream.replay import LogFormat, read_log
from dpstream.replay._sources import _content

_FORMAT_FIELDS = LogFormat.__dataclass_fields__


def rows_of(batches):
    rows = []
    for batch in batches:
        columns = [] if batch.keys is None else [column.to_pylist() for column in batch.keys.columns]
        arrays = (batch.weights, batch.values, batch.times, batch.edges)
        columns += [array.tolist() for array in arrays if array is not None]
        assert len(batch) == len(columns[0]) > 0
        rows += zip(*columns, strict=True)
    return rows


def open_log(paths, **options):
    """`read_log`, with LogFormat's fields among the other options."""
    form = {name: options.pop(name) for name in list(options) if name in _FORMAT_FIELDS}
    return read_log(paths, format=LogFormat(**form), **options)


def write(folder, content, name="log.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(folder, content, name="log.csv", **options):
    return rows_of(open_log(write(folder, content, name), **options))


def chunks_of(size):
    """Read files `size` bytes at a time, so that small logs meet every boundary."""
    return mock.patch.object(_content, "CHUNK_BYTES", size)


def zipped(content, names=("log.csv", "__MACOSX/._log.csv")):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return out.getvalue()


def parquet(columns, **options):
    out = io.BytesIO()
    pq.write_table(pa.table(columns), out, **options)
    return out.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": zipped,
}
