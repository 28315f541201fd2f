"""A table for people and for programs. Labels are users' text, so they stay text wherever they go."""

import csv
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, repeat
from pathlib import Path
from typing import Any, NamedTuple

from dpstream._time.units import iso
from dpstream.privacy._release import figure
from dpstream.query._plot import check_plot
from dpstream.query._table_plot import plot_table
from dpstream.query._table_result import Result

from .._options import UsageError
from .._output import note, plain_figure, printable
from .._running.live import Page

_KINDS = (".csv", ".parquet", ".jsonl")
_ROOM = 8  # the least width of a column that may grow
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?", re.ASCII)


@dataclass(frozen=True)
class Output:
    as_json: bool
    file: str | None
    plot: str | None
    #: For `replay --by`, whose one metric has the columns of a release: what it is called for people.
    label: str | None = None

    def __post_init__(self) -> None:
        """Found later, these mistakes would cost the budget."""
        if self.plot is not None:
            check_plot(self.plot)
        if self.file is None:
            return
        path = Path(self.file)
        if self.as_json:
            raise UsageError(
                "--json and --output conflict. For JSON Lines in a file, end its name in .jsonl."
            )
        if path.suffix.lower() not in _KINDS:
            raise UsageError(f"--output {path} must end in one of {', '.join(_KINDS)}.")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise UsageError(
                f"--output {path} cannot be written. Name a file in a folder that you may write to."
            )

    @property
    def paths(self) -> dict[str, str | None]:
        return {"output": self.file, "plot": self.plot}

    def show(self, result: Result) -> None:
        if self.file is not None:
            self._write(result, Path(self.file))
        else:
            for line in self.json_lines(result) if self.as_json else _aligned(self.cells(result)):
                print(line)
        for remark in _remarks(result, brief=self.as_json or self.label is not None):
            note(remark)
        if self.plot is not None and any(sheet["groups"] for _, sheet in result.windows):
            plot_table(result, self.plot, self.label)

    def _renamed(self, result: Result) -> Result:
        names = {"value_lower": "lower", "value_upper": "upper"} if self.label is not None else {}
        return replace(result, headings={} if set(names.values()) & set(result.question.by) else names)

    def _columns(self, result: Result) -> dict[str, list[Any]]:
        result = self._renamed(result)
        times = {name: list(map(iso, column)) for name, column in result.times().items()}
        values = {
            name: [None if math.isnan(x) else x for x in column] for name, column in result.values().items()
        }
        return {**times, **result.labels(), **values}

    def json_lines(self, result: Result) -> Iterator[str]:
        columns = self._columns(result)
        more = ("private",) if self.label is None else ("private", "confidence", "epsilon", "delta")
        facts = {name: result.facts[name] for name in more if name in result.facts and name not in columns}
        return (
            json.dumps(dict(zip(columns, row, strict=True)) | facts)
            for row in zip(*columns.values(), strict=True)
        )

    def _write(self, result: Result, path: Path) -> None:
        draft, kind = path.with_name(f".{path.name}.{os.getpid()}.draft"), path.suffix.lower()
        try:
            if kind == ".parquet":
                import pyarrow.parquet

                pyarrow.parquet.write_table(self._renamed(result).arrow(), draft)
            else:
                with open(draft, "w", encoding="utf-8", newline="") as file:
                    if kind == ".csv":
                        columns = self._columns(result)
                        rows = [list(columns), *zip(*columns.values(), strict=True)]
                        csv.writer(file).writerows([_cell(value) for value in row] for row in rows)
                    else:
                        file.writelines(line + "\n" for line in self.json_lines(result))
            draft.replace(path)
        except OSError:
            note(f"{path} could not be written. The table has been paid for, so here it is.")
            print("\n".join(self.json_lines(result)))
            raise
        finally:
            draft.unlink(missing_ok=True)

    def cells(self, result: Result) -> list["_Column"]:
        """For people."""
        texts = [(name, list(map(iso, column))) for name, column in result.times().items()]
        texts += [(name, list(map(_one_line, column))) for name, column in result.labels().items()]
        values, numbers = result.values(), list[tuple[str, list[str]]]()
        for name in result.question.metrics:
            if f"{name}_lower" not in values:
                numbers.append(
                    (self.label or name, ["-" if math.isnan(x) else plain_figure(x) for x in values[name]])
                )
                continue
            ends = list(zip(values[f"{name}_lower"], values[f"{name}_upper"], strict=True))
            spell = _speller(min((high - low for low, high in ends), default=0))
            numbers.append((self.label or name, list(map(spell, values[name]))))
            interval = f"{result.facts['confidence'] * 100:.10g}% interval"
            numbers.append((interval, [f"{spell(low)} to {spell(high)}" for low, high in ends]))
        return [
            _Column(_one_line(name), cells, at < len(texts))
            for at, (name, cells) in enumerate(texts + numbers)
        ]


