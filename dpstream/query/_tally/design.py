"""From a table's arguments to its empty state, its noise and its plan."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

from dpstream.metrics import Sketched
from dpstream.privacy._budget import Budget
from dpstream.privacy._design import Design
from dpstream.privacy._tables.allotment import VOTE_SHARE, Allotment
from dpstream.privacy._tables.plan import TablePlan, plan_of
from dpstream.privacy._tables.publisher import TablePublisher
from dpstream.privacy._tables.question import Question
from dpstream.privacy._terms import Terms, byte_count
from dpstream.window._scheduled_windows import ScheduledWindows
from sketches._core.kernels.prf import make_seed
from sketches._core.params import brief
from sketches._core.summary import Summary

from .tally import Tally

USUAL_MEMORY = 512 * 10**6
#: Names the way in which `Allotment` splits a budget. A half-released table must go on under its own.
_RULE = 1


@dataclass(frozen=True)
class TableDesign:
    """Each sketch has a share of epsilon and delta to itself, and the other metrics share the rest."""

    terms: Terms
    summary: Tally
    sketched: dict[str, Design[Any]]
    #: A table has no template. Those of its sketches are checked when it is made.
    template = None

    def __post_init__(self) -> None:
        _ = self.allotment  # which refuses terms that cannot be met

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From a constructor's arguments, by name."""
        question = Question.among(arguments)
        terms = Terms.checked(
            **{name: arguments[name] for name in ("epsilon", "delta", "confidence", "memory")}
        )
        if question.sketched and question.groups is None and terms.memory is not None:
            raise ValueError(
                "a sketch for every unlisted group has no ceiling. Pass groups=, or leave out memory=."
            )
        memory = terms.memory and max(terms.memory // (len(question.sketched) + _has_totals(question)), 1)
        sketched = {name: _sketch_design(question, name, terms, memory) for name in question.sketched}
        prototypes = {name: design.summary for name, design in sketched.items()}
        return cls(terms, Tally(question, memory or USUAL_MEMORY, make_seed(None), prototypes), sketched)

    @classmethod
    def restored(cls, saved: dict[str, Any], summary: Tally) -> Self:
        if saved["rule"] != _RULE:
            raise ValueError("the checkpoint was sized for a rule that this release does not know. Upgrade.")
        sketched = {
            name: Design.restored(saved["sketched"][name], each) for name, each in summary.prototypes.items()
        }
        self = cls(Terms.restored(saved["terms"]), summary, sketched)
        if saved["reach"] != self._reach:
            raise ValueError(
                "the rules of the table's time zone have changed how many windows a period can touch, "
                "and its noise was planned for the old number. Start a new table from the next period."
            )
        return self

    @property
    def _reach(self) -> list[int]:
        schedule, periods = self.summary.schedule, self.summary.question.periods
        return (
            [periods.windows_touched(schedule), periods.panes_touched(schedule)]
            if periods and schedule
            else []
        )

    def saved(self) -> dict[str, Any]:
        sketched = {name: design.saved() for name, design in self.sketched.items()}
        return {"terms": self.terms.saved(), "rule": _RULE, "reach": self._reach, "sketched": sketched}

    @cached_property
    def allotment(self) -> Allotment:
        question = self.summary.question
        share = (
            1 - len(self.sketched) * _share_of_a_metric(question) or 1
        )  # with no share it has no steps either
        return Allotment.best(question, float(self.terms.epsilon * share), float(self.terms.delta * share))

    @property
    def _pure(self) -> bool:
        listed = self.summary.question.groups is not None
        return (
            listed and not self.allotment.gaussian and all(d.mechanism.pure for d in self.sketched.values())
        )

    @property
    def description(self) -> str:
        question = self.summary.question
        return ", ".join(question.metrics) + (f" by {', '.join(question.by)}" if question.by else "")

    @property
    def plan(self) -> TablePlan:
        question, plans = self.summary.question, {name: design.plan for name, design in self.sketched.items()}
        groups = math.inf if question.groups is None else len(question.groups)
        nbytes = self.summary.memory * _has_totals(question) + sum(
            groups * each.max_nbytes for each in plans.values()
        )
        return plan_of(self.terms, self._pure, question, self.allotment, plans, nbytes)

    def publisher(self, budget: Budget | None, description: str) -> TablePublisher:
        sketched = {name: (design.terms, design.mechanism) for name, design in self.sketched.items()}
        question = self.summary.question
        return TablePublisher(self.terms, self._pure, budget, description, question, self.allotment, sketched)


def plain_tally(arguments: Mapping[str, Any], alpha: float) -> Tally:
    """A state that is never released privately. Its sketches have a relative error of `alpha`."""
    question, memory = Question.among(arguments), arguments["memory"]
    sketches = {
        name: _windowed(question, metric).tuned(alpha, 1e-6) for name, metric in question.sketched.items()
    }
    return Tally(
        question, USUAL_MEMORY if memory is None else byte_count("memory", memory), make_seed(None), sketches
    )


def _has_totals(question: Question) -> bool:
    return question.groups is None or len(question.sketched) < len(question.metrics)


def _share_of_a_metric(question: Question) -> Fraction:
    return (1 - Fraction(str(VOTE_SHARE)) * (question.groups is None)) / len(question.metrics)


def _windowed(question: Question, metric: Sketched) -> Summary:
    """The template of one group's state."""
    if question.schedule is None:
        template: Summary = metric.template
        return template
    return ScheduledWindows(
        metric.template, **question.windows, calendar=question.calendar, endless=question.endless
    )


def _sketch_design(question: Question, name: str, terms: Terms, memory: int | None) -> Design[Any]:
    """A row is in one group, so all the groups together cost what one does. They share a seed."""
    metric, schedule, share = question.sketched[name], question.schedule, _share_of_a_metric(question)
    if not metric.template.is_empty():
        raise ValueError(
            f"the template of {brief(name)} holds data, which the table would never see. Pass an empty one."
        )
    metric.template.reader(None)  # refuses a window by time, whose clock the table would not move
    its_terms = Terms.among(
        vars(metric),
        epsilon=terms.epsilon * share,
        delta=terms.delta * share,
        confidence=terms.confidence,
        releases=1 if schedule is None else schedule.overlap,
        memory=memory,
    )
    windows = 1 if schedule is None else len(schedule.windows)
    groups = 2 if question.groups is None else len(question.groups)
    return Design.of(its_terms, _windowed(question, metric), windows=windows, groups=groups)
