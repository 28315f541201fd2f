"""Several threads feed one summary, in whichever form of the entry this process has."""

import sys
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from dpstream import PrivateSeries, PrivateTable, SlidingWindow
from dpstream.metrics import Count
from sketches import AMS, Present

from .test_events import held

THREADS, EVENTS = 3, 20_000


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def feed_while(update, meanwhile):
    def feed(thread):
        for i in range(thread, THREADS * EVENTS, THREADS):
            update(i)

    with ThreadPoolExecutor(THREADS) as pool:
        feeding = [pool.submit(feed, thread) for thread in range(THREADS)]
        while wait(feeding, 0.001).not_done:
            meanwhile()
        for future in feeding:
            future.result()


def key(i):
    return (int, "é{}".format, float)[i % 7 % 3](i % 500)


def weight(i):
    return (1, 1, -1, 1, 3)[i % 5]


@pytest.mark.parametrize("make", [Present, lambda: AMS(alpha=0.3, seed=1)])
def test_a_sketch_loses_and_doubles_nothing(make):
    sketch, expected, events = make(), make(), range(THREADS * EVENTS)
    expected.update_many(map(key, events), map(weight, events))
    feed_while(lambda i: sketch.update(key(i), weight(i)), lambda: (sketch.query(), sketch.to_bytes()))
    assert sketch.to_bytes() == expected.to_bytes()


def test_a_window_loses_and_doubles_nothing():
    window, events = SlidingWindow(Present(), span=10, step=5), range(THREADS * EVENTS)
    expected = window.empty_like()
    expected.update_many(map(key, events), map(weight, events), times=[i % 10 for i in events])
    feed_while(lambda i: window.update(key(i), weight(i), time=i % 10), window.to_bytes)
    assert window.to_bytes() == expected.to_bytes()


def test_a_table_loses_and_doubles_nothing(tmp_path):
    table = PrivateTable({"rows": Count()}, user="u", by="g", epsilon=1)
    expected = table._engine.summary.empty_like()
    expected.update_many([{"u": key(i), "g": i % 4} for i in range(THREADS * EVENTS)])
    feed_while(lambda i: table.update({"u": key(i), "g": i % 4}), lambda: table.save(tmp_path / "table"))
    assert held(table._engine.summary) == held(expected)


@pytest.mark.parametrize("kind", ["series", "table"])
def test_an_update_waits_for_a_release_that_has_begun_to_read(kind):
    """A release reads the state several times, and must find the same events each time."""
    if kind == "series":
        fed = PrivateSeries(Present(), span=10, start=0, end=100, epsilon=1)
        event, when = "a", {"time": 5}
    else:
        fed, event, when = PrivateTable({"rows": Count()}, user="u", epsilon=1), {"u": "a"}, {}
    fed.update(event, **when)
    with ThreadPoolExecutor(1) as pool:
        with fed._engine.summary.state_lock:
            fed._engine.summary._flush()
            late = pool.submit(fed.update, event, **when)
            assert wait([late], 0.1).not_done
        late.result()
