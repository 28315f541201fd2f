"""Keys to their spellings and 64-bit fingerprints. Both depend on the key alone, never on its neighbours.

Text that spells an int64 the way Python prints it has that number as its fingerprint, so 42 and "42"
agree without ints ever being formatted. Other text goes through MurmurHash3.
"""

import struct
from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Interface, IPv6Network
from typing import Any, TypeVar
from uuid import UUID

import mmh3
import numpy as np
from numpy.typing import NDArray

from sketches._core.entry import entry
from sketches._core.kernels.threads import cores, share_out
from sketches._core.params import brief

from . import arrow, blocks, murmur, numerals, tabular

Codes = NDArray[np.uint64]
_Result = TypeVar("_Result")

_MASK = 2**64 - 1
_INTEGERS = int, np.integer, np.bool_
_FLOATS = float, np.floating
_PRINTED = UUID, IPv4Address, IPv4Network
_DAYS = np.dtype("datetime64[D]")
_FEW = 16  # keys in a list, below which a fast path costs more than it saves
_TEXTS_A_TURN = 1 << 17  # that one thread fingerprints at a time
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
    return _of_text(key if type(key) is bytes else _spelling_with_warning(key))


def spelling(key: object) -> bytes:
    """The text that stands for a key of one part, in UTF-8. Two keys are the same if their spellings are.

    >>> spelling(42.0), spelling(True), spelling(Decimal("0.50")), spelling(date(2024, 1, 31))
    (b'42', b'1', b'0.5', b'2024-01-31')
    """
    if isinstance(key, str):
        return key.encode("utf-8", "surrogatepass")
    if isinstance(key, _PRINTED):
        return str(key).encode()
    if isinstance(key, _INTEGERS) and not isinstance(key, np.timedelta64):
        return numerals.of_integer(int(key)).encode()
    if isinstance(key, (bytes, bytearray)):
        return bytes(key)
    if isinstance(key, _FLOATS):
        return numerals.of_float(key).encode()
    if isinstance(key, Decimal):
        return numerals.of_decimal(key).encode()
    return _other_text(key).encode()


def _other_text(key: object) -> str:
    if tabular.is_missing(key):
        raise ValueError(f"{key} is not a key. Drop or fill missing keys first.")
    if isinstance(key, np.datetime64) and key.dtype == _DAYS:
        return str(key)
    if isinstance(key, datetime | np.datetime64):
        raise TypeError(
            f"{brief(key)} is a time, which has no one spelling as a key. Use its date, or format it as text."
        )
    if isinstance(key, date):
        return date.isoformat(key)
    if isinstance(key, IPv6Network):
        return f"{_other_text(key.network_address)}/{key.prefixlen}"
    if isinstance(key, IPv6Address):
        if key.ipv4_mapped is None:
            return str(key)
        # As servers log it. Python's own spelling of such an address depends on its version.
        zone = f"%{key.scope_id}" if key.scope_id else ""
        prefix = f"/{key.network.prefixlen}" if isinstance(key, IPv6Interface) else ""
        return f"::ffff:{key.ipv4_mapped}{zone}{prefix}"
    if isinstance(key, Fraction):
        return numerals.of_fraction(key)
    raise TypeError(
        f"{brief(key)} is not a key: use text, bytes, a number, a date, a UUID, an IP address "
        "or a tuple of those."
    )


def _spelling_with_warning(key: Any) -> bytes:
    if isinstance(key, _FLOATS):
        text = numerals.of_float(key)
        numerals.warn_if_rounded(key)
        return text.encode()
    return spelling(key)


def _murmur(data: bytes, seed: int) -> int:
    return mmh3.mmh3_x64_128_utupledigest(data, seed)[0]


def _of_text(text: bytes) -> int:
    if len(text) <= 20 and text.removeprefix(b"-").isdigit():
        number = int(text)
        if -(2**63) <= number < 2**63 and b"%d" % number == text:
            return number & _MASK
    return _murmur(text, murmur.TEXT_SEED)


def fingerprints(keys: Any) -> Codes:
    """The fingerprints of a batch or a stream. The result may share memory with `keys`."""
    return blocks.converted("items", keys, block_fingerprints)


def block_fingerprints(keys: Any) -> Codes:
    """As `fingerprints`, for a list, an array or a table in memory, which it converts in one piece."""
    if type(keys) is list:
        return _of_list(keys)
    columns = tabular.fields(keys)
    if columns is not None:
        return _of_fields(columns)
    keys = tabular.column("items", keys)
    array = _as_array("items", keys)
    if array is not None:
        integers, others = _integers(array)
        if len(others):
            texts, places = _distinct_spellings(array[others])
            integers.view(np.uint64)[others] = np.fromiter(map(_of_text, texts), np.uint64, len(texts))[
                places
            ]
        return integers.view(np.uint64)
    if arrow.is_array(keys) and arrow.is_text(keys):
        parts = [_of_arrow_text(chunk) for chunk in arrow.chunks(keys)]
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.uint64), *parts])
    return _of_list(keys if isinstance(keys, list) else tabular.as_list(keys))


