"""Making what has been written survive a power cut.

A file's bytes and its name are synced apart: the bytes with the file, and the name with its folder. On macOS,
`fsync` only hands data to the drive, which may hold it in a cache, so F_FULLFSYNC is used there.

Closing any descriptor of a file drops this process's POSIX locks on it. So never pass the path of an open
SQLite database, or a tree that holds one: give its connection `SQLITE_PRAGMAS` instead.
"""

import errno
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

#: Each is run as `PRAGMA ...` on a new connection. SQLite ignores `fullfsync` where there is no F_FULLFSYNC.
SQLITE_PRAGMAS = ("synchronous = EXTRA", "fullfsync = ON")

_UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY)


def sync_descriptor(descriptor: int) -> None:
    """Sync an open file, which the caller has flushed."""
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:  # as it is on some network file systems
                raise
    os.fsync(descriptor)


def sync_file(path: Path) -> None:
    """Sync a file's bytes. Its name needs `sync_folder`."""
    _sync(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)


def sync_folder(path: Path) -> None:
    """Sync the names in a folder, after a file was made, renamed or removed. Windows has no way to."""
    if sys.platform != "win32":
        try:
            _sync(path, os.O_RDONLY)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:  # nor have some file systems
                raise


def sync_tree(root: Path, wanted: Callable[[Path], bool] = lambda _: True) -> None:
    """Sync the `wanted` files under `root`, each folder after what it holds, and last the root's own name.

    What another writer removes meanwhile is passed over.
    """
    for folder, _, names in os.walk(root, topdown=False, onerror=_unless_gone):
        for path in filter(wanted, (Path(folder, name) for name in names)):
            with suppress(FileNotFoundError):
                sync_file(path)
        with suppress(FileNotFoundError):
            sync_folder(Path(folder))
    sync_folder(root.parent)


def make_folder(path: Path, mode: int = 0o777) -> None:
    """Make a folder and any missing parents, and sync their names."""
    missing = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(mode, parents=True, exist_ok=True)
    for folder in missing:
        sync_folder(folder.parent)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


def _unless_gone(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error
