"""With next to no noise, a table is the exact GROUP BY. With noise, its intervals cover."""

import json
import math
import random
from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

from dpstream import PrivateTable
from dpstream.metrics import Count, Mean, Sketched, Total, Users
from sketches import AGMMST, AMS, KNWL0, LIS, DistinctCount, Sum
from tests.tables.helpers import DAY, HUGE, columns, exact, values

METRICS = {
    "users": Users(),
    "present": Users(weight="w"),
    "rows": Count(),
    "net": Count(weight="w"),
    "sum": Total("x"),
    "mean": Mean("x", 0, 40),
}
SERIES = {"time": "t", "span": "3d", "step": "2d", "start": 0, "end": 9 * DAY}


def log(count=3000, seed=0):
    draw = random.Random(seed)
    return [
        {
            "u": f"user {draw.randrange(300)}",
            "g": draw.choice("abc"),
            "h": draw.randrange(2),
            "x": round(draw.uniform(-20, 60), 2),
            "w": draw.choice([1, 1, 2, -1]),
            "t": draw.randrange(-DAY, 10 * DAY),
        }
        for _ in range(count)
    ]


@pytest.mark.parametrize("groups", [None, ["c", "a", "none"]])
@pytest.mark.parametrize("windows", [{}, SERIES], ids=["whole", "series"])
@pytest.mark.parametrize(
    "who", [{"user": "u"}, {"user": "u", "per": "1d", "time": "t"}, {"user": None}], ids=str
)
def test_every_mode_is_the_exact_group_by(who, windows, groups):
    rows = log()
    metrics = {name: m for name, m in METRICS.items() if who["user"] or not isinstance(m, Users)}
    table = PrivateTable(metrics, by="g", groups=groups, epsilon=HUGE, **who | windows)
    table.update_many(columns(rows[:2000]))
    for row in rows[2000:]:
        table.update(row)
    result = table.query().to_pylist()
    assert [row["g"] for row in result] == (groups or ["a", "b", "c"]) * (4 if windows else 1)
    for found in result:
        start, end = (
            (found[name].timestamp() for name in ("start", "end")) if windows else (-math.inf, math.inf)
        )
        mine = [row for row in rows if row["g"] == found["g"] and start <= row["t"] < end]
        for name, metric in metrics.items():
            if mine or not isinstance(metric, Mean):
                assert found[name] == pytest.approx(exact(mine, metric), abs=0.01), (name, found)


def test_the_result_has_the_stated_columns_and_the_bounds():
    table = PrivateTable(
        {"n": Count(limit=3), "x": Total("x")}, user="u", by=["g", "h"], max_groups=6, epsilon=HUGE, **SERIES
    )
    table.update_many(log())
    result = table.query("1970-01-06")
    assert result.column_names == [
        "start",
        "end",
        "g",
        "h",
        "n",
        "n_lower",
        "n_upper",
        "x",
        "x_lower",
        "x_upper",
    ]
    assert result["h"].to_pylist() == ["0", "1"] * 6
    assert result["end"][0].as_py() == datetime(1970, 1, 4, tzinfo=UTC)
    facts = json.loads(result.schema.metadata[b"dpstream"])
    assert [(each["end"][:10], each["n"]) for each in facts["bounds"]] == [
        ("1970-01-04", 18),
        ("1970-01-06", 18),
    ]
    assert (facts["epsilon"], facts["noise"]) == (HUGE, "laplace")


@pytest.mark.parametrize(
    "frame", [pd.DataFrame, pl.DataFrame, pa.table, dict, lambda c: pa.table(c).to_reader(7)]
)
def test_every_kind_of_frame(frame):
    rows = log(200)
    table = PrivateTable({"sum": Total("x")}, user="u", by="h", epsilon=HUGE)
    table.update_many(frame(columns(rows)))
    expected = {(str(h),): exact([row for row in rows if row["h"] == h], Total("x")) for h in (0, 1)}
    assert values(table.query(), "sum", "h") == pytest.approx(expected, abs=0.01)


def test_a_user_beyond_the_box_is_scaled_and_one_inside_is_whole():
    table = PrivateTable(
        {"n": Count(limit=5)}, user="u", by="g", groups=list("abcd"), max_groups=2, epsilon=HUGE
    )
    table.update_many({"u": ["inside"] * 10 + ["beyond"] * 40, "g": list("ab" * 5 + "c" * 30 + "d" * 10)})
    assert table.query()["n"].to_pylist() == pytest.approx([5, 5, 7.5, 2.5], abs=1e-3)


def test_a_mean_scales_a_heavy_user_and_keeps_their_own_mean():
    table = PrivateTable({"m": Mean("x", 0, 10, limit=2)}, user="u", epsilon=HUGE)
    table.update_many({"u": [1] * 100 + [2], "x": [1e300, 8] * 50 + [0]})
    assert table.query()["m"].to_pylist() == pytest.approx([(2 * 9 + 0) / 3], abs=1e-3)


