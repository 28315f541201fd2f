"""Where bytes come from, and how they become content (decompressed) and then lines (decoded)."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from threading import Event
from typing import IO, Protocol

from dpstream.replay._sources._local import LocalFile, StandardInput


class Source(Protocol):
    """One stream of bytes. Decompression, formats and resuming are done for it."""

    @property
    def name(self) -> str:
        """What messages call it. Its extensions are hints of the format."""

    def size(self) -> int | None:
        """Its bytes, or None if unknown. It is asked before anything is read, and may raise LogError."""

    def open(self, stop: Event) -> AbstractContextManager[IO[bytes]]:
        """The bytes from the start. A `read` may be short, and one that waits should give up on `stop`."""


#: Sources that are named `SCHEME://...`, each built from that whole text.
SCHEMES: dict[str, Callable[[str], Source]] = {}


def source_for(path: str) -> Source:
    scheme, marked, _ = path.partition("://")
    if marked and scheme in SCHEMES:
        return SCHEMES[scheme](path)
    return StandardInput() if path == "-" else LocalFile(path)
