"""Windows and series under a local calendar."""

from datetime import timedelta, timezone
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from dpstream import Ledger, PrivateSeries, SlidingWindow
from dpstream._time import zones
from dpstream.query._plot import plot
from dpstream.window._scheduled_windows import ScheduledWindows
from sketches import LIS, Sum, from_bytes

HOURS = pd.date_range("2024-01-01", "2025-01-01", freq="h", tz="Europe/Berlin", inclusive="left")
BERLIN = {"calendar": "Europe/Berlin"}


def values(releases):
    return [round(window.release.value) for window in releases]


@pytest.mark.parametrize("make", [Sum, LIS])
def test_a_private_series_of_local_days(make, tmp_path):
    series = PrivateSeries(make(), span="1d", start="2024-03-29", end="2024-04-03", epsilon=1e6, **BERLIN)
    series.update_many(range(len(HOURS)), times=HOURS)
    series.save(tmp_path / "state")
    series = PrivateSeries.load(tmp_path / "state")
    assert values(series.query(until="2024-03-31T23:59")) == [24, 24]
    assert values(series.query()) == [24, 24, 23, 24, 24]
    plot(series.query(), tmp_path / "days.svg", **BERLIN)
    assert "End of each window (Europe/Berlin)" in (tmp_path / "days.svg").read_text()


def test_plain_months_take_their_ends_from_the_events():
    months = ScheduledWindows(Sum(), span="1mo", calendar=ZoneInfo("Europe/Berlin"))
    months.update_many(range(len(HOURS)), times=HOURS)
    assert [value for *_, value in months.estimates()] == HOURS.month.value_counts().sort_index().tolist()


def test_a_sliding_week():
    week = SlidingWindow(Sum(), span="1w", step="1d", **BERLIN)
    week.update_many(range(len(HOURS)), times=HOURS)
    week = from_bytes(week.to_bytes())
    assert [week.query(at=day) for day in ("2024-03-31", "2024-04-01", "2024-10-28")] == [168, 167, 169]
    with pytest.raises(ValueError, match="nearest at 2024-10-31T23:00:00Z"):
        week.query(at="2024-11-01T00:00Z")
    with pytest.raises(ValueError, match="calendar"):
        week.merge(SlidingWindow(Sum(), span="1w", step="1d", calendar="Europe/Paris"))
    quarter = SlidingWindow(Sum(), span="3mo", origin="2024-04-01", **BERLIN)
    quarter.update_many(range(len(HOURS)), times=HOURS)
    assert quarter.query(at="2024-04-01") == 91 * 24 - 1


@pytest.mark.parametrize("end", ["2024-07-05", None])
def test_new_rules_for_the_zone_draw_no_window_again(end, tmp_path, monkeypatch, request):
    ledger = Ledger(tmp_path / "ledger", 1)
    series = PrivateSeries(Sum(), span="1d", start="2024-07-01", end=end, epsilon=1, budget=ledger, **BERLIN)
    series.update_many(range(len(HOURS)), times=HOURS)
    series.save(tmp_path / "state")
    before = series.query(until="2024-07-03")
    monkeypatch.setattr(zones, "ZoneInfo", lambda _: timezone(timedelta(hours=1)))  # no more summer time
    zones._block.cache_clear()
    request.addfinalizer(zones._block.cache_clear)
    after = PrivateSeries.load(tmp_path / "state", budget=ledger).query(until="2024-07-05")
    assert after[0].start - before[0].start == timedelta(hours=1)
    assert [window.release for window in after[:2]] == [window.release for window in before]
    assert len(ledger.spends()[0].releases) == 4
