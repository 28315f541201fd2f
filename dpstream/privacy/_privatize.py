"""The paper's black box: a private release from any tunable approximation."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from sketches import Contract
from sketches._core.params import brief, flag, real
from sketches._core.protocols import Number, Reading
from sketches._core.sizing import median_failure, repetitions

from ._budget import Budget
from ._calibrate import Rule, accuracy_for, mechanism_for
from ._mechanisms.base import Mechanism
from ._mechanisms.errors import Tail
from ._plan import Plan, plan_of
from ._publisher import Publisher
from ._release import Release
from ._sizing import CURVE_ETAS, edge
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
    _, (rho, tau, eta, _), chosen = _calibrated(terms, sensitivity, kappa, deterministic, algorithm)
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
    best = rule, asked, mechanism_for(terms, rule, asked, sensitivity)
    if (
        isinstance(algorithm, _Median)
        and algorithm.has_tail
        and rule.family == "smooth"
        and rho * eta * terms.delta
    ):
        curve = Rule("smooth", curve=True, fitted=True)

        def attempt(asked: Contract) -> Mechanism | None:
            try:
                return mechanism_for(
                    replace(terms, alpha=1e300), curve, asked, sensitivity, algorithm.tail(asked)
                )
            except ValueError:
                return None

        def load(mechanism: Mechanism | None) -> float:
            return math.inf if mechanism is None else mechanism.band.alpha / terms.alpha

        for looser in (asked._replace(eta=each) for each in CURVE_ETAS if each > eta):
            found = edge(lambda rho, c=looser: attempt(c._replace(rho=rho)), load, rho, 1)  # type: ignore[misc]
            if (
                found
                and found[1]
                and algorithm.work(fit := looser._replace(rho=found[0])) < algorithm.work(best[1])
            ):
                best = curve, fit, found[1]
    return best


def median_trick(
    algorithm: Callable[[Data, float, float], Any],
    *,
    success: float = 2 / 3,
    tail: Callable[[float], float] | None = None,
) -> Callable[[Data, float, float, float], Any]:
    """Turn `algorithm(data, rho, tau)`, right with probability `success`, into one that `privatize` takes.

    The result is the median of as many runs as `eta` needs. Each run must use fresh randomness.
    A run that raises or returns NaN counts as one of the wrong ones.

    `success` says nothing of errors above or below the one asked for. If you know more, pass `tail(t)`: the most
    chance that one run errs by over t times `rho * f + tau`. For a bound on the variance that is
    `lambda t: (1 - success) / t**2`. The median then has a whole tail curve, and needs far fewer runs.
    """
    _check_takes(algorithm, "data", "rho", "tau")
    if tail is not None and not callable(tail):
        raise TypeError(f"tail must be a function of one number, not {brief(tail)}.")
    return _Median(algorithm, 1 - real("success", success, above=0.5, at_most=1), tail)


class _Median:
    def __init__(
        self,
        algorithm: Callable[[Any, float, float], Any],
        failure: float,
        tail: Callable[[float], float] | None,
    ) -> None:
        self._algorithm, self._failure, self._tail = algorithm, failure, tail
        self.has_tail = tail is not None
        self.__name__ = getattr(algorithm, "__name__", "boosted")

    def __call__(self, data: Any, rho: float, tau: float, eta: float) -> Any:
        answers, errors = [], []
        for _ in range(repetitions(self._failure, eta)):
            try:
                answer = self._algorithm(data, rho, tau)
                answers.append(math.inf if answer != answer else answer)
            except Exception as error:
                answers.append(math.inf)
                errors.append(error)
        if 2 * len(errors) > len(answers):
            raise errors[0]
        return sorted(answers)[len(answers) // 2]

    def work(self, asked: Contract) -> float:
        """In proportion, if a run's cost goes as 1 / rho^2."""
        return repetitions(self._failure, asked.eta) / asked.rho**2

    def tail(self, asked: Contract) -> Tail:
        """The curve of a call with this contract. The median errs only if half of the runs do."""
        runs = repetitions(self._failure, asked.eta)

        def chance(rho: float, tau: float) -> float:
            assert self._tail is not None
            times = min(rho / asked.rho, tau / asked.tau if asked.tau else math.inf)
            one = real("tail()", self._tail(times), at_least=0) if times else 1.0
            return median_failure(runs, min(one, self._failure) if times >= 1 else one)

        return chance
