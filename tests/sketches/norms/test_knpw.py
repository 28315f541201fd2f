"""KNPWLp: its variates, counters, recovery, the steps of its proof, and its contract."""

import hashlib
import itertools
import math
import subprocess
import sys
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from dpstream import PrivateQuery
from sketches import from_bytes
from sketches._core.contract import FLOAT_ERROR
from sketches._core.kernels.prf import derive_keys, hash_block_wide, make_seed
from sketches._core.saving import dump
from sketches._core.sizing import median_failure
from sketches._norms import knpw_rows, knpw_sizing, knpw_stable
from sketches._norms.knpw import KNPWLp
from tests.stats import assert_rate_at_most

PS = [0.25, 0.5, 1, 1.5, 1.9]
ALL_PS = [0.01, *PS, 1.01, 1.999]
KEYS = derive_keys(make_seed(1), 2)
PI = Decimal("3.14159265358979323846264338327950288419716939937510582097494459230781640628620899")


def table(p, alpha=0.3, delta=0.1, seed=1):
    return KNPWLp(p, alpha, delta, seed, exact_start=False)


def shaped(p, **sizes):
    sketch = table(p)
    sketch._configure(0.3, 0.1, sketch._seed, False, sketch._shape | sizes)
    return sketch


def statistic(p, weights):
    return math.fsum(np.abs(weights).astype(float) ** p) ** (1 / max(p, 1))


def variates(p, codes):
    values, powers = np.empty(len(codes)), np.empty(len(codes), np.int64)
    knpw_stable.draw(float(p), KEYS, codes, values, powers)
    return values, powers


# Variates


def sine(x):
    return sum((-1) ** n * x ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(45))


def textbook_variate(p, angle, wait):
    """Chambers, Mallows and Stuck's formula as they give it, to 80 digits."""
    p, (a, u) = Decimal(p), (Decimal(d) if d > 0 else 1 + Decimal(d) for d in (angle, wait))
    theta = a * PI / 2
    tilt = (sine(PI / 2 - (1 - p) * theta) / -u.ln()) ** ((1 - p) / p)
    return sine(p * theta) / sine(PI / 2 - theta) ** (1 / p) * tilt


@pytest.mark.parametrize("p", ALL_PS)
def test_variates_are_accurate_far_into_the_tails(p):
    random = np.random.default_rng(0)
    exponents = np.where(random.random((2, 150)) < 0.5, 3, 82) * random.random((2, 150))
    angles, waits = 2 ** -np.maximum(exponents, 1) * random.choice([-1, 1], (2, 150))
    values, powers = np.empty(150), np.zeros(150, np.int64)
    if p == 1:
        knpw_stable._cauchy(angles, values)
    else:
        knpw_stable._general(p, angles, waits, values, powers)
    with localcontext(prec=80):
        for value, power, angle, wait in zip(values, powers.tolist(), angles, waits, strict=True):
            ratio = Decimal(value) * Decimal(2) ** power / textbook_variate(p, angle, wait)
            assert abs(ratio - 1) <= 2.0**-42 / p


def test_uniforms_near_an_end_draw_more_bits():
    codes = np.arange(4, dtype=np.uint64)
    words, more, out = np.array([0, 2, 5 << 2, 1 << 63], np.uint64), np.empty((2, 4), np.uint64), np.empty(4)
    hash_block_wide(KEYS[1], codes, *more)
    for lane in 0, 1:
        knpw_stable._uniforms(KEYS[1], codes, words, lane, out)
        rest = more[lane] / 2.0**64
        expected = np.array([rest[0], -rest[1], 5 + rest[2], 2.0**61]) / 2.0**63
        np.testing.assert_allclose(out, expected, rtol=1e-15)


@pytest.mark.parametrize("p", ALL_PS)
def test_variates_have_the_stable_characteristic_function(p):
    """False alarms: below 1e-7 in all, by Hoeffding."""
    values, powers = variates(p, np.arange(400_000, dtype=np.uint64))
    for rate in 0.1, 0.5, 1, 2:
        phases = np.ldexp(values * rate ** (1 / p), np.minimum(powers, 600))
        assert abs(np.exp(1j * phases).mean() - math.exp(-rate)) <= 0.016


