"""Exact net weights by fingerprint, in an open-addressing table."""

import math
import secrets
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .input.events import Events
from .input.murmur import avalanche
from .kernels.jit import inline, kernel, mulhi, prefetch
from .kernels.prf import U

SLOT_BYTES = 16
_FREE = -(2**63)  # no net weight can be this
_FIRST_CAPACITY = 16
_MOST_SLICE_BITS = 4  # each slice reads all the counts again
_RUN = 1024  # keys hashed at a time
_AHEAD = 16  # keys between asking for a slot's memory and using it


def keys_within(nbytes: int) -> int:
    """The most keys that exact counts hold in `nbytes`, with a quarter of the slots free."""
    return nbytes // SLOT_BYTES * 3 // 4


class ExactCounts:
    """Net weights, in at most `max_nbytes` if that is given.

    With a ceiling, a key whose weight returns to 0 keeps its slot. Whether the counts fit then depends
    on the set of keys alone, and not on the order of events, on batching or on how the stream was split.
    """

    def __init__(self, max_nbytes: int | None) -> None:
        self._max_slots = None if max_nbytes is None else max_nbytes // SLOT_BYTES
        self._slots = np.empty((0, 2), np.int64)
        self._used = np.zeros(1, np.int64)  # kept by the kernel, so that no interrupt can leave it stale
        self._salt = U(secrets.randbits(64))  # so that no stream can be built to collide

    @property
    def nbytes(self) -> int:
        return self._slots.nbytes

    def __len__(self) -> int:
        """The number of keys that hold a slot."""
        return int(self._used[0])

    def add(self, codes: NDArray[np.uint64], weights: NDArray[np.int64]) -> int:
        """Add events in order until one needs a slot beyond the ceiling. Returns how many went in."""
        done = 0
        while done < len(codes):
            if len(self._slots):
                most = keys_within(self.nbytes)
                done += _insert(self._slots, self._used, most, self._salt, codes[done:], weights[done:])
            if done < len(codes) and not self._grow():
                break
        return done

    def cannot_hold(self, events: Events) -> bool:
        """True only if these events alone have too many keys, which a bitmap shows far sooner than `add`."""
        most = math.inf if self._max_slots is None else keys_within(self._max_slots * SLOT_BYTES)
        if len(events.codes) <= most:
            return False
        bitmap, seen = np.zeros(int(most) // 16 + 1, np.uint64), 0
        for codes, _ in events.take(slice(4 * int(most))).blocks():
            seen += _mark(bitmap, self._salt, codes)
            if seen > most:
                return True
        return False

    def items(self) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
        """The fingerprints that hold a slot and their net weights, in no fixed order."""
        used = int(self._used[0])
        codes, counts = np.empty(used + 1, np.uint64), np.empty(used + 1, np.int64)
        held = _gather(self._slots, self._max_slots is not None, codes, counts) if used else 0
        return codes[:held], counts[:held]

    def sizes(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The absolute net weights above 0, rising, and how many keys have each."""
        sizes, repeats = np.unique(np.abs(self.items()[1]), return_counts=True)
        return sizes[sizes > 0], repeats[sizes > 0]

    def _grow(self) -> bool:
        if len(self._slots) == self._max_slots:
            return False
        if self._max_slots is None:
            kept = len(self) - int(np.count_nonzero(self._slots[:, 1] == 0))
            capacity = max(kept * 8 // 3, _FIRST_CAPACITY)
        else:  # the next of the ceiling's halves, so that the last step is a whole doubling too
            capacity = self._max_slots
            while capacity // 2 > max(len(self._slots), _FIRST_CAPACITY):
                capacity //= 2
        slots = np.empty((capacity, 2), np.int64)
        used = np.array([_move(self._slots, self._max_slots is not None, self._salt, slots)], np.int64)
        self._slots, self._used = slots, used
        return True


def union_sizes(
    each: Callable[[], Iterable[tuple[NDArray[np.uint64], NDArray[np.int64]]]], slices: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """`sizes` of the sum of several `items`. To save memory, it takes the keys in about so many slices."""
    bits, found = min(max(slices - 1, 0).bit_length(), _MOST_SLICE_BITS), []
    for part in range(1 << bits):
        union = ExactCounts(None)
        for codes, counts in each():
            mine = (codes * U(0x9E3779B97F4A7C15)) >> U(64 - bits) == part if bits else slice(None)
            union.add(codes[mine], counts[mine])
        found.append(union.sizes())
    if not bits:
        return found[0]
    sizes, places = np.unique(np.concatenate([sizes for sizes, _ in found]), return_inverse=True)
    return sizes, np.bincount(places, np.concatenate([repeats for _, repeats in found])).astype(np.int64)


@inline
def _home(code: Any, salt: Any, capacity: Any) -> Any:
    return mulhi(avalanche(code ^ salt), capacity)


@kernel
def _insert(
    slots: NDArray[np.int64],
    used: NDArray[np.int64],
    most: int,
    salt: Any,
    codes: NDArray[np.uint64],
    weights: NDArray[np.int64],
) -> int:
    """Returns the number of events taken before `used[0]` would pass `most`."""
    words, end, held = slots.reshape(-1), U(slots.size), used[0]
    homes = np.zeros(_RUN + _AHEAD, np.uint64)
    for start in range(0, codes.size, _RUN):
        run, its_weights = codes[start : start + _RUN + _AHEAD], weights[start : start + _RUN]
        for i in range(run.size):
            homes[i] = U(2) * _home(run[i], salt, end >> U(1))
        for i in range(its_weights.size):
            prefetch(words, homes[U(i + _AHEAD)])
            code, at = np.int64(run[i]), homes[i]
            while words[at + U(1)] != _FREE and words[at] != code:
                at = at + U(2) if at + U(2) < end else U(0)
            if words[at + U(1)] != _FREE:
                words[at + U(1)] += its_weights[i]
            elif held == most:
                used[0] = held
                return start + i
            else:
                words[at], words[at + U(1)] = code, its_weights[i]
                held += 1
    used[0] = held
    return codes.size


@kernel
def _move(old: NDArray[np.int64], keep_zeros: bool, salt: Any, slots: NDArray[np.int64]) -> int:
    """Fills new slots from old ones, a run at a time. Homes keep their order, so no access is far away."""
    slots.reshape(-1)[:] = _FREE
    codes, counts, used = np.empty(_RUN + 1, np.uint64), np.empty(_RUN + 1, np.int64), np.zeros(1, np.int64)
    for start in range(0, old.shape[0], _RUN):
        held = _gather(old[start : start + _RUN], keep_zeros, codes, counts)
        _insert(slots, used, old.shape[0], salt, codes[:held], counts[:held])
    return int(used[0])


@kernel
def _mark(bitmap: NDArray[np.uint64], salt: Any, codes: NDArray[np.uint64]) -> int:
    """Sets one bit for each code. Returns how many were clear, which is at most the number of new keys."""
    new = 0
    for i in range(codes.size):
        at = _home(codes[i], salt, U(64 * bitmap.size))
        word = bitmap[at >> U(6)]
        bitmap[at >> U(6)] = word | U(1) << (at & U(63))
        new += bitmap[at >> U(6)] != word
    return new


@kernel
def _gather(
    slots: NDArray[np.int64], keep_zeros: bool, codes: NDArray[np.uint64], counts: NDArray[np.int64]
) -> int:
    held = 0
    for at in range(slots.shape[0]):
        codes[U(held)], counts[U(held)] = slots[at, 0], slots[at, 1]
        held += (slots[at, 1] != _FREE) & (keep_zeros | (slots[at, 1] != 0))
    return held
