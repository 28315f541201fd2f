"""The estimates under the noise are the single-process ones."""

import csv
import gzip
from collections import Counter
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pytest
from pyspark import TaskContext
from pyspark.sql import functions as F

import sketches
from dpstream.privacy._publisher import Publisher
from sketches import AGMMST, AMS, KNWL0, DistinctCount, GangulyWoodruffLp, KNPWLp, Present, Sum
from sketches._core.input.keys import fingerprint
from sketches._core.sketch import Sketch

from .logs import SHOPS, at, drop, generated, one_process, series_of, values, watch

LOOSE = {"epsilon": 200, "alpha": 0.4, "delta": 0.01, "allow_measured": True}  # for small tables
TEMPLATES = [
    AMS(exact_start=False),
    KNWL0(exact_start=False),
    DistinctCount(exact_start=False),
    KNPWLp(p=1.5, exact_start=False),
    GangulyWoodruffLp(p=3, max_keys=5000, exact_start=False),
    AGMMST(vertices=40, max_cost=3, exact_start=False),
    Sum(),
    Present(),
]


@pytest.mark.parametrize("partitions", [1, 2, 8])
def test_bike_docks(spark, data, drawn, partitions):
    path = data / "bike_docks.csv.gz"
    docks = spark.read.csv(str(path), "time timestamp, bike long, station string, change int", header=True)
    schedule = {"span": "28d", "step": "14d", "start": "2014-01-01", "end": "2015-01-01"}
    series = series_of(
        KNWL0(exact_start=False), key=["bike", "station"], weight="change", **schedule, **LOOSE
    )
    assert series.replay(docks.repartition(partitions)).count() == 25
    table = pyarrow.csv.read_csv(path)
    assert sorted(drawn) == one_process(series, table.select([1, 2]), table["change"], table["time"])
    with gzip.open(path, "rt") as file:
        net = Counter()
        for time, bike, station, change in csv.reader(file):
            if time < "2014-01-29":
                net[bike, station] += int(change)
    assert drawn[0][1] == pytest.approx(sum(map(bool, net.values())), rel=series.plan.rho)


@pytest.mark.parametrize("partitions", [1, 2, 8])
def test_deletions_and_disorder_in_micro_batches(spark, drawn, tmp_path, partitions):
    """The hot group outgrows its exact start at a point that depends on the split, and the cold one never."""
    log = generated(60_000, keys=30_000)
    for third in range(3):
        drop(tmp_path, log.slice(20_000 * third, 20_000))
    terms = {"epsilon": 20, "alpha": 0.2, "delta": 0.01}
    series = series_of(AMS(), weight="weight", group="shop", groups=SHOPS, span=40, step=15, **terms)
    assert 1000 < series.plan.break_even < 10_000
    series.replay(watch(spark, tmp_path, maxFilesPerTrigger=1).repartition(partitions))
    assert sorted(drawn) == one_process(series, log["key"], log["weight"], log["time"], log["shop"])


def test_every_mergeable_sketch_is_listed():
    classes = [getattr(sketches, name) for name in sketches.__all__]
    mergeable = {c for c in classes if isinstance(c, type) and issubclass(c, Sketch) and c.mergeable}
    assert mergeable == set(map(type, TEMPLATES))


@pytest.mark.parametrize("template", TEMPLATES, ids=lambda sketch: type(sketch).__name__)
def test_every_mergeable_sketch(spark, drawn, template):
    log, key = generated(3000, keys=500), ["key"]
    if isinstance(template, AGMMST):
        rng, key = np.random.default_rng(1), ["u", "v", "cost"]
        for name, limits in zip(key, [(0, 40), (0, 40), (1, 4)], strict=True):
            log = log.append_column(name, [rng.integers(*limits, len(log))])
    weight = None if isinstance(template, Sum | DistinctCount) else "weight"
    series = series_of(template, key=key, weight=weight, span=100, step=100, **LOOSE)
    series.replay(spark.createDataFrame(log).repartition(3))
    assert drawn == one_process(series, log.select(key), weight and log[weight], log["time"])
    assert drawn[0][1] > 0


def test_direct_takes_the_tables_statistic(spark, drawn):
    log = generated(20_000)
    series = series_of(DistinctCount(), mechanism="direct", delta=0)
    releases = series.replay(spark.createDataFrame(log).repartition(2)).collect()
    assert drawn == one_process(series, log["key"], None, log["time"])
    assert {(row.mechanism, row.delta, row.epsilon) for row in releases} == {("direct", 0, 0.5)}