@pytest.mark.parametrize("p", [0.25, 1, 1.9])
def test_vector_and_scalar_code_draw_the_same_variates(p):
    codes = np.arange(1000, dtype=np.uint64)
    singles = np.hstack([variates(p, codes[i : i + 1]) for i in range(1000)])
    assert np.array_equal(singles, variates(p, codes))


@pytest.mark.parametrize(
    ("p", "digest"), [(0.25, "8bb3358abc72e5c8"), (1, "9666cd9edcb32195"), (1.5, "06e5d027d3bc7aba")]
)
def test_tables_are_the_same_on_every_machine_and_in_every_version(p, digest):
    """A saved table can take deletions only while this holds. The stream has uniforms that draw more bits."""
    sketch = shaped(p, rows=1, width=50, groups=4, limbs=6, fraction=40)
    sketch.update_many(np.arange(200_000), np.arange(200_000) % 7 - 3)
    data = b"".join(sketch._table[name].astype("<u8").tobytes() for name in ("sums", "projections"))
    assert hashlib.sha256(data).hexdigest()[:16] == digest


# Counters and recovery


@pytest.mark.parametrize("p", [0.01, 0.25, 1, 1.9])
@given(st.lists(st.tuples(st.integers(0, 2**63 - 1), st.integers(-(2**59), 2**59)), min_size=1, max_size=8))
def test_counters_equal_big_integer_arithmetic(p, events):
    sketch, other = shaped(p, width=1), shaped(p, width=1)
    for number, event in enumerate(events):
        (other if number % 2 else sketch).update(*event)
    sketch.merge(other)
    codes, fraction = np.array([code for code, _ in events], np.uint64), sketch._shape["fraction"]
    for keys, counter in zip(sketch._keys[0, 1:], sketch._allocated()["projections"][0, 0], strict=True):
        values, powers = np.empty(len(codes)), np.empty(len(codes), np.int64)
        knpw_stable.draw(float(p), keys, codes, values, powers)
        total = 0
        for value, power, (_, weight) in zip(values.tolist(), powers.tolist(), events, strict=True):
            top, bottom = abs(value).as_integer_ratio()
            size = (top << max(power + fraction, 0)) // (bottom << max(-power - fraction, 0))
            total += weight * (size if value > 0 else -size)
        assert int.from_bytes(counter.astype("<u8").tobytes(), "little", signed=True) == total
        assert knpw_rows._log_size(counter) == pytest.approx(math.log(abs(total)) if total else -math.inf)


@pytest.mark.parametrize("p", ALL_PS)
def test_deleting_a_huge_key_after_loading_leaves_nothing(p):
    sketch, clean = table(p), table(p)
    sketch.update("whale", 2**60)
    for each in sketch, clean:
        each.update_many(range(300))
    sketch = from_bytes(sketch.to_bytes())
    sketch.update_many(["whale"] * 4, -(2**58))
    assert sketch.query() == clean.query()
    assert all(np.array_equal(sketch._table[name], array) for name, array in clean._table.items())


@pytest.mark.parametrize("p", ALL_PS)
@pytest.mark.parametrize("weight", [1, -7, 2**62])
def test_a_lone_key_is_answered_exactly(p, weight):
    sketch = table(p)
    sketch.update("only", weight)
    assert sketch.query() == pytest.approx(statistic(p, [weight]), rel=1e-9)


def test_heavy_keys_are_recovered_from_the_table():
    heavy = np.random.default_rng(0).integers(2**63, size=20) * np.tile([1, -1], 10)
    sketch = table(1, alpha=0.05)
    sketch.update_many(range(50_000))
    sketch.update_many(heavy, 1000 * 3 ** np.arange(20) * np.tile([1, 1, -1, -1], 5))
    _, codes = knpw_rows.recover(sketch._keys[0], sketch._table["sums"][0])
    assert set(heavy.tolist()) <= set(codes.view(np.int64).tolist())


# The steps of the proof


