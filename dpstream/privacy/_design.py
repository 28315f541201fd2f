"""From a promise to a contract and a mechanism. Everything here depends on public parameters alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, Generic, Self, TypeVar

from sketches import Contract
from sketches._core.contract import FLOAT_ERROR
from sketches._core.params import real
from sketches._core.protocols import Releasable
from sketches._core.sizing import largest
from sketches._core.table import MIN_DELTA

from ._mechanisms.base import Goal, Mechanism
from ._mechanisms.direct import Direct
from ._mechanisms.paper import Cauchy, Laplace
from ._mechanisms.purified import Purified, Support
from ._mechanisms.smooth import Smooth
from ._plan import Plan, plan_of
from ._terms import Terms, exactly

_Summary = TypeVar("_Summary", bound=Releasable)
_KINDS: dict[str, type[Mechanism]] = {
    "smooth": Smooth,
    "laplace": Laplace,
    "cauchy": Cauchy,
    "direct": Smooth,
}
_PROBE_ETA = 1e-9  # what a template is asked for when only a deterministic one will do


def _goal(terms: Terms) -> Goal:
    # Rounded down, so that float error never spends more than the exact share.
    return Goal(terms.epsilon_each, float(terms.delta_each) * (1 - 1e-12), 1 - terms.confidence)


def _setting(terms: Terms, randomised: bool) -> tuple[type[Mechanism], Goal, Support | None]:
    """The mechanism for these terms and its goal; an error if the combination is not proved."""
    kind, goal = _KINDS[terms.mechanism], _goal(terms)
    if kind is Cauchy and randomised:
        raise ValueError(
            'mechanism "cauchy" is proved for deterministic algorithms only. Use "smooth" or "laplace"; for '
            'pure privacy, "direct", delta=0 with max_value, or alpha=0.'
        )
    if goal.delta or not (randomised or kind is Laplace):
        return kind, goal, None
    subject = "a randomised algorithm" if randomised else 'mechanism "laplace"'
    others = 'mechanism "direct", alpha=0' if randomised else 'mechanism "smooth" or "cauchy"'
    if terms.releases > 1:
        raise ValueError(
            f"delta=0 with {subject} is proved for one release only. Use {others}, or delta > 0."
        )
    if terms.max_value is None:
        raise ValueError(
            f"delta=0 with {subject} needs a public max_value. Give one, or use {others}, or delta > 0."
        )
    support = Support(goal, terms.alpha, terms.max_value)
    return kind, support.inner_goal, support


def _solve(
    terms: Terms, randomised: bool, contract_at: Callable[[float, float], Contract]
) -> tuple[float, float]:
    """The loosest accuracy, and the failure rate, at which `contract_at` still keeps the promise."""
    kind, goal, support = _setting(terms, randomised)
    eta = kind.max_eta(goal) if randomised else 0.0
    if randomised and eta < MIN_DELTA:
        raise ValueError(f"these terms need a failure rate below {MIN_DELTA}. Raise delta, or use alpha=0.")

    def keeps_promise(accuracy: float) -> bool:
        contract = contract_at(accuracy, eta)
        if contract.rho > kind.max_rho(goal):
            return False
        mechanism = kind(goal, contract, Fraction(1))
        return (Purified(mechanism, support) if support else mechanism).band.within(terms.alpha)

    return largest(keeps_promise, 0.0, terms.alpha, 50) * (1 - 1e-9), eta


@lru_cache(maxsize=256)
def accuracy_for(terms: Terms, randomised: bool) -> tuple[float, float]:
    """The rho and eta to ask of an algorithm."""
    return _solve(terms, randomised, lambda rho, eta: Contract(rho, 0.0, eta))


def mechanism_for(terms: Terms, contract: Contract, sensitivity: object) -> Mechanism:
    """The mechanism for an estimate with this contract. The proof's preconditions are checked here."""
    real("sensitivity", sensitivity, at_least=1e-100, at_most=1e100)
    real("the additive error", contract.tau, at_least=0, at_most=1e100)
    kind, goal, support = _setting(terms, contract.eta > 0)
    if contract.eta > kind.max_eta(goal) or contract.rho > max(kind.max_rho(goal), 0):
        raise ValueError(
            f'mechanism "{terms.mechanism}" is proved here for rho <= {kind.max_rho(goal):.3g} and '
            f"eta <= {kind.max_eta(goal):.3g}, but the sketch states {contract}."
        )
    mechanism = kind(goal, contract, exactly(sensitivity))
    mechanism = Purified(mechanism, support) if support else mechanism
    # An exact answer in floating point still has a relative error, which the noise multiplies.
    exact = contract.rho <= FLOAT_ERROR and not contract.rounding
    if not mechanism.band.within(max(terms.alpha, 1e-3) if exact else terms.alpha):
        raise ValueError(f"the sketch states {contract}, which is too loose for alpha={terms.alpha}.")
    return mechanism


