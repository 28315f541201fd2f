"""`dpstream replay`: its flags. `_job` does the work."""

from dataclasses import fields
from typing import Annotated, Any

from . import _options as flags
from ._flag_groups import with_groups
from ._format_options import Counts, DryRun, Files, Reading
from ._job import Columns, Job
from ._options import given, option, privacy_terms, usage
from ._running.keeping import Keeping
from ._running.live import Live
from ._statistic import Statistic
from ._tables.job import Grouping

_Key = Annotated[
    list[str] | None,
    option(
        "Columns",
        "--key",
        "COL[,COL...]",
        "By name, or by number from 1. Any COL may be A|B: the first that is not missing.",
    ),
]
_Weight = Annotated[
    str | None,
    option("Columns", "--weight", "COL", "Whole numbers; a negative one deletes. Default: 1 a row."),
]
_Value = Annotated[str | None, option("Columns", "--value", "COL", "For lis: the numbers.")]
_Edge = Annotated[
    list[str] | None, option("Columns", "--edge", "U,V,COST", "For mst: the ends and the cost.")
]
_Release = Annotated[
    str | None,
    option(
        "Keeping",
        "--release",
        "NAME",
        "A checkpoint repeats its release; a new NAME spends --epsilon on a new one.",
    ),
]


@with_groups
def replay(
    *,
    files: Files,
    stat: flags.Which,
    p: flags.P = None,
    max_keys: flags.MaxKeys = None,
    vertices: flags.Vertices = None,
    max_cost: flags.MaxCost = None,
    non_strict: flags.NonStrict = False,
    key: _Key = None,
    weight: _Weight = None,
    value: _Value = None,
    edge: _Edge = None,
    time: flags.Time = None,
    grouping: Grouping,
    epsilon: flags.Epsilon = None,
    delta: flags.Delta = None,
    mechanism: flags.Mechanism = None,
    no_privacy: flags.NoPrivacy = False,
    max_weight: flags.MaxWeight = None,
    max_value: flags.MaxValue = None,
    allow_measured: flags.AllowMeasured = False,
    ledger: flags.LedgerFile = None,
    budget: flags.BudgetTotal = None,
    alpha: flags.Alpha = None,
    memory: flags.Memory = None,
    confidence: flags.Confidence = None,
    last: flags.Last = None,
    span: flags.Span = None,
    step: flags.Step = None,
    start: flags.Start = None,
    end: flags.End = None,
    calendar: flags.Calendar = None,
    until: flags.Until = None,
    live: Live,
    plot: flags.Plot = None,
    keeping: Keeping,
    release: _Release = None,
    reading: Reading,
    as_json: flags.Json = False,
    output: flags.OutputFile = None,
    counts: Counts = False,
    dry_run: DryRun = False,
) -> None:
    """Read a log of events and release one statistic, or a series of windows.

    Examples:

    dpstream replay docks.csv.gz --stat l0 --key bike,station --weight change --epsilon 1

    dpstream replay prices.csv --stat lis --value price --last 2500 --epsilon 1

    dpstream replay visits.jsonl --stat distinct --key user --time at --span 7d --step 1d \
--start 2024-01-01 --end 2024-04-01 --epsilon 1 --plot users.png
    """
    values = dict(locals())
    for name in "key", "edge", "time":  # given twice, a list goes on rather than starts again
        values[name] = ",".join(values[name]) if values[name] else None

    def those_of(cls: Any) -> dict[str, Any]:
        return {field.name: values[field.name] for field in fields(cls)}

    terms = privacy_terms(
        no_privacy,
        optional=dry_run,
        epsilon=epsilon,
        delta=delta,
        mechanism=mechanism,
        confidence=confidence,
        memory=memory,
        max_value=max_value,
        allow_measured=allow_measured,
        ledger=ledger,
        budget=budget,
        release=release,
        until=until,
        plot=plot,
    )
    with usage():
        job = Job(
            files=files,
            statistic=Statistic(**those_of(Statistic)),
            columns=Columns(**those_of(Columns)),
            grouping=grouping,
            output=output,
            reading=reading,
            keeping=keeping,
            live=live,
            no_privacy=no_privacy,
            as_json=as_json,
            counts=counts,
            **{name: terms.pop(name, None) for name in ("ledger", "budget", "release", "until", "plot")},
            terms=terms | given(alpha=alpha, max_weight=max_weight),
        )
    job.run(dry=dry_run)
