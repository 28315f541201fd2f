"""Local calendars, and series without an end."""

import shutil
import time
from contextlib import closing

import pytest

from dpstream._time.schedule import Schedule
from dpstream._time.units import SECOND, instant
from dpstream.spark._clock import Clock
from dpstream.spark._state import State

from .logs import at, drop, kept, published, series_of, until, values, watch


def rows_kept(series):
    """The first window of each row of releases, and the panes."""
    with closing(State(series._folder, series._codec)) as state:
        return [first for first, _ in state.releases()], list(state.saved(0, range(2**62)))


def test_local_days(spark, drawn, tmp_path):
    first = instant("time", "2024-03-28T23:00Z") // SECOND
    days = {"span": "1d", "step": None, "start": "2024-03-29", "end": "2024-04-03", **kept(tmp_path)}
    frame = spark.createDataFrame(at(*range(first, first + 119 * 3600, 3600))).coalesce(1)
    assert series_of(**days, calendar="Europe/Berlin").replay(frame, until="2024-03-31T23:30").count() == 2
    series_of(**days, calendar="Europe/Berlin").replay(frame)
    assert values(drawn) == [24, 24, 23, 24, 24]
    assert published(tmp_path / "output")[2]["end"] == "2024-03-31T22:00:00Z"
    with pytest.raises(ValueError, match="calendar was 'Europe/Berlin'"):
        series_of(**days, calendar="Europe/Paris")


def test_a_tick_falls_on_the_end_of_each_local_day():
    schedule = Schedule.of("1d", start="2011-12-28", calendar="Pacific/Apia")
    clock, ticks = Clock(schedule, 5 * SECOND, 7 * 3600 * SECOND), [schedule.bounds(0)[0]]
    while len(ticks) < 500:
        ticks.append(clock.tick_after(ticks[-1]))
        assert 0 < ticks[-1] - ticks[-2] <= clock.interval
    assert {schedule.bounds(k)[1] + 5 * SECOND for k in range(110)} <= set(ticks)


def test_an_endless_series_keeps_only_its_last_releases(spark, drawn, tmp_path):
    def make():
        return series_of(span=10, step=None, end=None, **kept(tmp_path))

    drop(tmp_path / "in", at(1, 11, 12, 25, 45, 2 * 10**11))
    series, events = make(), watch(spark, tmp_path / "in")
    with pytest.raises(TypeError, match="needs until="):
        series.replay(events)
    assert series.replay(events, until=20).count() == 2
    shutil.copytree(tmp_path / "checkpoint", tmp_path / "older")
    last = series.replay(events, until=30).collect()
    assert len(last) == 1 and rows_kept(series) == ([2], [4])
    again = make().replay(events, until=50).collect()
    assert len(again) == 3 and again[:1] == last and rows_kept(series) == ([3], [])
    assert values(drawn) == [1, 2, 1, 0, 1] and len(published(tmp_path / "output")) == 5
    older = series_of(span=10, step=None, end=None, checkpoint=tmp_path / "older", output=tmp_path / "output")
    with pytest.raises(ValueError, match="second value"):
        older.replay(events, until=50)


def test_an_endless_series_is_followed_until_it_is_stopped(spark, drawn, tmp_path):
    start = int(time.time()) - 4
    drop(tmp_path / "in", at(start, start + 1))
    series = series_of(span=2, step=None, start=start, end=None, **kept(tmp_path))
    series.follow(watch(spark, tmp_path / "in"), lateness=0, interval=2)
    until(lambda: len(list((tmp_path / "output").glob("*.json"))) >= 3)
    assert not series.wait(0)
    series.stop()
    assert series.wait(0) and values(drawn)[:3] == [2, 0, 0]
    assert len(rows_kept(series)[0]) <= 2
