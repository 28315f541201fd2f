"""Brute force: what one protected unit does to every number before noise, against the noise that it gets."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dpstream import PrivateTable
from dpstream.metrics import Count, Mean, Total, Users
from dpstream.privacy._tables.allotment import Allotment, Epochs
from dpstream.privacy._tables.bounding import bounded, points_in_one, radius_of, snapped
from dpstream.privacy._tables.slots import pane_frame, window_frame

EPSILON, DELTA = 1.0, 1e-6
ROW = st.fixed_dictionaries(
    {
        "u": st.integers(0, 1),
        "g": st.sampled_from("abcd"),
        "x": st.sampled_from([0.0, 0.3, 1.0, 2.0, -2.0, 7.5, -40.0, 1e300]),
        "w": st.sampled_from([1, 1, 1, -1, 3, -2, 2**62]),
        "t": st.integers(0, 12),
    }
)
METRICS = {
    "users": Users("w"),
    "rows": Count(2),
    "net": Count(weight="w"),
    "total": Total("x", 2, weight="w"),
    "any total": Total("x"),
    "mean": Mean("x", -1, 3, weight="w"),
}
WINDOWS = {
    "whole": {},
    "tumbling": {"span": 4, "start": 0, "end": 12},
    "sliding": {"span": 5, "step": 2, "start": 0, "end": 13},
    "gaps": {"span": 2, "step": 3, "start": 1, "end": 12},
}
WHO = {
    "user": {"user": "u"},
    "per 2": {"user": "u", "per": 2},
    "per 5": {"user": "u", "per": 5},
    "row": {"user": None},
}
GROUPS = [
    {},
    {"by": "g"},
    {"by": "g", "max_groups": 1},
    {"by": "g", "max_groups": 2},
    {"by": "g", "groups": list("abc")},
    {"by": "g", "groups": list("abc"), "max_groups": 2},
    {"by": "g", "groups": list("abc"), "max_groups": 3},
]


def fed(empty, rows, shards=1):
    tally = empty.empty_like()
    for shard in range(shards):
        part = empty.empty_like()
        part.update_many(rows[shard::shards])
        tally.merge(part)
    return tally


def votes_of(tally, frames, vote):
    blocks = tally.votes(frames, vote)
    return {(place, code): n for block in blocks for place, code, n in zip(*map(list, block), strict=True)}


def loss_of_votes(tallies, windows, vote):
    """The noise's cost on the groups that both have, and the chance that any other shows."""
    one, other = (votes_of(tally, windows, vote) for tally in tallies)
    noise, scale = vote.threshold.noise, vote.threshold.noise.scale(vote.threshold.radius)
    loss = sum(abs((one[key] - other[key]) / scale) ** vote.power for key in one.keys() & other.keys())
    alone = [np.array([a[key] for key in a.keys() - b.keys()]) for a, b in ((one, other), (other, one))]
    tail = stats.norm.sf if noise.gaussian else stats.laplace.sf
    return loss, max(np.sum(tail((vote.threshold.points - 1 - votes) / scale)) for votes in alone)


def loss_of_measure(tallies, frames, measure, bound):
    bounds = [np.full(len(frames), bound)]
    one, other = (tally.sums(frames, [measure], bounds)[0] for tally in tallies)
    scales = np.array([[noise.scale(radius_of(bound))] for noise in measure.noises])
    loss = np.sum(np.abs((one - other) / scales) ** measure.power)
    if measure.scan:
        moves = np.subtract(*(tally.exceeding(frames, [measure])[0] for tally in tallies))
        assert np.abs(moves).max() <= measure.pieces and (moves.min(axis=1) * moves.max(axis=1) >= 0).all()
        epochs = {
            measure.epochs.of(frame.number) for frame, move in zip(frames, moves, strict=True) if move.any()
        }
        mu = -2 * stats.norm.ppf(1 / (1 + math.exp(measure.scan.epsilon)))
        loss += len(epochs) * (mu**2 if measure.power == 2 else measure.scan.epsilon)
    return loss


