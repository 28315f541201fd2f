"""Statistics of the latest events, by count or by time. Nothing here is private."""

import sys
from typing import Any

from ._sliding_window import SlidingWindow
from ._smooth_histogram import SmoothHistogram

__all__ = ["PrivateSeries", "SlidingWindow", "SmoothHistogram", "WindowRelease"]

sys.modules[f"{__name__}._series"] = sys.modules[__name__]  # where stored pickles look for a WindowRelease


def __getattr__(name: str) -> Any:
    """The private series is in `dpstream.query`, and programs may import it from here as well."""
    if name in __all__:
        return getattr(sys.modules["dpstream"], name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
