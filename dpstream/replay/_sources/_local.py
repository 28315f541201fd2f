"""The sources on this machine: files, named pipes and standard input."""

import io
import os
import select
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Event
from typing import IO, Any

from dpstream.replay._errors import LogError, Stopped

_GATHER_SECONDS = 0.01  # a pipe hands over 64 KB at a time, which would make batches small


@dataclass(frozen=True)
class LocalFile:
    name: str

    def size(self) -> int | None:
        try:
            status = os.stat(self.name)
        except (OSError, ValueError) as error:
            if "://" in self.name:
                raise LogError(
                    "no address of this kind can be read. Download the log, or pipe it in and name it -.",
                    file=self.name,
                ) from None
            raise LogError(f"{getattr(error, 'strerror', error)}. Check the path.", file=self.name) from None
        if stat.S_ISDIR(status.st_mode):
            raise LogError("this is a folder. Name the files in it.", file=self.name)
        return status.st_size if stat.S_ISREG(status.st_mode) else None

    @contextmanager
    def open(self, stop: Event) -> Iterator[Any]:
        with open(self.name, "rb", buffering=0) as file:
            yield file if stat.S_ISREG(os.fstat(file.fileno()).st_mode) else _Pipe(file, stop)


class StandardInput:
    name = "standard input"

    def size(self) -> None:
        return None

    def open(self, stop: Event) -> Any:
        if sys.stdin is None:
            raise LogError("it is closed. Pipe a log in, or name a file.")
        try:
            # Unbuffered: a thread that waits inside sys.stdin's buffer aborts the interpreter at exit.
            return _Pipe(open(sys.stdin.fileno(), "rb", buffering=0, closefd=False), stop)
        except (OSError, ValueError):
            return _Pipe(getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode()), stop)


class _Pipe(io.RawIOBase):
    """Each read gives whatever has arrived."""

    def __init__(self, file: IO[bytes], stop: Event) -> None:
        self._file, self._stop = file, stop

    def read(self, most: int = -1) -> bytes:
        while not self._ready(0.05):
            if self._stop.is_set():
                raise Stopped
        parts = [self._file.read(most)]
        size, deadline = len(parts[0]), time.monotonic() + _GATHER_SECONDS
        while parts[-1] and size < most and not self._file.isatty():
            wait = deadline - time.monotonic()
            if wait < 0 or not self._ready(wait, unknown=False):
                break
            parts.append(self._file.read(most - size))
            size += len(parts[-1])
        return b"".join(parts)

    def _ready(self, seconds: float, *, unknown: bool = True) -> bool:
        try:
            return bool(select.select([self._file], [], [], seconds)[0])
        except (OSError, ValueError):  # Windows, or a stream in memory
            return unknown
