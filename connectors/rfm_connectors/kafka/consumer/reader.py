"""A consumer that gives committed messages in bulk, and never moves by itself."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from kafka import KafkaConsumer, TopicPartition
from kafka.errors import IllegalStateError, KafkaError, LogTruncationError, OffsetOutOfRangeError

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import explained
from rfm_connectors.kafka.records.objects import join_records, record_from_client
from rfm_connectors.kafka.records.unpacking import Fetched
from rfm_connectors.kafka.seam import fetching as seam
from rfm_connectors.kafka.seam.membership import MustRejoin
from rfm_stream.errors import RfmError

_LARGE_FETCH = 512 * 1024
_GATHER_SECONDS = 0.015
_MOST_RECORDS = 5000  # in one poll, where they come as objects


class Reader:
    def __init__(
        self, cluster: Cluster, *, timed: bool = False, compiled: bool = True, **membership: Any
    ) -> None:
        """`timed` messages have their timestamps and headers. Unless `compiled`, no kernel runs."""
        kinds = ("consumer", "member") if membership else ("consumer",)
        with explained(cluster):
            self.consumer = KafkaConsumer(
                **cluster.arguments(*kinds),
                **membership,
                isolation_level="read_committed",
                auto_offset_reset="none",
                enable_auto_commit=False,
                metrics_enabled=False,
            )
        self._whole = compiled and seam.fetch_whole_batches(self.consumer, timed=timed)
        self.positions: dict[TopicPartition, int] = {}
        self.epochs: dict[TopicPartition, int] = {}  # of the record before each position
        self._busy: list[TopicPartition] = []  # of the last fetch, if that was large
        self._not_before = 0.0

    @property
    def has_backlog(self) -> bool:
        return any(
            self.high_watermark(each) > self.positions.get(each, math.inf) for each in self._busy
        )

    def read_from(self, offsets: Mapping[TopicPartition, int]) -> None:
        """Outside a group: read just these partitions."""
        self.consumer.assign(list(offsets))
        self.positions.clear()
        for partition, offset in offsets.items():
            self.seek(partition, offset)
        if offsets:
            self.consumer.resume(*offsets)

    def seek(self, partition: TopicPartition, offset: int, epoch: int = -1) -> None:
        seam.seek(self.consumer, partition, offset, epoch)
        self.positions[partition], self.epochs[partition] = offset, epoch

    def poll(self, timeout: float, *, gather: bool = False) -> dict[TopicPartition, Fetched]:
        """With `gather`, a trickle is left to build up: a small fetch costs as much as any."""
        early = self._not_before - time.monotonic()
        if gather and early > 0:
            time.sleep(min(early, timeout))
            if early > timeout:
                return {}
        try:
            found = self._take(timeout)
        except MustRejoin:
            return {}
        except KafkaError:
            # The client may have moved past records that it now never hands over.
            for partition in self.consumer.assignment() & self.positions.keys():
                self.seek(partition, self.positions[partition], self.epochs[partition])
            raise
        for partition, each in found.items():
            self.positions[partition] = each.next_offset
            self.epochs[partition] = each.epoch_before(each.next_offset)
        if sum(len(each.messages.data) for each in found.values()) >= _LARGE_FETCH:
            self._busy = list(found)
            if self._whole:
                with suppress(KafkaError):  # the next poll will meet it again
                    seam.prefetch(self.consumer)
        elif found:
            self._not_before = time.monotonic() + _GATHER_SECONDS
            self._busy = [each for each in self._busy if each not in found]
        return found

    def high_watermark(self, partition: TopicPartition) -> int:
        """As of the last fetch. A member that was put out of its group has no partitions."""
        try:
            return self.consumer.highwater(partition) or 0
        except IllegalStateError:
            return 0

    def close(self) -> None:
        with suppress(KafkaError):
            self.consumer.close(autocommit=False, timeout_ms=2000)

    def _take(self, timeout: float) -> dict[TopicPartition, Fetched]:
        polled = self.consumer.poll(timeout_ms=1000 * timeout, max_records=_MOST_RECORDS)
        found = {}
        for partition, offset in self.positions.items():
            records = polled.get(partition, [])
            if records and isinstance(records[0], Fetched):
                found[partition] = first = records[0]
                first.epoch = self.epochs[partition]
                if len(records) > 1:
                    end = first.next_offset
                    seam.seek(self.consumer, partition, end, first.epoch_before(end))
            elif records or not self._whole:
                found |= self._from_objects(partition, offset, records)
        return found

    def _from_objects(
        self, partition: TopicPartition, offset: int, records: list[Any]
    ) -> dict[TopicPartition, Fetched]:
        # The position, not the last record: markers and aborted records move it too.
        reached = self.consumer.position(partition, timeout_ms=0) or offset
        if reached <= offset:
            return {}
        messages = join_records([*map(record_from_client, records)])
        epochs = np.array([(each.offset + 1, each.leader_epoch or 0) for each in records])
        return {
            partition: Fetched(
                messages, offset, reached, self.epochs[partition], epochs if records else None
            )
        }


class Replay:
    """Reads partitions of a compacted topic up to where they end now.

    The end is the high watermark, and it is reached by position. So a transaction that is open now
    is waited for, and a topic that ends in a marker still ends.
    """

    def __init__(self, cluster: Cluster, reader: Reader, partitions: list[TopicPartition]) -> None:
        self._cluster = cluster
        self._reader = reader
        self._partitions = partitions
        self._rewind()

    @property
    def done(self) -> bool:
        return all(self._reader.positions[each] >= end for each, end in self._ends.items())

    def read(self, timeout: float) -> Iterator[tuple[bytes, bytes | None]]:
        """Keys and values, in order. It may go on past the end."""
        try:
            polled = self._reader.poll(timeout)
        except LogTruncationError:
            self._rewind()
            raise  # so that the caller drops what it has read
        except OffsetOutOfRangeError as error:
            # Compaction may move the start of the log; nothing that lives is lost by that.
            for partition, start in self._cluster.offsets(list(error.args[0]), "earliest").items():
                self._reader.seek(partition, start)
            return
        for partition, fetched in polled.items():
            if fetched.rejections:
                raise RfmError(
                    f"topic {partition.topic} is damaged: {fetched.rejections[0].detail}"
                )
            messages = fetched.messages
            for index in range(len(messages)):
                if (key := messages.key(index)) is not None:
                    yield key, messages.value(index)

    def _rewind(self) -> None:
        self._ends = self._cluster.offsets(self._partitions, "latest")
        self._reader.read_from(self._cluster.offsets(self._partitions, "earliest"))
