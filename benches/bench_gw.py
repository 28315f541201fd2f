"""Lp norms for p > 2: GangulyWoodruffLp."""

import math
from itertools import product

import numpy as np

from dpstream import PrivateQuery
from sketches._core.sizing import smallest
from sketches._norms.ganguly_woodruff import GangulyWoodruffLp
from tests.sketches.norms.test_ganguly_woodruff import SHAPES, crowded_errors, deep_spike_errors, ratios
from tests.sketches.test_tails import Subject, error_at, observed

from ._report import scaled, size, timed

LOOSE = {"alpha": 0.2, "delta": 0.1}


def bench_large_table(benchmark, report):
    keys, fed, step = scaled(10**8, 10**6), scaled(2 * 10**7, 10**6), 10**6
    sketch = GangulyWoodruffLp(3, keys, **LOOSE, seed=1, exact_start=False)

    def feed():
        for start in range(0, fed, step):
            sketch.update_many(np.arange(start, start + step))

    GangulyWoodruffLp(3, 100, **LOOSE, exact_start=False).update_many(np.arange(100))  # compiles
    seconds = timed(benchmark, feed, rounds=1)
    error = 100 * abs(sketch.query() / fed ** (1 / 3) - 1)
    larger = GangulyWoodruffLp(3, 1000 * keys, **LOOSE, exact_start=False).max_nbytes / sketch.max_nbytes
    name = f"GangulyWoodruffLp (p=3, alpha=0.2, delta=0.1) for {keys:,} keys"
    report.target(f"{name}: memory", sketch.nbytes / 1e6, at_most=400, unit=" MB")
    report.target(f"{name}: growth for 1000x the keys (calculated)", larger, at_most=30, unit="x")
    report.table(
        "A large table",
        "`p=3, alpha=0.2, delta=0.1, exact_start=False`, one seed, every key fed with weight 1. "
        "Exact counts for `max_keys` are calculated, at 16 bytes a key.",
        ["max_keys", "table", "exact counts", "keys fed", "error", "ns an event"],
        [[keys, size(sketch.nbytes), size(16 * keys), fed, f"{error:.1f}%", 1e9 * seconds / fed]],
    )


def bench_calibration(report):
    trials, keys = scaled(60, 3), 10_000
    rows = []
    for p in 2.1, 2.5, 3, 4:
        for name in SHAPES:
            found = ratios(name, trials, p=p, max_keys=keys, **LOOSE)
            errors = np.abs(found - 1)
            percents = found.mean() - 1, found.std(), errors.max()
            rows.append([p, name, *(f"{100 * x:.1f}%" for x in percents), int((errors > 0.2).sum())])
    worst = 100 * max(row[-1] for row in rows) / trials
    report.target("GangulyWoodruffLp at delta=0.1, failures on its worst input", worst, at_most=10, unit="%")
    report.table(
        "Error on hard inputs",
        f"`alpha=0.2, delta=0.1, exact_start=False`, `max_keys` = {keys:,} keys, {trials} seeds. "
        "The spike, and the keys at the first level's threshold, hold half of F_p over a flat vector.",
        ["p", "input", "mean error", "deviation", "largest error", "beyond alpha"],
        rows,
    )


def bench_crowded_buckets(report):
    (keys, trials), narrowed_trials = scaled((200_000, 20), (20_000, 2)), scaled(60, 3)
    rows = []

    def record(p, name, errors):
        rows.append([p, name, len(errors), float(errors.mean()), math.sqrt(np.mean(errors**2))])

    for p, name in product([2.01, 2.5, 3], ["flat", "threshold"]):
        errors = ratios(name, trials, p=p, max_keys=keys, **LOOSE) ** p - 1
        record(p, name, errors / ((1 - 0.8**p) * math.sqrt(0.1)))
    for p, spikes in product([3.5, 4, 5.5, 8], [1, 20]):
        record(p, f"narrowed, {spikes} in a crowd", crowded_errors(p, spikes, narrowed_trials))
    worst = max(row[-1] for row in rows)
    report.target("GangulyWoodruffLp in crowded buckets, error over its bound", worst, at_most=1, unit="x")
    report.table(
        "Error in crowded buckets",
        "Errors of F_p at `alpha=0.2, delta=0.1`, as a share of the root mean square that the sizing allows. "
        f"Up to p=3 the table is the real one for {keys:,} keys. Beyond it, a narrowed table holds 8 light "
        "keys a bucket, with the most noise that any `max_keys` allows, and 1 or 20 equal heavy keys.",
        ["p", "input", "seeds", "mean", "root mean square"],
        rows,
    )


