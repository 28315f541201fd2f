"""GangulyWoodruffLp against exact norms."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.stats import binom

from dpstream import PrivateQuery
from sketches import from_bytes
from sketches._core.kernels.prf import derive_keys, hash_block, make_seed
from sketches._core.sizing import cheapest_median
from sketches._norms import ganguly_sizing
from sketches._norms.ganguly_finder import bucket_length, file_and_halve, standing_out
from sketches._norms.ganguly_woodruff import GangulyWoodruffLp, taylor_power
from tests.stats import assert_rate_at_most

SHAPES = ["flat", "Zipf", "spike", "threshold", "cancelled"]


def hard_stream(name, sketch):
    """Keys and weights, with as many keys as the sketch allows. The benchmark uses these too."""
    p, n = sketch._p, sketch._max_keys
    keys, weights = np.arange(n), np.full(n, 1000)
    if name == "Zipf":  # every scale holds the same share of F_p
        weights = np.ceil(1e6 / (keys + 1) ** (1 / p)).astype(np.int64)
    elif name == "spike":  # half of F_p, and next to nothing of F_2
        weights[0] *= n ** (1 / p)
    elif name == "threshold":  # half of F_p in keys that the first level finds half the time
        height = sketch._shape["threshold"] * math.sqrt(n / sketch._shape["width"])
        weights[: min(math.ceil(n / height**p), n // 2)] = 1000 * height
    elif name == "cancelled":
        huge = np.random.default_rng(0).integers(2**61 // n, size=n)
        keys, weights = np.tile(keys, 2), np.concatenate([huge, (keys < 30) * (keys % 5 - 2) - huge])
    return keys, weights


def norm(keys, weights, p):
    net = np.zeros(keys.max() + 1, np.int64)
    np.add.at(net, keys, weights)
    return np.linalg.norm(net, p)


def ratios(name, trials, **arguments):
    """The estimate over the norm, for one seed after another."""
    keys, weights = hard_stream(name, GangulyWoodruffLp(**arguments, exact_start=False))
    estimates = []
    for seed in range(trials):
        sketch = GangulyWoodruffLp(**arguments, seed=seed, exact_start=False)
        sketch.update_many(keys, weights)
        estimates.append(sketch.query())
    return np.array(estimates) / norm(keys, weights, arguments["p"])


def crowded_errors(p, spikes, trials, keys=10_000):
    """Errors of F_p for equal spikes under the most noise, over the root mean square that the sizing allows.

    For a large p, a table with several keys a bucket is too large to try. So this one is narrowed to 8 keys
    a bucket, and the other keys are lightened until its counters are as noisy as that table's.
    """
    sketch = GangulyWoodruffLp(p, keys, alpha=0.2, delta=0.1, exact_start=False)
    noise = math.sqrt(keys ** (1 - 2 / p) / sketch._shape["width"])
    shape = sketch._shape | {"width": keys // 8}
    weights = np.full(keys, round(1e6 * noise / math.sqrt(8)))
    weights[:spikes] = 1e6 / spikes ** (1 / p)
    estimates = []
    for seed in range(trials):
        sketch._configure(0.2, 0.1, make_seed(seed), False, shape)
        sketch.update_many(np.arange(keys) << 40, weights)
        estimates.append(sketch.query())
    return ((estimates / np.linalg.norm(weights, p)) ** p - 1) / ((1 - 0.8**p) * math.sqrt(0.1))


def deep_spike_errors(p, depth, trials):
    """Errors of F_p, over the root mean square that the sizing allows, given that a spike reaches `depth`.

    The spike has half of F_p. The other half is in keys a little too light for the first level to find. One
    seed in 2^depth takes a given key that deep, so for each seed this looks for a key that it does take.
    """
    allowed = (1 - 0.8**p) * math.sqrt(0.1)
    light = round(2 * 3 / allowed**2)  # 2 K
    weights = np.append(np.full(light, 1000), round(1000 * light ** (1 / p)))
    candidates = np.arange(light, light + (32 << depth), dtype=np.uint64)
    words, estimates = np.empty_like(candidates), []
    for seed in range(trials):
        sketch = GangulyWoodruffLp(p, 10_000, alpha=0.2, delta=0.1, seed=seed, exact_start=False)
        hash_block(sketch._name_keys[0], candidates, words)
        spike = int(candidates[words >> np.uint64(63 - depth) == 1][0])
        sketch.update_many(np.append(np.arange(light), spike), weights)
        assert sketch._table[f"finder {depth}"].any()
        estimates.append(sketch.query())
    return ((estimates / np.linalg.norm(weights, p)) ** p - 1) / allowed


def check_deep_spike(p, depth):
    errors = abs(deep_spike_errors(p, depth, 60))
    assert_rate_at_most((errors > 3).sum(), len(errors), 1 / 9)


@pytest.mark.parametrize(("p", "depth"), [(2.01, 4), (2.01, 8), (2.01, 12), (2.1, 12)])
def test_a_spike_hides_no_light_keys_however_deep_it_goes(p, depth):
    """By Chebyshev a ninth of the errors may exceed three times the bound. False alarms: 1e-7 each."""
    check_deep_spike(p, depth)


def test_that_check_fails_thresholds_from_each_level_alone(monkeypatch):
    monkeypatch.setattr(ganguly_sizing, "level_moments", list)
    with pytest.raises(AssertionError, match="failed"):
        check_deep_spike(2.01, 12)


@pytest.mark.parametrize("spikes", [1, 20])
@pytest.mark.parametrize("p", [3.5, 5.5, 8])
def test_spikes_in_crowded_buckets(p, spikes):
    """By Chebyshev a ninth of the errors may exceed three times the bound. False alarms: 1e-7 each."""
    errors = abs(crowded_errors(p, spikes, 20))
    assert_rate_at_most((errors > 3).sum(), len(errors), 1 / 9)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("p", [2.5, 3, 4])
def test_failure_rate(p, name):
    """False alarms: 1e-7 each."""
    errors = abs(ratios(name, 40, p=p, max_keys=10_000, alpha=0.2, delta=0.1) - 1)
    assert_rate_at_most((errors > 0.2).sum(), len(errors), 0.1)


@pytest.mark.parametrize("p", [2.01, 2.5, 7.5])
def test_a_median_of_copies(p):
    """False alarms: 1e-7 each."""
    errors = abs(ratios("flat", 8, p=p, max_keys=1000, alpha=0.3, delta=1e-3) - 1)
    assert_rate_at_most((errors > 0.3).sum(), len(errors), 1e-3)


def test_sampling_is_unbiased():
    """A bias that sizes do not shrink would break small alphas. False alarms: 1e-7, by the normal law."""
    moments = ratios("flat", 600, p=3, max_keys=10_000, alpha=0.2, delta=0.1) ** 3
    shared_names = (1 - 0.8**3) / 32  # the bias that the sizing allows for
    margin = 5.4 * moments.std() / math.sqrt(len(moments))
    assert margin < 0.03
    assert -margin <= moments.mean() - 1 <= shared_names + margin


@pytest.mark.parametrize(("p", "tolerance"), [(3, 1e-12), (4, 1e-12), (2.5, 1e-5)])
@pytest.mark.parametrize("x", [10.0, -10.0])
def test_taylor_estimate_has_almost_no_bias(p, tolerance, x):
    """Over every outcome of lopsided noise, under which the mean reading's power is 7% too high or more."""
    readings = x + np.array(list(itertools.product([-4, -4, 8], repeat=5))).T
    estimates = taylor_power(p, np.full(readings.shape[1], 1.2 * x), readings)
    assert estimates.mean() == pytest.approx(10**p, rel=tolerance)
    assert (abs(readings.mean(axis=0)) ** p).mean() > 1.07 * 10**p


