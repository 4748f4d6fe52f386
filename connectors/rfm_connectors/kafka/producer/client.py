"""A producer whose writes are watched.

The client is set to try each batch for ever, so that an outage loses nothing. It does so in
silence, even for a topic that has been deleted. So each write runs on a thread of its own, while
the caller's thread looks for what holds it up, says so, and gives up where waiting cannot help.
"""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from kafka import KafkaProducer, TopicPartition, errors
from kafka.future import Future as ClientFuture

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.diagnosis import why_throttled, why_unwritable
from rfm_connectors.kafka.cluster.failures import (
    TOO_LARGE_ERRORS,
    Unreachable,
    explained,
    raise_if_lasting,
    summary,
)
from rfm_connectors.kafka.cluster.limits import USUAL_LIMIT
from rfm_connectors.kafka.cluster.stalls import Stall
from rfm_connectors.kafka.producer.waiting import Acknowledgements, ends_within, in_background
from rfm_connectors.kafka.records.packing import in_portions, pack
from rfm_connectors.kafka.records.wire import HEADER_BYTES
from rfm_connectors.kafka.seam import producing as seam
from rfm_stream.blocks import Messages
from rfm_stream.errors import RfmError
from rfm_stream.formats.output.encoding import MessageBatch

log = logging.getLogger(__name__)

SLOW_SECONDS = 0.5  # a write that takes longer is slow
_LOOK_SECONDS = 1.5
_FOR_EVER_MS = 2**31 - 1
# A partition has one batch in flight at a time, so large ones save round trips.
_BATCH_BYTES = 4 * 1024 * 1024


class WriteFailed(Exception):
    """A write failed, perhaps in part. The producer is closed, and a new one may do better."""


class MessageTooLarge(WriteFailed):
    """A topic refuses a single message, so no smaller batch would help."""

    def __init__(self, topic: str, size: int) -> None:
        super().__init__(
            f"topic {topic} refuses a message of {size:,} bytes: see its max.message.bytes"
        )
        self.topic = topic
        self.size = size


