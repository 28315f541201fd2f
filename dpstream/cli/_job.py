"""One run of `dpstream replay`: check the flags, resume, read, pay, show."""

import warnings
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from dpstream import Ledger
from dpstream._time.units import as_datetime, instant
from dpstream.metrics import Sketched
from dpstream.query._engine import Engine
from dpstream.query._plot import check_plot, plot
from dpstream.query._private_query import QueryEngine
from dpstream.query._private_series import SeriesEngine
from dpstream.replay import Log
from dpstream.window._scheduled_windows import ScheduledWindows
from sketches._core.input.events import WeightRule
from sketches._core.params import whole
from sketches._core.summary import Summary

from ._format_options import Reading
from ._options import Stat, UsageError, column, flag_name, given, note_missing_units, usage
from ._output import line_for, note, show
from ._running.checkpoint import Checkpoint, Target
from ._running.counts import report_rows, row_warnings
from ._running.dry_run import dry_run
from ._running.keeping import Keeping
from ._running.live import Live, Page, Sources
from ._running.stages import check_end, release_until
from ._statistic import Statistic, plain_alpha
from ._tables.job import Grouping, TableJob
from ._tables.output import Output

_ITEM_FLAG = {Stat.LIS: "value", Stat.MST: "edge"}
_UNATTENDED_WEIGHT = 2**40  # so that no one row can stop such a run by overflowing the counters


@dataclass(frozen=True)
class Columns:
    key: str | None
    weight: str | None
    value: str | None
    edge: str | None
    time: str | None

    def check(self, statistic: Statistic) -> None:
        stat, named = statistic.stat, given(**vars(self))
        item = _ITEM_FLAG.get(stat, "key")
        takes = {item, "time"} | (set() if stat is Stat.LIS else {"weight"})
        if extra := named.keys() - takes:
            options = " and ".join(f"--{name}" for name in sorted(takes - {"time"}))
            raise UsageError(f"--{min(extra)} does not apply to --stat {stat}, which takes {options}.")
        if stat is Stat.SUM and not named:
            raise UsageError("--stat sum needs --weight COL to add up, or --key COL to count rows.")
        if stat is not Stat.SUM and item not in named:
            raise UsageError(f"--stat {stat} needs --{item}, to name the column(s) to read.")
        if (self.time is None) != (statistic.span is None):
            raise UsageError("--time and --span go together: the column of times, and each window's length.")

    def parsed(self) -> dict[str, Any]:
        """As `read_log` takes them."""
        return {
            role: [column(part) for part in ([text] if role in ("weight", "value") else text.split(","))]
            for role, text in given(**vars(self)).items()
        }


