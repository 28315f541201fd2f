"""Mechanisms."""

import math
from collections import Counter
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from dpstream import PrivateQuery
from sketches import AMS, KNWL0

from ._report import scaled, size

SIZES = scaled([10**2, 10**3, 10**4, 10**5, 10**6, 10**7], [10**2, 10**4])
SEEDS, DRAWS = 3, 100
CHOICES = {
    "smooth": {},
    "laplace": {"mechanism": "laplace"},
    "delta=0": {"delta": 0, "max_value": 1e9},
    "direct": {"mechanism": "direct"},
    "cauchy, alpha=0": {"mechanism": "cauchy", "alpha": 0},
    "smooth, alpha=0": {"alpha": 0},
}


def ours(cls, terms, count, exact):
    errors = []
    for _ in range(
        1 if terms.get("alpha") == 0 else SEEDS * (5 if terms.get("mechanism") == "direct" else 1)
    ):
        query = PrivateQuery(cls(), epsilon=1, **terms)
        query.update_many(np.arange(count))
        summary = query._engine.summary
        read = SimpleNamespace(  # each is computed once, for all the draws
            raw_estimate=cache(summary.raw_estimate), direct_statistic=cache(summary.direct_statistic)
        )
        errors += [query._engine.publisher._draw(lambda x=read: x).value - exact for _ in range(DRAWS)]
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
        "object, with OpenDP's Laplace noise. **Exact counts win on error at every size**, or tie where "
        "the noise is all there is. A sketch takes under half the memory of `alpha=0` from "
        f'{beaten_from("direct")} with "direct", and from {beaten_from("smooth")} with "smooth".',
        ["", *(f"{n:,} keys" for n in SIZES)],
        rows,
        guide=guide if cls is KNWL0 else "",
    )
