"""Where a topic is, and the client's settings. Either may hold a secret, so no message quotes them."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

from dpstream.replay._errors import LogError

Config = str | os.PathLike[str] | Mapping[str, Any] | None

_SCHEME = "kafka://"
_SERVER = r"([\w.-]+|\[[0-9a-f:.]+\])(:\d{1,5})?"
_ADDRESS = re.compile(rf"(?P<servers>{_SERVER}(,{_SERVER})*)/(?P<topic>[\w.-]{{1,249}})/?", re.ASCII | re.I)


class Address(NamedTuple):
    servers: str
    topic: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """
        >>> str(Address.parse("kafka://One,two:9093/visits/"))
        'kafka://one:9092,two:9093/visits'
        """
        if not (found := _ADDRESS.fullmatch(text[len(_SCHEME) :])):
            raise LogError(
                "a topic is written kafka://HOST:PORT/TOPIC, with commas between several HOST:PORT. Put user "
                "names, passwords and other settings in a file, and pass --kafka-config FILE."
            )
        servers = (s if re.search(r":\d+$", s) else f"{s}:9092" for s in found["servers"].lower().split(","))
        return cls(",".join(sorted(servers)), found["topic"])

    def __str__(self) -> str:
        return f"{_SCHEME}{self.servers}/{self.topic}"


def split_topics(paths: Iterable[str]) -> tuple[list[str], list[Address]]:
    """The files and folders among a run's paths, and its topics."""
    files, topics = [], []
    for path in paths:
        if path.lower().startswith(_SCHEME):
            topics.append(Address.parse(path))
        else:
            files.append(path)
    return files, topics


class Settings:
    """librdkafka's settings, from a mapping or a file of NAME=VALUE lines. Its repr shows none of them."""

    def __init__(self, config: Config) -> None:
        given = {} if config is None else config if isinstance(config, Mapping) else _read(Path(config))
        self._given = {name: value for name, value in given.items() if name not in _DROPPED}
        milliseconds = str(self._given.get("socket.timeout.ms", ""))
        #: The seconds that a run which is not following waits for a topic that makes no progress.
        self.patience = int(milliseconds) / 1000 if milliseconds.isdecimal() else 30.0

    def client(self, kind: Any, address: Address, **more: Any) -> Any:
        """A Consumer or an AdminClient."""
        from confluent_kafka import KafkaException

        try:
            return kind(_USUAL | self._given | _FIXED | {"bootstrap.servers": address.servers} | more)
        except (KafkaException, TypeError, ValueError) as error:
            # Its text may quote a value. So may a name, if it is really the second line of a secret.
            said = re.findall(r"[a-z][a-z0-9_]*(?:\.[a-z0-9_]+)+", str(error))
            names = [name for name in said if name in self._given]
        raise LogError(
            f"the Kafka client refuses {f'the setting {names[0]}' if names else 'one of the settings'} in "
            "--kafka-config. Check it against librdkafka's settings, some of which differ from Java's."
        )


_USUAL = {
    "client.id": "dpstream",
    "group.id": "dpstream",  # the client insists on one, but never joins it
    "fetch.wait.max.ms": 20,
    "fetch.queue.backoff.ms": 10,  # by default it rests for a second whenever its queue is full
    "fetch.error.backoff.ms": 100,
    "reconnect.backoff.max.ms": 1000,
}
_FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    "enable.partition.eof": True,
    "allow.auto.create.topics": False,
    "log_level": 0,
}
# The client's own log may show secrets, and the others are second names of what is fixed.
_DROPPED = {"debug", "metadata.broker.list", "default.topic.config", "topic.auto.offset.reset"}


def _read(path: Path) -> dict[str, str]:
    try:
        lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")
    except OSError as error:
        # The path is left out, in case the settings themselves were given in its place.
        raise LogError(f"the file of --kafka-config cannot be read ({error.strerror}).") from None
    settings = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        name, equals, value = line.partition("=")
        if line and not line.startswith(("#", "!")):
            if not equals:
                raise LogError("this is not NAME=VALUE. Mend the line.", file=str(path), line=number)
            settings[name.strip()] = value.strip()
    return settings
