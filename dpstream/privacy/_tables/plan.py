"""What a private table will do, known before any data."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass

from dpstream.metrics import Mean, Users

from .._plan import Plan, accuracy_of, size
from .._release import figure
from .._terms import Terms
from .allotment import Allotment, Measure, Vote
from .bounding import points_in_one
from .estimates import reach
from .question import Question


@dataclass(frozen=True, kw_only=True)
class MetricPlan:
    """`bound` is the norm to which a user is scaled down, or None if it is chosen privately.

    `deviation` is that of the noise on one value, for that bound or else for a bound of 1. For a mean it is
    that on the number of rows. A sketch has neither. `words` says it all for people.
    """

    bound: float | None
    deviation: float | None
    words: str


@dataclass(frozen=True, kw_only=True)
class TablePlan:
    """Public facts about a table. `str()` explains them.

    The whole table, with all its windows, is (`epsilon`, `delta`)-private for what is `protected`, which can
    affect `releases` windows. `threshold` is the noisy vote that an unlisted group needs.
    """

    epsilon: float
    delta: float
    confidence: float
    protected: str
    releases: int
    noise: str
    threshold: float | None
    groups: str
    metrics: dict[str, MetricPlan]
    max_nbytes: float

    def to_json(self) -> str:
        """The fields as one JSON object, with null for a `max_nbytes` that has no ceiling."""
        return json.dumps(asdict(self) | ({"max_nbytes": None} if self.max_nbytes == math.inf else {}))

    def __str__(self) -> str:
        shares = f", over the {self.releases:,} windows that this can affect" * (self.releases > 1)
        ceiling = (
            "it grows with the sketches"
            if self.max_nbytes == math.inf
            else f"at most {size(self.max_nbytes)}"
        )
        return "\n".join(
            [
                f"Protected: {self.protected}.",
                f"Privacy: epsilon {self.epsilon:g} and delta {self.delta:g} in all{shares}.",
                f"Groups: {self.groups}.",
                *(f"{name}: {metric.words}." for name, metric in self.metrics.items()),
                f"Intervals: at {self.confidence * 100:.10g}% confidence. They cover the noise, but not what "
                "bounding takes away, which is often the larger error.",
                f"Memory: {ceiling}. Totals that do not fit go to temporary files.",
                "Assumed: under 2^34 users, periods or single rows in a group and window; no two keys "
                "with one secret 64-bit code; and a stream that does not depend on the releases.",
            ]
        )


def plan_of(
    terms: Terms,
    pure: bool,
    question: Question,
    allotment: Allotment,
    sketched: Mapping[str, Plan],
    nbytes: float,
) -> TablePlan:
    vote, metrics = (
        allotment.vote,
        {m.name: _measured(question, m, terms.confidence) for m in allotment.measures},
    )
    for name, plan in sketched.items():
        words = f"a sketch a group ({plan.structure}), with epsilon {plan.epsilon:.3g}; {accuracy_of(plan)}"
        metrics[name] = MetricPlan(bound=None, deviation=None, words=words)
    if vote is not None and vote.shared_with is not None:
        deviation = vote.threshold.noise.deviation * vote.bound
        words = (
            f"the noisy vote itself, whose noise has deviation {figure(deviation)}. Its interval ignores "
            "that a group near the threshold shows only if its noise is high"
        )
        metrics[vote.shared_with] = MetricPlan(bound=vote.bound, deviation=deviation, words=words)
    return TablePlan(
        epsilon=float(terms.epsilon),
        delta=0.0 if pure else float(terms.delta),
        confidence=terms.confidence,
        protected=protected(question),
        releases=allotment.windows_touched,
        noise="gaussian" if allotment.gaussian else "laplace",
        threshold=None if vote is None else _threshold(vote),
        groups=_groups(question, vote),
        metrics={name: metrics[name] for name in question.metrics},
        max_nbytes=nbytes,
    )


def protected(question: Question) -> str:
    if not question.user:
        return "one row (an event, and not a user), added or removed"
    rows = f"all the rows of one user ({', '.join(question.user)})"
    if question.per is None:
        return f"{rows}, added or removed"
    first = question.windows.get("start", "1970-01-01")
    zone = f" in {question.calendar}" if question.calendar else ""
    return (
        f"{rows} in one period of {question.per}, added or removed. Periods are counted from "
        f"{first}{zone}, and a user who is active in k of them has up to k times the loss"
    )


def _threshold(vote: Vote) -> float:
    return vote.threshold.points / float(points_in_one(vote.bound))


def _groups(question: Question, vote: Vote | None) -> str:
    if vote is None:
        listed = len(question.groups or ())
        return (
            f"the {listed:,} listed, all shown; rows of other groups are left out" if question.by else "none"
        )
    spread = f"A user votes for at most {vote.most:,} groups" if question.user else "Each row has a vote of 1"
    if question.user and vote.shared_with is None:
        spread += f", and gives 1/{'sqrt(t)' if vote.power == 2 else 't'} to each of t"
    return f"those whose noisy vote reaches {figure(_threshold(vote))}. {spread}"


def _measured(question: Question, measure: Measure, confidence: float) -> MetricPlan:
    fixed = None if measure.scan else float(measure.candidates[0])
    sheets = question.schedule.panes_each if question.schedule and measure.by_pane else 1
    noise, bound = measure.noises[0], fixed or 1.0
    deviation = noise.deviation * bound * math.sqrt(sheets)

    def words() -> Iterator[str]:
        what = "rows" if isinstance(measure.metric, Mean) else "share"
        where = (
            "" if question.time is None else " of a window" if measure.across else " of a period in a pane"
        )
        who = f"each user's {what}{where} is" if question.user else "each row is"
        norm = f"an L{measure.power} norm over groups of " if question.by and question.user else ""
        if not (isinstance(measure.metric, Users) and not question.by):
            yield f"{who.replace('rows is', 'rows are')} bounded to {norm}{figure(fixed) if fixed else 'B'}"
        if fixed is None:
            yield "B is chosen privately"
        times, on = "" if fixed else " B", " on the number of rows" * isinstance(measure.metric, Mean)
        within = reach(noise, [bound] * sheets, 1 - confidence)
        kind = "Gaussian" if noise.gaussian else "Laplace"
        yield f"{kind} noise{on} of deviation {figure(deviation)}{times}, within {figure(within)}{times}"

    return MetricPlan(bound=fixed, deviation=deviation, words="; ".join(words()))