class Producer:
    """Gathers messages with `send`, and writes them with `flush`, which belongs inside `run`."""

    def __init__(self, cluster: Cluster, stall: Stall, **transaction_options: Any) -> None:
        self._cluster = cluster
        self._stall = stall
        with explained(cluster):
            self.client = KafkaProducer(
                **cluster.arguments("producer"),
                **transaction_options,
                max_request_size=cluster.config.largest_batch,
                enable_idempotence=True,
                batch_size=min(USUAL_LIMIT, cluster.config.largest_batch),
                linger_ms=0,
                retry_backoff_ms=10,
                delivery_timeout_ms=_FOR_EVER_MS,
                metrics_enabled=False,
            )
        self._unsent: dict[TopicPartition, list[MessageBatch]] = defaultdict(list)
        self._flushed_to: list[TopicPartition] = []  # by the last flush
        self._acknowledgements = Acknowledgements()
        self._last_refusal: str | None = None
        self._too_large: MessageTooLarge | None = None
        self._warned_of_limit: set[str] = set()
        seam.supervise(self.client, self._note_refusal, self._acknowledgements.expect)

    def send(self, topic: str, partition: int, key: bytes, value: bytes | None) -> None:
        """Queue one message. A value of None deletes the key."""
        if value is None:
            batch = MessageBatch(key, b"", ())
        else:
            batch = MessageBatch(key, value, (len(value),))
        self.send_batches(topic, [(partition, batch)])

    def send_batches(self, topic: str, batches: Iterable[tuple[int, MessageBatch]]) -> None:
        """Queue batches, each of which comes with the number of its partition."""
        for partition, batch in batches:
            self._unsent[TopicPartition(topic, partition)].append(batch)

    def flush(self) -> None:
        """Write all that is queued, and wait until the brokers have confirmed it."""
        unsent = self._unsent
        self._unsent = defaultdict(list)
        self._flushed_to = list(unsent)
        self._last_refusal = None

        # Whole batches go round the client's `send`, which would have looked up their topics.
        for topic in {partition.topic for partition in unsent}:
            self.client.partitions_for(topic)
        for partition, batches in unsent.items():
            for messages in in_portions(batches, _BATCH_BYTES):
                for future in self._hand_over(partition, messages):
                    self._acknowledgements.expect(future)
        seam.wake(self.client)
        self._acknowledgements.wait()

    def run(
        self,
        work: Callable[[], None],
        seconds: float = math.inf,
        coordinator_logs: Mapping[str, str] = {},
        when_slow: Callable[[], None] = lambda: None,
    ) -> None:
        """Do `work` within `seconds`, and meanwhile say what holds it up.

        Any failure closes the producer. One that may pass is raised as WriteFailed.
        `coordinator_logs` is as for `why_unwritable`, and `when_slow` is called now and then for as
        long as the work is slow.
        """
        try:
            self._watch(in_background(work), seconds, coordinator_logs, when_slow)
        except errors.KafkaError as error:
            cause = seam.last_error(self.client) or error
            self.close()
            if self._too_large:
                raise self._too_large from error
            raise_if_lasting(self._cluster, error)
            raise_if_lasting(self._cluster, cause)
            raise WriteFailed(summary(cause)) from error
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        seam.abandon(self.client)

    def _watch(
        self,
        outcome: Future[None],
        seconds: float,
        coordinator_logs: Mapping[str, str],
        when_slow: Callable[[], None],
    ) -> None:
        began = time.monotonic()
        if not ends_within(outcome, SLOW_SECONDS):
            when_slow()

        absent_last_time: set[str] = set()
        while not ends_within(outcome, _LOOK_SECONDS):
            if time.monotonic() - began > seconds:
                raise errors.KafkaTimeoutError(f"no answer in {seconds:.0f} seconds")
            when_slow()

            # It must be absent twice in a row: a broker that has just started may not know it.
            absent = self._absent_topics()
            if deleted := absent & absent_last_time:
                raise RfmError(f"topic {min(deleted)} was deleted, and this run writes to it")
            absent_last_time = absent
            self._stall.note(self._why_waiting(coordinator_logs), began)
        outcome.result()

    def _hand_over(self, partition: TopicPartition, messages: Messages) -> Iterator[ClientFuture]:
        """Give the messages to the client, and yield the futures that will confirm them."""
        if seam.can_send_whole_batches():
            topic_limit = self._cluster.batch_limits.get(partition.topic, USUAL_LIMIT)
            body_bytes = max(min(topic_limit, _BATCH_BYTES) - HEADER_BYTES, 0)
            for batch in pack(messages, body_bytes):
                yield seam.send_whole_batch(self.client, partition, batch)
        else:
            for index in range(len(messages)):
                yield self.client.send(
                    partition.topic,
                    value=messages.value(index),
                    key=messages.key(index),
                    partition=partition.partition,
                )

    def _note_refusal(self, refusal: seam.Refusal) -> None:
        """Learn from a failed try. This is called on the client's own thread."""
        topic = refusal.partition.topic
        self._last_refusal = f"a write to {topic} is answered with {type(refusal.error).__name__}"
        if not isinstance(refusal.error, TOO_LARGE_ERRORS):
            return
        if refusal.records == 1:
            self._too_large = MessageTooLarge(topic, refusal.size)
            return

        # The client splits this batch itself. Later ones are made smaller from the start.
        limits = self._cluster.batch_limits
        half = refusal.size // 2
        if half < limits.get(topic, USUAL_LIMIT):
            limits[topic] = half
            if topic not in self._warned_of_limit:
                self._warned_of_limit.add(topic)
                log.warning(
                    "topic %s has a lower max.message.bytes: sending smaller batches", topic
                )

    def _absent_topics(self) -> set[str]:
        """Name the topics that we are writing to and that the cluster does not know."""
        topics = {partition.topic for partition in self._flushed_to}
        with suppress(Unreachable):
            return topics - self._cluster.topics(topics, patience=0).keys()
        return set()

    def _why_waiting(self, coordinator_logs: Mapping[str, str]) -> str:
        if throttled := why_throttled(self._cluster):
            return throttled
        cause = (
            why_unwritable(self._cluster, self._flushed_to, coordinator_logs)
            or self._last_refusal
            or f"{self._cluster} has not confirmed the last"
        )
        return f"writes are held up: {cause}"
