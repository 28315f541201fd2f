"""Before noise a SparkTable is a PrivateTable, however its rows are split, spelled or retried."""

import math
from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from dpstream import PrivateTable
from dpstream.metrics import Count, Mean, Sketched, Total, Users
from dpstream.spark import SparkSeries, SparkTable
from dpstream.spark._tables.rows import Rows
from dpstream.spark._tables.shard import Shard
from dpstream.spark._tables.shuffle import Shuffled
from sketches import Sum
from tests.tables.helpers import HUGE
from tests.test_docs import ROOT, blocks

from .logs import kept, published, series_of
from .tables import column, table_of, visits

METRICS = {"users": Users(weight="w"), "n": Count(), "sum": Total("x"), "mean": Mean("x", 0, 40, weight="w")}
SERIES = {"time": "t", "span": 50, "step": 20, "start": 0, "end": 100}
MODES = {
    "whole users": ({"user": "u"}, {"votes", "labels", "exceeding", "sums"}),
    "periods": ({"user": "u", "per": 30, "groups": ["c", "a", "none"], **SERIES}, {"exceeding", "sums"}),
    "single rows": ({"user": None, **SERIES}, {"votes", "labels", "exceeding", "sums"}),
}


@pytest.fixture(autouse=True)
def apart(request):
    """Spark would join shuffles as small as these into one partition, where no user could be split."""
    if "spark" not in request.fixturenames:
        yield
        return
    conf, name = request.getfixturevalue("spark").conf, "spark.sql.adaptive.coalescePartitions.enabled"
    conf.set(name, "false")
    yield
    conf.unset(name)


@pytest.mark.parametrize("mode", MODES)
def test_every_pass_is_that_of_one_process(spark, compared, mode):
    options, passes = MODES[mode]
    metrics = {name: each for name, each in METRICS.items() if options["user"] or name != "users"}
    log, table = visits(6000), SparkTable(metrics, by="g", epsilon=20, **options)
    plain = PrivateTable(metrics, by="g", epsilon=20, **options)
    plain.update_many(log)
    expected, asked = plain.query(), compared(table, log)
    releases = table.replay(spark.createDataFrame(log).repartition(3))
    assert set(asked) == passes and str(table.plan) == str(plain.plan)
    assert releases.columns == expected.column_names
    assert {"a", "c"} <= {row.g for row in releases.collect()}


@pytest.mark.smoke
def test_the_result_is_that_of_a_private_table(spark):
    log = visits(3000).rename_columns(["t", "u", "the g", "x", "w"])
    options = {"user": ["u", "w"], "by": ["the g", "w"], "epsilon": HUGE, "max_groups": 4, **SERIES}
    options["groups"] = [("b", 2), ("a", -1), ("ü\n`", 1)]
    metrics = {"n.all": Count(limit=2), "w total": Total("w", limit=3)}
    plain, table = PrivateTable(metrics, **options), SparkTable(metrics, **options)
    plain.update_many(log)
    releases = table.replay(spark.createDataFrame(log))
    for found, expected in zip(releases.toArrow().to_pylist(), plain.query().to_pylist(), strict=True):
        assert found == {
            k: pytest.approx(v, abs=0.01) if type(v) is float else v for k, v in expected.items()
        }
    assert len(releases.schema["n.all"].metadata["bounds"]) == 3
    assert table.replay(spark.createDataFrame(log).limit(0)).collect() == releases.collect()


def test_a_user_in_every_partition_is_bounded_once(spark):
    """An audit: bounding in each shard would let each of these users add 4."""
    ids = spark.range(0, 4000, numPartitions=4)
    spelled = F.expr(
        "CASE WHEN id % 1000 = 0 THEN (CASE WHEN id < 2000 THEN 0d ELSE -0d END) ELSE id % 1000 END"
    )
    with pytest.warns(UserWarning, match="the user column 'u' is of floats"):
        releases = SparkTable({"n": Count(limit=1)}, user="u", epsilon=HUGE).replay(
            ids.select(spelled.alias("u"))
        )
    assert column(releases) == [1000] and releases.schema["n"].metadata == {"bound": 1.0}


def test_a_key_has_one_shard_whatever_its_type():
    """A stream's column may change its type at a restart."""
    table = SparkTable({"n": Count()}, user="u", epsilon=1)

    def parcel(key):
        shard = Shard(table._releases.question, 10**6, bytes(16), {})
        shard.add([Rows(shard.question, "stop").block(pa.table({"user0": key}), 0)])
        return next(shard.parcels()).to_pylist()

    alike = [
        [[42], [b"42"], [42.0], [Decimal("42.00")], pa.array([42], "int8")],
        [[1.5], [Decimal("1.50")], [b"1.5"], pa.array([1.5], "float32")],
        [[0], [-0.0], [False]],
        [[date(2024, 1, 31)], [b"2024-01-31"]],
        [pa.array([2**31 - 1], "date32"), [str(np.datetime64(2**31 - 1, "D")).encode()]],
        [[math.inf], [b"inf"]],
    ]
    for keys in alike:
        assert all(parcel(key) == parcel(keys[0]) for key in keys), keys
    assert len({parcel(keys[0])[0]["totals"] for keys in alike}) == len(alike)


