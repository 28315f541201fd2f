"""One run that makes a table: check the flags, resume, read, pay, show."""

import csv
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Annotated, Any

import numpy as np

from dpstream import Ledger
from dpstream._time.units import as_datetime, instant
from dpstream.privacy._tables.question import Metric
from dpstream.query._private_table import TableEngine
from dpstream.query._tally.block import Block
from dpstream.query._tally.design import TableDesign, plain_tally
from dpstream.query._tally.plain import plain_result
from dpstream.query._tally.tally import Tally
from dpstream.replay import Batch, Log
from sketches._core.input.events import MAX_MASS
from sketches._core.input.keys import spellings

from .._format_options import Reading
from .._options import UsageError, column, flag_name, given, note_missing_units, option, usage
from .._output import note, printable
from .._running.checkpoint import Checkpoint, Target
from .._running.counts import report_rows, row_warnings
from .._running.dry_run import dry_run
from .._running.feed import items_of
from .._running.keeping import Keeping
from .._running.live import Live, Page, Sources
from .._running.stages import check_end, release_until
from .output import GrowingTable, Output

_ARGUMENTS = re.compile(
    r"(?<![-\w])(user|per|by|groups|max_groups|time|span|step|start|end|calendar|memory)="
)
_MOST_GROUPS = 10**7


def names(texts: list[str] | None) -> list[str]:
    """The columns in a flag that takes a list, and may be repeated."""
    return [name.strip() for text in texts or () for name in text.split(",")]


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """The flags of a GROUP BY, for `with_groups`."""

    by: Annotated[list[str] | None, option("Table", "--by", "COL[,COL]", "The columns to group by.")] = None
    groups: Annotated[
        list[str] | None,
        option(
            "Table",
            "--groups",
            "A,B,...",
            "A public list of the groups, quoted as in CSV. With several --by columns, give it once "
            "for each. Default: those that enough users are in, chosen privately.",
        ),
    ] = None

    def __post_init__(self) -> None:
        if self.groups and not self.by:
            raise UsageError("--groups lists the values of a column. Pass --by COL too.")

    def listed(self, keep_spaces: bool) -> list[Any] | None:
        if not self.groups:
            return None
        lists = [next(csv.reader([text], skipinitialspace=not keep_spaces), [""]) for text in self.groups]
        lists = [[value if keep_spaces else value.strip(" \t") for value in each] for each in lists]
        if len(names(self.by)) == 1:
            return [value for each in lists for value in each]
        if len(lists) != len(names(self.by)) or np.prod([float(len(each)) for each in lists]) > _MOST_GROUPS:
            raise UsageError(
                "with several --by columns, give --groups once for each, in order. Every combination is a "
                f"group, and there may be {_MOST_GROUPS:,}."
            )
        return list(product(*lists))


