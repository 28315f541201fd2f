"""Nothing lost, nothing counted twice, and one value a window, through retries, crashes and restarts."""

import shutil

import pytest
from pyspark.sql import functions as F

from dpstream import Budget, BudgetExceeded, Ledger
from dpstream.spark._output import Output
from dpstream.spark._state import State
from sketches import AMS

from .logs import SHOPS, at, drop, generated, kept, one_process, published, series_of, values, watch


def crash(patch, cls, method, *, after):
    real = getattr(cls, method)

    def crashing(*arguments):
        if after:
            real(*arguments)
        raise OSError("the power went")

    patch.setattr(cls, method, crashing)


def test_evaluating_or_replaying_again_draws_nothing(spark, drawn):
    series, frame = series_of(epsilon=0.01), spark.createDataFrame(at(*range(100)))
    releases = series.replay(frame)
    assert releases.collect() == releases.collect() == series.replay(frame.limit(1)).collect()
    assert values(drawn) == [50, 50, 50]


def test_a_batch_log_given_twice_counts_once(spark, drawn):
    series, frame = series_of(), spark.createDataFrame(at(*range(100)))
    assert [series.replay(frame, until=until).count() for until in (49, 50, 100)] == [0, 1, 3]
    assert values(drawn) == [50, 50, 50]


def test_a_task_that_fails_half_way_counts_once(spark, drawn, tmp_path):
    def flaky(batches):
        from pyspark import TaskContext

        yield from batches
        if not TaskContext.get().attemptNumber():
            (tmp_path / "failed").touch()
            raise OSError("a disk went")

    frame = spark.range(0, 600_000, numPartitions=2).select((F.col("id") % 100).alias("time"))
    series_of(key=None).replay(frame.mapInArrow(flaky, frame.schema))
    assert (tmp_path / "failed").exists() and values(drawn) == [300_000] * 3


@pytest.mark.smoke
@pytest.mark.parametrize("after", [False, True], ids=["before the commit", "after it"])
def test_a_micro_batch_that_spark_repeats_counts_once(spark, drawn, tmp_path, after):
    drop(tmp_path / "in", at(1, 30, 30))
    events = watch(spark, tmp_path / "in", "time long, key long").dropDuplicates()  # which has state too
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Exception, match="the power went"):
        crash(patch, State, "add", after=after)
        series_of(**kept(tmp_path)).replay(events)
    drop(tmp_path / "in", at(1, 99))
    series_of(**kept(tmp_path)).replay(events)
    assert values(drawn) == [3, 2, 1]


@pytest.mark.parametrize(
    ("cls", "method", "after"), [(State, "record", False), (State, "record", True), (Output, "_write", True)]
)
def test_a_crash_between_drawing_and_writing(spark, tmp_path, cls, method, after):
    frame = spark.createDataFrame(at(*range(100)))
    ledger = Ledger(tmp_path / "ledger", epsilon=1)
    options = {"budget": ledger, **kept(tmp_path)}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="the power went"):
        crash(patch, cls, method, after=after)
        series_of(**options).replay(frame)
    seen, [spend] = published(tmp_path / "output"), ledger.spends()
    releases = series_of(**options).replay(frame).collect()
    lines = published(tmp_path / "output")
    assert lines[: len(seen)] == seen and len(lines) == 3
    first_drawn = [release.value for release in spend.releases.values()]
    assert first_drawn == [line["value"] for line in lines] == [row.value for row in releases]
    assert ledger.spent == 1


def test_the_seed_and_the_open_panes_survive_restarts(spark, drawn, tmp_path):
    log = generated(9000)
    options = {"weight": "weight", "group": "shop", "mechanism": "direct", **kept(tmp_path)}
    first = series_of(AMS(), groups=SHOPS, **options)
    for third, until in enumerate([0, 49, None]):
        drop(tmp_path / "in", log.slice(3000 * third, 3000))
        series_of(AMS(), groups=SHOPS[::-1], **options).replay(watch(spark, tmp_path / "in"), until=until)
    assert sorted(drawn) == one_process(first, log["key"], log["weight"], log["time"], log["shop"])
    state = State(tmp_path / "checkpoint", first._codec)
    assert not state.sizes(range(-9, 9))
    state.close()


def test_a_late_event_counts_in_the_windows_still_open(spark, drawn, tmp_path):
    series, events = series_of(), watch(spark, tmp_path)
    drop(tmp_path, at(30, 10**10))  # the future makes nothing late
    series.replay(events, until=0)
    drop(tmp_path, at(1))
    series.replay(events, until=50)
    drop(tmp_path, at(1, 30))
    series.replay(events)
    assert values(drawn) == [2, 2, 0]


def test_an_output_never_gets_a_second_value(spark, tmp_path):
    frame = spark.createDataFrame(at(*range(100)))
    series_of(**kept(tmp_path)).replay(frame, until=50)
    shutil.copytree(tmp_path / "checkpoint", tmp_path / "backup")
    series_of(**kept(tmp_path)).replay(frame)
    before = published(tmp_path / "output")
    series_of(checkpoint=tmp_path / "rival").replay(frame)
    for checkpoint in "backup", "new", "rival":
        with pytest.raises(ValueError, match="releases that this checkpoint did not make"):
            series_of(checkpoint=tmp_path / checkpoint, output=tmp_path / "output").replay(frame)
    assert published(tmp_path / "output") == before
    series_of(checkpoint=tmp_path / "checkpoint", output=f"file://{tmp_path}/a copy").replay(frame)
    assert published(tmp_path / "a copy") == before


def test_an_output_whose_first_file_is_gone_is_still_taken(spark, tmp_path):
    frame, output = spark.createDataFrame(at(1)), tmp_path / "output"
    first = series_of(checkpoint=tmp_path / "first", output=output)
    first.replay(frame, until=first._releases.schedule.bounds(0)[1] / 1e6)
    first.replay(frame)
    (output / "000000.json").unlink()
    with pytest.raises(ValueError, match="releases that this checkpoint did not make"):
        series_of(checkpoint=tmp_path / "second", output=output).replay(frame)
    assert [path.name for path in output.iterdir()] == ["000001.json"]


def test_half_a_checkpoint_is_refused(spark, tmp_path):
    folder, events = tmp_path / "the checkpoint", watch(spark, tmp_path / "in")
    series = series_of(checkpoint=folder)
    shutil.copy(folder / "state.sqlite", tmp_path / "old")
    drop(tmp_path / "in", at(1))
    series.replay(events, until=0)
    with pytest.raises(ValueError, match="a batch one could count events twice"):
        series.replay(spark.createDataFrame(at(1)))
    (folder / "spark").rename(tmp_path / "offsets")
    with pytest.raises(ValueError, match="from different moments"):
        series.replay(events)
    (tmp_path / "offsets").rename(folder / "spark")
    shutil.copy(tmp_path / "old", folder / "state.sqlite")
    with pytest.raises(ValueError, match="from different moments"):
        series.replay(events)
    shutil.rmtree(folder)
    with pytest.raises(ValueError, match="removed or replaced"):
        series.replay(events)


def test_groups_share_one_charge(spark, tmp_path):
    budget, options = Budget(1.5), {"group": "shop", "groups": SHOPS, "checkpoint": tmp_path}
    assert series_of(budget=budget, **options).replay(spark.createDataFrame(generated(99))).count() == 9
    assert budget.spent == 1
    with pytest.raises(BudgetExceeded):
        series_of(budget=budget)
    after_a_restart = Budget(1.5)
    series_of(budget=after_a_restart, **options)
    assert after_a_restart.spent == 1
