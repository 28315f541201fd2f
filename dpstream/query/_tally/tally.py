"""All that a table holds: the totals, the labels of unlisted groups, and any sketches."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from dpstream._time.units import LAST, now
from dpstream.privacy._tables.allotment import Measure, Vote
from dpstream.privacy._tables.bounding import Floats
from dpstream.privacy._tables.question import Label, Question, label_bytes
from dpstream.privacy._tables.slots import Frame, slots_of, window_frame
from sketches._core.entry import entry
from sketches._core.input.events import WeightRule
from sketches._core.input.keyed import codes_of
from sketches._core.input.keys import spellings
from sketches._core.kernels.prf import SEED_BYTES, derive_keys
from sketches._core.params import whole
from sketches._core.protocols import Reading, Saved, State
from sketches._core.saving import KINDS, dump, unpickle
from sketches._core.signals import uninterrupted
from sketches._core.summary import UNPICKLABLE, Summary

from .._bulk import Bulk
from .block import Block, Checker
from .group_sketches import GroupSketches
from .kernels import GROUP, KEY, SLOT, TOTALS, Index, Ints
from .labels import Labels
from .layout import Layout
from .reading import Reader
from .totals import Totals

#: The shares of the ceiling that hold totals, labels and votes. The rest is room to work in.
_TOTALS_SHARE, _LABELS_SHARE, _VOTES_SHARE = 0.5, 0.1, 0.1
_BUFFER_LENGTH = 8192
_LABEL_SPANS = 8  # a label outlives its group's last row by up to so many windows


class Tally(entry.TableEntry, Saved):
    """It is the `TableReading` of its own rows. `sketches` has the prototype of each `Sketched` metric."""

    saved_as = "Tally"
    weight_rule = WeightRule()

    def __init__(self, question: Question, memory: int, seed: bytes, sketches: dict[str, Summary]) -> None:
        self.question, self.prototypes, self.memory, self._seed = question, sketches, memory, seed
        self.schedule, self.state_lock = question.schedule, threading.RLock()
        self.checker, self._layout = Checker(question, sketches), Layout(question)
        self._user_keys, self._group_keys = (derive_keys(seed, 3, purpose) for purpose in (b"user", b"group"))
        self._totals = Totals(self._layout.width - TOTALS, self._layout.wide, int(memory * _TOTALS_SHARE))
        self._labels = Labels(int(memory * _LABELS_SHARE))
        self._sketches = {name: GroupSketches(prototype) for name, prototype in sketches.items()}
        self._listed: Index | None = None
        self._start_buffer(self.checker.checks, len(sketches), min(_BUFFER_LENGTH, memory >> 12))
        self._first_live = 0
        self._half_changed = False

    def updater(self) -> Callable[..., None]:
        return self.update

    def update_many(self, frame: Any, weights: Any = None) -> None:
        self._refuse_weights(weights)
        self.add(self.checker.frame(frame))

    def _refuse_weights(self, weights: Any) -> None:
        if weights is not None:
            raise TypeError(
                'a table reads weights from a column. Name it in the metric, such as Count(weight="change").'
            )

    def add(self, blocks: Iterable[Block]) -> None:
        """All or nothing."""
        with self.state_lock:
            self._flush()
            self._add(blocks)

    def _flush(self) -> None:
        if self._half_changed:
            raise RuntimeError(
                "a sketch failed half-way through a batch. Start again from the last saved state."
            )
        with self.state_lock:
            if values := self._waiting():
                with uninterrupted():
                    self._add([self.checker.of_values(values)])
                    values.clear()

    @contextmanager
    def _undoable(self) -> Iterator[None]:
        undos = self._totals.undo_point(), self._labels.rows.undo_point()
        try:
            yield
        except BaseException:
            with uninterrupted():
                for undo in undos:
                    undo()
                self._labels.forget_recent()
            raise

    def _add(self, blocks: Iterable[Block]) -> None:
        waiting = []  # a sketch cannot take an event back, so it gets none until all have passed
        with self._undoable():
            for block in blocks:
                groups = codes_of(self._group_keys, block.groups, block.count)
                slots, held = self._slots(block, groups)
                if self._layout.width > TOTALS:
                    self._totals.add(self._rows(block, groups, slots)[held])
                if self.question.groups is None:
                    self._labels.add(block.groups, groups, self._needed_until(slots), held)
                if self._sketches:
                    places = np.arange(block.count)[held]
                    times = None if block.times is None else block.times[places]
                    waiting.append(
                        ({n: e.take(places) for n, e in block.events.items()}, groups[places], times)
                    )
        with uninterrupted():
            self._half_changed = bool(waiting)
            for events, groups, times in waiting:
                for name, sketches in self._sketches.items():
                    sketches.add(events[name], groups, times, self._first_live)
            self._half_changed = False

    def _slots(self, block: Block, groups: Ints) -> tuple[Ints, Any]:
        """Each row's slot, and an index of the rows to keep."""
        question, slots, held = self.question, np.zeros(block.count, np.int64), np.ones(block.count, np.bool_)
        if question.groups is not None and question.by:
            if self._listed is None:
                self._listed = Index(np.zeros(len(question.groups), np.int64), self.codes(question.groups))
            held = self._listed.places(slots, groups) >= 0
        if block.times is not None:
            slots, scheduled = slots_of(question, block.times)
            held &= scheduled & (slots >= self._totals.oldest)
            if self.schedule is not None and question.endless:  # or rows dated far ahead would never expire
                reached = self.schedule.bounds(self._first_live)[0]
                held &= block.times < min(max(now(), reached) + self.schedule.lead, LAST + 1)
        return slots, slice(None) if held.all() else held

    def _rows(self, block: Block, groups: Ints, slots: Ints) -> Ints:
        rows = np.empty((block.count, self._layout.width), np.int64)
        alike = self._layout.fill(block, rows)
        rows[:, KEY] = codes_of(self._user_keys, block.users or [groups, *alike], block.count)
        rows[:, SLOT], rows[:, GROUP] = slots, groups
        return rows

    def _needed_until(self, slots: Ints) -> Ints:
        if self.question.schedule is None:
            return np.zeros(len(slots), np.int64)
        grain = _LABEL_SPANS * window_frame(self.question, 0).end
        return np.asarray((slots // grain + 1) * grain)

    def codes(self, groups: Sequence[Label]) -> Ints:
        columns = [spellings("groups", list(map(label_bytes, parts))) for parts in zip(*groups, strict=True)]
        return codes_of(self._group_keys, columns, len(groups))

    def expire(self, window: int) -> None:
        """Forget whatever only the windows before this one need."""
        schedule = self.question.schedule
        with self.state_lock:
            if schedule is not None and window > self._first_live:
                self._flush()
                self._first_live = window
                for rows in self._totals, self._labels.rows:
                    rows.expire(
                        min(window_frame(self.question, window).start, 2**62)
                        if window in schedule.windows
                        else 2**62
                    )
                for sketches in self._sketches.values():
                    sketches.expire(window)

    # Shards and checkpoints.

    def check_mergeable(self) -> None:
        for prototype in self.prototypes.values():
            prototype.check_mergeable()

    def empty_like(self) -> Self:
        empty = type(self)(self.question, self.memory, self._seed, self.prototypes)
        empty.expire(self._first_live)
        return empty

    def merge(self, other: Self) -> None:
        with self.state_lock, other.state_lock, uninterrupted():
            self._flush()
            other._flush()
            with self._undoable():
                for mine, theirs in (self._totals, other._totals), (self._labels.rows, other._labels.rows):
                    mine.take(theirs.pieces())
                    mine.make_room()
            self._half_changed = bool(self._sketches)
            for name, sketches in self._sketches.items():
                sketches.merge(other._sketches[name], self._first_live)
            self._half_changed = False

    def saved_state(self) -> State:
        self._flush()
        return {
            "question": self.question.saved(),
            "memory": self.memory,
            "seed": self._seed.hex(),
            "first_live": self._first_live,
            "totals": self._totals.pieces(),
            "labels": self._labels.rows.pieces(),
            "sketches": [
                [name, self.prototypes[name], each.saved()] for name, each in self._sketches.items()
            ],
        }

    @classmethod
    def restored(cls, state: State) -> Self:
        question, seed = Question.restored(state["question"]), bytes.fromhex(state["seed"])
        prototypes = {name: prototype for name, prototype, _ in state["sketches"]}
        pieces = [*state["totals"], *state["labels"]]
        if len(seed) != SEED_BYTES or list(prototypes) != list(question.sketched):
            raise ValueError("the table's seed or sketches are not those of its metrics")
        if not all(isinstance(piece, Bulk) for piece in pieces):
            raise ValueError("the table's rows are missing")
        self = cls(question, whole("memory", state["memory"], at_least=1), seed, prototypes)
        self._totals.take(state["totals"])
        self._labels.rows.take(state["labels"])
        for name, _, saved in state["sketches"]:
            self._sketches[name].load(saved)
        self.expire(whole("first_live", state["first_live"], at_least=0))
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self in UNPICKLABLE:
            raise TypeError("a private table cannot be fed from another process. Give each task a part().")
        attachments: list[Any] = []
        with self.state_lock:
            return unpickle, ("dpstream", dump(self, attachments), attachments)

    def settle(self) -> None:
        """Add up everything that is waiting, which also reads and checks whatever was loaded."""
        with self.state_lock:
            self._flush()
            with uninterrupted():
                self._totals.settle()
                self._labels.rows.settle()

    @property
    def nbytes(self) -> int:
        """The memory that the state takes now."""
        return self._totals.nbytes + self._labels.rows.nbytes + sum(s.nbytes for s in self._sketches.values())

    # What a release reads, while it holds the lock.

    def reader(self) -> Reader:
        self.settle()
        return Reader(self.question, self._layout, self._totals.blocks, self.codes)

    def votes(self, frames: Sequence[Frame], vote: Vote) -> Iterator[tuple[Ints, Ints, Ints]]:
        totals = Totals(1, [], int(self.memory * _VOTES_SHARE))
        for rows in self.reader().votes(frames, vote):
            totals.add(rows)
        return ((rows[:, SLOT], rows[:, KEY], rows[:, TOTALS]) for rows in totals.blocks())

    def labels(self, codes: Ints) -> dict[int, Label]:
        return self._labels.of(codes)

    def exceeding(self, frames: Sequence[Frame], measures: Sequence[Measure]) -> list[Ints]:
        return self.reader().exceeding(frames, measures)

    def sums(
        self, frames: Sequence[Frame], measures: Sequence[Measure], bounds: Sequence[Floats]
    ) -> list[Ints]:
        return self.reader().sums(frames, measures, bounds)

    def sketch(self, name: str, window: int, group: Label) -> Reading:
        self._flush()
        timed = self.question.schedule is not None
        return self._sketches[name].reading(int(self.codes([group])[0]), window if timed else None)


KINDS[Tally.saved_as] = Tally
