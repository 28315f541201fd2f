"""Shards, checkpoints, ledgers, late rows and bad input."""

import math
import pickle
import shutil
import warnings
from datetime import timedelta, timezone

import numpy as np
import pytest

from dpstream import Budget, BudgetExceeded, Ledger, PrivateQuery, PrivateTable, SlidingWindow
from dpstream._time import periods, zones
from dpstream.metrics import Count, Mean, Sketched, Total, Users
from dpstream.query import _checkpoint_file
from sketches import KNWL0, LIS, DistinctCount, Sum
from tests.tables.helpers import DAY, HUGE, values

DAILY = {"user": "u", "per": "1d", "time": "t", "span": "3d", "step": "1d", "start": 0}
METRICS = {"users": Users(), "rows": Count()}


def visits(users, days=1, first=0):
    everyone = np.arange(users * days)
    return {"u": everyone % users, "g": everyone % users % 3, "t": (first + everyone // users) * DAY}


def test_a_release_is_made_once_and_paid_once():
    budget = Budget(1.5)
    table = PrivateTable(METRICS, user="u", by="g", epsilon=1, budget=budget)
    table.update_many(visits(900))
    first = table.query()
    table.update_many(visits(5000))
    assert table.query().equals(first, check_metadata=True)
    assert (first.num_rows, budget.spent, budget.spent_delta) == (3, 1, 1e-6)
    with pytest.raises(BudgetExceeded):
        PrivateTable(METRICS, user="u", epsilon=1, budget=budget).query()


@pytest.mark.parametrize("lazily", [False, True])
def test_a_checkpoint_holds_spilled_rows_labels_and_parts(tmp_path, monkeypatch, lazily):
    monkeypatch.setattr(_checkpoint_file, "_READ_AT_ONCE", 0 if lazily else 10**9)
    table = PrivateTable(METRICS, user="u", by="g", epsilon=HUGE, memory="1MB")
    table.update_many(visits(60_000))
    table.update({"u": "ann", "g": 0})
    part = pickle.loads(pickle.dumps(table.part()))
    part.update_many(visits(90_000))
    assert not all(piece.in_memory for piece in table._engine.summary._totals.pieces())
    table.save(tmp_path / "state", position=7)
    assert (tmp_path / "state").stat().st_mode & 0o777 == 0o600
    loaded = PrivateTable.load(tmp_path / "state")
    loaded.merge(pickle.loads(pickle.dumps(part)))
    with pytest.raises(ValueError, match="has been merged"):
        loaded.merge(part)
    result = loaded.query()
    assert values(result, "users", "g") == pytest.approx(
        {("0",): 30_001, ("1",): 30_000, ("2",): 30_000}, abs=0.01
    )
    assert (round(result["rows"][1].as_py()), loaded.position) == (50_000, 7)
    assert table.query().equals(result) and PrivateTable.load(tmp_path / "state").query().equals(result)


@pytest.mark.parametrize("lazily", [False, True])
def test_a_damaged_checkpoint_is_refused(tmp_path, monkeypatch, lazily):
    monkeypatch.setattr(_checkpoint_file, "_READ_AT_ONCE", 0 if lazily else 10**9)
    table = PrivateTable(METRICS, user="u", by="g", epsilon=1)
    table.update_many(visits(50))
    table.save(path := tmp_path / "state")
    whole = path.read_bytes()
    with pytest.raises(ValueError, match="holds a PrivateTable"):
        PrivateQuery.load(path)
    for at in range(0, len(whole), 37):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="state"):
                PrivateTable.load(path)


@pytest.mark.parametrize("groups", [None, [0, 1, 2]])
def test_copies_that_share_a_ledger_draw_each_step_once(tmp_path, groups):
    ledger = Ledger(tmp_path / "ledger", 5)
    table = PrivateTable(METRICS, by="g", groups=groups, end=6 * DAY, epsilon=5, budget=ledger, **DAILY)
    table.update_many(visits(3000, days=6))
    table.save(tmp_path / "one")
    shutil.copy(tmp_path / "one", tmp_path / "other")
    early = table.query(4 * DAY)
    everything = PrivateTable.load(tmp_path / "other", budget=ledger).query()
    assert (early.num_rows, everything.num_rows, ledger.spent) == (6, 12, 5)
    assert everything.slice(0, 6).equals(early) and table.query().equals(everything)
    (spend,) = ledger.spends()
    assert spend.releases["1970-01-01T00:00:00Z/1970-01-04T00:00:00Z"].contents["groups"] == [
        ["0"],
        ["1"],
        ["2"],
    ]


def test_nothing_of_a_group_that_is_not_shown_is_in_the_ledger(tmp_path):
    table = PrivateTable(METRICS, user="u", by="g", epsilon=1, budget=Ledger(tmp_path / "ledger", 1))
    table.update_many(visits(900))
    table.update({"u": "eve", "g": "a rare illness"})
    assert (
        b"illness"
        not in bytes(str(table.query().schema.metadata), "utf-8") + (tmp_path / "ledger").read_bytes()
    )


def test_a_pane_gets_its_noise_once_and_a_late_row_shows_in_no_window(tmp_path):
    table = PrivateTable({"n": Total("x", 1)}, end=5 * DAY, epsilon=HUGE, **DAILY)
    table.update({"u": 1, "t": 2 * DAY, "x": 1})
    table.save(tmp_path / "state")
    table.query(3 * DAY)
    resumed = PrivateTable.load(tmp_path / "state")
    resumed.update_many({"u": [2, 3, 4], "t": [DAY, 2 * DAY, 3 * DAY], "x": [1, 1, 1]})
    assert resumed.query()["n"].to_pylist() == pytest.approx([1, 2, 2], abs=1e-3)


@pytest.mark.parametrize("groups", [None, [0, 1, 2]])
def test_a_series_without_an_end_stays_the_same_size(tmp_path, groups):
    table = PrivateTable(METRICS, by="g", groups=groups, epsilon=HUGE, **DAILY)
    sizes, path = [], tmp_path / "state"
    for day in range(60):
        table.update_many(visits(30, first=day))
        table.save(path)
        last = table.query((day + 1) * DAY)
        assert [round(n) for n in last["rows"].to_pylist()] == [30] * 3 * (day >= 2)
        sizes.append(path.stat().st_size)
    assert max(sizes[35:]) <= 1.1 * max(sizes[5:35])
    assert table.query(60 * DAY).num_rows == 0
    assert PrivateTable.load(path).query(60 * DAY).equals(last)
    with pytest.raises(TypeError, match="needs until="):
        table.query()


def test_an_endless_series_gives_again_what_a_warning_kept_back():
    table = PrivateTable({"x": Total("x")}, epsilon=HUGE, **DAILY)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
        table.query(4 * DAY)
    with warnings.catch_warnings(action="ignore"):
        assert table.query(4 * DAY).num_rows == 2


@pytest.mark.parametrize("step", ["1d", "6h"])
def test_new_rules_for_the_zone_move_no_row_and_draw_no_window_again(tmp_path, monkeypatch, request, step):
    days = {
        "span": step,
        "per": "1d",
        "start": "2024-07-01",
        "end": "2024-07-05",
        "calendar": "Europe/Berlin",
    }
    table = PrivateTable({"n": Count(1)}, user="u", time="t", epsilon=HUGE, **days)
    table.update_many({"u": range(4), "t": ["2024-07-01T22:30"] * 1 + ["2024-07-03T22:30"] * 3})
    table.save(tmp_path / "state")
    before = table.query("2024-07-03")["n"].to_pylist()
    monkeypatch.setattr(zones, "ZoneInfo", lambda _: timezone(timedelta(hours=1)))  # no more summer time
    for cache in zones._block, periods._changes:
        cache.cache_clear()
        request.addfinalizer(cache.cache_clear)
    if step == "6h":  # a day of 25 hours touched five windows, and now there is none
        with pytest.raises(ValueError, match="rules of the table's time zone"):
            PrivateTable.load(tmp_path / "state")
    else:
        after = PrivateTable.load(tmp_path / "state").query()["n"].to_pylist()
        assert after[:2] == before and after == pytest.approx([0, 1, 0, 3], abs=1e-3)


GOOD = {"u": 1, "g": "a", "x": 1.0, "w": 1, "t": 0}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"u": None}, "'u'"),
        ({"g": math.nan}, "'g'"),
        ({"g": [1]}, "'g'"),
        ({"x": math.nan}, "'x'"),
        ({"x": math.inf}, "'x'.*finite"),
        ({"x": "12"}, "'x'.*not a number"),
        ({"w": 0.5}, "'w'"),
        ({"t": "yesterday"}, "'t'"),
    ],
)
def test_a_bad_row_is_refused_and_changes_nothing(change, cause):
    table = PrivateTable({"x": Total("x", weight="w")}, by="g", end=3 * DAY, epsilon=HUGE, **DAILY)
    table.update_many([GOOD | {"u": user} for user in range(3)])
    with pytest.raises((TypeError, ValueError), match=cause):
        table.update(GOOD | change)
    with pytest.raises((TypeError, ValueError), match=cause):
        table.update_many(iter([GOOD | {"u": user, "g": "b"} for user in range(9000)] + [GOOD | change]))
    with pytest.raises(ValueError, match="no column 'x'"):
        table.update({"u": 1, "g": "a", "w": 1, "t": 0})
    table.update_many([GOOD | {"u": user, "g": "b"} for user in range(4)])
    assert values(table.query(), "x", "g") == pytest.approx({("a",): 3, ("b",): 4}, abs=1e-3)


