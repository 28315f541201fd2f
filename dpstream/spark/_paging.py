"""When to stop reading sources that may hand out a page at a time, and do not say where they end.

A source that answers "nothing new" has given all that it held when the read began. A busy one may never say
so, and its offsets mean nothing to us. It is taken to have caught up when three things hold together:

1. The read has lasted an eighth of `patience`.
2. Its last page was shorter than an earlier one of this read.
3. That micro-batch had no event for the windows that are about to close.

If a source gives all that it has, or all up to a fixed number of rows, then 2 proves that it has caught up.
So all that it held is counted, whatever any event does to 3, which can only make the read longer. If its
pages vary in size while it has more, nothing can prove it, and 1 and 3 only make a mistake unlikely.
"""

from collections.abc import Iterable
from typing import Any

_SHARE_OF_PATIENCE = 1 / 8


class Paging:
    """One read of `sources`, which are places in a progress report. Times are in seconds."""

    def __init__(self, sources: Iterable[int], patience: float) -> None:
        self._longest = dict.fromkeys(sources, 0)  # page so far, for each source that may still be behind
        self.least = patience * _SHARE_OF_PATIENCE
        self.inferred = False

    @property
    def caught_up(self) -> bool:
        return not self._longest

    def note(self, reports: list[dict[str, Any]], elapsed: float, had_due_events: bool) -> None:
        """Take the sources' reports on a micro-batch that was planned and finished during this read."""
        for source, longest in list(self._longest.items()):
            report = reports[source]
            if report["startOffset"] == report["endOffset"]:
                del self._longest[source]
            elif 0 < report["numInputRows"] < longest and elapsed >= self.least and not had_due_events:
                del self._longest[source]
                self.inferred = True
            else:
                self._longest[source] = max(longest, report["numInputRows"])
