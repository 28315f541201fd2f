"""Kernels release the GIL, so large jobs run on several cores. The results are those of one thread."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 4  # each holds a job's working memory


def cores() -> int:
    """How many threads a job may use: those that this process may run on, or DPSTREAM_THREADS."""
    if (asked := os.environ.get("DPSTREAM_THREADS", "")).isdecimal():
        return max(int(asked), 1)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)


def in_parallel(
    work: Callable[[_Item], _Result], items: Iterable[_Item], worth_it: bool = True
) -> Iterator[_Result]:
    """As `map`, a few items ahead. The threads end with it, so a later fork has none to miss."""
    rest, threads = iter(items), cores() if worth_it else 1
    first = list(islice(rest, 2 if threads > 1 else 0))
    if len(first) < 2:
        yield from map(work, chain(first, rest))
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(threads, "dpstream") as pool:
        running = deque(pool.submit(work, first.pop(0)) for _ in range(2))
        for item in rest:
            running.append(pool.submit(work, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
