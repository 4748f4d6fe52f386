"""Where each partition is to be read from, also when its topic has lost that place.

Retention, a log that was cut back, and a topic that was made again each leave a gap. `--on-gap`
makes it an error or a count, and it is never passed over in silence.
"""

import logging
import time
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.metadata import MetadataPoller
from rfm_stream.engine.protocols import Position
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_OUTAGE = "topic"
_UNBROKEN_SECONDS = 0.05  # too short to delete a topic, make it again and fill it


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
        self.first_ends = cluster.offsets(metadata.topics[topic].partitions, "stable")
        self.ends = self.first_ends if settings.until_end else {}
        self.wanted: dict[TopicPartition, Position | None] = {}
        # None until it is read from its earliest record, so that nothing can have been missed.
        self.offsets: dict[TopicPartition, int | None] = {}
        self._verified_at = 0.0

    def move(self, partition: TopicPartition, position: Position | None) -> None:
        self.offsets.pop(partition, None)
        self.wanted[partition] = position

    def keep_only(self, partitions: Collection[TopicPartition]) -> None:
        self.offsets = {each: at for each, at in self.offsets.items() if each in partitions}
        self.wanted = {each: at for each, at in self.wanted.items() if each in partitions}

    def begin(self) -> Iterator[tuple[TopicPartition, int, bool]]:
        """Each wanted partition, its first offset, and whether it was read before."""
        for partition, start in self._cluster.offsets(self.wanted, "earliest").items():
            position = self.wanted.pop(partition)
            offset = start if position is None else position["offset"]
            known = position and position.get("topic_id")
            if partition.topic == self._topic and known and known != (self.topic_id or known):
                self._gap(f"topic {self._topic} was deleted and made again", 0)
                offset = start
            yield partition, offset, position is not None

    def recover(self, partition: TopicPartition, offset: int) -> None:
        """The broker has no such offset."""
        cluster, where = self._cluster, f"partition {partition.partition} of {partition.topic}"
        if self._was_made_again(cluster.topics([self._topic])):
            return
        start = cluster.offsets([partition], "earliest")[partition]
        if offset >= start:
            start = min(offset, cluster.offsets([partition], "latest")[partition])
            self._gap(f"{where} was cut back to offset {start}, after we had read to {offset}", 0)
        elif self.offsets.get(partition) is not None:
            self._gap(
                f"offsets {offset} to {start - 1} of {where} were deleted unread", start - offset
            )
        self.move(partition, {"offset": start})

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
        metadata.report()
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

    def _was_made_again(self, topics: Mapping[str, Any]) -> bool:
        topic = topics.get(self._topic)
        if topic is None or topic.id == self.topic_id:
            return False
        # The poller may be a moment behind a newer answer.
        topic = self._cluster.topics([self._topic]).get(self._topic)
        if topic is None or topic.id == self.topic_id:
            return False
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
