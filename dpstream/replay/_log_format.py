"""How a log is written: whatever its name, its first bytes and its header cannot tell."""

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from numbers import Real
from typing import Any

from dpstream._time import zones
from dpstream.replay._errors import LogError, shown
from dpstream.replay._where import Condition

MAX_LINE_BYTES = 8 << 20
MAX_JSON_DEPTH = 128

_CHOICES = {
    "kind": (None, "csv", "tsv", "jsonl", "parquet", "clf"),
    "quoting": ("multiline", "guarded", "line", "none"),
    "decimal": (None, ".", ","),
    "date_order": (None, "dmy", "mdy", "ymd"),
    "epoch_unit": (None, "s", "ms", "us", "ns"),
    "repeated_hour": (None, "first", "second"),
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
# In these, one row's bytes can change the meaning of later rows, or line ends can be spelled in text.
_STATEFUL = ("iso2022", "utf-7", "hz", "idna", "punycode", "unicode-escape", "raw-unicode-escape")


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """Each field is the command-line flag of the same name; docs/logs.md describes them.

    >>> LogFormat(delimiter="tab", weight_map={"Add": 1, "Remove": -1}).weight_map
    {'add': 1, 'remove': -1}
    """

    kind: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    comment: str | None = None
    quoting: str = "multiline"
    keep_spaces: bool = False
    allow_empty_keys: bool = False
    decimal: str | None = None
    weight_map: Mapping[str, int] | None = field(default=None, hash=False)
    date_order: str | None = None
    time_format: str | None = None
    epoch_unit: str | None = None
    timezone: str | None = None
    repeated_hour: str | None = None
    sniff: bool = True
    where: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                allowed = ", ".join(repr(choice) for choice in choices if choice)
                raise LogError(f"--{name.replace('_', '-')} {getattr(self, name)!r} is not one of {allowed}.")
        object.__setattr__(self, "skip_rows", whole_number("--skip-rows", self.skip_rows, least=0))
        object.__setattr__(self, "where", (self.where,) if isinstance(self.where, str) else tuple(self.where))
        for condition in self.where:
            Condition.parse(condition)
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _DELIMITER_NAMES.get(self.delimiter, self.delimiter))
            _check_character("--delimiter", self.delimiter)
        if self.comment is not None:
            _check_character("--comment", self.comment)
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _codec_name(self.encoding))
        if self.weight_map is not None:
            object.__setattr__(self, "weight_map", _folded(self.weight_map))
        if self.time_format is not None:
            _check_time_format(self.time_format)
            if self.epoch_unit or self.date_order:
                raise LogError(
                    "--time-format already says how times read. Drop --epoch-unit and --date-order."
                )
        if self.timezone is not None:
            zone_named(self.timezone)


def whole_number(flag: str, number: Any, *, least: int = 1 - 2**63) -> int:
    real: Any = isinstance(number, Real) and not isinstance(number, bool)
    if not (real and least <= number < 2**63 and number == int(number)):
        bound = f", {least} or more" if least >= 0 else ""
        raise LogError(f"{flag} {number!r} must be a whole number of at most 63 bits{bound}.")
    return int(number)


def zone_named(name: str) -> tzinfo:
    try:
        return zones.zone_named(name, "--timezone")
    except ValueError as error:
        raise LogError(str(error)) from None


def _check_character(flag: str, text: str) -> None:
    if not (isinstance(text, str) and len(text) == 1 and text.isascii()) or text in '"\r\n':
        raise LogError(f"{flag} {text!r} must be one ASCII character, and not a quote or a line end.")


def _codec_name(encoding: str) -> str:
    try:
        "a".encode(encoding)
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise LogError(f"--encoding {shown(encoding)} is unknown. Try utf-8, cp1252 or utf-16-le.") from None
    if name.startswith(_STATEFUL):
        raise LogError(
            f"--encoding {name} lets one row change how the next is read. Convert the log to UTF-8."
        )
    return name


def _folded(weights: Mapping[str, int]) -> dict[str, int]:
    folded: dict[str, int] = {}
    for word, given in weights.items():
        weight = whole_number(f"--weight-map {shown(str(word))}:", given)
        if folded.setdefault(str(word).strip().casefold(), weight) != weight:
            raise LogError(f"--weight-map gives {shown(str(word))} two weights (case is ignored). Keep one.")
    if not folded:
        raise LogError("--weight-map is empty. Write it as add=1,remove=-1.")
    return folded


def _check_time_format(pattern: str) -> None:
    if "%Z" in pattern:
        raise LogError(
            "--time-format cannot read zone names (%Z), which are ambiguous. Write the name itself in the "
            "format and pass --timezone."
        )
    try:
        sample = datetime(2001, 2, 3, tzinfo=UTC)
        dated = datetime.strptime(sample.strftime(pattern), pattern).year == sample.year
    except (ValueError, re.error):
        dated = False
    if not dated:
        raise LogError(
            f"--time-format {shown(pattern)} must be a strptime format with a year, such as '%d.%m.%Y %H:%M'."
        )
