"""What a run says about its rows. None of it has noise, so a private run says nothing unless asked."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from dpstream.replay._errors import RowWarning
from dpstream.replay._log import Counted

from .._output import note


@contextmanager
def row_warnings(*, shown: bool) -> Iterator[None]:
    """Read a log inside this. A warning that one row can cause would show that the row is there."""
    with warnings.catch_warnings():
        if not shown:
            warnings.simplefilter("ignore", RowWarning)
        yield


def in_words(log: Counted) -> str:
    excluded = f", {log.excluded:,} left out by --where" * bool(log.excluded)
    return f"{log.rows:,} rows read, {log.skipped:,} skipped, {log.clipped:,} clipped{excluded}."


def report_rows(log: Counted, *, private: bool, asked: bool) -> None:
    if asked or (not private and (log.skipped or log.clipped or (log.excluded and not log.rows))):
        note(f"Not private: {in_words(log)}")
        if log.first_skipped:
            note(f"The first skipped: {log.first_skipped}")
