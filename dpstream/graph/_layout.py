"""What the top of a graph file says about its rows: Matrix Market, DIMACS, or an edge list.

Privacy for one edge needs each row to mean the same whichever other rows there are. Without a header, the
first row is an edge that settles the layout, so any row that would have settled it differently is refused.
Plain numbers in the first columns need no such check: they read alike under any delimiter that accepts them.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from dpstream.graph._lines import GraphLines, is_blank, is_row
from dpstream.replay._errors import LogError, listed, shown

KINDS = ("edges", "mtx", "dimacs")
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_PROBLEM = re.compile(r"\s*p\s+[A-Za-z]+\s+([0-9]{1,18})\s+([0-9]{1,18})\s*")
_SIZES = re.compile(r"\s*([0-9]{1,18})\s+([0-9]{1,18})\s+([0-9]{1,18})\s*")
_END_NAMES = re.findall(
    r"(\w+)/(\w+)",
    "source/target source/destination source/dest src/dst src/dest src/tgt from/to u/v head/tail "
    "node1/node2 id1/id2 fromnodeid/tonodeid sourceid/targetid fromid/toid vertex1/vertex2",
)
_COST_NAMES = ("cost", "weight", "w", "length", "distance")
_COMMENTS = ("#", "%")


@dataclass(frozen=True)
class Layout:
    """Where each row has its two ends and its cost, and what the file declares."""

    ends: tuple[int, int] = (0, 1)
    cost: int | None = None
    width: int | None = None  # the most fields that a row may have, if more would be misread
    delimiter: str | None = None  # None for any run of blanks
    comments: tuple[str, ...] = _COMMENTS
    tags: tuple[str, ...] = ()  # one of these begins each row
    names: bool = False
    headed: bool = False
    vertices: int | None = None
    rows: int | None = None
    guessed_delimiter: bool = False  # from the first edge, where another one could read the rows differently
    guessed_no_header: bool = False  # likewise

    def split(self, line: str) -> list[str]:
        if self.delimiter is None or (self.delimiter == "\t" and "\t" not in line):
            return line.split()
        if '"' not in line:
            return [field.strip() for field in line.split(self.delimiter)]
        try:
            row = next(
                csv.reader([line.strip(" ")], delimiter=self.delimiter, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            raise LogError(f"{shown(line)} has a stray or unclosed quote.") from None
        return [field.strip() for field in row]

    def check_alone(self, line: str, fields: list[str]) -> None:
        """Refuse a row that would be read differently if it came first."""
        own = _delimiter(line, gaps=True) if self.guessed_delimiter else self.delimiter
        if own != self.delimiter and Layout(delimiter=own).split(line) != fields:
            raise LogError(f"{shown(line)} may not be separated as the first row is. Pass --delimiter.")
        if self.guessed_no_header and _is_text(fields) and (own or _has_known_titles(fields, own)):
            raise _header_or_edge(fields)


def check_comment(line: str, number: int) -> None:
    """Where vertices have names and no header marks the start of the edges, refuse `#tag,name`."""
    if re.match(r"\s*[#%][^\s#%]", line) and _delimiter(line, gaps=True):
        raise LogError(
            f"{shown(line)} could be a comment or an edge. Put a blank after a comment's mark, quote a "
            "name, or begin the file with a header.",
            line=number,
        )


def kind_of(lines: GraphLines) -> str:
    first = lines.peek() or ""
    if lines.suffix == ".mtx" or first.lstrip("% ").lower().startswith("matrixmarket"):
        return "mtx"
    if lines.suffix in (".col", ".clq", ".gr", ".dimacs"):
        return "dimacs"
    rest = (line for line in lines.texts() if not is_blank(line) and not re.match(r"\s*c(\s|$)", line))
    return "dimacs" if _PROBLEM.fullmatch(next(rest, "")) else "edges"


def matrix_market(lines: GraphLines, costs: bool) -> Layout:
    banner = (lines.peek() or "").lstrip("% ").lower().split()
    if banner[:3] != ["matrixmarket", "matrix", "coordinate"] or len(banner) < 4:
        raise LogError(
            "a graph in Matrix Market form must begin with '%%MatrixMarket matrix coordinate TYPE'."
        )
    if costs and banner[3] == "complex":
        raise LogError("complex entries cannot be costs. Save the matrix as integers.")
    lines.skip()
    line = lines.peek(("%",)) or ""
    if not (sizes := _SIZES.fullmatch(line)):
        raise LogError(f"expected the numbers of rows, columns and entries, but found {shown(line)}.")
    rows, columns, entries = map(int, sizes.groups())
    if rows != columns:
        raise LogError(f"an adjacency matrix must be square, but this is {rows:,} by {columns:,}.")
    cost = 2 if costs and banner[3] != "pattern" else None
    return Layout(cost=cost, comments=("%",), vertices=rows, rows=entries)


def dimacs(lines: GraphLines, costs: bool) -> Layout:
    line = lines.peek(("c",)) or ""
    if not (problem := _PROBLEM.fullmatch(line)):
        raise LogError(f"expected a problem line such as 'p edge VERTICES EDGES', but found {shown(line)}.")
    first = next((row for row in map(str.split, lines.texts()) if row[:1] in (["e"], ["a"])), [])
    return Layout(
        ends=(1, 2),
        cost=3 if costs and len(first) > 3 else None,
        width=4 if len(first) > 3 else 3,
        comments=("c", "n"),
        tags=("e", "a"),
        vertices=int(problem[1]),
        rows=int(problem[2]),
    )


def edge_list(
    lines: GraphLines,
    costs: bool,
    columns: Sequence[str | int] | None,
    header: bool | None,
    names: bool | None,
    delimiter: str | None,
) -> Layout:
    """`names` is None where the first edge is to decide. The header, if any, is consumed."""
    comments = _leading_comments(lines)
    if declared := re.fullmatch(r"sep=(.)", lines.peek() or ""):
        lines.skip()
        comments += _leading_comments(lines)
        delimiter = delimiter or declared[1]
    if (line := lines.peek()) is None:
        for number, comment in comments if names else ():
            check_comment(comment, number)
        return Layout()
    delicate = bool(names or columns)
    mark = delimiter or _delimiter(line, gaps=delicate)
    plain = Layout(delimiter=None if mark == " " else mark)
    top, guessing = plain.split(line), header is None and bool(names)
    if header is None:
        header = any(isinstance(column, str) for column in columns or ()) or _is_header(
            top, lines, plain, names
        )
    picked = _pick(columns, top if header else None, len(top), costs)
    if header:
        if guessing and not (columns or costs) and all(top[:2]) and max(picked) > 1:
            raise _header_or_edge(top)  # were it an edge, it would change the columns of all the others
        lines.skip()
    if names is None:
        first = plain.split(next((row for row in lines.texts() if is_row(row, _COMMENTS)), ""))
        # A number beside a word may be a fault among numbers, so only --names admits it.
        names = max(picked[:2]) < len(first) and _is_text([first[end] for end in picked[:2]])
    for number, comment in comments if names and not header else ():
        check_comment(comment, number)
    unit_costs = costs and len(picked) == 2
    return Layout(
        ends=(picked[0], picked[1]),
        cost=picked[2] if costs and not unit_costs else None,
        width=len(top) if unit_costs or plain.delimiter else None,
        delimiter=plain.delimiter,
        comments=() if names and header and plain.delimiter else _COMMENTS,  # a name may begin with #
        names=names,
        headed=header,
        guessed_delimiter=delicate and not header and not delimiter,
        guessed_no_header=guessing and not header,
    )


def _leading_comments(lines: GraphLines) -> list[tuple[int, str]]:
    """Consume the comments and blank lines before the next row, and return them with their numbers."""
    found = list(enumerate(takewhile(lambda line: not is_row(line, _COMMENTS), lines.texts()), lines.line))
    lines.skip(len(found))
    return found


def _delimiter(line: str, *, gaps: bool) -> str | None:
    """With `gaps`, two tabs in a row hold an empty field, and are not there to align the columns."""
    if re.fullmatch(r"[0-9]*(\t[0-9]*)+ *" if gaps else r"[0-9]+(\t[0-9]+)+\s*", line):
        return "\t"
    if re.match(r"\s*[0-9]+ [ \t]*[0-9]+(\s|$)", line) or re.fullmatch(r"[0-9\s]+", line):
        return None
    unquoted = re.sub(r'"[^"]*"|\{.*\}', "", line.strip(" "))
    return next((mark for mark in "\t;,|" if mark in unquoted), None)


def _known_ends(titles: list[str]) -> list[int] | None:
    keys = [re.sub(r"[\W_]", "", title).lower() for title in titles]
    return next(([keys.index(u), keys.index(v)] for u, v in _END_NAMES if u in keys and v in keys), None)


def _is_text(fields: list[str]) -> bool:
    return not any(NUMBER.fullmatch(field) for field in fields)


def _has_known_titles(fields: list[str], delimiter: str | None) -> bool:
    return bool(_known_ends(fields) and (delimiter or len(fields[0]) > 1))


def _header_or_edge(fields: list[str]) -> LogError:
    return LogError(f"{listed(fields)} could be a header or an edge. Pass --header or --no-header.")


def _is_header(top: list[str], lines: GraphLines, plain: Layout, names: bool | None) -> bool:
    """The row alone decides, unless the file is also left to say what its vertices are."""
    if not _is_text(top):
        return False
    if names is False or _has_known_titles(top, plain.delimiter):
        return True
    later = (line for line in lines.texts() if is_row(line, plain.comments))
    if names is None:
        second = plain.split([next(later, "") for _ in range(2)][1])
        if len(second) > 1 and all(NUMBER.fullmatch(field) for field in second[:2]):
            return True
    if plain.delimiter is None:
        return False
    raise _header_or_edge(top)


def _pick(
    columns: Sequence[str | int] | None, titles: list[str] | None, width: int, costs: bool
) -> list[int]:
    """The positions of the two ends, and of the cost if there is one."""
    if columns is not None:
        picked = [_position(column, titles) for column in columns]
        if len(set(picked)) < len(picked):
            raise LogError("--edge names one column twice. Give each part of an edge its own.")
        return picked
    if titles is None:
        return [0, 1, 2][: max(2, width)]
    named = [index for index, title in enumerate(titles) if title]
    ends = _known_ends(titles) or (named[:2] if len(named) in (2, 3) else [])
    rest = [index for index in named if index not in ends] if costs else []
    rest = [index for index in rest if titles[index].lower() in _COST_NAMES] or rest
    if not ends or len(rest) > 1:
        raise LogError(
            f"it is not clear which of {listed(titles)} make an edge. Name them with --edge U,V[,COST], or "
            "put # before this line if it is not the header."
        )
    return ends + rest


def _position(column: str | int, titles: list[str] | None) -> int:
    if isinstance(column, int):
        return column - 1
    if titles is None or titles.count(column) != 1:
        found = "there is no header" if titles is None else f"the header has {listed(titles)}"
        raise LogError(f"--edge needs exactly one column called {shown(column)}, but {found}.")
    return titles.index(column)
