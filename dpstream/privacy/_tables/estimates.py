"""From noisy vectors to values with intervals. It reads releases alone, so privacy does not rest on it."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dpstream.metrics import Count, Mean, Users
from sketches._core.sizing import largest

from .._mechanisms.vectors import Noise
from .bounding import Floats, points_in_one, radius_of
from .question import Label, Metric

_WHOLE = re.compile(r"-?\d{1,18}", re.ASCII)


class Noisy(NamedTuple):
    """One sheet's part of a metric."""

    bound: float
    vectors: list[list[float]]


def in_order(label: Label) -> list[tuple[bool, int, str]]:
    """A key that sorts groups: whole numbers by size, and then text."""
    return [(False, int(part), part) if _WHOLE.fullmatch(part) else (True, 0, part) for part in label]


def intervals(metric: Metric, noises: Sequence[Noise], terms: Sequence[Noisy], confidence: float) -> Floats:
    """Three rows: each group's value, and the ends of an interval for its bounded statistic."""
    sums, bounds = np.sum([term.vectors for term in terms], axis=0), [term.bound for term in terms]
    reaches = [reach(noise, bounds, (1 - confidence) / len(noises)) for noise in noises]
    if isinstance(metric, Mean):
        (count, total), (count_reach, total_reach) = sums, reaches
        with np.errstate(divide="ignore", invalid="ignore"):
            corners = [
                (total + a * total_reach) / (count + b * count_reach) for a in (-1, 1) for b in (-1, 1)
            ]
            known = count > count_reach
            ends = np.where(known, np.min(corners, axis=0), -1), np.where(known, np.max(corners, axis=0), 1)
            centred = np.array([np.where(count > 0, total / count, 0), *ends])
        middle, half = (metric.low + metric.high) / 2, (metric.high - metric.low) / 2
        return np.asarray(np.clip(middle + half * centred, metric.low, metric.high))
    rows = np.array([sums[0], sums[0] - reaches[0], sums[0] + reaches[0]])
    never_negative = isinstance(metric, Users) or (isinstance(metric, Count) and metric.weight is None)
    return np.maximum(rows, 0) if never_negative else rows


def reach(noise: Noise, bounds: Sequence[float], miss: float) -> float:
    """The sum of the noises on sheets with these bounds is further from 0 with probability at most `miss`."""
    scales, point = zip(*(_scale(noise, bound) for bound in bounds), strict=True)
    if noise.gaussian:
        scale = math.hypot(*scales)
        return scale * Noise(True, 1).beyond(2**28, miss / 2) / 2**28 + sum(point)
    return float(max(scales) * _laplace_reach(len(scales), miss) + 2 * sum(point))


@lru_cache(maxsize=1024)
def _scale(noise: Noise, bound: float) -> tuple[float, float]:
    """Of the noise, and of one point."""
    point = 1 / float(points_in_one(bound))
    return noise.scale(radius_of(bound)) * point, point


@lru_cache
def _laplace_reach(count: int, miss: float) -> float:
    """For a sum of standard Laplace variables, which is the difference of two gamma variables.

    Run two Poisson processes until the second has had `count` arrivals. If the first has had j < count by
    then, the difference is a gamma variable of shape `count - j`.
    """
    if count == 1:
        return -math.log(miss)
    from scipy import special

    j = np.arange(count)
    logs = (
        special.gammaln(count + j)
        - special.gammaln(count)
        - special.gammaln(j + 1)
        - (count + j) * math.log(2)
    )
    most = (2 * math.sqrt(count) + 1) * (2 - 2 * math.log(miss))
    return largest(lambda t: 2 * np.exp(logs) @ special.gammaincc(count - j, t) > miss, 0.0, most, 40) + 1e-6
