"""Checked batches of events, and the rule that their weights must pass."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketches._core.kernels.jit import kernel
from sketches._core.params import whole

from . import blocks, keys, tabular

# The most absolute weight that one sketch takes in all, so that no int64 counter can wrap.
# The room left below 2^63 is for buffered updates of weight 1, which skip the check.
MAX_MASS = 2**62
BLOCK = 1 << 16

_ONES = np.ones(BLOCK, np.int64)


class Events(NamedTuple):
    """Encoded items, with their weights; None when every weight is 1."""

    codes: NDArray[Any]
    weights: NDArray[np.int64] | None = None

    def take(self, index: slice | NDArray[Any]) -> "Events":
        return Events(self.codes[index], None if self.weights is None else self.weights[index])

    def mass(self) -> int:
        """The sum of the absolute weights."""
        if self.weights is None:
            return len(self.codes)
        high, low = _absolute_sum(plain(self.weights))
        return (int(high) << 32) + int(low)

    def blocks(self) -> Iterator[tuple[NDArray[Any], NDArray[np.int64]]]:
        """Contiguous codes and weights, at most BLOCK at a time, without the events of weight 0."""
        for start in range(0, len(self.codes), BLOCK):
            codes, weights = self.take(slice(start, start + BLOCK))
            if weights is None:
                weights = _ONES[: len(codes)]
            elif not weights.all():
                codes, weights = codes[weights != 0], weights[weights != 0]
            yield plain(codes), plain(weights)


def plain(array: NDArray[Any]) -> NDArray[Any]:
    """Contiguous, aligned and writable: the one array type that kernels are compiled for."""
    return array if array.flags.carray else array.copy()


@kernel
def _absolute_sum(weights: NDArray[np.int64]) -> tuple[int, int]:
    """In two 32-bit halves, which cannot overflow."""
    high = low = 0
    for i in range(weights.size):
        size = abs(weights[i])
        high += size >> 32
        low += size & 0xFFFFFFFF
    return high + (low >> 32), low & 0xFFFFFFFF


class WeightRule(NamedTuple):
    """The whole numbers that a weight may be. `why_positive` explains a `low` of 0 or more."""

    low: int = -MAX_MASS
    high: int = MAX_MASS
    why_positive: str = ""

    def capped(self, max_weight: int) -> "WeightRule":
        return self._replace(low=max(self.low, -max_weight), high=min(self.high, max_weight))

    def one(self, weight: Any, name: str = "weight") -> int:
        if type(weight) is not int:
            weight = int(weight) if isinstance(weight, bool | np.bool_) else whole(name, weight)
        if self.low <= weight <= self.high:
            return int(weight)
        if weight < self.low >= 0 or self.low == self.high:
            raise ValueError(f"{name} is {weight}, but {self.why_positive}")
        if self.high == MAX_MASS:
            raise OverflowError(f"{name} is {weight}, and counters overflow beyond 2**62. Use a larger unit.")
        raise ValueError(
            f"{name} is {weight}, beyond max_weight={self.high}, which the noise is scaled to. "
            "Raise max_weight, or clip the weights."
        )

    def many(self, weights: Any, count: int) -> NDArray[np.int64] | None:
        """The weights of `count` events, from a column or from one number for them all."""
        if weights is None:
            return None
        if np.isscalar(weights):
            return np.full(count, self.one(weights), np.int64)
        checked = blocks.converted("weights", weights, self._of_block, count)
        if len(checked) != count:
            raise ValueError(f"items and weights differ in length: {count} and {len(checked)}.")
        return checked

    def _of_block(self, weights: Any) -> NDArray[np.int64]:
        weights = tabular.column("weights", weights)
        array = tabular.numbers(weights)
        if array is None:
            weights = tabular.as_list(weights)
            if set(map(type, weights)) == {int} and self.low <= min(weights) and max(weights) <= self.high:
                return np.array(weights, np.int64)
        elif len(array) == 0 or self._admits(array):
            return array.astype(np.int64, copy=False)
        checked = [self.one(weight, f"weights[{i}]") for i, weight in enumerate(tabular.as_list(weights))]
        return np.array(checked, np.int64)

    def _admits(self, array: NDArray[Any]) -> bool:
        whole_numbers = array.dtype.kind != "f" or bool((array == np.floor(array)).all())
        return whole_numbers and self.low <= array.min().item() and array.max().item() <= self.high


class Encoding(NamedTuple):
    """How a sketch's items become the codes that its kernels take. `one` and `many` refuse bad items."""

    dtype: Any
    one: Callable[[Any], Any]
    #: It takes one block: a list, an array or a table in memory.
    many: Callable[[Any], NDArray[Any]]
    #: Whether loaded codes are ones that `many` could have given.
    admits: Callable[[NDArray[Any]], bool] = lambda codes: True

    def events(self, items: Any, weights: Any, rule: WeightRule) -> Events:
        """Check and encode a batch. A stream is read to its end first, so that a fault refuses all of it."""
        codes = blocks.converted("items", items, self.many)
        return Events(codes, rule.many(weights, len(codes)))


KEYS = Encoding(np.uint64, keys.fingerprint, keys.block_fingerprints)
