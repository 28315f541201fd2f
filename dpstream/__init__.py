"""Differentially private statistics of event streams, in bounded memory."""

import importlib
from types import ModuleType

from .privacy._budget import Budget, BudgetExceeded
from .privacy._ledger import Ledger
from .privacy._median import median_trick
from .privacy._part import Part
from .privacy._plan import Plan
from .privacy._privatize import privatize
from .privacy._release import Release
from .query._private_query import PrivateQuery
from .query._private_series import PrivateSeries, WindowRelease
from .query._private_table import PrivateTable
from .window import SlidingWindow, SmoothHistogram

__all__ = [
    "Budget",
    "BudgetExceeded",
    "Ledger",
    "Part",
    "Plan",
    "PrivateQuery",
    "PrivateSeries",
    "PrivateTable",
    "Release",
    "SlidingWindow",
    "SmoothHistogram",
    "WindowRelease",
    "median_trick",
    "privatize",
]


def __getattr__(name: str) -> ModuleType:
    """`dpstream.knapsack` and its like work after a bare `import dpstream`, and cost nothing until then."""
    if name in ("bench", "graph", "knapsack", "metrics", "replay", "spark"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