def bench_deep_spike(report):
    trials, rows = scaled(200, 3), []
    for depth in 0, 4, 8, 12:
        errors = deep_spike_errors(2.01, depth, trials)
        rows.append([depth, float(errors.mean()), math.sqrt(np.mean(errors**2))])
    worst = max(row[-1] for row in rows)
    report.target("GangulyWoodruffLp under a deep spike, error over its bound", worst, at_most=1, unit="x")
    report.table(
        "Error under a spike",
        f"Errors of F_p at `p=2.01, alpha=0.2, delta=0.1` over {trials} seeds, as a share of the root mean "
        "square that the sizing allows. One key has half of F_p, and is chosen to reach the given level. "
        "The others are too light for the first level to find.",
        ["the spike's last level", "mean", "root mean square"],
        rows,
    )


def bench_tail(report):
    trials, keys, rows = scaled(2000, 3), 2000, []
    for p, vector in product([2.01, 3], ["flat", "spike"]):
        sketch = GangulyWoodruffLp(p, keys, alpha=0.5 / p, delta=0.1, seed=1, exact_start=False)
        estimates, exact = observed(Subject(sketch, p, keys, trials), vector)
        errors = np.abs(estimates / exact - 1)
        rhos = [error_at(sketch.tail, chance) for chance in (0.3, 0.1, 0.03)]
        rows.append([p, vector, *(int((errors > rho).sum()) for rho in rhos), f"{100 * errors.max():.1f}%"])
    report.table(
        "The tail of one copy",
        f"`alpha=0.5/p, delta=0.1`, {keys:,} keys, {trials:,} trials: how many erred by more than the "
        "`rho` to which `tail` gives each chance. A median of three copies turns 0.03 into 0.003.",
        ["p", "input", "0.3", "0.1", "0.03", "largest error"],
        rows,
    )


def forced(p, keys, accuracy):
    """The sketch with a table whether it pays or not; None if there is no table."""
    try:
        return GangulyWoodruffLp(p, keys, *accuracy, exact_start=False)
    except ValueError:
        return None


def bench_ceilings(report):
    template = GangulyWoodruffLp(3, 10**6, exact_start=False)
    query = PrivateQuery(template, epsilon=1.0, allow_measured=True)
    private = query._engine.summary.contract  # the plan's is the point at which the noise cuts the curve
    accuracies = {"loose": (0.2, 0.1), "plain": (0.05, 0.01), "private": (private.rho, private.eta)}
    rows = []
    for accuracy, arguments in accuracies.items():
        for p in 2.5, 3, 4:

            def pays_or_ends(keys, p=p, arguments=arguments):
                sketch = forced(p, keys, arguments)
                return sketch is None or sketch.break_even() <= keys

            least = smallest(pays_or_ends, 1000, 2**63)
            pays = forced(p, least, arguments) is not None
            sketches = [forced(p, keys, arguments) for keys in (10**6, 10**8, 10**10)]
            ceilings = ["no table" if s is None else size(s.max_nbytes) for s in sketches]
            rows.append(
                [accuracy, p, *ceilings, f"{least:.1e}" if pays else f"never; no table past {least:.1e}"]
            )
    report.table(
        "Ceiling and break-even",
        "Calculated. Loose is `alpha=0.2, delta=0.1`, plain is `alpha=0.05, delta=0.01`, and private is what "
        "`PrivateQuery(epsilon=1, allow_measured=True)` asks for at p=3. Ceilings are for "
        "`exact_start=False`. The last column is the number of keys from "
        "which a table sized for them is smaller than a hash table of 16-byte slots, three quarters full.",
        ["accuracy", "p", "1e6 keys", "1e8 keys", "1e10 keys", "beats exact from (keys)"],
        rows,
    )
