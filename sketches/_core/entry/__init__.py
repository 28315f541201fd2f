"""The `update` of one event: source.py, compiled if it was built and can be loaded, and else interpreted."""

import os
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from .stamp import PREFIX, compiled_name


def _chosen() -> tuple[ModuleType, str]:
    folder = Path(__file__).parent
    if os.environ.get("DPSTREAM_INTERPRETED", "") not in ("", "0"):
        reason = "DPSTREAM_INTERPRETED is set"
    else:
        try:
            return import_module(f"{__name__}.{compiled_name(folder)}"), "compiled"
        except (ModuleNotFoundError, OSError):
            built = any(folder.glob(f"{PREFIX}*"))
            reason = "the binary is for other sources or another Python" if built else "no binary was built"
        except ImportError:
            reason = "the binary cannot be loaded"
    return import_module(f"{__name__}.source"), f"interpreted: {reason}"


_module, _form = _chosen()
if TYPE_CHECKING:
    from . import source as entry
else:
    entry = _module

__all__ = ["entry", "form"]


def form() -> str:
    """Which form is in use: "compiled", or "interpreted: " and the reason."""
    return _form
