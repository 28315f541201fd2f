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
from sketches.graph import Graph, _bipartite, _degree
from sketches.graph._probe import check_readable

DEFAULT_ALPHA, DEFAULT_ERROR, DEFAULT_CUT_ERROR = 0.1, 0.05, 0.15
_FLOAT_ROOM = 1e-12  # a contract tighter than this, relative to the largest answer, is too tight for floats


@dataclass(frozen=True)
class Request:
    """A statistic of one graph, and the keywords for `privatize` that do not concern accuracy."""

    name: str
    graph: Graph
    estimate: Callable[..., float]
    exact: Callable[[Graph], float | Fraction]
    force_sampling: bool
    budget: Budget | None
    terms: dict[str, Any]

    def relative(self, alpha: float | None) -> Release:
        """A release within alpha f of f, plus the noise that the sensitivity calls for."""
        if alpha is None:
            alpha = 0 if self._exact_by_default() else DEFAULT_ALPHA
        return self._release(real("alpha", alpha, at_least=0, below=1), 0)

    def additive(self, error: float | None) -> Release:
        """A release within `error` times the number of vertices of f, noise included."""
        if error is None and self._exact_by_default():
            return self._release(0, 0)
        share = DEFAULT_ERROR if error is None else real("error", error, at_least=0, at_most=1)
        if share == 0:
            return self._release(0, 0)
        allowed = share * self.graph.vertices
        kappa = largest(
            lambda tau: plan_for(alpha=0, kappa=tau, **self.terms).additive <= allowed, 0, allowed, 24
        )
        if kappa == 0 and (error is not None or self.force_sampling):
            least = plan_for(alpha=0, **self.terms).additive / self.graph.vertices
            raise ValueError(
                f"error={share:g} cannot be met: the noise alone is {least:.3g} of the number "
                "of vertices. Raise error or epsilon, or set error to 0 for the least noise possible."
            )
        return self._release(0, kappa)

    def _exact_by_default(self) -> bool:
        """A graph that took linear time to build gains little from sampling, and would pay in noise."""
        return self.graph._read_in_full and not self.force_sampling

    def _release(self, alpha: float, kappa: float) -> Release:
        exact = alpha == kappa == 0
        rho = plan_for(alpha=alpha, kappa=kappa, deterministic=exact, **self.terms).rho
        by_routine = rho + kappa / self.terms["max_value"] < _FLOAT_ROOM
        if flag("force_sampling", self.force_sampling) and by_routine:
            raise ValueError("Sampling cannot be exact. Allow some error, or drop force_sampling.")
        if by_routine and self.exact is not _degree.exact:
            check_readable(self.graph)

        def algorithm(graph: Graph, rho: float, tau: float, eta: float) -> float | Fraction:
            if by_routine:
                return self.exact(graph)
            return self.estimate(graph, rho, tau, eta, force_sampling=self.force_sampling)

        algorithm.__name__ = self.name  # what a ledger calls the charge
        return privatize(
            algorithm,
            self.graph,
            alpha=alpha,
            kappa=kappa,
            deterministic=exact,
            budget=self.budget,
            **self.terms,
        )


def _cut_terms(epsilon: float, confidence: float) -> dict[str, Any]:
    return {"epsilon": epsilon, "confidence": confidence, "alpha": 0, "deterministic": True}


def plan_cuts(
    vertices: int, epsilon: float, error: float | None, confidence: float, force_sampling: bool
) -> _bipartite.CutPlan:
    """The groups for the distance to bipartiteness. Sampling, if any, gets half of the chance to miss."""
    miss = 1 - real("confidence", confidence, above=0, below=1)
    plans = _bipartite.candidate_plans(vertices, miss / 2, force_sampling)
    noise = plan_for(sensitivity=1, **_cut_terms(epsilon, _noise_confidence(plans[0], confidence))).additive
    if error is None:
        allowed = max(DEFAULT_CUT_ERROR * vertices**2, min(plan.error(noise) for plan in plans))
    else:
        allowed = real("error", error, at_least=0, at_most=1) * vertices**2
    return _bipartite.choose_plan(plans, math.inf if error == 0 and plans[0].whole else allowed, noise)


def _noise_confidence(plan: _bipartite.CutPlan, confidence: float) -> float:
    return float(confidence) + (0 if plan.whole else plan.eta)


def release_cuts(
    graph: Graph, plan: _bipartite.CutPlan, epsilon: float, confidence: float, budget: Budget | None
) -> Release:
    """Release the groups' scaled total distance, which is exact for the fixed groups, and widen its interval.

    The groups are drawn without a look at the graph, and the release is private for each choice of them.
    A ledger records it before the widening, so it is named for what that interval holds.
    """
    groups, scale = _bipartite.draw_groups(plan), Fraction(plan.scale)

    def algorithm(graph: Graph, *_contract: float) -> Fraction:
        return scale * _bipartite.total_distance(graph, groups)

    algorithm.__name__ = "distance_to_bipartite" if plan.whole else "sampled_distance_to_bipartite"
    terms = _cut_terms(epsilon, _noise_confidence(plan, confidence))
    terms["sensitivity"] = scale * _bipartite.SENSITIVITY * plan.overlap
    most = float(_bipartite.clique_distance(graph.vertices))
    sampled = privatize(algorithm, graph, max_value=max(1, most), budget=budget, **terms)
    return replace(
        sampled,
        value=min(most, sampled.value),
        lower=min(most, max(0.0, sampled.lower - plan.spread)),
        upper=min(most, sampled.upper + plan.spread + plan.bias),
        confidence=float(confidence),
    )
