"""Decides where each partition is to be read from, also when its topic has lost that place.

Three things leave a *gap*: retention deletes records that we have not read, a log is cut back to
before what we have read, or the topic is deleted and made again. `--on-gap` makes a gap an error or
a count, and it is never passed over in silence.

An *epoch* is Kafka's number for a leader's term. A position keeps that of the last record read: if
the leader says that this epoch ends before the position, the log was cut back.
"""

import logging
import time
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.descriptions import Topic, partition_in_words
from rfm_connectors.kafka.cluster.leaders import (
    EpochEnd,
    available_offsets,
    edge_offsets,
    epoch_ends,
)
from rfm_connectors.kafka.cluster.metadata import MetadataPoller
from rfm_connectors.kafka.records.unpacking import NO_EPOCH
from rfm_stream.engine.protocols import Position
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_OUTAGE = "topic"
_RETRY_SECONDS = 0.25
_UNBROKEN_SECONDS = 0.05  # too short to delete a topic, make it again and fill it


class Beginning(NamedTuple):
    """The place at which the reading of a partition is to begin."""

    partition: TopicPartition
    offset: int
    epoch: int
    resumed: bool  # it was read before


class OffsetTracker:
    """Knows how far each owned partition has been read.

    A partition is first `wanted`, with the position that was asked for, or None for its start. Once
    its leader has confirmed that position, `begin` yields it. The source then enters it in
    `offsets`, reads it, and keeps that entry up to date.

    `topic` is the input. The partitions may also be of the job's own topics, but only the input is
    followed when it is deleted and made again.
    """

    def __init__(
        self,
        cluster: Cluster,
        topic: str,
        metadata: MetadataPoller,
        settings: Settings,
        status: Status,
    ) -> None:
        self._cluster = cluster
        self._topic = topic
        self._metadata = metadata
        self._settings = settings
        self._status = status

        self.topic_id = metadata.topics[topic].id
        self._former_ids: list[str | None] = []  # which a broker that lags may still give
        self._id_verified_at = 0.0

        # Where the committed records end as we start, which is where `--start latest` begins.
        self.first_ends = edge_offsets(cluster, metadata.topics[topic].partitions, "stable")
        self.ends = self.first_ends if settings.until_end else {}  # where a finite run stops
        self.wanted: dict[TopicPartition, Position | None] = {}
        # None stands for a partition that is to be read from its earliest record and has given
        # nothing yet. Whatever retention deletes of it meanwhile is no gap.
        self.offsets: dict[TopicPartition, int | None] = {}
        self._next_begin = 0.0

    def move(self, partition: TopicPartition, position: Position | None) -> None:
        """Stop reading a partition until `begin` has confirmed this position."""
        self.offsets.pop(partition, None)
        self.wanted[partition] = position

    def keep_only(self, partitions: Collection[TopicPartition]) -> None:
        self.offsets = {
            partition: offset
            for partition, offset in self.offsets.items()
            if partition in partitions
        }
        self.wanted = {
            partition: position
            for partition, position in self.wanted.items()
            if partition in partitions
        }

    def begin(self) -> Iterator[Beginning]:
        """Yield the wanted partitions whose leaders answer. The others stay wanted."""
        if time.monotonic() < self._next_begin:
            return
        replicas = self._cluster.replicas(self.wanted, newest=True)
        starts = available_offsets(self._cluster, replicas, "earliest")

        stored_epochs = {}
        for partition, start in starts.items():
            position = self.wanted[partition] or {}
            if partition.topic == self._topic and self._is_of_former_topic(position):
                self._note_topic_made_again()
                self.wanted[partition] = {"offset": start}
            elif position.get("epoch", NO_EPOCH) >= 0:
                stored_epochs[partition] = position["epoch"]

        # A position with an epoch is not trusted before the leader has said where that epoch ends.
        ends_of_epochs = epoch_ends(self._cluster, replicas, stored_epochs)
        unconfirmed = stored_epochs.keys() - ends_of_epochs.keys()
        for partition in starts.keys() - unconfirmed:
            yield self._beginning(
                partition, starts[partition], ends_of_epochs.get(partition, EpochEnd())
            )

        if self.wanted:
            self._next_begin = time.monotonic() + _RETRY_SECONDS

    def recover(self, partition: TopicPartition, offset: int, epoch: int) -> None:
        """Find a new place, since the broker lacks this offset or has other records before it."""
        if self._follow_new_topic(self._cluster.topics([self._topic])):
            return

        start = edge_offsets(self._cluster, [partition], "earliest")[partition]
        if offset < start:
            if self.offsets.get(partition) is not None:
                where = partition_in_words(partition)
                cause = f"offsets {offset} to {start - 1} of {where} were deleted unread"
                self._note_gap(cause, lost=start - offset)
            self.move(partition, {"offset": start})
        elif epoch >= 0:  # `begin` will find out where the logs diverge
            self.move(partition, {"offset": offset, "epoch": epoch})
        else:
            end = edge_offsets(self._cluster, [partition], "latest")[partition]
            if end < offset:
                self._note_cut_back(partition, end, offset)
            self.move(partition, {"offset": min(offset, end)})

    def verify_topic_id(self) -> bool:
        """Tell whether records that have just come are from the topic that the offsets belong to.

        The client fetches by name, so it reads a topic that was made again from the old offsets.
        While calls follow each other too closely for that to happen, the broker is not asked.
        """
        now = time.monotonic()
        is_same = True
        if now - self._id_verified_at >= _UNBROKEN_SECONDS:
            is_same = not self._follow_new_topic(self._cluster.topics([self._topic], patience=0))
        self._id_verified_at = now
        return is_same

    def check_topics(self) -> None:
        """Act on a topic that the poller has found deleted, or made again."""
        topic = self._topic
        outages = self._status.outages
        missing = self._metadata.missing
        if job_topics := missing - {topic}:
            raise RfmError(f"the job's topic {min(job_topics)} was deleted: see `rfm-stream reset`")

        if topic not in missing:
            outages.pop(_OUTAGE, None)
            self._follow_new_topic(self._metadata.topics)
        elif self._settings.on_gap == "fail":
            raise RfmError(f"topic {topic} was deleted; --on-gap skip waits for it to return")
        elif _OUTAGE not in outages:
            outages[_OUTAGE] = f"topic {topic} was deleted"
            log.error("topic %s was deleted: waiting for it to return", topic)

    def _is_of_former_topic(self, position: Position) -> bool:
        stored_id = position.get("topic_id")
        if not stored_id or not self.topic_id:  # old brokers give no ids
            return False
        return stored_id != self.topic_id

    def _beginning(self, partition: TopicPartition, start: int, end: EpochEnd) -> Beginning:
        position = self.wanted.pop(partition)
        offset = start if position is None else position["offset"]
        if 0 <= end.offset < offset:
            self._note_cut_back(partition, end.offset, offset)
            offset = end.offset
        return Beginning(partition, offset, end.epoch, resumed=position is not None)

    def _follow_new_topic(self, topics: Mapping[str, Topic]) -> bool:
        """If the input was deleted and made again, start over on the new one, and return True."""
        topic = topics.get(self._topic)
        if topic is None or topic.id == self.topic_id:
            return False
        # What we were given may be the older news, so we ask again before we believe it.
        topic = self._cluster.topics([self._topic]).get(self._topic)
        if topic is None or topic.id in (self.topic_id, *self._former_ids):
            return False

        self._former_ids.append(self.topic_id)
        being_read = [partition for partition in self.offsets if partition.topic == self._topic]
        if being_read:  # any other partition finds out in `begin`, by the id in its position
            self._note_topic_made_again()
        self.topic_id = topic.id
        if self._settings.until_end:
            self.ends = edge_offsets(self._cluster, topic.partitions, "stable")
        for partition in being_read:
            del self.offsets[partition]
            if partition in topic.partitions:
                self.wanted[partition] = None
        return True

    def _note_topic_made_again(self) -> None:
        self._note_gap(f"topic {self._topic} was deleted and made again", lost=0)

    def _note_cut_back(self, partition: TopicPartition, end: int, offset: int) -> None:
        # No offset is lost to us: what was cut off has been read, and what replaces it will be.
        where = partition_in_words(partition)
        self._note_gap(
            f"{where} was cut back to offset {end}, after we had read to {offset}", lost=0
        )

    def _note_gap(self, cause: str, lost: int) -> None:
        """End the run, or count the gap and the `lost` offsets, as --on-gap says."""
        if self._settings.on_gap == "fail":
            raise RfmError(f"{cause}: run with --on-gap skip to accept the loss and go on")
        log.error("%s: going on from what is left, so a window or curve may span the gap", cause)
        self._status.gaps += 1
        self._status.lost_offsets += lost
