"""Private tables by user and group."""

import json
import math
from statistics import median

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv, parquet

from dpstream import PrivateTable
from dpstream.metrics import Count, Users

from . import _table_jobs as jobs
from ._report import best_time, scaled, size
from .bench_replay import process

VISITS = scaled((5_000_000, 1_000_000, 10_000), (100_000, 20_000, 200))
RELEASES, LARGE_RELEASES = scaled((25, 5), (3, 2))
STRAYS = scaled(1_000_000, 20_000)
COUNT, BOTH = {"count": Count()}, {"users": Users(), "count": Count()}
GROUP_BY = "SELECT count(*), max(n) FROM (SELECT count(*) AS n FROM read_parquet(?) GROUP BY person, place)"
DUCKDB = f"""
import duckdb, sys
duckdb.execute("SET enable_progress_bar = false")
print(duckdb.execute({GROUP_BY!r}, [sys.argv[1]]).fetchone())
"""


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    return jobs.write_visits(tmp_path_factory.mktemp("visits") / "visits.parquet", *VISITS)


def command(log, options, rounds=4):
    """The seconds, peak resident bytes and released table of a whole `dpstream table`."""
    output = log.with_name("released.parquet")
    fixed = "-m", "dpstream", "table", log, "--user", "person", "--by", "place", "--output", output
    seconds, peak, _ = process(*fixed, *options.split(), rounds=rounds)
    return seconds, peak, parquet.read_table(output)


