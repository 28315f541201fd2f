"""Where a delimited log's columns are, from the flags, the file's extension and the header alone."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from dpstream.replay._errors import LogError
from dpstream.replay._request import Request, choices, column_number, matches
from dpstream.replay._sources._lines import Lines

ANY_WIDTH = 2**31  # `Layout.most` for a log without a header
_DELIMITERS = ",\t;|"
_MAX_TITLE_LINES = 100
_MAX_HEADER_BYTES = 1 << 20
SWALLOWED = (
    "a quoted cell spans lines that could be rows of their own, so its quotes may be strays. Pass --quoting "
    "multiline if it is one cell, or --quoting line if no cell holds a line break."
)
_ZONE_NAME = re.compile(r"(?i)offset|zone|\btz|tz\b|utc|gmt|am.?pm")
_ACCESS_LOG = re.compile(rb'\S+ \S+ .* \[[^]]+\] "')
_HEADER_HINT = "If the header is lower down, pass --skip-rows; if there is none, give columns by number."


class Layout(NamedTuple):
    delimiter: str  # " " stands for any run of spaces and tabs
    places: list[int | None]  # the index of each of Request.columns
    fewest: int  # cells in a row
    most: int  # cells in a row, not counting empty ones at its end
    header: bytes = b""
    suspects: str = ""  # characters that, in a key, suggest the delimiter was wrongly assumed
    beside_time: int | None = None  # the index of a column that may hold the rest of the time

    @property
    def in_words(self) -> str:
        between = {" ": "spaces", "\t": "tabs", "\n": "line ends"}.get(self.delimiter, repr(self.delimiter))
        return f"text split at {between}, {'without' if self.most == ANY_WIDTH else 'under'} a header"


class _Line(NamedTuple):
    delimiter: str
    cells: list[str]
    lines: int
    number: int

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def holds_rows(self) -> bool:
        """Whether a cell goes on over a line that is as wide as all this one."""
        inner = [line for cell in self.cells for line in re.split(r"[\r\n]+", cell)[1:] if line]
        if len(self.cells) == 1:
            return len(inner) > 1
        return any(line.count(self.delimiter) + 1 >= len(self.cells) for line in inner)


def find_layout(text: Lines, request: Request, usual: str | None) -> Layout:
    """Consume everything above the first row."""
    if request.format.header is None and not request.by_name and set(request.roles) <= {"key", "user", "by"}:
        # With any other column a header is a bad row, so it cannot pass unnoticed.
        raise LogError(
            "columns are given by number, so the first line may be a row. Pass --header or --no-header."
        )
    if request.headerless:
        return _headerless(request, usual)

    delimiter = request.format.delimiter
    if declared := re.fullmatch(rb'"?sep=([\t -!#-~])"?[\r\n]*', next(text.ahead(), b""), re.IGNORECASE):
        delimiter = delimiter or declared[1].decode()
        text.skip()
    found = _find_header(
        text, request, delimiter or "".join(dict.fromkeys((usual or "") + _DELIMITERS)), usual
    )
    try:
        places = request.locate(found.cells)
    except LogError as error:
        raise LogError(error.cause, line=found.number) from None
    if request.format.quoting == "guarded" and found.holds_rows:
        raise LogError(SWALLOWED, line=found.number)
    named = max((place + 1 for place, cell in enumerate(found.cells) if cell.strip()), default=0)
    # With one column, a row that repeats the header may well be an event.
    repeat = next(text.ahead()).rstrip(b"\r\n") if found.filled > 1 and found.lines == 1 else b""
    text.skip(found.lines)
    beside = _beside_time(request, places)
    if beside and found.delimiter != " " and not _ZONE_NAME.search("".join(found.cells[beside : beside + 1])):
        beside = None
    return Layout(found.delimiter, places, max(named, _reach(places)), len(found.cells), repeat, "", beside)


def _reach(places: list[int | None]) -> int:
    return max((place + 1 for place in places if place is not None), default=1)


def _beside_time(request: Request, places: list[int | None]) -> int | None:
    """The column after the time's last, unless it has a role of its own."""
    located = dict(zip(request.columns, places, strict=True))
    for choice in choices(request.roles["time"][-1]) if "time" in request.roles else ():
        if (place := located.get(choice)) is not None:
            return None if place + 1 in places else place + 1
    return None


