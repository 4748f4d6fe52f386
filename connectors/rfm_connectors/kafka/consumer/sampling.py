"""Looks at a topic's first messages to settle its layout: the format and the columns.

It has a reader of its own, so it consumes nothing: the source reads the same messages again.
"""

import logging
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from kafka import TopicPartition
from kafka.errors import OffsetOutOfRangeError

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import explained
from rfm_connectors.kafka.cluster.leaders import edge_offsets
from rfm_connectors.kafka.consumer.reader import Reader
from rfm_connectors.kafka.records.objects import KafkaRecord, join_records, record_at
from rfm_connectors.kafka.records.unpacking import Fetched
from rfm_stream.blocks import ABSENT, POSITION, VALUE_START, Rejection
from rfm_stream.engine.protocols import NothingToRead
from rfm_stream.errors import InputError
from rfm_stream.formats.messages import choose_layout, explain
from rfm_stream.formats.options import Layout, Reading

log = logging.getLogger(__name__)


class _Enough(NamedTuple):
    """A sample suffices if, so long after its first message, it has so many messages or bytes."""

    seconds: float
    messages: int
    size: int


_FULL_SAMPLE = 200
_FULL_SHAPED_SAMPLE = 2000  # a row takes many messages, and a cadence several rows
_ENOUGH_BYTES = 16 * 1024 * 1024
# One or two short messages never settle it, since they may be somebody's test of the topic.
_FEWEST_MESSAGES = 3
_ENOUGH_ON_A_SLOW_TOPIC = (
    _Enough(seconds=0.5, messages=20, size=_ENOUGH_BYTES),
    _Enough(seconds=3.0, messages=_FEWEST_MESSAGES, size=4096),
    _Enough(seconds=10.0, messages=_FEWEST_MESSAGES, size=256),
)
_POLL_SECONDS = 0.25
_SILENT_SECONDS = 2.0  # after which the log says what we are waiting for
_COMPLAIN_SECONDS = 60.0


class Sampler:
    """Gathers samples from `starts` on until one settles the layout. `ends` bound a finite run."""

    def __init__(
        self,
        cluster: Cluster,
        reading: Reading,
        starts: Mapping[TopicPartition, int],
        ends: Mapping[TopicPartition, int] | None,
    ) -> None:
        self._cluster = cluster
        self._reading = reading
        self._ends = ends
        self._topic = next(iter(starts)).topic
        self._reader = Reader(cluster, timed=True, compiled=reading.shaping.compiled)
        self._reader.read_from(starts)

        self._full_size = _FULL_SHAPED_SAMPLE if reading.shaped else _FULL_SAMPLE
        self._sample: list[KafkaRecord] = []
        self._first_seen = 0.0
        self._began = time.monotonic()
        self._said_waiting = False

        self._why_unreadable: str | None = None
        self.complaint: str | None = None  # for /readyz, once a sample has settled nothing
        self._complained_at = -_COMPLAIN_SECONDS

    def follow(self, partitions: list[TopicPartition]) -> None:
        """Take in any of these partitions that are new."""
        if self._ends is None and len(partitions) > len(self._reader.positions):
            self._reader.read_from(dict.fromkeys(partitions, 0) | self._reader.positions)

    def step(self) -> Layout | None:
        """Read for a moment, or judge the sample if it is ready. None means: call again."""
        ended = self._has_ended()
        if self._sample and (ended or self._has_enough()):
            return self._judge_sample()
        if not ended:
            self._read()
            return None
        if self._why_unreadable:
            raise InputError(
                f"no record of topic {self._topic} can be read: {self._why_unreadable}"
            )
        raise NothingToRead(f"topic {self._topic} has no records to read")

    def close(self) -> None:
        self._reader.close()

    def _has_ended(self) -> bool:
        if self._ends is None:
            return False
        positions = self._reader.positions
        return all(positions[partition] >= end for partition, end in self._ends.items())

    def _has_enough(self) -> bool:
        count = len(self._sample)
        size = sum(len(record.value or b"") for record in self._sample)
        waited = time.monotonic() - self._first_seen
        at_once = _Enough(seconds=0.0, messages=self._full_size, size=_ENOUGH_BYTES)
        return any(
            waited >= enough.seconds and (count >= enough.messages or size >= enough.size)
            for enough in (at_once, *_ENOUGH_ON_A_SLOW_TOPIC)
        )

    def _read(self) -> None:
        with explained(self._cluster):
            try:
                polled = self._reader.poll(_POLL_SECONDS)
            except OffsetOutOfRangeError:  # retention has overtaken us
                starts = edge_offsets(self._cluster, self._reader.positions, "earliest")
                self._reader.read_from(starts)
                return

        if not self._sample:
            self._first_seen = time.monotonic()
        for partition, fetched in sorted(polled.items()):
            # Each partition has its share, since they may hold different kinds of message.
            share = max(self._full_size // len(polled), _FEWEST_MESSAGES)
            self._add_to_sample(partition, fetched, share)
        self._say_if_waiting()

    def _add_to_sample(self, partition: TopicPartition, fetched: Fetched, most: int) -> None:
        messages = fetched.messages
        with_value = np.flatnonzero(messages.spans[:, VALUE_START] != ABSENT)
        for index in with_value[:most].tolist():
            self._sample.append(record_at(messages, index))
        if len(with_value) > most:  # the rest may be needed for another sample
            self._reader.seek(partition, int(messages.spans[with_value[most], POSITION]))
        if fetched.rejections and not self._why_unreadable:
            self._why_unreadable = _in_words(fetched.rejections[0])

    def _say_if_waiting(self) -> None:
        if self._said_waiting or self._why_unreadable or len(self._sample) >= _FEWEST_MESSAGES:
            return
        if time.monotonic() - self._began > _SILENT_SECONDS:
            self._said_waiting = True
            log.info("waiting for records on %s, to settle the columns", self._topic)

    def _judge_sample(self) -> Layout | None:
        """Settle the layout by the sample. If that fails, say why, and begin a new sample."""
        sample = join_records(self._sample)
        if layout := choose_layout(sample, self._reading):
            return layout

        if rejections := explain(sample, self._reading):
            self._why_unreadable = _in_words(rejections[0])
        self._sample.clear()
        self.complaint = f"no readable record on {self._topic} so far: {self._why_unreadable}"
        if self._ends is None and time.monotonic() - self._complained_at > _COMPLAIN_SECONDS:
            self._complained_at = time.monotonic()
            log.warning("%s", self.complaint)
        return None


def _in_words(rejection: Rejection) -> str:
    return f"offset {rejection.position}: {rejection.detail}"