def test_a_users_own_sketch_survives_a_restart(spark, drawn, tmp_path):
    class Top:
        contract = (0, 0, 0)

        def __init__(self):
            self.counts = Counter()

        def update(self, item, weight=1):
            self.counts[item] += weight

        def merge(self, other):
            self.counts.update(other.counts)

        def query(self):
            return max(self.counts.values(), default=0)

        def tuned(self, rho, eta):
            return type(self)()

        def sensitivity(self, max_weight):
            return max_weight

    for until in 0, 100:
        drop(tmp_path / "in", pa.table({"time": [1, 2, 30, 99], "key": [7, 8, 7, 9]}))
        series = series_of(Top(), checkpoint=tmp_path / "checkpoint")
        series.replay(watch(spark, tmp_path / "in").repartition(2), until=until)
    assert values(drawn) == [4, 2, 2]


KEYS = {
    "long": [2**63 - 1, 2**63 - 2, -(2**63), 42],
    "int": [-1, 2**31 - 1, 0, 42],
    "short": [-1, 1, 0, 42],
    "byte": [-128, 127, 0, 42],
    "double": [0.1, -0.0, 1e300, 42.0],
    "float": [0.5, float(np.float32(0.1)), float("inf"), 42.0],
    "decimal(38,2)": [Decimal("0.10"), Decimal("1" * 30), Decimal("-1.50"), Decimal(42)],
    "string": ["", "042", "naïve \0 😀", "42"],
    "binary": [b"", b"\xff\x00", b"a", b"42"],
    "boolean": [True, False, True, True],
    "date": [date(2024, 2, 29), date(1969, 12, 31), date(1600, 1, 1), date(9999, 12, 31)],
}


@pytest.mark.filterwarnings("ignore:the key column", "ignore:some keys are floats")
@pytest.mark.parametrize("kind", KEYS)
def test_keys_have_the_librarys_fingerprints(spark, kind):
    series = series_of(KNWL0(), alpha=0, checkpoint=None)
    frame = spark.createDataFrame([(1, key) for key in [None, *KEYS[kind]]], f"time int, key {kind}")
    sketch = series._releases.sketch
    events, _, _ = series._columns.events(series._columns.select(frame, sketch).toArrow(), sketch)
    assert events.codes.tolist() == [fingerprint(key) for key in KEYS[kind]]


def test_float_keys_draw_a_warning_by_their_type_and_never_by_their_rows(spark, recwarn):
    series = series_of(KNWL0(), alpha=0, checkpoint=None)
    sketch = series._releases.sketch
    with pytest.warns(UserWarning, match="'key' is of floats"):
        selected = series._columns.select(
            spark.createDataFrame([(1, 2.0**60)], "time int, key double"), sketch
        )
    assert series._columns.events(selected.toArrow(), sketch)[0].codes.tolist() == [2**60]
    assert not [warning for warning in recwarn if "floats" in str(warning.message)]


@pytest.mark.parametrize(("sketch", "mechanism"), [(AMS(), "direct"), (KNWL0(), "smooth")])
def test_executors_give_the_drivers_answers_for_many_groups(spark, monkeypatch, sketch, mechanism):
    monkeypatch.setattr("dpstream.spark._releases._WORTH_A_JOB", 1)
    log, seen, publish = generated(600), [], Publisher.publish

    def spy(self, readings, *rest):
        seen.extend((label, dict(reading().answers)) for label, reading in readings.items())
        return publish(self, readings, *rest)

    monkeypatch.setattr(Publisher, "publish", spy)
    series = series_of(sketch, weight="weight", group="shop", groups=SHOPS, mechanism=mechanism)
    series.replay(spark.createDataFrame(log))
    foreseen = {label: answers for label, answers in seen if "empty" not in label}
    assert len(foreseen) == 6 and all(foreseen.values())
    for label, answers in foreseen.items():
        window = next(k for k in range(3) if label.startswith(series._schedule.label(k)))
        rows = log.filter(pc.field("shop") == label.split('"')[1])
        windows = series._releases._design.summary.empty_like()
        windows.update_many(rows["key"], rows["weight"], times=rows["time"])
        assert answers == {name: getattr(windows.reading(window), name)() for name in answers}


def test_large_ids_beside_a_null_stay_apart(spark, drawn):
    frame = spark.createDataFrame([(1, None), *((1, 2**62 + j) for j in range(5))], "time int, key long")
    series_of(DistinctCount(), alpha=0).replay(frame.coalesce(1))
    assert values(drawn) == [5, 0, 0]


