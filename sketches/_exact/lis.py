"""The length of the longest increasing subsequence.

Patience sorting keeps one row of tails: the k-th is the least value that ends an increasing subsequence of
length k. A new value replaces its successor, the first tail that it cannot follow, or else lengthens the row.

Nesting. The row of a suffix B of a stream A is contained in A's row, as a multiset. This holds when B is
empty, and a new value keeps it: both rows gain the value, and if the successor that A loses is in B's row,
it is B's successor too. If A has no successor then neither has B, so A's row never grows unless B's does,
and LIS(A) - LIS(B) never rises. Nothing here depends on whether a value may follow its equal.
"""

import math
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.container import checked_array
from sketches._core.input import tabular
from sketches._core.input.events import Encoding, WeightRule
from sketches._core.kernels.jit import inline, kernel
from sketches._core.kernels.prf import U
from sketches._core.params import brief, flag
from sketches._core.protocols import Footprint, State
from sketches._core.sketch import Sketch

Floats = NDArray[np.float64]

_WHOLE_FLOATS = 2**53  # every int up to this is a float
_GROUP = 16
#: A value is the nearest float and the remainder. Rounding is monotone, so pairs sort as values do.
_PAIR = np.dtype((np.float64, 2))


def _split_many(items: Any) -> Floats:
    values = tabular.column("items", items)
    array = tabular.numbers(values)
    if array is None:
        values = tabular.as_list(values)
        kinds = set(map(type, values))
        if kinds == {float}:
            array = np.array(values, np.float64)
        elif kinds == {int} and min(values) >= -(2**63) and max(values) < 2**63:
            array = np.array(values, np.int64)
    if array is not None and array.itemsize <= 8 and not np.isnan(array).any():
        return _split_array(array)
    pairs = (_split(value, f"items[{i}]") for i, value in enumerate(tabular.as_list(values)))
    return np.fromiter(pairs, _PAIR, len(values))


