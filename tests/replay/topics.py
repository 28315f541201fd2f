"""librdkafka's mock cluster, which runs in this process on 127.0.0.1. tests/kafka has the real broker."""

from itertools import count

from confluent_kafka import Producer


class MockCluster:
    def __init__(self):
        settings = {"test.mock.num.brokers": 1, "log_level": 0, "message.max.bytes": 20 << 20, "linger.ms": 0}
        self._producer, self._numbers = Producer(settings), count()
        (broker,) = self._producer.list_topics(timeout=30).brokers.values()
        self.address = f"{broker.host}:{broker.port}"

    def topic(self, values=(), partitions=1):
        """The address of a new topic."""
        address = f"kafka://{self.address}/topic{next(self._numbers)}"
        self._producer.list_topics(address.rpartition("/")[2], timeout=30)
        self.send(address, values, partitions)
        return address

    def send(self, address, values, partitions=1):
        for number, value in enumerate(values):
            self._producer.produce(address.rpartition("/")[2], value, partition=number % partitions)
        assert self._producer.flush(60) == 0
