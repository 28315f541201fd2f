"""Windows close by the clock."""

import runpy
import threading
import time

import pytest
from pyspark.sql import functions as F

from dpstream._time.schedule import Schedule
from dpstream.spark import _clock
from dpstream.spark._clock import Clock
from dpstream.spark._state import State

from .engine import ROOT
from .logs import at, drop, kept, published, series_of, until, values, watch

SECOND = 10**6


def simulate(patch, costs, *, lateness, interval, start=-100):
    """Run the clock in simulated seconds. Returns, for each window, when it was read for and shown."""
    schedule, now, costs = Schedule.of(60, start=0, end=180), [start * SECOND], iter(costs)
    read, shown = {}, {}

    class Stop(threading.Event):
        def wait(self, seconds):
            now[0] += max(round(seconds * SECOND), 1)
            return False

    def close(until):
        for window in range(min(schedule.ending_by(until) + 1, 3)):
            read.setdefault(window, now[0] / SECOND)
        now[0] += int(next(costs) * SECOND)
        return len(read) == 3

    patch.setattr(_clock, "now", lambda: now[0])
    clock = Clock(schedule, lateness * SECOND, interval * SECOND)
    clock.run(close, lambda: [shown.setdefault(window, now[0] / SECOND) for window in read], Stop())
    return [(read[window], shown[window]) for window in range(3)]


@pytest.mark.parametrize("costs", [[0], [19.9], [0.1, 17, 3]])
def test_the_load_moves_neither_the_cut_off_nor_the_release(monkeypatch, costs):
    assert simulate(monkeypatch, costs * 99, lateness=5, interval=25) == [(65, 85), (125, 145), (185, 205)]


def test_an_overrun_keeps_to_the_ticks_and_never_closes_early(monkeypatch):
    for window, (read, shown) in enumerate(simulate(monkeypatch, [47] * 99, lateness=5, interval=20)):
        assert read >= 60 * window + 65 and shown % 20 == 5 and shown == read + 60


def test_a_restart_between_ticks_allows_a_whole_interval(monkeypatch):
    for cost in 0, 19:
        assert simulate(monkeypatch, [cost], lateness=0, interval=20, start=199) == [(199, 220)] * 3


def test_windows_close_with_no_data_at_all(spark, drawn, tmp_path):
    start = int(time.time())
    series = series_of(
        span=1, step=1, start=start, end=start + 3, group="shop", groups=["a"], **kept(tmp_path)
    )
    releases = series.follow(watch(spark, tmp_path / "in"), lateness="1s", interval="1s")
    assert series.wait(120) and values(drawn) == [0, 0, 0]
    lines = published(tmp_path / "output")
    for path in (tmp_path / "output").iterdir():
        assert path.stat().st_mtime > start + int(path.stem) + 2.9  # its end, the lateness and an interval
    writer = releases.writeStream.format("memory").queryName("releases").trigger(availableNow=True)
    writer.option("checkpointLocation", str(tmp_path / "reader")).start().awaitTermination()
    rows = spark.table("releases").orderBy("start").select(F.unix_seconds("start"), "group", "value")
    assert list(map(tuple, rows.collect())) == [(start + k, "a", lines[k]["value"]) for k in range(3)]


def test_an_overdue_window_waits_for_a_rate_limited_backlog(spark, drawn, tmp_path):
    for second in 99, 60, 1:
        drop(tmp_path / "in", at(second))
    series = series_of(**kept(tmp_path))
    series.follow(watch(spark, tmp_path / "in", maxFilesPerTrigger=1), lateness=0, interval=1)
    assert series.wait(120) and values(drawn) == [1, 1, 2]


def test_a_source_without_available_now(spark, drawn, tmp_path):
    events = spark.readStream.format("rate").option("rowsPerSecond", 10).load()
    start = int(time.time()) - 1
    series = series_of(
        key="value", time="timestamp", span=6, step=6, start=start, end=start + 6, **kept(tmp_path)
    )
    series.follow(events, lateness="2s", interval="2s")
    assert series.wait(120) and len(drawn) == 1 and drawn[0][1] <= 50


@pytest.mark.parametrize("outside", [False, True])
def test_a_read_that_is_stopped_closes_nothing(spark, drawn, tmp_path, outside):
    for second in 1, 2, 3:
        drop(tmp_path / "in", at(second))
    series, events = series_of(**kept(tmp_path)), watch(spark, tmp_path / "in", maxFilesPerTrigger=1)
    reached, go_on, add = threading.Event(), threading.Event(), State.add

    def held(*arguments):
        add(*arguments)
        reached.set()
        go_on.wait(3)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(State, "add", held)
        series.follow(events, lateness=0, interval=1)
        assert reached.wait(120) and not series.wait(0)
        with pytest.raises(RuntimeError, match="in use by a running series"):
            series_of(**kept(tmp_path))
        if outside:
            spark.streams.active[0].stop()
            with pytest.raises(RuntimeError, match="stopped from outside"):
                series.wait(120)
        else:
            series.stop()
            assert series.wait(0)
        go_on.set()
    assert not drawn and not published(tmp_path / "output") and not spark.streams.active
    series.follow(events, lateness=0, interval=1)
    until(lambda: series.wait(1))
    assert values(drawn) == [3, 0, 0]


def test_reads_leave_no_threads_behind(spark, tmp_path):
    series, events, add, callers = series_of(), watch(spark, tmp_path), State.add, []

    def noting(*arguments):
        callers.append(threading.current_thread())
        add(*arguments)

    drop(tmp_path, at(1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(State, "add", noting)
        series.replay(events)
    [caller] = callers
    until(lambda: not caller.is_alive(), 30)


def test_the_example(engine, spark, capsys):
    runpy.run_path(str(ROOT / "examples" / "spark_folder.py"))
    rows = [line.replace(" ", "").split("|") for line in capsys.readouterr().out.splitlines()]
    rows = [row for row in rows if len(row) == 8 and row[1] != "start"]
    assert sorted(row[3] for row in rows) == ["de"] * 3 + ["fr"] * 3 + ["is"] * 3
    # Each bound is over 25 noise scales from the truth, so a false alarm is far below 1e-6.
    assert all(float(row[4]) < 600 for row in rows if row[3] == "is")
    assert max(float(row[4]) for row in rows if row[3] == "de") > 300
