"""The output point of a table. Its groups, its bounds and its values are all releases, drawn once each.

Each step is recorded before the next one reads it. So two copies of a table that share a ledger go on from
the same groups and bounds, whichever of them drew those.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import count, takewhile
from typing import Any, Protocol, TypeVar

import numpy as np

from sketches._core.protocols import Reading

from .._budget import Budget
from .._mechanisms.base import Mechanism
from .._publisher import draw
from .._release import Sheet
from .._spender import Spender
from .._terms import Terms
from .allotment import Allotment, Measure, Vote
from .bounding import Floats, Ints, points_in_one, radius_of
from .estimates import Noisy, in_order, intervals
from .question import SUFFIXES, Label, Question
from .slots import Frame, pane_frame, window_frame

#: The name of the one charge that pays for a whole table.
CHARGE = "table"

_Thing = TypeVar("_Thing")
Contents = dict[str, Any]


class TableReading(Protocol):
    """What a table's publisher asks of its data. Frames come in order of time. No answer has noise yet."""

    def votes(self, frames: Sequence[Frame], vote: Vote) -> Iterator[tuple[Ints, Ints, Ints]]:
        """In blocks: a frame's place, a group's code and its points, once for each such pair that has any."""

    def labels(self, codes: Ints) -> dict[int, Label]:
        """The groups that have these codes."""

    def exceeding(self, frames: Sequence[Frame], measures: Sequence[Measure]) -> list[Ints]:
        """For each measure, by frame and candidate: how many pieces have a norm above that candidate."""

    def sums(
        self, frames: Sequence[Frame], measures: Sequence[Measure], bounds: Sequence[Floats]
    ) -> list[Ints]:
        """For each measure, one row for each of its vectors: the bounded points in every frame's groups."""

    def sketch(self, name: str, window: int, group: Label) -> Reading:
        """What one release of a `Sketched` metric reads."""