def test_deleting_every_row_leaves_nothing():
    rows = log(500)
    metrics = {"u": Users("w"), "x": Total("x", weight="w"), "m": Mean("x", 0, 9, weight="w")}
    table = PrivateTable(metrics, user="u", by="g", epsilon=HUGE)
    table.update_many(rows + [row | {"w": -row["w"]} for row in rows])
    assert list(table._engine.summary.reader()._blocks()) == []
    assert table.query().num_rows == 0


def test_huge_weights_count_in_full_and_cancel():
    table = PrivateTable({"n": Users("w"), "net": Count(2**33, weight="w")}, user="u", epsilon=1e12)
    table.update_many(
        {"u": [1, 1, 1, 2] + [3] * 8, "w": [2e9, 2e9, -4e9, 5e9] + [2**62] * 4 + [-(2**62)] * 4}
    )
    (row,) = table.query().to_pylist()
    assert (row["n"], row["net"]) == pytest.approx((1, 5e9), rel=1e-6)


def test_local_days_and_periods_across_a_clock_change():
    days = {
        "span": "1d",
        "per": "1d",
        "start": "2024-03-30",
        "end": "2024-04-02",
        "calendar": "Europe/Berlin",
    }
    table = PrivateTable({"n": Count(1)}, user="u", time="t", epsilon=HUGE, **days)
    hours = np.datetime64("2024-03-29T23") + np.arange(71).astype("timedelta64[h]")
    table.update_many({"u": np.arange(71), "t": hours})
    table.update_many({"u": ["ann"] * 71, "t": hours})
    assert table.query()["n"].to_pylist() == pytest.approx([25, 24, 25], abs=1e-3)


def test_a_label_is_canonical_and_is_text():
    spellings = [7, 7.0, "7", b"7", Decimal("7.00"), np.int8(7)]
    others = ["", "é" * 50, b"\xe9", "=1+1", "a\0b"]
    table = PrivateTable({"n": Users()}, user="u", by="g", epsilon=HUGE)
    for user, group in enumerate(spellings + others * 3):
        table.update({"u": user, "g": group})
    expected = {"7": 6, "": 3, "é" * 50: 3, "\\xe9": 3, "=1+1": 3, "a\0b": 3}
    assert {g: round(n) for (g,), n in values(table.query(), "n", "g").items()} == expected


def test_users_are_told_apart_even_if_their_fingerprints_are_equal():
    from sketches._core.input.keys import fingerprint

    twin = fingerprint("ann") - 2**64 * (fingerprint("ann") >= 2**63)
    assert fingerprint(twin) == fingerprint("ann")
    table = PrivateTable({"n": Users()}, user="u", epsilon=HUGE)
    table.update_many({"u": ["ann", twin, str(twin), b"ann"]})
    assert round(table.query()["n"][0].as_py()) == 2


