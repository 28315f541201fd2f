"""The public clock of a live series: when it reads, when windows close, and when releases appear."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from dpstream._time.schedule import Schedule
from dpstream._time.units import SECOND, now


@dataclass(frozen=True)
class Clock:
    """Ticks cut each step evenly, at most `interval` apart, and one falls on each window's end + `lateness`.

    >>> clock = Clock(Schedule.of(60, start=0, end=600), lateness=5 * SECOND, interval=25 * SECOND)
    >>> [clock.tick_after(at * SECOND) // SECOND for at in (0, 5, 44, 45)]
    [5, 25, 45, 65]
    """

    schedule: Schedule
    lateness: int
    interval: int

    def _step_at(self, moment: int) -> tuple[int, int, int]:
        """The last deadline by this moment, the time from it to the next, and the ticks in that time."""
        window = self.schedule.ending_by(moment - self.lateness)
        last, coming = (self.schedule.bounds(k)[1] + self.lateness for k in (window, window + 1))
        return last, coming - last, -(-(coming - last) // self.interval)

    def tick_after(self, moment: int) -> int:
        deadline, step, ticks = self._step_at(moment)
        number = -(-(moment + 1 - deadline) * ticks // step)
        return deadline + number * step // ticks

    def run(
        self,
        close: Callable[[int], bool],
        show: Callable[[], None],
        stop: threading.Event,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        """At each tick, `show` what the last one drew. Then `close` reads, and draws up to the time it gets.

        A read that overruns skips ticks, so whatever the load, releases appear on ticks alone. It ends when
        `close` returns True, or on `stop`. Between reads it calls `check` twice a second, which may raise.
        """
        tick = now()
        # The first read starts between ticks, and gets as long as any other.
        _, step, ticks = self._step_at(tick)
        earliest = tick + step // ticks - 1
        while True:
            finished = close(tick - self.lateness)
            tick = self.tick_after(max(now(), tick, earliest))
            while (left := tick - now()) > 0:
                if stop.wait(min(left / SECOND, 0.5)):  # in short waits, since the wall clock can be set
                    return
                check()
            show()
            if finished or stop.is_set():
                return
