"""Sums by key, in memory and past it, against a dictionary."""

import errno
import os
import pickle
import stat
from collections import defaultdict
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream.query._tally import totals as module
from dpstream.query._tally.kernels import LOW_BITS, settled
from dpstream.query._tally.totals import Totals


def summed(rows, oldest=-(2**63)):
    sums = defaultdict(int)
    for key, slot, group, low, high in rows.tolist():
        sums[key, slot, group] += low + (high << LOW_BITS)
    return {cell: total for cell, total in sums.items() if total and cell[1] >= oldest}


def some_rows(count, keys, seed=0):
    draw = np.random.default_rng(seed)
    names = draw.integers(-(2**63), 2**63, keys)
    small = draw.integers(-1, 3, (count, 4))
    return np.column_stack([draw.choice(names, count), small[:, :2], small[:, 2] * (2**60 - 1), small[:, 3]])


@given(st.integers(0, 300), st.integers(1, 50), st.integers(0, 99))
def test_settling_sorts_and_adds_up_whatever_the_order(count, keys, seed):
    rows, wide = some_rows(count, keys, seed), np.array([3])
    result = settled(rows, wide, 0)
    assert summed(result) == summed(rows, 0)
    assert list(map(tuple, result[:, :3].tolist())) == sorted(summed(rows, 0))
    assert result.tolist() == settled(rows[::-1], wide, 0).tolist()


@pytest.fixture
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(module, "_SMALLEST_BLOCK", 1024)


@pytest.mark.parametrize(
    ("memory", "keys"), [(10**8, 9000), (200_000, 9000), (200_000, 20), (8_000, 9000), (8_000, 1)]
)
def test_totals_hold_their_ceiling_and_lose_nothing(tiny_blocks, memory, keys):
    rows, totals = some_rows(30_000, keys), Totals(2, [3], memory)
    for block in np.split(rows, 150):
        totals.add(block)
        assert totals.nbytes <= memory + 2 * block.nbytes
    totals.expire(0)
    blocks = list(totals.blocks())
    assert summed(np.concatenate(blocks)) == summed(rows, 0)
    assert sum(map(len, blocks)) == len(summed(rows, 0))
    assert sum(len(set(block[:, 0])) for block in blocks) == len({key for key, _, _ in summed(rows, 0)})
    copy = Totals(2, [3], memory)
    copy.take(pickle.loads(pickle.dumps(totals.pieces())))
    assert summed(np.concatenate(list(copy.blocks()))) == summed(rows, 0)


def test_a_spill_is_private_nameless_and_does_not_grow_with_repeats(tiny_blocks):
    rows, totals = some_rows(2000, 2000), Totals(2, [3], 20_000)
    for _ in range(30):
        totals.add(rows)
    (file,) = {piece._file for piece in totals.pieces() if not piece.in_memory} & {totals._spill._file}
    status = os.fstat(file.descriptor)
    assert (stat.S_IMODE(status.st_mode), status.st_nlink) == (0o600, 0)
    assert status.st_size <= 6 * rows.nbytes


def test_a_full_disk_loses_nothing(tiny_blocks):
    rows, totals, taken = some_rows(10_000, 9000), Totals(2, [3], 20_000), 0
    with (
        mock.patch.object(os, "pwrite", side_effect=OSError(errno.ENOSPC, "No space left on device")),
        pytest.raises(OSError, match=r"could not spill.*TMPDIR"),
    ):
        for block in np.split(rows, 100):
            taken += len(block)
            totals.add(block)
    totals.add(rows[taken:])
    assert summed(np.concatenate(list(totals.blocks()))) == summed(rows)
