"""What is refused, and in which words."""

import doctest
import inspect
import pickle
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from dpstream import Budget, PrivateSeries
from dpstream.spark import SparkSeries, _clock
from sketches import AGMMST, AMS, KNWL0, LIS

from .logs import at, kept, series_of, watch


def test_imports_are_lazy():
    code = (
        "import sys, dpstream; assert 'dpstream.spark' not in sys.modules; "
        "dpstream.spark.SparkSeries; assert 'pyspark' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_doctests():
    assert doctest.testmod(_clock) == (0, 2)


def test_the_terms_and_the_plan_are_those_of_private_series():
    theirs, ours = (inspect.signature(cls).parameters for cls in (PrivateSeries, SparkSeries))
    assert all(ours[name].default == theirs[name].default for name in theirs)
    assert series_of(AMS()).plan == PrivateSeries(AMS(), span=50, step=25, start=0, end=100, epsilon=1).plan


ONE_PURE_WINDOW = {"sketch": AMS(), "span": 100, "delta": 0, "max_value": 1000}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sketch": LIS()}, "cannot be merged"),
        ({"sketch": AMS(), "key": None}, "needs key="),
        ({"sketch": AGMMST(vertices=5, max_cost=2)}, "three columns"),
        ({"time": 3}, "time must be a column's name"),
        ({"start": None}, "public start"),
        ({"group": "shop"}, "Give both"),
        ({"group": "shop", "groups": "ab"}, "must be a list"),
        ({"group": "shop", "groups": []}, "groups is empty"),
        ({"group": "shop", "groups": ["a", 1]}, "all text or all"),
        ({"group": "shop", "groups": ["a", "a"]}, "'a' 2 times"),
        ({"group": "shop", "groups": [1, 2], **ONE_PURE_WINDOW}, "the groups share a seed"),
        ({"on_invalid": "ignore"}, "clip, skip, stop"),
        ({"output": "releases"}, "needs checkpoint="),
        ({"checkpoint": "hdfs:///state"}, "driver's own disk"),
        ({"checkpoint": "out/state", "output": "out"}, "neither inside the other"),
    ],
)
def test_bad_arguments(changes, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((TypeError, ValueError), match=words):
        series_of(**changes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "value"),
    {
        "sketch": KNWL0(),
        "span": 75,
        "step": 10,
        "start": 25,
        "end": 200,
        "key": ["key", "shop"],
        "weight": "weight",
        "groups": ["a", "c"],
        "on_invalid": "skip",
        "epsilon": 2,
        "delta": 1e-7,
        "alpha": 0.2,
        "mechanism": "direct",
        "max_weight": 2,
        "budget": Budget(5),
    }.items(),
)
def test_a_restart_with_another_parameter_is_refused_by_name(tmp_path, name, value):
    options = {"sketch": AMS(), "group": "shop", "groups": ["a", "b"], "checkpoint": tmp_path}
    seed = series_of(**options)._releases.sketch._seed
    with pytest.raises(ValueError, match=f"other parameters: {name} was"):
        series_of(**options | {name: value})
    assert series_of(**options)._releases.sketch._seed == seed != series_of(AMS())._releases.sketch._seed


def test_foreign_and_newer_checkpoints(tmp_path):
    series_of(checkpoint=tmp_path)
    for pragma, words in ("user_version", "Upgrade"), ("application_id", "not the checkpoint"):
        with closing(sqlite3.connect(tmp_path / "state.sqlite")) as db:
            db.execute(f"PRAGMA {pragma} = 9")
        with pytest.raises(ValueError, match=words):
            series_of(checkpoint=tmp_path)
    (tmp_path / "state.sqlite").write_text("not a database, though long enough to be taken for one")
    with pytest.raises(ValueError, match="cannot be used"):
        series_of(checkpoint=tmp_path)


def test_a_series_cannot_be_copied():
    with pytest.raises(TypeError, match="could spend again"):
        pickle.dumps(series_of())


def test_bad_frames(spark, tmp_path):
    frame, stream = spark.createDataFrame(at(1)), watch(spark, tmp_path / "in", "time timestamp, key long")
    series = series_of(**kept(tmp_path))
    for call, words in [
        (lambda: series.replay(at(1)), "must be a Spark DataFrame"),
        (lambda: series.replay(frame.selectExpr("string(time) as time", "key")), "'time' is string"),
        (lambda: series.replay(frame.selectExpr("time", "array(key) as key")), "'key' is array<bigint>"),
        (lambda: series_of(group="key", groups=["1"]).replay(frame), "as the listed groups are"),
        (lambda: series.replay(stream.withWatermark("time", "1 hour").where("key > 0")), "has a watermark"),
        (lambda: series.follow(frame, lateness=0), "use replay"),
        (lambda: series.follow(stream, lateness=-1), "lateness is -1"),
        (lambda: series_of().follow(stream, lateness=0), "checkpoint= and output="),
        (series.wait, "Call follow"),
    ]:
        with pytest.raises((TypeError, ValueError, RuntimeError), match=words):
            call()