@pytest.mark.parametrize(
    "column",
    [
        "timestamp_seconds(s)",
        "timestamp_ntz'1970-01-01 00:00:00' + make_dt_interval(0, 0, 0, s)",
        "date_from_unix_date(int(floor(s / 86400)))",
        "s + 0.999999d",
    ],
)
def test_times_are_utc_and_half_open(spark, drawn, column):
    seconds = [-1, 0, 86_399, 86_400, 172_799, 172_799, 172_800, 10**11, None]
    frame = spark.createDataFrame([(s,) for s in seconds], "s long").select(F.expr(column).alias("time"))
    series = series_of(key=None, span="1d", step="1d", end=date(1970, 1, 3))
    releases = series.replay(frame).toArrow().to_pylist()
    assert values(drawn) == [2, 3]
    assert [row["start"] for row in releases] == [datetime(1970, 1, day, tzinfo=UTC) for day in (1, 2)]


NAN, INF = float("nan"), float("inf")
ODD = [(1.0, 1.0, w) for w in (2.0, 9.0, 1e300, -1.0, 0.5, NAN, INF, None)]
ODD += [
    (1.0, NAN, 1.0),
    (1.0, None, 1.0),
    (NAN, 1.0, 1.0),
    (None, 1.0, 1.0),
    (INF, 1.0, 1.0),
    (-1e300, 1.0, 1.0),
]


@pytest.mark.parametrize(("mode", "total"), [("clip", 2 + 3 + 3), ("skip", 2)])
def test_no_row_stops_the_job(spark, drawn, mode, total):
    frame = spark.createDataFrame(ODD, "time double, key double, weight double")
    series_of(weight="weight", max_weight=3, on_invalid=mode).replay(frame)
    assert values(drawn) == [total, 0, 0]


def test_broken_text_and_extreme_timestamps_stop_nothing(spark, drawn):
    rows = [(1, b"\xff", b"hot"), (1, b"\xfe", b"hot"), (1, b"a", b"\xff")]
    rows += [(2**63 - 1, b"b", b"hot"), (-(2**63), b"c", b"hot")]
    frame = spark.createDataFrame(rows, "t long, k binary, s binary")
    frame = frame.selectExpr("timestamp_micros(t) as time", "string(k) as key", "string(s) as shop")
    series_of(DistinctCount(), alpha=0, group="shop", groups=["hot"]).replay(frame)
    assert values(drawn) == [2, 0, 0]


def test_an_edge_outside_the_graph_is_dropped_alone(spark, drawn):
    edges = [(1, 0, 1, 2), (1, 1, 7, 1), (1, 1, 2, 99), (1, 2, None, 1), (1, 1, 2, 3)]
    frame = spark.createDataFrame(edges, "time int, u int, v int, cost int").coalesce(1)
    series_of(AGMMST(vertices=3, max_cost=5), key=["u", "v", "cost"], alpha=0).replay(frame)
    assert values(drawn) == [5, 0, 0]


def test_stop_names_the_rule_and_withholds_the_value(spark, drawn):
    frame = spark.range(1).selectExpr("id as time", "id as key", "id + 987654321 as weight")
    with pytest.raises(Exception, match="weight is not a whole number from 0 to 1") as caught:
        series_of(weight="weight", on_invalid="stop").replay(frame)
    assert "987654321" not in str(caught.value) and not drawn


def test_listed_groups_are_released_in_order_and_no_others(spark, drawn):
    frame = spark.createDataFrame([(1, 7), (1, 7), (99, 2), (1, 5), (1, None)], "time int, shop short")
    series = series_of(key=None, group="shop", groups=np.array([7, 2, 2**40]), step=50, epsilon=1e6)
    releases = series.replay(frame)
    assert releases.columns[:4] == ["start", "end", "group", "value"]
    found = [(row.group, round(row.value)) for row in releases.collect()]
    assert found == [(2, 0), (7, 2), (2**40, 0), (2, 1), (7, 0), (2**40, 0)]


@pytest.mark.parametrize("streaming", [False, True])
def test_tasks_get_the_sessions_settings_and_unmeasured_batches(spark, drawn, tmp_path, streaming):
    limit = "spark.sql.execution.arrow.maxBytesPerBatch"

    def checking(batches):
        setting = TaskContext.get().getLocalProperty
        assert (setting("spark.sql.session.timeZone"), setting(limit)) == (
            "America/Los_Angeles",
            "2147483647",
        )
        yield from batches

    drop(tmp_path, at(1))
    events = watch(spark, tmp_path) if streaming else spark.read.parquet(str(tmp_path))
    series_of().replay(events.mapInArrow(checking, events.schema))
    assert values(drawn) == [1, 0, 0] and spark.sparkContext.getLocalProperty(limit) is None
