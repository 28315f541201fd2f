"""Private series and tables on Spark, batch or streaming. It needs the extra `spark`, and Java 17."""

from ._series import SparkSeries
from ._tables.table import SparkTable

__all__ = ["SparkSeries", "SparkTable"]
