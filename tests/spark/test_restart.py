"""Going on after a power cut, and after the JVM alone is killed."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pyspark
import pytest

from dpstream.spark._state import State

from .engine import ROOT
from .logs import at, drop, kept, series_of, until, values, watch


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


@pytest.mark.parametrize(("batch", "fate"), [(0, "emptied"), (1, "lost"), (1, "emptied"), (2, "halved")])
def test_a_power_cut_takes_all_that_was_not_synced(spark, drawn, tmp_path, batch, fate):
    """The cut falls when Spark has planned `batch`, and has written the commit of the one before."""
    for second in 1, 2, 3:
        drop(tmp_path / "in", at(second, 30))  # each file repeats the event at 30
    events = watch(spark, tmp_path / "in", "time long, key long", maxFilesPerTrigger=1).dropDuplicates()
    folder, durable, fsync = tmp_path / "checkpoint" / "spark", set(), os.fsync

    def stamp(status):
        return status.st_ino, status.st_mtime_ns

    def failing(descriptor):
        if (folder / "offsets" / str(batch)).exists():
            raise OSError("the power went")
        fsync(descriptor)
        durable.add(stamp(os.fstat(descriptor)))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Exception, match="the power went"):
        patch.setattr(os, "fsync", failing)
        series_of(**kept(tmp_path)).replay(events)
    unsynced = [path for path in files(folder) if stamp(path.stat()) not in durable]
    assert folder / "offsets" / str(batch) in unsynced
    for path in unsynced:
        if fate != "lost":
            os.truncate(path, path.stat().st_size // 2 if fate == "halved" else 0)
        elif not path.name.endswith(".crc"):  # which are left stale
            path.unlink()
    series_of(**kept(tmp_path)).replay(events)
    assert values(drawn) == [4, 1, 0]


def test_a_checkpoint_without_a_list_goes_on_and_damage_is_refused(spark, drawn, tmp_path):
    events, folder = watch(spark, tmp_path / "in"), tmp_path / "checkpoint"
    drop(tmp_path / "in", at(1))
    series_of(checkpoint=folder).replay(events, until=0)
    shutil.copytree(folder, tmp_path / "damaged")
    (tmp_path / "damaged/spark/sources/0/0").write_text("v1")
    with pytest.raises(ValueError, match="has changed since it was synced"):
        series_of(checkpoint=tmp_path / "damaged").replay(events)
    with closing(sqlite3.connect(folder / "state.sqlite")) as db:
        db.execute("DROP TABLE synced")
    (folder / "spark/commits/0").write_text("")
    drop(tmp_path / "in", at(1, 30))
    series_of(checkpoint=folder).replay(events)
    assert values(drawn) == [3, 1, 0]


JOB = """
import os, pathlib, time
from pyspark.sql import SparkSession
from dpstream.spark import SparkSeries
from sketches import Sum

spark = SparkSession.builder.getOrCreate()
series = SparkSeries(Sum(), time="time", span="1d", start="2200-01-01", end="2200-01-02", epsilon=1,
                     checkpoint="checkpoint", output="output")
series.follow(spark.readStream.schema("time long").parquet("in"), lateness=0, interval="1d")
while not os.path.exists("checkpoint/spark/commits/0") or spark.streams.active:
    time.sleep(0.1)
time.sleep(1)
pathlib.Path("pid").write_text(str(os.getpid()))
try:
    series.wait()
except RuntimeError as error:
    pathlib.Path("error").write_text(str(error))
time.sleep(600)
"""


def test_an_orphaned_driver_lets_go_of_the_checkpoint(tmp_path):
    drop(tmp_path / "in", at(1))
    (tmp_path / "job.py").write_text(JOB)
    home = Path(pyspark.__file__).parent
    local = ["driver.bindAddress=127.0.0.1", "driver.host=127.0.0.1", "ui.enabled=false"]
    settings = [f"--conf=spark.{each}" for each in (*local, "sql.shuffle.partitions=1")]
    environment = {"SPARK_HOME": home, "SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_DIRS": tmp_path}
    environment |= {"PYSPARK_PYTHON": sys.executable, "PYTHONPATH": ROOT}
    command = [home / "bin" / "spark-submit", "--master=local[1]", *settings, "job.py"]
    jvm = psutil.Popen(command, cwd=tmp_path, env={**os.environ, **environment}, stdin=subprocess.DEVNULL)
    children, pid, error = [], tmp_path / "pid", tmp_path / "error"
    try:
        until(lambda: (pid.exists() and pid.read_text()) or jvm.poll() is not None)
        children = jvm.children(recursive=True)
        with pytest.raises(
            RuntimeError, match=f"in use by a running series, in process {pid.read_text()} on"
        ):
            State(tmp_path / "checkpoint", None)
        jvm.kill()
        until(lambda: error.exists() and error.read_text(), 30)  # while its next tick is hours away
        assert "JVM has died" in error.read_text() and psutil.pid_exists(int(pid.read_text()))
        State(tmp_path / "checkpoint", None).close()
    finally:
        with suppress(psutil.NoSuchProcess):
            children = children or jvm.children(recursive=True)
        for process in jvm, *children:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        jvm.wait()
