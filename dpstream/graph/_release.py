"""From a wanted accuracy to a call of `privatize`. Every choice here rests on public parameters alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from dpstream.privacy._budget import Budget
from dpstream.privacy._privatize import plan_for, privatize
from dpstream.privacy._release import Release
from sketches._core.params import flag, real
from sketches._core.sizing import largest
from sketches.graph import _bipartite, _degree
from sketches.graph._oracle import Oracle, as_oracle
from sketches.graph._probe import check_readable

DEFAULT_ALPHA, DEFAULT_ERROR, DEFAULT_CUT_ERROR = 0.1, 0.05, 0.15
_TERMS = "epsilon", "delta", "confidence", "mechanism"
_FLOAT_ROOM = 1e-12  # a contract tighter than this, relative to the largest answer, is too tight for floats


@dataclass(frozen=True)
class Statistic:
    """What a release needs to know of a statistic, for a given number of vertices."""

    name: str  # what a ledger calls the charge
    estimate: Callable[..., float]
    exact: Callable[[Oracle], float | Fraction]
    sensitivity: int | Fraction
    largest: int


class Request:
    """The arguments of a private function, which hands them all over as `Request(**locals())`.

    Every release starts here, so this is where a number of vertices that is not public is refused.
    """

    def __init__(self, graph: Any, *, force_sampling: bool, budget: Budget | None, **arguments: Any) -> None:
        self.oracle = as_oracle(graph)
        if self.oracle.rows and self.oracle.rows.inferred:
            raise ValueError(
                "This graph's number of vertices was taken from its edges, and a private release would give "
                "it away. Read it with read_graph(path, vertices=N), for an N chosen without a look at the "
                "edges. Add names=True unless the vertices are numbered from 0 to N - 1."
            )
        self.vertices = self.oracle.vertices
        self._force_sampling, self._budget = force_sampling, budget
        self._terms = {name: arguments[name] for name in _TERMS if name in arguments}

    def relative(self, statistic: Statistic, alpha: float | None) -> Release:
        """A release within alpha f of f, plus the noise that the sensitivity calls for."""
        if alpha is None:
            alpha = 0 if self._exact_by_default() else DEFAULT_ALPHA
        return self._release(statistic, real("alpha", alpha, at_least=0, below=1), 0)

    def additive(self, statistic: Statistic, error: float | None) -> Release:
        """A release within `error` times the number of vertices of f, noise included."""
        share = DEFAULT_ERROR if error is None else real("error", error, at_least=0, at_most=1)
        if share == 0 or (error is None and self._exact_by_default()):
            return self._release(statistic, 0, 0)
        allowed, terms = share * self.vertices, self._terms_for(statistic)
        kappa = largest(lambda tau: plan_for(alpha=0, kappa=tau, **terms).additive <= allowed, 0, allowed, 24)
        if kappa == 0 and (error is not None or self._force_sampling):
            least = plan_for(alpha=0, **terms).additive / self.vertices
            raise ValueError(
                f"error={share:g} cannot be met: the noise alone is {least:.3g} of the number "
                "of vertices. Raise error or epsilon, or set error to 0 for the least noise possible."
            )
        return self._release(statistic, 0, kappa)

    def cuts(self, error: float | None) -> Release:
        """Release the groups' scaled total distance, which is exact for them, and widen its interval.

        The groups are drawn without a look at the graph, and the release is private for each choice of them.
        A ledger records it before the widening, so it is named for what that interval holds.
        """
        epsilon, confidence = self._terms["epsilon"], self._terms["confidence"]
        plan = plan_cuts(self.vertices, epsilon, error, confidence, self._force_sampling)
        groups, scale = _bipartite.draw_groups(plan), Fraction(plan.scale)

        def algorithm(oracle: Oracle, *_contract: float) -> Fraction:
            return scale * _bipartite.total_distance(oracle, groups)

        algorithm.__name__ = "distance_to_bipartite" if plan.whole else "sampled_distance_to_bipartite"
        terms = _cut_terms(epsilon, confidence, plan)
        terms["sensitivity"] = scale * _bipartite.SENSITIVITY * plan.overlap
        most = float(_bipartite.clique_distance(self.vertices))
        sampled = privatize(algorithm, self.oracle, max_value=max(1, most), budget=self._budget, **terms)
        return replace(
            sampled,
            value=min(most, sampled.value),
            lower=min(most, max(0.0, sampled.lower - plan.spread)),
            upper=min(most, sampled.upper + plan.spread + plan.bias),
            confidence=float(confidence),
        )

    def _exact_by_default(self) -> bool:
        """A graph that took linear time to build gains little from sampling, and would pay in noise."""
        return self.oracle.checked_rows is not None and not self._force_sampling

    def _terms_for(self, statistic: Statistic) -> dict[str, Any]:
        return self._terms | {"sensitivity": statistic.sensitivity, "max_value": max(1, statistic.largest)}

    def _release(self, statistic: Statistic, alpha: float, kappa: float) -> Release:
        terms = self._terms_for(statistic)
        terms.update(alpha=alpha, kappa=kappa, deterministic=alpha == kappa == 0)
        by_routine = plan_for(**terms).rho + kappa / terms["max_value"] < _FLOAT_ROOM
        if flag("force_sampling", self._force_sampling) and by_routine:
            raise ValueError("Sampling cannot be exact. Allow some error, or drop force_sampling.")
        if by_routine and statistic.exact is not _degree.exact:
            check_readable(self.oracle)

        def algorithm(oracle: Oracle, rho: float, tau: float, eta: float) -> float | Fraction:
            if by_routine:
                return statistic.exact(oracle)
            return statistic.estimate(oracle, rho, tau, eta, force_sampling=self._force_sampling)

        algorithm.__name__ = statistic.name
        return privatize(algorithm, self.oracle, budget=self._budget, **terms)


def _cut_terms(epsilon: float, confidence: float, plan: _bipartite.CutPlan) -> dict[str, Any]:
    confidence = float(confidence) + (0 if plan.whole else plan.eta)  # that of the noise alone
    return {"epsilon": epsilon, "confidence": confidence, "alpha": 0, "deterministic": True}


def plan_cuts(
    vertices: int, epsilon: float, error: float | None, confidence: float, force_sampling: bool
) -> _bipartite.CutPlan:
    """The groups for the distance to bipartiteness. Sampling, if any, gets half of the chance to miss."""
    miss = 1 - real("confidence", confidence, above=0, below=1)
    plans = _bipartite.candidate_plans(vertices, miss / 2, force_sampling)
    noise = plan_for(sensitivity=1, **_cut_terms(epsilon, confidence, plans[0])).additive
    if error is None:
        allowed = max(DEFAULT_CUT_ERROR * vertices**2, min(plan.error(noise) for plan in plans))
    else:
        allowed = real("error", error, at_least=0, at_most=1) * vertices**2
    return _bipartite.choose_plan(plans, math.inf if error == 0 and plans[0].whole else allowed, noise)