@pytest.mark.smoke
def test_collations_and_bytes_that_are_not_text(spark):
    frame = spark.range(400).selectExpr(
        "collate(concat(if(id % 2 = 0, 'ann', 'ANN'), int(id / 4)), 'UTF8_LCASE') AS u",
        "if(id = 0, 'hers alone', cast(x'61ff' AS string)) AS g",
    )
    releases = SparkTable({"n": Users()}, user="u", by="g", max_groups=2, epsilon=50).replay(frame).collect()
    assert [row.g for row in releases] == ["a\\xff"]  # false alarms: 1e-6
    assert releases[0].n == pytest.approx(200, abs=10)


@pytest.mark.smoke
def test_the_passes_see_the_same_rows_and_a_retry_counts_once(spark, tmp_path, monkeypatch):
    fixed, votes = [], Shuffled.votes

    def spy(self, *arguments):
        fixed.append(self._blocks._jdf.queryExecution().analyzed().rdd().isCheckpointed())
        return votes(self, *arguments)

    def changing(batches):
        from pyspark import TaskContext

        task = TaskContext.get()
        yield from batches
        (tmp_path / str(task.taskAttemptId())).touch()
        if not task.attemptNumber():
            raise OSError("a disk went")

    frame = spark.range(0, 600_000, numPartitions=2).selectExpr("id % 1000 AS u", "'a' AS g")
    monkeypatch.setattr(Shuffled, "votes", spy)
    held = len(spark.sparkContext._jsc.getPersistentRDDs())
    table = table_of({"n": Count()}, groups=None, max_groups=1, memory="4MB")
    assert column(table.replay(frame.mapInArrow(changing, frame.schema))) == [600_000]
    assert len(list(tmp_path.iterdir())) == 4  # each partition was read twice, and not again for a pass
    assert len(spark.sparkContext._jsc.getPersistentRDDs()) == held and fixed == [True]


GOOD = {"time0": 1.0, "user0": b"ann", "group0": b"a", "weight0": 2.0, "amount0": 3.0}
FAULTS = [
    *((name, None) for name in ("time0", "user0", "weight0", "amount0")),
    *(("weight0", value) for value in (0.5, math.inf, math.nan)),
    *(("amount0", value) for value in (math.inf, math.nan)),
]


def block_of(mode, *rows):
    table = table_of({"x": Total("x", weight="w")}, **SERIES, on_invalid=mode)
    return table._rows.block(pa.Table.from_pylist([GOOD, *rows]), 2**62)


@pytest.mark.parametrize(("name", "value"), FAULTS)
def test_a_row_that_cannot_be_used(name, value):
    assert block_of("clip", GOOD | {name: value}).count == block_of("skip", GOOD | {name: value}).count == 1
    with pytest.raises(ValueError, match=f"a row's {name[:-1]} "):
        block_of("stop", GOOD | {name: value})


def test_rows_that_never_stop_the_job():
    rows = {"group0": None}, {"group0": b"unlisted", "user0": None}, {"time0": 1e300}
    assert block_of("stop", *(GOOD | row for row in rows)).count == 1
    assert block_of("clip", GOOD | {"weight0": 1e30}).weights["w"].tolist() == [2, 2**62]
    assert block_of("skip", GOOD | {"weight0": 1e30}).count == 1


def test_a_count_of_all_rows_needs_no_column(spark):
    assert column(SparkTable({"n": Count()}, user=None, epsilon=HUGE).replay(spark.range(7))) == [7]


def test_a_table_of_no_rows(spark, tmp_path):
    table = table_of(groups=None, **SERIES, **kept(tmp_path))
    releases = table.replay(spark.createDataFrame(visits(5)).limit(0))
    assert releases.collect() == published(tmp_path / "output") == []


def test_the_manuals_table(spark):
    orders = spark.range(6000).selectExpr(
        "id AS customer", "if(id = 0, 'hers', 'Oslo') AS city", "9.5 AS price"
    )
    exec(blocks(ROOT / "docs" / "spark-tables.md", "py")[0], names := {"orders": orders})
    assert [row.city for row in names["releases"].collect()] == ["Oslo"]  # false alarms: 1e-6
    assert list(names["releases"].schema["orders"].metadata) == ["bound"]


def test_refusals(spark, tmp_path):
    frame = spark.createDataFrame(visits(5))
    series_of(checkpoint=tmp_path / "series")
    table_of(checkpoint=tmp_path / "table")
    for call, words in [
        (lambda: table_of({"n": Sketched(Sum())}, user=None), r"SparkSeries\(sketch, group="),
        (lambda: table_of(on_invalid="drop"), "on_invalid must be"),
        (lambda: table_of(store=tmp_path), "needs checkpoint="),
        (lambda: table_of(checkpoint="c", store=tmp_path / "s", output=tmp_path), "neither inside"),
        (lambda: table_of(checkpoint=tmp_path / "series"), "not the checkpoint of a SparkTable"),
        (lambda: series_of(checkpoint=tmp_path / "table"), f"not the checkpoint of a {SparkSeries.__name__}"),
        (lambda: table_of(checkpoint=tmp_path / "table", user="w"), "user was"),
        (lambda: table_of(checkpoint=tmp_path / "table", epsilon=2), "epsilon was"),
        (lambda: table_of({"n": Count(limit=3)}, checkpoint=tmp_path / "table"), "metrics was"),
        (lambda: table_of().replay(frame, until=5), "there is no span="),
        (lambda: table_of().follow(frame, lateness=0), "there is no span="),
        (lambda: table_of({"n": Total("g")}).replay(frame), "the amount column 'g' is string"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()
