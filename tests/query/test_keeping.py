"""Checkpoints and ledgers, through the library."""

import errno
import os
import shutil
import sqlite3
import stat
import subprocess
import sys
from contextlib import closing, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream import Budget, BudgetExceeded, Ledger, PrivateQuery, PrivateSeries, privatize
from sketches import AMS, KNWL0, Sum, from_bytes


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state"


@pytest.mark.parametrize("terms", [{}, {"mechanism": "direct"}, {"delta": 0, "max_value": 1e6}, {"alpha": 0}])
def test_a_loaded_query_goes_on(path, terms):
    query = PrivateQuery(AMS(), epsilon=0.7, max_weight=2, **terms)
    query.update_many(range(100))
    query.update("buffered")
    query.save(path, position={"offset": 101, "$array": "is only text here"})
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    loaded = PrivateQuery.load(path)
    assert (loaded.plan, repr(loaded)) == (query.plan, repr(query))
    assert loaded.position == {"offset": 101, "$array": "is only text here"}
    with pytest.raises(ValueError, match="max_weight=2"):
        loaded.update("a", 3)
    for each in query, loaded:
        each.update("more", -2)
    assert loaded._engine.summary.to_bytes() == query._engine.summary.to_bytes()


def test_a_release_reaches_the_checkpoint_before_the_caller(path):
    query = PrivateQuery(Sum(), epsilon=1)
    query.update("a")
    query.save(path, position=1)
    twin = PrivateQuery.load(path)
    query.update("b")
    release = query.query()
    for other in twin, PrivateQuery.load(path):
        with pytest.raises(BudgetExceeded):
            other.query()
        assert other.last == release
        assert (other.position, other._engine.summary.query()) == (1, 1)


def test_a_copy_without_the_ledger_cannot_drop_it_from_the_file(path, tmp_path):
    stale, ledger = PrivateQuery(Sum(), epsilon=1, releases=2), Ledger(tmp_path / "book", 1)
    stale.save(path)
    stale.query()
    PrivateQuery.load(path, budget=ledger)
    before = path.read_bytes()
    for attempt in stale.query, lambda: stale.save(path), lambda: PrivateQuery.load(path):
        with pytest.raises(ValueError, match="needs the ledger"):
            attempt()
    assert (path.read_bytes(), ledger.spent) == (before, 0.5)


def test_a_budget_pays_for_what_a_copy_without_it_released(path):
    free, budget = PrivateQuery(Sum(), epsilon=1, releases=2), Budget(1)
    free.save(path)
    bound = PrivateQuery.load(path, budget=budget)
    free.query()
    bound.query()
    assert budget.spent == 1


@pytest.mark.parametrize("releases", [1, 2])
def test_a_ledger_added_later_supplies_earlier_releases_to_an_old_copy(path, tmp_path, releases):
    free, ledger = PrivateQuery(Sum(), epsilon=1, releases=releases), Ledger(tmp_path / "book", 1)
    free.update_many(range(1000))
    free.save(path)
    shutil.copy(path, tmp_path / "old")
    made = [free.query() for _ in range(releases)]
    PrivateQuery.load(path, budget=ledger)
    assert [list(spend.releases.values()) for spend in ledger.spends()] == [[each] for each in made]
    with pytest.warns(UserWarning, match="recorded earlier"):
        assert PrivateQuery.load(tmp_path / "old", budget=ledger).query() == made[0]


def test_a_ledger_added_later_gets_a_series_windows(path, tmp_path):
    series = PrivateSeries(Sum(), span="1d", start="2024-01-01", end="2024-01-03", epsilon=1)
    ledger = Ledger(tmp_path / "book", 1)
    series.save(path)
    made = [window.release for window in series.query()]
    PrivateSeries.load(path, budget=ledger)
    assert [list(spend.releases.values()) for spend in ledger.spends()] == [made]


def test_a_ledger_refuses_a_second_value_for_one_spend(path, tmp_path):
    free, ledger = PrivateQuery(Sum(), epsilon=1), Ledger(tmp_path / "book", 1)
    free.save(path)
    shutil.copy(path, tmp_path / "old")
    free._engine.publisher.mechanism.sample = lambda _: 1e9
    free.query()
    PrivateQuery.load(tmp_path / "old", budget=ledger).query()
    with pytest.raises(ValueError, match="different values for release 1"):
        PrivateQuery.load(path, budget=ledger)