@given(bits=st.integers(1, 62), width=st.integers(20, 500), data=st.data())
def test_a_lone_name_is_read_back(bits, width, data):
    name = data.draw(st.integers(0, 2**bits - 1))
    weight = data.draw(st.integers(-(2**62), 2**62).filter(bool))
    finder = np.zeros((width, bucket_length(bits, width)), np.int64)
    key = derive_keys(bytes([bits]), 2).reshape(4)
    kept = file_and_halve(finder, key, np.uint64(bits), np.array([name], np.uint64), np.array([weight]))
    names, totals = standing_out(finder, key, bits, 0.5)
    assert (names.tolist(), totals.tolist(), kept) == ([name], [float(weight)], name < 2 ** (bits - 1))


@pytest.mark.parametrize("p", [2.000001, 8, 8.5, 1000, 1e300])
def test_no_p_overflows(p):
    sketch = GangulyWoodruffLp(p, max_keys=100, alpha=0.2, delta=0.1, seed=1, exact_start=p > 8)
    sketch.update_many(["a", "b"], [-(2**61), 2**60])
    assert sketch.query() == pytest.approx(2**61 * (1 + 0.5**p) ** (1 / p))
    assert sketch.measured == (p <= 8) == (sketch.max_nbytes < math.inf)


def test_parameters():
    for p in 2, 1, math.inf, math.nan:
        with pytest.raises(ValueError, match="p must be"):
            GangulyWoodruffLp(p)
    with pytest.raises(ValueError, match="max_keys"):
        GangulyWoodruffLp(3, max_keys=0)
    with pytest.raises(ValueError, match="p=9"):
        GangulyWoodruffLp(9, exact_start=False)
    for arguments in {"alpha": 1e-300}, {"max_keys": 2**64}:
        assert GangulyWoodruffLp(3, **arguments).max_nbytes == math.inf
    assert "at most 12,345 keys" in GangulyWoodruffLp(3, 12_345, exact_start=False).structure_name()


