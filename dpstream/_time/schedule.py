"""Which windows there are, and the panes that they are made of. It is all public arithmetic."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

from sketches._core.params import brief, whole

from .lengths import Length
from .ruler import CLOCK, ELAPSED, LONGEST_MONTH, MONTHS, Ints, Ruler
from .units import FIRST, LAST, Times, instant, iso
from .zones import zone_name

MAX_WINDOWS = 100_000
_FAR = 2 * (LAST - FIRST)  # beyond the number of any window, and far from overflow
_NUMBERS = ("span", "step", "origin", "first", "stop")


@dataclass(frozen=True)
class Schedule:
    """Window k is [origin + k step, origin + k step + span), for `first <= k < stop`.

    Those are positions on its `ruler`: microseconds since 1970, unless local days or months are counted. The
    methods take and give times, which are always such microseconds. Panes are cut wherever a window starts or
    ends: one a step if `step` divides `span`, and otherwise two.

    >>> weeks = Schedule.of("7d", "1d", "2024-01-01", "2024-02-01")
    >>> len(weeks.windows), weeks.overlap, weeks.panes_of(3), weeks.label(0)
    (25, 7, range(3, 10), '2024-01-01T00:00:00Z/2024-01-08T00:00:00Z')
    >>> [iso(time) for time in Schedule.of("1mo", start="2024-01-01", calendar="Europe/Berlin").bounds(2)]
    ['2024-02-29T23:00:00Z', '2024-03-31T22:00:00Z']
    """

    span: int
    step: int
    origin: int
    first: int = -_FAR
    stop: int = _FAR
    calendar: str | None = None
    kind: str = ELAPSED
    into_month: int = 0

    def __post_init__(self) -> None:
        for name in _NUMBERS:
            least = 1 if name in ("span", "step") else -_FAR
            object.__setattr__(self, name, whole(name, getattr(self, name), at_least=least, at_most=_FAR))
        whole("into_month", self.into_month, at_least=0, at_most=LONGEST_MONTH - 1)
        if self.kind not in ((ELAPSED, CLOCK, MONTHS) if zone_name(self.calendar) else (ELAPSED,)):
            raise ValueError(f"a schedule cannot count {brief(self.kind)} under calendar {self.calendar}.")
        if self.span > MAX_WINDOWS * self.step:
            raise ValueError(
                f"span {self.span_text} is more than {MAX_WINDOWS:,} steps of {self.step_text}. "
                "Use a longer step."
            )

    @classmethod
    def of(
        cls, span: Any, step: Any = None, start: Any = None, end: Any = None, calendar: Any = None
    ) -> "Schedule":
        """The windows within [start, end), from users' values. `step` defaults to `span`.

        The first starts at `start`. Without one the last ends at `end`, and without both they start at
        multiples of `step` from 1970. If `span` or `step` is in local days, both go by the local clock.
        """
        calendar = zone_name(calendar)
        length = Length.of("span", span, calendar)
        stride = length if step is None else Length.of("step", step, calendar)
        if (length.kind == MONTHS) != (stride.kind == MONTHS):
            raise ValueError(
                f"span is {length.text(calendar)} and step is {stride.text(calendar)}, but months differ in "
                "length, so both or neither must be in months. For about a month, use 30d."
            )
        kind = stride.kind if length.kind == ELAPSED else length.kind
        name, anchor = ("end", end) if start is None and end is not None else ("start", start)
        ruler, origin = Ruler.through(kind, calendar, name, "1970-01-01" if anchor is None else anchor)
        schedule = cls(length.size, stride.size, origin, -_FAR, _FAR, calendar, kind, ruler.into_month)
        if start is None:
            return schedule if end is None else replace(schedule, origin=origin - length.size, stop=1)
        if end is None:
            return replace(schedule, first=0)
        end = instant("end", end, calendar)
        if schedule.ending_by(end) < 0:
            raise ValueError(
                f"no window of {schedule.span_text} fits between start {iso(schedule.bounds(0)[0])} and end "
                f"{iso(end)}. Use a later end or a shorter span."
            )
        return schedule.cut(0, schedule.ending_by(end) + 1)

    @classmethod
    def around(cls, span: Any, step: Any, origin: Any, calendar: Any) -> "Schedule":
        """Windows for ever in both directions, one of which ends at `origin`."""
        instant("origin", origin)  # so that an error has the right name
        one = cls.of(span, step, None, origin, calendar)
        return replace(one, origin=one.origin % one.step, stop=_FAR)

    def saved(self) -> tuple[Any, ...]:
        """The constructor's arguments."""
        return astuple(self) if self.calendar else astuple(self)[: len(_NUMBERS)]

    @cached_property
    def ruler(self) -> Ruler:
        return Ruler(self.kind, self.calendar or "UTC", self.into_month)

    @property
    def span_text(self) -> str:
        return Length(self.span, self.kind).text(self.calendar)

    @property
    def step_text(self) -> str:
        return Length(self.step, self.kind).text(self.calendar)

    @cached_property
    def lead(self) -> int:
        """How far ahead a series without an end keeps events: as far as one with an end could reach."""
        return (MAX_WINDOWS * self.step + self.span) * (LONGEST_MONTH if self.kind == MONTHS else 1)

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

    def _positions(self, window: int) -> tuple[int, int]:
        start = self.origin + window * self.step
        return start, start + self.span

    def bounds(self, window: int) -> tuple[int, int]:
        """Its start and end, which are equal if a zone's clocks skipped all of it."""
        start, end = self._positions(window)
        return self.ruler.instant(start), self.ruler.instant(end)

    def label(self, window: int) -> str:
        """The name that its release is kept under.

        Local days and months are named by the local clock. A name in UTC would change with the zone's rules,
        and the window would be released again.
        """
        return "/".join(map(self.ruler.text, self._positions(window)))

    def starting_by(self, time: int) -> int:
        """The last window that starts at or before `time`, whether or not it is scheduled."""
        return (self.ruler.position(time) - self.origin) // self.step

    def ending_by(self, time: int) -> int:
        """The last window that ends at or before `time`, whether or not it is scheduled."""
        return (self.ruler.position(time) - self.span - self.origin) // self.step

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

    def pane_of(self, time: Ints) -> Ints:
        return self.pane_at(self.ruler.position(time) - self.origin)

    def pane_at(self, since: Ints) -> Ints:
        """The pane that lies this many positions after the origin."""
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
