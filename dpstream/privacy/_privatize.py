"""The paper's black box: a private release from any tunable approximation."""

import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar

from sketches import Contract
from sketches._core.params import brief, flag, real
from sketches._core.protocols import Number, Reading
from sketches._core.sizing import repetitions

from ._budget import Budget
from ._design import accuracy_for, mechanism_for
from ._mechanisms.base import Mechanism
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
    _check_takes(algorithm, "data", "rho", "tau", "eta")
    terms = Terms.among(locals())
    chosen = _mechanism(terms, sensitivity, kappa, deterministic)
    rho, tau, eta, _ = chosen.contract
    publisher = Publisher(terms, chosen, budget, getattr(algorithm, "__name__", type(algorithm).__name__))
    return publisher.publish({"1": lambda: _Answer(algorithm(data, rho, tau, eta))}, "1", 1, 1)[0]


class _Answer(Reading):
    def __init__(self, answer: Number) -> None:
        self._answer = answer

    def raw_estimate(self) -> Number:
        return self._answer


def _check_takes(algorithm: Any, *names: str) -> None:
    """Found later, this mistake would cost the budget, and its message would be withheld."""
    rule = f"algorithm must be a function of ({', '.join(names)})"
    if not callable(algorithm):
        raise TypeError(f"{rule}, not {brief(algorithm)}.")
    try:
        signature = inspect.signature(algorithm, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # compiled code may not state one
    try:
        signature.bind(*names)
    except TypeError as error:
        raise TypeError(f"{rule}, and this one cannot be called so: {error}.") from None


def plan_for(*, sensitivity: float, kappa: float = 0.0, deterministic: bool = False, **terms: Any) -> Plan:
    """The plan that `privatize` follows when given these keywords."""
    checked = Terms.checked(**terms)
    return plan_of(checked, _mechanism(checked, sensitivity, kappa, deterministic))


def _mechanism(terms: Terms, sensitivity: float, kappa: float, deterministic: bool) -> Mechanism:
    if terms.mechanism == "direct":
        raise ValueError(
            'mechanism "direct" needs a bound for every seed, which a black box does not give. '
            'Use "smooth" or "laplace", or "cauchy" for a deterministic algorithm.'
        )
    rho, eta = accuracy_for(terms, randomised=not flag("deterministic", deterministic))
    return mechanism_for(terms, Contract(rho, real("kappa", kappa, at_least=0), eta), sensitivity)


def median_trick(
    algorithm: Callable[[Data, float, float], Any], *, success: float = 2 / 3
) -> Callable[[Data, float, float, float], Any]:
    """Turn `algorithm(data, rho, tau)`, right with probability `success`, into one that `privatize` takes.

    The result is the median of as many runs as `eta` needs. Each run must use fresh randomness.
    A run that raises or returns NaN counts as one of the wrong ones.
    """
    _check_takes(algorithm, "data", "rho", "tau")
    failure = 1 - real("success", success, above=0.5, at_most=1)

    def boosted(data: Data, rho: float, tau: float, eta: float) -> Any:
        answers, errors = [], []
        for _ in range(repetitions(failure, eta)):
            try:
                answer = algorithm(data, rho, tau)
                answers.append(math.inf if answer != answer else answer)
            except Exception as error:
                answers.append(math.inf)
                errors.append(error)
        if 2 * len(errors) > len(answers):
            raise errors[0]
        return sorted(answers)[len(answers) // 2]

    boosted.__name__ = getattr(algorithm, "__name__", boosted.__name__)
    return boosted
