"""The one container for everything that is saved. All numbers are little-endian.

    offset  bytes
    0       8      magic, "DPSTREAM"
    8       2      format version
    10      4      n, the length of the header
    14      n      header, JSON in UTF-8
    14 + n  ...    the arrays that the header refers to, in C order, back to back
    -32     32     SHA-256 of all that comes before

In the header, {"$array": [dtype, shape, offset]} stands for an array. Other objects with one key that
starts with "$" belong to the caller's `encode` and `decode`.
"""

import hashlib
import json
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

MAGIC = b"DPSTREAM"
VERSION = 1

_PREFIX = struct.Struct("<8sHI")
_DIGEST = 32
_DTYPES = {"|b1", "|u1", "|i1", "<u2", "<i2", "<u4", "<i4", "<u8", "<i8", "<f4", "<f8"}


def pack(state: Any, encode: Callable[[Any], Any]) -> bytes:
    """Bytes for JSON values and numeric arrays. `encode` turns any other object into those."""
    arrays: list[Any] = []
    offset = 0

    def default(value: Any) -> Any:
        nonlocal offset
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype == object:
            return encode(value)
        array = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
        if array.dtype.str not in _DTYPES:
            raise TypeError(f"arrays of {array.dtype} cannot be saved.")
        arrays.append(array.reshape(-1).data)
        offset += array.nbytes
        return {"$array": [array.dtype.str, array.shape, offset - array.nbytes]}

    header = json.dumps(state, default=default, separators=(",", ":")).encode()
    parts = [_PREFIX.pack(MAGIC, VERSION, len(header)), header, *arrays]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return b"".join([*parts, digest.digest()])


def unpack(data: Any, decode: Callable[[dict[str, Any]], Any]) -> Any:
    """The inverse of `pack`. `decode` sees every JSON object, innermost first."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"saved state is bytes, not {type(data).__name__}.")
    view = memoryview(data).cast("B")
    if not MAGIC.startswith(bytes(view[: len(MAGIC)])):
        raise ValueError("these bytes were not saved by dpstream: they do not start with DPSTREAM.")
    if len(view) < _PREFIX.size + _DIGEST or hashlib.sha256(view[:-_DIGEST]).digest() != view[-_DIGEST:]:
        raise ValueError("the saved bytes are damaged or truncated: their checksum does not match.")
    _, version, length = _PREFIX.unpack_from(view)
    if not 1 <= version <= VERSION:
        raise ValueError(f"the bytes have format version {version}; this release reads {VERSION}. Upgrade.")
    body = view[_PREFIX.size + length : -_DIGEST]
    consumed = 0

    def hook(value: dict[str, Any]) -> Any:
        nonlocal consumed
        if "$array" not in value:
            return decode(value)
        dtype, shape, offset = value["$array"]
        if dtype not in _DTYPES or offset != consumed or any(size < 0 for size in shape):
            raise ValueError("an array is misdescribed")
        array = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape)
        consumed += array.nbytes
        return array.astype(array.dtype.newbyteorder("="))

    try:
        return json.loads(bytes(view[_PREFIX.size : _PREFIX.size + length]), object_hook=hook)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"the saved state cannot be used: {error}") from None


def checked_array(value: Any, dtype: Any, shape: tuple[int | None, ...]) -> Any:
    """A loaded array, once it is known to be safe for kernels, which check no bounds. None is any size."""
    if not (
        isinstance(value, np.ndarray)
        and value.dtype == dtype
        and value.ndim == len(shape)
        and all(wanted is None or wanted == size for wanted, size in zip(shape, value.shape, strict=True))
    ):
        raise ValueError(f"an array is not {np.dtype(dtype)} of shape {shape}")
    return value