def bench_accuracy(report, visits):
    lines = []

    def by_place(name, rows, metrics, releases):
        exact = jobs.exact_counts(rows)
        counts = [jobs.release_by_place(rows, metrics)["count"] for _ in range(releases)]
        groups, errors = list(map(len, counts)), [jobs.error(each, exact) for each in counts]
        job, asked = f"{name}, {len(exact):,} groups", " and ".join(f"`{name}`" for name in metrics)
        lines.append([job, asked, releases, jobs.spread(groups), jobs.spread(errors)])
        return asked, median(groups), float(median(errors))

    for metrics in COUNT, BOTH:
        asked, groups, error = by_place("flights by destination", jobs.flights(), metrics, RELEASES)
        report.target(f"Flights by destination, {asked}: groups released", groups, at_least=60)
        report.target(f"The same, {asked}: error of `count`", error, at_most=750)
    for metrics in COUNT, BOTH:
        asked, groups, _ = by_place("visits", parquet.read_table(visits), metrics, LARGE_RELEASES)
        report.target(f"Visits, {asked}: groups released", groups, at_least=VISITS[2] * 45 // 100)

    exact = jobs.exact_counts(jobs.planes_by_week())
    for per, job in (None, "planes in the last 7 days, daily"), ("1d", "the same, protecting a plane's day"):
        errors = [jobs.error(jobs.release_by_week(per), exact, jobs.WEEKS) for _ in range(LARGE_RELEASES)]
        lines.append([job, "`users`", LARGE_RELEASES, "", jobs.spread(errors)])
        if per is None:
            report.target("Planes in the last 7 days, daily for a year: error", median(errors), at_most=62)
    report.table(
        "Accuracy with no tuning",
        f"At epsilon 1 and delta 1e-6, with no bound and no list of groups given. {jobs.FLIGHTS} "
        f"{jobs.visits_in_words(*VISITS)} {jobs.SCORES} For the series it is over all {jobs.WEEKS} windows. "
        "Each figure is the median of the releases, with their range.",
        ["job", "metrics", "releases", "groups released", "error"],
        lines,
        guide="How many groups a table shows and how far off it is, and what a second metric costs. "
        "[A separate report](../benches/table_peers/RESULTS.md) runs the same jobs on PipelineDP, OpenDP and "
        "Tumult Analytics.",
    )


def bench_time_and_memory(report, visits, tmp_path):
    rows, people, places = VISITS
    count = "--metric count --epsilon 1"
    text = jobs.write_visits(tmp_path / "text.parquet", *VISITS, text=True)
    large = jobs.write_visits(tmp_path / "large.parquet", 10 * rows, 10 * people, places)
    runs = {
        "`count`": (ours := command(visits, count)),
        "`users` and `count`": command(visits, f"--metric users {count}"),
        "DuckDB (not private)": (peer := process("-c", DUCKDB, visits)),
        "`count`, users and groups as text": command(text, count, rounds=3),
        "DuckDB, as text": process("-c", DUCKDB, text, rounds=3),
        "`count`, `--memory 256MB`": (small := command(visits, f"{count} --memory 256MB", rounds=3)),
        "the same, ten times the rows and users": (
            tenfold := command(large, f"{count} --memory 256MB", rounds=2)
        ),
    }
    large.unlink()

    def in_process():
        table = PrivateTable(COUNT, user="person", by="place", **jobs.TERMS)
        for batch in parquet.ParquetFile(visits).iter_batches(1 << 20):
            table.update_many(batch)
        table.query()

    inside = best_time(in_process), best_time(lambda: duckdb.execute(GROUP_BY, [str(visits)]).fetchone())
    report.target("`table` on the visits, time against DuckDB", ours[0] / peer[0], at_most=2.5, unit="x")
    report.target("The same, in a running process", inside[0] / inside[1], at_most=2.5, unit="x")
    report.target("`table` on the visits, peak resident memory", ours[1] / 1e6, at_most=600, unit=" MB")
    report.target(
        "Ten times the visits in `--memory 256MB`, peak resident", tenfold[1] / 1e6, at_most=700, unit=" MB"
    )
    report.target("The same, growth in time", tenfold[0] / small[0], at_most=15, unit="x")
    report.table(
        "Time and memory",
        f"Whole processes of `dpstream table` on the {rows:,} visits as Parquet, with the file and the "
        "kernels cached. Users and groups are integers unless the row says text. DuckDB only counts the rows "
        f"of each user and group. In a running process, `PrivateTable` takes {inside[0]:.2f} s for `count`, "
        f"and DuckDB {inside[1]:.2f} s.",
        ["", "seconds", "peak resident"],
        [[name, seconds, size(peak)] for name, (seconds, peak, _) in runs.items()],
        guide="What protecting users costs beside a plain GROUP BY, and what happens once the state spills.",
    )


def write_purchases(path, hostile):
    """Ordinary users in 20 groups, and perhaps one more, who is in those and in `STRAYS` of their own."""
    random, rows = np.random.default_rng(0), 100_000
    tables = [
        {
            "person": random.integers(20_000, size=rows),
            "place": random.integers(20, size=rows),
            "amount": random.uniform(0, 20, rows),
            "weight": np.ones(rows, int),
        }
    ]
    if hostile:
        places = np.concatenate([np.arange(20, 20 + STRAYS), random.integers(20, size=rows)])
        amounts = random.choice([1e300, -1e300, math.nan, math.inf, 1e9, 1.0], len(places))
        weights = random.choice([1, 1, 1, -1, -1000], len(places))
        weights[places == 0] = 10**6  # so that nearly all of the user's norm falls on one published value
        tables.append({"person": [-1] * len(places), "place": places, "amount": amounts, "weight": weights})
    csv.write_csv(pa.concat_tables(map(pa.table, tables)), path)
    return path


def largest_move(before, after, name):
    """The most that a group's value moved beyond its two intervals, as a share of the bound on a user."""
    bound = json.loads(after.schema.metadata[b"dpstream"])["bounds"][name]
    pairs = zip(before.to_pylist(), after.to_pylist(), strict=True)
    low, high = f"{name}_lower", f"{name}_upper"
    return max(max(new[low] - old[high], old[low] - new[high], 0) for old, new in pairs) / bound


def bench_a_hostile_user(report, tmp_path):
    logs = [write_purchases(tmp_path / f"{hostile}.csv", hostile) for hostile in (False, True)]
    common = "--weight weight --on-invalid skip --metric users"
    untuned = f"{common} --metric count --metric total:amount --metric mean:amount:0:20 --epsilon 1"
    bounded = f"{common} --metric count:5 --metric total:amount:100 --max-groups 4 --epsilon 10000"
    runs = [command(log, untuned, rounds=2) for log in logs]
    before, after = (command(log, f"{bounded} --confidence 0.999999999", rounds=2)[2] for log in logs)

    def strays(table):
        return sum(int(place) >= 20 for place in table["place"].to_pylist())

    report.target("One hostile user: their own groups shown", strays(runs[1][2]) + strays(after), at_most=0)
    assert all(np.isfinite(column).all() for column in runs[1][2].drop_columns("place").columns)
    assert before["place"] == after["place"]
    moves = {name: largest_move(before, after, name) for name in ("users", "count", "total_amount")}
    report.target("The same, largest move of a value, in bounds", max(moves.values()), at_most=1)
    report.table(
        "One hostile user",
        f"A CSV of 100,000 rows from 20,000 users in 20 groups. One more user adds {STRAYS:,} groups, and "
        "100,000 rows in the others, with amounts such as 1e300, NaN and infinity, and weights from -1,000 "
        "to a million. The rows below ask for `users`, `count`, a total and a mean, under `--on-invalid "
        "skip` at epsilon 1. The move is measured apart, with fixed bounds and at epsilon 10,000, so that "
        "noise does not hide it. Beyond the intervals, and as a share of the bound on one user, it is "
        + ", ".join(f"{move:.3f} for `{name}`" for name, move in moves.items())
        + ".",
        ["", "seconds", "peak resident", "groups released", "of them, the user's own"],
        [
            [name, seconds, size(peak), len(table), strays(table)]
            for name, (seconds, peak, table) in zip(("without the user", "with the user"), runs, strict=True)
        ],
    )
