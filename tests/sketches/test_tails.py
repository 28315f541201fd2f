"""Each stated tail curve lies above the tail that is observed on hostile vectors, down to a chance of 1e-3.

A curve is compared at the errors to which it gives each of CHANCES. A comparison has a false-alarm rate of
1e-7, so a test, which makes at most ten, has 1e-6.
"""

import math
import warnings
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketches import AMS, KNWL0, DistinctCount, GangulyWoodruffLp, KNPWLp
from sketches._core.sizing import largest, median_failure
from sketches._core.table import TableSketch
from sketches._distinct import occupancy
from tests.sketches.discovery import CASES
from tests.stats import assert_rate_at_most

CHANCES = 0.3, 0.1, 0.03, 0.01, 1e-3
TABLE = {"seed": 1, "exact_start": False}


class Subject(NamedTuple):
    """A small table whose curve falls to 1e-3. In 2,000 trials, that chance allows 13 misses."""

    sketch: TableSketch
    #: The power of the weights that it sums.
    p: float
    most_keys: int
    trials: int


def three(name, sketch):
    """With three rows or copies, the fewest with which a small table reaches 1e-3, and an empty contract."""
    sketch._configure(0.999, 0.999, sketch._seed, False, sketch._shape | {name: 3})
    return sketch


SUBJECTS = {
    "AMS": Subject(AMS(0.14, 0.02, **TABLE), 2, 4000, 2000),
    "AMS, narrow": Subject(AMS(0.5, 0.004, **TABLE), 2, 4000, 2000),
    "KNWL0": Subject(KNWL0(0.15, 0.1, **TABLE, max_keys=4000), 0, 4000, 2000),
    "DistinctCount": Subject(DistinctCount(0.15, 0.1, **TABLE, max_keys=4000), 0, 4000, 2000),
}
for p in 0.5, 1, 1.5:
    SUBJECTS[f"KNPWLp({p})"] = Subject(three("rows", KNPWLp(p, 0.3, 0.1, **TABLE)), p, 256, 500)
for p in 2.01, 3:  # which are slow to read, so benches/bench_gw.py has the longer trials
    table = three("copies", GangulyWoodruffLp(p, 2000, 0.45 / p, 0.1, **TABLE))
    SUBJECTS[f"GangulyWoodruffLp({p})"] = Subject(table, p, 2000, 80)


def hostile(name, p, many):
    """Net weights. Few equal keys make one collision count most, and many make the most collisions."""
    return {
        "pair": [1, 1],
        "few": [1, -1] * 6,
        "some": [2**40] * 100,
        "flat": [1] * many,
        "Zipf": np.ceil(1e6 / np.arange(1, many + 1) ** (1 / (p or 1))),
        "spike": [round(1000 * many ** (1 / (p or 1)))] + [1000] * (many - 1),
    }[name]


def trials(template, weights, count, read=lambda sketch: sketch.raw_estimate()):
    """Estimates from fresh keys, which the hash makes as independent as fresh seeds, and far cheaper.

    Where the sketch takes deletions, heavier keys come and go as well.
    """
    weights, ghosts = np.array(weights, np.int64), np.array([2**58, 3, -(2**57)])
    deletes = template.weight_rule.low < 0
    for trial in range(count):
        sketch, keys = template.empty_like(), np.arange(len(weights) + 3) + (trial << 32)
        if deletes:
            sketch.update_many(keys, np.append(weights, ghosts))
            sketch.update_many(keys[-3:], -ghosts)
        else:
            sketch.update_many(keys[:-3], abs(weights))
        yield read(sketch)


@cache
def observed(subject, vector):
    """The estimates, and the exact answer."""
    template, p, most_keys, count = subject
    weights = hostile(vector, p, most_keys)
    moment = math.fsum(abs(float(weight)) ** p for weight in weights)
    return np.array(list(trials(template, weights, count))), moment ** (1 / max(p, 1))


def error_at(tail, chance, offset=0):
    """About the least rho to which the curve gives this chance."""
    return largest(lambda rho: tail(rho, rho * offset) > chance, 0.0, 0.99, 20) + 1e-6


def check_curve(tail, estimates, exact, offsets=(0,)):
    """Along `tau = rho * offset`, which is how a private release reads a curve."""
    for offset in offsets:
        for chance in CHANCES:
            rho = error_at(tail, chance, offset)
            if tail(rho, rho * offset) > chance:
                assert len(offsets) > 1 and not offset, "the curve never falls this far"
                continue
            misses = (abs(estimates - exact) > rho * (exact + offset)).sum()
            assert_rate_at_most(misses, len(estimates), chance)


def vectors_for(name):
    return ["pair", "few", "some", "flat"] if SUBJECTS[name].p == 0 else ["pair", "flat", "Zipf", "spike"]


def test_every_curve_is_checked():
    stated = {case.cls for case in CASES if case.make().tail(0.5) is not None}
    assert stated == {type(subject.sketch) for subject in SUBJECTS.values()}


@pytest.mark.parametrize(("name", "vector"), [(name, v) for name in SUBJECTS for v in vectors_for(name)])
def test_the_curve_lies_above_the_observed_tail(name, vector):
    subject = SUBJECTS[name]
    check_curve(subject.sketch.tail, *observed(subject, vector), offsets=(0, 30) if subject.p == 0 else (0,))


