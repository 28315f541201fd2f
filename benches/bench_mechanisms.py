"""Mechanisms."""

import math
from collections import Counter
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from dpstream import PrivateQuery, PrivateSeries
from dpstream.replay import read_log
from sketches import AMS, KNWL0, DistinctCount, KNPWLp

from ._report import ROOT, scaled, size

SIZES = scaled([10**2, 10**3, 10**4, 10**5, 10**6, 10**7], [10**2, 10**4])
SEEDS, DRAWS = 3, 100
CHOICES = {
    "smooth": {},
    "auto": {"mechanism": "auto"},
    "laplace": {"mechanism": "laplace"},
    "delta=0": {"delta": 0, "max_value": 1e9},
    "direct": {"mechanism": "direct"},
    "cauchy, alpha=0": {"mechanism": "cauchy", "alpha": 0},
    "smooth, alpha=0": {"alpha": 0},
}
MAIN_LOG, MAIN_ANSWER = ROOT.parent / "shared" / "data" / "bike_docks.csv.gz", 16_257


def draws(query, count):
    """Values of releases that are not paid for. Each reading is computed once, for all of them."""
    names = "raw_estimate", "bounded_estimate", "direct_statistic", "exact_load", "exact_answer"
    reading = SimpleNamespace(**{name: cache(getattr(query._engine.summary, name)) for name in names})
    return np.array([query._engine.publisher._draw(lambda: reading).value for _ in range(count)])


def ours(cls, terms, count, exact):
    errors = []
    for _ in range(
        1 if terms.get("alpha") == 0 else SEEDS * (5 if terms.get("mechanism") == "direct" else 1)
    ):
        query = PrivateQuery(cls(), epsilon=1, **terms)
        query.update_many(np.arange(count))
        errors.extend(draws(query, DRAWS) - exact)
    return np.median(np.abs(errors)), query._engine.summary.nbytes


def baseline(count, exact):
    import opendp.prelude as dp

    dp.enable_features("contrib")
    noisy = dp.m.make_laplace(dp.atom_domain(T=float, nan=False), dp.absolute_distance(T=float), 2.0)
    errors = [noisy(float(exact)) - exact for _ in range(SEEDS * DRAWS)]
    return np.median(np.abs(errors)), Counter(range(count)).__sizeof__() + 32 * count


@pytest.mark.parametrize(("cls", "statistic"), [(KNWL0, float), (AMS, math.sqrt)], ids=["l0", "l2"])
def bench_error_and_memory(report, cls, statistic):
    results = {name: [ours(cls, terms, n, statistic(n)) for n in SIZES] for name, terms in CHOICES.items()}
    results["Counter and OpenDP"] = [baseline(n, statistic(n)) for n in SIZES]
    rows = [
        [name, *(f"{error:,.1f} in {size(nbytes)}" for error, nbytes in row)] for name, row in results.items()
    ]
    exact = results["smooth, alpha=0"]

    def beaten_from(name):
        smaller = [
            n
            for n, (_, mine), (_, theirs) in zip(SIZES, results[name], exact, strict=True)
            if mine < theirs / 2
        ]
        return f"{smaller[0]:,} keys" if smaller else "none of these sizes"

    guide = "To choose a mechanism, find your number of keys. The full report has the same table for `AMS`."
    report.table(
        f"{cls.__name__}: median absolute error, and memory",
        f"Keys of weight 1, at epsilon 1 and the defaults, over {DRAWS} draws of noise for each of {SEEDS} "
        f'seeds ({5 * SEEDS} for "direct"). The last row is exact counts in a `Counter`, at 32 bytes a key '
        'object, with OpenDP\'s Laplace noise. "smooth" and "auto" tie with exact counts while the keys '
        "fit, and **beyond that exact counts err less**. A sketch takes under half the memory of `alpha=0` "
        "from "
        f'{beaten_from("direct")} with "direct", and from {beaten_from("smooth")} with "smooth".',
        ["", *(f"{n:,} keys" for n in SIZES)],
        rows,
        guide=guide if cls is KNWL0 else "",
    )


def bench_the_main_job(report):
    if not MAIN_LOG.exists():
        pytest.skip("the real data sets are not in ../shared/data")
    query = PrivateQuery(KNWL0(), epsilon=1)
    for batch in read_log(MAIN_LOG, key=["bike", "station"], weight="change"):
        query.update_many(batch.keys, batch.weights)
    error = float(np.median(np.abs(draws(query, 1000) - MAIN_ANSWER)))
    report.target("Median error of the default release of the bike log's 16,257 keys", error, at_most=3)


def bench_many_releases(report):
    query = PrivateQuery(DistinctCount(), epsilon=1, mechanism="auto", releases=400)
    query.update_many(np.arange(100_000))
    deviation = float(np.std(draws(query, 4000)))
    report.target('Deviation of each of 400 releases of a distinct count, "auto"', deviation, at_most=100)


def bench_plans(report):
    """These are calculated, at epsilon 1, delta 1e-6 and 95% confidence."""
    for name, template, most in [
        ("AMS", AMS(exact_start=False), 0.5),
        ("KNWL0", KNWL0(exact_start=False), 3.5),
        ("KNPWLp(1)", KNPWLp(1, exact_start=False), 200),
    ]:
        ceiling = PrivateQuery(template, epsilon=1).plan.max_nbytes / 1e6
        report.target(f'Smallest "smooth" table of {name} for 10%', ceiling, at_most=most, unit=" MB")
    for mechanism, most in ("smooth", 6), ("auto", 2):
        alpha = PrivateQuery(KNWL0(), epsilon=1, mechanism=mechanism, memory="8MB").plan.alpha
        report.target(f'Promise of KNWL0 in 8 MB, "{mechanism}"', 100 * alpha, at_most=most, unit="%")
    year = {"span": "7d", "step": "1d", "start": "2024-01-01", "end": "2025-01-01"}
    ceiling = PrivateSeries(KNWL0(), epsilon=1, mechanism="auto", **year).plan.max_nbytes / 1e6
    report.target('Ceiling of a year of daily 7-day KNWL0 windows, "auto"', ceiling, at_most=260, unit=" MB")