@dataclass(frozen=True, kw_only=True)
class TableJob:
    """A private run has an epsilon in `terms`."""

    files: list[str]
    metrics: dict[str, Metric]
    grouping: Grouping
    #: The columns to read beside those of `--by`, by the name of `read_log`'s argument.
    roles: dict[str, list[Any]]
    #: More of `PrivateTable`'s arguments, each of which is also a flag.
    arguments: dict[str, Any]
    #: The other flags that say what was asked.
    asked: dict[str, Any]
    reading: Reading
    keeping: Keeping
    live: Live
    terms: dict[str, Any]
    no_privacy: bool
    ledger: str | None
    budget: float | None
    until: str | None
    output: Output
    counts: bool
    #: For a sketch: `read_log`'s limits on a row, and the accuracy without privacy.
    limits: dict[str, Any] = field(default_factory=dict)
    plain_alpha: float = 0.0

    def __post_init__(self) -> None:
        if self.until is not None:
            if self.arguments["span"] is None:
                raise UsageError("--until is for a series of windows. Pass --time and --span.")
            instant("--until", self.until)
            if self.keeping.checkpoint is None:
                raise UsageError("--until needs --checkpoint, or a later run would release and pay again.")
        self.live.check(self.files, self.reading, self.arguments, until=self.until, **self.output.paths)
        if not self._roles:
            raise UsageError("this table reads no column. To count all the rows, use replay --stat sum.")

    @property
    def _roles(self) -> dict[str, list[Any]]:
        roles = self.roles | given(by=names(self.grouping.by) or None)
        return {role: [column(str(name)) for name in columns] for role, columns in roles.items()}

    def run(self, *, dry: bool = False, plan: bool = False) -> None:
        private = "epsilon" in self.terms
        note_missing_units(**{name: self.arguments.get(name) for name in ("span", "step", "per")})
        with _as_flags():
            arguments = self._table_arguments()
            design = TableDesign.among(arguments) if private else None
            tally = plain_tally(arguments, self.plain_alpha) if design is None else design.summary
            if tally.question.endless and not (dry or plan):
                check_end(None, self.until, self.live.follow)
            self._open(["-"], None)  # the reader checks its flags; nothing is read
        if plan and design is not None:
            print(design.plan.to_json() if self.output.as_json else printable(design.plan))
            return
        self.keeping.check_paths(
            self.files, private=private, follow=self.live.follow, ledger=self.ledger, **self.output.paths
        )
        self.reading.note_calendar(self.arguments["calendar"])
        self._open(self.live.must_exist(self.files), None)  # that the files exist, before any is written
        if dry:
            dry_run(self._open(self.files, None), self._roles, tally.schedule, as_json=self.output.as_json)
            return
        ledger = None if self.ledger is None else Ledger(self.ledger, self.budget)
        fresh = tally if design is None else TableEngine(design, ledger, self._description())
        for caution in fresh.cautions() if isinstance(fresh, TableEngine) else ():
            warnings.warn(caution, stacklevel=1)
        flags = self.reading.flags() | self._asked() | self.terms
        if self.live.follow:
            request = self.reading.request(**self._read_arguments())
            sources = Sources(self.files, request, self.reading.kafka_config, self.counts, self._add)
            self.live.run(
                sources, self.keeping, fresh, flags, ledger, partial(_page, GrowingTable(self.output))
            )
            return
        feeding = self.keeping.fed(
            fresh,
            partial(self._open, self.files),
            flags,
            ledger,
            still_growing=self.until is not None,
            add=self._add,
        )
        with row_warnings(shown=self.counts or not private), feeding as (target, log, checkpoint):
            report_rows(log, private=private, asked=self.counts)
            self._answer(target, checkpoint)

    def _table_arguments(self) -> dict[str, Any]:
        usual = {"delta": 1e-6, "confidence": 0.95, "max_groups": None, "per": None, "memory": None}
        columns = {
            "user": self.roles.get("user"),
            "by": names(self.grouping.by) or None,
            "time": ",".join(map(str, self.roles["time"])) if "time" in self.roles else None,
            "groups": self.grouping.listed(self.reading.keep_spaces),
        }
        return usual | columns | self.arguments | self.terms | {"metrics": self.metrics}

    def _asked(self) -> dict[str, Any]:
        return given(**self.asked, **vars(self.grouping), **self.arguments)

    def _description(self) -> str:
        """What a ledger lists the spend as: the flags that say what was asked."""
        asked = self._asked() | {"where": self.reading.where or (), "groups": (), "memory": ()}
        each = (
            (name, v)
            for name, values in asked.items()
            for v in (values if isinstance(values, list | tuple) else [values])
        )
        return " ".join(flag_name(name) + ("" if value is True else f" {value}") for name, value in each)

    def _read_arguments(self) -> dict[str, Any]:
        weights = {"min_weight": -MAX_MASS, "max_weight": MAX_MASS} if "weight" in self.roles else {}
        return self._roles | weights | self.limits

    def _open(self, files: list[str], position: Any) -> Log:
        return self.reading.open(
            files, private=not self.no_privacy, resume=position, **self._read_arguments()
        )

    def _add(self, tally: Tally, batch: Batch) -> None:
        users, groups = (
            [] if table is None else [spellings("a column", each) for each in table.columns]
            for table in (batch.users, batch.groups)
        )
        amounts = () if batch.amounts is None else batch.amounts.T
        block = Block(
            len(batch),
            users,
            groups,
            None if batch.times is None else batch.times.view(np.int64),
            {} if batch.weights is None else {str(self.roles["weight"][0]): batch.weights},
            dict(zip(self.roles.get("metric", ()), amounts, strict=True)),
            {
                name: sketch.encoding.events(items_of(batch), batch.weights, sketch.weight_rule)
                for name, sketch in tally.prototypes.items()
            },
        )
        tally.add([block])

    def _show(self, table: TableEngine, until: Any) -> None:
        table.releases(until, self.output.show)
        if table.publisher.replayed:
            what = "This was" if table.schedule is None else f"{table.publisher.replayed:,} windows were"
            note(f"{what} released earlier, without any later rows.")

    def _answer(self, target: Target, checkpoint: Checkpoint | None) -> None:
        if isinstance(target, TableEngine):
            to_files = any(self.output.paths.values())
            release_until(target, self.until, partial(self._show, target), checkpoint, at_once=to_files)
        elif isinstance(target, Tally):
            self.output.show(plain_result(target))


def _page(table: GrowingTable, target: Any, windows: range) -> Page:
    """The lines of windows that have just closed."""
    if isinstance(target, TableEngine):
        result = target.releases(as_datetime(target.schedule.bounds(windows[-1])[1]), lambda given: given)
        result = replace(result, windows=result.windows[-len(windows) :])
    else:
        result = plain_result(target, windows)
        target.expire(windows.stop)
    return table.page(result)


@contextmanager
def _as_flags() -> Iterator[None]:
    """The library's refusals name its arguments. Here they are flags."""
    try:
        with usage():
            yield
    except UsageError as error:
        message = str(error).replace("needs user=. To count keys", "needs --user. To count keys")
        message = message.replace("Sketched(DistinctCount(), key=...)", "replay --stat distinct --by")
        message = _ARGUMENTS.sub(lambda match: f"{flag_name(match[1])} ", message)
        raise UsageError(re.sub(r" ([ .,])", r"\1", message)) from None
