"""Looks at a topic's first messages to settle the columns. It consumes nothing."""

import logging
import time
from collections.abc import Mapping

from kafka import TopicPartition
from kafka.errors import OffsetOutOfRangeError

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import explained
from rfm_connectors.kafka.consumer.reader import Reader
from rfm_connectors.kafka.records.objects import KafkaRecord, join_records, record_at
from rfm_stream.blocks import ABSENT
from rfm_stream.engine.protocols import NothingToRead
from rfm_stream.errors import InputError
from rfm_stream.formats.messages import choose_layout, explain
from rfm_stream.formats.options import Layout, Reading

log = logging.getLogger(__name__)

_SAMPLE = 200
_SHAPED_SAMPLE = 2000  # a row takes many messages, and a cadence several rows
_ENOUGH_BYTES = 16 * 1024 * 1024
# On a slow topic, fewer messages settle it after a wait: so many, or so many bytes, and seconds.
# One or two short ones never do, since they may be somebody's test of the topic.
_WAITS = ((20, _ENOUGH_BYTES, 0.5), (3, 4096, 3.0), (3, 256, 10.0))
_COMPLAIN_SECONDS = 60.0


class Sampler:
    def __init__(
        self,
        cluster: Cluster,
        reading: Reading,
        starts: Mapping[TopicPartition, int],
        ends: Mapping[TopicPartition, int] | None,
    ) -> None:
        self._cluster, self._reading, self._ends = cluster, reading, ends
        self._topic = next(iter(starts)).topic
        self._reader = Reader(cluster, timed=True, compiled=reading.shaping.compiled)
        self._reader.read_from(starts)
        self._size = _SHAPED_SAMPLE if reading.shaped else _SAMPLE
        self._sample: list[KafkaRecord] = []
        self._first_seen = 0.0
        self._began = time.monotonic()
        self._complained = -_COMPLAIN_SECONDS
        self._cause: str | None = None
        self._said_waiting = False
        self.complaint: str | None = None

    def follow(self, partitions: list[TopicPartition]) -> None:
        """Take in partitions that were added since."""
        if self._ends is None and len(partitions) > len(self._reader.positions):
            self._reader.read_from(dict.fromkeys(partitions, 0) | self._reader.positions)

    def step(self) -> Layout | None:
        positions = self._reader.positions
        ended = self._ends is not None and all(positions[p] >= end for p, end in self._ends.items())
        if self._sample and (ended or self._enough()):
            if layout := self._choose():
                return layout
        elif not ended:
            self._read()
        elif self._cause:
            raise InputError(f"no record of topic {self._topic} can be read: {self._cause}")
        else:
            raise NothingToRead(f"topic {self._topic} has no records to read")
        return None

    def close(self) -> None:
        self._reader.close()

    def _enough(self) -> bool:
        count, waited = len(self._sample), time.monotonic() - self._first_seen
        size = sum(len(record.value or b"") for record in self._sample)
        return any(
            waited >= wait and (count >= messages or size >= octets)
            for messages, octets, wait in ((self._size, _ENOUGH_BYTES, 0.0), *_WAITS)
        )

    def _read(self) -> None:
        with explained(self._cluster):
            try:
                polled = self._reader.poll(0.25)
            except OffsetOutOfRangeError:
                self._reader.read_from(self._cluster.offsets(self._reader.positions, "earliest"))
                return
        if not self._sample:
            self._first_seen = time.monotonic()
        for partition, fetched in sorted(polled.items()):
            messages = fetched.messages
            present = (messages.spans[:, 1] != ABSENT).nonzero()[0]
            taken = max(self._size // len(polled), 3)
            self._sample += (record_at(messages, index) for index in present[:taken].tolist())
            if len(present) > taken:
                self._reader.seek(partition, int(messages.spans[present[taken], 0]))
            for rejection in fetched.rejections:
                self._cause = self._cause or f"offset {rejection.position}: {rejection.detail}"
        if (
            not (len(self._sample) > 2 or self._cause or self._said_waiting)
            and time.monotonic() - self._began > 2
        ):
            self._said_waiting = True
            log.info("waiting for records on %s, to settle the columns", self._topic)

    def _choose(self) -> Layout | None:
        sample = join_records(self._sample)
        if layout := choose_layout(sample, self._reading):
            return layout
        for rejection in explain(sample, self._reading)[:1]:
            self._cause = f"offset {rejection.position}: {rejection.detail}"
        self._sample.clear()
        self.complaint = f"no readable record on {self._topic} so far: {self._cause}"
        if self._ends is None and time.monotonic() - self._complained > _COMPLAIN_SECONDS:
            self._complained = time.monotonic()
            log.warning("%s", self.complaint)
        return None
