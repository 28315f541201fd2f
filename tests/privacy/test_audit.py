"""A sampling audit through the public interface, and proof that it can fail."""

import math

import numpy as np
import pytest
from scipy.stats import beta

from dpstream import PrivateQuery, PrivateSeries, SlidingWindow, privatize
from dpstream.privacy import _noise
from dpstream.privacy._mechanisms.curve import Curve
from dpstream.privacy._mechanisms.exact_while_small import SizeTest
from dpstream.privacy._mechanisms.smooth import Smooth
from dpstream.privacy._sizing import Sizing
from dpstream.window._by_time.panes import Union
from sketches import AMS, KNWL0, DistinctCount

from .probes import Swaying, frozen, mechanism_of, release_of

SAMPLES, EPSILON, DELTA = 1200, 1.0, 1e-6
FALSE_ALARM = 1e-7  # for each of an audit's two Clopper-Pearson bounds


def epsilon_at_least(low_hits, high_hits):
    least = beta.ppf(FALSE_ALARM, high_hits, SAMPLES - high_hits + 1) if high_hits else 0
    most = beta.isf(FALSE_ALARM, low_hits + 1, SAMPLES - low_hits) if low_hits < SAMPLES else 1
    return math.log(max(least - DELTA, 1e-300) / most)


def audit(f, **terms):
    """The black box errs as far as it may: down on f, up on its neighbour f + 1."""
    estimates = {}

    def erring(value, rho, tau, eta):
        estimates[value] = value + (1 if value > f else -1) * (rho * value + tau)
        return estimates[value]

    low, high = (
        np.array(
            [privatize(erring, value, sensitivity=1, epsilon=EPSILON, **terms).value for _ in range(SAMPLES)]
        )
        for value in (f, f + 1)
    )
    return epsilon_at_least((low >= estimates[f + 1]).sum(), (high >= estimates[f + 1]).sum())


@pytest.mark.parametrize(
    "terms",
    [
        {"mechanism": "smooth"},
        {"mechanism": "laplace"},
        {"mechanism": "cauchy", "deterministic": True},
        {"delta": 0, "max_value": 1e7},
    ],
    ids=str,
)
@pytest.mark.parametrize(("f", "kappa"), [(10**6, 0), (20, 3)])
def test_the_claim_survives(terms, f, kappa):
    assert audit(f, kappa=kappa, **terms) <= EPSILON


def test_it_catches_noise_scaled_to_the_sensitivity_alone(monkeypatch):
    def naive(self, estimate):
        return _noise.add_laplace(float(estimate), float(self.sensitivity / self.goal.epsilon))

    monkeypatch.setattr(Smooth, "sample", naive)
    assert audit(10**6) > EPSILON


def test_it_catches_a_quarter_of_the_noise(monkeypatch):
    honest = _noise.discrete_laplace
    monkeypatch.setattr(_noise, "discrete_laplace", lambda scale: honest(scale / 4))
    assert audit(10**6) > EPSILON


@pytest.mark.parametrize(("cls", "one", "other"), [(AMS, ("k", -1), ("k", 1)), (KNWL0, (0, -1), ("new", 1))])
@pytest.mark.parametrize("mechanism", ["smooth", "direct"])
def test_sketches_on_neighbouring_streams(cls, one, other, mechanism):
    """Repeated releases, each of EPSILON, on streams whose last event is replaced."""
    values = []
    for last in one, other:
        query = PrivateQuery(
            cls(), EPSILON * SAMPLES, DELTA * SAMPLES, 0.5, mechanism=mechanism, releases=SAMPLES
        )
        query.update_many(["k"] * 9 + [0])
        query.update(*last)
        values.append(np.array([query.query().value for _ in range(SAMPLES)]))
    threshold = math.sqrt(101) if cls is AMS else 3
    assert epsilon_at_least(*((side >= threshold).sum() for side in values)) <= EPSILON


def audit_states(query, readings, event):
    """For two states of one query, in both directions."""
    hits = [sum(event(release_of(query, reading)) for _ in range(SAMPLES)) for reading in readings]
    return max(epsilon_at_least(*hits), epsilon_at_least(*hits[::-1]))


@pytest.mark.parametrize("planted", [False, True])
def test_it_catches_a_size_test_without_a_margin(monkeypatch, planted):
    if planted:
        honest = SizeTest.passes
        monkeypatch.setattr(SizeTest, "passes", lambda test, load: honest(test._replace(margin=0), load))
    query = PrivateQuery(DistinctCount(), EPSILON, DELTA)
    capacity, readings = mechanism_of(query).test.phase.capacity, []
    for keys in capacity, capacity + 1:
        (sketch := query._engine.summary.empty_like()).update_many(range(keys))
        readings.append(frozen(sketch))
    found = audit_states(query, readings, lambda release: release.upper - release.lower < 10)
    assert (found > EPSILON) == planted


@pytest.mark.parametrize("planted", [False, True])
def test_it_catches_the_curve_across_a_series(monkeypatch, planted):
    """The windows that an event leaves alone show when a seed is bad, and the audit is of such a seed."""
    if planted:
        honest = Sizing.__init__
        monkeypatch.setattr(Sizing, "__init__", lambda *args, alone: honest(*args, alone=True))
        monkeypatch.setattr(Curve, "planned_only", False)
    series = PrivateSeries(Swaying(), span=1, start=0, end=1000, epsilon=EPSILON, delta=DELTA)
    windows = series._engine.summary
    sketch = windows._store.sketch._inner
    sketch.seed[0] = True
    series.update_many(["one in each"] * 1000, times=range(1000))
    high = Swaying.BASE * (1 + sketch.rho)
    shown = np.median([release_of(series, windows.reading(k)).value for k in range(1000)])
    assert shown > (Swaying.BASE + high) / 2  # false alarms: below e^-20
    series.update("one more", time=0)
    readings = frozen(windows.reading(0)), frozen(windows.reading(1))
    assert (audit_states(series, readings, lambda release: release.value >= high) > EPSILON) == planted


@pytest.mark.parametrize("planted", [False, True])
def test_it_catches_exact_noise_on_panes_that_merged_into_a_table(monkeypatch, planted):
    """Each of four panes is far from full. Together they just fit exact counts, and with one more key not."""
    if planted:
        monkeypatch.setattr(Union, "exact_answer", Union.raw_estimate)

    def neighbours():
        query = PrivateQuery(SlidingWindow(DistinctCount(), span=4, step=1), EPSILON, DELTA)
        capacity, readings = mechanism_of(query).test.phase.capacity, []
        for keys in capacity, capacity + 1:
            window = query._engine.summary.empty_like()
            window.update_many(range(keys), times=np.arange(keys) % 4)
            readings.append(frozen(window.reader(4)[1]()))
        return query, capacity, readings, readings[1].raw_estimate() - capacity

    query, capacity, readings, jump = next(each for _ in range(99) if abs((each := neighbours())[3]) > 10)
    found = audit_states(query, readings, lambda release: release.value > capacity + jump / 2)
    assert (found > EPSILON) == planted
