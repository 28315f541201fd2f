"""Large arrays of int64 that never change, in memory or in a file that is read only when they are needed."""

import hashlib
import os
import tempfile
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.int64]


class Bulk:
    """In memory. A checkpoint writes these one at a time, and so needs no copy of the whole state."""

    in_memory = True

    def __init__(self, words: Words) -> None:
        self._words, self.nbytes = words.reshape(-1), words.nbytes

    def read(self) -> Words:
        return self._words

    def __reduce__(self) -> tuple[Any, ...]:
        return Bulk, (self.read(),)


class OpenFile:
    """A descriptor that is closed with its last user. It stays readable if the file is replaced."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = os.dup(descriptor)
        weakref.finalize(self, os.close, self.descriptor)


class Filed(Bulk):
    """In a file, in little-endian order. With a `digest`, every read is checked against it."""

    in_memory = False

    def __init__(self, file: OpenFile, offset: int, nbytes: int, digest: bytes | None = None) -> None:
        self._file, self._offset, self.nbytes, self._digest = file, offset, nbytes, digest

    def read(self) -> Words:
        words = np.empty(self.nbytes // 8, "<i8")
        view, done = words.data.cast("B"), 0
        while done < self.nbytes:
            done += (count := os.preadv(self._file.descriptor, [view[done:]], self._offset + done))
            if not count:
                raise ValueError("a file that holds part of the table has been cut short.")
        return verified(words, self._digest)


def verified(words: Any, digest: bytes | None) -> Words:
    if digest is not None and hashlib.sha256(words).digest() != digest:
        raise ValueError("the saved table is damaged: a checksum does not match.")
    return np.asarray(words, np.int64)


class Spill:
    """A temporary file of mode 0600. It has no name, so it goes with the process, however that ends."""

    def __init__(self) -> None:
        with tempfile.TemporaryFile(prefix="dpstream-") as file:
            self._file = OpenFile(file.fileno())
        self._size = 0
        #: A fork shares the file, so it must write to one of its own.
        self.process = os.getpid()

    def append(self, words: Words) -> Filed:
        view, done = np.ascontiguousarray(words, "<i8").reshape(-1).data.cast("B"), 0
        try:
            while done < len(view):
                done += os.pwrite(self._file.descriptor, view[done:], self._size + done)
        except OSError as error:
            message = f"the table could not spill ({error.strerror}). Raise memory, or set TMPDIR"
            raise OSError(error.errno, message, tempfile.gettempdir()) from None
        self._size += done
        return Filed(self._file, self._size - done, done)