@dataclass(frozen=True, kw_only=True)
class Job:
    """Each field is the flag of that name, or a group of them. A private run has an epsilon in `terms`."""

    files: list[str]
    statistic: Statistic
    columns: Columns
    grouping: Grouping
    output: str | None
    reading: Reading
    keeping: Keeping
    live: Live
    terms: dict[str, Any]
    no_privacy: bool
    ledger: str | None
    budget: float | None
    release: str | None
    until: str | None
    plot: str | None
    as_json: bool
    counts: bool

    def __post_init__(self) -> None:
        self.columns.check(self.statistic)
        whole("--max-weight", self.terms.get("max_weight", 1), at_least=1)
        checkpoint = self.keeping.checkpoint
        if self.output is not None and not self.grouping.by:
            raise UsageError("--output writes a table, so it needs --by. For one statistic, use --json.")
        if self.release is not None and self.grouping.by:
            raise UsageError("a table is released once, so --release does not go with --by.")
        plot = None if self.grouping.by else self.plot
        if self.statistic.span is None and (extra := given(until=self.until, plot=plot)):
            raise UsageError(f"--{min(extra)} is for a series of windows. Pass --time and --span.")
        if self.release is not None and (checkpoint is None or self.statistic.span is not None):
            raise UsageError("--release names a release from a --checkpoint, and a series names its own.")
        if self.until is not None:
            instant("--until", self.until)
            if checkpoint is None:
                raise UsageError("--until needs --checkpoint, or a later run would release and pay again.")
        if self.plot is not None:
            check_plot(self.plot)
        self.live.check(
            self.files,
            self.reading,
            self.statistic.schedule(),
            until=self.until,
            plot=self.plot,
            output=self.output,
        )

    def run(self, *, dry: bool = False) -> None:
        private, follow = "epsilon" in self.terms, self.live.follow
        if self.grouping.by:
            self._by_group(self.statistic if private else self._with_bounds()).run(dry=dry)
            return
        self.keeping.check_paths(
            self.files, private=private, follow=follow, ledger=self.ledger, plot=self.plot
        )
        note_missing_units(span=self.statistic.span, step=self.statistic.step)
        self.reading.note_calendar(self.statistic.calendar)
        statistic = self.statistic if private else self._with_bounds()
        if private and statistic.span is not None and statistic.start is not None and not dry:
            check_end(statistic.end, self.until, follow)
        with usage():
            design = statistic.design(self.keeping.checkpoint is not None, **self.terms) if private else None
            summary = (
                statistic.plain(self.terms.get("alpha"), follow=follow) if design is None else design.summary
            )
            open_log = partial(self._open, statistic, summary)
            open_log(["-"], None)  # the reader checks its flags; nothing is read
        open_log(self.live.must_exist(self.files), None)  # and that the files exist, before any is written
        if dry:
            schedule = summary.schedule if isinstance(summary, ScheduledWindows) else None
            dry_run(open_log(self.files, None), self.columns.parsed(), schedule, as_json=self.as_json)
            return
        ledger = None if self.ledger is None else Ledger(self.ledger, self.budget)
        fresh = summary if design is None else statistic.engine(design, ledger, self._description())
        for caution in fresh.cautions() if isinstance(fresh, Engine) else ():
            warnings.warn(caution, stacklevel=1)
        flags = self.reading.flags() | given(**vars(statistic), **vars(self.columns), **self.terms)
        if follow:
            request = self.reading.request(
                **self.columns.parsed(), **self._limits(statistic, summary.weight_rule)
            )
            sources = Sources(self.files, request, self.reading.kafka_config, self.counts)
            self.live.run(sources, self.keeping, fresh, flags, ledger, self._page)
            return
        feeding = self.keeping.fed(
            fresh, partial(open_log, self.files), flags, ledger, still_growing=self.until is not None
        )
        with row_warnings(shown=self.counts or not private), feeding as (target, log, checkpoint):
            report_rows(log, private=private, asked=self.counts)
            self._answer(target, checkpoint)

    def _description(self) -> str:
        """What a ledger lists the spend as: the flags that say what was asked."""
        asked = given(**vars(self.statistic), **vars(self.columns))
        words = [flag_name(name) + ("" if v is True else f" {v}") for name, v in asked.items()]
        return " ".join([*words, *(f"--where {condition}" for condition in self.reading.where or ())])

    def _by_group(self, statistic: Statistic) -> TableJob:
        """The same statistic as a table, with a sketch for each group."""
        own = {
            name: value
            for name, value in self.terms.items()
            if name in {each.name for each in fields(Sketched)}
        }
        with usage():
            template = statistic.by_count()
            metric = Sketched(template, "item", self.columns.weight, **own if "epsilon" in self.terms else {})
            rule = (
                statistic.sketch().private_rule(metric.max_weight)
                if "epsilon" in self.terms
                else template.weight_rule
            )
            shared = (
                "files",
                "grouping",
                "reading",
                "keeping",
                "live",
                "no_privacy",
                "ledger",
                "budget",
                "until",
                "counts",
            )
            windows = statistic.schedule()
            return TableJob(
                metrics={"value": metric},
                roles=self.columns.parsed() | given(weight=self.columns.weight and [self.columns.weight]),
                arguments=windows | given(memory=self.terms.get("memory")),
                asked={
                    n: v for n, v in (vars(statistic) | vars(self.columns) | own).items() if n not in windows
                },
                terms={name: value for name, value in self.terms.items() if name not in (*own, "memory")},
                output=Output(self.as_json, self.output, self.plot, statistic.label),
                limits=self._limits(statistic, rule),
                plain_alpha=plain_alpha(self.terms.get("alpha")),
                **{name: getattr(self, name) for name in shared},
            )

    def _limits(self, statistic: Statistic, rule: WeightRule) -> dict[str, Any]:
        unattended = "epsilon" in self.terms and self.reading.on_invalid in ("skip", "clip")
        rule = rule.capped(self.terms.get("max_weight", _UNATTENDED_WEIGHT if unattended else rule.high))
        limits = {} if self.columns.weight is None else {"min_weight": rule.low, "max_weight": rule.high}
        return limits | {"vertices": statistic.vertices, "max_cost": statistic.max_cost}

    def _open(self, statistic: Statistic, summary: Any, files: list[str], position: Any) -> Log:
        return self._read(files, resume=position, **self._limits(statistic, summary.weight_rule))

    def _read(self, files: list[str], **limits: Any) -> Log:
        return self.reading.open(files, private=not self.no_privacy, **self.columns.parsed(), **limits)

    def _with_bounds(self) -> Statistic:
        """Without privacy, a graph's size may come from a first pass over the files."""
        statistic = self.statistic
        if statistic.stat is not Stat.MST or None not in (statistic.vertices, statistic.max_cost):
            return statistic
        if self.live.follow:
            raise UsageError("--follow cannot know the rows to come. Pass --vertices and --max-cost.")
        with self._read(
            self.files, vertices=statistic.vertices or 2**31, max_cost=statistic.max_cost or 2**62
        ) as log:
            if log.bytes_total is None:
                raise UsageError("a pipe or a topic cannot be read twice. Pass --vertices and --max-cost.")
            vertex = cost = 1
            for edges in (batch.edges for batch in log if batch.edges is not None):
                vertex, cost = max(vertex, int(edges[:, :2].max())), max(cost, int(edges[:, 2].max()))
        return replace(
            statistic, vertices=statistic.vertices or vertex + 1, max_cost=statistic.max_cost or cost
        )

    def _page(self, target: Any, windows: range) -> Page:
        """The lines of windows that have just closed."""
        answers: list[Any]
        bounds = [(as_datetime(a), as_datetime(b)) for a, b in map(target.schedule.bounds, windows)]
        if isinstance(target, SeriesEngine):
            answers = [each.release for each in target.releases(bounds[-1][1])[-len(windows) :]]
        else:
            answers = [float(target.reading(k).raw_estimate()) for k in windows]
            target.expire(windows.stop)
        label = self.statistic.label
        return Page([line_for(a, label, self.as_json, ends) for a, ends in zip(answers, bounds, strict=True)])

    def _show_series(self, series: SeriesEngine, until: Any) -> None:
        label, windows = self.statistic.label, series.releases(until)
        for window in windows:
            show(window.release, label, self.as_json, (window.start, window.end))
        if series.publisher.replayed:
            note(f"{series.publisher.replayed:,} windows were released earlier, without any later rows.")
        if not windows:
            still = " that is still to be released" * bool(series.publisher.forgotten)
            note(f"No window{still} ends by --until, so nothing was released.")
        elif self.plot is not None:
            title = f"{label[0].upper()}{label[1:]}, epsilon {series.plan.epsilon:g} in all"
            plot(windows, self.plot, title, self.statistic.calendar)

    def _answer(self, target: Target, checkpoint: Checkpoint | None) -> None:
        label = self.statistic.label
        if isinstance(target, SeriesEngine):
            show_until = partial(self._show_series, target)
            release_until(target, self.until, show_until, checkpoint, at_once=self.plot is not None)
        elif isinstance(target, QueryEngine):
            show(target.named_release("1" if self.release is None else self.release), label, self.as_json)
            if target.publisher.replayed:
                note(
                    "This was released earlier, without any later rows. To spend again, pass --release NAME."
                )
        elif isinstance(target, ScheduledWindows):
            for start, end, value in target.estimates():
                show(value, label, self.as_json, (start, end))
        elif isinstance(target, Summary):
            show(target.query(), label, self.as_json)
