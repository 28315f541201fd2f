"""Braverman and Ostrovsky's chain of instances, each a sketch of the stream from its own start.

Write f(a, t) for the statistic of the events in [a, t), and g(a, t) for an instance's estimate of it. The
statistic never falls when insertions are added at either end. N is the window's length, B the block's,
(r, tau, e) an instance's contract, and xi = smoothness(gap).

Invariant. Neighbouring starts a < b are either consecutive, or at most N apart and passed `_close` at some
multiple t >= b of B. If g(a, t) and g(b, t) meet the contract, that test certifies
f(b, t) >= (1 - xi) f(a, t) - slack, and then at every later T

    f(b, T) >= (1 - gap) f(a, T) - slack.

With slack = 0 that is smoothness. Only distinct counts get slack, 2 tau / (1 - r), and for them
f(a, t) - f(b, t) never rises with t, and xi = gap.

Error. At time T let w = T - N, and a <= w < b be neighbours. If a = w the answer is g(a, T). Otherwise it
is the mean of g(a, T) and g(b, T), and f = f(w, T) lies between f(b, T) and f(a, T). So the mean of those two
is within h f + slack / (2 - 2 gap) of f, where h = gap / (2 - 2 gap), and the answer has

    rho = (1 + r)(1 + h) - 1,    additive error tau + (1 + r) slack / (2 - 2 gap).

Failure. Which starts survive, and when they were compared, depends on the seed. But the argument needs only
estimates g(s, t) with T - 2N < s <= T, and t either T or a multiple of B in (T - N, T]. That set is fixed
beforehand and has at most 2 N (N // B + 2) members, so eta is that many times e. A union bound needs no
independence, and the instances share one seed. Those estimates reach back beyond the window, so a distinct
counter is sized for 2 N keys, whatever `max_keys` it came with.

Departures. The original starts an instance at every event and prunes after each. Here the last one or two
blocks are kept as events. At each multiple of B, the older block gets only the starts that the invariant
needs, found by bisection, and the chain is pruned. Those positions do not depend on batching.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from dpstream.window._store import CountStore, instance_nbytes
from sketches import Contract
from sketches._core.input.events import MAX_MASS, Events
from sketches._core.params import real, whole
from sketches._core.protocols import Number, Reading, State
from sketches._core.sizing import largest
from sketches._core.sketch import Sketch
from sketches._core.table import MIN_DELTA
from sketches._distinct.cell_counter import CellCounter

from .backlog import Backlog

_MOST_BLOCK = 1 << 13
_FLOAT_MARGIN = 1e-14  # on the test and the mean, each a few floating-point operations


class _Link(NamedTuple):
    """An instance, with what its estimate certifies at a pruning."""

    start: int
    sketch: Sketch
    lower: Number
    upper: Number
    slack: float


def refuse_deletions(sketch: Sketch, way_out: str) -> None:
    if sketch.weight_rule.low < 0:
        reason = f"a smooth histogram takes insertions only, since deletions break smoothness. {way_out}"
        sketch.weight_rule = sketch.weight_rule._replace(low=0, why_positive=reason)


def _pairs(length: int, block: int) -> int:
    return 2 * length * (length // block + 2)


def _half_width(gap: float) -> float:
    return gap / (2 - 2 * gap)


class Histogram(CountStore, Reading):
    name = "histogram"

    def __init__(self, sketch: Sketch, length: int, block: int, gap: float, xi: float) -> None:
        super().__init__(sketch, length)
        self._block = whole("block", block, at_least=1, at_most=(length + 1) // 2)
        self._gap = real("gap", gap, at_least=0, below=1)
        self._xi = real("xi", xi, at_least=0, at_most=gap)
        rho, tau = sketch.contract[:2]
        self._slack = 2 * tau / (1 - rho) if isinstance(sketch, CellCounter) else 0.0
        self._recent = Backlog(sketch)  # from the last instance's start
        self._starts, self._instances = [0], [sketch.fresh()]
        self._fed = 0  # the position that the instances have reached

    @classmethod
    def over(cls, sketch: Sketch, length: int, rho: float, eta: float) -> "Histogram":
        """A chain that meets this contract, for a sketch that is smooth and a `rho` above 0."""
        block = min(max(length // 16, 1), _MOST_BLOCK)
        if isinstance(sketch, CellCounter):
            sketch = sketch.bounded(2 * length)

        def xi(gap: float) -> float:
            return sketch.smoothness(gap) or 0.0

        def gap_beside(error: float) -> float:
            return largest(
                lambda g: (1 + error) * (1 + _half_width(g) + _FLOAT_MARGIN) <= 1 + rho, 0.0, 1.0, 50
            )

        # Instances get a quarter of xi, so that estimates within xi / 2 of each other still pass the test.
        share = xi(largest(lambda g: g <= gap_beside(xi(g) / 4), 0.0, 1.0, 30)) / 4
        each = eta / _pairs(length, block) * (1 - 1e-9)
        prototype = sketch.retuned(share if each >= MIN_DELTA else 0.0, max(each, MIN_DELTA))
        if prototype.contract.rho >= rho:
            raise ValueError(f"{sketch!r} was tuned for rho={share:.3g}, and states {prototype.contract}.")
        gap = gap_beside(prototype.contract.rho) * (1 - 1e-9)
        return cls(prototype, length, block, gap, xi(gap))

    def settings(self) -> State:
        return {"length": self.length, "block": self._block, "gap": self._gap, "xi": self._xi}

    @property
    def contract(self) -> Contract:
        rho, tau, eta, rounding = self.sketch.contract
        return Contract(
            (1 + rho) * (1 + _half_width(self._gap) + _FLOAT_MARGIN) - 1,
            (tau + (1 + rho) * self._slack / (2 - 2 * self._gap)) * (1 + 1e-9),
            min(eta * _pairs(self.length, self._block), 1.0),
            rounding,
        )

    def tail(self, rho: float, tau: float) -> None:
        """Its error is more than an instance's, and only the contract has been derived."""

    def exact_phase(self) -> None:
        """Even exact instances only bracket the window."""

    def describe(self) -> str:
        return (
            f"a smooth histogram of the last {self.length:,} events, insertions only, "
            f"each instance {self.sketch.structure_name()}"
        )

    def add(self, events: Events) -> None:
        done = 0
        while done < len(events.codes):
            room = 2 * self._block - len(self._recent)
            self._recent.append(events.take(slice(done, done + room)))
            done += room
            if len(self._recent) == 2 * self._block:
                self._prune()
        self.mass = self._instances[0].mass_held + self._recent.mass

    def _catch_up(self) -> None:
        if self._fed < self._recent.stop:
            unfed = self._recent.all().take(slice(self._fed - self._recent.start, None))
            self._fed = self._recent.stop
            for instance in self._instances:
                instance.absorb(unfed)

    def _prune(self) -> None:
        """Give the older block its instances, and drop those that the invariant does not need."""
        expired = self._bracket()
        del self._starts[:expired], self._instances[:expired]
        self._catch_up()
        links = [self._link(*pair) for pair in zip(self._starts, self._instances, strict=True)]
        recent, frontier = self._recent.all(), self._recent.start + self._block
        kept: list[_Link] = []
        for source in links, self._after(links[-1], self._started(frontier, recent), recent):
            for link in source:
                while len(kept) >= 2 and self._close(kept[-2], link):
                    kept.pop()
                kept.append(link)
        self._starts, self._instances = [link.start for link in kept], [link.sketch for link in kept]
        self._recent.drop_before(frontier)

    def _after(self, older: _Link, newer: _Link, recent: Events) -> Iterator[_Link]:
        """In order, the links after `older` and up to `newer` that meet the invariant."""
        if newer.start - older.start == 1 or self._close(older, newer):
            yield newer
        else:
            middle = self._started((older.start + newer.start) // 2, recent)
            yield from self._after(older, middle, recent)
            yield from self._after(middle, newer, recent)

    def _started(self, start: int, recent: Events) -> _Link:
        instance = self.sketch.fresh()
        instance.absorb(recent.take(slice(start - self._recent.start, None)))
        return self._link(start, instance)

    def _link(self, start: int, instance: Sketch) -> _Link:
        value, (rho, tau, _, _) = instance.raw_estimate(), instance.present_contract()
        slack = self._slack if tau else 0.0
        if not (rho or tau):
            return _Link(start, instance, value, value, 0.0)
        return _Link(
            start, instance, (float(value) - tau) / (1 + rho), (float(value) + tau) / (1 - rho), slack
        )

    def _close(self, older: _Link, newer: _Link) -> bool:
        if newer.start - older.start > self.length:
            return False
        needed = (1 - self._xi + _FLOAT_MARGIN) * float(older.upper)
        return newer.lower >= older.upper or float(newer.lower) + older.slack >= needed

    def _bracket(self) -> int:
        """The last instance that covers the whole window."""
        return max(bisect_right(self._starts, self._recent.stop - self.length) - 1, 0)

    def reading(self) -> Reading:
        return self

    def raw_estimate(self) -> Number:
        self._catch_up()
        at = self._bracket()
        older = self._instances[at].raw_estimate()
        if self._starts[at] >= self._recent.stop - self.length:
            return older
        return (float(older) + float(self._instances[at + 1].raw_estimate())) / 2

    def nbytes(self) -> int:
        self._catch_up()
        return self._recent.nbytes() + sum(map(instance_nbytes, self._instances))

    @property
    def _fall(self) -> float:
        rho = self.sketch.contract.rho
        return (1 - self._xi + _FLOAT_MARGIN) * (1 + rho) / (1 - rho)

    @property
    def prunes(self) -> bool:
        """Whether near estimates always pass the test. Otherwise every event may keep an instance."""
        return self._fall < 1 and (self._slack > 0 or not self.sketch.contract.tau)

    def _most_instances(self) -> int:
        """Each estimate is below `_fall` times the one two before it, and they run from 2^64 down to 1/2."""
        if not self.prunes:
            return self.length + 1
        return min(2 * math.ceil(65 * math.log(2) / -math.log(self._fall)) + 12, self.length + 1)

    def _nbytes_with(self, instances: int) -> float:
        return instances * self.sketch.instance_ceiling() + self._recent.max_nbytes(2 * self._block)

    def expected_ceiling(self) -> float:
        """The ceiling if the statistic has the range of a built-in one, which a user's class may not."""
        return self._nbytes_with(self._most_instances())

    def max_nbytes(self) -> float:
        return self._nbytes_with(self.length + 1 if self.sketch.foreign else self._most_instances())

    def save(self) -> State:
        self._catch_up()
        return {"starts": self._starts, "instances": self._instances, "recent": self._recent.save()}

    def load(self, state: State) -> None:
        self._recent.load(state["recent"], 2 * self._block - 1)
        self._fed = self._recent.stop
        self._starts = [whole("a start", start, at_least=0) for start in state["starts"]]
        self._instances = [self.checked_instance(instance) for instance in state["instances"]]
        in_order = self._starts == sorted(set(self._starts)) and self._starts[-1] == self._recent.start
        covered = self._starts[0] <= max(self._fed - self.length, 0) and self._starts[-1] % self._block == 0
        if not (in_order and covered) or len(self._starts) != len(self._instances):
            raise ValueError("the chain of instances is malformed")
        self.mass = whole("mass", self._instances[0].mass_held, at_most=MAX_MASS) + self._recent.mass
