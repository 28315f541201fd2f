"""The search for a rule and a table that keep the promise, within a ceiling on memory.

Privacy does not rest on this file. Whatever table it picks, `mechanism_of` derives the noise from that table's
own contract or curve. It reads public parameters alone.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from sketches import Contract
from sketches._core.contract import FLOAT_ERROR
from sketches._core.protocols import Releasable

from ._calibrate import Rule, accuracy_for, direct_needs, gaussian_errs_less, mechanism_of, solve
from ._plan import size, three_digits_up
from ._terms import Terms

_Summary = TypeVar("_Summary", bound=Releasable)
_Thing = TypeVar("_Thing")

#: The ceilings of mechanism "auto", for one sketch and for all.
_AUTO_EACH, _AUTO_ALL = 8 * 10**6, 256 * 10**6
#: Contracts that a table may be tuned for under the curve. A looser one has fewer, wider rows.
CURVE_ETAS = (1e-4, 1e-3, 5e-3, 0.03, 0.1, 0.3)
_PROBE_ETA = 1e-9  # what a template is asked for when only a deterministic one will do
_LEAST_RHO, _MOST_RHO = 1e-6, 0.9


class _Choice(NamedTuple, Generic[_Summary]):
    rule: Rule
    summary: _Summary
    #: The relative error that it reaches; infinite if its mechanism is not proved.
    alpha: float


class Sizing(Generic[_Summary]):
    """`alone` says that the planned releases are all that will ever be made from the seed."""

    def __init__(self, terms: Terms, template: _Summary, groups: int, alone: bool) -> None:
        self._terms, self._template, self._groups, self._alone = terms, template, groups, alone

    def best(self) -> tuple[Rule, _Summary]:
        terms, auto = self._terms, self._terms.mechanism == "auto"
        rule = Rule(terms.mechanism)
        if auto:
            direct = self._template.tuned_direct(0.5, 0.01, 1.0) is not None
            rule = Rule(
                "direct" if direct else "smooth", gaussian_errs_less(terms), terms.delta > 0, fitted=True
            )
        plain = self._plain(rule)
        if terms.memory is not None:
            return self._within_memory(rule, plain)
        if _is_exact(plain) or not (auto or (rule.family == "smooth" and terms.delta and _has_tail(plain))):
            return rule, plain

        def room(summary: _Summary) -> float:
            if not auto:
                return summary.nbytes_each() / plain.nbytes_each()
            whole = summary.max_nbytes * self._groups
            return max(summary.nbytes_each() / _AUTO_EACH, whole / _AUTO_ALL if whole < math.inf else 0)

        choice = self._fullest(rule, plain, room) if self._template.starts_exact else None
        if choice is None or choice.alpha > terms.alpha:
            choice = self._smallest(rule, plain)
        if choice is None or not (auto or room(choice.summary) <= 1 or plain.nbytes_each() == math.inf):
            return replace(rule, test=False), plain
        return choice.rule, choice.summary

    def _plain(self, rule: Rule) -> _Summary:
        """The smallest table whose contract alone keeps `alpha`, or exact counts if there is none."""
        terms, template = self._terms, self._template
        if rule.family == "direct":
            return self._tuned(rule, terms.alpha, 0.0)
        try:
            randomised, (rho, eta) = True, accuracy_for(terms, rule, randomised=True)
        except ValueError:
            # Only a deterministic summary will do. If this is not one, `mechanism_for` says so.
            randomised, rho, eta = False, accuracy_for(terms, rule, randomised=False)[0], _PROBE_ETA
        summary = template.tuned(rho, eta)
        if summary.contract.rounding and summary.contract.rho <= FLOAT_ERROR:
            # Its error is all rounding, which the noise does not amplify, so it can have nearly all of alpha.
            own = summary.contract.rho
            rounding, _ = solve(
                terms, rule, randomised, lambda rounding, eta: Contract(own, 0.0, eta, rounding)
            )
            summary = template.tuned(rounding, eta)
        if summary.measured and not terms.allow_measured:
            summary = template.tuned(0.0, eta)
            if summary.measured and summary.contract.eta:
                raise ValueError(
                    f"{template.statistic_name()} is measured, not proved, and has no exact form. "
                    "See allow_measured."
                )
        return summary

    def _tuned(self, rule: Rule, rho: float, eta: float) -> _Summary:
        if rule.family != "direct":
            return self._template.tuned(rho, eta)
        eta, noise = direct_needs(self._terms, rule, self._template.sensitivity(self._terms.max_weight))
        summary = self._template.tuned_direct(rho, eta, noise, exact_start=rule.test)
        if summary is None:
            raise ValueError(
                f'mechanism "direct" needs a bound that holds for every seed, and '
                f"{self._template.statistic_name()} has none. "
                'Use "smooth" or "laplace"; for pure privacy, delta=0 with max_value, or alpha=0.'
            )
        return summary

    def _judged(self, rule: Rule, summary: _Summary) -> _Choice[_Summary]:
        try:
            allowed = self._terms.allow_measured or not summary.measured
            band = mechanism_of(replace(self._terms, alpha=1e300), rule, summary).band
            return _Choice(rule, summary, band.alpha if allowed else math.inf)
        except ValueError:
            return _Choice(rule, summary, math.inf)

    def _ways(self, rule: Rule, plain: _Summary) -> Iterator[tuple[Rule, float]]:
        """The rules to try, each with the eta to tune for. The best comes after worse ones, and before more."""
        terms = self._terms
        tests = bool(terms.delta) and (terms.mechanism == "auto" or rule.family == "smooth")
        rule = replace(rule, test=tests, fitted=True)
        if rule.family == "direct":
            yield rule, 0.0
            return
        eta = accuracy_for(terms, rule, randomised=True)[1]
        if tests and self._alone and not rule.gaussian and (_has_tail(plain) or _is_exact(plain)):
            yield from ((replace(rule, curve=True), each) for each in CURVE_ETAS if each > eta)
        yield rule, eta

    def _best_of(
        self,
        rule: Rule,
        plain: _Summary,
        find: Callable[[Rule, float, float], tuple[float, _Choice[_Summary]] | None],
        cost: Callable[[_Choice[_Summary]], float],
    ) -> _Choice[_Summary] | None:
        """The least costly of what `find` gives for each way, from a first guess at rho."""
        best: _Choice[_Summary] | None = None
        rho, settled = plain.contract.rho + plain.contract.rounding, False
        rho = rho if rho > _LEAST_RHO else max(self._terms.alpha, 0.01)
        for way, eta in self._ways(rule, plain):
            if settled or (best is not None and not way.curve and cost(best) < math.inf):
                break
            if found := find(way, eta, rho):
                rho, choice = found
                if best is not None and cost(best) < math.inf and choice.summary.nbytes_each() < math.inf:
                    same_rows = choice.summary.structure_name() == best.summary.structure_name()
                    settled = not same_rows and cost(choice) > 0.98 * cost(best)
                if best is None or cost(choice) < cost(best):
                    best = choice
        return best

    def _fullest(
        self, rule: Rule, plain: _Summary, room: Callable[[_Summary], float]
    ) -> _Choice[_Summary] | None:
        """The most accurate that takes a `room` of at most 1."""

        def find(way: Rule, eta: float, guess: float) -> tuple[float, _Choice[_Summary]] | None:
            found = edge(lambda rho: self._tuned(way, rho, eta), room, guess, -2)
            return found and (found[0], self._judged(way, found[1]))

        return self._best_of(rule, plain, find, lambda choice: choice.alpha)

    def _smallest(self, rule: Rule, plain: _Summary) -> _Choice[_Summary] | None:
        """The smallest that keeps the promise."""
        if rule.family == "direct" or not _has_tail(plain):
            return self._judged(rule, plain)

        def find(way: Rule, eta: float, guess: float) -> tuple[float, _Choice[_Summary]] | None:
            def make(rho: float) -> _Choice[_Summary]:
                return self._judged(way, self._tuned(way, rho, eta))

            return edge(make, lambda choice: choice.alpha / self._terms.alpha, guess, 1)

        def cost(choice: _Choice[_Summary]) -> float:
            """Where a user's class states no ceiling, it is taken to grow as a median of means does."""
            nbytes, (rho, _, eta, _) = choice.summary.nbytes_each(), choice.summary.contract
            return nbytes if nbytes < math.inf or not rho * eta else -math.log(eta) / rho**2

        return self._best_of(rule, plain, find, cost)

    def _within_memory(self, rule: Rule, plain: _Summary) -> tuple[Rule, _Summary]:
        terms, name = self._terms, self._template.statistic_name()
        assert terms.memory is not None
        memory, ceiling = terms.memory, size(terms.memory)

        def room(summary: _Summary) -> float:
            return summary.max_nbytes * self._groups / memory

        if _is_exact(plain) and room(plain) <= 1:
            return rule, plain
        choice = self._fullest(rule, plain, room)
        if choice is not None and (choice.alpha <= terms.alpha or _is_exact(choice.summary)):
            return choice.rule, choice.summary
        if choice is not None and choice.alpha < 0.999:
            other = "" if terms.mechanism == "auto" else ', or try mechanism "auto"'
            raise ValueError(
                f"a memory of {ceiling} is too little for alpha={terms.alpha:g}. The most accurate {name} that "
                f"fits has alpha={three_digits_up(choice.alpha * 1.02):g}. Pass that, or more memory{other}."
            )
        if room(plain) < math.inf:
            raise ValueError(
                f"a memory of {ceiling} is too little for {name} at any alpha. "
                f"For alpha={terms.alpha:g}, {size(room(plain) * memory)} is enough."
            )
        raise ValueError(
            f"{name} cannot be held to a memory of {ceiling}: with these terms it has no table that small, "
            "or its state grows with the data. Raise memory, or leave it out."
        )


