"""A topic as a sink, and the producer under it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from kafka import KafkaProducer, TopicPartition
from kafka.errors import KafkaError
from kafka.partitioner import murmur2

from rfm_connectors.kafka import seam
from rfm_connectors.kafka.cluster.client import Cluster, explained
from rfm_connectors.kafka.cluster.topics import BATCH_OVERHEAD, make_room, message_limit
from rfm_connectors.kafka.config.clients import LARGEST_MESSAGE
from rfm_connectors.kafka.producer.waiting import await_write
from rfm_connectors.kafka.records.packing import as_messages, pack
from rfm_connectors.kafka.records.wire import HEADER_BYTES
from rfm_stream.blocks import Messages
from rfm_stream.engine.protocols import Sink
from rfm_stream.formats.output.encoding import MessageBatch

_FOR_EVER_MS = 2**31 - 1
# A partition has one batch in flight at a time, so large ones save round trips.
_BATCH_BYTES = 4 * 1024 * 1024


class Producer:
    """Waits out an outage, however long: its caller has a thread to itself."""

    def __init__(
        self, cluster: Cluster, smallest_limit: int, transactional_id: str | None = None
    ) -> None:
        kinds = ("producer", "transaction") if transactional_id else ("producer",)
        self.client = KafkaProducer(
            **cluster.arguments(*kinds),
            transactional_id=transactional_id,
            enable_idempotence=True,
            batch_size=min(_BATCH_BYTES, smallest_limit),
            linger_ms=1000,  # every write ends in a flush
            retry_backoff_ms=10,
            max_request_size=LARGEST_MESSAGE,
            delivery_timeout_ms=_FOR_EVER_MS,
            metrics_enabled=False,
        )
        seam.never_create_topics(self.client)
        self._batch_bytes = self.client.config["batch_size"] - HEADER_BYTES
        self._waiting: dict[tuple[str, int], list[MessageBatch]] = defaultdict(list)

    def send(self, topic: str, partition: int, key: bytes, value: bytes | None) -> None:
        ends = () if value is None else (len(value),)
        self._waiting[topic, partition].append(MessageBatch(key, value or b"", ends))

    def send_batches(self, sink: "TopicSink", batches: Iterable[MessageBatch]) -> None:
        for batch in batches:
            partition = sink.partition_of(batch.key) if batch.partition is None else batch.partition
            self._waiting[sink.topic, partition].append(batch)

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, defaultdict(list)
        for topic in {topic for topic, _ in waiting}:
            self.client.partitions_for(topic)
        futures = [
            future
            for place, batches in waiting.items()
            for future in self._hand_over(TopicPartition(*place), as_messages(batches))
        ]
        self.client.flush()
        for future in futures:
            future.get()

    def close(self) -> None:
        with suppress(KafkaError):
            self.client.close(timeout=0)
        seam.abandon(self.client)

    def _hand_over(self, place: TopicPartition, messages: Messages) -> Iterator[Any]:
        if seam.can_send_whole_batches():
            for batch in pack(messages, self._batch_bytes):
                yield seam.send_whole_batch(self.client, place, batch)
            return
        for index in range(len(messages)):
            value, key = messages.value(index), messages.key(index)
            yield self.client.send(place.topic, value, key, partition=place.partition)


@lru_cache(maxsize=1 << 17)
def _hash(key: bytes) -> int:
    """Java's, so that a key lands where other producers would put it."""
    return murmur2(key) & 0x7FFFFFFF


@dataclass(unsafe_hash=True)
class TopicSink(Sink):
    """Equal to another that names the same topic of the same cluster."""

    cluster_id: str
    topic: str
    cluster: Cluster = field(compare=False)
    owned: bool = field(compare=False, default=False)

    def __post_init__(self) -> None:
        self.partitions = len(self.cluster.topic(self.topic).partitions)
        self.limit = message_limit(self.cluster, self.topic)
        self.largest = self.limit - BATCH_OVERHEAD
        self._producer: Producer | None = None
        self._turn = 0

    def partition_of(self, key: bytes | None) -> int:
        if key is not None:
            return _hash(key) % self.partitions
        self._turn += 1
        return self._turn % self.partitions

    def reserve(self, size: int) -> None:
        make_room(self.cluster, self.topic, size, owned=self.owned)

    def write(self, batches: Sequence[MessageBatch]) -> None:
        def open_producer() -> Producer:
            return Producer(self.cluster, self.limit)

        self._producer = self._producer or self.cluster.ask(open_producer, float("inf"))
        with explained(self.cluster):
            self._producer.send_batches(self, batches)
            await_write(self._producer.flush, self.cluster, [self.topic])

    def close(self) -> None:
        if self._producer:
            self._producer.close()
