"""Releasing a series in stages, since one without an end may be any number of windows behind."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

from dpstream._time.schedule import Schedule
from dpstream._time.units import as_datetime
from dpstream.query._scheduled_engine import ScheduledEngine, cutoff

from .._options import UsageError
from .checkpoint import Checkpoint

STAGE = 10_000  # windows


def check_end(end: str | None, until: str | None, follow: bool) -> None:
    if end is None and until is None and not follow:
        raise UsageError(
            "the series needs a public --end: taken from a log, it would reveal events. To run without one, "
            "pass --follow, or --until with a --checkpoint."
        )


def stages(schedule: Schedule, first: int, until: int) -> Iterator[range]:
    """The windows from `first` on that end by `until`."""

    def stop_at(time: int) -> int:
        return min(schedule.ending_by(time) + 1, schedule.stop)

    while first < (last := stop_at(until)):
        # By way of its end, which a window shares with the next if a zone's clocks skipped that one.
        stop = stop_at(schedule.bounds(min(first + STAGE, last) - 1)[1])
        yield range(first, stop)
        first = stop


def release_until(
    engine: ScheduledEngine[Any],
    until: str | None,
    show: Callable[[Any], None],
    checkpoint: Checkpoint | None,
    *,
    at_once: bool,
) -> None:
    """Have `show` release and print up to a time. For a file, which each stage would replace, `at_once`."""
    if checkpoint is None or not engine.publisher.endless:
        show(until)
        return
    schedule = engine.schedule
    parts = list(stages(schedule, engine.publisher.first_unforgotten(), cutoff(schedule, until)))
    if not parts:
        show(until)
    for windows in parts[-1:] if at_once else parts:
        show(as_datetime(schedule.bounds(windows[-1])[1]))
        sys.stdout.flush()
        checkpoint.shown = max(checkpoint.shown, windows.stop)
        checkpoint.save(engine, checkpoint.position)  # which lets go of the windows that were only repeated
