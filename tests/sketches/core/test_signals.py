"""Signals that arrive while events move into the state."""

import faulthandler
import os
import signal
import sys
from contextlib import contextmanager
from functools import partial

import pytest

from dpstream import PrivateQuery, SlidingWindow, SmoothHistogram
from sketches import AMS, LIS, Sum
from sketches._core.signals import uninterrupted
from tests.sketches.discovery import CASES, example_item

MAKERS = {case.name: case.make for case in CASES} | {
    "ring": lambda: SlidingWindow(AMS(seed=1), events=30),
    "histogram": lambda: SmoothHistogram(Sum(), events=30),
    "tails": lambda: SlidingWindow(LIS(), events=30),
}


@contextmanager
def handled(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


def buffered(make):
    summary = make()
    example = partial(example_item, getattr(summary, "_sketch", summary))
    for number in range(40):
        summary.update(example(number))
    return summary


def flush(summary, signal_at=None, signals=(signal.SIGINT,), skip="sketches._core.signals"):
    """Raise `signals` before the line numbered `signal_at`. Returns how many of our lines ran."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        module = frame.f_globals["__name__"]
        if event == "line" and module != skip and module.startswith(("sketches.", "dpstream.")):
            lines += 1
            for number in signals if lines == signal_at else ():
                signal.raise_signal(number)
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        summary._flush()
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize("name", MAKERS)
def test_ctrl_c_loses_nothing(name):
    expected = buffered(MAKERS[name]).query()  # which also loads the kernels
    lines = flush(buffered(MAKERS[name]), skip=None)
    assert expected > 0 and lines > flush(buffered(MAKERS[name])) > 30
    for line in range(1, lines, 1 + lines // 40):
        summary = buffered(MAKERS[name])
        with handled(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
            flush(summary, line, skip=None)
        assert summary.query() == expected


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_handler_sees_every_event(number):
    summary, seen = buffered(LIS), []
    expected = buffered(LIS).query()

    def handler(*_):
        seen.append(summary.query())

    with handled(number, handler):
        flush(summary, flush(buffered(LIS)) // 2, [number])
        assert signal.getsignal(number) is handler
    assert seen == [expected]


@pytest.mark.parametrize("name", ["LIS", "ring"])
def test_a_second_ctrl_c_stops_at_once_and_no_wrong_answer_follows(name):
    buffered(MAKERS[name]).query()
    summary = buffered(MAKERS[name])
    with handled(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        flush(summary, flush(buffered(MAKERS[name])) // 2, [signal.SIGINT] * 2)
    with pytest.raises(RuntimeError, match="half-way"):
        summary.query()


class TwoCounters:
    """A user's sketch whose items are the signals to raise between its two steps."""

    def __init__(self):
        self.counters = [0, 0]

    def update(self, signals, weight):
        self.counters[0] += weight
        for number in signals:
            signal.raise_signal(number)
        self.counters[1] += weight

    def query(self):
        return sum(self.counters) / 2

    def tuned(self, rho, eta):
        return TwoCounters()

    def sensitivity(self, max_weight):
        return 2 * max_weight


def test_ctrl_c_does_not_tear_a_users_sketch():
    query = PrivateQuery(TwoCounters(), epsilon=1)
    with handled(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        query.update([signal.SIGINT])
    assert query._engine.summary.query() == 1


@pytest.mark.parametrize("batch", [False, True])
def test_a_users_sketch_that_was_torn_is_not_released(batch):
    query, item = PrivateQuery(TwoCounters(), epsilon=1), (signal.SIGINT, signal.SIGINT)
    with handled(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        query.update_many([item]) if batch else query.update(item)
    with pytest.raises(RuntimeError, match="nothing was released"):
        query.query()


def test_every_held_handler_runs_though_one_raises():
    seen = []
    with (
        handled(signal.SIGINT, signal.default_int_handler),
        handled(signal.SIGUSR1, lambda *_: seen.append("handler")),
        pytest.raises(KeyboardInterrupt),
        uninterrupted(),
    ):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGUSR1)
        seen.append("work")
    assert seen == ["work", "handler"]


def test_a_handler_that_c_code_set_stays(tmp_path):
    seen = []
    with handled(signal.SIGUSR1, lambda *_: seen.append("python")), open(tmp_path / "trace", "w") as file:
        faulthandler.register(signal.SIGUSR1, file, all_threads=False)
        try:
            buffered(Sum).query()
            signal.raise_signal(signal.SIGUSR1)
        finally:
            faulthandler.unregister(signal.SIGUSR1)
    assert not seen and "test_signals.py" in (tmp_path / "trace").read_text()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_its_parent():
    with handled(signal.SIGTERM, lambda *_: os._exit(0)), uninterrupted():
        if (child := os.fork()) == 0:
            signal.raise_signal(signal.SIGTERM)
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


def test_ctrl_c_at_any_line_of_the_swap_arrives_and_leaves_the_handler_as_it_was():
    lines = flush(buffered(Sum), skip=None)
    assert lines > flush(buffered(Sum))
    with handled(signal.SIGINT, signal.default_int_handler):
        for line in range(1, lines + 1):
            summary = buffered(Sum)
            with pytest.raises(KeyboardInterrupt):
                flush(summary, line, skip=None)
            assert (signal.getsignal(signal.SIGINT), summary.query()) == (signal.default_int_handler, 40)


def test_a_handlers_error_is_not_taken_for_a_users_refusal():
    def handler(*_):
        raise TimeoutError

    query = PrivateQuery(TwoCounters(), epsilon=1)
    with handled(signal.SIGUSR1, handler), pytest.raises(TimeoutError):
        query.update_many([(signal.SIGUSR1, signal.SIGUSR1)])
    assert query._engine.summary.query() == 1
