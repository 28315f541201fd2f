"""Checkpoint files: private to their owner, replaced atomically, and locked against other writers."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dpstream._durable import sync_descriptor, sync_folder
from sketches._core.saving import dump, load
from sketches._core.signals import uninterrupted

_claims: set[tuple[int, int, Path]] = set()


def write(path: Path, state: dict[str, Any]) -> None:
    """After a crash or a full disk, `path` holds either all of `state` or what it held before.

    The caller holds `locked(path)`, so one name serves for the draft and a crash leaves at most one.
    """
    data = dump(state)
    draft = path.with_name(path.name + ".draft")
    try:
        draft.unlink(missing_ok=True)
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(data)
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
        state = load(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if not isinstance(state, dict) or "checkpoint" not in state:
        raise ValueError(f"{path} is not a checkpoint. For a sketch's bytes, use sketches.from_bytes.")
    return state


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
