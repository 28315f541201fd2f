"""One topic, read from saved offsets to an end that was observed. The broker is never told of an offset."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, wait
from functools import reduce
from operator import iadd
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from dpstream.replay._cells._block import Array
from dpstream.replay._errors import LogError, Stopped
from dpstream.replay._kafka.address import Address, Settings
from dpstream.replay._position import TopicMark

try:
    from confluent_kafka import Consumer, IsolationLevel, KafkaError, KafkaException, Message, TopicCollection
    from confluent_kafka import TopicPartition as Partition
    from confluent_kafka.admin import AdminClient, OffsetSpec
except ImportError:
    raise ImportError(
        "reading a topic needs Kafka's client. Install it: pip install confluent-kafka"
    ) from None

_MOST_AT_ONCE = 2_000  # messages, so few that they stay in the cache while their fields are taken
_POLL_SECONDS = 0.05
_REQUEST_SECONDS = 3.0
_NOTICE_SECONDS = 5.0
_NO_ID = "A" * 22  # what a broker older than Kafka 2.8 gives every topic
_REFUSALS = {KafkaError._AUTHENTICATION, KafkaError._SSL, KafkaError.TOPIC_AUTHORIZATION_FAILED}  # noqa: SLF001
_END = KafkaError._PARTITION_EOF  # noqa: SLF001
_AFRESH = "To accept that, start again with a new --checkpoint."
_STALLED = "no more messages come, as when the broker is down or a producer has left a transaction open"


class Messages(NamedTuple):
    values: list[bytes | None]
    partitions: Array
    offsets: Array
    reached: TopicMark  # once these have been taken


class Topic:
    """With `waiting`, it outlasts any outage and tells that function. Without, it gives up in the end."""

    def __init__(
        self,
        address: Address,
        settings: Settings,
        mark: TopicMark | None,
        stop: Event,
        waiting: Callable[[str], None] | None = None,
    ) -> None:
        self.address, self.mark = address, mark
        self._stop, self._waiting, self._patience = stop, waiting, settings.patience
        self._ends: list[int] = []
        self._closed, self._known_at = False, 0.0
        self._progress, self._told, self._reached_broker = time.monotonic(), False, False
        self._heard: set[int] = set()  # the codes of the clients' errors
        heard = self._heard

        def hear(error: KafkaError) -> None:
            heard.add(error.code())

        self._admin = settings.client(AdminClient, address, error_cb=hear)
        self._consumer = settings.client(Consumer, address, error_cb=hear)

    def close(self) -> None:
        self._closed = True
        self._consumer.close()
        del self._admin

    def observe(self) -> None:
        """Note where each partition ends now.

        That is its high watermark. The last stable offset would be easier to reach, but by it one open
        transaction would hide every message that came after it.
        """
        self._progressed()
        identity, firsts, self._ends = self._persist(self._look)
        # A partition that was added later must be there from its very first message.
        offsets = firsts if self.mark is None else list(self.mark.offsets)
        offsets += [0] * (len(firsts) - len(offsets))
        self._check_offsets(offsets, firsts, self._ends)
        self.mark = TopicMark(self.address.topic, identity, tuple(offsets))

    def read(self) -> Generator[Messages, None, None]:
        """Those between `mark` and the observed ends. The caller moves `mark` as it takes them."""
        assert self.mark is not None
        if list(self.mark.offsets) == self._ends:
            return
        self._progressed()
        while True:
            try:
                yield from self._fetch(self.mark)
                break
            except KafkaException as error:
                # After some errors the client goes on past what it could not read, so it starts again.
                _, firsts, ends = self._persist(self._look)
                self._check_offsets(self.mark.offsets, firsts, ends)
                self._bear(error.args[0].code())
        self._persist(self._describe)  # that those were not another topic's

    def _fetch(self, mark: TopicMark) -> Iterator[Messages]:
        topic, nexts, ends = self.address.topic, np.array(mark.offsets), np.array(self._ends)
        unread = set(np.flatnonzero(nexts < ends).tolist())
        self._consumer.incremental_assign([Partition(topic, p, int(nexts[p])) for p in unread])
        try:
            while unread:
                before = nexts.copy()
                taken = self._gather(nexts, ends)
                if done := [p for p in unread if nexts[p] == ends[p]]:
                    unread.difference_update(done)
                    self._consumer.incremental_unassign([Partition(topic, p) for p in done])
                if (nexts == before).all():
                    self._bear(None)
                    continue
                yield Messages(*taken, mark._replace(offsets=tuple(nexts.tolist())))
                self._progressed()
        finally:
            if unread and not self._closed:
                self._consumer.incremental_unassign([Partition(topic, p) for p in unread])

    def _gather(self, nexts: Array, ends: Array) -> tuple[list[Any], Array, Array]:
        """What comes in a short while, as `_sorted_out` gives it."""
        parts: list[tuple[list[Any], Array, Array]] = []
        deadline = time.monotonic() + _POLL_SECONDS
        while not parts or (time.monotonic() < deadline and (nexts < ends).any()):
            parts.append(_sorted_out(self._consumer.consume(_MOST_AT_ONCE, _POLL_SECONDS), nexts, ends))
        values, partitions, offsets = zip(*parts, strict=True)
        return reduce(iadd, values), np.concatenate(partitions), np.concatenate(offsets)

    def _describe(self) -> tuple[str, int]:
        """Its id, or for want of one its cluster and name; and its number of partitions."""
        topic = self.address.topic
        named = self.mark is not None and " " in self.mark.identity
        identity, count = _NO_ID, 0
        if self.mark is None or named:
            try:
                cluster = self._admin.list_topics(topic, min(self._timeout, 2 * _NOTICE_SECONDS))
            finally:
                self._admin.poll(0)
            self._reached_broker = True
            if (error := cluster.topics[topic].error) is not None:
                raise KafkaException(error)
            count = len(cluster.topics[topic].partitions)
            named |= cluster.controller_id not in cluster.brokers  # only a controller tells a topic's id
        if not named:
            asked = self._admin.describe_topics(TopicCollection([topic]), request_timeout=self._timeout)
            found = self._result(asked[topic])
            self._reached_broker = True
            identity, count = str(found.topic_id), len(found.partitions)
        if identity == _NO_ID and (self.mark is None or named):
            identity = f"{cluster.cluster_id} {topic}"
        if self.mark is not None and (identity != self.mark.identity or topic != self.mark.topic):
            raise self._error(
                f"this is not the topic {self.mark.topic} that was read earlier. If that was deleted and "
                f"made again, its offsets mean nothing here. {_AFRESH}"
            )
        return identity, count

    def _look(self) -> tuple[str, list[int], list[int]]:
        identity, count = self._describe()
        partitions = [Partition(self.address.topic, p) for p in range(count)]

        def offsets(spec: Any) -> list[int]:
            asked = self._admin.list_offsets(
                dict.fromkeys(partitions, spec),
                isolation_level=IsolationLevel.READ_UNCOMMITTED,
                request_timeout=self._timeout,
            )
            found = {each.partition: self._result(future).offset for each, future in asked.items()}
            if min(found.values()) < 0:
                raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))
            return [found[p] for p in range(count)]

        if not count or (self.mark is not None and count < len(self.mark.offsets)):  # a broker that lags
            raise KafkaException(KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART))
        return identity, offsets(OffsetSpec.earliest()), offsets(OffsetSpec.latest())

    def _check_offsets(self, offsets: Sequence[int], firsts: list[int], ends: list[int]) -> None:
        for partition, (offset, first, end) in enumerate(zip(offsets, firsts, ends, strict=False)):
            if offset < first:
                raise self._error(
                    f"offsets {offset} to {first - 1} of partition {partition} were removed before they were "
                    f"read, so their rows are lost. Keep messages for longer than any pause. {_AFRESH}"
                )
            if offset > end:
                raise self._error(
                    f"partition {partition} was read up to offset {offset}, but now ends at {end}, so the "
                    f"broker has lost messages. {_AFRESH}"
                )

    # Waiting for a broker.

    @property
    def _timeout(self) -> float:
        """It grows while requests fail, so that a slow cluster is given enough."""
        return min(_REQUEST_SECONDS + time.monotonic() - self._progress, self._patience)

    def _result(self, future: Future[Any]) -> Any:
        while not wait([future], _POLL_SECONDS).done:
            self._check_stop()
        self._admin.poll(0)  # which reports its errors
        return future.result()

    def _persist(self, ask: Callable[[], Any]) -> Any:
        while True:
            self._heard.clear()
            try:
                return ask()
            except KafkaException as error:
                code = error.args[0].code()
            self._bear(min(self._heard & _REFUSALS, default=code))

    def _progressed(self) -> None:
        if self._told and self._waiting is not None:
            self._waiting(f"{self.address} is being read again.")
        self._progress, self._told = time.monotonic(), False

    def _bear(self, code: int | None) -> None:
        """Wait a little after a failure, or after silence. Only a code is shown: a text may hold a secret."""
        self._check_stop()
        waited = time.monotonic() - self._progress
        why = _STALLED if code is None else f"the client says {KafkaError(code).str()!r}"
        # A broker that has just started may not know its topics yet.
        unknown = code == KafkaError.UNKNOWN_TOPIC_OR_PART
        self._known_at = max(self._known_at, self._progress) if unknown else time.monotonic()
        if unknown and (self.mark is None or time.monotonic() - self._known_at > self._patience):
            gone = "Check its name." if self.mark is None else f"It has been deleted. {_AFRESH}"
            raise self._error(f"there is no such topic. {gone}")
        if code in _REFUSALS and not self._reached_broker:
            raise self._error(f"{why}. Check the settings in --kafka-config.")
        if self._waiting is None and waited > self._patience:
            raise self._error(
                f"it could not be read for {self._patience:g} s: {why}. Check the address, the broker and "
                "--kafka-config, then run this again."
            )
        if self._waiting is not None and waited > _NOTICE_SECONDS and not self._told:
            self._told = True
            self._waiting(f"Waiting for {self.address}: {why}. No window closes until it has been read.")
        if code is not None:
            time.sleep(4 * _POLL_SECONDS)

    def _check_stop(self) -> None:
        if self._stop.is_set():
            raise Stopped

    def _error(self, cause: str) -> LogError:
        return LogError(cause, file=str(self.address))


def _sorted_out(messages: list[Any], nexts: Array, ends: Array) -> tuple[list[Any], Array, Array]:
    """The values, partitions and offsets of the messages in [nexts, ends), with `nexts` moved past them.

    Compaction, aborted transactions and transactions' markers leave gaps in the offsets. So a partition has
    also been read once a message from beyond its end comes, or word that the client has reached that end.
    """
    events = []
    if any(map(Message.error, messages)):
        events = [each for each in messages if each.error()]
        messages = [each for each in messages if not each.error()]
    for event in events:
        if event.error().code() not in (_END, KafkaError.GROUP_AUTHORIZATION_FAILED):
            raise KafkaException(event.error())
    values = list(map(Message.value, messages))
    partitions, offsets = (
        np.fromiter(map(field, messages), np.int64, len(messages))
        for field in (Message.partition, Message.offset)
    )
    wanted = (nexts[partitions] <= offsets) & (offsets < ends[partitions])
    np.maximum.at(nexts, partitions, offsets + 1)
    for event in events:
        if event.error().code() == _END:
            nexts[event.partition()] = max(nexts[event.partition()], event.offset())
    np.minimum(nexts, ends, out=nexts)
    if wanted.all():
        return values, partitions, offsets
    return [values[place] for place in np.flatnonzero(wanted)], partitions[wanted], offsets[wanted]


def observe_all(topics: Sequence[Topic]) -> None:
    """It refuses one topic under two addresses, whose rows would count twice unawares."""
    known: dict[str, Address] = {}
    for topic in topics:
        topic.observe()
        if topic.mark is not None and known.setdefault(topic.mark.identity, topic.address) != topic.address:
            raise LogError(
                f"this is the same topic as {known[topic.mark.identity]}, named twice. Name it once.",
                file=str(topic.address),
            )