def spellings(name: str, column: Any) -> Any:
    """The keys in a result of `tabular.column`, as an int64 numpy array or an Arrow array of `spelling`s.

    Only keys that are all such integers come as numpy's, and text never does. So one key may be 42 in one
    block and b"42" in the next. The Arrow array is contiguous, of string or binary, large or not.
    """
    array = _as_array(name, column)
    if array is not None:
        integers, others = _integers(array)
        if not len(others):
            return integers
        if array.dtype.kind == "u":
            return arrow.of_integers(array).cast("large_string")
        texts, places = _distinct_spellings(array)
        return arrow.of_texts(texts).take(arrow.of_integers(places))
    if arrow.is_array(column) and arrow.is_text(column):
        return arrow.joined_text(column)
    keys = column if isinstance(column, list) else tabular.as_list(column)
    if (packed := _packed(keys)) is not None:
        return packed
    if spelled := entry.ascii_texts(keys):
        return arrow.of_bytes(spelled[0], np.frombuffer(spelled[1], np.int64))
    if (joined := _joined(keys)) is not None:
        breaks = np.flatnonzero(joined == 0)
        if len(breaks) == len(keys) - 1:
            return arrow.of_bytes(joined[joined != 0], np.append(breaks, len(joined)) - np.arange(len(keys)))
    return arrow.of_texts(_each(name, _spelling_with_warning, keys))


def _as_array(name: str, keys: Any) -> NDArray[Any] | None:
    """A column of numbers, booleans or dates as a checked numpy array; None for any other."""
    if isinstance(keys, np.ndarray):
        array = keys if keys.dtype.kind in "iufb" or keys.dtype == _DAYS else None
    else:
        array = tabular.numbers(keys)
        if array is None and arrow.is_array(keys) and arrow.has_type(keys, "date", "boolean"):
            array = arrow.days(keys) if arrow.has_type(keys, "date") else arrow.numbers(keys.cast("int8"))
    if array is not None and array.dtype.kind in "fM":
        tabular.refuse_missing(name, array)
        if array.dtype.kind == "f":
            numerals.warn_if_rounded(array)
    return array


def _integers(keys: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """The keys as int64, and the positions of those that equal none, where the first array is junk."""
    if np.can_cast(keys.dtype, np.int64):
        return keys.astype(np.int64, copy=False), np.empty(0, np.intp)
    if keys.dtype.kind == "M":
        return np.zeros(len(keys), np.int64), np.arange(len(keys))
    if float(keys.min(initial=0)) > -(2.0**63) and float(keys.max(initial=0)) < 2.0**63:
        integers = keys.astype(np.int64)
        return integers, np.flatnonzero(integers != keys) if keys.dtype.kind == "f" else np.empty(0, np.intp)
    if keys.dtype.kind == "u":
        plain = keys < 2**63
    else:
        plain = (np.abs(keys) < np.float64(2**63)) & (keys == np.floor(keys))
    return np.where(plain, keys, 0).astype(np.int64), np.flatnonzero(~plain)


def _distinct_spellings(keys: NDArray[Any]) -> tuple[list[bytes], NDArray[np.intp]]:
    """Each distinct key is spelled once. Also gives each key's place among them."""
    distinct, places = np.unique(keys, return_inverse=True)
    return list(map(spelling, tabular.as_list(distinct))), places


def _of_fields(columns: list[Any]) -> Codes:
    if not columns:
        raise ValueError("items has no columns.")
    if len(columns) == 1:
        return block_fingerprints(columns[0])
    parts = np.stack([block_fingerprints(column) for column in columns])
    out = np.empty(parts.shape[1], np.uint64)
    murmur.of_tuples(parts, out)
    return out


def _of_arrow_text(chunk: Any) -> Codes:
    if arrow.has_type(chunk, "dictionary"):
        entries, places = arrow.used_entries(chunk)
        return np.asarray(_of_arrow_text(entries)[places])
    out = np.empty(len(chunk), np.uint64)
    data, offsets = arrow.text_buffers(arrow.flat_text(chunk))
    if len(out) <= _TEXTS_A_TURN:
        murmur.of_texts(data, offsets, out)
    else:
        share_out(
            lambda _, at: murmur.of_texts(data, offsets[at:], out[at : at + _TEXTS_A_TURN]),
            range(cores()),
            range(0, len(out), _TEXTS_A_TURN),
        )
    return out


def _of_list(keys: list[Any]) -> Codes:
    """Each fast path accepts exactly the keys that it reads as `fingerprint` does, or gives up."""
    if len(keys) >= _FEW:
        if (joined := _joined(keys)) is not None:
            out = np.empty(len(keys), np.uint64)
            if murmur.of_joined(joined, out):
                return out
        elif (packed := _packed(keys)) is not None:
            return packed.view(np.uint64)
        elif set(map(type, keys)) == {tuple}:
            try:
                return _of_fields([list(field) for field in zip(*keys, strict=True)])
            except (TypeError, ValueError):
                pass
    return np.array(_each("items", fingerprint, keys), np.uint64)


def _joined(keys: list[Any]) -> NDArray[np.uint8] | None:
    """The keys joined by NUL, if they are all text."""
    try:
        if keys and isinstance(keys[0], str):
            return np.frombuffer("\0".join(keys).encode("utf-8", "surrogatepass"), np.uint8)
    except TypeError:
        pass
    return None


def _packed(keys: list[Any]) -> NDArray[np.int64] | None:
    """The keys, if they are all integers that fit."""
    try:
        if not keys or isinstance(keys[0], _INTEGERS):
            return np.frombuffer(bytearray(struct.Struct(f"{len(keys)}{_INT64}").pack(*keys)), np.int64)
    except (TypeError, ValueError, OverflowError, struct.error):
        pass
    return None


def _each(name: str, convert: Callable[[Any], _Result], keys: list[Any]) -> list[_Result]:
    out: list[_Result] = []
    try:
        out.extend(map(convert, keys))
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}[{len(out)}]: {error}") from None
    return out
