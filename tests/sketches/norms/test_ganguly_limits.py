"""GangulyWoodruffLp past `max_keys`, and in a checkpoint that an earlier release saved."""

import lzma
import warnings
from pathlib import Path

import numpy as np
import pytest

from dpstream import BudgetExceeded, PrivateQuery, SlidingWindow
from sketches import from_bytes
from sketches._norms.ganguly_woodruff import GangulyWoodruffLp

SMALL = {"p": 3, "max_keys": 1000, "alpha": 0.2, "delta": 0.1}


@pytest.mark.parametrize(("keys", "exact_start"), [(3000, False), (10**6, False), (10**6, True)])
def test_too_many_keys_give_a_warning_until_they_are_deleted(keys, exact_start):
    """False alarms: 1e-9 each."""
    arguments = {"p": 2.1, "max_keys": 50_000, "alpha": 0.8} if exact_start else {}
    sketch = GangulyWoodruffLp(**SMALL | arguments, seed=1, exact_start=exact_start)
    sketch.update_many(np.arange(keys))
    with pytest.warns(UserWarning, match=f"more than max_keys={sketch._max_keys:,} keys") as caught:
        from_bytes(sketch.to_bytes()).query()
    assert caught[0].filename == __file__
    sketch.update_many(np.arange(sketch._max_keys, keys), -1)
    with warnings.catch_warnings(action="error"):
        assert sketch.query() > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("max_keys", [1, 16, 1000])
def test_max_keys_keys_give_no_warning(max_keys):
    """False alarms: 5e-8 each."""
    for seed in range(50):
        sketch = GangulyWoodruffLp(**SMALL | {"max_keys": max_keys}, seed=seed, exact_start=False)
        sketch.update_many(np.arange(max_keys))
        assert sketch.query() > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("window", [{}, {"events": 10**5}, {"span": 10}], ids=str)
def test_a_private_release_says_nothing_of_too_many_keys(window):
    template = GangulyWoodruffLp(2.1, 100, exact_start=False)
    template = SlidingWindow(template, **window) if window else template
    query = PrivateQuery(template, epsilon=400, delta=0.01, alpha=0.7, allow_measured=True)
    assert "GangulyWoodruffLp table" in query.plan.structure
    times, at = ({"times": np.zeros(5000, int)}, {"at": 10}) if "span" in window else ({}, {})
    query.update_many(np.arange(5000), **times)
    assert query.query(**at).value >= 0


def test_a_checkpoint_of_the_first_release_goes_on(tmp_path):
    """It has a table of five keys, and has made one of its two releases. Never rewrite the file."""
    packed = Path(__file__).with_name("ganguly-checkpoint-v1.xz")
    (path := tmp_path / "checkpoint").write_bytes(lzma.decompress(packed.read_bytes()))
    query = PrivateQuery.load(path)
    sketch, plan = query._engine.summary, query.plan
    assert (query.last.epsilon, query.last.value) == (200, pytest.approx(2.172, abs=5e-4))
    assert (plan.rho, plan.eta, plan.additive) == pytest.approx((0.66800178, 0.005, 0.01590318))
    assert sketch._shape == sketch._table_shape(plan.rho, plan.eta)  # so today's derivation covers it
    query.update_many(range(5, 1000))
    release = query.query()
    assert release.lower <= 1000 ** (1 / 2.1) <= release.upper  # the seed is saved, and the noise is tiny
    with pytest.raises(BudgetExceeded):
        PrivateQuery.load(path).query()