class _Column(NamedTuple):
    name: str
    cells: list[str]
    left: bool


class GrowingTable:
    """The output of a live run. The heading comes again only if a column must widen."""

    def __init__(self, output: Output) -> None:
        self._output = output
        self._rule = ""  # the dashes below the heading
        self._said: dict[str, str] = {}  # the latest remark of each kind

    def page(self, result: Result) -> Page:
        output = self._output
        remarks = _remarks(result, brief=output.as_json or output.label is not None)
        new = [remark for remark in remarks if self._said.get(remark.split()[0]) != remark]
        self._said |= {remark.split()[0]: remark for remark in new}
        return Page(list(output.json_lines(result) if output.as_json else self._lines(result)), new)

    def _lines(self, result: Result) -> Iterator[str]:
        schedule = result.question.schedule
        assert schedule is not None
        columns = self._output.cells(result)
        least = list(map(len, self._rule.split())) or [_ROOM] * len(columns)
        heading, rule, *rows = _aligned(columns, least)
        if rows and rule != self._rule:
            self._rule = rule
            yield from (heading, rule)
        remaining = iter(rows)
        for window, sheet in result.windows:
            if not sheet["groups"]:  # so that it is seen to have closed
                yield "  ".join([*map(iso, schedule.bounds(window)), "(no group to show)"])
            yield from islice(remaining, len(sheet["groups"]))


def _aligned(columns: list[_Column], least: Iterable[int] = repeat(0)) -> Iterator[str]:
    padded = [_padded(*column, width) for column, width in zip(columns, least, strict=False)]
    return ("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _remarks(result: Result, brief: bool) -> Iterator[str]:
    """They rest on the release alone."""
    if "protected" not in result.facts:
        yield from () if brief else ["Not private: these are the exact values, with no bounds on users."]
    elif not result.windows:
        yield "No window has ended, so nothing was released."
    elif not any(sheet["groups"] for _, sheet in result.windows):
        yield "No group had enough users to be shown. List the groups with --groups, or use coarser ones."
    elif not brief:
        yield "Protected, at epsilon {epsilon:g} and delta {delta:g}: {protected}.".format(**result.facts)
        used = [sheet["bounds"] for _, sheet in result.windows if sheet["bounds"]]
        ranges = {
            name: dict.fromkeys(figure(pick(each[name] for each in used)) for pick in (min, max))
            for name in used[0]
        }
        bounds = ", ".join(f"{name} {' to '.join(ends)}" for name, ends in ranges.items())
        over = ", as norms over all groups" * bool(result.question.by and result.question.user)
        yield f"Bounds{over}: {bounds}. The intervals do not cover what those took away."


def _speller(width: float) -> Any:
    """Numbers with the digits that an interval of this width leaves meaningful."""
    digits = min(max(1 - math.floor(math.log10(width)), 0), 6) if width > 0 else 3
    return lambda value: f"{value:z,.{digits}f}" if abs(value) < 1e15 else f"{value:.6g}"


def _one_line(text: str) -> str:
    return printable(text).replace("\n", "\\n")


def _padded(name: str, cells: list[str], left: bool, least: int) -> list[str]:
    length: Any = len
    if not all(map(str.isascii, [name, *cells])):
        from rich.cells import cell_len as length
    width = min(max(least, *map(length, [name, *cells])), 200)  # so that one long label does not pad them all
    gaps = ((cell, " " * (width - length(cell))) for cell in [name, "-" * width, *cells])
    return [cell + gap if left else gap + cell for cell, gap in gaps]


def _cell(value: Any) -> Any:
    """A spreadsheet runs text that begins as a formula does, unless an apostrophe comes first."""
    formula = isinstance(value, str) and (value[:1] in "\t\r\n" or value.lstrip()[:1] in "=+-@＝＋－＠")  # noqa: RUF001
    return f"'{value}" if formula and value.strip(" ") and not _NUMBER.fullmatch(value) else value
