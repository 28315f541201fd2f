"""Collects each benchmark's report, and writes both pages from the latest report of every benchmark."""

import json
import os
import platform
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil
import pytest

from ._report import FULL_PAGE, QUICK, ROOT, SHORT_PAGE, Report, markdown_table

RESULTS = ROOT / ".benchmarks" / ("quick-results" if QUICK else "results")
ORDER = [
    "peers",
    "replay",
    "tables",
    "sketches",
    "mechanisms",
    "windows",
    "lp",
    "knpw",
    "gw",
    "agm",
    "graph",
    "kafka",
    "spark",
]
_targets: list[list[str]] = []


@pytest.fixture
def report(request: pytest.FixtureRequest) -> Iterator[Report]:
    report = Report()
    yield report
    area = request.path.stem.removeprefix("bench_")
    result = {
        "order": [ORDER.index(area) if area in ORDER else len(ORDER), area, request.node.location[1]],
        "section": request.module.__doc__.splitlines()[0].rstrip("."),
        "blocks": report.blocks,
        "guides": report.guides,
        "targets": report.targets,
    }
    RESULTS.mkdir(parents=True, exist_ok=True)
    name = "".join(letter if letter.isalnum() else "_" for letter in request.node.name)
    (RESULTS / f"{area}-{name}.json").write_text(json.dumps(result))
    _targets.extend(report.targets)


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next(
        (line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numba", "pyarrow", "datasketches", "duckdb", "opendp")
    )
    return (
        f"{os.cpu_count()} cores ({cpu}), {psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}; "
        f"Python {platform.python_version()}, {packages}"
    )


def _sections(results: list[dict[str, Any]], kind: str) -> list[str]:
    parts: list[str] = []
    for result in results:
        if result.get(kind):
            heading = f"## {result['section']}"
            parts += result[kind] if heading in parts else [heading, *result[kind]]
    return parts


def _write_pages(results: list[dict[str, Any]], hardware: str) -> None:
    setting = (
        f"Measured on {hardware}. Times are the best of a few rounds of wall clock, each ratio is between "
        "two timings of one run, and 1 MB is 10^6 bytes."
    )
    targets = [row for result in results for row in result["targets"]]
    missed = sum(verdict != "met" for *_, verdict in targets)
    full = [
        "# Benchmark results",
        f"`make bench` writes this report from `benches/`. {setting}",
        "## Targets",
        markdown_table(["what", "target", "measured", ""], targets),
        *_sections(results, "blocks"),
    ]
    short = [
        "# Benchmarks",
        "Use these tables to judge whether dpstream is fast, small and accurate enough for your data, and "
        "which settings to choose. For your own privacy terms, `dpstream plan --stat l0 --epsilon 1` "
        "calculates error and memory without reading any data.",
        "The [full report](../benches/RESULTS.md) has every sketch and window, and the project's "
        f"[targets](../benches/RESULTS.md#targets), of which {missed} of {len(targets)} are missed. "
        f"`make bench` writes both pages. {setting}",
        *_sections(results, "guides"),
    ]
    for page, parts in (FULL_PAGE, full), (SHORT_PAGE, short):
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text("\n\n".join(parts) + "\n")


def pytest_terminal_summary(terminalreporter: Any) -> None:
    if RESULTS.exists():
        results = [json.loads(path.read_text()) for path in sorted(RESULTS.glob("*.json"))]
        _write_pages(sorted(results, key=lambda result: result["order"]), _hardware())
    for name, goal, measured, verdict in _targets:
        terminalreporter.write_line(f"{verdict.strip('*'):7}{name}: {measured} ({goal})")
