"""The command-line flags that describe how a log is written: one for each field of LogFormat."""

from typing import Annotated, Any

import typer

from dpstream.replay import LogError, LogFormat


def _option(*names: str, help: str, metavar: str = "") -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel="Reading", show_default=False)


Kind = Annotated[
    str | None,
    _option(
        "--kind",
        metavar="KIND",
        help="csv, tsv, jsonl or parquet. Default: by the file's name and first bytes.",
    ),
]
Delimiter = Annotated[
    str | None,
    _option(
        "--delimiter",
        metavar="CHAR",
        help="One character, or tab, or space for any run of blanks. Default: from the header.",
    ),
]
Encoding = Annotated[
    str | None,
    _option(
        "--encoding", metavar="NAME", help="Such as cp1252. Default: by the byte-order mark, or else UTF-8."
    ),
]
Header = Annotated[
    bool | None,
    _option(
        "--header/--no-header",
        help="Whether there is a header. Default: there is if a column is given by name.",
    ),
]
SkipRows = Annotated[
    int, _option("--skip-rows", metavar="N", help="Lines to ignore at the top of each file.")
]
Comment = Annotated[
    str | None, _option("--comment", metavar="CHAR", help="Ignore lines that begin with this character.")
]
Quoting = Annotated[
    str | None,
    _option(
        "--quoting",
        metavar="MODE",
        help="multiline: quoted cells may span lines; guarded: unless those lines look like rows; line: they "
        "may not; none: quotes are ordinary text. Default: guarded, or multiline with --no-privacy.",
    ),
]
KeepSpaces = Annotated[bool, _option("--keep-spaces", help="Keep the spaces and tabs around a key.")]
AllowEmptyKeys = Annotated[
    bool, _option("--allow-empty-keys", help="Count an empty or null cell as the empty key.")
]
DecimalMark = Annotated[
    str | None,
    _option("--decimal", metavar="CHAR", help="The decimal mark, '.' or ','. The other separates thousands."),
]
WeightMap = Annotated[
    list[str] | None,
    _option(
        "--weight-map",
        metavar="WORD=N,...",
        help="The weights of the words in the --weight column, such as add=1,remove=-1.",
    ),
]
DateOrder = Annotated[
    str | None,
    _option("--date-order", metavar="ORDER", help="dmy, mdy or ymd, for dates such as 01/02/2024."),
]
TimeFormat = Annotated[
    str | None,
    _option(
        "--time-format", metavar="FORMAT", help="A strptime format for other times, such as '%Y-%j %H.%M'."
    ),
]
EpochUnit = Annotated[
    str | None,
    _option("--epoch-unit", metavar="UNIT", help="s, ms, us or ns, for times that count from 1970."),
]
Timezone = Annotated[
    str | None,
    _option(
        "--timezone",
        metavar="ZONE",
        help="The zone of times that give none, such as Europe/Berlin or +05:30. Default: UTC.",
    ),
]
RepeatedHour = Annotated[
    str | None,
    _option(
        "--repeated-hour",
        metavar="WHICH",
        help="first or second, for local times that came twice when clocks went back.",
    ),
]
Sniff = Annotated[
    bool,
    _option(
        "--sniff/--no-sniff",
        help="Whether a file's first bytes may settle its compression, format and encoding. Default: yes.",
    ),
]


def build_format(*, weight_map: list[str] | None = None, **flags: Any) -> LogFormat:
    """A LogFormat from the flags' values, by field name. Each flag's default is its field's.

    >>> build_format(delimiter="tab", weight_map=["in=+1, out=-1"]).weight_map
    {'in': 1, 'out': -1}
    """
    if weight_map is None:
        return LogFormat(**flags)
    weights: dict[str, int] = {}
    for entry in ",".join(weight_map).split(","):
        word, equals, number = entry.rpartition("=")
        try:
            weight = int(number if equals else "")
        except ValueError:
            raise LogError(
                f"--weight-map entry {entry!r} is not WORD=INTEGER, as in add=1,remove=-1."
            ) from None
        if weights.setdefault(word, weight) != weight:
            raise LogError(f"--weight-map gives {word!r} two weights. Keep one.")
    return LogFormat(weight_map=weights, **flags)
