"""Sums by key that stay within a ceiling on memory, by spilling to a temporary file.

Rows are only appended at first. Once there are many, they are dealt into partitions by a byte of their key,
so that all the rows of one key can later be added up from a small part of the whole. A partition that is
still too large is dealt again by the next byte.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sketches._core.kernels.threads import in_parallel

from .._bulk import Bulk, Spill
from .kernels import FAN, TOTALS, Ints, scatter, settled

_LARGEST_BLOCK, _SMALLEST_BLOCK = 8 << 20, 256 << 10
_DEEPEST = 3  # beyond this, a partition is large because one key is


class Totals:
    """`wide` lists the low columns of wide totals. Rows beyond about `memory` bytes spill."""

    def __init__(self, totals: int, wide: Sequence[int], memory: int, depth: int = 0) -> None:
        self.width, self.wide = TOTALS + totals, np.array(wide, np.int64)
        self._memory, self._depth = memory, depth
        self._block = min(max(memory // 8, _SMALLEST_BLOCK), _LARGEST_BLOCK)
        #: Rows whose slot is before this are dropped.
        self.oldest = -(2**63)
        self._spill: Spill | None = None
        self._clear()

    def _clear(self) -> None:
        self._loose: list[Bulk] = []
        self._parts: list[list[Bulk]] = []
        self._loose_nbytes = self._held = self._filed = 0
        self._settled_nbytes, self._is_settled = 0, True

    @property
    def nbytes(self) -> int:
        """In memory."""
        return self._held + self._loose_nbytes

    def add(self, rows: Ints) -> None:
        """The rows must never be changed afterwards. If they cannot spill, it fails but keeps them."""
        if len(rows):
            self.take([Bulk(rows)])
            self.make_room()

    def take(self, pieces: Sequence[Bulk]) -> None:
        """Add the `pieces` of another with the same columns. They are not read yet."""
        if any(piece.nbytes % (8 * self.width) for piece in pieces):
            raise ValueError("the saved rows do not have the table's columns")
        self._loose += pieces
        self._loose_nbytes += sum(piece.nbytes for piece in pieces)
        self._is_settled = self._is_settled and not pieces

    def pieces(self) -> list[Bulk]:
        return [*(piece for part in self._parts for piece in part), *self._loose]

    def expire(self, oldest: int) -> None:
        if oldest > self.oldest:
            self.oldest, self._is_settled = oldest, False

    def undo_point(self) -> Any:
        """A function that brings back the present state. Pieces never change, so their lists will do."""
        saved = vars(self) | {"_loose": list(self._loose), "_parts": [list(part) for part in self._parts]}
        return lambda: vars(self).update(saved)

    def blocks(self) -> Iterator[Ints]:
        """All the rows, added up. Those of one key are in one block, sorted by slot and group."""
        self.settle()
        waiting: list[Bulk] = []
        nbytes = 0
        for piece in self.pieces():
            if waiting and nbytes + piece.nbytes > self._block // 4:
                yield self._joined(waiting)
                waiting, nbytes = [], 0
            waiting.append(piece)
            nbytes += piece.nbytes
        if waiting:
            yield self._joined(waiting)

    def settle(self) -> None:
        """Add up all rows that are equal."""
        if self._is_settled:
            return
        self._deal()
        spilled = self._filed > 0
        self._spill = None  # the old file goes with its last piece
        for place, blocks in enumerate(in_parallel(self._added_up, self._parts, self._is_large)):
            self._replace(place, [self._kept(rows, spilled) for rows in blocks if len(rows)])
        self._settled_nbytes, self._is_settled = self._held + self._filed, True
        if self._parts and not self._filed and self._held <= self._block // 4:
            pieces = self.pieces()  # so few are left that partitions would only cost time
            self._clear()
            self.take(pieces)
            self.settle()

    def make_room(self) -> None:
        if self._loose_nbytes >= self._block:
            self._deal()
        if self._filed > 4 * max(self._settled_nbytes, 2 * self._memory):
            self.settle()

    def _deal(self) -> None:
        """Move the loose rows into partitions, unless they add up to so few that they can stay."""
        if not self._parts and self._loose_nbytes <= 2 * self._block:
            rows = settled(self._joined(self._loose), self.wide, self.oldest)
            self._loose, self._loose_nbytes = [Bulk(rows)] if len(rows) else [], rows.nbytes
            if rows.nbytes <= self._block // 2:
                return
        self._parts = self._parts or [[] for _ in range(FAN)]
        while self._loose:
            count, nbytes = 0, 0
            while count < len(self._loose) and nbytes < self._block:
                count, nbytes = count + 1, nbytes + self._loose[count].nbytes
            rows = self._joined(self._loose[:count])
            dealt = np.empty_like(rows)
            ends = scatter(rows, 8 * self._depth, dealt).tolist()
            pieces = [Bulk(dealt[start:end].copy()) for start, end in zip([0, *ends], ends, strict=False)]
            for part, piece in zip(self._parts, pieces, strict=True):
                part += [piece] if piece.nbytes else []
            del self._loose[:count]
            self._held, self._loose_nbytes = self._held + nbytes, self._loose_nbytes - nbytes
            if self._held > self._memory - 2 * self._block:
                self._shrink()

    def _shrink(self) -> None:
        """Add up what is in memory, and spill it unless that frees half of the room."""

        def held(part: list[Bulk]) -> Ints:
            return settled(self._joined([piece for piece in part if piece.in_memory]), self.wide, self.oldest)

        for place, rows in enumerate(in_parallel(held, self._parts, self._is_large)):
            full = rows.nbytes > self._memory // (2 * FAN)
            filed = [piece for piece in self._parts[place] if not piece.in_memory]
            self._replace(place, filed + ([self._kept(rows, full)] if len(rows) else []))

    @property
    def _is_large(self) -> bool:
        return self._held + self._filed > _LARGEST_BLOCK

    def _added_up(self, part: list[Bulk]) -> Iterable[Ints]:
        if sum(piece.nbytes for piece in part) <= 2 * self._block or self._depth == _DEEPEST:
            return [settled(self._joined(part), self.wide, self.oldest)] if part else []
        finer = Totals(self.width - TOTALS, self.wide.tolist(), self._memory // 2, self._depth + 1)
        finer.expire(self.oldest)
        finer.take(part)
        return finer.blocks()  # which does nothing until it is read

    def _kept(self, rows: Ints, spill: bool) -> Bulk:
        if not spill:
            return Bulk(rows.copy())  # in this thread, whose heap has the room that the old pieces leave
        if self._spill is None or self._spill.process != os.getpid():
            self._spill = Spill()
        return self._spill.append(rows)

    def _replace(self, place: int, pieces: list[Bulk]) -> None:
        for sign, each in (-1, self._parts[place]), (1, pieces):
            self._held += sign * sum(piece.nbytes for piece in each if piece.in_memory)
            self._filed += sign * sum(piece.nbytes for piece in each if not piece.in_memory)
        self._parts[place] = pieces

    def _joined(self, pieces: Sequence[Bulk]) -> Ints:
        words = [piece.read() for piece in pieces] or [np.empty(0, np.int64)]
        return np.require(words[0] if len(words) == 1 else np.concatenate(words), None, ["C", "W"]).reshape(
            -1, self.width
        )
