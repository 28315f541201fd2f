"""Feeding a log to a sketch or a private query, with checkpoints on the way."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from dpstream.replay import Batch, Log, LogError
from dpstream.replay._position import Position

from .checkpoint import Checkpoint, Target, summary_of


def items_of(batch: Batch) -> Any:
    columns = (batch.keys, batch.values, batch.edges)
    return next((column for column in columns if column is not None), np.zeros(len(batch), np.int64))


def add_events(summary: Any, batch: Batch) -> None:
    times = {} if batch.times is None else {"times": batch.times}
    summary.update_many(items_of(batch), batch.weights, **times)


def feed(
    log: Log,
    target: Target,
    checkpoint: Checkpoint | None,
    every: float,
    advanced: Callable[[], None],
    *,
    still_growing: bool,
    add: Callable[[Any, Batch], None] = add_events,
) -> None:
    """Feed every batch, saving at most once in `every` seconds and at the end.

    A last row with no line end is never saved, since its writer may not have finished it. If the log is
    `still_growing` it is not fed either: its two readings could reach two sets of windows for one payment.
    Only the last file can be growing, and only its last row may wait, so no row decides whether others count.
    In a folder none waits, since one row can add a file, and so change which is the last.
    """
    position = None if checkpoint is None else checkpoint.position
    due = time.monotonic() + every

    def save() -> None:
        nonlocal due
        if checkpoint is not None and position != checkpoint.position:
            checkpoint.save(target, position)
            due = time.monotonic() + every

    unfinished: list[Batch] = []
    for batch in log:
        unfinished.append(batch)
        if not batch.provisional or (still_growing and not _must_wait(batch, log)):
            while unfinished:
                add(summary_of(target), unfinished.pop(0))
            position = batch.position
            if time.monotonic() >= due:
                save()
        advanced()
    if not unfinished:
        position = log.position or position
    save()
    for batch in [] if still_growing else unfinished:
        add(summary_of(target), batch)


def _must_wait(batch: Batch, log: Log) -> bool:
    if not log.in_last_file:
        return False
    if Position.load(batch.position, len(log.files), len(log.files)).files[-1].unfinished == "quote":
        raise LogError(
            "a quote is still open at the end, and --until cannot tell whether the lines after it are rows. "
            "Wait until the cell is written, or mend the quote, or run without --quoting multiline.",
            file=log.files[-1],
        )
    return True
