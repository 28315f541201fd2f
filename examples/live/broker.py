"""A real Kafka broker of one node, which listens on 127.0.0.1 alone."""

import base64
import socket
import subprocess
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, NewTopic

from examples.live.maven import fetch

ARTIFACTS = ("org.apache.kafka:kafka_2.13:4.1.1", "org.slf4j:slf4j-simple:1.7.36")
_PATIENCE = 120  # seconds, for a busy machine
_JAVA = ["-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Djava.net.preferIPv4Stack=true"]
_SETTINGS = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
    "auto.create.topics.enable": "false",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "log.cleaner.backoff.ms": 500,
    "log.cleaner.dedupe.buffer.size": 8 << 20,
}


class Broker:
    """Keeps its data and its log in `folder`. `with Broker(folder) as broker:` starts and stops it."""

    def __init__(self, folder: Path, settings: Mapping[str, object] | None = None) -> None:
        port, controller = _free_ports(2)
        self.address = f"127.0.0.1:{port}"
        self._folder, self._file = folder, folder / "server.properties"
        self._process: subprocess.Popen[bytes] | None = None
        self._java = ["java", *_JAVA, "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        self._java += ["-cp", f"{fetch(*ARTIFACTS)}/*"]
        own = {
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://127.0.0.1:{controller}",
            "advertised.listeners": f"PLAINTEXT://{self.address}",
            "controller.quorum.voters": f"1@127.0.0.1:{controller}",
            "log.dirs": folder / "data",
        }
        folder.mkdir(parents=True, exist_ok=True)
        self._file.write_text(
            "".join(f"{k}={v}\n" for k, v in {**_SETTINGS, **own, **(settings or {})}.items())
        )
        cluster = base64.b32encode(uuid.uuid4().bytes).decode()[:21] + "A"  # 16 bytes in base 64
        if self._launch("kafka.tools.StorageTool", "format", "-t", cluster, "-c", str(self._file)).wait():
            raise self._failure("could not format its storage")

    def start(self) -> None:
        """Return once it answers. After `stop`, it comes back with the same address and data."""
        self._process = self._launch("kafka.Kafka", str(self._file))
        try:
            self._wait_until(self._listens)
            self._wait_until(lambda: bool(self.admin().list_topics(timeout=2).brokers))
        except BaseException:
            self.stop(kill=True)
            raise

    def stop(self, *, kill: bool = False) -> None:
        if self._process is not None:
            process, self._process = self._process, None
            try:
                if not kill:
                    process.terminate()
                    process.wait(_PATIENCE)
            finally:
                process.kill()
                process.wait()

    def restart(self) -> None:
        self.stop()
        self.start()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(kill=True)

    def admin(self) -> AdminClient:
        return AdminClient({"bootstrap.servers": self.address, "log_level": 0})

    def create_topic(self, name: str, partitions: int = 1, config: Mapping[str, str] | None = None) -> str:
        """Make a topic, and return its kafka:// address."""
        admin = self.admin()
        admin.create_topics([NewTopic(name, partitions, config=dict(config or {}))])[name].result(_PATIENCE)
        self._wait_until(
            lambda: len(admin.list_topics(name, timeout=2).topics[name].partitions) == partitions
        )
        return f"kafka://{self.address}/{name}"

    def _launch(self, *arguments: str) -> subprocess.Popen[bytes]:
        with open(self._folder / "broker.log", "ab") as log:
            return subprocess.Popen(
                [*self._java, *arguments], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def _listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(self.address.rpartition(":")[2]))) == 0

    def _wait_until(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while self._process is not None and self._process.poll() is None and time.monotonic() < deadline:
            try:
                if ready():
                    return
            except KafkaException:
                pass
            time.sleep(0.1)
        raise self._failure("does not answer")

    def _failure(self, what: str) -> RuntimeError:
        return RuntimeError(f"the broker {what}:\n{(self._folder / 'broker.log').read_text()[-4000:]}")


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]
