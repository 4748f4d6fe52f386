"""A producer whose writes are watched. The client would wait for ever in silence, even for a topic
that has been deleted."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from threading import Condition, Thread
from typing import Any, TypeVar

from kafka import KafkaProducer, TopicPartition, errors

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.diagnosis import why_throttled, why_unwritable
from rfm_connectors.kafka.cluster.failures import (
    TOO_LARGE_ERRORS,
    Unreachable,
    explained,
    raise_if_lasting,
    summary,
)
from rfm_connectors.kafka.cluster.stalls import Stall
from rfm_connectors.kafka.cluster.topics import USUAL_LIMIT
from rfm_connectors.kafka.records.packing import in_portions, pack
from rfm_connectors.kafka.records.wire import HEADER_BYTES
from rfm_connectors.kafka.seam import producing as seam
from rfm_stream.blocks import Messages
from rfm_stream.errors import RfmError
from rfm_stream.formats.output.encoding import MessageBatch

log = logging.getLogger(__name__)

Outcome = TypeVar("Outcome")
SLOW_SECONDS = 0.5
_LOOK_SECONDS = 1.5
_FOR_EVER_MS = 2**31 - 1
# A partition has one batch in flight at a time, so large ones save round trips.
_BATCH_BYTES = 4 * 1024 * 1024


class WriteFailed(Exception):
    """Some of it may have been written. The producer is closed, and a new one may do better."""


class MessageTooLarge(WriteFailed):
    """Its arguments are the topic and the size."""

    def __str__(self) -> str:
        return "topic {} refuses a message of {:,} bytes: see its max.message.bytes".format(
            *self.args
        )


def in_background(work: Callable[[], Outcome]) -> Future[Outcome]:
    """On a thread that can be left behind."""
    outcome: Future[Outcome] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=run, name="write", daemon=True).start()
    return outcome


class _Acknowledgements:
    """Waiting ends at the first failure: the client may never send the batches behind it."""

    def __init__(self) -> None:
        self._missing = 0
        self._error: Exception | None = None
        self._changed = Condition()

    def expect(self, future: Any) -> None:
        with self._changed:
            self._missing += 1
        future.add_both(self._arrived)

    def wait(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._error or not self._missing)
        if self._error:
            raise self._error

    def _arrived(self, outcome: Any) -> None:
        with self._changed:
            self._missing -= 1
            if isinstance(outcome, Exception):
                self._error = self._error or outcome
            if self._error or not self._missing:
                self._changed.notify()


class Producer:
    def __init__(self, cluster: Cluster, stall: Stall, **transaction: Any) -> None:
        self._cluster, self._stall = cluster, stall
        with explained(cluster):
            self.client = KafkaProducer(
                **cluster.arguments("producer"),
                **transaction,
                max_request_size=cluster.config.largest_batch,
                enable_idempotence=True,
                batch_size=min(USUAL_LIMIT, cluster.config.largest_batch),
                linger_ms=0,
                retry_backoff_ms=10,
                delivery_timeout_ms=_FOR_EVER_MS,
                metrics_enabled=False,
            )
        self._waiting: dict[TopicPartition, list[MessageBatch]] = defaultdict(list)
        self._places: list[TopicPartition] = []
        self._acknowledgements = _Acknowledgements()
        self._refusal: str | None = None
        self._shrunk: set[str] = set()
        self._too_large: tuple[str, int] | None = None
        seam.supervise(self.client, self._refused, self._acknowledgements.expect)

    def send(self, topic: str, partition: int, key: bytes, value: bytes | None) -> None:
        ends = () if value is None else (len(value),)
        self.send_batches(topic, [(partition, MessageBatch(key, value or b"", ends))])

    def send_batches(self, topic: str, batches: Iterable[tuple[int, MessageBatch]]) -> None:
        for partition, batch in batches:
            self._waiting[TopicPartition(topic, partition)].append(batch)

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, defaultdict(list)
        self._places, self._refusal = list(waiting), None
        for topic in {place.topic for place in waiting}:
            self.client.partitions_for(topic)
        for place, batches in waiting.items():
            for messages in in_portions(batches, _BATCH_BYTES):
                for future in self._hand_over(place, messages):
                    self._acknowledgements.expect(future)
        seam.wake(self.client)
        self._acknowledgements.wait()

    def run(
        self,
        work: Callable[[], None],
        seconds: float = math.inf,
        coordinated: Mapping[str, str] = {},
        when_slow: Callable[[], None] = lambda: None,
    ) -> None:
        """Do `work`, and meanwhile say what holds it up. An error that passes is WriteFailed."""
        began, outcome, absent = time.monotonic(), in_background(work), set[str]()
        try:
            if not wait([outcome], SLOW_SECONDS).done:
                when_slow()
            while not wait([outcome], _LOOK_SECONDS).done:
                if time.monotonic() - began > seconds:
                    raise errors.KafkaTimeoutError(f"no answer in {seconds:.0f} seconds")
                when_slow()
                absent = self._check_topics(absent)
                self._stall.note(self._why_waiting(coordinated), began)
            outcome.result()
        except errors.KafkaError as error:
            cause = seam.last_error(self.client) or error
            self.close()
            if self._too_large:
                raise MessageTooLarge(*self._too_large) from error
            raise_if_lasting(self._cluster, error)
            raise_if_lasting(self._cluster, cause)
            raise WriteFailed(summary(cause)) from error
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        seam.abandon(self.client)

    def _hand_over(self, place: TopicPartition, messages: Messages) -> Iterator[Any]:
        if seam.can_send_whole_batches():
            limit = min(self._cluster.batch_limits.get(place.topic, USUAL_LIMIT), _BATCH_BYTES)
            for batch in pack(messages, max(limit - HEADER_BYTES, 0)):
                yield seam.send_whole_batch(self.client, place, batch)
            return
        for index in range(len(messages)):
            value, key = messages.value(index), messages.key(index)
            yield self.client.send(place.topic, value, key, partition=place.partition)

    def _refused(self, place: TopicPartition, error: Exception, records: int, size: int) -> None:
        limits = self._cluster.batch_limits
        self._refusal = f"a write to {place.topic} is answered with {type(error).__name__}"
        if not isinstance(error, TOO_LARGE_ERRORS):
            return
        if records == 1:
            self._too_large = place.topic, size
        elif size // 2 < limits.get(place.topic, USUAL_LIMIT):  # the client splits this one
            limits[place.topic] = size // 2
            if place.topic not in self._shrunk:
                self._shrunk.add(place.topic)
                log.warning(
                    "topic %s has a lower max.message.bytes: sending smaller batches", place.topic
                )

    def _check_topics(self, absent_before: set[str]) -> set[str]:
        topics, absent = {place.topic for place in self._places}, set[str]()
        with suppress(Unreachable):
            absent = topics - self._cluster.topics(topics, patience=0).keys()
        # Twice in a row, since a broker that has just started may not know of it yet.
        if gone := absent & absent_before:
            raise RfmError(f"topic {min(gone)} was deleted, and this run writes to it")
        return absent

    def _why_waiting(self, coordinated: Mapping[str, str]) -> str:
        if throttled := why_throttled(self._cluster):
            return throttled
        cause = why_unwritable(self._cluster, self._places, coordinated) or self._refusal
        return f"writes are held up: {cause or f'{self._cluster} has not confirmed the last'}"