@pytest.mark.parametrize("max_groups", [None, 1, 50])
def test_a_hostile_user_shows_no_group_and_moves_nothing_beyond_the_bound(max_groups):
    metrics = {"n": Users(), "x": Total("x", limit=10, weight="w"), "m": Mean("x", 0, 1, limit=1, weight="w")}
    table = PrivateTable(metrics, user="u", by="g", max_groups=max_groups, epsilon=HUGE, memory="2MB")
    table.update_many({"u": range(1000), "g": ["a"] * 1000, "x": [1] * 1000, "w": [1] * 1000})
    groups = ["a"] * 2000 + [f"mine {n}" for n in range(50_000)]
    count = len(groups)
    table.update_many(
        {"u": ["eve"] * count, "g": groups, "x": [1e300] * count, "w": [-(2**62), 5] * (count // 2)}
    )
    result = table.query()
    (row,), bounds = result.to_pylist(), json.loads(result.schema.metadata[b"dpstream"])["bounds"]
    assert row["g"] == "a"
    assert abs(row["x"] - 1000) <= bounds["x"] + 0.01 <= 10 * (max_groups or 1) + 0.02
    assert row["m"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "terms",
    [
        {"user": "u", "max_groups": 1},
        {"user": "u", "max_groups": 40},
        {"user": "u", "max_groups": 1, "per": "1d", "delta": 0} | SERIES | {"end": 3 * DAY},
        {"user": None} | SERIES | {"span": "5d", "step": "1d", "end": 5 * DAY},
    ],
    ids=["laplace", "gaussian", "panes", "rows"],
)
def test_the_noise_and_the_intervals_are_as_planned(terms):
    """False alarms: under 1e-6 in all."""
    groups, users = 3000, 60
    metrics = {"x": Total("x", limit=2), "m": Mean("x", 0, 2, limit=1)}
    table = PrivateTable(metrics, by="g", groups=range(groups), epsilon=4, confidence=0.9, **terms)
    everyone = np.arange(groups * users)
    table.update_many(
        {"u": everyone, "g": everyone % groups, "x": np.full(len(everyone), 1.5), "t": 0 * everyone}
    )
    result = table.query()
    covered = {
        name: np.sum(
            (result[f"{name}_lower"].to_numpy() <= truth) & (truth <= result[f"{name}_upper"].to_numpy())
        )
        for name, truth in (("x", 1.5 * users), ("m", 1.5))
    }
    low, high = stats.binom.interval(1 - 5e-8, groups, 0.9)
    assert low <= covered["x"] <= high and low <= covered["m"]
    assert np.std(result["x"].to_numpy()) == pytest.approx(table.plan.metrics["x"].deviation, rel=0.14)


def test_the_chosen_bound_cuts_only_a_few_users():
    """False alarms: one scan strays this far under once in 100 runs, so the median of nine under 2e-8."""
    rows = np.repeat(np.arange(20_000), np.random.default_rng(0).lognormal(1, 1, 20_000).astype(int) + 1)
    bounds = []
    for _ in range(9):
        table = PrivateTable({"n": Count()}, user="u", epsilon=1)
        table.update_many({"u": rows})
        bounds.append(json.loads(table.query().schema.metadata[b"dpstream"])["bounds"]["n"])
    assert (
        np.mean(np.bincount(rows) <= np.median(bounds)) > 0.98
        and np.median(bounds) < 4 * np.bincount(rows).max()
    )


def test_too_few_users_for_a_bound_is_said():
    """False alarms: one try passes the ten smallest candidates under once in 10, so nine under 1e-9."""
    with pytest.warns(UserWarning, match="too few users"):
        for _ in range(9):
            table = PrivateTable({"x": Total("x")}, user="u", epsilon=0.1)
            table.update({"u": 1, "x": 100})
            table.query()


def test_one_noisy_count_serves_the_threshold_and_the_users():
    shared, apart = (
        PrivateTable({"n": Users()}, user="u", by="g", max_groups=k, epsilon=1).plan for k in (1, 3)
    )
    assert shared.metrics["n"].deviation == pytest.approx(math.sqrt(2), rel=1e-3)
    assert shared.threshold == pytest.approx(1 + math.log(1 / 2e-6), rel=1e-3)
    assert "the noisy vote itself" in str(shared) and "the noisy vote itself" not in str(apart)


@pytest.mark.parametrize("groups", [None, ["a", "b"]])
@pytest.mark.parametrize("windows", [{}, SERIES], ids=["whole", "series"])
def test_every_sketch_runs_by_group(windows, groups):
    rows = [row | {"a": n % 9, "b": n % 7 + 9, "c": n % 5 + 1} for n, row in enumerate(log(600))]
    asked = {
        "l0": (KNWL0, "u", "w"),
        "distinct": (DistinctCount, ["u", "h"], None),
        "l2": (AMS, "u", None),
        "sum": (Sum, None, None),
        "lis": (LIS, "x", None),
        "mst": (lambda: AGMMST(16, 5), ["a", "b", "c"], None),
    }
    metrics = {name: Sketched(make(), key, weight, alpha=0) for name, (make, key, weight) in asked.items()}
    table = PrivateTable(metrics, user=None, by="g", groups=groups, epsilon=HUGE, **windows)
    table.update_many(rows[:400])
    for row in rows[400:]:
        table.update(row)
    result = table.query().to_pylist()
    assert len(result) == len(groups or "abc") * (4 if windows else 1)
    for found in result:
        start, end = (
            (found[name].timestamp() for name in ("start", "end")) if windows else (-math.inf, math.inf)
        )
        for name, (make, _, weight) in asked.items():
            plain, key = make().tuned(0, 0.01), metrics[name].key
            for row in (row for row in rows if row["g"] == found["g"] and start <= row["t"] < end):
                item = tuple(row[column] for column in key) or (0,)
                plain.update(item if len(item) > 1 else item[0], row[weight] if weight else 1)
            assert found[name] == pytest.approx(plain.query(), abs=0.01), name


def test_sketches_and_totals_split_one_budget():
    metrics = {"keys": Sketched(DistinctCount(), "k"), "rows": Count()}
    design = PrivateTable(metrics, user=None, by="g", epsilon=1)._engine._design
    assert (design.sketched["keys"].terms.epsilon, design.sketched["keys"].rule.curve) == (
        Fraction(3, 10),
        False,
    )
    assert design.allotment._allowance.total == pytest.approx(0.7)
