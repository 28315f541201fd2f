"""Reading the totals for a release: cut them into pieces, bound each piece, and add up by group.

Every answer is a sum over users, so the answers for disjoint sets of users can be added up afterwards.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import NamedTuple, TypeVar

import numpy as np

from dpstream.metrics import Mean, Users
from dpstream.privacy._tables import bounding
from dpstream.privacy._tables.allotment import Measure, Tallied, Vote
from dpstream.privacy._tables.bounding import Floats
from dpstream.privacy._tables.question import Label, Question
from dpstream.privacy._tables.slots import Frame
from sketches._core.kernels.threads import in_parallel

from .kernels import GROUP, KEY, SLOT, Index, Ints, add_at, run_starts, settled
from .layout import Layout

_Result = TypeVar("_Result")
#: Places, and for each vector what to add at them.
_Sums = tuple[Ints, list[Ints]]

_NO_WIDE = np.empty(0, np.int64)
_WORTH_A_THREAD = 8192  # rows


class _Pieces(NamedTuple):
    rows: Ints
    #: For each row, the place of its frame.
    frames: Ints
    offsets: Ints


class Reader:
    """`blocks` gives all the rows, those of one user together. `codes` gives the codes of some groups."""

    def __init__(
        self,
        question: Question,
        layout: Layout,
        blocks: Callable[[], Iterable[Ints]],
        codes: Callable[[Sequence[Label]], Ints],
    ) -> None:
        self._question, self._layout, self._blocks, self._codes = question, layout, blocks, codes
        self._single = not question.user

    def votes(self, frames: Sequence[Frame], vote: Vote) -> Iterator[Ints]:
        """Rows of a group's code, a frame's place, 0 and some points. One pair may come in several blocks."""
        bounds = np.full(len(frames), vote.bound)

        def cast(rows: Ints, places: Ints) -> Ints:
            pieces = self._pieces(rows, places, not self._single)
            rows, present = pieces.rows, self._layout.presence(pieces.rows)
            if self._single:
                present *= self._layout.counts(rows)
            else:
                users, groups = (np.ascontiguousarray(rows[:, column]) for column in (KEY, GROUP))
                bounding.keep_few(present, pieces.offsets, users, groups, vote.most)
            points = self._bounded(pieces, present, bounds, vote.power)
            return settled(
                np.column_stack([rows[:, GROUP], pieces.frames, np.zeros_like(points), points]), _NO_WIDE
            )

        return self._each(frames, cast)

    def exceeding(self, frames: Sequence[Frame], measures: Sequence[Measure]) -> list[Ints]:
        def count(measure: Measure, pieces: _Pieces, cells: Ints) -> _Sums:
            rows, width = pieces.rows, len(measure.candidates) + 1
            if self._single:
                places, counts = (
                    self._layout.places(rows, measure.name),
                    self._layout.counts(rows) * (cells >= 0),
                )
            else:
                norms = bounding.norms(
                    self._sizes(rows, measure.metric, cells), pieces.offsets, measure.power
                )
                places, counts = np.searchsorted(measure.candidates, norms), np.ones(len(norms), np.int64)
            return pieces.frames[pieces.offsets[:-1]] * width + np.clip(places, 0, width - 1), [counts]

        shapes = [(1, len(frames) * (len(measure.candidates) + 1)) for measure in measures]
        found = self._added(frames, measures, shapes, count)
        return [np.cumsum(each.reshape(len(frames), -1)[:, :0:-1], axis=1)[:, ::-1] for each in found]

    def sums(
        self, frames: Sequence[Frame], measures: Sequence[Measure], bounds: Sequence[Floats]
    ) -> list[Ints]:
        its_bounds = dict(zip(measures, bounds, strict=True))

        def bound(measure: Measure, pieces: _Pieces, cells: Ints) -> _Sums:
            sizes = self._sizes(pieces.rows, measure.metric, cells)
            points = self._bounded(pieces, sizes, its_bounds[measure], measure.power)
            if not isinstance(measure.metric, Mean):
                return cells, [points]
            sums = self._layout.centred_sums(pieces.rows, measure.metric)
            return cells, [points, bounding.centred(points, sizes, sums)]

        count = sum(len(frame.groups) for frame in frames)
        return self._added(frames, measures, [(len(measure.noises), count) for measure in measures], bound)

    def occupied(self, frames: Sequence[Frame]) -> Iterator[Ints]:
        """Rows of a group's code and a frame's place, wherever some total is not 0. Not for a release."""

        def pairs(rows: Ints, places: Ints) -> Ints:
            pieces = self._pieces(rows, places, not self._single)
            return settled(
                np.column_stack([pieces.rows[:, GROUP], pieces.frames, 0 * pieces.frames]), _NO_WIDE
            )

        return self._each(frames, pairs)

    def plain(self, frames: Sequence[Frame], metric: Tallied) -> Floats:
        """The exact values in every frame's groups, with no bounds. A mean of no rows is NaN."""
        sums, index = np.zeros((2, sum(len(frame.groups) for frame in frames))), self._index(frames)
        for pieces in self._each(frames, partial(self._pieces, across=not self._single)) if sums.size else ():
            cells = index.places(pieces.frames, pieces.rows[:, GROUP])
            np.add.at(sums[0], cells, self._sizes(pieces.rows, metric, cells))
            if isinstance(metric, Mean):
                np.add.at(sums[1], cells, self._layout.centred_sums(pieces.rows, metric) * (cells >= 0))
        if not isinstance(metric, Mean):
            return np.asarray(sums[0])
        means = np.divide(sums[1], sums[0], out=np.full(sums.shape[1], np.nan), where=sums[0] > 0)
        return np.asarray((metric.low + metric.high) / 2 + means * (metric.high - metric.low) / 2)

    def _sizes(self, rows: Ints, metric: Tallied, cells: Ints) -> Floats:
        """What is bounded. A group that is not shown takes none of a user's norm."""
        sizes = self._layout.sizes(rows, metric)
        return np.where(cells >= 0, sizes > 0 if isinstance(metric, Users) else sizes, 0.0)

    def _bounded(self, pieces: _Pieces, values: Floats, bounds: Floats, power: int) -> Ints:
        if self._single:
            return bounding.bounded_in_bulk(values, self._layout.counts(pieces.rows), bounds[pieces.frames])
        frames = pieces.frames[pieces.offsets[:-1]]
        return bounding.bounded(values, pieces.offsets, frames, bounds, bounding.points_in_one(bounds), power)

    def _index(self, frames: Sequence[Frame]) -> Index:
        places = np.repeat(np.arange(len(frames)), [len(frame.groups) for frame in frames])
        if self._question.groups is not None:
            return Index(places, np.tile(self._codes(self._question.groups), len(frames)))
        return Index(places, self._codes([group for frame in frames for group in frame.groups]))

    def _added(
        self,
        frames: Sequence[Frame],
        measures: Sequence[Measure],
        shapes: list[tuple[int, int]],
        work: Callable[[Measure, _Pieces, Ints], _Sums],
    ) -> list[Ints]:
        """For each measure, the sum of what `work` gives for its pieces and their rows' cells."""
        index, found = self._index(frames), [np.zeros(shape, np.int64) for shape in shapes]

        def of_rows(rows: Ints, places: Ints) -> list[_Sums]:
            cut = {across: self._pieces(rows, places, across) for across in {m.across for m in measures}}
            cells = {across: index.places(each.frames, each.rows[:, GROUP]) for across, each in cut.items()}
            return [work(measure, cut[measure.across], cells[measure.across]) for measure in measures]

        for results in self._each(frames, of_rows):
            for sums, (places, vectors) in zip(found, results, strict=True):
                for total, vector in zip(sums, vectors, strict=True):
                    add_at(total, places, vector)
        return found

    def _pieces(self, rows: Ints, places: Ints, across: bool) -> _Pieces:
        """See `Measure.across`."""
        if across and self._question.time is not None:
            rows = rows.copy()
            rows[:, SLOT] = places
            rows = settled(rows, np.array(self._layout.wide, np.int64))
            places = np.ascontiguousarray(rows[:, SLOT])
        return _Pieces(rows, places, np.arange(len(rows) + 1) if self._single else run_starts(rows))

    def _each(self, frames: Sequence[Frame], work: Callable[[Ints, Ints], _Result]) -> Iterator[_Result]:
        """What `work` gives for rows and the places of their frames, until each frame has had its rows."""
        turns = (turn for block in self._blocks() for turn in self._in_frames(block, frames))
        first = list(islice(turns, 1))
        large = bool(first) and len(first[0][0]) >= _WORTH_A_THREAD
        return in_parallel(lambda turn: work(*turn), chain(first, turns), large)

    def _in_frames(self, block: Ints, frames: Sequence[Frame]) -> Iterator[tuple[Ints, Ints]]:
        """Rows, and the place of a frame that holds each. Frames that overlap come in different turns."""
        if self._question.schedule is None:
            yield block, np.zeros(len(block), np.int64)
            return
        starts, ends = np.array([(frame.start, frame.end) for frame in frames], np.int64).reshape(-1, 2).T
        first, stop = (np.searchsorted(slots, block[:, SLOT], "right") for slots in (ends, starts))
        turns = int(np.max(np.searchsorted(starts, ends) - np.arange(len(frames)), initial=1))
        for turn in range(turns):
            places = first + (turn - first) % turns
            if (held := places < stop).any():
                yield block[held], places[held]
