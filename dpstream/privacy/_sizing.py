"""The search for a rule and a table that keep the promise, within a ceiling on memory.

Privacy does not rest on this file. Whatever table it picks, `mechanism_of` derives the noise from that
table's own contract or curve. It reads public parameters alone.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

from sketches import Contract
from sketches._core.contract import FLOAT_ERROR
from sketches._core.protocols import Releasable

from ._calibrate import Rule, accuracy_for, direct_needs, gaussian_errs_less, mechanism_of, solve
from ._edge import LEAST_RHO, edge
from ._mechanisms.errors import first_below
from ._plan import size, three_digits_up
from ._terms import Terms

_Summary = TypeVar("_Summary", bound=Releasable)

#: The ceilings of mechanism "auto", for one sketch and for all.
_AUTO_EACH, _AUTO_ALL = 8 * 10**6, 256 * 10**6
#: Contracts that a table may be tuned for under the curve. A looser one has fewer, wider rows.
CURVE_ETAS = (1e-4, 1e-3, 5e-3, 0.012, 0.03, 0.1, 0.3)
_PROBE_ETA = 1e-9  # what a template is asked for when only a deterministic one will do
_CLEARLY = 1.05  # more than two searches for the same table can differ by


class _Choice(NamedTuple, Generic[_Summary]):
    rule: Rule
    summary: _Summary
    #: The relative error that it reaches; infinite if its mechanism is not proved.
    alpha: float
    #: The rho and eta that it was tuned for; None for the plain table.
    asked: tuple[float, float] | None = None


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
        memo = _memo(terms, self._groups, self._alone, _outline(self._template), _outline(plain))
        if not memo:
            fill = self._within_default if terms.memory is None else self._within_memory
            choice = fill(rule, plain)
            memo.append((choice.rule, choice.asked))
        rule, asked = memo[0]
        return rule, plain if asked is None else self._tuned(rule, *asked)

    def _within_default(self, rule: Rule, plain: _Summary) -> _Choice[_Summary]:
        """The ceiling of "smooth" is the plain table's. That of "auto" is fixed, unless it is too low."""
        terms, auto = self._terms, self._terms.mechanism == "auto"
        if _is_exact(plain) or not (auto or (rule.family == "smooth" and terms.delta and _has_tail(plain))):
            return _Choice(rule, plain, terms.alpha)

        def room(summary: _Summary) -> float:
            if not auto:
                return summary.nbytes_each() / plain.nbytes_each()
            whole = summary.max_nbytes * self._groups
            return max(summary.nbytes_each() / _AUTO_EACH, whole / _AUTO_ALL if whole < math.inf else 0)

        choice = self._fullest(rule, plain, room) if self._template.starts_exact else None
        if choice is None or choice.alpha > terms.alpha:
            choice = self._smallest(rule, plain)
        if choice is None or not (auto or room(choice.summary) <= 1 or plain.nbytes_each() == math.inf):
            return _Choice(replace(rule, test=False), plain, terms.alpha)
        return choice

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

    def _judged(self, rule: Rule, summary: _Summary, asked: tuple[float, float]) -> _Choice[_Summary]:
        try:
            alpha = mechanism_of(self._terms, rule, summary).band.alpha
        except ValueError:
            alpha = math.inf
        allowed = self._terms.allow_measured or not summary.measured
        return _Choice(rule, summary, alpha if allowed else math.inf, asked)

    def _ways(self, rule: Rule, plain: _Summary) -> tuple[list[tuple[Rule, float]], tuple[Rule, float]]:
        """Rules, each with the eta to tune for: those by the curve, and the one that needs no curve."""
        terms = self._terms
        tests = bool(terms.delta) and (terms.mechanism == "auto" or rule.family == "smooth")
        rule = replace(rule, test=tests, fitted=True)
        if rule.family == "direct":
            return [], (rule, 0.0)
        eta, etas = accuracy_for(terms, rule, randomised=True)[1], []
        if tests and self._alone and not rule.gaussian and (_has_tail(plain) or _is_exact(plain)):
            looser = [each for each in CURVE_ETAS if each > eta]
            etas = looser if looser and self._has_rows(rule, plain) else [plain.contract.eta or eta]
        return [(replace(rule, curve=True), each) for each in etas], (rule, eta)

    def _has_rows(self, rule: Rule, plain: _Summary) -> bool:
        """Whether a looser eta changes the form of the curve, and so is more than a smaller table."""
        if not _has_tail(plain):
            return True
        looser = self._tuned(rule, _rho_of(plain), CURVE_ETAS[-1])
        return not _has_tail(looser) or _heaviness(looser) > 1.2 * _heaviness(plain)

    def _best_of(
        self,
        rule: Rule,
        plain: _Summary,
        find: Callable[[Rule, float, float, float], _Choice[_Summary] | None],
        cost: Callable[[_Choice[_Summary]], float],
    ) -> _Choice[_Summary] | None:
        """The least costly of what `find` gives for a way, a first guess at rho, and the cost to beat.

        As eta rises and the rows get fewer, the cost falls and then rises, so the search stops there.
        """
        by_curve, without = self._ways(rule, plain)
        guess = _rho_of(plain) if _rho_of(plain) > LEAST_RHO else max(self._terms.alpha, 0.01)
        best, least = None, math.inf
        for way, eta in by_curve:
            choice = find(way, eta, guess, least)
            price = math.inf if choice is None else cost(choice)
            if price > _CLEARLY * least:
                break
            if choice and choice.asked and price < least:
                best, least, guess = choice, price, choice.asked[0]
        return best or find(*without, guess, math.inf)

    def _fullest(
        self, rule: Rule, plain: _Summary, room: Callable[[_Summary], float]
    ) -> _Choice[_Summary] | None:
        """The most accurate that takes a `room` of at most 1."""

        def find(way: Rule, eta: float, guess: float, _: float) -> _Choice[_Summary] | None:
            found = edge(lambda rho: self._tuned(way, rho, eta), room, guess, -2)
            return found and self._judged(way, found[1], (found[0], eta))

        return self._best_of(rule, plain, find, lambda choice: choice.alpha)

    def _smallest(self, rule: Rule, plain: _Summary) -> _Choice[_Summary] | None:
        """The smallest that keeps the promise."""
        if rule.family == "direct" or not _has_tail(plain):
            return _Choice(rule, plain, self._terms.alpha)

        def find(way: Rule, eta: float, guess: float, to_beat: float) -> _Choice[_Summary] | None:
            found = edge(
                lambda rho: self._judged(way, self._tuned(way, rho, eta), (rho, eta)),
                lambda choice: choice.alpha / self._terms.alpha,
                guess,
                1,
                lambda _, choice: _bulk(choice.summary) > to_beat,
            )
            return found and found[1]

        return self._best_of(rule, plain, find, lambda choice: _bulk(choice.summary))

    def _within_memory(self, rule: Rule, plain: _Summary) -> _Choice[_Summary]:
        terms = self._terms
        assert terms.memory is not None
        memory, ceiling = terms.memory, size(terms.memory)

        def room(summary: _Summary) -> float:
            return summary.max_nbytes * self._groups / memory

        if plain.nbytes_each() < plain.max_nbytes == math.inf:
            raise ValueError(
                f"this cannot be held to a memory of {ceiling}: events may be dated at any time, so it has "
                "no last pane. Use a PrivateSeries with a start and an end, or leave memory out."
            )
        choice = None if _is_exact(plain) and room(plain) <= 1 else self._fullest(rule, plain, room)
        if choice is not None and (choice.alpha <= terms.alpha or _is_exact(choice.summary)):
            return choice
        least = self._smallest(rule, plain) or _Choice(rule, plain, terms.alpha)
        if (needed := room(least.summary) * memory) <= memory:
            return least
        if choice is not None and choice.alpha < 0.97:
            other = "" if terms.mechanism == "auto" else ', or try mechanism "auto"'
            raise ValueError(
                f"a memory of {ceiling} is too little for alpha={terms.alpha:g}. The most accurate table "
                f"that fits has alpha={three_digits_up(choice.alpha * 1.02):g}. Pass that, or more "
                f"memory{other}."
            )
        if needed < math.inf:
            raise ValueError(
                f"a memory of {ceiling} is too little at any alpha. "
                f"For alpha={terms.alpha:g}, {size(three_digits_up(needed))} is enough."
            )
        raise ValueError(
            f"this cannot be held to a memory of {ceiling}: with these terms it has no table that small, "
            "or its state grows with the data. Raise memory, or leave it out."
        )


