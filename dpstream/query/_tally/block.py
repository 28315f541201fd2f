"""Users' records and frames, checked and brought to one form."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpstream._time.units import Times, instant, instants
from dpstream.metrics import Mean, Sketched, Total
from dpstream.privacy._tables.question import Question
from sketches._core.input import blocks, tabular
from sketches._core.input.events import Events, WeightRule
from sketches._core.input.keys import spelling, spellings
from sketches._core.params import brief
from sketches._core.summary import Summary

from .labels import LONGEST_LABEL

_ANY_WEIGHT = WeightRule()


@dataclass(frozen=True)
class Block:
    """Rows that have passed every check."""

    count: int
    #: Results of `spellings`, one for each column.
    users: list[Any]
    groups: list[Any]
    times: Times | None
    #: These two by the name of their column.
    weights: dict[str, NDArray[np.int64]]
    amounts: dict[str, NDArray[np.float64]]
    #: By the name of a `Sketched` metric.
    events: dict[str, Events]


class Checker:
    """`sketches` holds the prototype of each `Sketched` metric."""

    def __init__(self, question: Question, sketches: Mapping[str, Summary]) -> None:
        self._question, self._sketches = question, sketches
        metrics = question.metrics.values()
        self.weights = list(dict.fromkeys(m.weight for m in metrics if m.weight is not None))
        self.amounts = list(dict.fromkeys(m.column for m in metrics if isinstance(m, Total | Mean)))
        times = [] if question.time is None else [question.time]
        #: The checks of one record: a column, its kind, and what turns its value into what is kept.
        self.checks: list[tuple[str, str, Callable[[Any], Any]]] = [
            *((column, "key", spelling) for column in question.user),
            *((column, "key", _label) for column in question.by),
            *((column, "time", partial(instant, "the time")) for column in times),
            *((column, "weight", partial(_ANY_WEIGHT.one, name="the weight")) for column in self.weights),
            *((column, "amount", _amount) for column in self.amounts),
        ]
        keys = [column for metric in question.sketched.values() for column in metric.key]
        self._wanted = list(dict.fromkeys([*(column for column, _, _ in self.checks), *keys]))

    def sketched(self, record: Any) -> list[Any]:
        """One record's code and weight for each sketch."""
        column, row = "", []
        try:
            for name, metric in self._question.sketched.items():
                sketch, column = self._sketches[name], ", ".join(metric.key)
                parts = tuple(record[column] for column in metric.key) or (0,)
                row.append(sketch.encoding.one(parts if len(parts) > 1 else parts[0]))
                column = metric.weight or column
                row.append(sketch.weight_rule.one(1 if metric.weight is None else record[metric.weight]))
        except (LookupError, TypeError, ValueError, OverflowError) as error:
            raise self.refusal(record, column, error) from None
        return row

    def refusal(self, record: Any, column: str, error: Exception) -> Exception:
        if not hasattr(record, "keys"):
            return TypeError(
                f"a record must map the names of columns to values, and {brief(record)} does not."
            )
        if missing := [name for name in self._wanted if name not in list(record.keys())]:
            return ValueError(
                f"the record has no column {brief(missing[0])}. It has {brief(list(record.keys()))}."
            )
        return type(error)(f"column {brief(column)}: {error}")

    def of_values(self, values: list[Any]) -> Block:
        """For each record in turn: a value that has passed each of `checks`, and then its `sketched`."""
        question, width = self._question, max(len(self.checks) + 2 * len(self._sketches), 1)
        count, columns = len(values) // width, (values[place::width] for place in range(width))
        return Block(
            count,
            [spellings(name, next(columns)) for name in question.user],
            [spellings(name, next(columns)) for name in question.by],
            None if question.time is None else np.array(next(columns), np.int64),
            {name: np.array(next(columns), np.int64) for name in self.weights},
            {name: np.array(next(columns), np.float64) for name in self.amounts},
            {
                name: Events(
                    np.fromiter(next(columns), sketch.encoding.dtype, count),
                    np.array(next(columns), np.int64),
                )
                for name, sketch in self._sketches.items()
            },
        )

    def frame(self, frame: Any) -> Iterator[Block]:
        if not self._wanted:  # a count of all the rows, each protected by itself
            count = len(next(iter(frame.values()), ())) if isinstance(frame, Mapping) else len(frame)
            yield from (self._block({}, min(count - at, 2**16)) for at in range(0, count, 2**16))
            return
        start = 0
        for columns in tabular.named_columns("frame", frame, self._wanted):
            with blocks.counted_from(start):
                block = self._block(columns, len(columns[self._wanted[0]]))
            start += block.count
            yield block

    def _block(self, columns: dict[str, Any], count: int) -> Block:
        question = self._question
        groups = [spellings(f"frame[{name!r}]", columns[name]) for name in question.by]
        for column in groups:
            for text in [] if column.nbytes <= LONGEST_LABEL or isinstance(column, np.ndarray) else column:
                _label(text.as_py())
        times = None
        if question.time is not None:
            times = _named(question.time, instants, columns[question.time], count)
        return Block(
            count,
            [spellings(f"frame[{name!r}]", columns[name]) for name in question.user],
            groups,
            times,
            {name: _named(name, _ANY_WEIGHT.many, columns[name], count) for name in self.weights},
            {name: _named(name, _amounts, columns[name]) for name in self.amounts},
            {name: self._events(name, metric, columns, count) for name, metric in question.sketched.items()},
        )

    def _events(self, name: str, metric: Sketched, columns: dict[str, Any], count: int) -> Events:
        sketch, parts = self._sketches[name], [columns[column] for column in metric.key]
        items = (
            list(zip(*map(tabular.as_list, parts), strict=True))
            if len(parts) > 1
            else next(iter(parts), None)
        )
        items = np.zeros(count, np.int64) if items is None else items
        weights = None if metric.weight is None else columns[metric.weight]
        events: Events = _named(
            name, sketch.encoding.events, items, weights, sketch.weight_rule, kind="metric"
        )
        return events


def _named(name: str, read: Callable[..., Any], *arguments: Any, kind: str = "column") -> Any:
    try:
        return read(*arguments)
    except (TypeError, ValueError, OverflowError) as error:
        raise type(error)(f"{kind} {brief(name)}: {error}") from None


def _label(value: Any) -> bytes:
    text = spelling(value)
    if len(text) > LONGEST_LABEL:
        raise ValueError(f"a group's label has {len(text):,} bytes, and the most is {LONGEST_LABEL:,}.")
    return text


def _amount(value: Any) -> float:
    if type(value) is not float:
        if value is None or type(value).__name__ == "NAType":
            value = math.nan
        if not isinstance(value, Real | Decimal | np.bool_) or isinstance(value, np.timedelta64):
            raise TypeError(f"{brief(value)} is not a number. Convert the column first.")
        value = float(min(max(value, -(10**300)), 10**300) if isinstance(value, int) else value)
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number. Drop or fill such rows first.")
    return float(value)


def _amounts(column: Any) -> NDArray[np.float64]:
    numbers = tabular.numbers(column)
    if numbers is not None and np.isfinite(values := numbers.astype(np.float64, copy=False)).all():
        return values
    return np.array([_amount(value) for value in tabular.as_list(column)], np.float64)
