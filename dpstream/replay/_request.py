"""Which columns to read, and the limits on each row."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

from dpstream.replay._errors import LogError, listed, shown
from dpstream.replay._log_format import LogFormat

Column = str | int
_MAX_COLUMN_NUMBER = 1_000_000


@dataclass(frozen=True)
class Request:
    roles: dict[str, tuple[Column, ...]]  # by the name of their flag
    format: LogFormat
    min_weight: int | None
    max_weight: int | None
    vertices: int | None
    max_cost: int | None
    on_invalid: str

    @cached_property
    def columns(self) -> list[Column]:
        return list(dict.fromkeys(column for role in self.roles.values() for column in role))

    @cached_property
    def names(self) -> list[str]:
        """The columns that can only be names."""
        return [str(column) for column in self.columns if column_number(column) is None]

    @property
    def headerless(self) -> bool:
        """Whether delimited text begins with a row."""
        return not (bool(self.names) if self.format.header is None else self.format.header)

    def flag(self, column: Column) -> str:
        return "--" + next(role for role, columns in self.roles.items() if column in columns)

    def locate(self, header: list[str]) -> list[int]:
        """Each column's index in `header`: by exact name, else by name in any case, else by number."""
        places = []
        for column in self.columns:
            found = matches(column, header) if isinstance(column, str) else []
            number = column_number(column)
            if len(found) > 1:
                numbers = " and ".join(str(place + 1) for place in found[:5])
                raise LogError(
                    f"columns {numbers} are both named {shown(str(column))}. Give {self.flag(column)} "
                    "the number of the one you mean."
                )
            if not found and (number is None or number > len(header)):
                raise LogError(
                    f"there is no column {shown(str(column))} for {self.flag(column)}. The columns are "
                    f"{listed([name.strip() for name in header])}."
                )
            places.append(found[0] if found else int(column) - 1)
        return places


def matches(name: str, header: list[str]) -> list[int]:
    exact = [place for place, cell in enumerate(header) if cell.strip() == name.strip()]
    return exact or [place for place, cell in enumerate(header) if _plain(cell) == _plain(name)]


def _plain(name: str) -> str:
    visible = name.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).casefold().split())


def column_number(column: Column) -> int | None:
    if isinstance(column, int):
        return column
    digits = column.isascii() and column.isdigit() and len(column) < 8
    return int(column) if digits and 1 <= int(column) <= _MAX_COLUMN_NUMBER else None


def columns_of(role: str, given: Any, counts: Sequence[int] | None) -> tuple[Column, ...]:
    columns = tuple(given) if isinstance(given, Sequence) and not isinstance(given, str) else (given,)
    if not columns or (counts and len(columns) not in counts):
        wanted = " or ".join(map(str, counts)) if counts else "1 or more"
        raise LogError(f"--{role} names {len(columns)} columns, but takes {wanted}.")
    for column in columns:
        number = isinstance(column, Integral) and not isinstance(column, bool)
        if not (isinstance(column, str) or (number and 1 <= int(column) <= _MAX_COLUMN_NUMBER)):
            raise LogError(f"--{role} {column!r} must be a column's name, or its number counted from 1.")
    return tuple(column if isinstance(column, str) else int(column) for column in columns)
