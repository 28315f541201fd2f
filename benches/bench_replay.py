"""Replaying a log."""

import compileall
import json
import os
import subprocess
import sys
import time
from statistics import median

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ._report import ROOT, scaled, size

ROWS, KEYS = scaled((20_000_000, 9_000_000), (200_000, 90_000))
REPLAY = "-m dpstream replay {} --stat l0 --key user --weight change --epsilon 1 --json"
DUCKDB = """
import duckdb, json, sys
duckdb.execute("SET enable_progress_bar = false")
query = "SELECT count(*) FROM (SELECT user FROM read_csv(?) GROUP BY user HAVING sum(change) != 0)"
print(json.dumps({"value": duckdb.execute(query, [sys.argv[1]]).fetchone()[0]}))
"""
# A child's peak memory starts at its parent's, so each command is started from a small go-between.
LAUNCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def process(*arguments, rounds=4):
    """The best seconds, the highest peak of resident bytes and the output of a whole Python process."""
    command = [sys.executable, "-c", LAUNCH, sys.executable, *map(str, arguments)]
    runs = [subprocess.check_output(command, text=True).splitlines() for _ in range(rounds)]
    seconds, peaks = zip(*(map(float, lines[-1].split()) for lines in runs[1:]), strict=True)
    return min(seconds), max(peaks) * (1 if sys.platform == "darwin" else 1024), runs[-1][0]


def write_log(path, rows):
    random = np.random.default_rng(0)
    numbers = pa.array(random.integers(KEYS, size=rows) * 7919 + 10**10).cast(pa.string())
    columns = {
        "user": pc.binary_join_element_wise("user", numbers, "-"),
        "change": random.choice([1, 1, -1], rows),
    }
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(quoting_style="none"))
    return path


def bench_a_large_log(report, tmp_path):
    log = write_log(tmp_path / "log.csv", ROWS)
    replay = [word.format(log) for word in REPLAY.split()]
    runs = {
        "dpstream replay, smooth": process(*replay),
        "dpstream replay, direct": process(*replay, "--mechanism", "direct"),
        "dpstream replay, --alpha 0": process(*replay, "--alpha", "0"),
        "DuckDB, exact GROUP BY (not private)": process("-c", DUCKDB, log),
    }
    (ours, peak, _), *_, (peer, _, _) = runs.values()
    report.target(
        "`replay --stat l0` on a large CSV, speed against DuckDB", peer / ours, at_least=1, unit="x"
    )
    report.target("The same, peak resident memory", peak / 1e6, at_most=500, unit=" MB")
    report.table(
        "A large CSV",
        f"{ROWS:,} rows ({size(log.stat().st_size)}) drawn from {KEYS:,} text keys, with weights of +1 and "
        "-1. Whole processes, with the file and the kernels cached.",
        ["", "seconds", "peak resident", "answer"],
        [
            [name, seconds, size(peak), json.loads(out)["value"]]
            for name, (seconds, peak, out) in runs.items()
        ],
        guide="What to expect of the command line, with a sketch or with exact counts (`--alpha 0`).",
    )
    log.unlink()


def bench_other_formats(report, tmp_path):
    log, rows = write_log(tmp_path / "log.csv", ROWS // 2), []
    for name, kind in ("Parquet", "parquet"), ("JSON Lines", "json"):
        path = tmp_path / f"log.{kind.replace('json', 'jsonl')}"
        duckdb.execute(f"COPY (FROM read_csv(?)) TO '{path}' (FORMAT {kind})", [str(log)])
        ours = process(*(word.format(path) for word in REPLAY.split()))
        peer = process("-c", DUCKDB.replace("read_csv", f"read_{kind}"), path)
        report.target(f"The same on {name}, speed against DuckDB", peer[0] / ours[0], at_least=1, unit="x")
        rows.append([name, ours[0], size(ours[1]), peer[0], size(peer[1])])
        path.unlink()
    report.table(
        "Parquet and JSON Lines",
        f"The same job on {ROWS // 2:,} rows, in files that DuckDB wrote.",
        ["", "dpstream: seconds", "peak resident", "DuckDB: seconds", "peak resident"],
        rows,
    )


def bench_start_up(report, tmp_path):
    for package in "dpstream", "sketches":  # a checkout under PYTHONDONTWRITEBYTECODE has no bytecode
        compileall.compile_dir(ROOT / package, quiet=1)
    log = write_log(tmp_path / "log.csv", 10)
    replay = [word.format(log) for word in REPLAY.split()]
    imports = "-c", "import numba, pyarrow, opendp.prelude"
    bare, warm = zip(
        *([process(*each, rounds=2)[0] for each in (imports, replay)] for _ in range(11)), strict=True
    )
    runs = {
        "`dpstream --help`": process("-m", "dpstream", "--help")[0],
        "`dpstream plan --stat l0 --epsilon 1`": process(
            "-m", "dpstream", "plan", "--stat", "l0", "--epsilon", 1
        )[0],
        "`import numba, pyarrow, opendp.prelude`": min(bare),
        "`dpstream replay`, ten rows": min(warm),
    }
    start = time.perf_counter()
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, *replay], env=cold, check=True, capture_output=True)
    runs["the same on the first run, compiling"] = time.perf_counter() - start
    report.target(
        "Replaying ten rows, time against importing numba, pyarrow and OpenDP",
        median(ours / theirs for ours, theirs in zip(warm, bare, strict=True)),
        at_most=2,
        unit="x",
    )
    report.table(
        "Start-up",
        "Whole processes, with Python's bytecode written, as pip leaves it. The target is the "
        "median of 11 pairs of runs, made in turn.",
        ["", "seconds"],
        list(map(list, runs.items())),
    )
