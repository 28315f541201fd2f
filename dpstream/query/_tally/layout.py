"""The totals that a table keeps for each user, group and slot of time, and what each row adds to them.

They are integers, so that a deletion cancels exactly and no order of adding changes them. An amount is a
whole number of a public unit, cut to a huge public cap. No total of under 2^40 rows can overflow.

Where single rows are protected, each must be bounded by itself, at a bound that may not be chosen yet. So
rows are added up only with those that lie between the same two candidates, and the place of those is kept
too.
"""

import math
from typing import NamedTuple

import numpy as np

from dpstream.metrics import Mean, Sketched, Total
from dpstream.privacy._tables.allotment import Tallied, candidates_of
from dpstream.privacy._tables.bounding import Floats
from dpstream.privacy._tables.question import Question

from .block import Block
from .kernels import LOW_BITS, TOTALS, Ints

_FINE, _MOST_UNITS = 2.0**-30, 2.0**84


class _Weight(NamedTuple):
    """The net weight in a column, which is a wide total; or the number of rows."""

    column: str | None


class _Amount(NamedTuple):
    """A wide total of `(x - middle) / unit`, for x clamped to [low, high]."""

    column: str
    weight: str | None
    low: float
    high: float
    middle: float
    unit: float
    most: float = _MOST_UNITS

    def units(self, block: Block) -> Floats:
        units = np.rint((np.clip(block.amounts[self.column], self.low, self.high) - self.middle) / self.unit)
        units = np.clip(units, -self.most, self.most)  # since `middle` is rounded
        if self.weight is not None:
            units = np.clip(units * block.weights[self.weight], -_MOST_UNITS, _MOST_UNITS)
        return np.asarray(units)


class _Place(NamedTuple):
    """For single rows: how many of a metric's candidates the row exceeds."""

    name: str


def _is_wide(total: object) -> bool:
    return isinstance(total, _Amount) or (isinstance(total, _Weight) and total.column is not None)


def _amount(metric: Total | Mean) -> _Amount:
    if isinstance(metric, Mean):
        middle, half = (metric.low + metric.high) / 2, (metric.high - metric.low) / 2
        return _Amount(metric.column, metric.weight, metric.low, metric.high, middle, half * _FINE, 1 / _FINE)
    unit = _FINE if metric.limit is None else math.ldexp(_FINE, math.frexp(metric.limit)[1])
    return _Amount(metric.column, metric.weight, -unit * _MOST_UNITS, unit * _MOST_UNITS, 0.0, unit)


def _sized_by(metric: Tallied) -> _Weight | _Amount:
    return _amount(metric) if isinstance(metric, Total) else _Weight(metric.weight)


class Layout:
    def __init__(self, question: Question) -> None:
        self._question = question
        self._metrics = {
            name: each for name, each in question.metrics.items() if not isinstance(each, Sketched)
        }
        wanted: list[_Weight | _Amount | _Place] = [_sized_by(metric) for metric in self._metrics.values()]
        wanted += [_amount(metric) for metric in self._metrics.values() if isinstance(metric, Mean)]
        wanted += [_Weight(question.vote_weight)] if question.groups is None else []
        self._edges: dict[str, Floats] = {}
        if not question.user and wanted:
            self._edges = {name: candidates_of(question, metric, 1) for name, metric in self._metrics.items()}
            wanted += [_Weight(None), *map(_Place, self._edges)]
        self._columns: dict[tuple[type, object], int] = {}  # tuples of two kinds can be equal
        self.width = TOTALS
        for total in wanted:
            if (type(total), total) not in self._columns:
                self._columns[type(total), total] = self.width
                self.width += 1 + _is_wide(total)
        #: The low columns of the wide totals.
        self.wide = [column for (_, total), column in self._columns.items() if _is_wide(total)]

    def _at(self, total: _Weight | _Amount | _Place) -> int:
        return self._columns[type(total), total]

    def fill(self, block: Block, rows: Ints) -> list[Ints]:
        """Write what each row adds. For single rows, returns what must be equal for two to be added up."""
        alike = []
        for (_, total), column in self._columns.items():
            if isinstance(total, _Weight) and total.column is None:
                rows[:, column] = 1
            elif isinstance(total, _Weight) and total.column is not None:
                rows[:, column], rows[:, column + 1] = block.weights[total.column], 0
            elif isinstance(total, _Amount):
                high = np.rint((units := total.units(block)) / 2.0**LOW_BITS)
                rows[:, column], rows[:, column + 1] = units - high * 2.0**LOW_BITS, high
        for name, edges in self._edges.items():
            metric = self._metrics[name]
            sizes = self.sizes(rows, metric)
            rows[:, self._at(_Place(name))] = places = np.searchsorted(edges, np.abs(sizes))
            # A mean scales its sums by one factor, so its rows must have the very same weight.
            alike.append(
                (sizes if isinstance(metric, Mean) else (places + 1) * np.sign(sizes)).astype(np.int64)
            )
        if not self._question.user and self._question.groups is None:
            alike.append(self.presence(rows).astype(np.int64))
        return alike

    def _value(self, rows: Ints, total: _Weight | _Amount) -> Floats:
        column = self._at(total)
        values = rows[:, column].astype(np.float64)
        if _is_wide(total):
            values += rows[:, column + 1] * 2.0**LOW_BITS
        return values * total.unit if isinstance(total, _Amount) else values

    def sizes(self, rows: Ints, metric: Tallied) -> Floats:
        """The net amount of a `Total`, and the net weight of any other metric."""
        return self._value(rows, _sized_by(metric))

    def centred_sums(self, rows: Ints, mean: Mean) -> Floats:
        """In halves of the mean's range."""
        return self._value(rows, _amount(mean)) / ((mean.high - mean.low) / 2)

    def presence(self, rows: Ints) -> Floats:
        """1 where a row's user votes for its group."""
        return (self._value(rows, _Weight(self._question.vote_weight)) > 0).astype(np.float64)

    def counts(self, rows: Ints) -> Ints:
        """For single rows: how many have been added up in each."""
        return rows[:, self._at(_Weight(None))]

    def places(self, rows: Ints, name: str) -> Ints:
        """For single rows: how many of a metric's candidates they exceed."""
        return np.asarray(rows[:, self._at(_Place(name))] // np.maximum(self.counts(rows), 1))