@dataclass(frozen=True)
class Design(Generic[_Summary]):
    """A summary that is accurate enough for the terms, and the mechanism that goes with it."""

    terms: Terms
    summary: _Summary
    mechanism: Mechanism
    #: What `summary` was tuned from; None if it was restored.
    template: _Summary | None = None

    @classmethod
    def of(cls, terms: Terms, template: _Summary, sharing: str | None = None) -> Self:
        """For a copy of `template` with a fresh secret seed.

        `sharing` names what else is released from that seed beside the `releases`: "windows" or "groups".
        """
        if sharing and not terms.delta and terms.max_value is None:
            # So that the refusal is that of several releases, and does not ask for a max_value in vain.
            cls.of(replace(terms, releases=max(terms.releases, 2)), template)
        summary = _tune_direct(terms, template) if terms.mechanism == "direct" else _tune(terms, template)
        summary.make_private(terms.max_weight)
        mechanism = _mechanism_of(terms, summary)
        if sharing and mechanism.one_release_a_seed:
            raise ValueError(
                f"delta=0 with these terms is proved for one release only, and the {sharing} share a seed. "
                'Use mechanism "direct", alpha=0 with mechanism "smooth", or delta > 0.'
            )
        return cls(terms, summary, mechanism, template)

    @classmethod
    def restored(cls, saved: dict[str, Any], summary: _Summary) -> Self:
        terms = Terms.restored(saved)
        return cls(terms, summary, _mechanism_of(terms, summary))

    def saved(self) -> dict[str, Any]:
        return self.terms.saved()

    @property
    def description(self) -> str:
        """What a ledger lists its spends as, unless told otherwise."""
        return (self.template or self.summary).statistic_name()

    @property
    def plan(self) -> Plan:
        return plan_of(self.terms, self.mechanism, self.summary)


def _mechanism_of(terms: Terms, summary: Releasable) -> Mechanism:
    """Without a table, "direct" is the plain Laplace mechanism, which is "smooth" at rho = 0."""
    sensitivity = summary.sensitivity(terms.max_weight)
    if terms.mechanism == "direct" and summary.contract.eta > 0:
        return Direct(_goal(terms), summary.contract, exactly(sensitivity), summary.from_direct)
    return mechanism_for(terms, summary.contract, sensitivity)


def _tune_direct(terms: Terms, template: _Summary) -> _Summary:
    goal = _goal(terms)
    noise = Direct.reach(goal, exactly(template.sensitivity(terms.max_weight)))
    summary = template.tuned_direct(terms.alpha, Direct.max_eta(goal), noise)
    if summary is None:
        raise ValueError(
            f'mechanism "direct" needs a bound that holds for every seed, and {template.statistic_name()} '
            'has none. Use "smooth" or "laplace"; for pure privacy, delta=0 with max_value, or alpha=0.'
        )
    return summary


def _tune(terms: Terms, template: _Summary) -> _Summary:
    try:
        randomised, (rho, eta) = True, accuracy_for(terms, randomised=True)
    except ValueError:
        # Only a deterministic summary will do. If this is not one, `mechanism_for` says so.
        randomised, rho, eta = False, accuracy_for(terms, randomised=False)[0], _PROBE_ETA
    summary = template.tuned(rho, eta)
    if summary.contract.rounding and summary.contract.rho <= FLOAT_ERROR:
        # Its error is all rounding, which the noise does not amplify, so it can have nearly all of alpha.
        own_rho = summary.contract.rho
        rounding, _ = _solve(terms, randomised, lambda rounding, eta: Contract(own_rho, 0.0, eta, rounding))
        summary = template.tuned(rounding, eta)
    if summary.measured and not terms.allow_measured:
        summary = template.tuned(0.0, eta)
        if summary.measured and summary.contract.eta:
            raise ValueError(
                f"{template.statistic_name()} is measured, not proved, and has no exact form. "
                "See allow_measured."
            )
    return summary