def product_moment(p, s):
    """E |Z|^q |Z + s^(1/p) Z'|^q less its value at s = 0, from the characteristic function alone."""
    q = p / 3
    c = 2 / math.pi * math.gamma(1 + q) * math.sin(math.pi * q / 2)

    def integral(f, knee):
        return c * sum(quad(lambda u: f(u) / u ** (1 + q), *ends)[0] for ends in ((0, knee), (knee, np.inf)))

    def phi(t):
        return math.exp(-(abs(t) ** p))

    def psi(t):  # E |Z|^q cos(t Z)
        return integral(lambda u: phi(t) - (phi(t + u) + phi(t - u)) / 2, t)

    return integral(lambda t: psi(t) * -math.expm1(-s * t**p), 1)


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("p", [0.75, 1, 1.5, 1.9, 1.999])
def test_the_cross_term_obeys_its_bound(p):
    v, k = knpw_sizing.group_variance(p)
    loss, start = (k / (2 * (v + 1)) - 1) / 3, knpw_sizing.stable_moment(p, 2 * p / 3)
    for s in 0.003, 0.1, 3:
        ratio = 1 + product_moment(p, s) / start
        assert ratio >= 1 - loss * s
        assert (v + 1) * ratio**3 >= 1 + s  # the covariance is not negative
    assert product_moment(1.999, 0.003) < 0, "a loss of 0 would not do"


def test_the_variance_factor_matches_known_cases():
    assert knpw_sizing.group_variance(1)[0] == pytest.approx(19 / 8)  # E|Z|^r = 1 / cos(r pi / 2)
    limit = (math.gamma(1 / 3) / math.gamma(2 / 3) ** 2) ** 3 - 1  # |Z|^p tends to 1 / exponential
    assert knpw_sizing.group_variance(0.01)[0] == pytest.approx(limit, rel=1e-3)


@pytest.mark.parametrize("p", ALL_PS)
def test_the_bucket_constant_covers_every_pattern_of_signs(p):
    """One key and up to six others, whose fingerprints split them from it in every possible way."""
    v, k = knpw_sizing.group_variance(p)
    keys = table(p)._keys[0]
    for others, s in itertools.product([1, 2, 3, 6], [0.02, 0.1, 0.25, 0.5, 0.99, 1, 2]):
        weights = np.array([2**50] + [math.ceil(2**50 * min(s / others, 1) ** (1 / p))] * others)
        bits = np.arange(64) << 1 >> np.arange(others + 1)[:, None] & 1
        codes = [sum(bit << place for place, bit in enumerate(row)) for row in bits.tolist()]
        masses = weights.astype(float) ** p
        total, variances = masses.sum(), []
        for signs in itertools.product([1, -1], repeat=others + 1):
            sums = np.append(weights * signs @ bits, weights @ signs)
            found = knpw_rows.recover(keys, sums[None])[1].tolist()
            w = float(abs(sums[-1])) ** p
            rest = sum(mass for code, mass in zip(codes, masses, strict=True) if code not in found)
            variances.append(min(v * (total - w) ** 2 + k * w * rest, v * (total**2 + w**2)))
        assert np.mean(variances) <= knpw_sizing.bucket_constant(p) * (masses @ (total - masses))


@pytest.mark.parametrize("p", ALL_PS)
def test_counters_hold_the_fullest_stream(p):
    """Far out, P(|Z| > t) is (2 / pi) Gamma(p) sin(p pi / 2) / t^p."""
    shape = table(p)._shape
    above = knpw_sizing.counter_bits(p)[0]
    assert above + shape["fraction"] <= 64 * shape["limbs"]
    tail = 2 / math.pi * math.gamma(p) * math.sin(p * math.pi / 2)
    assert 3 * shape["groups"] * tail * 2 ** (62 * max(p, 1) - (above - 1) * p) <= 2**-12


@pytest.mark.parametrize("p", ALL_PS)
def test_cutting_the_variates_costs_less_than_the_rounding_bound(p):
    """A row has two products of three projections, so each may take a sixth."""
    values, powers = variates(p, np.arange(100_000, dtype=np.uint64))
    exact, digits = np.abs(values) ** (p / 3) * 2 ** (powers * p / 3), np.empty_like(powers)
    fraction = table(p)._shape["fraction"]
    knpw_stable.quantise(fraction, values, powers, digits)
    stored = np.abs(digits) ** (p / 3) * 2 ** ((powers - fraction) * p / 3)
    assert np.abs(stored - exact).mean() <= knpw_sizing.rounding_error(p) / 6 * exact.mean()


