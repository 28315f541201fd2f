"""The window that picks its own back end, from public parameters alone."""

import math
from typing import Any, Self

from dpstream._time.schedule import Schedule
from dpstream._time.units import instant, iso
from sketches import DistinctCount
from sketches._core.contract import DEFAULT_ETA
from sketches._core.params import real
from sketches._core.sketch import Sketch
from sketches._exact.lis import LIS

from ._by_count.histogram import Histogram, refuse_deletions
from ._by_count.last_seen import LastSeen
from ._by_count.nested_tails import NestedTails
from ._by_count.ring import Ring
from ._smooth_histogram import LEAST_RHO
from ._store import CountStore, as_sketch
from ._window import Window, checked_length, time_store

_SMALL_RING = 2**20  # bytes, below which exact answers are worth more than any saving


class SlidingWindow(Window):
    """A sketch's statistic of the last `events` events, or of a `span` of time.

    By count, it is as accurate as the sketch, or as `alpha` if that is given. By time, `query(at=T)` answers
    for [T - span, T), where T is `origin` plus a whole number of steps; `step` defaults to `span`, and
    `origin` to 1970. Events may come in any order, and only `query` moves the clock. Durations are text such
    as "7d", timedeltas or seconds. Times are datetimes (naive ones in UTC), numpy or pandas times, ISO 8601
    text or seconds since 1970. With a zone as `calendar`, days, weeks and months ("1mo") are that zone's, and
    so is an `origin` or `at` without an offset. docs/windows.md lists the back ends.

    >>> from sketches import DistinctCount, Sum
    >>> last_three = SlidingWindow(Sum(), events=3)
    >>> last_three.update_many("a b c d".split(), [10, 1, 2, 3])
    >>> last_three.query()
    6.0
    >>> week = SlidingWindow(DistinctCount(), span="7d", step="1d")
    >>> week.update_many(["bob", "eve", "bob"], times=["2024-01-09", "2024-01-01", "2024-01-04"])
    >>> week.query(at="2024-01-08"), week.query(at="2024-01-10")
    (2.0, 1.0)
    """

    saved_as = "SlidingWindow"

    def __init__(
        self,
        sketch: Any,
        *,
        events: int | None = None,
        alpha: float | None = None,
        span: Any = None,
        step: Any = None,
        origin: Any = None,
        calendar: Any = None,
    ) -> None:
        sketch = as_sketch(sketch)
        if (events is None) == (span is None):
            raise TypeError("give either events=, for a window by count, or span=, for a window by time.")
        if span is not None:
            if alpha is not None:
                raise TypeError("alpha= is for windows by count. A window by time has its sketch's accuracy.")
            origin = "1970-01-01" if origin is None else origin
            schedule, end = Schedule.around(span, step, origin, calendar), instant("origin", origin, calendar)
            options = {"span": schedule.span_text, "step": schedule.step_text}
            options |= {"origin": iso(end)} if end else {}
            options |= {"calendar": schedule.calendar} if schedule.calendar else {}
            self._adopt(sketch, time_store(sketch, schedule), options)
            return
        if step is not None or origin is not None or calendar is not None:
            raise TypeError(
                "calendar=, step= and origin= are for windows by time. Use span= in place of events=."
            )
        length, (rho, _, eta, _) = checked_length(events), sketch.contract
        if alpha is None:
            self._adopt(sketch, _pick(sketch, length, rho, eta or DEFAULT_ETA), {"events": length})
        else:
            rho, eta = real("alpha", alpha, at_least=0, below=1), eta or DEFAULT_ETA
            store = _pick(sketch.retuned(rho, eta), length, rho, eta)
            self._adopt(sketch, store, {"events": length, "alpha": rho})

    def _rebuilt(self, sketch: Sketch, rho: float, eta: float) -> Self:
        length = self._counted().length
        return self._of(sketch, _pick(sketch, length, rho, eta), {"events": length, "alpha": rho})

    def tuned_direct(self, rho: float, eta: float, noise: float, exact_start: bool = False) -> Self | None:
        if self._timed:
            return super().tuned_direct(rho, eta, noise, exact_start)
        # A shift of the window is a replacement, which the per-seed bounds cover. A histogram has none.
        sketch, length = self._sketch.tuned_direct(rho, eta, noise, exact_start), self._counted().length
        if sketch is None:
            return None
        ring = Ring.over(sketch, length, self._sketch)
        store: CountStore = NestedTails(sketch.empty_like(), length) if isinstance(sketch, LIS) else ring
        if isinstance(sketch, DistinctCount):
            store = _cells_or_ring(LastSeen.over(sketch, length, rho, eta, noise), ring, self._sketch)
        return self._of(sketch, store, {"events": length, "alpha": rho})


def _cells_or_ring(cells: LastSeen | None, ring: Ring, sketch: Sketch) -> CountStore:
    if cells is None or (sketch.starts_exact and ring.max_nbytes() <= max(cells.max_nbytes(), _SMALL_RING)):
        return ring
    return cells


def _pick(sketch: Sketch, length: int, rho: float, eta: float) -> CountStore:
    """The back end by count for a sketch that meets this accuracy itself."""
    if isinstance(sketch, LIS):
        return NestedTails(sketch.empty_like(), length)
    ring = Ring.over(sketch, length)
    if isinstance(sketch, DistinctCount):
        return _cells_or_ring(LastSeen.over(sketch, length, rho, eta), ring, sketch)
    if rho < LEAST_RHO or ring.max_nbytes() <= _SMALL_RING or sketch.smoothness(rho) is None:
        return ring
    chain = Histogram.over(sketch, length, rho, eta)
    # A user's class that states no ceiling gives nothing to compare, and smoothness is declared to be used.
    unknown = sketch.foreign and chain.sketch.max_nbytes == math.inf
    if chain.prunes and (unknown or chain.expected_ceiling() < ring.max_nbytes()):
        refuse_deletions(chain.sketch, "This window picked one to save memory; alpha=0 keeps a ring instead.")
        return chain
    return ring
