"""Measure the space, time and error of any sketch, a user's own included."""

import gc
import math
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat
from typing import Any

from sketches._core.input import tabular
from sketches._core.params import whole

__all__ = ["Measurement", "measure"]

_WARM_UP = 1000  # events


@dataclass(frozen=True, slots=True, kw_only=True)
class Measurement:
    """Times are the best of the rounds. A field is None where the sketch lacks what it measures."""

    #: Nanoseconds an event in a loop of `update()`, the final `query()` included.
    update_ns: float
    #: Nanoseconds an event for one `update_many()` of the whole stream.
    batch_ns: float | None
    query_seconds: float
    #: What the sketch reports as `nbytes`.
    nbytes: int | None
    #: What Python's and numpy's allocators hold for it after the stream. Other native memory is not seen.
    allocated_bytes: int
    value: float
    #: The largest relative error over the rounds, if the exact answer was given.
    error: float | None


def measure(
    make: Callable[[], Any],
    items: Any,
    weights: Any = None,
    *,
    exact: float | None = None,
    rounds: int = 3,
    loop_events: int = 200_000,
) -> Measurement:
    """Feed a stream to fresh sketches from `make()`, which need only `update(item, weight)` and `query()`.

    The loop of single updates is timed on the first `loop_events` events. Kernels are compiled beforehand.

    >>> from sketches import DistinctCount
    >>> result = measure(lambda: DistinctCount(seed=1), range(50_000), exact=50_000, rounds=1)
    >>> result.error < 0.05, result.nbytes < 20_000
    (True, True)
    """
    rounds, loop_events = whole("rounds", rounds, at_least=1), whole("loop_events", loop_events, at_least=1)
    count = len(items)
    if not count or (weights is not None and len(weights) != count):
        raise ValueError("items must hold at least one event, and weights one weight for each.")

    def events(limit: int) -> list[tuple[Any, Any]]:
        rows = tabular.rows(items[:limit])
        return list(zip(rows, repeat(1) if weights is None else tabular.rows(weights[:limit]), strict=False))

    batches = hasattr(make(), "update_many")
    looped = events(loop_events if batches else count)

    def feed(sketch: Any) -> None:
        if batches:
            sketch.update_many(items, weights)
        else:
            _loop(sketch, looped)

    feed(warm := make())
    _loop(warm, looped[:_WARM_UP])
    del warm
    loops, feeds, queries, values = [], [], [], []
    head = looped[:loop_events]
    for _ in range(rounds):
        loops.append(_seconds(_loop, make(), head))
        feeds.append(_seconds(feed, sketch := make()))
        queries.append(_seconds(lambda sketch: values.append(float(sketch.query())), sketch))
    worst = None if exact is None else max(abs(value - exact) for value in values)
    return Measurement(
        update_ns=min(loops) / len(head) * 1e9,
        batch_ns=min(feeds) / count * 1e9 if batches else None,
        query_seconds=min(queries),
        nbytes=getattr(sketch, "nbytes", None),
        allocated_bytes=_allocated(make, feed),
        value=values[-1],
        error=worst and (worst / abs(exact) if exact else math.inf),
    )


def _loop(sketch: Any, events: list[tuple[Any, Any]]) -> None:
    update = sketch.update
    for item, weight in events:
        update(item, weight)
    sketch.query()  # so that buffered updates are paid for


def _seconds(function: Callable[..., object], *arguments: Any) -> float:
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def _allocated(make: Callable[[], Any], feed: Callable[[Any], None]) -> int:
    was_tracing = tracemalloc.is_tracing()
    gc.collect()
    tracemalloc.start()
    try:
        before = tracemalloc.get_traced_memory()[0]
        feed(sketch := make())
        sketch.query()
        gc.collect()
        return tracemalloc.get_traced_memory()[0] - before
    finally:
        if not was_tracing:
            tracemalloc.stop()