def test_a_release_that_the_budget_cannot_pay_for_is_not_taken_over(path):
    free = PrivateQuery(Sum(), epsilon=1)
    free.save(path)
    bound = PrivateQuery.load(path, budget=Budget(0.5))
    free.query()
    for _ in range(2):
        with pytest.raises(BudgetExceeded, match="is left"):
            bound.query()
    assert bound.last is None


def test_saving_a_stale_copy_erases_no_spend(path):
    PrivateQuery(Sum(), epsilon=1).save(path)
    stale, release = PrivateQuery.load(path), PrivateQuery.load(path).query()
    stale.save(path)
    assert PrivateQuery.load(path).last == release


def test_copies_take_turns_and_never_get_a_stale_release(path):
    query = PrivateQuery(Sum(), epsilon=300, releases=3)
    query.save(path)
    twin = PrivateQuery.load(path)
    query.query()
    twin.update_many(range(1000))
    assert twin.query().value > 900


def test_a_merged_part_stays_merged(path):
    query = PrivateQuery(Sum(), epsilon=1)
    first, second = query.part(), query.part()
    query.merge(first)
    query.save(path)
    loaded = PrivateQuery.load(path)
    loaded.merge(second)
    with pytest.raises(ValueError, match="merged"):
        loaded.merge(first)


@pytest.mark.parametrize("durable", [True, False], ids=["ledger", "memory"])
def test_an_old_checkpoint_restores_no_budget(path, durable):
    budget = Ledger(path.with_name("ledger"), 5) if durable else Budget(5)
    query = PrivateQuery(KNWL0(), epsilon=1, budget=budget)
    query.save(path)
    old = shutil.copy(path, path.with_name("old"))
    release = query.query()
    with pytest.raises(ValueError, match="uncounted"):
        PrivateQuery.load(old)
    resumed = PrivateQuery.load(old, budget=budget)
    resumed.update_many(range(1000))
    with pytest.warns(UserWarning, match="recorded earlier"):
        assert resumed.query() == release
    with pytest.raises(BudgetExceeded):
        resumed.query()
    assert budget.spent == 1


def test_another_ledger_is_refused(path):
    PrivateQuery(Sum(), epsilon=1, budget=Ledger(path.with_name("a"), 1)).save(path)
    for budget in Ledger(path.with_name("b"), 1), Budget(1):
        with pytest.raises(ValueError, match="the ledger that it was saved with"):
            PrivateQuery.load(path, budget=budget)


def test_a_new_budget_learns_of_the_saved_spends(path):
    query = PrivateQuery(Sum(), epsilon=3, releases=3, budget=Budget(1))
    query.query()
    query.save(path)
    with pytest.raises(BudgetExceeded):
        PrivateQuery.load(path, budget=Budget(1)).query()


def test_a_full_disk_keeps_the_old_checkpoint_and_shows_nothing(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    query = PrivateQuery(Sum(), epsilon=1)
    query.save(path)
    before = path.read_bytes()
    query.update("a")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for attempt in lambda: query.save(path), query.query:
            with pytest.raises(OSError, match="No space left"):
                attempt()
    assert query.last is None
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])
    assert query.query() == PrivateQuery.load(path).last


