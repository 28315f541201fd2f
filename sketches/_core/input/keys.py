"""Keys to 64-bit fingerprints. A key's fingerprint depends on its own text alone.

Text that spells an int64 the way Python prints it has that number as its fingerprint, so 42 and "42"
agree without ints ever being formatted. Other text goes through MurmurHash3.
"""

import math
import struct
import sys
from decimal import Decimal
from typing import Any
from uuid import UUID

import mmh3
import numpy as np
from numpy.typing import NDArray

from sketches._core.params import brief

from . import murmur, tabular

Codes = NDArray[np.uint64]

_MASK = 2**64 - 1
_INTEGERS = int, np.integer, np.bool_
_LIST_BLOCK = 8192
_INT64 = "n" if struct.calcsize("n") == 8 else "q"  # CPython converts to ssize_t twice as fast


def fingerprint(key: object) -> int:
    """The fingerprint of one key.

    >>> fingerprint(42) == fingerprint(42.0) == fingerprint("42") != fingerprint("042")
    True
    """
    if isinstance(key, str):
        return _of_text(key.encode("utf-8", "surrogatepass"))
    if type(key) is int and -(2**63) <= key < 2**63:
        return key & _MASK
    if isinstance(key, tuple):
        parts = [fingerprint(part) for part in key]
        if len(parts) == 1:
            return parts[0]
        return _murmur(struct.pack(f"<{len(parts)}Q", *parts), murmur.TUPLE_SEED)
    return _of_text(spelling(key))


def spelling(key: object) -> bytes:
    """The text that stands for a key of one part, in UTF-8. Two keys are the same if their spellings are.

    >>> spelling(42.0), spelling(True), spelling(0.5)
    (b'42', b'1', b'0.5')
    """
    if isinstance(key, str):
        return key.encode("utf-8", "surrogatepass")
    if isinstance(key, _INTEGERS) and not isinstance(key, np.timedelta64):
        return str(Decimal(int(key))).encode()  # str() of an int refuses over 4,300 digits
    if isinstance(key, bytes | bytearray):
        return bytes(key)
    if isinstance(key, float | np.floating | Decimal):
        if math.isnan(key):
            raise ValueError("NaN is not a key. Drop or fill missing keys first.")
        if math.isfinite(key) and key == int(key):
            return spelling(int(key))
        return spelling(str(key) if isinstance(key, Decimal) else repr(float(key)))
    if isinstance(key, UUID):
        return spelling(str(key))
    if key is None or type(key).__name__ in ("NAType", "NaTType"):
        raise ValueError(f"{key} is not a key. Drop or fill missing keys first.")
    raise TypeError(f"{brief(key)} is not a key: use text, bytes, a number, a UUID or a tuple of those.")


def _murmur(data: bytes, seed: int) -> int:
    return mmh3.mmh3_x64_128_utupledigest(data, seed)[0]


def _of_text(text: bytes) -> int:
    if len(text) <= 20 and text.removeprefix(b"-").isdigit():
        number = int(text)
        if -(2**63) <= number < 2**63 and b"%d" % number == text:
            return number & _MASK
    return _murmur(text, murmur.TEXT_SEED)


def fingerprints(keys: Any) -> Codes:
    """The fingerprints of a batch. The result may share memory with `keys`."""
    columns = tabular.fields(keys)
    if columns is not None:
        return _of_fields(columns)
    keys = tabular.column("items", keys)
    numbers = tabular.numbers(keys)
    if numbers is not None:
        return _of_numbers(numbers)
    if tabular.is_arrow(keys):
        return _join([_of_arrow(chunk) for chunk in tabular.chunks(keys)])
    return _of_list(keys if isinstance(keys, list) else tabular.as_list(keys))


def _join(parts: list[Codes]) -> Codes:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.uint64), *parts])


def _of_fields(columns: list[Any]) -> Codes:
    if not columns:
        raise ValueError("items has no columns.")
    if len(columns) == 1:
        return fingerprints(columns[0])
    parts = np.stack([fingerprints(column) for column in columns])
    out = np.empty(parts.shape[1], np.uint64)
    murmur.of_tuples(parts, out)
    return out


def _of_numbers(keys: NDArray[Any]) -> Codes:
    if np.can_cast(keys.dtype, np.int64):
        return keys.astype(np.int64, copy=False).view(np.uint64)
    if keys.dtype.kind == "u":
        plain = keys < 2**63
    else:
        plain = (np.abs(keys) < np.float64(2**63)) & (keys == np.floor(keys))
    out = np.where(plain, keys, 0).astype(np.int64).view(np.uint64)
    others = np.flatnonzero(~plain)
    out[others] = _one_by_one(keys[others].tolist(), others)
    return out


def _of_arrow(keys: Any) -> Codes:
    types = sys.modules["pyarrow"].types
    if types.is_dictionary(keys.type):
        return fingerprints(keys.dictionary_decode())
    if types.is_string(keys.type) or types.is_binary(keys.type):
        width: np.dtype[Any] = np.dtype(np.int32)
    elif types.is_large_string(keys.type) or types.is_large_binary(keys.type):
        width = np.dtype(np.int64)
    else:
        return _of_list(keys.to_pylist())
    _, offsets, data = keys.buffers()
    out = np.empty(len(keys), np.uint64)
    murmur.of_texts(
        _frozen(np.frombuffer(data or b"", np.uint8)),
        _frozen(np.frombuffer(offsets, width, len(keys) + 1, keys.offset * width.itemsize)),
        out,
    )
    return out


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Read-only, so that a kernel is compiled once for Arrow's mutable and immutable buffers."""
    array.flags.writeable = False
    return array


def _of_list(keys: list[Any]) -> Codes:
    if len(keys) <= _LIST_BLOCK:
        return _of_block(keys, 0)
    return _join([_of_block(keys[at : at + _LIST_BLOCK], at) for at in range(0, len(keys), _LIST_BLOCK)])


def _of_block(keys: list[Any], start: int) -> Codes:
    """Each fast path accepts exactly the keys that it reads as `fingerprint` does, or gives up."""
    try:
        if len(keys) < 16:
            pass
        elif isinstance(keys[0], str):
            joined = np.frombuffer("\0".join(keys).encode("utf-8", "surrogatepass"), np.uint8)
            out = np.empty(len(keys), np.uint64)
            if murmur.of_joined(joined, out):
                return out
        elif isinstance(keys[0], int):
            return np.frombuffer(bytearray(struct.Struct(f"{len(keys)}{_INT64}").pack(*keys)), np.uint64)
        elif set(map(type, keys)) == {tuple}:
            return _of_fields([list(field) for field in zip(*keys, strict=True)])
    except (TypeError, ValueError, struct.error):
        pass
    return _one_by_one(keys, range(start, start + len(keys)))


def _one_by_one(keys: list[Any], positions: Any) -> Codes:
    out: list[int] = []
    try:
        out.extend(map(fingerprint, keys))
    except (TypeError, ValueError) as error:
        raise type(error)(f"items[{positions[len(out)]}]: {error}") from None
    return np.array(out, np.uint64)
