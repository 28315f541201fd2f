"""A file as it was at one moment. Rows that come later are not seen, however long the reading takes."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import Event
from typing import IO, Any

import mmh3

from dpstream.replay._errors import LogError
from dpstream.replay._sources._content import CHUNK_BYTES

HEAD_BYTES = 1 << 16
_EDGE_BYTES = 1024
Identity = tuple[int, int]


def moved(path: str) -> LogError:
    return LogError("it keeps being moved or rewritten while it is read. Only append to it.", file=path)


@dataclass(eq=False)
class Snapshot:
    """A `Source`. Its `name` tells the format, which a rotated file's `path` may no longer do."""

    path: str
    name: str
    status: os.stat_result
    #: "named" on the command line; "log" in a folder, or by a rotated name; "spare" if it only lies beside a
    #: named one; "away" if it has been moved out of sight, and is `held` open.
    role: str
    partitions: Mapping[str, bytes] = field(default_factory=dict)
    held: IO[bytes] | None = None
    _pinned: bytes | None = None

    @property
    def identity(self) -> Identity:
        return self.status.st_dev, self.status.st_ino

    @property
    def written(self) -> int:
        return self.status.st_mtime_ns // 1000

    @property
    def version(self) -> tuple[int, int]:
        return self.status.st_size, self.status.st_mtime_ns

    def size(self) -> int:
        return self.status.st_size

    def pin(self, earlier: "Snapshot | None") -> bytes:
        """A hash of its first and last bytes, which tells a file that has grown from one written anew.

        It is taken at the first call, or from an `earlier` snapshot if nothing has changed since.
        """
        if (
            self._pinned is None
            and earlier
            and (earlier.identity, earlier.version) == (self.identity, self.version)
        ):
            self._pinned = earlier.pin(None)
        if self._pinned is None:
            with self._descriptor() as descriptor:
                if os.fstat(descriptor).st_size < self.size():
                    raise moved(self.path)
                self._pinned = _edges(descriptor, self.size())
        return self._pinned

    def continues(self, earlier: "Snapshot") -> bool:
        if self.identity != earlier.identity or self.size() < earlier.size():
            return False
        with self._descriptor() as descriptor:
            return _edges(descriptor, earlier.size()) == earlier.pin(None)

    @contextmanager
    def open(self, stop: Event) -> Iterator[Any]:
        with self._descriptor() as descriptor:
            yield _View(self, descriptor)

    def chunks_from(self, offset: int) -> Iterator[bytes]:
        with self.open(Event()) as view:
            view.seek(offset)
            yield from iter(lambda: view.read(CHUNK_BYTES), b"")

    @contextmanager
    def _descriptor(self) -> Iterator[int]:
        if self.held is not None:
            yield self.held.fileno()
            return
        with open(self.path, "rb", buffering=0) as file:
            if not os.path.samestat(os.fstat(file.fileno()), self.status):
                raise moved(self.path)
            yield file.fileno()


def _edges(descriptor: int, size: int) -> bytes:
    length = min(size, _EDGE_BYTES)
    return mmh3.hash_bytes(os.pread(descriptor, length, 0) + os.pread(descriptor, length, size - length))


class _View(io.RawIOBase):
    """Each read is checked, since the file may be truncated and written again at any time."""

    def __init__(self, snapshot: Snapshot, descriptor: int) -> None:
        self._snapshot, self._descriptor, self._edges = snapshot, descriptor, snapshot.pin(None)
        self._at, self._fresh = 0, True

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at, self._fresh = offset + (0, self._at, self._snapshot.size())[whence], False
        return self._at

    def read(self, most: int = -1) -> bytes:
        size = self._snapshot.size()
        count = max(0, min(size - self._at, size if most < 0 else most))
        if self._fresh:  # often only the header is wanted
            count, self._fresh = min(count, HEAD_BYTES), False
        data = os.pread(self._descriptor, count, self._at)
        if len(data) < count or _edges(self._descriptor, size) != self._edges:
            raise moved(self._snapshot.path)
        self._at += count
        return data
