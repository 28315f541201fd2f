"""Taking turns between processes, by a lock on a file that exists only while it is needed."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def alone(path: Path, waiting: Callable[[], None]) -> Iterator[None]:
    """Lock `path`, calling `waiting` first if another process has it. A killed process lets go of it."""
    if sys.platform == "win32" or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        yield  # a run that cannot write to the folder can disturb no other
        return
    import fcntl

    while True:
        with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                waiting()
                fcntl.flock(file, fcntl.LOCK_EX)
            status = os.fstat(file.fileno())
            if not status.st_nlink:
                continue  # its last holder removed it, so others will lock a new one
            try:
                yield
            finally:
                if not status.st_size:  # else it is somebody's file of the same name
                    with suppress(OSError):
                        path.unlink()
            return