@pytest.mark.parametrize("p", [0.25, 1, 1.9])
def test_rows_have_no_bias_even_where_recovery_goes_wrong(p):
    """Two keys a bucket. A batch's mean fails Chebyshev's bound at most 1 time in 9: false alarms 3e-7."""
    weights, width, rows, batches = np.arange(640) % 3 + 1, 320, 113, 27
    sketch = shaped(p, rows=rows * batches // 3, width=width)
    means = []
    for seed in range(3):
        sketch._configure(0.3, 0.1, make_seed(seed), False, sketch._shape)
        sketch.update_many(range(640), weights)
        means.extend(np.reshape(sketch._row_estimates(sketch._table), (-1, rows)).mean(axis=1))
    deviation = math.sqrt(knpw_sizing.bucket_constant(p) / (width * knpw_sizing.GROUPS * rows))
    assert np.median(means) / (weights**p).sum() == pytest.approx(1, abs=3 * deviation)


@pytest.mark.parametrize("p", ALL_PS)
@pytest.mark.parametrize(
    ("rho", "eta"), [(0.9, 0.9), (0.1, 0.05), (0.05, 0.01), (0.0136, 5e-7), (0.05, 1e-100)]
)
def test_sizes_cover_variance_rounding_and_accidents(p, rho, eta):
    shape = knpw_sizing.size(p, rho, eta)
    tolerance = 1 - (1 - rho) ** max(p, 1)
    variance = knpw_sizing.bucket_constant(p) / (shape["width"] * shape["groups"])
    margins = tolerance * np.geomspace(1e-6, 0.9, 100_000)  # any one will do, for Chebyshev and Markov
    failures = variance / (tolerance - margins) ** 2 + knpw_sizing.rounding_error(p) / margins
    assert median_failure(shape["rows"], failures.min() + 2.0**-11) <= eta


# The contract


def streams(p, width):
    """Names, keys and weights. Keys may repeat."""
    random, n = np.random.default_rng(0), 4 * width
    keys = random.integers(-(2**63), 2**63, n)

    def over_a_floor(count, mass):
        """`count` keys of the given mass each, among keys of mass 1."""
        return keys, np.where(np.arange(n) < count, round(2 ** min(math.log2(mass) / p, 50)), 1)

    yield "flat", np.arange(n), random.choice([-1, 1], n)
    yield "flat and huge", keys[:1024], np.full(1024, 2**52)
    yield "zipf", keys, 10**9 // np.arange(1, n + 1) ** 2 + 1
    yield "spike", *over_a_floor(1, n)
    yield "two spikes", keys[:2], np.array([10**6, -(10**6)])
    # A key is heavy, and gets recovered, from about the mass of the rest of its bucket.
    yield "threshold", *over_a_floor(width // 2, 4)
    yield "one a bucket", keys[:width], np.ones(width, int)
    large = random.integers(2**40, size=n)
    yield "cancelling", np.tile(keys, 2), np.concatenate([large, (np.arange(n) < 5) - large])


@pytest.mark.parametrize("p", [0.01, *PS])
def test_failure_rate_is_within_delta(p):
    """False alarms: 1e-7 for each kind of stream."""
    alpha, delta, trials = 0.25, 0.05, 15 if p < 0.1 else 80
    for name, keys, weights in streams(p, table(p, alpha, delta)._shape["width"]):
        net = np.zeros(len(keys), np.int64)
        np.add.at(net, np.unique(keys, return_inverse=True)[1], weights)
        errors = []
        for seed in range(trials):
            sketch = table(p, alpha, delta, seed)
            for half in np.array_split(np.arange(len(keys)), 2):  # so that the table does the cancelling
                sketch.update_many(keys[half], weights[half])
            errors.append(abs(sketch.query() / statistic(p, net) - 1))
        assert np.isfinite(errors).all(), name
        assert_rate_at_most(sum(error > alpha for error in errors), trials, delta)


@pytest.mark.parametrize(("p", "answer"), [(0.5, 27_405.649), (1, 56_331), (1.5, 2_740.349)])
def test_bike_docks(data, p, answer):
    """False alarms: 1e-6."""
    pandas = pytest.importorskip("pandas")
    docks = pandas.read_csv(data / "bike_docks.csv.gz", usecols=["bike", "station", "change"])
    for sketch, tolerance in (table(p, 0.1, 1e-6), 0.1), (KNPWLp(p, alpha=0), 1e-6):
        sketch.update_many(docks[["bike", "station"]], docks["change"])
        assert sketch.query() == pytest.approx(answer, rel=tolerance)


@given(st.sampled_from(ALL_PS), st.lists(st.integers(-(2**58), 2**58), max_size=12))
def test_exact_counts_are_within_float_error(p, weights):
    sketch = KNPWLp(p)
    sketch.update_many(range(len(weights)), weights)
    with localcontext(prec=40):
        truth = sum(Decimal(abs(weight)) ** Decimal(p) for weight in weights) ** (1 / Decimal(max(p, 1)))
        assert abs(Decimal(sketch.query()) - truth) <= Decimal(FLOAT_ERROR) * truth


EVENT = st.tuples(st.integers(0, 3), st.integers(-5, 5))


@given(st.sampled_from(ALL_PS), st.lists(EVENT, max_size=8), EVENT, EVENT)
def test_sensitivity_covers_a_replacement(p, stream, old, new):
    answers = []
    for events in [*stream, old], [*stream, new]:
        answers.append(statistic(p, [sum(w for k, w in events if k == key) for key in range(4)]))
    assert abs(answers[0] - answers[1]) <= KNPWLp(p).sensitivity(5) + 1e-12


@given(st.sampled_from(PS), st.lists(st.tuples(*[st.integers(0, 30)] * 3), min_size=1, max_size=4))
def test_smoothness_keeps_a_close_suffix_close(p, counts):
    prefix, suffix, later = np.array(counts).T * [[1], [20], [20]]
    for rho in 0.05, 0.3:
        if statistic(p, suffix) >= (1 - KNPWLp(p).smoothness(rho)) * statistic(p, prefix + suffix):
            assert statistic(p, suffix + later) >= (1 - rho) * statistic(p, prefix + suffix + later)


# The interface


@pytest.mark.parametrize(
    ("p", "way_out"), [(0, "KNWL0"), (-1, "KNWL0"), (0.009, "KNWL0"), (2, "AMS"), (3, "GangulyWoodruffLp")]
)
def test_p_out_of_range_names_the_sketch_to_use(p, way_out):
    with pytest.raises(ValueError, match=f"at least 0.01 and below 2.*{way_out}"):
        KNPWLp(p)


def test_merge_refuses_another_p():
    with pytest.raises(ValueError, match="differ in p"):
        table(1).merge(table(1.5))


def test_an_accuracy_beyond_any_table_keeps_exact_counts():
    for alpha in 1e-6, 1e-300:
        assert KNPWLp(1, alpha).max_nbytes == math.inf
        with pytest.raises(ValueError, match="no table reaches"):
            table(1, alpha)


@pytest.mark.parametrize("name", ["rows", "width", "groups", "limbs", "fraction"])
def test_a_malformed_shape_is_refused(name):
    sketch = KNPWLp(1)
    sketch._shape = sketch._shape | {name: 0}
    with pytest.raises(ValueError, match=name):
        from_bytes(dump(sketch))


def test_a_private_query_has_a_proved_ceiling_and_starts_small():
    query = PrivateQuery(KNPWLp(1), epsilon=1.0)
    assert query.plan.eta > 0
    assert 1e9 < query.plan.max_nbytes < 3e9
    sketch = KNPWLp(1).tuned(query.plan.rho, query.plan.eta)
    sketch.update_many(range(1000))
    assert (sketch.query(), sketch.nbytes < 1e5) == (1000, True)


def test_sizing_loads_no_heavy_library():
    code = (
        "import sys; from sketches import KNPWLp; KNPWLp(1.5).tuned(0.0136, 5e-7).max_nbytes;"
        "assert not {'numba', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
