"""All that the series needs, and Spark has no public interface for."""

# ruff: noqa: SLF001 - PySpark reaches the JVM through private attributes, which only this file touches.

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

#: The packages of Spark's own sources (files, rate, socket, memory, Kafka), which give all that is asked for.
_UNPAGED = ("org.apache.spark.sql.execution.streaming.", "org.apache.spark.sql.kafka010.")
_AVAILABLE_NOW = "org.apache.spark.sql.connector.read.streaming.SupportsTriggerAvailableNow"


def analysed_plan(frame: Any) -> str:
    return str(frame._jdf.queryExecution().analyzed().toString())


def hadoop_files(spark: Any, folder: str) -> tuple[Any, Any]:
    """Hadoop's class for paths, and the file system that `folder` is on."""
    path = spark._jvm.org.apache.hadoop.fs.Path
    return path, path(folder).getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())


def sha256_of(spark: Any, stream: Any) -> str:
    """Of a Java stream, in hex. Py4J would decode its bytes one by one."""
    return str(spark._jvm.org.apache.commons.codec.digest.DigestUtils.sha256Hex(stream))


@contextmanager
def freed(checkpointed: Any) -> Iterator[Any]:
    """A result of `localCheckpoint`, whose blocks Spark would otherwise keep until a garbage collection."""
    blocks = checkpointed._jdf.queryExecution().analyzed().rdd()
    try:
        yield checkpointed
    finally:
        with suppress(Exception):  # Spark may have stopped
            blocks.unpersist(False)


def ran_to_its_end(query: Any) -> bool:
    """Spark's public status is the same for a query that finished and one that was stopped."""
    return found_nothing(query) or bool(_asks_once(query) and query.lastProgress)


def found_nothing(query: Any) -> bool:
    """Whether no source had anything new when the query last asked."""
    return bool(_execution(query).noNewData())


def paged_sources(query: Any) -> list[int]:
    """The sources that an `availableNow` query may leave half read, by their places in a progress report."""
    from py4j.java_gateway import is_instance_of
    from pyspark import SparkContext

    once, distinct = _asks_once(query), _execution(query).sources().distinct()
    sources = [distinct.apply(place) for place in range(distinct.size())]
    return [
        place
        for place, source in enumerate(sources)
        if not source.getClass().getName().startswith(_UNPAGED)
        and (once or not is_instance_of(SparkContext._gateway, source, _AVAILABLE_NOW))
    ]


def finish(query: Any) -> None:
    """End a query after its current micro-batch, as `availableNow` does. `stop` would cut that short."""
    from pyspark import SparkContext

    jvm: Any = SparkContext._jvm
    package = jvm.org.apache.spark.sql.execution.streaming
    if ".runtime." in _execution(query).getClass().getName():  # where Spark 4.1 moved its classes
        package = package.runtime
    terminated = getattr(package, "TERMINATED$")
    _execution(query).state().set(getattr(terminated, "MODULE$"))


def check_alive(context: Any) -> None:
    """Python outlives a JVM that is killed, and learns of it only by calling it."""
    from py4j.protocol import Py4JError

    try:
        alive = context._jsc is not None and not context._jsc.sc().isStopped()
    except (Py4JError, OSError):
        alive = False
    if not alive:
        raise RuntimeError(
            "Spark has stopped or its JVM has died, so the series has let go of its checkpoint. "
            "Start the job again, and it goes on from there."
        )


def _execution(query: Any) -> Any:
    return query._jsq.streamingQuery()


def _asks_once(query: Any) -> bool:
    """Spark falls back on a single micro-batch, without rate limits, if any source lacks `availableNow`."""
    return bool(_execution(query).triggerExecutor().getClass().getSimpleName() == "SingleBatchExecutor")


class Callback:
    """The connection on which a query's thread calls `foreachBatch`.

    Py4J opens a socket and a Python thread for each JVM thread that calls Python, and never closes them.
    With a query a minute, the driver would run out of file descriptors within days.
    """

    def __init__(self, spark: Any) -> None:
        self._gateway = spark.sparkContext._gateway
        self._client: Any = None
        self._connection: Any = None

    def note(self) -> None:
        """Call from inside `foreachBatch`."""
        if self._client is None:
            self._client = self._gateway.java_gateway_server.getCallbackClient()
            if self._client.getClass().getSimpleName() == "PythonClient":  # the other kind pools connections
                self._connection = self._client.getPerThreadConnection()

    def close(self) -> None:
        """Call once the query has ended."""
        connection, self._connection = self._connection, None
        if connection is None:
            return
        lock = self._field("lock")
        lock.lock()
        try:
            self._field("connections").remove(connection)
        finally:
            lock.unlock()
        connection.shutdown()

    def _field(self, name: str) -> Any:
        field = self._client.getClass().getSuperclass().getDeclaredField(name)
        field.setAccessible(True)
        return field.get(self._client)
