"""Read event logs (CSV, TSV, JSON Lines, Parquet) as batches of checked columns."""

from dpstream.replay._batch import Batch
from dpstream.replay._errors import LogError
from dpstream.replay._log import Log, read_log
from dpstream.replay._log_format import LogFormat

__all__ = ["Batch", "Log", "LogError", "LogFormat", "read_log"]
