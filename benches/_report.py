"""Timing, and the tables, plots and targets that make up benches/RESULTS.md.

A benchmark takes the `report` fixture, and times our side with pytest-benchmark's fixture through `timed`:

    def bench_update(benchmark, report):
        ours = timed(benchmark, lambda sketch: sketch.update_many(keys), setup=KNWL0)
        peer = best_time(feed_peer)
        report.target("KNWL0 batches, against a peer's loop", peer / ours, at_least=4, unit="x")
        report.table("Update time", "How it was measured.", ["sketch", "ns"], [["KNWL0", ours * 1e9]])

A table that a user decides by also goes into docs/benchmarks.md. Mark it with `guide=`, a sentence or two
on the decision that it helps with.
"""

import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from dpstream.privacy._plan import size

__all__ = ["QUICK", "Report", "best_time", "scaled", "size", "timed"]

QUICK = bool(os.environ.get("DPSTREAM_BENCH_QUICK"))
ROOT = Path(__file__).resolve().parents[1]
#: A quick run is a smoke test, and leaves the committed pages alone.
OUTPUT = ROOT / ".benchmarks" / "quick" if QUICK else ROOT
FULL_PAGE, SHORT_PAGE = OUTPUT / "benches" / "RESULTS.md", OUTPUT / "docs" / "benchmarks.md"
T = TypeVar("T")


def scaled(full: T, quick: T) -> T:
    return quick if QUICK else full


def best_time(
    function: Callable[..., object], setup: Callable[[], Any] | None = None, rounds: int = 3
) -> float:
    """The least wall-clock seconds of `function()`, or of `function(setup())` without the set-up."""
    times = []
    for _ in range(rounds):
        arguments = () if setup is None else (setup(),)
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def timed(
    benchmark: Any, function: Callable[..., object], setup: Callable[[], Any] | None = None, rounds: int = 3
) -> float:
    """As `best_time`, through pytest-benchmark, whose fixture serves once in each test."""
    benchmark.pedantic(function, setup=setup and (lambda: ((setup(),), {})), rounds=rounds)
    return float(benchmark.stats.stats.min)


def cell(value: object) -> str:
    if isinstance(value, int) or (isinstance(value, float) and abs(value) >= 999.5):
        return f"{value:,.0f}"
    return f"{value:.3g}" if isinstance(value, float) else str(value).replace("|", r"\|")


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


class Report:
    """What one benchmark adds to the pages, under the first line of its module's docstring."""

    def __init__(self) -> None:
        self.blocks: list[str] = []
        self.guides: list[str] = []
        self.targets: list[list[str]] = []

    def target(
        self,
        name: str,
        measured: float,
        *,
        at_least: float | None = None,
        at_most: float | None = None,
        unit: str = "",
    ) -> None:
        """Record a target as met or missed. `unit` follows the numbers: "x", " MB", "%"."""
        met = (at_least is None or measured >= at_least) and (at_most is None or measured <= at_most)
        goal = f"at most {cell(at_most)}" if at_least is None else f"at least {cell(at_least)}"
        self.targets.append([name, goal + unit, cell(measured) + unit, "met" if met else "**missed**"])

    def table(
        self,
        title: str,
        method: str,
        header: Sequence[str],
        rows: Sequence[Sequence[object]],
        *,
        guide: str = "",
    ) -> None:
        """`method` says how the figures were got, and which of them are calculated."""
        body = f"{method}\n\n{markdown_table(header, rows)}"
        self.blocks.append(f"### {title}\n\n{body}")
        if guide:
            self.guides.append(f"### {title}\n\n{guide}\n\n{body}")

    def figure(self, name: str, figure: Any, caption: str) -> None:
        """Save a matplotlib figure as benches/img/`name`.png, for the full report."""
        (folder := FULL_PAGE.parent / "img").mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=100, bbox_inches="tight")
        self.blocks.append(f"![{caption}](img/{name}.png)\n\n{caption}")
