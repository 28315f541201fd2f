"""Every window of a schedule, with no noise: the state of a private series, and the plain answers to one."""

from datetime import datetime
from typing import Any, Self

from dpstream._time.schedule import Schedule
from dpstream._time.units import FIRST, LAST, Times, as_datetime, instant, iso, now
from sketches._core.input.events import Events
from sketches._core.params import whole
from sketches._core.protocols import Reading, State
from sketches._core.sketch import Sketch

from ._store import as_sketch
from ._window import Window, time_store


class ScheduledWindows(Window):
    """The windows within [start, end). A `start` or `end` that is left out comes from the events.

    An `endless` one is for a stream that goes on. So that wrong dates cannot fill memory, it drops an event
    that is more than `schedule.lead` ahead of both the machine's clock and the oldest window that it keeps.

    >>> from sketches import Sum
    >>> days = ScheduledWindows(Sum(), span="1d")
    >>> days.update_many("a b c".split(), times=["2024-01-03T09:00", "2024-01-01T12:00", "2024-01-03"])
    >>> [(start.day, value) for start, _, value in days.estimates()]
    [(1, 1.0), (2, 0.0), (3, 2.0)]
    """

    saved_as = "ScheduledWindows"
    #: The earliest and latest times so far, kept only where the schedule lacks a start or an end.
    _seen: tuple[int, ...] = ()
    #: The start of the oldest window that it, or the one that it is an empty copy of, has not expired.
    _reached = FIRST

    def __init__(
        self,
        sketch: Any,
        *,
        span: Any,
        step: Any = None,
        start: Any = None,
        end: Any = None,
        calendar: Any = None,
        endless: bool = False,
    ) -> None:
        sketch, schedule = as_sketch(sketch), Schedule.of(span, step, start, end, calendar)
        if endless and schedule.open_ends != (False, True):
            raise TypeError("endless windows need a start, and no end.")
        options: State = {"span": schedule.span_text, "step": schedule.step_text}
        ends = {"start": start, "end": end}
        options |= {name: iso(instant(name, at, calendar)) for name, at in ends.items() if at is not None}
        options |= {"calendar": schedule.calendar} if schedule.calendar else {}
        options |= {"endless": True} if endless else {}
        self._adopt(sketch, time_store(sketch, schedule), options)

    @property
    def schedule(self) -> Schedule:
        return self._clocked().schedule

    @property
    def prototype(self) -> Sketch:
        """The empty sketch that every pane or open window is a copy of."""
        return self._store.sketch

    def reading(self, window: int) -> Reading:
        """One window, which is not expired by being read."""
        return self._reading(window)

    def expire(self, window: int) -> None:
        """Forget whatever only the windows before this one need."""
        with self.state_lock:
            self._clocked().expire(window)
            if self._drops_ahead:
                self._reached = max(self._reached, self.schedule.bounds(window)[0])

    def _horizon(self) -> int:
        return max(min(now() + self.schedule.lead, LAST + 1), self._sure_before())

    def _sure_before(self) -> int:
        if not self._drops_ahead:
            return LAST + 1
        if self._reached == FIRST:
            self._reached = self.schedule.bounds(0)[0]
        return min(self._reached + self.schedule.lead, LAST + 1)

    def empty_like(self) -> Self:
        copy: Self = super().empty_like()
        copy._reached = self._reached
        return copy

    def estimates(self) -> list[tuple[datetime, datetime, float]]:
        """Each window's start, end and estimate, which is NOT private. Nothing expires.

        Without a start, the first window starts in the step of the earliest event. Without an end, the last
        is the first that ends after the latest event.
        """
        with self.state_lock:
            self._flush()
            schedule = self.schedule
            first, stop = schedule.first, schedule.stop
            no_start, no_end = schedule.open_ends
            if (no_start or no_end) and not self._seen:
                return []
            if no_start:
                first = min(schedule.starting_by(self._seen[0]), stop - 1)
            if no_end:
                stop = max(schedule.ending_by(self._seen[1]) + 1, first) + 1
            bounds = ((k, *schedule.bounds(k)) for k in schedule.cut(first, stop).windows)
            return [
                (as_datetime(a), as_datetime(b), float(self._reading(k).raw_estimate())) for k, a, b in bounds
            ]

    def _add(self, events: Events, times: Times | None) -> None:
        super()._add(events, times)
        if times is not None and any(self.schedule.open_ends):
            self._see(int(times.min()), int(times.max()))

    def _see(self, *times: int) -> None:
        if times:
            self._seen = min(*times, *self._seen), max(*times, *self._seen)

    def merge(self, other: Self) -> None:
        with self.state_lock:
            super().merge(other)
            self._see(*other._seen)

    def saved_state(self) -> State:
        return (
            super().saved_state()
            | {"seen": self._seen}
            | ({"reached": self._reached} if self._drops_ahead else {})
        )

    @classmethod
    def restored(cls, state: State) -> Self:
        windows: Self = super().restored(state)
        windows._see(*(whole("a time", time) for time in state["seen"]))
        windows._reached = whole("reached", state.get("reached", FIRST))
        return windows
