"""Signal handlers that release or save."""

import os
import signal
import threading

import pytest

from dpstream import PrivateQuery, PrivateSeries
from sketches import Sum
from tests.sketches.core.test_signals import handled


def signal_in(monkeypatch, owner, name, times=1):
    """Raise SIGTERM at the start of the next call."""
    real = getattr(owner, name)

    def signalling(*arguments):
        monkeypatch.setattr(owner, name, real)
        for _ in range(times):
            signal.raise_signal(signal.SIGTERM)
        return real(*arguments)

    monkeypatch.setattr(owner, name, signalling)


@pytest.fixture
def series():
    series = PrivateSeries(Sum(), span="1d", start="2024-01-01", end="2024-01-03", epsilon=1)
    series.update_many(range(1000), times=["2024-01-01"] * 1000)
    return series


def test_a_handler_gets_the_release_that_was_being_drawn(series, monkeypatch):
    seen = []
    signal_in(monkeypatch, series._engine.publisher, "_draw")
    with handled(signal.SIGTERM, lambda *_: seen.append(series.query())):
        assert [series.query()] == seen


def test_a_second_signal_cannot_draw_it_again(series, monkeypatch):
    refusals = []

    def handler(*_):
        try:
            series.query()
        except RuntimeError as error:
            refusals.append(str(error))

    signal_in(monkeypatch, series._engine.publisher, "_draw", times=2)
    with handled(signal.SIGTERM, handler):
        series.query()
    assert refusals == ["this PrivateSeries is in the middle of a release or a save."]


def test_a_handler_may_save_during_a_save(series, tmp_path, monkeypatch):
    signal_in(monkeypatch, os, "fsync")
    with handled(signal.SIGTERM, lambda *_: series.save(tmp_path / "state", position="handler")):
        series.save(tmp_path / "state", position="loop")
    assert PrivateSeries.load(tmp_path / "state").position == "handler"


def test_a_second_signal_does_not_wait_for_its_own_lock(series, tmp_path, monkeypatch):
    other = PrivateQuery(Sum(), epsilon=1)
    signal_in(monkeypatch, os, "fsync", times=2)
    with (
        handled(signal.SIGTERM, lambda *_: other.save(tmp_path / "other")),
        pytest.raises(RuntimeError, match="middle of writing"),
    ):
        series.save(tmp_path / "state")
    assert (tmp_path / "other").exists()  # by the first signal, once the lock was free


def test_a_handler_and_a_thread_may_both_save(tmp_path, monkeypatch):
    query, path = PrivateQuery(Sum(), epsilon=1), tmp_path / "state"
    thread = threading.Thread(target=query.save, args=[path], kwargs={"position": "thread"}, daemon=True)

    def handler(*_):
        thread.start()
        thread.join(0.1)  # time to take any lock that it can
        query.save(path, position="handler")

    query.update(1)
    signal_in(monkeypatch, query._engine.summary, "_apply")
    with handled(signal.SIGTERM, handler):
        query.update_many([2])
    thread.join()
    assert PrivateQuery.load(path).position == "thread"
