"""Kernels release the GIL, so large jobs run on several cores. The results are those of one thread."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Own = TypeVar("_Own")

_MOST_THREADS = 4  # each holds a job's working memory


def cores() -> int:
    """How many threads a job may use: DPSTREAM_THREADS, or the cores that this process can call its own.

    A worker shares the machine with others. Spark tells each its share in OMP_NUM_THREADS, and a child of
    `multiprocessing` that is told nothing takes one core.
    """
    if (asked := os.environ.get("DPSTREAM_THREADS", "")).isdecimal():
        return max(int(asked), 1)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (share := os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]).isdecimal():
        usable = min(usable or 1, int(share))
    elif (pools := sys.modules.get("multiprocessing")) and pools.parent_process() is not None:
        usable = 1
    return min(usable or 1, _MOST_THREADS)


def share_out(work: Callable[[_Own, _Item], object], owns: Sequence[_Own], items: Iterable[_Item]) -> None:
    """Call `work(own, item)` once an item, in any order, with a thread for each of `owns`.

    The caller's thread has the first. Each takes the next item when it is free, so a core that is busy with
    something else holds nobody up. An error stops them all, and no thread outlives the call.
    """
    waiting = deque(items)
    errors: list[BaseException] = []

    def run(own: _Own) -> None:
        try:
            while not errors:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                work(own, item)
        except BaseException as error:
            errors.append(error)

    helpers = [threading.Thread(target=run, args=[own], name="dpstream") for own in owns[1:]]
    try:
        with suppress(RuntimeError):  # no more threads can start, as when Python is exiting
            for helper in helpers:
                helper.start()
        run(owns[0])
    finally:
        waiting.clear()
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if errors:
        raise errors[0]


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


def one_ahead(items: Iterator[_Item]) -> Generator[_Item, None, None]:
    """The same items, each made by another thread while the one before it is in use. Close it when done."""
    if cores() == 1:
        yield from items
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1, "dpstream") as pool:
        coming = pool.submit(list, islice(items, 1))
        while made := coming.result():
            coming = pool.submit(list, islice(items, 1))
            yield made.pop()
