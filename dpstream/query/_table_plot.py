"""A picture of a table, one panel a metric. It is drawn from releases alone, so it is as private."""

import os
from collections import Counter
from typing import Any

import numpy as np

from dpstream._time.units import as_datetime
from dpstream.privacy._tables.question import SUFFIXES

from ._plot import COLOUR, date_axis, drawn, one_line
from ._table_result import Result

_MOST_BARS, _MOST_LINES, _LONGEST_LABEL = 30, 8, 40


def plot_table(result: Result, path: str | os.PathLike[str], label: str | None = None) -> None:
    """The largest groups by the first metric: bars for one window, and lines for several."""
    with drawn(path) as figure:
        values = {name: np.array(column) for name, column in result.values().items()}
        ends = np.array(result.times().get("end", []))
        metrics, several = list(result.question.metrics), len(result.windows) > 1
        groups = list(zip(*result.labels().values(), strict=True)) or [()] * len(values[metrics[0]])
        sizes: Counter[Any] = Counter()
        for group, value in zip(groups, values[metrics[0]].tolist(), strict=True):
            sizes[group] += abs(value)
        shown = [group for group, _ in sizes.most_common(_MOST_LINES if several else _MOST_BARS)]
        rows = [[at for at, each in enumerate(groups) if each == group] for group in shown]
        texts = [_short(", ".join(group) or "all") for group in shown]
        size = (9, 1 + 3 * len(metrics)) if several else (2 + 4 * len(metrics), 1.5 + len(shown) / 4)
        figure.set_size_inches(*size)
        shape = (len(metrics), 1) if several else (1, len(metrics))
        panels = figure.subplots(*shape, squeeze=False, sharex=several, sharey=not several).ravel()
        for axes, name in zip(panels, metrics, strict=True):
            columns = [values[name + suffix] for suffix in SUFFIXES]
            if several:
                _lines(axes, result, ends, columns, rows)
            else:
                _bars(axes, [column[[at for (at,) in rows]] for column in columns], texts)
            axes.set_title(one_line(label or name), loc="left")
            axes.spines[["top", "right"]].set_visible(False)
        if several and result.question.by:
            # Given outright, since a legend leaves out the labels that begin with an underscore.
            legend = figure.legend(
                panels[0].lines, ["-"] * len(texts), loc="outside right upper", frameon=False
            )
            for entry, text in zip(legend.get_texts(), texts, strict=True):
                entry.set_text(text)
        facts, part = (
            result.facts,
            f"; the {len(shown)} largest of {len(sizes):,} groups" * (len(sizes) > len(shown)),
        )
        caption = (
            f"Epsilon {facts['epsilon']:g} in all, with {facts['confidence'] * 100:.10g}% intervals{part}"
        )
        figure.supxlabel(caption, fontsize="small")


def _lines(axes: Any, result: Result, ends: Any, columns: list[Any], rows: list[list[int]]) -> None:
    assert result.question.schedule is not None
    every_end = np.array([result.question.schedule.bounds(k)[1] for k, _ in result.windows])
    times = list(map(as_datetime, every_end.tolist()))
    for places in rows:
        series = np.full((3, len(times)), np.nan)  # a gap where the group was not shown
        series[:, np.searchsorted(every_end, ends[places])] = [column[places] for column in columns]
        (line,) = axes.plot(times, series[0], marker=".", markersize=4 if len(times) < 60 else 1.5)
        axes.fill_between(times, series[1], series[2], color=line.get_color(), alpha=0.15, linewidth=0)
    date_axis(axes, result.question.calendar or "UTC")
    axes.grid(alpha=0.25)


def _bars(axes: Any, columns: list[Any], texts: list[str]) -> None:
    values, lower, upper = columns
    places = -np.arange(len(texts))
    axes.barh(places, values, color=COLOUR, alpha=0.6)
    axes.hlines(places, lower, upper, color="black", linewidth=1)
    axes.set_yticks(places, texts)
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    axes.locator_params(axis="x", nbins=5)
    axes.grid(axis="x", alpha=0.25)


def _short(text: str) -> str:
    return one_line(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "...")
