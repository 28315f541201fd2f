"""A table's exact values, with no bounds and no noise. Only `--no-privacy` asks for them."""

from itertools import accumulate, pairwise

import numpy as np

from dpstream.metrics import Sketched
from dpstream.privacy._tables.estimates import in_order
from dpstream.privacy._tables.question import Label
from dpstream.privacy._tables.slots import Frame, window_frame

from .._table_result import Result
from .kernels import KEY, SLOT
from .tally import Tally


def plain_result(tally: Tally, windows: range | None = None) -> Result:
    question, reader = tally.question, tally.reader()
    if windows is None:
        windows = range(1) if question.schedule is None else question.schedule.windows
    frames = [window_frame(question, k) for k in windows]
    groups = [question.groups] * len(frames) if question.groups is not None else _occupied(tally, frames)
    frames = [frame._replace(groups=each) for frame, each in zip(frames, groups, strict=True)]
    values = {
        name: [
            float(tally.sketch(name, f.number, group).raw_estimate()) for f in frames for group in f.groups
        ]
        if isinstance(metric, Sketched)
        else reader.plain(frames, metric).tolist()
        for name, metric in question.metrics.items()
    }
    sheets = [
        (
            frame.number,
            {"groups": frame.groups, "columns": {n: v[a:b] for n, v in values.items()}, "bounds": {}},
        )
        for frame, (a, b) in zip(frames, pairwise([0, *accumulate(map(len, groups))]), strict=True)
    ]
    return Result(question, sheets, list(question.metrics), {"private": False})


def _occupied(tally: Tally, frames: list[Frame]) -> list[list[Label]]:
    """The groups in which some total is not 0."""
    pairs = {
        pair for rows in tally.reader().occupied(frames) for pair in map(tuple, rows[:, [SLOT, KEY]].tolist())
    }
    labels = tally.labels(np.array([code for _, code in pairs], np.int64))
    groups: list[list[Label]] = [[] for _ in frames]
    for place, code in sorted(pairs, key=lambda pair: in_order(labels[pair[1]])):
        groups[place].append(labels[code])
    return groups
