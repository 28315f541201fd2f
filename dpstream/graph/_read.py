"""Graph files to a `Graph`, with the line and the cause of whatever is wrong."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from dpstream.graph import _layout
from dpstream.graph._layout import KINDS, NUMBER, Layout, check_comment
from dpstream.graph._lines import GraphLines, is_blank, is_row
from dpstream.replay._errors import LogError, shown
from dpstream.replay._log_format import LogFormat
from sketches._core.params import brief, flag, whole
from sketches.graph import Graph
from sketches.graph._arrays import Ints
from sketches.graph._csr import MAX_STORED_VERTICES, from_pairs

LARGEST_COST = 2**53 - 1


def read_graph(
    path: str | os.PathLike[str],
    *,
    vertices: int | None = None,
    max_cost: int | None = None,
    kind: str | None = None,
    columns: Sequence[str | int] | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    first_vertex: int = 0,
    names: bool = False,
) -> Graph:
    """Read an edge list ("edges"), a Matrix Market file ("mtx") or a DIMACS file ("dimacs"), packed or not.

    For a private release, pass the public number of `vertices`: without it, the file decides, and an edge
    list has just the vertices that it mentions. Costs are read only if `max_cost` is given.

    The rest concern edge lists. `columns` are the two ends and the cost, by name or by position from 1.
    `delimiter` is one character, or a name such as "tab"; "space" is any run of blanks.
    Vertices are numbered from `first_vertex`, unless `names` says that they are any text.
    """
    return Reader(vertices, max_cost, kind, columns, delimiter, header, first_vertex, names).read(path)


@dataclass
class Reader:
    """The options of `read_graph`, which are checked before any file is opened."""

    vertices: int | None
    max_cost: int | None
    kind: str | None
    columns: Sequence[str | int] | None
    delimiter: str | None
    header: bool | None
    first_vertex: int
    names: bool

    def __post_init__(self) -> None:
        if self.vertices is not None:
            self.vertices = whole("vertices", self.vertices, at_least=1, at_most=MAX_STORED_VERTICES)
        if self.max_cost is not None:
            self.max_cost = whole("max_cost", self.max_cost, at_least=1, at_most=LARGEST_COST)
        if self.kind is not None and self.kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {brief(self.kind)}.")
        if (columns := self.columns) is not None:
            if isinstance(columns, str) or len(columns) not in (2, 3):
                raise ValueError(f"An edge needs 2 columns, or 3 with its cost, not {brief(columns)}.")
            self.columns = [c if isinstance(c, str) else whole("a column", c, at_least=1) for c in columns]
            if len(set(self.columns)) < len(columns):
                raise ValueError(f"{brief(columns)} has one column twice. Give each part of an edge its own.")
        self.delimiter = LogFormat(delimiter=self.delimiter).delimiter
        self.header = None if self.header is None else flag("header", self.header)
        self.first_vertex = whole("first_vertex", self.first_vertex, at_least=0, at_most=2**52)
        self.names = flag("names", self.names)

    def read(self, path: str | os.PathLike[str]) -> Graph:
        file = os.fspath(path)
        try:
            with ExitStack() as stack:
                lines = GraphLines(file, stack)
                try:
                    layout = self._top(lines)
                except LogError as error:
                    raise LogError(error.cause, line=error.line or lines.line) from None
                rows = _Rows(layout, self.vertices, self.max_cost, self.first_vertex)
                return rows.graph([rows.parse(number, block) for number, block in lines.blocks()])
        except LogError as error:
            name = "standard input" if file == "-" else file
            raise LogError(error.cause, file=name, line=error.line) from None

    def _top(self, lines: GraphLines) -> Layout:
        kind, costs = self.kind or _layout.kind_of(lines), self.max_cost is not None
        if kind == "edges":
            names = self.names or (None if self.vertices is None else False)
            return _layout.edge_list(lines, costs, self.columns, self.header, names, self.delimiter)
        if self.columns or self.names or self.delimiter or self.header is not None:
            raise LogError(
                f"--edge, --names, --delimiter and --header are for edge lists, and this is a {kind} file."
            )
        layout = (_layout.matrix_market if kind == "mtx" else _layout.dimacs)(lines, costs)
        if (layout.vertices or 0) > (limit := self.vertices or MAX_STORED_VERTICES):
            way_out = "Raise --vertices." if self.vertices else "That is the most that a file may have."
            raise LogError(f"the file declares {layout.vertices:,} vertices, more than {limit:,}. {way_out}")
        lines.skip()
        return layout


class _Rows:
    """Turns lines into rows of (tail, head, cost), with vertices counted from 0."""

    def __init__(self, layout: Layout, vertices: int | None, max_cost: int | None, first_vertex: int) -> None:
        self._layout, self._max_cost = layout, max_cost
        self._vertices = vertices or layout.vertices
        self._numbers: dict[str, int] = {}
        if layout.vertices is not None:
            self._first, self._last = 1, layout.vertices
        elif vertices is not None:
            self._first, self._last = first_vertex, first_vertex + vertices - 1
        else:
            self._first, self._last = 0, 2**63 - 1
        self._columns = [*layout.ends, *([] if layout.cost is None else [layout.cost])]

    def parse(self, number: int, block: list[str]) -> Ints:
        if (quick := self._parse_plain(block)) is not None:
            return quick
        rows = []
        for offset, line in enumerate(block):
            if is_row(line, self._layout.comments):
                try:
                    rows.append(self._parse_line(line))
                except LogError as error:
                    raise LogError(error.cause, line=number + offset) from None
            elif self._layout.names and not self._layout.headed:
                check_comment(line, number + offset)
        return np.array(rows, dtype=np.int64).reshape(-1, len(self._columns))

    def _parse_plain(self, block: list[str]) -> Ints | None:
        """A block of nothing but valid numbers, at the speed of C. None leaves it to `_parse_line`."""
        layout, tagged = self._layout, bool(self._layout.tags)
        if layout.names or is_blank(block[0]):
            return None
        if layout.guessed_delimiter and layout.delimiter is None and any("\t" in line for line in block):
            return None  # a run of tabs may hold an empty field
        if tagged:
            if not {line[:2] for line in block} <= {f"{tag} " for tag in layout.tags}:
                return None
            block = ["0" + line[1:] for line in block]
        try:
            table = np.loadtxt(block, delimiter=layout.delimiter, comments=None, ndmin=2)
            rows = table[:, self._columns]
        except (ValueError, IndexError):
            return None
        ends, costs = rows[:, :2], rows[:, 2:]
        if (
            table.shape[1] <= (layout.width or table.shape[1])
            and (rows == np.floor(rows)).all()
            and self._first <= ends.min() <= ends.max() <= min(self._last, 2**53 - 1)
            and ((costs >= 1) & (costs <= (self._max_cost or 1))).all()
        ):
            ends -= self._first
            return rows.astype(np.int64)
        return None

    def _parse_line(self, line: str) -> list[int]:
        layout = self._layout
        fields = layout.split(line)
        layout.check_alone(line, fields)
        if layout.tags and fields[0] not in layout.tags:
            raise LogError(f"expected an edge such as 'e 1 2' or 'a 1 2 COST', but found {shown(line)}.")
        if len(fields) <= max(self._columns):
            wanted = "two vertices" if layout.cost is None else "two vertices and a cost"
            raise LogError(f"expected {wanted}, but found {shown(line)}.")
        if layout.width and any(field and field != "{}" for field in fields[layout.width :]):
            raise LogError(f"{shown(line)} has more fields than the first row's {layout.width}.")
        row = [self._vertex(fields[end]) for end in layout.ends]
        if layout.cost is not None:
            row.append(1 if row[0] == row[1] else self._cost(fields[layout.cost]))  # loops are dropped
        return row

    def _vertex(self, field: str) -> int:
        if not field:
            raise LogError("a vertex is empty. Fill it in, or remove the line.")
        if self._layout.names:
            number = self._numbers.setdefault(field, len(self._numbers))
            if number == self._vertices:
                raise LogError(
                    f"vertex {shown(field)} is one more than --vertices {number:,}. Raise --vertices."
                )
            return number
        declared = self._layout.vertices is not None
        vertex = _integer(field)
        if vertex is None:
            way_out = "" if declared else " If vertices have names, pass --names."
            raise LogError(f"vertex {shown(field)} is not a whole number.{way_out}")
        if not self._first <= vertex <= self._last:
            if declared:
                way_out = "That is the range that the file declares."
            elif self._first == 0 and vertex == self._vertices:
                way_out = "Raise --vertices, or pass --first-vertex 1 if the file counts from 1."
            else:
                way_out = (
                    "Check --vertices and --first-vertex, or pass --names if the numbers are just labels."
                )
            raise LogError(f"vertex {field[:40]} is outside {self._first} to {self._last}. {way_out}")
        return vertex - self._first

    def _cost(self, field: str) -> int:
        cost = _integer(field)
        if cost is None or cost < 1:
            raise LogError(
                f"cost {shown(field)} is not a whole number of at least 1. Scale and round the costs."
            )
        if cost > (self._max_cost or 1):
            raise LogError(f"cost {field[:40]} is above --max-cost {self._max_cost}. Raise --max-cost.")
        return cost

    def graph(self, blocks: list[Ints]) -> Graph:
        rows = np.concatenate([np.empty((0, len(self._columns)), np.int64), *blocks])
        blocks.clear()
        declared, found = self._layout.rows, len(rows)
        # DIMACS files disagree on whether an edge counts once or in both directions.
        if declared not in (None, found, *((2 * found, found / 2) if self._layout.tags else ())):
            raise LogError(
                f"the file declares {declared:,} entries but has {found:,}. It may be cut short: "
                "restore it, or correct the count."
            )
        ends, vertices = rows[:, :2], self._vertices
        if vertices is None:
            labels, ends = np.unique(ends, return_inverse=True)
            ends, vertices = ends.reshape(-1, 2), len(labels)
        if not vertices:
            raise LogError("there are no vertices. For a graph with no edges, pass --vertices.")
        costs = rows[:, 2] if rows.shape[1] == 3 else None
        return Graph(from_pairs(vertices, ends[:, 0], ends[:, 1], costs, inferred=self._vertices is None))


def _integer(field: str) -> int | None:
    if len(field) > 64 or not NUMBER.fullmatch(field):
        return None
    if field.isdigit():
        return int(field)
    number = Decimal(field)
    return int(number) if number == int(number) else None
