"""A picture of a series. It is drawn from releases alone, so it is as private as they are."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from dpstream._time.units import duration, spell
from dpstream._time.zones import zone_name, zone_named

from ._private_series import WindowRelease

COLOUR = "#1f5fa8"
_MOST_MARKERS = 60
# Users' own settings could send a title through TeX.
_PLAIN_TEXT: Any = {"text.usetex": False, "text.parse_math": False, "axes.formatter.use_mathtext": False}


def check_plot(path: str | os.PathLike[str]) -> str:
    """The file's format. Call it before spending a budget, to learn whether `plot` could write there."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ImportError("plots need matplotlib. Install it: pip install matplotlib") from None
    path = Path(path)
    kind = path.suffix[1:].lower() or "png"
    if kind == "pgf" or kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot draw a {path.suffix} file. End the name in .png, .svg or .pdf.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"cannot write a plot to {path}. Name a file in a folder that exists.")
    return kind


def plot(
    series: Iterable[WindowRelease], path: str | os.PathLike[str], title: str = "", calendar: Any = None
) -> None:
    """Draw each window's value at its end, within the band of its interval. Dates are the `calendar`'s."""
    windows = sorted(series, key=lambda window: window.end)
    with drawn(path) as figure:
        if not windows:
            raise ValueError("there are no windows to plot.")
        _draw(figure, windows, title, zone_name(calendar) or "UTC")


@contextmanager
def drawn(path: str | os.PathLike[str]) -> Iterator[Any]:
    """A figure in which text stays text, and which is then saved."""
    kind = check_plot(path)
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_PLAIN_TEXT), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield (figure := Figure(figsize=(8, 4), layout="constrained"))
        figure.savefig(path, format=kind, dpi=120)


def one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def date_axis(axes: Any, zone: str) -> None:
    from matplotlib import dates

    ticks: Any = dates
    locator = ticks.AutoDateLocator(tz=zone_named(zone))
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ticks.ConciseDateFormatter(locator, tz=zone_named(zone)))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")


def _draw(figure: Any, windows: list[WindowRelease], title: str, zone: str) -> None:
    from matplotlib import dates

    axes: Any = figure.subplots()
    days: Any = dates.date2num
    ends, first = days([window.end for window in windows]), windows[0]
    span, *other_spans = {window.end - window.start for window in windows}
    values, lower, upper = (
        [getattr(w.release, name) for w in windows] for name in ("value", "lower", "upper")
    )
    interval = f"{first.release.confidence * 100:.10g}% interval"
    axes.plot(ends, values, color=COLOUR, marker="." * (len(ends) <= _MOST_MARKERS), label="private value")
    if len(windows) > 1:
        axes.fill_between(ends, lower, upper, color=COLOUR, alpha=0.2, linewidth=0, label=interval)
        axes.set_xlim(ends[0], ends[-1])
    else:
        axes.vlines(ends, lower, upper, color=COLOUR, alpha=0.2, linewidth=12, label=interval)
        axes.set_xlim(days(first.start), min(2 * ends[0] - days(first.start), days(datetime(9999, 12, 31))))

    date_axis(axes, zone)
    length = "" if other_spans or span == timedelta() else f"{spell(duration('span', span))} "
    axes.set_xlabel(f"End of each {length}window ({zone})")
    axes.set_ylim(bottom=0)
    axes.set_title(one_line(title), loc="left")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