def test_files_of_the_wrong_kind_are_named(path):
    PrivateQuery(Sum(), epsilon=1).save(path)
    whole = path.read_bytes()
    with pytest.raises(ValueError, match=r"PrivateQuery\.load"):
        from_bytes(whole)
    with pytest.raises(ValueError, match="ledger cannot be used"):
        Ledger(path, 1)
    assert path.read_bytes() == whole
    for content, message in (
        (whole[:-1], "truncated"),
        (b"", "truncated"),
        (Sum().to_bytes(), "not a checkpoint"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            PrivateQuery.load(path)


def test_a_ledger_keeps_its_budget_and_lists_its_spends(path):
    with pytest.raises(FileNotFoundError):
        Ledger(path)
    Ledger(path, 1, delta=1e-5)

    def count(data, *_):
        return data

    count.__name__ = "'); DROP TABLE spends; --"
    releases = [privatize(count, 5, sensitivity=1, epsilon=0.1, budget=Ledger(path)) for _ in range(10)]
    ledger = Ledger(path, 1)
    assert (ledger.remaining, ledger.spent_delta, ledger.delta) == (0, 1e-5, 1e-5)
    assert [(s.description, s.epsilon, s.releases) for s in ledger.spends()] == [
        (count.__name__, 0.1, {"1": release}) for release in releases
    ]
    with pytest.raises(ValueError, match="fixed at 1"):
        Ledger(path, 2)
    path.unlink()
    Ledger(path, 1)
    with pytest.raises(ValueError, match="replaced"):
        privatize(count, 5, sensitivity=1, epsilon=0.1, budget=ledger)


def test_someone_elses_database_is_left_alone(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("CREATE TABLE mine (x)")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="not a dpstream ledger"):
        Ledger(path, 1)
    assert path.read_bytes() == before


@given(st.integers(0, 30_000), st.binary(min_size=1, max_size=40))
def test_any_damage_to_a_ledger_gives_a_result_or_a_clear_error(tmp_path_factory, at, damage):
    path = tmp_path_factory.mktemp("ledger") / "ledger"
    PrivateQuery(Sum(), epsilon=1, budget=Ledger(path, 2)).query()
    content = path.read_bytes()
    used = [i for i, byte in enumerate(content) if byte]
    at = used[at % len(used)]
    path.write_bytes(content[:at] + damage + content[at + len(damage) :])
    with suppress(ValueError, OSError):
        ledger = Ledger(path)
        assert len(ledger.spends()) <= 1
        assert isinstance(ledger.remaining, float)


RACER = """
import sys
from dpstream import BudgetExceeded, Ledger, privatize
print(flush=True)
sys.stdin.readline()
ledger = Ledger(sys.argv[1], 1)
try:
    while True:
        print(privatize(lambda *_: 1e6, None, sensitivity=1, epsilon=0.1, budget=ledger).to_json())
except BudgetExceeded:
    pass
"""


def test_eight_processes_race_to_create_a_ledger_and_for_the_last_of_it(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    racers = [subprocess.Popen([sys.executable, "-c", RACER, path], **pipes) for _ in range(8)]
    for racer in racers:
        racer.stdout.readline()
    for racer in racers:
        print(file=racer.stdin, flush=True)
    shown = [line for racer in racers for line in racer.communicate()[0].splitlines()]
    assert [racer.returncode for racer in racers] == [0] * 8
    assert sorted(shown) == sorted(spend.releases["1"].to_json() for spend in Ledger(path).spends())
    assert len(shown) == 10


def in_a_fork(action):
    """Whether `action` was refused there as a fork's."""
    if not (child := os.fork()):
        try:
            action()
        except RuntimeError as error:
            os._exit(7 if "forked" in str(error) else 1)
        finally:
            os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7


@pytest.mark.parametrize("history", ["never saved", "file removed", "file holds another query"])
def test_a_fork_that_its_parent_cannot_hear_of_neither_saves_nor_spends(path, tmp_path, history):
    query = PrivateQuery(Sum(), epsilon=1)
    if history != "never saved":
        query.save(path)
        path.unlink() if history == "file removed" else PrivateQuery(Sum(), epsilon=1).save(path)
    assert in_a_fork(lambda: query.save(tmp_path / "own"))
    assert in_a_fork(lambda: query.save(path))
    assert in_a_fork(query.query)
    assert not (tmp_path / "own").exists()


def test_a_fork_spends_through_the_file_that_its_parent_saved(path, tmp_path):
    query = PrivateQuery(Sum(), epsilon=1)
    query.save(path)
    assert not in_a_fork(lambda: (query.save(tmp_path / "own"), query.query()))
    with pytest.raises(BudgetExceeded):
        query.query()
    assert in_a_fork(lambda: (query.save(tmp_path / "own"), path.unlink(), query.query()))


def test_saving_to_a_new_file_carries_what_a_copy_has_spent(path, tmp_path):
    query = PrivateQuery(Sum(), epsilon=1)
    query.save(path)
    release = PrivateQuery.load(path).query()
    query.save(tmp_path / "new")
    assert PrivateQuery.load(tmp_path / "new").last == release


@pytest.mark.parametrize("durable", [True, False], ids=["ledger", "memory"])
def test_what_remains_can_be_spent(tmp_path, durable):
    for parts in range(2, 30):
        budget = Ledger(tmp_path / str(parts), 1) if durable else Budget(1)
        PrivateQuery(Sum(), epsilon=1, releases=parts, budget=budget).query()
        PrivateQuery(Sum(), epsilon=budget.remaining, budget=budget).query()
        assert 0 <= budget.remaining < 1e-15


def test_a_refusal_shows_the_shortfall():
    budget = Budget(1)
    PrivateQuery(Sum(), epsilon=1, releases=6, budget=budget).query()
    with pytest.raises(
        BudgetExceeded, match=r"needs epsilon 0.833333, but only 0.833333 .* 6.67e-17 too little"
    ):
        PrivateQuery(Sum(), epsilon=5 / 6, budget=budget).query()
