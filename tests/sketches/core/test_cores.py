"""Large batches on several cores."""

import multiprocessing
import os
import threading

import numpy as np
import pyarrow as pa
import pytest

from sketches import KNWL0
from sketches._core import table
from sketches._core.input import keys
from sketches._core.kernels.threads import cores, share_out
from tests.sketches.discovery import CASES


@pytest.mark.parametrize("case", [case for case in CASES if case.has_table], ids=repr)
@pytest.mark.parametrize("share", [0.5, 1.0, 1.01, 3], ids="keys={}".format)
def test_threads_give_the_state_of_one(case, share, monkeypatch):
    """With keys that stay exact, that just fit, that overflow only when merged, and that overflow at once."""
    monkeypatch.setattr(table, "BLOCK", 64)
    random, states = np.random.default_rng(0), []
    count = int(min((case.make().break_even() - 1) * share, 20_000))
    items = random.permutation(np.arange(count + 300) % count)
    weights = random.integers(-2 * case.deletes, 3, len(items)) | (np.arange(len(items)) > 20)
    for threads in 1, 3:
        sketch = case.make()
        sketch.update(0)
        twins = [sketch.empty_like() for _ in range(threads - 1)]
        sketch.query()
        monkeypatch.setattr(sketch, "_twins", lambda _, twins=twins: twins)
        sketch.update_many(items, weights)
        states.append((sketch.to_bytes(), sketch.nbytes))
    assert states[0] == states[1]


@pytest.mark.parametrize("distinct", [100, 10**9])
def test_a_large_batch_is_shared_out(distinct, monkeypatch):
    items, states, shared = np.random.default_rng(0).integers(distinct, size=600_000), [], []
    monkeypatch.setattr(table, "share_out", lambda *job: (shared.append(len(job[1])), share_out(*job)))
    for threads in "13":
        monkeypatch.setenv("DPSTREAM_THREADS", threads)
        sketch = KNWL0(alpha=0.2, seed=1)
        sketch.update_many(items)
        states.append(sketch.to_bytes())
    KNWL0(alpha=0.005).update_many(items)  # a second table would outweigh this batch
    assert states[0] == states[1] and shared == [3]


def test_text_is_fingerprinted_alike(monkeypatch):
    monkeypatch.setenv("DPSTREAM_THREADS", "3")
    monkeypatch.setattr(keys, "_TEXTS_A_TURN", 100)
    texts = [f"key {i}" * (i % 4) for i in range(1051)]
    assert keys.fingerprints(pa.array(texts)[1:]).tolist() == list(map(keys.fingerprint, texts[1:]))


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_an_error_in_any_thread_arrives_and_leaves_none_running(error):
    failed = threading.Event()

    def work(own, _):
        if own == "helper":
            failed.set()
            raise error
        failed.wait(30)

    with pytest.raises(error):
        share_out(work, ["caller", "helper"], range(5))
    assert "dpstream" not in [thread.name for thread in threading.enumerate()]


def test_the_caller_does_it_all_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    share_out(list.append, done := [[], []], range(5))
    assert done == [[0, 1, 2, 3, 4], []]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_keeps_to_its_share(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    for name in "DPSTREAM_THREADS", "OMP_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert (cores(), pool.apply(cores)) == (4, 1)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert cores() == 2
    monkeypatch.setenv("DPSTREAM_THREADS", "7")
    assert cores() == 7
