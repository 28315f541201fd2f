"""Read event logs (CSV, TSV, JSON Lines, Parquet) as batches of checked columns."""

import sys

from dpstream.replay import _log_format
from dpstream.replay._batch import Batch
from dpstream.replay._errors import LogError
from dpstream.replay._log import Log, read_log
from dpstream.replay._log_format import LogFormat

__all__ = ["Batch", "Log", "LogError", "LogFormat", "read_log"]

sys.modules[f"{__name__}._format"] = _log_format  # stored pickles name this module
