"""The smooth histogram as a window of its own."""

from typing import Any, Self

from sketches._core.contract import DEFAULT_ETA, DEFAULT_RHO
from sketches._core.params import real
from sketches._core.sketch import Sketch
from sketches._core.table import MIN_DELTA

from ._by_count.histogram import Histogram, refuse_deletions
from ._by_count.ring import Ring
from ._store import CountStore, as_sketch
from ._window import Window, checked_length

#: Below this, floating point would decide the pruning.
LEAST_RHO = 1e-9


class SmoothHistogram(Window):
    """A smooth statistic of the last `events` insertions, from a pruned chain of sketches.

    With probability `1 - delta` the estimate is within `alpha * f + contract.tau`. `delta` defaults to the
    sketch's own. The sketch must declare its `smoothness`; its own accuracy is not used, since instances
    are tuned for the chain. `alpha=0` keeps the window's events instead.

    After Braverman and Ostrovsky. It prunes once a block, not after every event, and answers with the mean
    of the two instances around the window's start.

    >>> from sketches import Sum
    >>> recent = SmoothHistogram(Sum(), events=10_000, alpha=0.05)
    >>> recent.update_many(range(50_000), 3)
    >>> abs(recent.query() - 30_000) <= 0.05 * 30_000
    True
    """

    saved_as = "SmoothHistogram"

    def __init__(
        self, sketch: Any, *, events: int, alpha: float = DEFAULT_RHO, delta: float | None = None
    ) -> None:
        sketch, length = as_sketch(sketch), checked_length(events)
        alpha = real("alpha", alpha, at_least=0, below=1)
        delta = sketch.contract.eta or DEFAULT_ETA if delta is None else delta
        delta = real("delta", delta, at_least=MIN_DELTA, below=1)
        if sketch.smoothness(alpha or DEFAULT_RHO) is None:
            raise TypeError(f"{sketch!r} declares no smoothness. Use SlidingWindow, which takes any sketch.")
        options = {"events": length, "alpha": alpha, "delta": delta}
        self._adopt(sketch, _chain(sketch, length, alpha, delta), options)

    def _rebuilt(self, sketch: Sketch, rho: float, eta: float) -> Self:
        length = self._counted().length
        return self._of(
            sketch, _chain(sketch, length, rho, eta), self._options | {"alpha": rho, "delta": eta}
        )


def _chain(sketch: Sketch, length: int, rho: float, eta: float) -> CountStore:
    exact = rho < LEAST_RHO
    store = Ring(sketch.retuned(0.0, eta), length) if exact else Histogram.over(sketch, length, rho, eta)
    refuse_deletions(store.sketch, "Use SlidingWindow.")
    return store
