"""Standard output carries answers only; everything else goes to standard error. Nothing is markup."""

import json
import sys
from dataclasses import asdict
from datetime import datetime

from dpstream import Release
from dpstream._time.units import iso
from dpstream.privacy._release import figure


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that a file's contents cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def note(text: object) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def line_for(
    answer: Release | float, label: str, as_json: bool, window: tuple[datetime, datetime] | None = None
) -> str:
    """For a release, or for a plain answer under --no-privacy."""
    ends = {} if window is None else {"start": iso(window[0]), "end": iso(window[1])}
    if as_json:
        fields = asdict(answer) if isinstance(answer, Release) else {"value": answer, "private": False}
        return json.dumps(ends | fields)
    text = answer if isinstance(answer, Release) else f"{plain_figure(answer)} (not private)"
    return f"{' to '.join(ends.values())}  {label}: {text}".lstrip()


def show(
    answer: Release | float, label: str, as_json: bool, window: tuple[datetime, datetime] | None = None
) -> None:
    print(line_for(answer, label, as_json, window))


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """Aligned columns that are never wrapped or cut, however narrow the terminal."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for first, *rest in header, ["-" * width for width in widths], *rows:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))


def plain_figure(value: float) -> str:
    return f"{value:,.3f}".rstrip("0").rstrip(".") if 1 <= abs(value) < 1e15 else figure(value)
