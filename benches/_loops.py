"""Producer loops beside their peers, in this process's form of `update`. It prints JSON for bench_peers."""

import json
import time
from collections import Counter
from functools import partial
from statistics import median

import datasketches
import numpy as np

from dpstream import PrivateQuery, PrivateSeries, PrivateTable
from dpstream.metrics import Count, Users
from sketches import KNWL0
from sketches._core.entry import form

from ._report import scaled

EVENTS = scaled(10_000_000, 100_000)
RECORDS = EVENTS // 5


def loop(fed, items):
    update = fed.update
    for item in items:
        update(item)


def timed_loop(fed, items, times):
    update = fed.update
    for item, moment in zip(items, times, strict=True):
        update(item, time=moment)


def count(counter, records):
    for record in records:
        counter[record["user"], record["group"]] += 1


def cpu_time(make, feed):
    fed = make()
    start = time.process_time()
    feed(fed)
    if isinstance(fed, PrivateTable):
        fed._engine.summary.settle()
    elif isinstance(fed, PrivateQuery | PrivateSeries):
        fed._engine.summary._flush()
    return time.process_time() - start


def compared(ours, peer, events=EVENTS):
    pairs = [(cpu_time(*ours), cpu_time(*peer)) for _ in range(3)]
    return median(theirs / mine for mine, theirs in pairs), min(pairs)[0] / events * 1e9


def rows():
    random = np.random.default_rng(0)
    numbers = random.integers(2**62, size=EVENTS)
    hll, query = partial(datasketches.hll_sketch, 12), partial(PrivateQuery, KNWL0(), epsilon=1)
    for phase, keys in ("", numbers), (" in the exact phase", numbers[random.integers(100_000, size=EVENTS)]):
        for kind, spell in ("ints", int), ("text", lambda number: f"user-{number % 10**12}"):
            feed = partial(loop, items=list(map(spell, keys.tolist())))
            name = f"KNWL0 `update()` loop, {kind}{phase}, against HLL's loop"
            yield name, 1.2, *compared((query, feed), (hll, feed))

    items, times = numbers.tolist(), np.linspace(0, 30 * 86_400, EVENTS).tolist()
    series = partial(PrivateSeries, KNWL0(), span="7d", step="1d", start=0, end=31 * 86_400, epsilon=1)
    ours, peer = (series, partial(timed_loop, items=items, times=times)), (hll, partial(loop, items=items))
    yield "`update(time=)` loop on a series, against HLL's loop", 0.5, *compared(ours, peer)

    pairs = random.integers([100_000, 3], size=(RECORDS, 2)).tolist()
    records = [{"user": f"user-{user}", "group": f"shop-{(user + shop) % 50}"} for user, shop in pairs]
    table = partial(PrivateTable, {"users": Users(), "rows": Count()}, user="user", by="group", epsilon=1)
    ours, peer = (table, partial(loop, items=records)), (Counter, partial(count, records=records))
    yield "`PrivateTable.update` loop, against a Counter by user and group", 1, *compared(ours, peer, RECORDS)


if __name__ == "__main__":
    print(json.dumps([form(), list(rows())]))