def check(data, who, windows):
    terms = WHO[who] | WINDOWS[windows] | data.draw(st.sampled_from(GROUPS))
    names = [name for name in METRICS if terms["user"] or name != "users"]
    metrics = {
        name: METRICS[name] for name in data.draw(st.lists(st.sampled_from(names), min_size=1, max_size=2))
    }
    timed = {"time": "t"} if "span" in terms or "per" in terms else {}
    empty = PrivateTable(metrics, epsilon=EPSILON, **terms, **timed)._engine.summary
    question, gaussian = empty.question, data.draw(st.booleans())
    allotment = Allotment(question, EPSILON, DELTA, gaussian)

    rows = data.draw(st.lists(ROW, min_size=1, max_size=25))

    def unit(row):
        return row["u"], (row["t"] - terms.get("start", 0)) // terms.get("per", 100) * ("per" in terms)

    fewer = [row for row in rows[1:] if terms["user"] is None or unit(row) != unit(rows[0])]
    tallies = fed(empty, data.draw(st.permutations(rows)), data.draw(st.integers(1, 3))), fed(empty, fewer)

    schedule, groups = question.schedule, question.groups or [("a",), ("b",), ("d",)]
    frames = [
        window_frame(question, k)._replace(groups=groups) for k in (schedule.windows if schedule else [0])
    ]
    loss, strays = loss_of_votes(tallies, frames, allotment.vote) if allotment.vote else (0, 0)
    for measure in allotment.measures:
        panes = (
            sorted({p for frame in frames for p in schedule.panes_of(frame.number)})
            if measure.by_pane
            else []
        )
        sheets = [pane_frame(pane)._replace(groups=groups) for pane in panes] or frames
        loss += loss_of_measure(tallies, sheets, measure, data.draw(st.sampled_from(measure.candidates[:30])))
    if gaussian:
        mu = math.sqrt(loss) + 1e-9
        strays += stats.norm.cdf(mu / 2 - EPSILON / mu) - math.exp(EPSILON) * stats.norm.cdf(
            -mu / 2 - EPSILON / mu
        )
    assert strays <= DELTA and (gaussian or loss <= EPSILON)

    plain = fed(empty, rows)
    assert [each.tolist() for each in tallies[0].reader()._blocks()] == [
        e.tolist() for e in plain.reader()._blocks()
    ]


@pytest.mark.parametrize("windows", WINDOWS)
@pytest.mark.parametrize("who", WHO)
@settings(max_examples=60)
@given(data=st.data())
def test_one_unit_costs_at_most_the_budget_in_any_order_and_any_shards(data, who, windows):
    check(data, who, windows)


def test_a_period_that_changes_a_vector_needs_the_stretch():
    """Removing a period moves this user from one group to another."""
    terms = {"user": "u", "by": "g", "groups": ["a", "b"], "max_groups": 1, "time": "t", "per": 1}
    empty = PrivateTable({"n": Users("w")}, epsilon=1, **terms)._engine.summary
    rows = [{"u": 0, "g": g, "w": w, "t": t} for g, w, t in (("a", 1, 0), ("a", -1, 1), ("b", 1, 1))]
    frames = [window_frame(empty.question, 0)._replace(groups=empty.question.groups)]
    for gaussian in False, True:
        allotment = Allotment(empty.question, 1, 1e-6, gaussian)
        loss = loss_of_measure((fed(empty, rows), fed(empty, rows[:1])), frames, allotment.measures[0], 1.0)
        assert loss == pytest.approx(allotment._allowance.total ** (1 + gaussian), rel=1e-6)


def test_a_single_row_moves_a_mean_by_one_radius_however_narrow_its_range():
    low, high = 0.3, 0.1 + 0.2
    empty = PrivateTable({"m": Mean("x", low, high)}, user=None, epsilon=1)._engine.summary
    rows = [{"x": low}] * 2 + [{"x": high}] * 9
    frames = [window_frame(empty.question, 0)._replace(groups=[()])]
    (measure,) = Allotment(empty.question, 1, 0, False).measures
    assert loss_of_measure((fed(empty, rows), fed(empty, rows[1:])), frames, measure, 1.0) <= 1


@given(
    st.lists(st.floats(-1e130, 1e130) | st.integers(-3, 3).map(float), min_size=1, max_size=40),
    st.floats(1e-100, 1e100) | st.sampled_from([1.0, 2**0.5, 3.0]),
    st.sampled_from([1, 2]),
)
def test_a_bounded_vector_is_within_the_radius_and_points_the_same_way(entries, bound, power):
    bounds, entries = snapped(np.array([bound])), np.array(entries)
    points = bounded(
        entries, np.array([0, len(entries)]), np.zeros(1, np.int64), bounds, points_in_one(bounds), power
    )
    assert sum(abs(point) ** power for point in points.tolist()) <= radius_of(bounds[0]) ** power
    wanted = (
        entries / max(np.linalg.norm(entries / bounds[0], power), 1)
        if np.abs(entries).max() < 1e150 * bound
        else None
    )
    if wanted is not None:
        assert points / points_in_one(bounds) == pytest.approx(wanted, abs=3e-6 * bounds[0])


@given(st.integers(1, 40), st.integers(1, 200), st.integers(0, 50))
def test_epochs_count_the_choices_that_some_sheets_can_reach(length, sheets, first):
    growing, even = Epochs(length, grow=True), Epochs(length)
    assert len(Counter(map(growing.of, range(sheets)))) <= growing.touched(sheets)
    assert len(Counter(map(even.of, range(first, first + sheets)))) <= even.touched(sheets)
