"""One run of an estimator: its contract, its access to the graph, and its switch to the exact routine."""

import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from sketches._core.params import flag, real, whole
from sketches.graph._arrays import Flags, Floats, Ints, ranges, spread
from sketches.graph._csr import MAX_STORED_VERTICES, Csr, from_pairs
from sketches.graph._oracle import Graph, Oracle, as_oracle


@dataclass(frozen=True)
class Target:
    """The contract: |x - f| <= rho f + tau with probability 1 - eta."""

    rho: float
    tau: float
    eta: float

    @classmethod
    def checked(cls, rho: float, tau: float, eta: float) -> "Target":
        return cls(
            real("rho", rho, at_least=0, below=1),
            real("tau", tau, at_least=0),
            real("eta", eta, at_least=0, below=1),
        )

    @property
    def exact(self) -> bool:
        return self.eta == 0 or self.rho == self.tau == 0

    def after_bias(self, share: float) -> "Target":
        """What is left for estimating a stand-in g with |g - f| <= share (rho f + tau).

        Then rho g + tau <= (1 + share rho)(rho f + tau), so the two errors add up to rho f + tau at most.
        """
        rest = (1 - share) / (1 + share * self.rho)
        return Target(rest * self.rho, rest * self.tau, self.eta)


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(secrets.randbits(128) if seed is None else whole("seed", seed, at_least=0))


class _TooDear(Exception):
    """Sampling would ask more queries than the exact routine."""


class Probe:
    """Batched queries, up to an allowance of what the exact routine would read."""

    def __init__(self, oracle: Oracle, seed: int | None, *, unlimited: bool, degrees_only: bool) -> None:
        self.oracle = oracle
        self.vertices = oracle.vertices
        self.rng = generator(seed)
        self.spent = 0
        self._allowance = math.inf if unlimited else oracle.vertices
        self._edges_allowed_for = unlimited or degrees_only

    def expect(self, queries: float) -> None:
        """Give up on sampling if `queries` more would pass the allowance."""
        if self.spent + queries > self._allowance and not self._edges_allowed_for:
            # An oracle does not say how many edges it has. Asking costs n queries, so it waits until now.
            rows = self.oracle.rows
            self._allowance += degree_sum(self.oracle) if rows is None else len(rows.indices)
            self._edges_allowed_for = True
        if self.spent + queries > self._allowance:
            raise _TooDear

    def slow_by(self, factor: float) -> None:
        """Give up on a stored graph `factor` times sooner, for an estimator whose queries are slow."""
        if (rows := self.oracle.rows) is not None and not self._edges_allowed_for:
            self._allowance, self._edges_allowed_for = (self.vertices + len(rows.indices)) / factor, True

    def spend(self, queries: int) -> None:
        self.expect(queries)
        self.spent += queries

    def random_vertices(self, count: int) -> Ints:
        return self.rng.integers(self.vertices, size=count)

    def degrees(self, v: Ints) -> Ints:
        self.spend(len(v))
        return self.oracle.ask("degree", v)

    def neighbors(self, v: Ints, i: Ints) -> Ints:
        self.spend(len(v))
        return self.oracle.ask("neighbor", v, i)

    def costs(self, v: Ints, i: Ints) -> Floats:
        self.spend(len(v))
        return self.oracle.ask("cost", v, i)

    def adjacent(self, u: Ints, v: Ints) -> Flags:
        self.spend(len(v))
        return self.oracle.ask("adjacent", u, v)


def sample_or_exact(
    oracle: Oracle,
    target: Target,
    sample: Callable[[Probe, Target], float],
    exact: Callable[[Oracle], float | Fraction],
    *,
    force_sampling: bool,
    seed: int | None,
    degrees_only: bool = False,
) -> float:
    """Sample, unless that would ask more queries than `exact` reads: n + 2m, or n if `degrees_only`.

    The switch depends on the data and on the sample, but it adds no failure probability. Nothing is redrawn:
    the answer is either exact or the very one that an unlimited run gives from the same random numbers.
    """
    too_large = oracle.vertices > MAX_STORED_VERTICES and not degrees_only  # there is nothing to switch to
    unlimited = flag("force_sampling", force_sampling) or too_large
    probe = Probe(oracle, seed, unlimited=unlimited, degrees_only=degrees_only)
    if not target.exact:
        try:
            return float(sample(probe, target))
        except _TooDear:
            pass
    elif force_sampling:
        raise ValueError("Sampling cannot be exact. Allow some error, or drop force_sampling.")
    return float(exact(oracle))


def degree_sum(oracle: Oracle) -> int:
    return sum(int(oracle.ask("degree", block).sum()) for block in ranges(oracle.vertices))


def check_readable(oracle: Oracle) -> None:
    if (n := oracle.vertices) > MAX_STORED_VERTICES:
        raise ValueError(f"{n:,} vertices are too many for the exact routine. Allow some error.")


def read_all(graph: Graph | Oracle, *, costs: bool = False) -> Csr:
    """The whole graph, at one query for each vertex, entry and cost."""
    oracle = as_oracle(graph)
    n = oracle.vertices
    if oracle.rows is not None:
        oracle.graph.queries += n + len(oracle.rows.indices) * (1 + costs)
        return oracle.rows
    check_readable(oracle)
    tails, heads, prices = [np.empty(0, np.int64)], [np.empty(0, np.int64)], [np.empty(0)]
    for block in ranges(n):
        for owners, slots in spread(oracle.ask("degree", block)):
            found = oracle.ask("neighbor", block[owners], slots)
            once = block[owners] < found
            tails.append(block[owners[once]])
            heads.append(found[once])
            if costs:
                prices.append(oracle.ask("cost", tails[-1], slots[once]))
    return from_pairs(
        n, np.concatenate(tails), np.concatenate(heads), np.concatenate(prices) if costs else None
    )
