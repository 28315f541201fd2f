"""Reading the totals for a release: cut them into pieces, bound each piece, and add up by group.

Every answer is a sum over users, so the answers for disjoint sets of users can be added up afterwards.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dpstream.metrics import Mean, Users
from dpstream.privacy._tables import bounding
from dpstream.privacy._tables.allotment import Measure, Tallied, Vote
from dpstream.privacy._tables.bounding import Floats
from dpstream.privacy._tables.publisher import Frame
from dpstream.privacy._tables.question import Label, Question

from .kernels import GROUP, KEY, SLOT, Index, Ints, add_at, run_starts, settled
from .layout import Layout

_NO_WIDE = np.empty(0, np.int64)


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
        for _, pieces in self._pieces(frames, {not self._single}):
            rows, present = pieces.rows, self._layout.presence(pieces.rows)
            if self._single:
                present *= self._layout.counts(rows)
            else:
                users, groups = (np.ascontiguousarray(rows[:, column]) for column in (KEY, GROUP))
                bounding.keep_few(present, pieces.offsets, users, groups, vote.most)
            points = self._bounded(pieces, present, bounds, vote.power)
            yield settled(
                np.column_stack([rows[:, GROUP], pieces.frames, np.zeros_like(points), points]), _NO_WIDE
            )

    def exceeding(self, frames: Sequence[Frame], measures: Sequence[Measure]) -> list[Ints]:
        found = [np.zeros((len(frames), len(measure.candidates) + 1), np.int64) for measure in measures]
        for at, pieces, cells in self._by_measure(frames, measures):
            measure, rows = measures[at], pieces.rows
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
            width = found[at].shape[1]
            places = pieces.frames[pieces.offsets[:-1]] * width + np.clip(places, 0, width - 1)
            add_at(found[at].reshape(-1), places, counts)
        return [np.cumsum(each[:, :0:-1], axis=1)[:, ::-1] for each in found]

    def sums(
        self, frames: Sequence[Frame], measures: Sequence[Measure], bounds: Sequence[Floats]
    ) -> list[Ints]:
        count = sum(len(frame.groups) for frame in frames)
        found = [np.zeros((len(measure.noises), count), np.int64) for measure in measures]
        for at, pieces, cells in self._by_measure(frames, measures):
            metric = measures[at].metric
            sizes = self._sizes(pieces.rows, metric, cells)
            points = self._bounded(pieces, sizes, bounds[at], measures[at].power)
            add_at(found[at][0], cells, points)
            if isinstance(metric, Mean):
                sums = self._layout.centred_sums(pieces.rows, metric)
                add_at(found[at][1], cells, bounding.centred(points, sizes, sums))
        return found

    def plain(self, frames: Sequence[Frame], metric: Tallied) -> Floats:
        """The exact values in every frame's groups, with no bounds. A mean of no rows is NaN."""
        sums = np.zeros((2, sum(len(frame.groups) for frame in frames)))
        index = self._index(frames)
        for _, pieces in self._pieces(frames, {not self._single}):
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

    def _by_measure(
        self, frames: Sequence[Frame], measures: Sequence[Measure]
    ) -> Iterator[tuple[int, _Pieces, Ints]]:
        """A measure's place, some of its pieces, and the place of each of their rows among all the groups."""
        index = self._index(frames)
        for across, pieces in self._pieces(frames, {measure.across for measure in measures}):
            cells = index.places(pieces.frames, pieces.rows[:, GROUP])
            yield from (
                (at, pieces, cells) for at, measure in enumerate(measures) if measure.across == across
            )

    def _pieces(self, frames: Sequence[Frame], ways: set[bool]) -> Iterator[tuple[bool, _Pieces]]:
        """Every piece of every frame, for each value of `Measure.across` that is among the `ways`."""
        for block in self._blocks():
            for rows, places in self._in_frames(block, frames):
                if False in ways:
                    yield (
                        False,
                        _Pieces(rows, places, np.arange(len(rows) + 1) if self._single else run_starts(rows)),
                    )
                if True in ways and self._question.time is not None:
                    rows = rows.copy()
                    rows[:, SLOT] = places
                    rows = settled(rows, np.array(self._layout.wide, np.int64))
                    places = np.ascontiguousarray(rows[:, SLOT])
                if True in ways:
                    yield True, _Pieces(rows, places, run_starts(rows))

    def _in_frames(self, block: Ints, frames: Sequence[Frame]) -> Iterator[tuple[Ints, Ints]]:
        """Rows, and the place of a frame that holds each. Frames that overlap come in different turns."""
        if self._question.schedule is None:
            yield block, np.zeros(len(block), np.int64)
            return
        starts, ends = (np.array([frame[field] for frame in frames], np.int64) for field in (1, 2))
        first, stop = (np.searchsorted(times, block[:, SLOT], "right") for times in (ends, starts))
        # The number of turns must not depend on the rows, or one user could decide how another's are cut.
        turns = int(np.max(np.searchsorted(starts, ends) - np.arange(len(frames)), initial=1))
        for turn in range(turns):
            places = first + (turn - first) % turns
            if (held := places < stop).any():
                yield block[held], places[held]
