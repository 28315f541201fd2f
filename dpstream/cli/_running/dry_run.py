"""`--dry-run`: how a log is read, shown before anything is spent on it."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dpstream._time.schedule import Schedule
from dpstream._time.units import iso
from dpstream.replay import Batch, Log, LogError
from dpstream.replay._cells._keys import key_bytes
from dpstream.replay._request import choices

from .._output import printable
from .counts import in_words
from .progress import progress

Roles = Mapping[str, Sequence[str | int]]
_SAMPLE_ROWS = 5
_FIELDS = {"key": "keys", "user": "users", "by": "groups", "weight": "weights", "value": "values"}
_FIELDS |= {"time": "times", "edge": "edges", "metric": "amounts"}


def dry_run(log: Log, roles: Roles, schedule: Schedule | None = None, *, as_json: bool = False) -> None:
    """Read the whole log and describe it. `roles` has the list of columns that `read_log` got for each role.

    What would stop a real run is raised, after a description of the rows before it.
    """
    sample: list[dict[str, Any]] = []
    times = _Times(schedule)
    stopped = None
    try:
        with log, progress(log) as advanced:
            for batch in log:
                sample += _rows(batch, roles, _SAMPLE_ROWS - len(sample))
                if batch.times is not None:
                    times.add(batch.times.view(np.int64))
                advanced()
    except LogError as error:
        stopped = error
    offered = (str(part) for columns in roles.values() for column in columns for part in choices(column)[1:])
    facts = {
        "private": False,
        "complete": stopped is None,
        "files": len(log.files),
        "read_as": dict(Counter(log.readings.values())),
        "sample": sample,
        "rows": log.rows,
        "skipped": log.skipped,
        "clipped": log.clipped,
        "excluded": log.excluded,
        "first_skipped": log.first_skipped and str(log.first_skipped),
        "unused_alternatives": [name for name in dict.fromkeys(offered) if name not in log.alternatives],
        **times.facts(),
    }
    print(json.dumps(facts) if as_json else "\n".join(_described(facts, log)))
    if stopped is not None:
        raise stopped


def _rows(batch: Batch, roles: Roles, count: int) -> list[dict[str, Any]]:
    """The first rows as they were understood, by flag and column."""
    columns: dict[str, list[Any]] = {}
    for role, names in roles.items() if count > 0 else ():
        field = getattr(batch, _FIELDS[role])[:count]
        if role == "time":
            names, cells = [",".join(map(str, names))], [list(map(iso, field.view(np.int64).tolist()))]
        elif isinstance(field, np.ndarray):
            cells = field.reshape(len(field), -1).T.tolist()
        else:
            cells = [list(map(_text, column.to_pylist())) for column in field.columns]
        columns |= {f"--{role} {name}": values for name, values in zip(names, cells, strict=True)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _text(key: str | bytes) -> str:
    return key_bytes(key).decode(errors="backslashreplace")


class _Times:
    def __init__(self, schedule: Schedule | None) -> None:
        self._schedule = schedule
        self._ends: list[int] = []
        self._outside = 0
        self._panes: set[int] = set()  # those with rows, if the windows can be counted

    def add(self, times: Any) -> None:
        self._ends = [min([int(times.min()), *self._ends]), max([int(times.max()), *self._ends])]
        if self._schedule is not None:
            panes = self._schedule.pane_of(times)
            held = self._schedule.holds(panes)
            self._outside += int(np.count_nonzero(~held))
            if not any(self._schedule.open_ends):
                self._panes.update(np.unique(panes[held]).tolist())

    def facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = dict(zip(("earliest", "latest"), map(iso, self._ends), strict=False))
        if (schedule := self._schedule) is None:
            return facts
        facts["outside"] = self._outside
        if not any(schedule.open_ends):
            windows = schedule.windows
            filled, reached = 0, windows.start
            for holding in map(schedule.windows_of, sorted(self._panes)):
                filled, reached = filled + len(range(max(holding.start, reached), holding.stop)), holding.stop
            facts |= {"windows": len(windows), "empty_windows": len(windows) - filled}
            facts |= {
                "start": iso(schedule.bounds(windows[0])[0]),
                "end": iso(schedule.bounds(windows[-1])[1]),
            }
        return facts


def _described(facts: dict[str, Any], log: Log) -> Iterator[str]:
    yield "A dry run: this is not private, and nothing was spent or saved."
    for reading, files in facts["read_as"].items():
        yield f"{files:,} of {facts['files']:,} files read as {reading}."
    if sample := facts["sample"]:
        table = [
            [printable(name) for name in sample[0]],
            *([_cell(c) for c in row.values()] for row in sample),
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        yield from ["", *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table), ""]
    if not facts["complete"]:
        yield "A real run would stop at the error below."
        return
    yield in_words(log)
    if facts["first_skipped"]:
        yield printable(f"The first skipped: {facts['first_skipped']}")
    for name in facts["unused_alternatives"]:
        yield f"No row took its cell from {name!r}."
    if "earliest" in facts:
        yield f"The times run from {facts['earliest']} to {facts['latest']}."
    if "windows" in facts:
        yield (
            f"The {facts['windows']:,} windows run from {facts['start']} to {facts['end']}, and "
            f"{facts['empty_windows']:,} of them are empty."
        )
    if "outside" in facts:
        yield f"{facts['outside']:,} rows are outside every window."
    if facts["rows"] == facts.get("outside", 0):
        yield "No row would count, so a private run would spend its budget on noise alone."


def _cell(value: Any) -> str:
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 50 else text[:47] + "..."
