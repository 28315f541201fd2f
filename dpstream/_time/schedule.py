"""Which windows there are, and the panes that they are made of. It is all public arithmetic."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

from sketches._core.params import whole

from .units import FIRST, LAST, Times, duration, instant, iso, spell

MAX_WINDOWS = 100_000
_FAR = 2 * (LAST - FIRST)  # beyond the number of any window, and far from overflow

_Ints = TypeVar("_Ints", int, Times)


@dataclass(frozen=True)
class Schedule:
    """Window k is [origin + k step, origin + k step + span), in microseconds, for `first <= k < stop`.

    Panes are cut wherever a window starts or ends: one a step if `step` divides `span`, and otherwise two.

    >>> weeks = Schedule.of("7d", "1d", "2024-01-01", "2024-02-01")
    >>> len(weeks.windows), weeks.overlap, weeks.panes_of(3), weeks.label(0)
    (25, 7, range(3, 10), '2024-01-01T00:00:00Z/2024-01-08T00:00:00Z')
    """

    span: int
    step: int
    origin: int
    first: int = -_FAR
    stop: int = _FAR

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = 1 if name in ("span", "step") else -_FAR
            object.__setattr__(self, name, whole(name, value, at_least=least, at_most=_FAR))
        if self.span > MAX_WINDOWS * self.step:
            raise ValueError(
                f"span {spell(self.span)} is more than {MAX_WINDOWS:,} steps of {spell(self.step)}. "
                "Use a longer step."
            )

    @classmethod
    def of(cls, span: Any, step: Any = None, start: Any = None, end: Any = None) -> "Schedule":
        """The windows within [start, end), from users' values. `step` defaults to `span`.

        The first starts at `start`. Without one the last ends at `end`, and without both they start at
        multiples of `step` from 1970.
        """
        span = duration("span", span)
        step = span if step is None else duration("step", step)
        start = None if start is None else instant("start", start)
        end = None if end is None else instant("end", end)
        if start is None:
            return cls(span, step, 0) if end is None else cls(span, step, end - span, stop=1)
        if end is None:
            return cls(span, step, start, first=0)
        if end - start < span:
            raise ValueError(
                f"no window of {spell(span)} fits between start {iso(start)} and end {iso(end)}. "
                "Use a later end or a shorter span."
            )
        return cls(span, step, start).cut(0, (end - start - span) // step + 1)

    def cut(self, first: int, stop: int) -> "Schedule":
        """These windows only. It refuses more than MAX_WINDOWS, which keeps panes below four times that."""
        if stop - first > MAX_WINDOWS:
            raise ValueError(
                f"from {iso(self.bounds(first)[0])} to {iso(self.bounds(stop - 1)[1])} there are "
                f"{stop - first:,} windows, and the most is {MAX_WINDOWS:,}. Use a longer step, or a start "
                "and an end that are closer."
            )
        return replace(self, first=first, stop=stop)

    @property
    def windows(self) -> range:
        return range(self.first, self.stop)

    @property
    def open_ends(self) -> tuple[bool, bool]:
        """Whether it goes on for ever into the past, and into the future."""
        return self.first == -_FAR, self.stop == _FAR

    @property
    def overlap(self) -> int:
        """The most windows that hold one instant."""
        return min(-(-self.span // self.step), len(self.windows))

    def bounds(self, window: int) -> tuple[int, int]:
        start = self.origin + window * self.step
        return start, start + self.span

    def label(self, window: int) -> str:
        return "/".join(map(iso, self.bounds(window)))

    def starting_by(self, time: int) -> int:
        """The last window that starts at or before `time`, whether or not it is scheduled."""
        return (time - self.origin) // self.step

    def ending_by(self, time: int) -> int:
        """The last window that ends at or before `time`, whether or not it is scheduled."""
        return self.starting_by(time - self.span)

    @property
    def _stride(self) -> int:
        return 2 if self.span % self.step else 1

    @property
    def panes_each(self) -> int:
        """The number of panes in a window."""
        return self._stride * (self.span // self.step) + self._stride - 1

    @property
    def pane_count(self) -> int:
        """The number of panes that lie in some window."""
        return (len(self.windows) - 1) * min(self._stride, self.panes_each) + self.panes_each

    def pane_of(self, time: _Ints) -> _Ints:
        since = time - self.origin
        steps = since // self.step
        if self._stride == 1:
            return steps
        return 2 * steps + (since - steps * self.step >= self.span % self.step)

    def panes_of(self, window: int) -> range:
        return range(window * self._stride, window * self._stride + self.panes_each)

    def windows_of(self, pane: int) -> range:
        """The scheduled windows that hold a pane."""
        first = (pane - self.panes_each) // self._stride + 1
        return range(max(first, self.first), min(pane // self._stride + 1, self.stop))

    def holds(self, panes: Times) -> Any:
        """For each pane, whether some scheduled window holds it."""
        held = (panes >= self.panes_of(self.first).start) & (panes < self.panes_of(self.stop - 1).stop)
        return held & (panes % 2 == 0) if self.span < self.step else held