class TablePublisher(Spender):
    def __init__(
        self,
        terms: Terms,
        pure: bool,
        budget: Budget | None,
        description: str,
        question: Question,
        allotment: Allotment,
        sketched: Mapping[str, tuple[Terms, Mechanism]],
    ) -> None:
        super().__init__(terms, pure, budget, description)
        self._question, self._allotment, self._sketched = question, allotment, sketched

    def publish(self, reading: TableReading, windows: range) -> list[Sheet]:
        """One sheet for each window: its `groups`, the result's `columns`, and the `bounds` used."""
        frames = {self._label(k): window_frame(self._question, k) for k in windows}
        return self._once(
            frames, lambda new: self._windows(reading, {label: frames[label] for label in new}), CHARGE, 1, 1
        )

    def _label(self, window: int) -> str:
        return "all" if self._question.schedule is None else self._question.schedule.label(window)

    def _step(
        self, things: Mapping[str, _Thing], draw: Callable[[list[_Thing]], list[Contents]]
    ) -> dict[str, Contents]:
        """What stands for each label, once those that are new have been drawn."""

        def draw_new(new: list[str]) -> dict[str, Sheet]:
            return dict(zip(new, map(Sheet, draw([things[label] for label in new])), strict=True))

        replayed, sheets = self.replayed, self._once(things, draw_new, CHARGE, 1, 1)
        self.replayed = replayed  # which counts windows
        return {label: sheet.contents for label, sheet in zip(things, sheets, strict=True)}

    def _windows(self, reading: TableReading, labelled: dict[str, Frame]) -> dict[str, Sheet]:
        question, vote = self._question, self._allotment.vote
        frames = [frame._replace(groups=question.groups or ()) for frame in labelled.values()]
        shown: list[Contents] = []
        if vote is not None:
            step = {f"groups {frame.number}": frame for frame in labelled.values()}
            shown = list(self._step(step, partial(self._groups, reading, vote)).values())
            frames = [
                f._replace(groups=list(map(tuple, s["groups"]))) for f, s in zip(frames, shown, strict=True)
            ]
        by_pane = [measure for measure in self._allotment.measures if measure.by_pane]
        panes = self._panes(reading, frames, by_pane) if by_pane else {}
        own = self._noisy(reading, [m for m in self._allotment.measures if not m.by_pane], frames)
        sheets = {}
        for place, (label, frame) in enumerate(zip(labelled, frames, strict=True)):
            found: dict[str, Floats] = {}
            bounds: dict[str, float] = {}
            for measure in self._allotment.measures if frame.groups else ():
                parts = [panes[p] for p in self._panes_of(frame)] if measure.by_pane else [own[place]]
                terms = [Noisy(*part[measure.name]) for part in parts]
                found[measure.name] = intervals(measure.metric, measure.noises, terms, self.terms.confidence)
                bounds[measure.name] = max(term.bound for term in terms)
            if vote is not None and vote.shared_with is not None and frame.groups:
                name, terms = vote.shared_with, [Noisy(vote.bound, [shown[place]["votes"]])]
                found[name] = intervals(
                    question.metrics[name], [vote.threshold.noise], terms, self.terms.confidence
                )
                bounds[name] = vote.bound
            for name, (its_terms, mechanism) in self._sketched.items():
                each = (
                    draw(its_terms, mechanism, partial(reading.sketch, name, frame.number, g))
                    for g in frame.groups
                )
                found[name] = np.array([(r.value, r.lower, r.upper) for r in each]).reshape(-1, 3).T
            columns: Contents = {
                name + suffix: found[name][at].tolist() if frame.groups else []
                for name in question.metrics
                for at, suffix in enumerate(SUFFIXES)
            }
            sheets[label] = Sheet(
                {"groups": list(map(list, frame.groups)), "columns": columns, "bounds": bounds}
            )
        return sheets

    def _groups(self, reading: TableReading, vote: Vote, frames: list[Frame]) -> list[Contents]:
        passed: list[tuple[int, int, int]] = []
        for places, codes, votes in reading.votes(frames, vote):
            at, noisy = vote.threshold.passed(votes)
            passed += zip(places[at].tolist(), codes[at].tolist(), noisy.tolist(), strict=True)
        labels = reading.labels(np.array([code for _, code, _ in passed], np.int64))
        shared, scale = vote.shared_with is not None, float(points_in_one(vote.bound))
        sheets: list[Contents] = [{"groups": []} | ({"votes": []} if shared else {}) for _ in frames]
        # The order of the codes would show the seed, so the groups are put in that of their labels.
        for place, code, points in sorted(passed, key=lambda each: in_order(labels[each[1]])):
            sheets[place]["groups"].append(list(labels[code]))
            if shared:
                sheets[place]["votes"].append(points / scale)
        return sheets

    def _panes_of(self, window: Frame) -> range:
        assert self._question.schedule is not None
        return self._question.schedule.panes_of(window.number)

    def _panes(
        self, reading: TableReading, windows: list[Frame], measures: list[Measure]
    ) -> dict[int, Contents]:
        """Each pane's noisy values stand from its first use, so a row that comes later shows in no window."""
        numbers = sorted({pane for window in windows for pane in self._panes_of(window)})
        step = {f"pane {pane}": pane_frame(pane)._replace(groups=windows[0].groups) for pane in numbers}
        return dict(
            zip(numbers, self._step(step, partial(self._noisy, reading, measures)).values(), strict=True)
        )

    def _noisy(self, reading: TableReading, measures: list[Measure], frames: list[Frame]) -> list[Contents]:
        """For each frame that has groups, and each measure: its bound, and its noisy vectors."""
        sheets: list[Contents] = [{} for _ in frames]
        places = [place for place, frame in enumerate(frames) if frame.groups]
        frames = [frames[place] for place in places]
        if not frames or not measures:
            return sheets
        bounds = self._bounds(reading, measures, frames)
        sizes = [len(frame.groups) for frame in frames]
        for measure, its_bounds, sums in zip(
            measures, bounds, reading.sums(frames, measures, bounds), strict=True
        ):
            of_cells, values = np.repeat(its_bounds, sizes), np.empty(sums.shape)
            for bound in np.unique(its_bounds).tolist():
                cells = of_cells == bound
                for row, noise in enumerate(measure.noises):
                    values[row, cells] = noise.added(sums[row, cells], radius_of(bound)) / points_in_one(
                        bound
                    )
            split = np.split(values, np.cumsum(sizes)[:-1], axis=1)
            for place, bound, vectors in zip(places, its_bounds.tolist(), split, strict=True):
                sheets[place][measure.name] = [bound, vectors.tolist()]
        return sheets

    def _bounds(self, reading: TableReading, measures: list[Measure], frames: list[Frame]) -> list[Floats]:
        """Each measure's bound in each frame. The first frame of an epoch that has groups chooses for it."""
        wanted: dict[str, tuple[Measure, Frame]] = {}
        for measure in measures:
            for frame in frames if measure.scan else ():
                wanted.setdefault(_bound_label(measure, frame.number), (measure, frame))

        def choose(new: list[tuple[Measure, Frame]]) -> list[Contents]:
            asked = list({measure.name: measure for measure, _ in new}.values())
            read = sorted({frame.number: frame for _, frame in new}.values(), key=lambda frame: frame.number)
            counts = dict(zip(asked, reading.exceeding(read, asked), strict=True))
            places = {frame.number: place for place, frame in enumerate(read)}
            return [{"bound": m.chosen_bound(counts[m][places[f.number]], len(f.groups))} for m, f in new]

        chosen = self._step(wanted, choose)
        return [
            np.array(
                [chosen[_bound_label(m, f.number)]["bound"] if m.scan else m.candidates[0] for f in frames]
            )
            for m in measures
        ]

    def forget_before(self, window: int) -> None:
        """In a series without an end, keep only what this window and the later ones may need."""
        frame = window_frame(self._question, window)
        pane = self._panes_of(frame).start
        first = {m.name: m.epochs.of(pane if m.by_pane else window) for m in self._allotment.measures}

        windows = set(takewhile(self.released.__contains__, map(self._label, count(window))))

        def keep(label: str) -> bool:
            kind, number, name = [*label.split(" ", 2), "", ""][:3]
            oldest = first[name] if kind == "bound" else {"pane": pane, "groups": window}.get(kind)
            return label in windows if oldest is None else int(number) >= oldest

        self.forget(window, keep)


def _bound_label(measure: Measure, sheet: int) -> str:
    return f"bound {measure.epochs.of(sheet)} {measure.name}"
