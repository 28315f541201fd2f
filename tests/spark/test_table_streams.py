"""A table over a stream: each row once and each window once, with the users' totals in the store alone."""

import sqlite3
import tarfile
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpstream import Ledger
from dpstream.metrics import Count, Users
from dpstream.query._tally.kernels import SLOT
from dpstream.spark._tables import store
from dpstream.spark._tables.state import TableState

from .logs import drop, kept, published, watch
from .tables import VISITS, column, table_of, visits
from .test_once import crash

ENDLESS = {"time": "t", "span": 50, "step": 25, "start": 0, "per": 25}
FIXTURE = Path(__file__).with_name("table-v1.tar.xz")


def rows(*times, user=1):
    return pa.table({"t": pa.array(times, "int64"), "u": [user] * len(times), "g": ["a"] * len(times)})


def stored_panes(folder, width=4):
    files = folder.rglob("*.parquet")
    data = b"".join(b"".join(pq.read_table(path)["totals"].to_pylist()) for path in files)
    return set((np.frombuffer(data, "<i8").reshape(-1, width)[:, SLOT] >> 24).tolist())


def test_crashes_restarts_and_merges_change_no_answer(spark, compared, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_MERGED_AT", 2)
    log, events = visits(4000), watch(spark, tmp_path / "in", VISITS)
    ledger, folder = Ledger(tmp_path / "ledger", epsilon=20), tmp_path / "a [store]"

    def make():
        options = {"groups": None, "epsilon": 20, "budget": ledger, "store": folder, **kept(tmp_path)}
        return table_of({"users": Users(), "n": Count()}, **ENDLESS, **options)

    asked = compared(make(), log)
    for half, after in enumerate([False, True]):
        drop(tmp_path / "in", log.slice(2000 * half, 2000))
        with pytest.MonkeyPatch.context() as patch, pytest.raises(Exception, match="the power went"):
            crash(patch, TableState, "add", after=after)
            make().replay(events, until=0)
    make().replay(events, until=0)
    assert len(list(folder.glob("*/*"))) == 1 and stored_panes(folder) == {0, 1, 2, 3, 4}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="the power went"):
        crash(patch, TableState, "record_table", after=False)
        make().replay(events, until=75)
    [spend], reads = ledger.spends(), len(asked)
    releases = make().replay(events, until=75)
    assert len(asked) == reads and {"votes", "sums"} <= set(asked) and ledger.spent == 20
    first_drawn = [sheet.contents["columns"]["n"] for name, sheet in spend.releases.items() if "/" in name]
    lines = published(tmp_path / "output")
    assert [line["n"] for line in lines] == [row.n for row in releases.collect()]
    assert sorted(line["n"] for line in lines) == sorted(n for each in first_drawn for n in each)
    assert stored_panes(folder) == {2, 3, 4}
    assert b"private" not in (tmp_path / "checkpoint" / "state.sqlite").read_bytes()
    max(folder.rglob("*.parquet"), key=lambda path: path.stat().st_size).unlink()
    with pytest.raises(ValueError, match="lacks totals that the checkpoint lists"):
        make().replay(events, until=100)


def pane_table(folder):
    return table_of(**ENDLESS, checkpoint=folder / "checkpoint")


def test_a_noisy_pane_stands_through_a_restart(spark, tmp_path):
    events = watch(spark, tmp_path / "in", VISITS)
    drop(tmp_path / "in", rows(1, 30, 30, 60, 2 * 10**11))
    assert column(pane_table(tmp_path).replay(events, until=50)) == [3, 0]
    drop(tmp_path / "in", rows(1))  # a micro-batch with nothing to keep
    pane_table(tmp_path).replay(events, until=50)
    drop(tmp_path / "in", rows(30, 60))  # the first is too late for its pane
    assert column(pane_table(tmp_path).replay(events, until=75)) == [3, 0, 4, 0]
    assert stored_panes(tmp_path / "checkpoint") == {2}
    with closing(sqlite3.connect(tmp_path / "checkpoint" / "state.sqlite")) as db:
        assert db.execute("SELECT label FROM steps").fetchall() == [("pane 2",)]
        assert db.execute("SELECT first FROM releases").fetchall() == [(1,)]


def test_a_stored_checkpoint_goes_on(spark, tmp_path, monkeypatch):
    """It has read rows(1, 30, 30, 60), and released the first window. Spark's own files are left out."""
    with tarfile.open(FIXTURE) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.setattr("dpstream.spark._run.Reader", Mock())
    releases = pane_table(tmp_path).replay(watch(spark, tmp_path / "in", VISITS), until=100)
    assert column(releases) == [3, 0, 3, 0, 1, 0]


@pytest.mark.smoke
def test_windows_close_by_the_clock_and_the_store_empties(spark, tmp_path):
    start = int(time.time()) - 3
    drop(tmp_path / "in", rows(start, start + 1, start + 3))
    table = table_of(time="t", span=2, start=start, end=start + 6, **kept(tmp_path))
    releases = table.follow(watch(spark, tmp_path / "in", VISITS), lateness=0, interval=1)
    assert table.wait(120) and releases.columns == ["start", "end", "g", "n", "n_lower", "n_upper"]
    assert [round(line["n"]) for line in published(tmp_path / "output")] == [2, 0, 1, 0, 0, 0]
    assert not list((tmp_path / "checkpoint" / "totals").glob("*/*"))
