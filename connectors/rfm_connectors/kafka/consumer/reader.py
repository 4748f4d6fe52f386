"""A consumer that gives committed messages in bulk, and never moves by itself.

The client would reset a lost offset in silence, and after an error its own position may lie past
records that it never handed over. So the `Reader` keeps the positions, and the client follows them.
"""

import math
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from kafka import KafkaConsumer, TopicPartition
from kafka.consumer.fetcher import ConsumerRecord
from kafka.errors import IllegalStateError, KafkaError

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import explained
from rfm_connectors.kafka.records.objects import join_records, record_from_client
from rfm_connectors.kafka.records.unpacking import NO_EPOCH, BatchEpochs, Fetched
from rfm_connectors.kafka.seam import fetching as seam
from rfm_connectors.kafka.seam.membership import MustRejoin
from rfm_stream.blocks import POSITION

_LARGE_FETCH = 512 * 1024
_GATHER_SECONDS = 0.015
_MOST_RECORDS = 5000  # in one poll, where they come as objects
_CLOSE_MS = 2000


class Reader:
    """One consumer, with the position of each partition that it reads."""

    def __init__(
        self, cluster: Cluster, *, timed: bool = False, compiled: bool = True, **membership: Any
    ) -> None:
        """`timed` messages have their timestamps and headers. Unless `compiled`, no kernel runs.

        `membership` holds the client's arguments for a member of a group.
        """
        roles = ("consumer", "member") if membership else ("consumer",)
        with explained(cluster):
            self.consumer = KafkaConsumer(
                **cluster.arguments(*roles),
                **membership,
                isolation_level="read_committed",
                auto_offset_reset="none",
                enable_auto_commit=False,
                metrics_enabled=False,
            )
        self._whole_batches = False
        if compiled:
            self._whole_batches = seam.fetch_whole_batches(self.consumer, timed=timed)

        self.positions: dict[TopicPartition, int] = {}  # the next offset to be given
        self.epochs: dict[TopicPartition, int] = {}  # of the record before each position
        self._busy: list[TopicPartition] = []  # those of the last large fetch
        self._gather_until = 0.0

    @property
    def has_backlog(self) -> bool:
        """Whether a partition of the last large fetch has more to give."""
        return any(
            self.high_watermark(partition) > self.positions.get(partition, math.inf)
            for partition in self._busy
        )

    def read_from(self, offsets: Mapping[TopicPartition, int]) -> None:
        """Read just these partitions, from these offsets. This is for a reader outside a group."""
        self.consumer.assign(list(offsets))
        self.positions.clear()
        for partition, offset in offsets.items():
            self.seek(partition, offset)
        if offsets:
            self.consumer.resume(*offsets)

    def follow_assignment(
        self, partitions: Collection[TopicPartition], kept: Collection[TopicPartition]
    ) -> None:
        """Give each of the consumer's new partitions a position. The `kept` go on where they were.

        The client needs a position even for a paused partition, so the others get 0 until a `seek`.
        """
        reached = self.positions.copy()
        self.positions.clear()
        for partition in partitions:
            if partition in kept and partition in reached:
                self.seek(partition, reached[partition], self.epochs[partition])
            else:
                self.seek(partition, 0)

    def seek(self, partition: TopicPartition, offset: int, epoch: int = NO_EPOCH) -> None:
        seam.seek(self.consumer, partition, offset, epoch)
        self.positions[partition] = offset
        self.epochs[partition] = epoch

    def give_back(self, partition: TopicPartition, fetched: Fetched) -> None:
        """Undo a fetch, so that its messages come again."""
        self.seek(partition, fetched.offset, fetched.epoch)

    def give_back_from(self, partition: TopicPartition, fetched: Fetched, offset: int) -> None:
        """Cut `fetched` short before an offset, and have the rest come again."""
        messages = fetched.messages
        count = np.searchsorted(messages.spans[:, POSITION], offset)
        fetched.messages = messages.take(slice(count))
        fetched.rejections = [
            rejection for rejection in fetched.rejections if rejection.position < offset
        ]
        fetched.next_offset = offset
        self.seek(partition, offset, fetched.epoch_before(offset))

    def poll(self, timeout: float, *, gather: bool = False) -> dict[TopicPartition, Fetched]:
        """Fetch what has come, waiting up to `timeout` seconds for it.

        With `gather`, a trickle is left to build up first: a small fetch costs as much as any.
        """
        remaining = self._gather_until - time.monotonic()
        if gather and remaining > 0:
            time.sleep(min(remaining, timeout))
            if remaining > timeout:
                return {}

        try:
            polled = self._poll_consumer(timeout)
        except MustRejoin:
            return {}
        except KafkaError:
            # The client may have moved past records that it now never hands over.
            for partition in self.consumer.assignment() & self.positions.keys():
                self.seek(partition, self.positions[partition], self.epochs[partition])
            raise

        for partition, fetched in polled.items():
            self.positions[partition] = fetched.next_offset
            self.epochs[partition] = fetched.epoch_before(fetched.next_offset)
        self._prepare_next_poll(polled)
        return polled

    def high_watermark(self, partition: TopicPartition) -> int:
        """Return the end of a partition as of its last fetch, or 0 if that is not known."""
        try:
            return self.consumer.highwater(partition) or 0
        except IllegalStateError:  # a member that was put out of its group has no partitions
            return 0

    def close(self) -> None:
        with suppress(KafkaError):
            self.consumer.close(autocommit=False, timeout_ms=_CLOSE_MS)

    def _prepare_next_poll(self, polled: Mapping[TopicPartition, Fetched]) -> None:
        """After a large fetch, ask for the next at once. After a small one, let more gather."""
        size = sum(len(fetched.messages.data) for fetched in polled.values())
        if size >= _LARGE_FETCH:
            self._busy = list(polled)
            if self._whole_batches:
                with suppress(KafkaError):  # the next poll will meet it again
                    seam.prefetch(self.consumer)
        elif polled:
            self._gather_until = time.monotonic() + _GATHER_SECONDS
            self._busy = [partition for partition in self._busy if partition not in polled]

    def _poll_consumer(self, timeout: float) -> dict[TopicPartition, Fetched]:
        # Through the seam, the client's "records" of a partition are `Fetched` objects. They are
        # its own records where the seam is not used, or where the messages have an old format.
        by_partition = self.consumer.poll(timeout_ms=1000 * timeout, max_records=_MOST_RECORDS)
        polled = {}
        for partition in self.positions:
            records = by_partition.get(partition, [])
            if records and isinstance(records[0], Fetched):
                polled[partition] = self._first_fetch(partition, records)
            elif records or not self._whole_batches:
                fetched = self._join_objects(partition, records)
                if fetched is not None:
                    polled[partition] = fetched
        return polled

    def _first_fetch(self, partition: TopicPartition, fetches: list[Fetched]) -> Fetched:
        """Take the first of a partition's fetches. Any others will be fetched again."""
        first = fetches[0]
        first.epoch = self.epochs[partition]
        if len(fetches) > 1:
            end = first.next_offset
            seam.seek(self.consumer, partition, end, first.epoch_before(end))
        return first

    def _join_objects(
        self, partition: TopicPartition, records: list[ConsumerRecord]
    ) -> Fetched | None:
        """Make one fetch of the client's records, or return None if the partition has not moved."""
        offset = self.positions[partition]
        # The last record does not tell how far we are: markers and aborted records move us too.
        reached = self.consumer.position(partition, timeout_ms=0)
        if not reached or reached <= offset:
            return None

        messages = join_records([record_from_client(record) for record in records])
        fetched = Fetched(messages, offset, reached, self.epochs[partition])
        if records:
            fetched.batch_epochs = BatchEpochs(
                next_offsets=np.array([record.offset + 1 for record in records]),
                epochs=np.array([record.leader_epoch or 0 for record in records]),
            )
        return fetched
