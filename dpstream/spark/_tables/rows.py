"""A table's columns: selected on the driver, and turned into checked blocks on the executors.

What becomes of a row depends on that row alone, so no rule here changes a sensitivity.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpstream._time.units import FIRST, LAST
from dpstream.privacy._tables.question import Question, label_part
from dpstream.query._tally.block import Block, Checker
from dpstream.query._tally.labels import LONGEST_LABEL
from sketches._core.input import tabular
from sketches._core.input.events import WeightRule
from sketches._core.input.keys import spelling, spellings
from sketches._core.input.numerals import RoundedKeysWarning

from .._columns import Mask, invalid_row, micros_of, present, selection, weighed

_MISSING = "is null or NaN"


@dataclass(frozen=True)
class Rows:
    question: Question
    on_invalid: str

    def _named(self, role: str) -> dict[str, str]:
        """The user's columns that have this role, by their aliases. One column may have several roles."""
        question, checker = self.question, Checker(self.question, {})
        names = {
            "time": [] if question.time is None else [question.time],
            "user": question.user,
            "group": question.by,
            "weight": checker.weights,
            "amount": checker.amounts,
        }[role]
        return {f"{role}{place}": name for place, name in enumerate(names)}

    def select(self, frame: Any) -> Any:
        """Text becomes bytes, since a collation is no part of a key, and Spark's text need not be UTF-8."""
        roles = "time", "user", "group", "weight", "amount"
        wanted = [(alias, role, name) for role in roles for alias, name in self._named(role).items()]
        selected, columns = selection(frame, wanted), []
        for (alias, role, _), field in zip(wanted, selected.schema, strict=True):
            text = field.dataType.typeName() in ("string", "varchar", "char")
            kind = "double" if role == "amount" else "binary" if text else None
            columns.append(alias if kind is None else f"CAST({alias} AS {kind}) AS {alias}")
        return selected.selectExpr(*columns or ["true AS row"])

    def block(self, table: Any, horizon: int) -> Block:
        """The valid rows of a table from `select` that are dated before `horizon`."""
        import pyarrow as pa
        import pyarrow.compute as pc

        times, users, groups, weights, amounts = map(
            self._named, ("time", "user", "group", "weight", "amount")
        )
        for alias in times:
            if self.on_invalid == "stop" and not _all(present(table[alias])):
                raise invalid_row("time", _MISSING)
        for alias in *times, *groups:
            table = _filtered(table, present(table[alias]))
        for alias in groups:
            if pa.types.is_binary(table[alias].type) or pa.types.is_large_binary(table[alias].type):
                short = pc.binary_length(table[alias]).to_numpy() <= LONGEST_LABEL
                table = self._keep(table, short, "group", f"has over {LONGEST_LABEL:,} bytes")
        for role, aliases in ("user", users), ("weight", weights), ("amount", amounts):
            for alias in aliases:
                table = self._keep(table, present(table[alias]), role, _MISSING)
        for alias in amounts:
            table = self._keep(table, np.isfinite(table[alias].to_numpy()), "amount", "is infinite")
        for alias in weights:
            whole, valid, fault = weighed(table[alias], WeightRule(), self.on_invalid)
            table = self._keep(
                table.drop_columns(alias).append_column(alias, [whole]), valid, "weight", fault
            )
        for alias in times:
            micros = micros_of(table[alias])
            table = table.drop_columns(alias).append_column(alias, [micros])
            table = _filtered(table, (micros >= FIRST) & (micros < min(horizon, LAST + 1)))
        return Block(
            count=len(table),
            users=[_spelled(table[alias]) for alias in users],
            groups=[_spelled(table[alias]) for alias in groups],
            times=next((table[alias].to_numpy() for alias in times), None),
            weights={name: table[alias].to_numpy() for alias, name in weights.items()},
            amounts={name: table[alias].to_numpy() for alias, name in amounts.items()},
            events={},
        )

    def _keep(self, table: Any, valid: Mask | None, role: str, fault: str) -> Any:
        if self.on_invalid == "stop" and valid is not None and not valid.all():
            faulty, listed = table.filter(~valid), self.question.groups
            if listed is None or not self.question.by or not set(listed).isdisjoint(self._labels(faulty)):
                raise invalid_row(role, fault)
        return _filtered(table, valid)

    def _labels(self, table: Any) -> Any:
        columns = (tabular.as_list(_spelled(table[alias])) for alias in self._named("group"))
        return (tuple(label_part(spelling(part)) for part in parts) for parts in zip(*columns, strict=True))


def _all(valid: Mask | None) -> bool:
    return valid is None or bool(valid.all())


def _filtered(table: Any, valid: Mask | None) -> Any:
    return table if _all(valid) else table.filter(valid)


def _spelled(column: Any) -> Any:
    """Executors' logs get shared, so no row may cause a warning there. `select` warns from the type."""
    with warnings.catch_warnings(action="ignore", category=RoundedKeysWarning):
        return spellings("keys", tabular.column("keys", column))