@pytest.mark.parametrize("name", SUBJECTS)
def test_that_check_fails_a_curve_that_understates_the_errors(name):
    template, p, *_ = subject = SUBJECTS[name]
    factor = 3 if p in (0, 2) else 8  # Chebyshev's inequality, and the bounds on the variance, leave room

    def understated(rho, tau):
        return template.tail(min(factor * rho, 0.99), factor * tau)

    with pytest.raises(AssertionError, match="failed"):
        check_curve(understated, *observed(subject, "flat"), offsets=(30 if p == 0 else 0,))


@given(rho=st.floats(0, 0.999))
def test_the_ams_curve_lies_above_the_exact_tail_of_two_equal_keys(rho):
    """They share a counter with probability 1 / width, and the row then reads 0 or sqrt(2) times too much."""
    for sketch in SUBJECTS["AMS"].sketch, SUBJECTS["AMS, narrow"].sketch, AMS(0.5, 1e-40):
        rows, low = sketch._shape["rows"], Fraction(1, 2 * sketch._shape["width"])
        most = range(rows // 2 + 1, rows + 1)
        one_side = sum(math.comb(rows, k) * low**k * (1 - low) ** (rows - k) for k in most)
        assert sketch.tail(rho) >= one_side * (2 if rho < math.sqrt(2) - 1 else 1)


@pytest.mark.parametrize("buckets", [8, 60, 500])
def test_the_occupancy_curve_lies_above_the_exact_tail(buckets):
    """With two levels all cells are alike, so the law of the occupied ones is known, far into the tail."""
    shape, cells = {"levels": 2, "buckets": buckets}, 2 * buckets
    estimates = np.array([occupancy.estimate(shape, occupied) for occupied in range(cells + 1)])
    points = [(rho, tau) for rho in (0.01, 0.1, 0.3, 0.6, 0.99) for tau in (0, 0.5, 3, 7.9, 8, 40, 1e9)]
    stated = np.array([occupancy.tail(shape, cells, *point) for point in points])
    rhos, taus = np.array(points).T[:, :, None]
    law, taken, exceeded = np.eye(cells + 1)[0], np.arange(cells + 1) / cells, False
    for keys in range(1, 10 * cells):
        law = law * taken + np.roll(law * (1 - taken), 1)
        bound = min(keys, cells)
        for estimate in (np.minimum(estimates, cells), estimates)[: 1 + (keys <= cells)]:
            assert ((abs(estimate - bound) > rhos * bound + taus) @ law <= stated * (1 + 1e-9)).all()
        exceeded |= ((abs(estimates - keys) > rhos * keys + taus) @ law > 1.1 * stated).any()
    assert exceeded  # past max_keys, without the cut


@pytest.mark.parametrize("name", ["KNWL0", "DistinctCount"])
@pytest.mark.parametrize("times", [1.05, 50])
def test_past_max_keys_the_curve_holds_for_the_bounded_estimate(name, times):
    sketch = type(SUBJECTS[name].sketch)(0.15, 0.1, **TABLE, max_keys=200)
    keys = round(200 * times)
    both = trials(sketch, [1] * keys, 500, lambda each: (each.bounded_estimate(), each.raw_estimate()))
    bounded, raw = np.array(list(both)).T
    check_curve(sketch.tail, bounded, 200, offsets=(30,))
    if times == 50:
        with pytest.raises(AssertionError, match="failed"):
            check_curve(sketch.tail, raw, keys, offsets=(30,))


@pytest.mark.parametrize("cls", [KNWL0, DistinctCount])
def test_past_max_keys_only_a_plain_query_of_the_table_warns(cls):
    sketch, unlimited = cls(0.01, 1e-7, seed=1, max_keys=10), cls(0, max_keys=10)
    with warnings.catch_warnings(action="error"):
        for each in sketch, unlimited:
            each.update_many(range(50))
        assert (sketch.query(), sketch.exact_answer(), sketch.bounded_estimate()) == (50, 50, 10)
        assert (unlimited.query(), unlimited.bounded_estimate()) == (50, 50)
        sketch.update_many(np.arange(sketch.break_even()))
        assert sketch.raw_estimate() > sketch.bounded_estimate() == 10
    with pytest.warns(UserWarning, match="more than max_keys=10 keys"):
        assert sketch.query() == sketch.raw_estimate()


@pytest.mark.parametrize("name", SUBJECTS)
@given(rho=st.floats(0, 1, exclude_max=True), tau=st.floats(0, 1e300))
def test_a_curve_is_a_chance_that_passes_through_the_contract(name, rho, tau):
    sketch = SUBJECTS[name].sketch
    assert 0 < sketch.tail(rho, tau) <= 1
    assert sketch.tail(0) == 1
    assert sketch.tail(*sketch.contract[:2]) <= sketch.contract.eta
    assert sketch.tuned(0, 0).tail(rho, tau) is None


def test_a_chance_too_small_for_a_float_is_not_stated_as_0():
    assert median_failure(1001, 1e-9) > 0
