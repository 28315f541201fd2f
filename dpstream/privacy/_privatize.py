"""The paper's black box: a private release from any tunable approximation."""

from collections.abc import Callable
from typing import Any, TypeVar

from sketches import Contract
from sketches._core.params import flag, real
from sketches._core.protocols import Number, Reading

from ._budget import Budget
from ._calibrate import Rule, accuracy_for, mechanism_for, promised
from ._mechanisms.base import Mechanism
from ._median import Median, check_takes
from ._plan import Plan, plan_of
from ._publisher import Publisher
from ._release import Release
from ._terms import Terms

Data = TypeVar("Data")


def privatize(
    algorithm: Callable[[Data, float, float, float], Any],
    data: Data,
    *,
    sensitivity: float,
    epsilon: float,
    delta: float = 1e-6,
    alpha: float = 0.1,
    kappa: float = 0.0,
    confidence: float = 0.95,
    mechanism: str = "smooth",
    deterministic: bool = False,
    max_value: float | None = None,
    budget: Budget | None = None,
) -> Release:
    """Call `algorithm(data, rho, tau, eta)` once, and release its answer with noise.

    The claim rests on two things that only the caller can know. The statistic f is at least 0 and moves by at
    most `sensitivity` between neighbouring data. And on all data, with probability `1 - eta`, the algorithm
    returns a number within `rho * f + tau` of f. Here `tau` is `kappa`, and `rho` is solved from `alpha`.
    `deterministic=True` says that it always does: `eta` is then 0, and "smooth" and "cauchy" are pure.

    >>> def count(rows, rho, tau, eta):
    ...     return len(rows)
    >>> release = privatize(count, range(900), sensitivity=1, epsilon=1, alpha=0, deterministic=True)
    >>> abs(release.value - 900) < 20, release.delta  # false alarms: e^-20
    (True, 0.0)
    """
    check_takes(algorithm, "data", "rho", "tau", "eta")
    terms = Terms.among(locals())
    _, (rho, tau, eta, _), chosen = _calibrated(terms, sensitivity, kappa, deterministic, algorithm)
    publisher = Publisher(terms, chosen, budget, getattr(algorithm, "__name__", type(algorithm).__name__))
    return publisher.publish({"1": lambda: _Answer(algorithm(data, rho, tau, eta))}, "1", 1, 1)[0]


class _Answer(Reading):
    def __init__(self, answer: Number) -> None:
        self._answer = answer

    def raw_estimate(self) -> Number:
        return self._answer


def plan_for(*, sensitivity: float, kappa: float = 0.0, deterministic: bool = False, **terms: Any) -> Plan:
    """The plan that `privatize` follows when given these keywords."""
    checked = Terms.checked(**terms)
    rule, _, mechanism = _calibrated(checked, sensitivity, kappa, deterministic)
    return plan_of(checked, rule, mechanism)


def _calibrated(
    terms: Terms, sensitivity: float, kappa: float, deterministic: bool, algorithm: object = None
) -> tuple[Rule, Contract, Mechanism]:
    """The rule, the contract to ask of the algorithm, and the mechanism."""
    if terms.mechanism == "direct":
        raise ValueError(
            'mechanism "direct" needs a bound for every seed, which a black box does not give. '
            'Use "smooth" or "laplace", or "cauchy" for a deterministic algorithm.'
        )
    rule = Rule("smooth" if terms.mechanism == "auto" else terms.mechanism)
    rho, eta = accuracy_for(terms, rule, randomised=not flag("deterministic", deterministic))
    asked = Contract(rho, real("kappa", kappa, at_least=0), eta)
    mechanism = promised(terms, mechanism_for(terms, rule, asked, sensitivity))
    if isinstance(algorithm, Median) and rule.family == "smooth" and rho and eta and terms.delta:
        return algorithm.by_curve(terms, sensitivity, asked) or (rule, asked, mechanism)
    return rule, asked, mechanism