class LIS(Sketch):
    """The exact length of the longest increasing subsequence, in memory proportional to that length.

    With `strict=False` a value may follow its equal. Ints and floats are compared exactly, with each other
    too: `2**53 + 1` is above `2.0**53`. The infinities are ordinary values, NaN is refused, and every
    weight is 1. Order matters, so it cannot be merged.

    >>> trend = LIS()
    >>> trend.update_many([3, 1, 4, 1, 5, 9, 2, 6.5])
    >>> trend.query()
    4.0
    """

    saved_as = "LIS"
    encoding = Encoding(
        _PAIR, lambda item: _split(item, "the value"), _split_many, lambda codes: not np.isnan(codes).any()
    )
    footprint = Footprint(overhead=800)
    mergeable = False
    weight_rule = WeightRule(1, 1, "LIS takes each value once, with weight 1. Leave the weights out.")

    def __init__(self, strict: bool = True) -> None:
        self._strict = flag("strict", strict)
        super().__init__()

    def sensitivity(self, max_weight: int = 1) -> float:
        """Taking a value out shortens it by 0 or 1, and putting one in, anywhere, lengthens it by 0 or 1."""
        return 1

    def shifted_sensitivity(self, max_weight: int) -> float:
        """The bound for a replacement holds wherever the new value goes."""
        return self.sensitivity(max_weight)

    def smoothness(self, rho: float) -> float:
        """What a suffix lacks of the whole never rises (see Nesting), so LIS is (rho, rho)-smooth."""
        return rho

    def _parameters(self) -> State:
        return {"strict": self._strict}

    def structure_name(self) -> str:
        return "an exact row of tails"

    def tuned_direct(self, rho: float, eta: float, noise: float, exact_start: bool = False) -> Self:
        return self.empty_like()

    def _clear(self) -> None:
        self._length = 0
        self._tails: Floats = np.empty(0)
        self._remainders: Floats | None = None  # until a value has one

    def _apply(self, codes: Floats, weights: NDArray[np.int64]) -> None:
        done = 0
        while done < len(codes):
            if self._remainders is None:
                done, self._length = _add(self._tails, self._length, codes, done, self._strict)
                if done < len(codes) and codes[done, 1]:
                    self._remainders = np.zeros(len(self._tails))
                    continue
            else:
                row = self._tails, self._remainders
                done, self._length = _add_wide(*row, self._length, codes, done, self._strict)
            if done < len(codes):
                self._make_room(self._length + 1)

    def _make_room(self, length: int) -> None:
        """Round up by at most a quarter, to a capacity that depends on the length alone."""
        unit = max(1 << length.bit_length() >> 3, 16)
        spare = np.zeros(-(-length // unit) * unit - len(self._tails))
        self._tails = np.concatenate([self._tails, spare])
        if self._remainders is not None:
            self._remainders = np.concatenate([self._remainders, spare])

    def _answer(self) -> int:
        return self._length

    def _state_nbytes(self) -> int:
        return self._tails.nbytes * (1 if self._remainders is None else 2)

    def _save(self) -> State:
        remainders = None if self._remainders is None else self._remainders[: self._length]
        return {"tails": self._tails[: self._length], "remainders": remainders}

    def _load(self, state: State) -> None:
        self._tails = checked_array(state["tails"], np.float64, (None,))
        if state["remainders"] is not None:
            self._remainders = checked_array(state["remainders"], np.float64, self._tails.shape)
        if np.isnan(self._tails).any() or (self._tails[1:] < self._tails[:-1]).any():
            raise ValueError("the tails are not in order")
        self._length = len(self._tails)
        self._make_room(self._length)


def _split(value: Any, name: str) -> tuple[float, float]:
    """The nearest float, and what is left over."""
    if (type(value) is float and value == value) or (type(value) is int and abs(value) <= _WHOLE_FLOATS):
        return float(value), 0.0
    if isinstance(value, np.timedelta64) or not isinstance(value, Real | Decimal):
        raise TypeError(f"{name} is {brief(value)}, and LIS takes numbers. Convert it to an int or a float.")
    if value != value:
        raise ValueError(f"{name} is NaN, which has no order. Drop or fill missing values first.")
    if isinstance(value, float) or value in (math.inf, -math.inf):
        return float(value), 0.0
    number: Any = int(value) if isinstance(value, np.integer) else value
    exact = Fraction(*number.as_integer_ratio())
    if abs(exact) < 2**1023:
        remainder = exact - Fraction(float(exact))
        if float(remainder) == remainder:
            return float(exact), float(remainder)
    raise ValueError(
        f"{name} is {brief(value)}, and LIS compares floats and ints of up to 106 bits exactly. "
        "Round it with float() first."
    )


def _split_array(values: NDArray[Any]) -> Floats:
    codes = np.zeros((len(values), 2))
    codes[:, 0] = values
    if values.dtype.kind != "f" and len(values) and np.abs(codes[:, 0]).max() >= _WHOLE_FLOATS:
        low = values & 0xFFFF  # which leaves 48 bits, so that each step below is exact
        codes[:, 1] = ((values - low).astype(np.float64) - codes[:, 0]) + low
    return codes


@inline
def _follows(value: float, tail: float, strict: bool) -> bool:
    return tail < value if strict else tail <= value


@kernel
def _add(tails: Floats, length: int, codes: Floats, start: int, strict: bool) -> tuple[int, int]:
    """Stops at a value that has a remainder or needs more room. Returns where, and the row's length.

    A group's binary searches run side by side, so that none waits for another's loads. They miss the group's
    own changes, but tails only fall, so a successor can only have moved right, one place for each change.
    """
    places = np.empty(_GROUP, np.uint64)
    for first in range(start, codes.shape[0], _GROUP):
        values = codes[first : first + _GROUP, 0]
        places[:] = 0
        size = U(length)
        while size > 1:
            half = size >> U(1)
            for j in range(values.size):
                places[j] += half * U(_follows(values[j], tails[places[j] + half - U(1)], strict))
            size -= half
        for j in range(values.size):
            at = places[j]
            while at < U(length) and _follows(values[j], tails[at], strict):
                at += U(1)
            if codes[first + j, 1] != 0 or at == U(tails.size):
                return first + j, length
            tails[at] = values[j]
            length += at == U(length)
    return codes.shape[0], length


@inline
def successor(tails: Floats, remainders: Floats, length: int, value: float, rest: float, strict: bool) -> int:
    """The place of the first tail that `value + rest` cannot follow; `length` if there is none."""
    low, high = 0, length
    while low < high:
        middle = (low + high) >> 1
        if tails[middle] == value:
            follows = remainders[middle] < rest if strict else remainders[middle] <= rest
        else:
            follows = tails[middle] < value
        if follows:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _add_wide(
    tails: Floats, remainders: Floats, length: int, codes: Floats, start: int, strict: bool
) -> tuple[int, int]:
    for i in range(start, codes.shape[0]):
        at = successor(tails, remainders, length, codes[i, 0], codes[i, 1], strict)
        if at == tails.size:
            return i, length
        tails[at], remainders[at] = codes[i, 0], codes[i, 1]
        length += at == length
    return codes.shape[0], length
