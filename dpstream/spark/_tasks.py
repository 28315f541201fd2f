"""How rows, settings and secrets reach the Python side of Spark's tasks."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_ROWS = 1 << 18  # handled at a time, so that each cell's share outweighs the cost of a call
#: For narrow rows. To keep a limit on bytes, the JVM measures the batch after every row, which costs more
#: than the sketching does. This value turns that off.
MANY_ROWS = {
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    "spark.sql.execution.arrow.maxRecordsPerBatch": str(2**15),
}
LARGE_ROWS = {"spark.sql.execution.arrow.maxBytesPerBatch": str(2**22)}


@contextmanager
def broadcast(spark: Any, value: Any) -> Iterator[Any]:
    """No plan, log or page shows a broadcast. A closure would not do: Py4J's debug log prints those."""
    sent = spark.sparkContext.broadcast(value)
    try:
        yield sent
    finally:
        with suppress(Exception):  # Spark may have stopped, and the broadcast with it
            sent.destroy()


@contextmanager
def task_settings(spark: Any, defaults: dict[str, str]) -> Iterator[None]:
    """Give this thread's tasks the session's SQL settings, which Spark does for DataFrame actions alone."""
    context = spark.sparkContext
    settings = {name: value for name, value in spark.conf.getAll.items() if name.startswith("spark.sql.")}
    settings = defaults | settings
    before = {name: context.getLocalProperty(name) for name in settings}
    try:
        for name, value in settings.items():
            context.setLocalProperty(name, value)
        yield
    finally:
        for name, value in before.items():
            context.setLocalProperty(name, value)


def tables(batches: Iterable[Any]) -> Iterator[Any]:
    import pyarrow as pa

    waiting, count = [], 0
    for batch in batches:
        waiting.append(batch)
        count += len(batch)
        if count >= _ROWS:
            yield pa.Table.from_batches(waiting)
            waiting, count = [], 0
    if count:
        yield pa.Table.from_batches(waiting)