@lru_cache(maxsize=256)
def _memo(*question: object) -> list[tuple[Rule, tuple[float, float] | None]]:
    """A place for the outcome of a search, so that many queries of one kind cost one search."""
    return []


def _outline(summary: Releasable) -> tuple[object, ...]:
    """The public facts that tell one summary's search from another's."""
    names = type(summary), summary.statistic_name(), summary.structure_name()
    curve = tuple(summary.tail(rho) for rho in (0.01, 0.1, 0.5))
    facts = summary.contract, summary.max_nbytes, summary.sensitivity(), summary.starts_exact
    return *names, *facts, summary.measured, curve


def _rho_of(summary: Releasable) -> float:
    return summary.contract.rho + summary.contract.rounding


def _bulk(summary: Releasable) -> float:
    """Its ceiling. Where a user's class states none, it is taken to grow as a median of means does."""
    nbytes, (rho, _, eta, _) = summary.nbytes_each(), summary.contract
    return nbytes if nbytes < math.inf or not rho * eta else -math.log(eta) / rho**2


def _heaviness(summary: Releasable) -> float:
    """How many times larger a rare error is than a common one, with small counts set aside."""

    def tail(rho: float) -> float:
        return summary.tail(rho, summary.contract.tau + 100) or 0.0

    return first_below(tail, 1e-3) / first_below(tail, 0.1)


def _is_exact(summary: Releasable) -> bool:
    return not (summary.contract.eta or summary.contract.rounding) and summary.contract.rho <= FLOAT_ERROR


def _has_tail(summary: Releasable) -> bool:
    return summary.contract.eta > 0 and summary.tail(0.5) is not None
