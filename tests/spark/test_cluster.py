"""Two executor processes, one of them killed in the middle of a task, and then a stop and a restart."""

import json
import os
import time

import psutil

from dpstream import Ledger
from sketches import AMS

from .logs import SHOPS, drop, generated, kept, one_process, published, series_of, until, watch
from .tables import VISITS, table_of, visits


def test_a_table_over_two_executors(engine, compared, tmp_path):
    spark, log = engine.session("local-cluster[2,1,2048]"), visits(4000)
    for half in range(2):
        drop(tmp_path / "in", log.slice(2000 * half, 2000))
    table = table_of(store=tmp_path / "store", **kept(tmp_path))
    asked = compared(table, log)
    assert table.replay(watch(spark, tmp_path / "in", VISITS)).count() == 2 and asked == ["sums"]
    assert not list(tmp_path.glob("store/*/*"))


def test_a_killed_executor_and_a_restart(engine, drawn, tmp_path):
    spark = engine.session("local-cluster[2,1,2048]")
    log, inbox, victim = generated(80_000), tmp_path / "in", tmp_path / "victim"
    commits = tmp_path / "checkpoint" / "spark" / "commits"

    def stall_once(batches):
        """In the second micro-batch, one task names its process and waits to be killed."""
        yield from batches
        if (commits / "0").exists():
            try:
                victim.symlink_to(str(os.getpid()))
            except FileExistsError:
                return
            parent = os.getppid()
            for _ in range(1200):
                if os.getppid() == parent:
                    time.sleep(0.1)

    events = watch(spark, inbox, maxFilesPerTrigger=1).repartition(4)
    events = events.mapInArrow(stall_once, events.schema)
    ledger = Ledger(tmp_path / "ledger", epsilon=1)
    options = {"weight": "weight", "group": "shop", "groups": SHOPS, "mechanism": "direct", "budget": ledger}
    for quarter in range(4):
        drop(inbox, log.slice(20_000 * quarter, 20_000))

    first = series_of(AMS(), **options, **kept(tmp_path))
    try:
        first.follow(events, lateness=0, interval=1)
        until(lambda: first.wait(0) or victim.is_symlink())
        worker = psutil.Process(int(os.readlink(victim)))
        [executor] = [process for process in engine.executors() if process in worker.parents()]
        executor.kill()
        worker.kill()
        until(lambda: first.wait(0) or (commits / "1").exists())
    finally:
        first.stop()
    assert first.wait(0) and not (commits / "3").exists() and not published(tmp_path / "output")

    second = series_of(AMS(), **options, **kept(tmp_path))
    assert second.replay(events, until=50).count() == 3
    seen = published(tmp_path / "output")
    third = series_of(AMS(), **options, **kept(tmp_path))
    third.follow(events, lateness=0, interval=1)
    assert third.wait(180)

    ends = [json.loads(line) for line in engine.event_log().splitlines() if b"SparkListenerTaskEnd" in line]
    assert {"ExecutorLostFailure", "ExceptionFailure"} & {end["Task End Reason"]["Reason"] for end in ends}
    assert b"SparkListenerExecutorRemoved" in engine.event_log()
    assert sorted(drawn) == one_process(first, log["key"], log["weight"], log["time"], log["shop"])
    lines = published(tmp_path / "output")
    assert lines[:3] == seen and len({(line["start"], line["group"]) for line in lines}) == len(lines) == 9
    assert ledger.spent == 1 and len(ledger.spends()[0].releases) == 9
