"""Slots: the stretches of time that lie in one pane and in one period, and the frames that are made of them.

They are numbered from the panes' and the periods' own numbers, and not by their times, so that a change in a
zone's rules moves no row that is stored.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dpstream._time.units import Times

from .bounding import Ints
from .question import MOST_PERIODS, Label, Question

#: A slot's low bits tell apart the periods of one pane, with room for clock changes and long months.
_PERIOD_BITS = (4 * MOST_PERIODS).bit_length()
_MOST_PANES = 2 ** (61 - _PERIOD_BITS)


class Frame(NamedTuple):
    """What one sheet covers: a window or a pane by its number, its slots, and its groups."""

    number: int
    start: int
    end: int
    groups: Sequence[Label] = ()


def window_frame(question: Question, window: int) -> Frame:
    if question.schedule is None:
        return Frame(0, -(2**62), 2**62)
    panes = question.schedule.panes_of(window)
    return Frame(window, panes.start << _PERIOD_BITS, panes.stop << _PERIOD_BITS)


def pane_frame(pane: int) -> Frame:
    return Frame(pane, pane << _PERIOD_BITS, (pane + 1) << _PERIOD_BITS)


def slots_of(question: Question, times: Times) -> tuple[Ints, Any]:
    """Each time's slot, and whether some window holds it."""
    periods = np.zeros(len(times), np.int64) if question.periods is None else question.periods.numbers(times)
    if question.schedule is None:
        return periods, True
    panes = question.schedule.pane_of(times)
    held = question.schedule.holds(panes) & (panes < _MOST_PANES)
    return panes << _PERIOD_BITS | periods & (2**_PERIOD_BITS - 1), held
