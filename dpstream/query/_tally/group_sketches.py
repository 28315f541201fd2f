"""One sketch, or one set of windows, for each group that has had an event.

They all come from one prototype. So a group's sketch depends on the seed and on its own events alone.
"""

from typing import Any

import numpy as np

from dpstream._time.units import Times
from sketches._core.input.events import Events
from sketches._core.params import whole
from sketches._core.protocols import Reading

from .kernels import Ints


class GroupSketches:
    """The `prototype` is a sketch, a window by count, or the `ScheduledWindows` of a series."""

    def __init__(self, prototype: Any) -> None:
        self._prototype = prototype
        self._by_code: dict[int, Any] = {}

    def _of(self, code: int, first_live: int) -> Any:
        if code not in self._by_code:
            self._by_code[code] = self._prototype.empty_like()
            if first_live:
                self._by_code[code].expire(first_live)
        return self._by_code[code]

    def add(self, events: Events, groups: Ints, times: Times | None, first_live: int) -> None:
        order = np.argsort(groups, kind="stable")  # a longest increasing subsequence depends on the order
        codes, starts = np.unique(groups[order], return_index=True)
        for code, places in zip(codes.tolist(), np.split(order, starts[1:]), strict=False):
            self._of(code, first_live).add_checked(
                events.take(places), None if times is None else times[places]
            )

    def merge(self, other: "GroupSketches", first_live: int) -> None:
        for code, sketch in other.saved():
            self._of(code, first_live).merge(sketch)

    def expire(self, window: int) -> None:
        for sketch in self._by_code.values():
            sketch.expire(window)
        self._by_code = {code: sketch for code, sketch in self._by_code.items() if sketch.nbytes}

    def reading(self, code: int, window: int | None) -> Reading:
        sketch = self._by_code.get(code) or self._prototype.empty_like()
        reading: Reading = sketch.reader(None)[1]() if window is None else sketch.reading(window)
        return reading

    @property
    def nbytes(self) -> int:
        return sum(sketch.nbytes for sketch in self._by_code.values())

    def saved(self) -> list[tuple[int, Any]]:
        return sorted(self._by_code.items())

    def load(self, saved: list[tuple[int, Any]]) -> None:
        for code, sketch in saved:
            if type(sketch) is not type(self._prototype):
                raise ValueError("a group's sketch is not of its metric's kind")
            self._by_code[whole("a group's code", code)] = sketch
