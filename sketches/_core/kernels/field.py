"""Arithmetic modulo the prime 2^63 - 25, for kernels. No net weight but 0 is a multiple of it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .jit import inline, kernel, mulhi
from .prf import U

PRIME = U(2**63 - 25)
_WRAP = U(2**64 % int(PRIME))


@inline
def reduced(x: Any) -> Any:
    """x mod PRIME, for x below twice that."""
    return min(x, x - PRIME)


@inline
def element(word: Any) -> Any:
    """A field element from a uniform uint64. None has a probability above 2^-62."""
    return reduced(word >> U(1))


@inline
def signed(x: Any, weight: Any) -> Any:
    """The field element x, negated if an int64 is negative. It has no branch, as signs may be random."""
    return x ^ ((x ^ reduced(PRIME - x)) & U(weight >> 63))


@inline
def scaled(x: Any, weight: Any) -> Any:
    """The field element x times an int64."""
    size = U(abs(weight))
    if size != U(1):
        high = mulhi(x, size)
        folded = reduced((high * _WRAP) % PRIME + mulhi(high, _WRAP) * _WRAP)
        x = reduced(folded + (x * size) % PRIME)
    return signed(x, weight)


@kernel
def add_into(sums: NDArray[np.uint64], other: NDArray[np.uint64]) -> None:
    for i in range(sums.size):
        sums[i] = reduced(sums[i] + other[i])
