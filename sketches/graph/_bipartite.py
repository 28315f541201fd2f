"""The distance to bipartiteness, from the best cuts of sampled subgraphs.

f is the fewest edges whose removal leaves the graph bipartite. Take r independent random groups of q
vertices, find each group's own distance g by trying every cut, and answer s times their mean, where s =
C(n,2) / C(q,2).

Bias. The graph's best cut also cuts each group, so s E[g] <= f. The other way, a group's best cut extends
greedily to the graph, cutting at least half of the edges outside the group. With e edges inside,
f <= g + (m - e) / 2, and m = s E[e]. So f - s E[g] <= (s - 1) E[e/2 - g]. Now e/2 - g is at most half of the
group's cut, which has at most floor(q^2 / 4) edges. Hence

    0  <=  f - s E[g]  <=  (s - 1) floor(q^2 / 4) / 2.

That is 0 at q = n, and little more than n^2 / 8 for a large graph. The published bounds that shrink with q,
of order q^(-1/4) n^2, say nothing for any q at which every cut can be tried.

Spread. g lies between 0 and a clique's distance G, so by Hoeffding the answer is within s G sqrt(L / 2r) of
its mean, with L = ln(2 / eta).

Sensitivity. For fixed groups, an edge moves the sum of the g by at most the number of groups that hold both
of its ends. Groups are redrawn, without a look at the graph, until no pair is in more than `overlap` of them.
A draw passes with probability 0.99 or more, and L allows for conditioning on that.
"""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

from sketches._core.kernels.jit import inline, kernel
from sketches._core.params import flag
from sketches.graph._arrays import Ints
from sketches.graph._oracle import Oracle, as_oracle
from sketches.graph._probe import Target, generator

SENSITIVITY = 1  # of f, and of each group's g: an edge is either cut or not
LARGEST_GROUP = 30
_EASY_WORK, _MOST_WORK = 2**27, 2**32  # cuts tried, in all
_PAIR_WORK = 512  # a pair query counts as this many cuts, which also bounds their memory
_REDRAW = 0.01


