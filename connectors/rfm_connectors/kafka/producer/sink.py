"""A topic as a sink.

`write` delivers at least once. For exactly once, a job's state sends the sink's batches inside its
own transaction, and only asks the sink to `place` them.
"""

import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from kafka.partitioner import murmur2

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.limits import BATCH_OVERHEAD, make_room, message_limit, too_small
from rfm_connectors.kafka.cluster.stalls import Stall
from rfm_connectors.kafka.producer.client import MessageTooLarge, Producer, WriteFailed
from rfm_stream.engine.protocols import Sink
from rfm_stream.formats.output.encoding import MessageBatch

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.5


@lru_cache(maxsize=1 << 17)
def _hash(key: bytes) -> int:
    """Hash a key as Java does, so that it lands where other producers would put it."""
    return murmur2(key) & 0x7FFFFFFF


@dataclass(unsafe_hash=True)
class TopicSink(Sink):
    """One topic. Two sinks are equal if they name the same topic of the same cluster."""

    cluster_id: str
    topic: str
    cluster: Cluster = field(compare=False)
    owned: bool = field(compare=False, default=False)  # by the job, which may raise its limit

    def __post_init__(self) -> None:
        self.partitions = len(self.cluster.topic(self.topic).partitions)
        self.largest = message_limit(self.cluster, self.topic) - BATCH_OVERHEAD
        self._stall = Stall(self.cluster.status, f"sink {self.topic}", "writes go through again")
        self._producer: Producer | None = None
        self._turn = 0

    def place(self, batches: Iterable[MessageBatch]) -> Iterator[tuple[int, MessageBatch]]:
        """Choose a partition for each batch: its own choice, or its key's, or each in turn."""
        for batch in batches:
            if batch.partition is not None:
                yield batch.partition, batch
            elif batch.key is not None:
                yield _hash(batch.key) % self.partitions, batch
            else:
                self._turn += 1
                yield self._turn % self.partitions, batch

    def reserve(self, size: int) -> None:
        make_room(self.cluster, self.topic, size, owned=self.owned)

    def write(self, batches: Sequence[MessageBatch]) -> None:
        """Write, and wait out an outage however long it is. The caller has a thread to itself."""
        while True:
            if self._producer is None:
                self._producer = Producer(self.cluster, self._stall)
            self._producer.send_batches(self.topic, self.place(batches))
            try:
                self._producer.run(self._producer.flush)
            except MessageTooLarge as error:
                self._producer = None
                raise too_small(error.topic, error.size) from None
            except WriteFailed as error:
                self._producer = None
                log.warning(
                    "writing to %s again, so some may be there twice: %s", self.topic, error
                )
                self._stall.note(f"writes to {self.topic} fail: {error}")
            else:
                self._stall.clear()
                return
            time.sleep(_RETRY_SECONDS)

    def close(self) -> None:
        producer = self._producer
        self._producer = None
        if producer:
            producer.close()