def _is_exact(summary: Releasable) -> bool:
    return not (summary.contract.eta or summary.contract.rounding) and summary.contract.rho <= FLOAT_ERROR


def _has_tail(summary: Releasable) -> bool:
    return summary.contract.eta > 0 and summary.tail(0.5) is not None


def edge(
    make: Callable[[float], _Thing], load: Callable[[_Thing], float], rho: float, power: float
) -> tuple[float, _Thing] | None:
    """The rho whose thing has a load just within 1, and that thing. The load goes about as `rho**power`."""
    within: tuple[float, _Thing] | None = None
    beyond, before = None, None
    for turn in range(30):
        now = load(thing := make(rho))
        if now <= 1:
            within = rho, thing
        else:
            beyond = rho
        if 0.98 <= now <= 1 or (within and beyond and abs(math.log(within[0] / beyond)) < 0.004):
            break
        factor = (0.992 / now) ** (1 / power) if 0 < now < math.inf and now != before else None
        factor = min(max(factor, 1 / 16), 16) if factor else 4.0 if (now <= 1) == (power > 0) else 0.25
        last, before, rho = rho, now, min(max(rho * factor, _LEAST_RHO), _MOST_RHO)
        if within and beyond and (turn > 5 or not min(within[0], beyond) < rho < max(within[0], beyond)):
            rho = math.sqrt(within[0] * beyond)
        if rho == last:
            break
    return within