def _headerless(request: Request, usual: str | None) -> Layout:
    if request.names:
        name = request.names[0]
        raise LogError(f"with --no-header, {request.flag(name)} takes a column's number, not {name!r}.")
    places = [None if number is None else number - 1 for number in map(column_number, request.columns)]
    delimiter, suspects = request.format.delimiter, ""
    if delimiter is None and _reach(places) == 1:
        # No row can be short of cells, so a wrong delimiter would pass unnoticed.
        delimiter = usual or "\n"
        suspects = _DELIMITERS.replace(usual, "") if usual else _DELIMITERS + " "
    beside = _beside_time(request, places)
    return Layout(delimiter or usual or " ", places, _reach(places), ANY_WIDTH, b"", suspects, beside)


def _find_header(text: Lines, request: Request, delimiters: str, usual: str | None) -> _Line:
    """The first line that holds every named column. The lines above it are titles."""
    likeliest: _Line | None = None  # for the error, if no line holds them all
    best = (-1, 0)
    widest = dict.fromkeys(delimiters, 0)
    comment = request.format.comment
    for _ in range(_MAX_TITLE_LINES):
        raw = next(text.ahead(), b"")
        if not raw:
            break
        if b"\0" in raw and likeliest is None:
            raise LogError(
                "the header holds NUL bytes. If it is text, pass --encoding utf-16-le.", line=text.line
            )
        if not raw.strip(b' "\r\n' + delimiters.encode()) or (comment and raw.startswith(comment.encode())):
            text.skip()
            continue
        readings = [_split(text, delimiter, request) for delimiter in delimiters]
        plain = all(len(reading.cells) == 1 for reading in readings)
        if plain and len(delimiters) > 1 and usual is None and likeliest is None and len(request.asked) > 1:
            readings.append(_split(text, " ", request))
        if not request.names:
            return _by_shape(readings, usual)
        for reading in readings:
            hits = sum(_holds(reading, name) for name in request.names)
            # One name can also be a row's value, so then the lines above must be narrower, as titles are.
            if hits == len(request.names) and (hits > 1 or reading.filled > widest.get(reading.delimiter, 0)):
                return reading
            # Width counts only until a line of several cells is found, so as to list a header and not a row.
            wider = best[1] < 2 or (likeliest is not None and likeliest.number == reading.number)
            if hits < len(request.names) and (hits, reading.filled * wider) > best:
                likeliest, best = reading, (hits, reading.filled)
            if not raw.startswith(b"#"):
                widest[reading.delimiter] = max(widest.get(reading.delimiter, 0), reading.filled)
        text.skip()
    if likeliest is None:
        raise LogError("there is no header, as the log is empty. Check that it was written.")
    try:
        request.locate(likeliest.cells)
    except LogError as error:
        hint = _HEADER_HINT
        if _ACCESS_LOG.match(likeliest.delimiter.join(likeliest.cells)[:1000].encode()):
            hint = "If this is an access log of Apache or nginx, pass --kind clf."
        elif "\ufffd" in "".join(likeliest.cells):
            hint = "The header is not valid text in this encoding: pass --encoding, such as cp1252."
        elif len(likeliest.cells) == 1:
            hint = f"If these are several, pass --delimiter. {hint}"
        raise LogError(f"{error.cause} {hint}", line=likeliest.number) from None
    raise LogError(f"no header was found. {_HEADER_HINT}")


def _holds(line: _Line, name: str) -> bool:
    return any(matches(str(choice), line.cells) for choice in choices(name))


def _by_shape(readings: list[_Line], usual: str | None) -> _Line:
    split = [reading for reading in readings if len(reading.cells) > 1]
    if len(split) > 1 and split[0].delimiter != usual:
        raise LogError(
            f"the header holds both {split[0].delimiter!r} and {split[1].delimiter!r}. Pass --delimiter.",
            line=split[0].number,
        )
    return (split or readings)[0]


def _header_lines(text: Lines) -> Iterator[str]:
    size = 0
    for line in text.ahead():
        size += len(line)
        if size > _MAX_HEADER_BYTES:
            raise LogError(
                "the header is longer than the limit of 1 MiB. Check that this is a text log.", line=text.line
            )
        yield line.decode(errors="replace")


def _split(text: Lines, delimiter: str, request: Request) -> _Line:
    quoting = request.format.quoting
    lines = _header_lines(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(
        lines if quoting in ("multiline", "guarded") else [next(lines)],
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL,
    )
    try:
        return _Line(delimiter, next(reader), reader.line_num, text.line)
    except csv.Error:  # a cell far too long to be a name
        return _Line(delimiter, [text.data[:80].decode(errors="replace")], 1, text.line)
