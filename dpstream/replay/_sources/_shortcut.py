"""A way back to the end of a file that is being followed, without reading and hashing it all again."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class Shortcut(NamedTuple):
    """Whoever passes one vouches that the part of the file already read has not changed."""

    #: By a mark's digest: the state of the hash there, and whether a carriage return came last.
    states: dict[str, tuple[Any, bool]]
    #: The file's bytes from an offset on.
    chunks_from: Callable[[int], Iterator[bytes]]
