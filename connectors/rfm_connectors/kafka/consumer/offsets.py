"""Where each partition is to be read from, also when its topic has lost that place.

Retention, a log that was cut back, and a topic that was made again each leave a gap. `--on-gap`
makes it an error or a count, and it is never passed over in silence.
"""

import logging
import time
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from kafka import TopicPartition
from kafka.protocol.consumer import OffsetForLeaderEpochRequest

from rfm_connectors.kafka.cluster.client import Cluster, Replicas
from rfm_connectors.kafka.cluster.metadata import MetadataPoller
from rfm_stream.engine.protocols import Position
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_OUTAGE = "topic"
_RETRY_SECONDS = 0.25
_UNBROKEN_SECONDS = 0.05  # too short to delete a topic, make it again and fill it


class Beginning(NamedTuple):
    partition: TopicPartition
    offset: int
    epoch: int
    resumed: bool  # it was read before


class OffsetTracker:
    """A partition is `wanted` until its reading begins, and then has one of the `offsets`."""

    def __init__(
        self,
        cluster: Cluster,
        topic: str,
        metadata: MetadataPoller,
        settings: Settings,
        status: Status,
    ) -> None:
        self._cluster, self._topic, self._metadata = cluster, topic, metadata
        self._settings, self._status = settings, status
        self.topic_id = metadata.topics[topic].id
        self._former_ids: list[str | None] = []  # which a broker that lags may still give
        self.first_ends = cluster.offsets(metadata.topics[topic].partitions, "stable")
        self.ends = self.first_ends if settings.until_end else {}
        self.wanted: dict[TopicPartition, Position | None] = {}
        # None until it is read from its earliest record, so that nothing can have been missed.
        self.offsets: dict[TopicPartition, int | None] = {}
        self._verified_at = self._begin_at = 0.0

    def move(self, partition: TopicPartition, position: Position | None) -> None:
        self.offsets.pop(partition, None)
        self.wanted[partition] = position

    def keep_only(self, partitions: Collection[TopicPartition]) -> None:
        self.offsets = {each: at for each, at in self.offsets.items() if each in partitions}
        self.wanted = {each: at for each, at in self.wanted.items() if each in partitions}

    def begin(self) -> Iterator[Beginning]:
        """The wanted partitions whose leaders answer. The others are asked for again later."""
        if time.monotonic() < self._begin_at:
            return
        replicas = self._cluster.replicas(self.wanted, newest=True)
        starts = self._cluster.offsets_now(replicas, "earliest")
        for partition in starts:
            known = (self.wanted[partition] or {}).get("topic_id")
            if partition.topic == self._topic and known and known != (self.topic_id or known):
                self._gap(f"topic {self._topic} was deleted and made again", 0)
                self.wanted[partition] = {"offset": starts[partition]}
        epochs = {p: epoch for p in starts if (epoch := _epoch_of(self.wanted[p])) >= 0}
        epoch_ends = self._epoch_ends(replicas, epochs)
        for partition in starts.keys() - (epochs.keys() - epoch_ends.keys()):
            position = self.wanted.pop(partition)
            offset = starts[partition] if position is None else position["offset"]
            epoch, end = epoch_ends.get(partition, (-1, -1))
            if 0 <= end < offset:
                self._cut_back(partition, end, offset)
                offset = end
            yield Beginning(partition, offset, epoch, position is not None)
        self._begin_at = time.monotonic() + _RETRY_SECONDS * bool(self.wanted)

    def recover(self, partition: TopicPartition, offset: int, epoch: int) -> None:
        """The broker has no such offset, or other records before it than we have read."""
        cluster = self._cluster
        if self._was_made_again(cluster.topics([self._topic])):
            return
        start = cluster.offsets([partition], "earliest")[partition]
        if offset < start:
            if self.offsets.get(partition) is not None:
                where = f"partition {partition.partition} of {partition.topic}"
                cause = f"offsets {offset} to {start - 1} of {where} were deleted unread"
                self._gap(cause, start - offset)
            self.move(partition, {"offset": start})
        elif epoch >= 0:  # `begin` finds where the logs diverge
            self.move(partition, {"offset": offset, "epoch": epoch})
        else:
            end = min(offset, cluster.offsets([partition], "latest")[partition])
            if end < offset:
                self._cut_back(partition, end, offset)
            self.move(partition, {"offset": end})

    def verify_topic_id(self) -> bool:
        """Whether records that have just come are from the topic that the offsets belong to.

        The client fetches by name, so it reads a topic that was made again from the old offsets.
        """
        now = time.monotonic()
        unbroken = now - self._verified_at < _UNBROKEN_SECONDS
        same = unbroken or not self._was_made_again(self._cluster.topics([self._topic], patience=0))
        self._verified_at = now
        return same

    def check_topics(self) -> None:
        topic, metadata, outages = self._topic, self._metadata, self._status.outages
        if gone := metadata.missing - {topic}:
            raise RfmError(f"the job's topic {min(gone)} was deleted: see `rfm-stream reset`")
        if topic not in metadata.missing:
            outages.pop(_OUTAGE, None)
            self._was_made_again(metadata.topics)
        elif self._settings.on_gap == "fail":
            raise RfmError(f"topic {topic} was deleted; --on-gap skip waits for it to return")
        elif _OUTAGE not in outages:
            outages[_OUTAGE] = f"topic {topic} was deleted"
            log.error("topic %s was deleted: waiting for it to return", topic)

    def _epoch_ends(
        self, replicas: Mapping[TopicPartition, Replicas], epochs: Mapping[TopicPartition, int]
    ) -> dict[TopicPartition, tuple[int, int]]:
        """The leader's last epoch up to each of these, and where it ends: -1 if it cannot say."""
        if not self._cluster.network.supports(OffsetForLeaderEpochRequest, 3):  # before Kafka 2.3
            return dict.fromkeys(epochs, (-1, -1))
        of_topic = OffsetForLeaderEpochRequest.OffsetForLeaderTopic

        def wanted(partition: TopicPartition) -> Any:
            return of_topic.OffsetForLeaderPartition(
                partition=partition.partition,
                current_leader_epoch=replicas[partition].epoch,
                leader_epoch=epochs[partition],
            )

        def request(own: dict[str, list[int]]) -> Any:
            topics = [
                of_topic(topic=name, partitions=[wanted(TopicPartition(name, n)) for n in numbers])
                for name, numbers in own.items()
            ]
            return OffsetForLeaderEpochRequest(replica_id=-1, topics=topics)

        answers = self._cluster.ask_leaders({each: replicas[each] for each in epochs}, request)
        return {p: (each.leader_epoch, each.end_offset) for p, each in answers.items()}

    def _cut_back(self, partition: TopicPartition, end: int, offset: int) -> None:
        """Nothing is passed over: what was lost has been read, and what replaces it will be."""
        where = f"partition {partition.partition} of {partition.topic}"
        self._gap(f"{where} was cut back to offset {end}, after we had read to {offset}", 0)

    def _was_made_again(self, topics: Mapping[str, Any]) -> bool:
        topic = topics.get(self._topic)
        if topic is None or topic.id == self.topic_id:
            return False
        # The poller may be a moment behind a newer answer.
        topic = self._cluster.topics([self._topic]).get(self._topic)
        if topic is None or topic.id in (self.topic_id, *self._former_ids):
            return False
        self._former_ids.append(self.topic_id)
        reading = [each for each in self.offsets if each.topic == self._topic]
        if reading:  # any other finds out from its stored position
            self._gap(f"topic {self._topic} was deleted and made again", 0)
        self.topic_id = topic.id
        if self._settings.until_end:
            self.ends = self._cluster.offsets(topic.partitions, "stable")
        for partition in reading:
            del self.offsets[partition]
            if partition in topic.partitions:
                self.wanted[partition] = None
        return True

    def _gap(self, cause: str, lost: int) -> None:
        if self._settings.on_gap == "fail":
            raise RfmError(f"{cause}: run with --on-gap skip to accept the loss and go on")
        log.error("%s: going on from what is left, so a window or curve may span the gap", cause)
        self._status.gaps += 1
        self._status.lost_offsets += lost


def _epoch_of(position: Position | None) -> int:
    return (position or {}).get("epoch", -1)
