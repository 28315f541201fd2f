"""Checkpoint files: private to their owner, replaced atomically, and locked against other writers.

A file is one container. A table's rows may be far larger than memory, so they follow it, little-endian:

    "DPSTABLE", the container's length (8 bytes), the container, and then for each of its attachments:
    its length (8 bytes), its SHA-256, and its int64 words.
"""

import hashlib
import os
import struct
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dpstream._durable import sync_descriptor, sync_folder
from sketches._core.saving import dump, load
from sketches._core.signals import uninterrupted

from ._bulk import Bulk, Filed, OpenFile, verified

_BULKY, _ATTACHMENT = struct.Struct("<8sQ"), struct.Struct("<Q32s")
_MAGIC = b"DPSTABLE"
_READ_AT_ONCE = 16 << 20

_claims: set[tuple[int, int, Path]] = set()


def write(path: Path, state: dict[str, Any]) -> None:
    """After a crash or a full disk, `path` holds either all of `state` or what it held before.

    The caller holds `locked(path)`, so one name serves for the draft and a crash leaves at most one.
    """
    bulks: list[Bulk] = []
    data = dump(state, bulks, Bulk)
    draft = path.with_name(path.name + ".draft")
    try:
        draft.unlink(missing_ok=True)
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.writelines([_BULKY.pack(_MAGIC, len(data)), data] if bulks else [data])
            for bulk in bulks:
                words = bulk.read().astype("<i8", copy=False)
                file.writelines(
                    [_ATTACHMENT.pack(words.nbytes, hashlib.sha256(words.data).digest()), words.data]
                )
            file.flush()
            sync_descriptor(file.fileno())
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise OSError(
            error.errno, f"the checkpoint could not be written: {error.strerror}", str(path)
        ) from None
    sync_folder(path.parent)


def read(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            state = load(*_contents(file))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if not isinstance(state, dict) or "checkpoint" not in state:
        raise ValueError(f"{path} is not a checkpoint. For a sketch's bytes, use sketches.from_bytes.")
    return state


def _contents(file: BinaryIO) -> tuple[bytes, list[Bulk]]:
    head, size = file.read(_BULKY.size), os.fstat(file.fileno()).st_size
    if not head.startswith(_MAGIC):
        file.seek(0)
        return file.read(), []
    bulks: list[Bulk] = []
    try:
        data = file.read(min(_BULKY.unpack(head)[1], size))
        kept = OpenFile(file.fileno()) if size > _READ_AT_ONCE else None
        while file.tell() < size:
            nbytes, digest = _ATTACHMENT.unpack(file.read(_ATTACHMENT.size))
            if nbytes % 8 or nbytes > size - file.tell():
                raise struct.error
            if kept is None:
                bulks.append(Bulk(verified(np.frombuffer(bytearray(file.read(nbytes)), "<i8"), digest)))
            else:
                bulks.append(Filed(kept, file.tell(), nbytes, digest))
                file.seek(nbytes, os.SEEK_CUR)
    except struct.error:
        raise ValueError("the saved table is damaged or truncated.") from None
    return data, bulks


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def locked(*paths: Path) -> Iterator[None]:
    """Exclude other writers. The lock is on the folder, since each write replaces the file."""
    if not paths or sys.platform == "win32":
        yield
        return
    import fcntl

    first = min(path.parent for path in paths)  # one order for all, so that nobody deadlocks
    claim = os.getpid(), threading.get_ident(), first
    if claim in _claims:  # a signal handler's, which would wait for itself
        raise RuntimeError(f"this thread is in the middle of writing a checkpoint in {first}.")
    with uninterrupted():
        try:
            _claims.add(claim)
            with _opened(first) as folder:
                fcntl.flock(folder, fcntl.LOCK_EX)
                with locked(*(path for path in paths if path.parent != first)):
                    yield
        finally:
            _claims.discard(claim)
