"""`dpstream table`: its flags. `job` does the work."""

from typing import Annotated, Any

import typer

from dpstream.metrics import Count, Mean, Total, Users
from dpstream.privacy._tables.question import Metric

from .. import _options as flags
from .._flag_groups import with_groups
from .._format_options import Counts, DryRun, Files, Reading
from .._options import UsageError, given, option, privacy_terms, usage
from .._running.keeping import Keeping
from .._running.live import Live
from .job import Grouping, TableJob, names
from .output import Output

_User = Annotated[
    list[str] | None,
    option("Who", "--user", "COL[,COL]", "Identifies a person, all of whose rows are protected."),
]
_Per = Annotated[
    str | None, option("Who", "--per", "1d", "Protect a user's rows of one such period, not all of them.")
]
_PerEvent = Annotated[bool, option("Who", "--per-event", None, "Protect single rows, and not people.")]
_Metric = Annotated[
    list[str] | None,
    option(
        "Table",
        "--metric",
        "METRIC",
        "users, count[:LIMIT], total:COL[:LIMIT] or mean:COL:LOW:HIGH[:LIMIT]. Repeat it for more. "
        "LIMIT is what one user adds to one group, and is chosen privately if left out.",
    ),
]
_MaxGroups = Annotated[
    int | None, option("Table", "--max-groups", "K", "The groups that one user is expected in, at most.")
]
_Weight = Annotated[
    str | None, option("Table", "--weight", "COL", "How many times a row counts; a negative number deletes.")
]
_Memory = Annotated[
    str | None, option("Keeping", "--memory", "512MB", "Past this, the state spills to temporary files.")
]
_Epsilon = Annotated[
    float | None, option("Privacy", "--epsilon", "E", "The privacy loss of the whole table.")
]
_Plan = Annotated[bool, typer.Option("--plan", help="Say what would be done, and read nothing.")]


@with_groups
def table(
    *,
    files: Files,
    user: _User = None,
    per: _Per = None,
    per_event: _PerEvent = False,
    metric: _Metric = None,
    grouping: Grouping,
    max_groups: _MaxGroups = None,
    weight: _Weight = None,
    epsilon: _Epsilon = None,
    delta: flags.Delta = None,
    confidence: flags.Confidence = None,
    no_privacy: flags.NoPrivacy = False,
    ledger: flags.LedgerFile = None,
    budget: flags.BudgetTotal = None,
    time: flags.Time = None,
    span: flags.Span = None,
    step: flags.Step = None,
    start: flags.Start = None,
    end: flags.End = None,
    calendar: flags.Calendar = None,
    until: flags.Until = None,
    live: Live,
    plot: flags.Plot = None,
    keeping: Keeping,
    memory: _Memory = None,
    reading: Reading,
    as_json: flags.Json = False,
    output: flags.OutputFile = None,
    plan: _Plan = False,
    counts: Counts = False,
    dry_run: DryRun = False,
) -> None:
    """Publish metrics by group, protecting everything that one user did.

    Examples:

    dpstream table flights.csv --user tailnum --by dest --metric users --metric count --epsilon 1

    dpstream table visits.jsonl --user id --per 1d --by country --metric users --time at --span 7d \
--step 1d --start 2024-01-01 --end 2024-04-01 --epsilon 1 --output weekly.csv
    """
    if bool(user) == per_event:
        raise UsageError(
            "--user and --per-event conflict. Drop one of them."
            if per_event
            else "Say who is protected: --user COL for people, or --per-event for single rows."
        )
    if not metric:
        raise UsageError("Pass at least one --metric, such as --metric users or --metric count.")
    terms = privacy_terms(
        no_privacy,
        optional=dry_run,
        epsilon=epsilon,
        delta=delta,
        confidence=confidence,
        ledger=ledger,
        budget=budget,
        until=until,
        plot=plot,
        plan=plan,
    )
    with usage():
        metrics = _metrics(metric, weight)
        amounts = [each.column for each in metrics.values() if isinstance(each, Total | Mean)]
        roles = {"user": names(user), "weight": weight and [weight], "time": names(time), "metric": amounts}
        windows = {"span": span, "step": step, "start": start, "end": end, "calendar": calendar}
        job = TableJob(
            files=files,
            metrics=metrics,
            grouping=grouping,
            roles={role: list(dict.fromkeys(columns)) for role, columns in roles.items() if columns},
            arguments=windows | given(per=per, max_groups=max_groups, memory=memory),
            asked=given(user=user, per_event=per_event, metric=metric, weight=weight, time=time),
            reading=reading,
            keeping=keeping,
            live=live,
            terms={name: terms[name] for name in ("epsilon", "delta", "confidence") if name in terms},
            no_privacy=no_privacy,
            ledger=ledger,
            budget=budget,
            until=until,
            output=Output(as_json, output, plot),
            counts=counts,
        )
    job.run(dry=dry_run, plan=plan)


def _metrics(texts: list[str], weight: str | None) -> dict[str, Metric]:
    metrics: dict[str, Metric] = {}
    for text in texts:
        name, metric = _metric(text, weight)
        if name in metrics:
            raise UsageError(f"two of the metrics would both be named {name}. Ask for it once.")
        metrics[name] = metric
    return metrics


def _metric(text: str, weight: str | None) -> tuple[str, Metric]:
    """The numbers are taken from the end, so that a column's name may hold a colon.

    >>> _metric("mean:a:b:-5:120", None)
    ('mean_a:b', Mean(column='a:b', low=-5.0, high=120.0, limit=None, weight=None))
    """
    kind, *parts = text.strip().split(":")
    kind, numbers = kind.lower(), list[Any]()
    columns, most = {"count": (0, 1), "total": (1, 1), "mean": (1, 3)}.get(kind, (0, 0))
    while len(parts) > columns and len(numbers) < most and _is_number(parts[-1]):
        numbers.insert(0, float(parts.pop()))
    column = ":".join(parts).strip()
    if kind == "users" and not parts:
        return kind, Users(weight)
    if kind == "count" and not parts:
        return kind, Count(*numbers, weight=weight)
    if kind == "total" and column:
        return f"total_{column}", Total(column, *numbers, weight=weight)
    if kind == "mean" and column and len(numbers) >= 2:
        return f"mean_{column}", Mean(column, *numbers, weight=weight)
    raise UsageError(
        f"--metric {text} is not users, count[:LIMIT], total:COL[:LIMIT] or mean:COL:LOW:HIGH[:LIMIT]."
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
