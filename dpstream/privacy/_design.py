"""A summary that is accurate enough for the terms, and the mechanism that goes with it."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, Self, TypeVar

from sketches._core.protocols import Releasable

from ._budget import Budget
from ._calibrate import Rule, mechanism_of, promised
from ._mechanisms.base import Mechanism
from ._plan import Plan, plan_of
from ._publisher import Publisher
from ._sizing import Sizing
from ._terms import Terms

_Summary = TypeVar("_Summary", bound=Releasable)


@dataclass(frozen=True)
class Design(Generic[_Summary]):
    terms: Terms
    rule: Rule
    summary: _Summary
    mechanism: Mechanism
    #: What `summary` was tuned from; None if it was restored.
    template: _Summary | None = None

    @classmethod
    def of(
        cls, terms: Terms, template: _Summary, *, windows: int = 1, groups: int = 1, unplanned: bool = False
    ) -> Self:
        """For a copy of `template` with a fresh secret seed.

        Some proofs need to know of everything that is released from that seed. So say if it serves several
        `windows` of a series, several `groups` with a copy of the summary each, or `unplanned` releases
        beyond those in the terms.
        """
        sharing = "windows" if windows > 1 else "groups" if groups > 1 else None
        if sharing and not terms.delta and terms.max_value is None:
            # So that the refusal is that of several releases, and does not ask for a max_value in vain.
            cls.of(replace(terms, releases=max(terms.releases, 2)), template)
        rule, summary = Sizing(terms, template, groups, alone=not (sharing or unplanned)).best()
        summary.make_private(terms.max_weight)
        mechanism = promised(terms, mechanism_of(terms, rule, summary))
        if sharing and mechanism.planned_only:
            raise ValueError(
                f"delta=0 with these terms is proved for one release only, and the {sharing} share a seed. "
                'Use mechanism "direct", alpha=0 with mechanism "smooth", or delta > 0.'
            )
        return cls(terms, rule, summary, mechanism, template)

    @classmethod
    def restored(cls, saved: dict[str, Any], summary: _Summary) -> Self:
        """What was saved without a rule goes on under the plain one, which it was sized for."""
        terms = Terms.restored({name: value for name, value in saved.items() if name != "rule"})
        rule = Rule.restored(saved["rule"]) if saved.get("rule") else Rule(terms.mechanism)
        return cls(terms, rule, summary, promised(terms, mechanism_of(terms, rule, summary)))

    def saved(self) -> dict[str, Any]:
        return self.terms.saved() | {"rule": asdict(self.rule)}

    def publisher(self, budget: Budget | None, description: str) -> Publisher:
        return Publisher(self.terms, self.mechanism, budget, description)

    @property
    def description(self) -> str:
        """What a ledger lists its spends as, unless told otherwise."""
        return (self.template or self.summary).statistic_name()

    @property
    def plan(self) -> Plan:
        return plan_of(self.terms, self.rule, self.mechanism, self.summary)
