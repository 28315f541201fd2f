"""Which columns to read, and the limits on each row."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

from dpstream.replay._errors import LogError, listed, shown
from dpstream.replay._log_format import LogFormat, whole_number
from dpstream.replay._where import Condition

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
    partitions: Mapping[str, bytes] = field(default_factory=dict)  # the columns that the file's path gives

    @cached_property
    def conditions(self) -> list[Condition]:
        return [Condition.parse(text) for text in self.format.where]

    @cached_property
    def asked(self) -> list[Column]:
        """The columns as the flags give them."""
        in_roles = (column for role in self.roles.values() for column in role)
        return list(dict.fromkeys([*in_roles, *(condition.column for condition in self.conditions)]))

    @cached_property
    def constants(self) -> dict[Column, bytes]:
        """The choices that are partitions, and their text."""
        names, values = list(self.partitions), list(self.partitions.values())
        named = (choice for column in self.asked for choice in choices(column) if isinstance(choice, str))
        return {choice: values[found[-1]] for choice in named if (found := matches(choice, names))}

    @cached_property
    def columns(self) -> list[Column]:
        """What a format is to cut: every choice of every column, but for partitions."""
        each = (choice for column in self.asked for choice in choices(column))
        return [choice for choice in dict.fromkeys(each) if choice not in self.constants]

    @cached_property
    def _needed(self) -> list[Column]:
        return [column for column in self.asked if not self.constants.keys() & choices(column)]

    @cached_property
    def names(self) -> list[str]:
        """The columns that the file must have, and that can only be names."""
        return [
            str(column)
            for column in self._needed
            if not all(map(column_number, choices(column)[1:] or [column]))
        ]

    @property
    def by_name(self) -> bool:
        return bool(self.names) or not self._needed

    @property
    def headerless(self) -> bool:
        """Whether text that is not JSON begins with a row."""
        header = self.by_name if self.format.header is None else self.format.header
        return self.format.kind == "clf" or not header

    def flag(self, column: Column) -> str:
        return "--" + next((role for role, columns in self.roles.items() if column in columns), "where")

    def locate(self, header: list[str]) -> list[int | None]:
        """The index in `header` of each of `columns`, or None for a choice that is not used."""
        places: dict[Column, int] = {}
        for column in self.asked:
            for choice in choices(column):
                if (
                    choice not in self.constants
                    and (place := self._place(choice, column, header)) is not None
                ):
                    places[choice] = place
                if column in places:
                    break
            if column in self._needed and not places.keys() & choices(column):
                raise LogError(
                    f"there is no column {shown(str(column))} for {self.flag(column)}. The columns are "
                    f"{listed([*(name.strip() for name in header), *self.partitions])}."
                )
        return [places.get(column) for column in self.columns]

    def _place(self, choice: Column, column: Column, header: list[str]) -> int | None:
        """By exact name, else by name in any case, else by number."""
        found = matches(choice, header) if isinstance(choice, str) else []
        if len(found) > 1:
            numbers = " and ".join(str(place + 1) for place in found[:5])
            raise LogError(
                f"columns {numbers} are both named {shown(str(choice))}. Give {self.flag(column)} "
                "the number of the one you mean."
            )
        number = column_number(choice)
        return found[0] if found else number - 1 if number and number <= len(header) else None


def request_for(
    *,
    format: LogFormat,
    on_invalid: str,
    min_weight: int | None = None,
    max_weight: int | None = None,
    vertices: int | None = None,
    max_cost: int | None = None,
    **given: Any,
) -> Request:
    """From `read_log`'s arguments, which it checks. `given` has the columns of each role."""
    counts = {"weight": [1], "value": [1], "time": [1, 2, 3], "edge": [3]}
    roles = {role: columns_of(role, c, counts.get(role)) for role, c in given.items() if c is not None}
    if not roles:
        raise LogError("no column to read. Pass --key, --weight, --value, --time or --edge.")
    if on_invalid not in ("stop", "skip", "clip"):
        raise LogError(f"--on-invalid {on_invalid!r} is not one of 'stop', 'skip', 'clip'.")
    if format.weight_map and "weight" not in roles:
        raise LogError("--weight-map needs --weight, the column that holds the words.")
    request = Request(
        roles,
        format,
        None if min_weight is None else whole_number("min_weight", min_weight),
        None if max_weight is None else whole_number("--max-weight", max_weight),
        None if vertices is None else whole_number("--vertices", vertices, least=1),
        None if max_cost is None else whole_number("--max-cost", max_cost, least=1),
        on_invalid,
    )
    if min_weight is not None and max_weight is not None and min_weight > max_weight:
        raise LogError(f"--max-weight {max_weight} is below the least weight, {min_weight}.")
    return request


def choices(column: Column) -> tuple[Column, ...]:
    """What may stand for a column, in order: its very name, and then its alternatives.

    >>> choices("after.id | before.id"), choices("|x|")
    (('after.id | before.id', 'after.id', 'before.id'), ('|x|',))
    """
    parts = [part.strip() for part in str(column).split("|")]
    return (column, *parts) if len(parts) > 1 and all(parts) else (column,)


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