def test_a_refused_event_reaches_no_groups_sketch():
    table = PrivateTable(
        {"n": Sketched(DistinctCount(), "k", "w")}, user=None, by="g", groups=["a", "b"], epsilon=HUGE
    )
    with pytest.raises(ValueError, match="metric 'n'"):
        table.update_many({"g": ["a", "b"], "k": [1, 2], "w": [1, -1]})
    assert table.query()["n"].to_pylist() == pytest.approx([0, 0], abs=1e-3)


def test_sketches_are_saved_and_merged(tmp_path):
    table = PrivateTable({"n": Sketched(KNWL0(), "u")}, user=None, by="g", epsilon=HUGE)
    table.update_many(visits(30))
    (part := table.part()).update_many(visits(60))
    table.save(tmp_path / "state")
    (loaded := PrivateTable.load(tmp_path / "state")).merge(pickle.loads(pickle.dumps(part)))
    assert loaded.query()["n"].to_pylist() == pytest.approx([20] * 3, abs=0.01)
    with pytest.raises(TypeError, match="cannot be split"):
        PrivateTable({"n": Sketched(LIS(), "u")}, user=None, epsilon=1).part()
    with pytest.raises(TypeError, match="part"):
        pickle.dumps(table.update_many)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"metrics": [Users()]}, "must map names"),
        ({"metrics": {"n": Users}}, "Users()"),
        ({"metrics": {"g": Users()}}, "two columns named 'g'"),
        ({"user": None}, "counts users"),
        ({"metrics": {"n": Sketched(KNWL0(), "k")}}, "Pass user=None"),
        ({"metrics": {"n": Sketched(KNWL0())}, "user": None}, "needs key="),
        ({"metrics": {"n": Sketched(KNWL0(), "k")}, "user": None, "memory": "1GB"}, "no ceiling"),
        ({"metrics": {"n": Sketched(SlidingWindow(Sum(), span=5), "k")}, "user": None}, "by time"),
        ({"groups": "abc"}, "must be a list"),
        ({"groups": [1, 1.0]}, "twice"),
        ({"groups": [(1, 2)]}, "one value for each"),
        ({"groups": []}, "empty"),
        ({"groups": ["a"], "by": None}, "Pass by="),
        ({"delta": 0}, "groups must be public"),
        ({"span": "1d"}, "need time="),
        ({"time": "t"}, "Pass span="),
        ({"time": "t", "span": "1d", "end": DAY}, "public start"),
        ({"time": "t", "span": "1d", "start": 0}, "needs a public end"),
        ({"metrics": {"n": Count()}, "user": None, "time": "t", "per": "1d"}, "needs user="),
        ({"epsilon": 1e-8, "delta": 1e-12}, "Raise epsilon"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        PrivateTable(**{"metrics": METRICS, "user": "u", "by": "g", "epsilon": 1} | arguments)


def test_who_is_protected_must_be_said_and_the_plan_says_it():
    with pytest.raises(TypeError, match="user"):
        PrivateTable(METRICS, epsilon=1)
    with pytest.raises(ValueError, match="high must be above low"):
        Mean("x", 1, 1)
    assert "all the rows of one user (u), added" in str(PrivateTable(METRICS, user="u", epsilon=1).plan)
    assert "in one period of 1d" in str(PrivateTable(METRICS, epsilon=1, **DAILY).plan)
    assert "one row (an event, and not a user)" in str(
        PrivateTable({"n": Count()}, user=None, epsilon=1).plan
    )
