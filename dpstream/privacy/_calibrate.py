"""From terms, a rule and a summary's contract to a mechanism. It reads public parameters alone."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, cast

from sketches import Contract
from sketches._core.contract import FLOAT_ERROR
from sketches._core.params import flag, real
from sketches._core.protocols import Releasable
from sketches._core.sizing import largest
from sketches._core.table import MIN_DELTA

from ._mechanisms.base import Mechanism
from ._mechanisms.curve import Curve
from ._mechanisms.direct import Direct
from ._mechanisms.errors import Tail
from ._mechanisms.exact_while_small import SHARE, ExactWhileSmall, SizeTest
from ._mechanisms.goal import Goal
from ._mechanisms.paper import Cauchy, Laplace
from ._mechanisms.purified import Purified, Support
from ._mechanisms.smooth import Smooth
from ._terms import Terms, exactly

_KINDS: dict[str, type[Mechanism]] = {
    "smooth": Smooth,
    "laplace": Laplace,
    "cauchy": Cauchy,
    "direct": Smooth,
}


@dataclass(frozen=True)
class Rule:
    """How the noise is calibrated. It is chosen from public parameters, and saved with the state."""

    #: The mechanism for the table: the one that the user named, or the one that "auto" picked.
    family: str
    gaussian: bool = False
    #: Whether exact counts are released as such, where the test for them is cheap enough.
    test: bool = False
    #: Whether the noise rests on the whole tail curve.
    curve: bool = False
    #: Whether the table was fitted to memory or to its curve, so that the plan shows the alpha it reaches.
    fitted: bool = False

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Rule":
        flags = {name: flag(name, value) for name, value in saved.items() if name != "family"}
        if saved["family"] not in _KINDS or (flags["gaussian"] and flags["curve"]):
            raise ValueError("the checkpoint was sized for a rule that this release does not know. Upgrade.")
        return cls(saved["family"], **flags)


def _goal(terms: Terms, rule: Rule) -> Goal:
    return Goal.each(terms.epsilon, terms.delta, terms.releases, 1 - terms.confidence, rule.gaussian)


def _least_goal(terms: Terms, rule: Rule) -> Goal:
    """What is sure to be left for the table, whatever its size makes the test cost."""
    goal = _goal(terms, rule)
    return goal.after(goal.part(SHARE), goal.delta * SHARE) if rule.test else goal


def gaussian_errs_less(terms: Terms) -> bool:
    if not terms.delta:
        return False
    laplace, gaussian = (_goal(terms, Rule("smooth", gaussian)) for gaussian in (False, True))
    return gaussian.epsilon > 0 and gaussian.deviation < laplace.deviation


def _setting(
    terms: Terms, rule: Rule, goal: Goal, randomised: bool
) -> tuple[type[Mechanism], Goal, Support | None]:
    """The mechanism for these terms and its goal; an error if the combination is not proved."""
    kind = _KINDS[rule.family]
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


def solve(
    terms: Terms, rule: Rule, randomised: bool, contract_at: Callable[[float, float], Contract]
) -> tuple[float, float]:
    """The loosest accuracy, and the failure rate, at which `contract_at` still keeps the promise."""
    kind, goal, support = _setting(terms, rule, _least_goal(terms, rule), randomised)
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
def accuracy_for(terms: Terms, rule: Rule, randomised: bool) -> tuple[float, float]:
    """The rho and eta to ask of an algorithm."""
    return solve(terms, rule, randomised, lambda rho, eta: Contract(rho, 0.0, eta))


def mechanism_for(
    terms: Terms,
    rule: Rule,
    contract: Contract,
    sensitivity: object,
    tail: Tail | None = None,
    goal: Goal | None = None,
) -> Mechanism:
    """The mechanism for an estimate with this contract, however accurate. It checks the preconditions."""
    real("sensitivity", sensitivity, at_least=1e-100, at_most=1e100)
    real("the additive error", contract.tau, at_least=0, at_most=1e100)
    kind, goal, support = _setting(terms, rule, goal or _goal(terms, rule), contract.eta > 0)
    if rule.curve and tail is not None:
        return Curve(goal, contract, exactly(sensitivity), tail, terms.releases)
    if contract.eta > kind.max_eta(goal) or contract.rho > max(kind.max_rho(goal), 0):
        raise ValueError(
            f'mechanism "{rule.family}" is proved here for rho <= {kind.max_rho(goal):.3g} and '
            f"eta <= {kind.max_eta(goal):.3g}, but the sketch states {contract}."
        )
    if kind is Smooth and not support:
        return Smooth(goal, contract, exactly(sensitivity), tail)
    mechanism = kind(goal, contract, exactly(sensitivity))
    return Purified(mechanism, support) if support else mechanism


def promised(terms: Terms, mechanism: Mechanism) -> Mechanism:
    """The mechanism, if it is as accurate as the terms ask."""
    contract = mechanism.contract
    # An exact answer in floating point still has a relative error, which the noise multiplies.
    exact = contract.rho <= FLOAT_ERROR and not contract.rounding
    if not mechanism.band.within(max(terms.alpha, 1e-3) if exact else terms.alpha):
        raise ValueError(f"the sketch states {contract}, which is too loose for alpha={terms.alpha}.")
    return mechanism


def direct_needs(terms: Terms, rule: Rule, sensitivity: object) -> tuple[float, float]:
    """The eta, and the noise, that a table for "direct" must be sized for."""
    goal = _least_goal(terms, rule)
    return Direct.max_eta(goal), Direct.reach(goal, exactly(sensitivity))


def mechanism_of(terms: Terms, rule: Rule, summary: Releasable) -> Mechanism:
    """The mechanism for a summary that was sized for this rule, now or before it was saved."""
    goal, contract, sensitivity = _goal(terms, rule), summary.contract, summary.sensitivity(terms.max_weight)
    tail = (
        cast(Tail, summary.tail) if rule.fitted and contract.eta and summary.tail(0.5) is not None else None
    )

    def for_table(goal: Goal) -> Mechanism:
        # Without a table, "direct" is the plain Laplace mechanism, which is "smooth" at rho = 0.
        if rule.family == "direct" and contract.eta > 0:
            return Direct(goal, contract, exactly(sensitivity), summary.from_direct)
        return mechanism_for(terms, rule, contract, sensitivity, tail, goal)

    phase = summary.exact_phase() if rule.test and goal.delta else None
    test = phase and SizeTest.within(goal, phase)
    return ExactWhileSmall(goal, test, for_table) if test else for_table(goal)
