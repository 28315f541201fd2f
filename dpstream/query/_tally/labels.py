"""The text of unlisted groups, by their codes. There may be millions, so they are rows that can spill.

A label is cut into words of 4 bytes. A row's GROUP holds the number of the column (7 bits), the number of the
word (24 bits) and the word. Word 0 is the length. SLOT is one after which the label is not needed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dpstream.privacy._tables.question import Label, label_part

from .kernels import GROUP, KEY, SLOT, Index, Ints, settled, unseen
from .totals import Totals

LONGEST_LABEL = 2**26 - 8


class Labels:
    def __init__(self, memory: int) -> None:
        self.rows = Totals(0, [], memory)
        self._cached = 1 << min(max((memory // 64).bit_length(), 4), 17)
        self.forget_recent()

    def forget_recent(self) -> None:
        self._recent = np.zeros(self._cached, np.int64)

    def add(self, columns: Sequence[Any], codes: Ints, needed_until: Ints, held: Any) -> None:
        """`columns` are results of `spellings`, and `held` is an index of the rows that count."""
        places = unseen(self._recent, needed_until[held], codes[held])
        places = places if isinstance(held, slice) else np.flatnonzero(held)[places]
        for number, column in enumerate(columns if len(places) else ()):
            texts = _texts(column, places)
            words = np.frombuffer(
                b"".join(len(t).to_bytes(4, "little") + t + bytes(-len(t) % 4) for t in texts), "<u4"
            )
            counts = (np.fromiter(map(len, texts), np.int64, len(texts)) + 7) // 4
            within = np.arange(len(words)) - np.repeat(np.cumsum(counts) - counts, counts)
            owners = np.repeat(places, counts)
            self.rows.add(
                np.column_stack([codes[owners], needed_until[owners], number << 56 | within << 32 | words])
            )

    def of(self, codes: Ints) -> dict[int, Label]:
        wanted = Index(np.zeros(len(codes), np.int64), codes)
        found: dict[int, Label] = {}
        for rows in self.rows.blocks() if len(codes) else ():
            rows = rows[wanted.places(np.zeros(len(rows), np.int64), rows[:, KEY]) >= 0]
            rows[:, SLOT] = 0
            rows = settled(rows, self.rows.wide)
            text = rows[:, GROUP].astype("<u4").tobytes()
            starts = np.flatnonzero((rows[:, GROUP] >> 32) & 0xFFFFFF == 0)
            lengths = rows[starts, GROUP] & 0xFFFFFFFF
            for code, at, length in zip(
                rows[starts, KEY].tolist(), (4 * starts + 4).tolist(), lengths.tolist(), strict=True
            ):
                found[code] = (*found.get(code, ()), label_part(text[at : at + length]))
        return found


def _texts(column: Any, places: Ints) -> list[bytes]:
    if isinstance(column, np.ndarray):
        return [b"%d" % number for number in column[places].tolist()]
    import pyarrow as pa

    taken = column.take(pa.Array.from_buffers(pa.int64(), len(places), [None, pa.py_buffer(places)]))
    return [text.encode() if isinstance(text, str) else text for text in taken.to_pylist()]
