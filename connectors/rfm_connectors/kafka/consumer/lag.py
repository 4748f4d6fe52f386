"""Works out how far a source is behind its topics, for the metrics and the progress bar."""

from collections.abc import Collection, Mapping

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.metadata import MetadataPoller
from rfm_connectors.kafka.consumer.offsets import OffsetTracker
from rfm_connectors.kafka.consumer.reader import Reader
from rfm_stream.engine.status import Status


def known_end(partition: TopicPartition, reader: Reader, metadata: MetadataPoller) -> int:
    """Return the later of the two ends that we know. A paused partition's fetches tell nothing."""
    return max(reader.high_watermark(partition), metadata.ends.get(partition, 0))


class LagMeter:
    """Keeps `Status.lag` and `Status.progress` up to date.

    A run with a state counts its lag from what it has committed, since work that is not committed
    may be lost. Any other run counts it from what it has read.
    """

    def __init__(
        self, status: Status, metadata: MetadataPoller, tracker: OffsetTracker, *, finite: bool
    ) -> None:
        self._status = status
        self._metadata = metadata
        self._tracker = tracker
        self._finite = finite
        self._committed: dict[TopicPartition, int] = {}

    def count_from_commits(self, partition: TopicPartition, offset: int) -> None:
        """Count this partition's lag from `offset`, and then from each committed position."""
        self._committed[partition] = offset

    def keep_only(self, partitions: Collection[TopicPartition]) -> None:
        self._committed = {
            partition: offset
            for partition, offset in self._committed.items()
            if partition in partitions
        }

    def show(self, owned: Mapping[str, TopicPartition], reader: Reader) -> None:
        for name, partition in owned.items():
            position = self._status.committed_positions.pop(name, None)
            if position and partition in self._committed:
                self._committed[partition] = position["offset"]

        reached = {partition: reader.positions[partition] for partition in self._tracker.offsets}
        reached |= self._committed
        self._status.lag = {
            partition: max(known_end(partition, reader, self._metadata) - offset, 0)
            for partition, offset in reached.items()
        }

        if self._finite:
            ends = self._tracker.ends
            read = sum(
                min(reader.positions.get(partition, 0), end) for partition, end in ends.items()
            )
            self._status.progress = read, sum(ends.values())