@dataclass(frozen=True)
class CutPlan:
    """How many groups of what size, and the errors that follow. All of it is public."""

    vertices: int
    size: int
    groups: int
    eta: float

    @property
    def _pairs(self) -> int:
        return math.comb(self.size, 2)

    @property
    def _ratio(self) -> float:
        return 1.0 if self.whole else math.comb(self.vertices, 2) / self._pairs

    @property
    def whole(self) -> bool:
        return self.size == self.vertices

    @property
    def scale(self) -> float:
        """What turns the sum of the groups' distances into the estimate."""
        return self._ratio / self.groups

    @property
    def bias(self) -> float:
        """The most by which the estimate's mean can fall short. It is never too high."""
        return (self._ratio - 1) * (self.size**2 // 4) / 2

    @property
    def spread(self) -> float:
        if self.whole:
            return 0.0
        log_odds = math.log(2 / (1 - _REDRAW)) - math.log(self.eta)
        return self._ratio * clique_distance(self.size) * math.sqrt(log_odds / (2 * self.groups))

    @property
    def overlap(self) -> int:
        """A count that no pair's binomial number of groups passes, by Chernoff's and the union bound."""
        mean, pairs = self.groups / self._ratio, self._ratio * self._pairs
        count = math.ceil(mean)
        while count < self.groups:
            if math.log(pairs) + (count + 1) * (1 + math.log(mean / (count + 1))) - mean <= math.log(_REDRAW):
                break
            count += 1
        return count

    @property
    def work(self) -> int:
        return self.groups * ((1 << (self.size - 1)) + _PAIR_WORK * self._pairs)

    def error(self, noise: float) -> float:
        """The total error, if the sum of distances is also off by `noise` times its sensitivity."""
        return self.bias + self.spread + noise * self.overlap * self.scale


def clique_distance(vertices: int) -> int:
    """The largest distance that a graph can have."""
    return math.comb(vertices, 2) - vertices**2 // 4


def candidate_plans(n: int, eta: float, force_sampling: bool) -> list[CutPlan]:
    """Every plan that takes reasonable time."""
    if n <= LARGEST_GROUP and not flag("force_sampling", force_sampling):
        return [CutPlan(n, n, 1, eta)]
    if n < 4 or eta == 0:
        raise ValueError("Sampling for bipartiteness needs at least 4 vertices, and a chance to fail.")
    counts = sorted({round(2 ** (step / 2)) for step in range(44)})
    sizes = range(3, min(n - 1, LARGEST_GROUP) + 1)
    plans = (CutPlan(n, size, groups, eta) for size in sizes for groups in counts)
    return [plan for plan in plans if plan.work <= _MOST_WORK]


def choose_plan(plans: list[CutPlan], tau: float, noise: float = 0.0) -> CutPlan:
    """The largest groups that meet `tau` quickly, since their true bias is least, or else the least work."""
    good = [plan for plan in plans if plan.error(noise) <= tau]
    if not good:
        best, square = min(plan.error(noise) for plan in plans), plans[0].vertices ** 2
        share = Context(prec=3, rounding=ROUND_CEILING).create_decimal_from_float(best / square)
        raise ValueError(
            f"The distance to bipartiteness cannot be had to within {tau / square:g} n^2 edges in reasonable "
            f"time. The best that can be promised here is {share} n^2: ask for that error or more."
        )
    return min(good, key=lambda plan: (max(plan.work, _EASY_WORK), -plan.size, -plan.groups))


def distance_to_bipartite(
    graph: Any, rho: float, tau: float, eta: float, *, force_sampling: bool = False, seed: int | None = None
) -> float:
    """Estimate the distance f, in edges, to within tau, with probability 1 - eta. NOT private.

    The error is additive, so `rho` buys nothing. Up to 30 vertices the answer is exact. Beyond that, a `tau`
    below about 0.14 n^2 is refused before any query.

    >>> from sketches.graph import Graph
    >>> distance_to_bipartite(Graph.from_edges([(v, (v + 1) % 7) for v in range(7)], vertices=7), 0, 0, 0)
    1.0
    """
    oracle, target = check_pairs(as_oracle(graph)), Target.checked(rho, tau, eta)
    plan = choose_plan(candidate_plans(oracle.vertices, target.eta, force_sampling), target.tau)
    return plan.scale * total_distance(oracle, draw_groups(plan, seed))


def check_pairs(oracle: Oracle) -> Oracle:
    return oracle.require("adjacent(u, v)", "The distance to bipartiteness")


def draw_groups(plan: CutPlan, seed: int | None = None) -> Ints:
    """A row of distinct vertices for each group, with no pair in more than `plan.overlap` rows."""
    rng = generator(seed)
    while True:
        groups = np.empty((plan.groups, plan.size), dtype=np.int64)
        for column, top in enumerate(range(plan.vertices - plan.size, plan.vertices)):  # Floyd's algorithm
            pick = rng.integers(top + 1, size=plan.groups)
            groups[:, column] = np.where((groups[:, :column] == pick[:, None]).any(axis=1), top, pick)
        groups.sort(axis=1)
        ranks = np.unique(groups, return_inverse=True)[1].reshape(groups.shape)
        first, second = np.triu_indices(plan.size, 1)
        counts = np.unique(ranks[:, first] * groups.size + ranks[:, second], return_counts=True)[1]
        if counts.max(initial=0) <= plan.overlap:
            return groups


def total_distance(oracle: Oracle, groups: Ints) -> int:
    """The sum of the exact distances of the subgraphs on `groups`."""
    masks = np.zeros_like(groups)
    for j in range(groups.shape[1]):
        for i in range(j):
            edge = oracle.ask("adjacent", groups[:, i].copy(), groups[:, j].copy()).astype(np.int64)
            masks[:, i] |= edge << j
            masks[:, j] |= edge << i
    return int(_fewest_uncut(masks))


@inline
def _ones(bits: int) -> int:
    """The number of set bits, of at most 32."""
    bits -= (bits >> 1) & 0x55555555
    bits = (bits & 0x33333333) + ((bits >> 2) & 0x33333333)
    return ((((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101) >> 24) & 0xFF


@kernel
def _fewest_uncut(masks: Ints) -> int:
    """Walk each group's cuts in Gray-code order, so that a step moves one vertex. The last never moves."""
    total = 0
    for neighbors in masks:
        uncut = 0
        for mask in neighbors:
            uncut += _ones(mask)
        uncut //= 2
        best, side = uncut, 0
        for step in range(1, 1 << (len(neighbors) - 1)):
            if best == 0:
                break
            bit = step & -step
            mask = neighbors[_ones(bit - 1)]
            side ^= bit
            uncut += 2 * _ones(mask & (side if side & bit else ~side)) - _ones(mask)
            best = min(best, uncut)
        total += best
    return total
