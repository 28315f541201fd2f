"""The flags that say what to release and how, shared by the commands."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from dpstream._time.units import lacks_unit

from ._output import note


class UsageError(ValueError):
    """Flags that are wrong whatever the data."""


_KEYWORDS = re.compile(r"(?<![-\w])(max_value|max_weight|max_keys|max_cost|allow_measured)\b(?!=)")
_SETTINGS = re.compile(r"(?<![-\w])(alpha|delta)=")


@contextmanager
def usage() -> Iterator[None]:
    """Report the library's refusal of a parameter as a mistake in the flags, spelled as flags are."""
    try:
        yield
    except (ValueError, TypeError) as error:
        message = _KEYWORDS.sub(lambda match: flag_name(match[0]), str(error))
        raise UsageError(_SETTINGS.sub(r"--\1 ", message)) from None


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {name: value for name, value in options.items() if value is not None and value is not False}


def column(text: str) -> str | int:
    """A column's name, or its number."""
    return int(text) if text.strip().isdecimal() else text.strip()


def option(panel: str, name: str, metavar: str | None, help: str) -> Any:
    return typer.Option(name, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


def _without_types(params: list[Any]) -> list[Any]:
    """Keep Typer from printing a Python type, such as <bool>, beside whatever has no name for its value."""
    for param in params:
        if param.param_type_name == "argument":
            param.display_type = lambda ctx: ""
        elif param.metavar is None:
            param.metavar = "" if param.is_flag else param.name.upper()
    return params


class Command(TyperCommand):
    """A command whose help names values, and never their types."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (param for param in self.params if param.param_type_name == "argument")
        return ["[OPTIONS]", *(param.metavar or str(param.name).upper() for param in arguments)]


class Group(TyperGroup):
    """Likewise, for `dpstream` itself."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class Stat(StrEnum):
    PRESENT = "present"
    L0 = "l0"
    DISTINCT = "distinct"
    L2 = "l2"
    LP = "lp"
    SUM = "sum"
    LIS = "lis"
    MST = "mst"


_STATS = (
    "present: keys whose net weight is above 0. l0: keys whose net weight is not 0, negative ones too. "
    "distinct: keys seen. l2, lp: a norm of the net weights. "
    "sum: total weight. lis: longest increasing subsequence. mst: spanning forest weight."
)
Which = Annotated[
    Stat,
    typer.Option("--stat", metavar="STAT", help=_STATS, case_sensitive=False, rich_help_panel="Statistic"),
]
P = Annotated[float | None, option("Statistic", "--p", "P", "For lp: 0, or from 0.01. Below 1 it gives F_p.")]
MaxKeys = Annotated[
    int | None, option("Statistic", "--max-keys", "N", "A public bound on the number of keys.")
]
Vertices = Annotated[
    int | None, option("Statistic", "--vertices", "N", "For mst: vertices are 0 to N - 1. Public.")
]
MaxCost = Annotated[int | None, option("Statistic", "--max-cost", "W", "For mst: costs are 1 to W. Public.")]
NonStrict = Annotated[
    bool, option("Statistic", "--non-strict", None, "For lis: equal values count as rising.")
]

Last = Annotated[int | None, option("Windows", "--last", "N", "Only the last N events.")]
Span = Annotated[
    str | None,
    option(
        "Windows",
        "--span",
        "7d",
        "The length of each window by time, in w, d, h, m or s; mo with --calendar.",
    ),
]
Step = Annotated[
    str | None, option("Windows", "--step", "1d", "From one window to the next. Default: --span.")
]
Start = Annotated[
    str | None,
    option(
        "Windows",
        "--start",
        "T",
        "Where the first window starts (ISO 8601; UTC or --calendar's zone). Public.",
    ),
]
End = Annotated[
    str | None,
    option("Windows", "--end", "T", "No window ends after this. Public. Optional with --follow or --until."),
]
Time = Annotated[
    list[str] | None,
    option("Columns", "--time", "COL[,COL...]", "For --span: the time, or its date, clock and offset."),
]
Until = Annotated[
    str | None,
    option(
        "Windows",
        "--until",
        "T",
        "Release only the windows that end by this public time, and the rest in a later run.",
    ),
]
Plot = Annotated[str | None, option("Windows", "--plot", "FILE", "Draw the release: .png, .svg or .pdf.")]
Calendar = Annotated[
    str | None,
    option(
        "Windows",
        "--calendar",
        "ZONE",
        "Windows follow this zone's days and months, such as Europe/Berlin. See also --timezone.",
    ),
]

Epsilon = Annotated[
    float | None, option("Privacy", "--epsilon", "E", "The privacy loss for one event, in all.")
]
Delta = Annotated[float | None, option("Privacy", "--delta", "D", "In all. Default: 1e-6.")]
Mechanism = Annotated[
    str | None,
    option(
        "Privacy", "--mechanism", "M", "smooth (default), auto (the least error), direct, laplace or cauchy."
    ),
]
NoPrivacy = Annotated[bool, option("Privacy", "--no-privacy", None, "Print the answer without noise.")]
MaxWeight = Annotated[
    int | None,
    option("Privacy", "--max-weight", "N", "The largest absolute weight, for l2, lp and sum. Default: 1."),
]
MaxValue = Annotated[
    float | None, option("Privacy", "--max-value", "V", "A public bound on the answer, for --delta 0.")
]
AllowMeasured = Annotated[
    bool, option("Privacy", "--allow-measured", None, "Accept a sketch whose size is measured, not proved.")
]
LedgerFile = Annotated[
    str | None, option("Privacy", "--ledger", "FILE", "Record the spend and the releases in this ledger.")
]
BudgetTotal = Annotated[
    float | None, option("Privacy", "--budget", "E", "The total epsilon of a new ledger.")
]

Alpha = Annotated[
    float | None,
    option(
        "Accuracy",
        "--alpha",
        "A",
        "The relative error; 0 keeps exact counts. Default: 0.1, or 0.01 with --no-privacy.",
    ),
]
Memory = Annotated[
    str | None,
    option("Accuracy", "--memory", "8MB", "A ceiling on the state, filled with the most accurate that fits."),
]
Confidence = Annotated[
    float | None, option("Accuracy", "--confidence", "C", "Of the interval. Default: 0.95.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]
OutputFile = Annotated[
    str | None, typer.Option("--output", metavar="FILE", help="Write the table as .csv, .parquet or .jsonl.")
]


def note_missing_units(**lengths: str | None) -> None:
    for name, text in given(**lengths).items():
        if lacks_unit(text):
            note(f"warning: --{name} {text} has no unit, so it is in seconds. For days, write {text}d.")


def privacy_terms(no_privacy: bool, *, optional: bool = False, **options: Any) -> dict[str, Any]:
    """Those of the privacy options that were set, once it is clear whether the run is private.

    A run that releases nothing need not say, so for it the choice is `optional`.
    """
    terms = given(**options)
    if no_privacy and terms:
        raise UsageError(f"{flag_name(next(iter(terms)))} and --no-privacy conflict. Drop one of them.")
    if not no_privacy and "epsilon" not in terms and (terms or not optional):
        raise UsageError("Pass --epsilon E for a private release, or --no-privacy for the plain answer.")
    if "budget" in terms and "ledger" not in terms:
        raise UsageError("--budget is the total of a ledger. Pass --ledger FILE too.")
    return terms
