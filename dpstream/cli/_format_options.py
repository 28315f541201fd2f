"""The flags that say how a log is read, for every command that reads one."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Annotated, Any

import typer

from dpstream.replay import Log, LogError, LogFormat, read_log
from dpstream.replay._request import Request, request_for

from ._options import given
from ._output import note


def _option(*names: str, help: str, metavar: str = "") -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel="Reading", show_default=False)


Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="CSV, TSV, JSON Lines or Parquet, compressed or not; a folder of them; - for standard "
        "input; or kafka://HOST:PORT/TOPIC.",
    ),
]
Counts = Annotated[
    bool,
    typer.Option("--counts", metavar="", help="Print row counts, which are not private, on standard error."),
]
DryRun = Annotated[
    bool,
    typer.Option(
        "--dry-run",
        metavar="",
        help="Show how the log is read, and what would not count. Not private; spends and saves nothing.",
    ),
]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """For `with_groups`: --on-invalid, --kafka-config, and a flag for each field of LogFormat."""

    where: Annotated[
        list[str] | None,
        _option(
            "--where",
            metavar="COL=A[,B]",
            help="Keep the rows whose cell is one of these, or with != none of them. Repeat it for 'and'.",
        ),
    ] = None
    on_invalid: Annotated[
        str | None,
        _option("--on-invalid", metavar="MODE", help="For a bad row: stop (default), skip or clip."),
    ] = None
    kind: Annotated[
        str | None,
        _option(
            "--kind",
            metavar="KIND",
            help="csv, tsv, jsonl, parquet, or clf for an access log. Default: by name and first bytes.",
        ),
    ] = None
    delimiter: Annotated[
        str | None,
        _option(
            "--delimiter",
            metavar="CHAR",
            help="One character, or tab, or space for any run of blanks. Default: from the header.",
        ),
    ] = None
    encoding: Annotated[
        str | None,
        _option(
            "--encoding",
            metavar="NAME",
            help="Such as cp1252. Default: by the byte-order mark, or else UTF-8.",
        ),
    ] = None
    header: Annotated[
        bool | None,
        _option(
            "--header/--no-header",
            help="Whether there is a header. Default: there is if a column is given by name.",
        ),
    ] = None
    skip_rows: Annotated[
        int, _option("--skip-rows", metavar="N", help="Lines to ignore at the top of each file.")
    ] = 0
    comment: Annotated[
        str | None, _option("--comment", metavar="CHAR", help="Ignore lines that begin with this character.")
    ] = None
    quoting: Annotated[
        str | None,
        _option(
            "--quoting",
            metavar="MODE",
            help="multiline: quoted cells may span lines; guarded: unless those lines look like rows; line: "
            "they may not; none: quotes are ordinary text. Default: guarded, or multiline with "
            "--no-privacy.",
        ),
    ] = None
    keep_spaces: Annotated[bool, _option("--keep-spaces", help="Keep the spaces and tabs around a key.")] = (
        False
    )
    allow_empty_keys: Annotated[
        bool, _option("--allow-empty-keys", help="Count an empty or null cell as the empty key.")
    ] = False
    decimal: Annotated[
        str | None,
        _option(
            "--decimal", metavar="CHAR", help="The decimal mark, '.' or ','. The other separates thousands."
        ),
    ] = None
    weight_map: Annotated[
        list[str] | None,
        _option(
            "--weight-map",
            metavar="WORD=N,...",
            help="The weights of the words in the --weight column, such as add=1,remove=-1.",
        ),
    ] = None
    date_order: Annotated[
        str | None,
        _option("--date-order", metavar="ORDER", help="dmy, mdy or ymd, for dates such as 01/02/2024."),
    ] = None
    time_format: Annotated[
        str | None,
        _option(
            "--time-format",
            metavar="FORMAT",
            help="A strptime format for other times, such as '%Y-%j %H.%M'.",
        ),
    ] = None
    epoch_unit: Annotated[
        str | None,
        _option("--epoch-unit", metavar="UNIT", help="s, ms, us or ns, for times that count from 1970."),
    ] = None
    timezone: Annotated[
        str | None,
        _option(
            "--timezone",
            metavar="ZONE",
            help="The zone of the log's times that give none, such as Europe/Berlin or +05:30. Default: UTC.",
        ),
    ] = None
    repeated_hour: Annotated[
        str | None,
        _option(
            "--repeated-hour",
            metavar="WHICH",
            help="first or second, for local times that came twice when clocks went back.",
        ),
    ] = None
    sniff: Annotated[
        bool,
        _option(
            "--sniff/--no-sniff",
            help="Whether first bytes may settle the compression, format and encoding. Default: yes.",
        ),
    ] = True
    kafka_config: Annotated[
        str | None,
        _option("--kafka-config", metavar="FILE", help="The Kafka client's settings, as NAME=VALUE lines."),
    ] = None

    def __post_init__(self) -> None:
        self.format()

    def format(self) -> LogFormat:
        """As the flags give it. A private run's default for the quotes is added by `open`."""
        values = {field.name: getattr(self, field.name) for field in fields(LogFormat)}
        values["weight_map"] = None if self.weight_map is None else _weights(self.weight_map)
        return LogFormat(**{name: value for name, value in values.items() if value is not None})

    def open(self, files: Sequence[str], *, private: bool, **arguments: Any) -> Log:
        """The `arguments` are `read_log`'s roles, limits and `resume`."""
        return read_log(files, kafka_config=self.kafka_config, **self._rules(private), **arguments)

    def request(self, **arguments: Any) -> Request:
        """For following, where an open quote must not hold back later rows, with privacy or without."""
        return request_for(**self._rules(guarded=True), **arguments)

    def _rules(self, guarded: bool) -> dict[str, Any]:
        form = (
            replace(self.format(), quoting="guarded") if guarded and self.quoting is None else self.format()
        )
        return {"format": form, "on_invalid": self.on_invalid or "stop"}

    def note_calendar(self, calendar: str | None) -> None:
        """A calendar does not change how a log is read, which may surprise. This rests on the flags alone."""
        if calendar is not None and self.timezone is None:
            note(
                "warning: --calendar sets the windows only, so the log's times are in UTC unless they have "
                f"an offset. Pass --timezone {calendar} if they are local, or --timezone UTC to confirm."
            )

    def flags(self) -> dict[str, Any]:
        """For a checkpoint. Guarded quotes are not among them, so a later run may vouch for the quotes."""
        usual = asdict(LogFormat())
        written = {name: value for name, value in asdict(self.format()).items() if value != usual[name]}
        return written | given(on_invalid=self.on_invalid)


def _weights(entries: list[str]) -> dict[str, int]:
    """
    >>> _weights(["in=+1,out=-1", "-=0"])
    {'in': 1, 'out': -1, '-': 0}
    """
    weights: dict[str, int] = {}
    for entry in ",".join(entries).split(","):
        word, equals, number = entry.rpartition("=")
        try:
            weight = int(number if equals else "")
        except ValueError:
            raise LogError(
                f"--weight-map entry {entry!r} is not WORD=INTEGER, as in add=1,remove=-1."
            ) from None
        if weights.setdefault(word, weight) != weight:
            raise LogError(f"--weight-map gives {word!r} two weights. Keep one.")
    return weights
