"""Rows cut into cells but not yet read: what every format is turned into."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from dpstream.replay._errors import Ambiguous, BadCell, LogError
from dpstream.replay._position import Mark
from sketches._core.kernels.jit import inline

Array = NDArray[Any]
_Result = TypeVar("_Result")

# What a cell's bytes are.
TEXT = 0
ESCAPED = 1  # text that still holds its format's escapes
NUMBER = 2  # typed as a number, so its decimal mark is a point
FLOAT = 3  # a binary float, printed
BINARY = 4  # typed as bytes, so as a key it is never trimmed
UNICODE = 5  # text whose escapes were read as UTF-8, so all of it must be that
# The cells of these types are empty, and `select` lets none of the types through.
UNDER_NULL = 6  # a field of an object that is null
ABSENT = 7
REPEATED = 8
NESTED = 9


class Cells(NamedTuple):
    """One column. Cell i is `data[starts[i]:ends[i]]`; a null is an empty cell."""

    data: Array  # uint8, always read-only so that each kernel compiles once
    starts: Array  # int32
    ends: Array  # int32
    types: Array  # uint8

    def raw(self, row: int) -> bytes:
        return self.data[self.starts[row] : self.ends[row]].tobytes()

    def text(self, row: int) -> str:
        return self.raw(row).decode(errors="replace")

    @classmethod
    def of(cls, texts: list[bytes]) -> Self:
        bounds = np.cumsum([0, *map(len, texts)], dtype=np.int32)
        return cls(
            np.frombuffer(b"".join(texts), np.uint8), bounds[:-1], bounds[1:], np.zeros(len(texts), np.uint8)
        )

    @classmethod
    def repeated(cls, text: bytes, count: int, kind: int = TEXT) -> Self:
        """Each has its own copy, since readers size their output by `data`."""
        bounds = np.arange(count + 1, dtype=np.int32) * len(text)
        return cls(
            np.frombuffer(text * count, np.uint8), bounds[:-1], bounds[1:], np.full(count, kind, np.uint8)
        )

    def where(self, rows: Array, other: "Cells") -> "Cells":
        """These cells, but `other`'s in the chosen rows."""
        data, shift = self.data, 0
        if other.data is not data:
            data, shift = read_only(np.concatenate([data, other.data])), len(data)
        starts, ends = (
            np.where(rows, other.starts + shift, self.starts),
            np.where(rows, other.ends + shift, self.ends),
        )
        return Cells(data, starts, ends, np.where(rows, other.types, self.types))

    def as_text(self) -> "Cells":
        """For reading numbers and times, to which bytes are text like any other."""
        if self.types.max() < BINARY:
            return self
        return self._replace(types=np.where(self.types >= BINARY, np.uint8(TEXT), self.types))

    def replaced(self, rows: list[int], texts: list[bytes]) -> "Cells":
        new = Cells.of(texts)
        starts, ends, types = self.starts.copy(), self.ends.copy(), self.types.copy()
        starts[rows], ends[rows], types[rows] = new.starts + len(self.data), new.ends + len(self.data), TEXT
        return Cells(read_only(np.concatenate([self.data, new.data])), starts, ends, types)


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


@inline
def at(data: Array, index: int) -> int:
    """`data[index]`, without numba's test for a negative index."""
    return np.int64(data[np.uint64(index)])  # type: ignore[return-value]


@inline
def after_marks(data: Array, p: int) -> int:
    """Past any UTF-8 byte-order marks, which concatenated files have at the start of a line."""
    while data[p] == 0xEF and data[p + 1] == 0xBB and data[p + 2] == 0xBF:
        p += 3
    return p


@inline
def hexadecimal(data: Array, p: int, count: int) -> int:
    """The value of `count` hexadecimal digits, or -1."""
    number = 0
    for q in range(p, p + count):
        byte = at(data, q)
        if not (48 <= byte <= 57 or 97 <= byte | 32 <= 102):
            return -1
        number = number * 16 + (byte - 48 if byte <= 57 else (byte | 32) - 87)
    return number


@inline
def _is_blank(byte: int) -> bool:
    return (byte == 32) | (byte == 9)


@inline
def trimmed(data: Array, start: int, end: int) -> tuple[int, int]:
    while start < end and _is_blank(data[np.uint64(start)]):
        start += 1
    while start < end and _is_blank(data[np.uint64(end - 1)]):
        end -= 1
    return start, end


class Faults:
    """The invalid rows of a block. Only a row's first fault counts."""

    def __init__(self, lines: Array, *, skip: bool, unit: str = "line") -> None:
        self._lines, self._skip, self._unit = lines, skip, unit
        self._first: dict[bool, tuple[int, str]] = {}  # by whether it stops the run
        self.bad = np.zeros(len(lines), np.bool_)
        self.excluded = 0

    def exclude(self, where: Array) -> None:
        """Leave out rows that are not wanted. They are `bad`, but through no fault."""
        self.excluded += int(np.count_nonzero(where & ~self.bad))
        self.bad |= where

    def add(self, where: Array, cause: Callable[[int], str], *, fatal: bool = False) -> None:
        if where.any() and (fresh := where & ~self.bad).any():
            row = int(fresh.argmax())
            self._note(row, cause(row), fatal)
            self.bad |= fresh

    def each(
        self, where: Array, cells: Cells, read: Callable[[str, int], _Result]
    ) -> Iterator[tuple[int, _Result]]:
        """The slow path: (row, `read(text, type)`) for the chosen cells, noting those that raise BadCell."""
        known: dict[tuple[bytes, int], _Result] = {}
        for row in np.flatnonzero(where & ~self.bad).tolist() if where.any() else ():
            cell = cells.raw(row), int(cells.types[row])
            try:
                if cell not in known:
                    known[cell] = read(cell[0].decode(errors="replace").strip(), cell[1])
            except BadCell as error:
                self._note(row, str(error), isinstance(error, Ambiguous))
                self.bad[row] = True
                if True in self._first:
                    self.bad[row:] = True
                    return
            else:
                yield row, known[cell]

    def _note(self, row: int, cause: str, fatal: bool) -> None:
        stops = fatal or not self._skip
        if stops not in self._first or row < self._first[stops][0]:
            self._first[stops] = row, cause

    def settle(self, file: str) -> LogError | None:
        """Raise the first fault that stops the run, or else return the first that was skipped."""
        if not self._first:
            return None
        row, cause = self._first[max(self._first)]
        error = LogError(cause, file=file, line=int(self._lines[row]), _unit=self._unit)
        if True in self._first:
            raise error
        return error


@dataclass
class Remarks:
    """What the user may want to know about a block. None of it changes how a row is read."""

    reading: str  # the format, in words
    warnings: list[Warning] = field(default_factory=list)
    alternatives: set[str] = field(default_factory=set)  # those that supplied a cell


@dataclass(frozen=True)
class Block:
    columns: list[Cells]  # in the order of Request.columns
    faults: Faults
    mark: Mark
    remarks: Remarks
    semicolons: bool = False  # the log is of a kind that often has decimal commas
    headerless: bool = False
    suspects: str = ""  # see Layout
    decoded: bool = False  # its encoding is known, so a cell that is not UTF-8 is damaged
    beside_time: Cells | None = None  # the column after the time's, if it may hold a piece of the time
    weights_seen: set[str] = field(default_factory=set)  # "sign" and "number"; one set for a whole file
    #: Why a row's cell of a column has the type ABSENT, REPEATED or NESTED.
    explain: Callable[[int, str | int, int], str] = field(default=lambda *_: "the cell is absent.")
