"""Exact samplers. Their randomness comes from the operating system and cannot be seeded."""

import math
import os
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SATURATED = 2**62
_AT_A_TIME = 1024
_features = threading.Lock()
_bulk = threading.local()


def _opendp(name: str, kind: str, scale: float, vectors: bool = False) -> Any:
    from opendp import domains, measurements, metrics, mod

    domain = domains.atom_domain(T=kind, nan=False) if kind == "f64" else domains.atom_domain(T=kind)
    space = domain, metrics.absolute_distance(T=kind)
    if vectors:
        distance = metrics.l2_distance if name == "gaussian" else metrics.l1_distance
        space = domains.vector_domain(domain), distance(T=kind)
    with _features:  # OpenDP's feature switch is global, so it is left as it was found
        was_enabled = "contrib" in mod.GLOBAL_FEATURES
        mod.enable_features("contrib")
        try:
            return getattr(measurements, f"make_{name}")(*space, scale)
        finally:
            if not was_enabled:
                mod.disable_features("contrib")


@lru_cache(maxsize=64)
def _on_integers(name: str, scale: float, vectors: bool = False) -> Any:
    return _opendp(name, "i64", scale, vectors)


@contextmanager
def in_bulk() -> Iterator[None]:
    """Inside this, single draws are taken from vectors, which cost a tenth as much an entry.

    Each is used once. They belong to this thread and process, and those that are left over go at the end.
    """
    outer = getattr(_bulk, "stocks", None)
    _bulk.stocks = {} if outer is None else outer
    try:
        yield
    finally:
        _bulk.stocks = outer


def _one(name: str, scale: float) -> int:
    stocks = getattr(_bulk, "stocks", None)
    stock, used = ([], 0) if stocks is None else stocks.get(key := (name, scale, os.getpid()), ([], 0))
    if not stock:
        more = min(used, 4 * _AT_A_TIME)  # as many as so far, so that at most half are wasted
        sampled = add_to_each(name, np.zeros(more, np.int64), scale).tolist() if more > 1 else None
        stock = sampled or [int(_on_integers(name, scale)(0))]
    if stocks is not None:
        stocks[key] = stock, used + 1
    return int(stock.pop())


def rounded_up(scale: Fraction) -> float:
    nearest = float(scale)
    return nearest if nearest >= scale else math.nextafter(nearest, math.inf)


def discrete_laplace(scale: float) -> int:
    """An integer k with probability proportional to exp(-|k| / scale)."""
    noise = _one("laplace", scale)
    if abs(noise) < _SATURATED:
        return noise
    # OpenDP cuts its result to 64 bits. The tail has no memory, so the rest of it is a fresh draw.
    excess = 0
    while not excess:
        excess = abs(discrete_laplace(scale))
    return (_SATURATED + excess - 1) * (1 if noise > 0 else -1)


def discrete_gaussian(scale: float) -> int:
    """An integer k with probability proportional to exp(-k^2 / (2 scale^2))."""
    if scale > _SATURATED / 1000:  # so that OpenDP's cut to 64 bits is 2,000 deviations out
        raise OverflowError("the noise would not fit in 64 bits. Raise epsilon.")
    return _one("gaussian", scale)


def add_to_each(name: str, points: NDArray[np.int64], scale: float) -> NDArray[np.int64]:
    """Independent discrete "laplace" or "gaussian" noise, added exactly. The sums are then cut to 64 bits."""
    if not len(points):
        return points
    add = _on_integers(name, scale, True)
    runs = (np.array(points[at : at + _AT_A_TIME], np.int64) for at in range(0, len(points), _AT_A_TIME))
    return np.concatenate([np.array(add(run), np.int64) for run in runs])


def add_laplace(center: float, scale: float) -> float:
    """Discrete Laplace noise on the multiples of 2^-1074, added exactly, then rounded to a float."""
    return float(_opendp("laplace", "f64", scale)(center))


def rounded_cauchy(center: Fraction, scale: Fraction) -> int:
    """The integer nearest to `center + scale * Z`, for a standard Cauchy Z.

    Z is +-u/v for a uniform point (u, v) in a quarter disc. The point's bits are drawn only until the
    square that they leave open is inside or outside the disc, and gives one answer throughout.
    """
    scale *= 1 - 2 * secrets.randbits(1)
    center += Fraction(1, 2)
    u, v, side = 0, 0, 1
    while True:
        u, v, side = u << 64 | secrets.randbits(64), v << 64 | secrets.randbits(64), side << 64
        if u * u + v * v >= side * side:
            u, v, side = 0, 0, 1
        elif v and (u + 1) ** 2 + (v + 1) ** 2 <= side * side:
            answer = math.floor(center + scale * Fraction(u, v + 1))
            if answer == math.floor(center + scale * Fraction(u + 1, v)):
                return answer


def bernoulli(p: Fraction) -> bool:
    return secrets.randbelow(p.denominator) < p.numerator


def uniform(count: int) -> int:
    return secrets.randbelow(count)
