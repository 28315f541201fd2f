"""The median trick: a black box with any failure rate, from one that is right more often than not."""

import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar

from sketches import Contract
from sketches._core.params import brief, real
from sketches._core.sizing import median_failure, repetitions

from ._calibrate import Rule, mechanism_for
from ._edge import edge
from ._mechanisms.base import Mechanism
from ._mechanisms.curve import NotProved
from ._mechanisms.errors import Tail
from ._sizing import CURVE_ETAS
from ._terms import Terms

Data = TypeVar("Data")

_BY_CURVE = Rule("smooth", curve=True, fitted=True)


def median_trick(
    algorithm: Callable[[Data, float, float], Any],
    *,
    success: float = 2 / 3,
    tail: Callable[[float], float] | None = None,
) -> Callable[[Data, float, float, float], Any]:
    """Turn `algorithm(data, rho, tau)`, right with probability `success`, into one that `privatize` takes.

    The result is the median of as many runs as `eta` needs. Each run must use fresh randomness.
    A run that raises or returns NaN counts as one of the wrong ones.

    `success` says nothing of errors above or below the one asked for. If you know more, pass `tail(t)`: the
    most chance that one run errs by over t times `rho * f + tau`, or raises, or returns NaN. For runs that
    never do the last two, a bound on the variance gives `lambda t: (1 - success) / t**2`. The median then has
    a whole tail curve, and needs far less work.
    """
    check_takes(algorithm, "data", "rho", "tau")
    if tail is not None and not callable(tail):
        raise TypeError(f"tail must be a function of one number, not {brief(tail)}.")
    return Median(algorithm, 1 - real("success", success, above=0.5, at_most=1), tail)


def check_takes(algorithm: Any, *names: str) -> None:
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


class Median:
    def __init__(
        self,
        algorithm: Callable[[Any, float, float], Any],
        failure: float,
        tail: Callable[[float], float] | None,
    ) -> None:
        self._algorithm, self._failure, self._tail = algorithm, failure, tail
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

    def by_curve(
        self, terms: Terms, sensitivity: float, plain: Contract
    ) -> tuple[Rule, Contract, Mechanism] | None:
        """The call that keeps the promise by the curve with the least work, if that is below `plain`'s."""
        if self._tail is None:
            return None
        fits = (self._loosest(terms, sensitivity, plain._replace(eta=eta)) for eta in CURVE_ETAS)
        cheaper = [fit for fit in fits if fit and self._work(fit[0]) < self._work(plain)]
        return (_BY_CURVE, *min(cheaper, key=lambda fit: self._work(fit[0]))) if cheaper else None

    def _loosest(
        self, terms: Terms, sensitivity: float, guess: Contract
    ) -> tuple[Contract, Mechanism] | None:
        """The contract with this eta and about the largest rho that keeps the promise."""

        def attempt(rho: float) -> Mechanism | None:
            asked = guess._replace(rho=rho)
            try:
                return mechanism_for(terms, _BY_CURVE, asked, sensitivity, self._curve(asked))
            except NotProved:
                return None

        def load(mechanism: Mechanism | None) -> float:
            return math.inf if mechanism is None else mechanism.band.alpha / terms.alpha

        rho, mechanism = edge(attempt, load, guess.rho, 1, lambda rho, _: rho < guess.rho / 4) or (0.0, None)
        return None if mechanism is None else (guess._replace(rho=rho), mechanism)

    def _work(self, asked: Contract) -> float:
        """In proportion, if a run's cost goes as 1 / rho^2."""
        return repetitions(self._failure, asked.eta) / asked.rho**2

    def _curve(self, asked: Contract) -> Tail:
        """The curve of a call with this contract. The median errs only if half of the runs do."""
        runs = repetitions(self._failure, asked.eta)

        def chance(rho: float, tau: float) -> float:
            assert self._tail is not None
            times = min(rho / asked.rho, tau / asked.tau if asked.tau else math.inf)
            one = real("tail()", self._tail(times), at_least=0) if times else 1.0
            return median_failure(runs, min(one, self._failure) if times >= 1 else one)

        return chance
