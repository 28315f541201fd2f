"""A table's releases as rows, and as an Arrow table. It reads releases alone."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dpstream._time.units import iso
from dpstream.privacy._tables.question import Question, label_bytes

_ENDS = ("start", "end")


@dataclass(frozen=True)
class Result:
    question: Question
    #: Each window's number, and its sheet's contents.
    windows: Sequence[tuple[int, dict[str, Any]]]
    #: The names of the columns of numbers.
    numbers: list[str]
    #: What is said of the whole: its privacy, or that it has none.
    facts: dict[str, Any]
    #: Other names for some of the `numbers`.
    headings: dict[str, str] = field(default_factory=dict)

    def times(self) -> dict[str, list[int]]:
        """The columns `start` and `end` in microseconds, if there are windows."""
        if (schedule := self.question.schedule) is None:
            return {}
        bounds = [schedule.bounds(k) for k, _ in self.windows]
        counts = [len(sheet["groups"]) for _, sheet in self.windows]
        return {
            name: np.repeat([each[at] for each in bounds], counts).tolist() for at, name in enumerate(_ENDS)
        }

    def labels(self) -> dict[str, list[str]]:
        """The columns of `by`. A byte that is not UTF-8 is spelled out."""
        return {
            name: [_text(group[at]) for _, sheet in self.windows for group in sheet["groups"]]
            for at, name in enumerate(self.question.by)
        }

    def values(self) -> dict[str, list[float]]:
        return {
            self.headings.get(name, name): [x for _, sheet in self.windows for x in sheet["columns"][name]]
            for name in self.numbers
        }

    def metadata(self) -> dict[str, Any]:
        """`bounds` has each metric's bound, and for a series those of each window that has rows."""
        if (schedule := self.question.schedule) is None:
            return self.facts | {"bounds": self.windows[0][1]["bounds"]}
        shown = (
            (map(iso, schedule.bounds(k)), sheet["bounds"]) for k, sheet in self.windows if sheet["bounds"]
        )
        return self.facts | {
            "bounds": [dict(zip(_ENDS, ends, strict=True)) | bounds for ends, bounds in shown]
        }

    def arrow(self) -> Any:
        import pyarrow as pa

        def array(kind: Any, count: int, *buffers: Any) -> Any:  # pa.array() would import pandas
            return pa.Array.from_buffers(kind, count, [None, *map(pa.py_buffer, buffers)])

        columns = {}
        for name, times in self.times().items():
            columns[name] = array(pa.timestamp("us", "UTC"), len(times), np.array(times, np.int64))
        for name, labels in self.labels().items():
            texts = [label.encode() for label in labels]
            offsets = np.cumsum([0, *map(len, texts)], dtype=np.int64)
            large = array(pa.large_string(), len(texts), offsets, b"".join(texts))
            columns[name] = (
                large
                if offsets[-1] >= 2**31
                else array(pa.string(), len(texts), offsets.astype(np.int32), large.buffers()[2])
            )
        for name, values in self.values().items():
            columns[name] = array(pa.float64(), len(values), np.array(values, np.float64))
        metadata = {"dpstream": json.dumps(self.metadata())}
        return pa.Table.from_batches(
            [pa.RecordBatch.from_arrays(list(columns.values()), list(columns), metadata=metadata)]
        )


def _text(part: str) -> str:
    return part if part.isascii() else label_bytes(part).decode("utf-8", "backslashreplace")
