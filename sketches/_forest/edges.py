"""Edges as checked 64-bit codes, and the classes to which their costs are rounded.

The code of an edge with ends `low <= high` is `((cost - 1) * vertices + low) * vertices + high`,
so codes sort by cost. A vertex at one cost is a site, numbered `(cost - 1) * vertices + vertex`.
"""

from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketches._core.input import tabular
from sketches._core.params import brief, whole

Ints = NDArray[np.int64]

MOST_CODES = 2**62
_MOST_CLASSES = 50_000
_FIELDS = ("u", "v", "cost")


class EdgeCodes(NamedTuple):
    """The edges of a graph on `vertices` vertices with costs up to `max_cost`."""

    vertices: int
    max_cost: int

    def one(self, edge: Any, name: str = "the edge") -> int:
        if isinstance(edge, np.ndarray | np.void):
            edge = edge.tolist()
        if not isinstance(edge, tuple | list):
            raise TypeError(f"{name} must be a triple (u, v, cost), not {brief(edge)}.")
        if len(edge) != 3:
            raise ValueError(f"{name} must be a triple (u, v, cost), not {brief(edge)}.")
        u, v, cost = edge
        if not type(u) is type(v) is type(cost) is int:
            u, v, cost = (whole(f"{field} of {name}", x) for field, x in zip(_FIELDS, edge, strict=True))
        low, high = (u, v) if u < v else (v, u)
        if low < 0 or high >= self.vertices:
            raise ValueError(
                f"{name} has vertex {low if low < 0 else high}, outside 0 to {self.vertices - 1}. "
                f"Number the vertices from 0, or raise vertices={self.vertices}."
            )
        if not 1 <= cost <= self.max_cost:
            raise ValueError(
                f"{name} has cost {cost}, outside 1 to {self.max_cost}. "
                f"Clip the costs, or raise max_cost={self.max_cost}."
            )
        return int(((cost - 1) * self.vertices + low) * self.vertices + high)

    def many(self, edges: Any) -> NDArray[np.uint64]:
        fields = tabular.fields(edges)
        if fields is None:
            edges = tabular.as_list(tabular.column("items", edges))
            columns = _plain_triples(edges)
        elif len(fields) == 3:
            pairs = zip(_FIELDS, fields, strict=True)
            columns = [tabular.numbers(tabular.column(name, field)) for name, field in pairs]
        else:
            raise ValueError(f"edges need three columns (u, v, cost), not {len(fields)}.")
        if not self._admits(columns):  # one at a time, to name the first bad edge
            checked = [self.one(edge, f"items[{i}]") for i, edge in enumerate(tabular.rows(edges))]
            return np.array(checked, np.uint64)
        u, v, cost = (column.astype(np.int64, copy=False) for column in columns)
        codes = ((cost - 1) * self.vertices + np.minimum(u, v)) * self.vertices + np.maximum(u, v)
        return np.asarray(codes).view(np.uint64)

    def could_give(self, codes: NDArray[Any]) -> bool:
        return bool((codes < self.vertices**2 * self.max_cost).all())

    def _admits(self, columns: list[Any]) -> bool:
        limits = (0, self.vertices - 1), (0, self.vertices - 1), (1, self.max_cost)
        return all(
            column is not None
            and len(column) > 0
            and (column.dtype.kind != "f" or (column == np.floor(column)).all())
            and low <= column.min().item()
            and column.max().item() <= high
            for column, (low, high) in zip(columns, limits, strict=True)
        )


def _plain_triples(edges: list[Any]) -> list[Any]:
    """The three columns, if every edge is a triple of Python ints that fit; else three Nones."""
    if set(map(type, edges)) <= {tuple, list} and set(map(len, edges)) == {3}:
        flat = list(chain.from_iterable(edges))
        if set(map(type, flat)) == {int}:
            try:
                return list(np.array(flat, np.int64).reshape(-1, 3).T)
            except OverflowError:
                pass
    return [None] * 3


def sites_of(codes: Ints, vertices: int) -> tuple[Ints, Ints]:
    """The sites at the lower and at the higher end of each edge."""
    lower, high = np.divmod(codes, vertices)
    return lower, lower - lower % vertices + high


@lru_cache(maxsize=16)
def cost_classes(max_cost: int, alpha: float) -> tuple[Ints, Ints] | None:
    """The highest cost in each class, and the whole number that stands for the class.

    Each class is as wide as it can be with that number within a factor `1 +- alpha` of all its costs.
    None means no rounding. Saved sketches rely on these classes, so the rule must never change.

    >>> [part.tolist() for part in cost_classes(20, 0.25)]
    [[1, 2, 4, 8, 14, 20], [1, 2, 3, 6, 11, 18]]
    """
    top, bottom = alpha.as_integer_ratio()
    highest = [0]
    rounded: list[int] = []
    while highest[-1] < max_cost:
        if not alpha or len(rounded) == _MOST_CLASSES:
            return None
        rounded.append(min((highest[-1] + 1) * (bottom + top) // bottom, max_cost))
        highest.append(min(rounded[-1] * bottom // (bottom - top), max_cost))
    return np.array(highest[1:], np.int64), np.array(rounded, np.int64)