def test_a_table_takes_over_only_within_max_keys():
    kinds = set()
    for p, max_keys, alpha in itertools.product([2.1, 3, 4], [10**3, 10**5, 10**8, 10**10], [0.05, 0.8]):
        sketch = GangulyWoodruffLp(p, max_keys, alpha)
        forced = GangulyWoodruffLp(p, max_keys, alpha, exact_start=False)
        pays = forced.break_even() <= max_keys
        kinds.add(pays)
        for each in sketch, sketch.tuned(alpha, 0.01), from_bytes(sketch.to_bytes()):
            if pays:
                assert (each.break_even(), each.contract) == (forced.break_even(), forced.contract)
            else:
                assert (each.break_even(), each.max_nbytes, each.measured) == (None, math.inf, False)
                assert each.contract == sketch.tuned(0, 0).contract
                assert f"exact counts, since a table for {max_keys:,} keys" in each.structure_name()
    assert kinds == {True, False}


def test_counts_that_stay_exact_take_any_number_of_keys():
    arguments = {"p": 3, "max_keys": 16, "alpha": 0.5, "delta": 0.1}
    keys = 8 * GangulyWoodruffLp(**arguments, exact_start=False).break_even()
    sketch = GangulyWoodruffLp(**arguments)
    sketch.update_many(np.arange(keys))
    assert sketch.query() == pytest.approx(keys ** (1 / 3), rel=1e-12)


def test_the_table_grows_as_the_cube_root_for_p_3():
    small, large = (GangulyWoodruffLp(3, n, alpha=0.2, delta=0.1).max_nbytes for n in (10**8, 10**11))
    assert small <= 400e6
    assert 10 * small <= large <= 30 * small


@pytest.mark.filterwarnings("ignore:this plan's ceiling")
def test_a_private_query_uses_the_table_only_when_allowed():
    template = GangulyWoodruffLp(2.5, max_keys=10**11)
    assert not template.tuned(0, 0).measured
    assert PrivateQuery(template, epsilon=1).plan.max_nbytes == math.inf
    assert PrivateQuery(template, epsilon=1, allow_measured=True).plan.max_nbytes < math.inf


@given(
    p=st.floats(2.001, 8),
    max_keys=st.integers(1, 10**9),
    rho=st.floats(0.02, 0.95),
    eta=st.sampled_from([0.5, 0.1, 0.01, 1e-6, 1e-30]),
)
def test_the_curve_is_the_sizing_taken_backwards(p, max_keys, rho, eta):
    """It sets aside 1/64 more of a copy's failures than the sizing, for shared names."""
    assume(shape := ganguly_sizing.size(p, max_keys, rho, eta))
    copies, failure = cheapest_median(eta)
    failure = min(failure, 0.1)
    least, most = (binom.sf(copies // 2, copies, failure * factor) for factor in (0.95, 1 + 1 / 63))
    assert least <= ganguly_sizing.tail(p, max_keys, shape, rho) <= most


def test_the_curve_shrinks_a_private_table():
    terms = {"template": GangulyWoodruffLp(3, 1000, exact_start=False), "epsilon": 20, "allow_measured": True}
    plan = PrivateQuery(**terms).plan
    assert "whole tail curve" in str(plan)
    assert plan.max_nbytes < PrivateQuery(**terms, mechanism="laplace").plan.max_nbytes


def test_bike_docks(data):
    """False alarms: 1e-6."""
    docks = pd.read_csv(data / "bike_docks.csv.gz")
    for arguments in {"alpha": 0}, {"alpha": 0.2, "delta": 1e-6, "exact_start": False}:
        sketch = GangulyWoodruffLp(3, max_keys=20_431, seed=1, **arguments)
        sketch.update_many(docks[["bike", "station"]], docks["change"])
        assert sketch.query() == pytest.approx(191.859, rel=arguments["alpha"], abs=5e-4)
