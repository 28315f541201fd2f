"""KNPWLp: F_p and the Lp norm for p below 2."""

import math

import numpy as np
import pytest
from scipy.stats import binom, levy_stable

from dpstream import PrivateQuery
from sketches._core.kernels.jit import kernel
from sketches._core.kernels.prf import derive_keys, make_seed
from sketches._core.sizing import smallest
from sketches._norms.knpw import KNPWLp
from sketches._norms.knpw_stable import draw

from ._report import best_time, scaled, size, timed

PS = [0.25, 0.5, 1, 1.5, 1.9]


@kernel
def _project(p, keys, codes, weights, counters):
    values, powers = np.empty(codes.size), np.empty(codes.size, np.int64)
    lanes = np.empty(codes.size)
    for j in range(counters.size):
        draw(p, keys[j], codes, values, powers)
        for i in range(codes.size):
            lanes[i] = weights[i] * values[i] * np.int64((powers[i] + 1023) << 52).view(np.float64)
        a = b = c = d = 0.0
        for i in range(0, codes.size, 4):
            a, b, c, d = a + lanes[i], b + lanes[i + 1], c + lanes[i + 2], d + lanes[i + 3]
        counters[j] += a + b + c + d


class Dense:
    """Indyk's sketch of the norm: every key goes into every projection, and the answer is their median."""

    def __init__(self, p, alpha, delta):
        self.p, self.median = float(p), levy_stable.ppf(0.75, p, 0)
        low, high = 2 * levy_stable.cdf(self.median * np.array([1 - alpha, 1 + alpha]), p, 0) - 1

        def enough(n):  # for 2 n - 1 projections, by the exact binomial tails
            return binom.sf(n - 1, 2 * n - 1, low) + binom.sf(n - 1, 2 * n - 1, 1 - high) <= delta

        self.counters = np.zeros(2 * smallest(enough, 1, 10**7) - 1)
        self.keys = derive_keys(make_seed(1), 2 * self.counters.size).reshape(-1, 2, 2)

    def update_many(self, keys):
        for block in keys.view(np.uint64).reshape(-1, 512):
            _project(self.p, self.keys, block, np.ones(block.size), self.counters)

    def query(self):
        return np.median(np.abs(self.counters)) / self.median


def table(p, alpha, delta, seed=1):
    return KNPWLp(p, alpha, delta, seed, exact_start=False)


def bench_updates(benchmark, report):
    keys = np.random.default_rng(0).integers(2**63, size=scaled(2**18, 2**12))
    few, rows = keys[: scaled(2048, 512)], []
    for p, alpha, delta in (
        (1, 0.05, 0.01),
        (1, 0.05, 0.05),
        (1, 0.1, 0.01),
        (1, 0.025, 0.01),
        (1.5, 0.05, 0.01),
    ):
        sketch, dense = table(p, alpha, delta), Dense(p, alpha, delta)
        sketch.update_many(keys)
        dense.update_many(few)
        assert abs(dense.query() / len(few) ** (1 / p) - 1) <= 2 * alpha
        assert abs(sketch.query() / len(keys) ** (1 / p) - 1) <= alpha

        def feed(sketch=sketch):
            sketch.update_many(keys)

        ours = (best_time(feed) if rows else timed(benchmark, feed)) / len(keys)
        peer = best_time(lambda dense=dense: dense.update_many(few)) / len(few)
        memory = size(sketch.nbytes), size(dense.counters.nbytes)
        rows.append([p, alpha, delta, ours * 1e9, peer * 1e9, peer / ours, *memory])
    name = "KNPWLp updates at p=1, alpha=0.05, delta=0.01, against a dense p-stable sketch"
    report.target(name, rows[0][5], at_least=10, unit="x")
    report.table(
        "KNPWLp against a dense p-stable sketch",
        "Batches of distinct keys, with `exact_start=False`. The dense sketch is compiled, draws its "
        "variates with the same vectorised code, adds them to plain float64 counters, and has the fewest "
        "projections whose median meets the same alpha and delta.",
        ["p", "alpha", "delta", "ns an update", "dense, ns", "speed-up", "memory", "dense memory"],
        rows,
    )


@pytest.mark.filterwarnings("ignore:this plan's ceiling")
def bench_memory(report):
    sketch = table(1, 0.1, 0.05)
    sketch.update_many(np.arange(scaled(10**6, 10**4)))
    name = "KNPWLp ceiling at p=1, alpha=0.1, delta=0.05"
    assert sketch.nbytes <= sketch.max_nbytes
    report.target(name, sketch.max_nbytes / 1e6, at_most=16, unit=" MB")
    rows = []
    for p in sorted([0.01, 0.1, 1.01, *PS]):
        plan = PrivateQuery(KNPWLp(p), epsilon=1.0, delta=1e-6, alpha=0.1).plan
        row = [p]
        for plain in KNPWLp(p, 0.1, 0.05), KNPWLp(p, 0.05, 0.01):
            row += [size(plain.max_nbytes), plain.break_even()]
        rows.append([*row, size(plan.max_nbytes), plan.break_even])
    report.table(
        "KNPWLp: ceiling and break-even",
        "Calculated. Each ceiling is followed by the number of keys from which the table is smaller than "
        "exact counts. Private is `PrivateQuery` at epsilon=1, delta=1e-6, alpha=0.1 and 95% confidence.",
        ["p", "alpha=0.1, delta=0.05", "keys", "alpha=0.05, delta=0.01", "keys", "private", "keys"],
        rows,
        guide="Whether you have enough keys for this sketch to save memory.",
    )


def bench_errors(report):
    alpha, delta, trials, rows = 0.1, 0.05, scaled(60, 3), []
    for p in PS:
        width = table(p, alpha, delta)._shape["width"]
        rank = np.arange(1, 3 * width + 1)
        vectors = {
            "flat": np.ones_like(rank),
            "Zipf": 10**6 // rank,
            "spike": np.where(rank == 1, round(min(len(rank) ** (1 / p), 2.0**60)), 1),
            "threshold": np.where(rank <= width // 2, math.ceil(3 ** (1 / p)), 1),
        }
        rows.append([p])
        for weights in vectors.values():
            truth, errors = (weights.astype(float) ** p).sum() ** (1 / max(p, 1)), []
            for seed in range(trials):
                sketch = table(p, alpha, delta, seed)
                sketch.update_many(rank, weights)
                errors.append(abs(sketch.query() / truth - 1))
            rows[-1].append(f"{np.median(errors):.2%}, {max(errors):.2%}")
    report.table(
        "KNPWLp: errors",
        f"Median and largest relative error over {trials} seeds, at alpha={alpha} and delta={delta} with "
        "`exact_start=False`, on three keys a bucket. The spike has about half of F_p. In the last vector, a "
        "sixth of the keys each weigh about as much as the rest of their bucket.",
        ["p", *vectors],
        rows,
    )
