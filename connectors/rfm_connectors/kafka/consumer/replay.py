"""Reads a job's compacted topics from their start: its state, and its results."""

from collections.abc import Iterator

from kafka import TopicPartition
from kafka.errors import LogTruncationError, OffsetOutOfRangeError

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.leaders import edge_offsets
from rfm_connectors.kafka.consumer.reader import Reader
from rfm_connectors.kafka.records.unpacking import Fetched
from rfm_stream.errors import RfmError


class Replay:
    """Reads partitions of a compacted topic up to where they ended when it was made.

    The end is the high watermark, and not the end of what is committed. So a transaction that is
    open now is waited for, which is how a new owner gets the last checkpoint of the old one.
    """

    def __init__(self, cluster: Cluster, reader: Reader, partitions: list[TopicPartition]) -> None:
        self._cluster = cluster
        self._reader = reader
        self._partitions = partitions
        self._ends: dict[TopicPartition, int] = {}
        self._rewind()

    @property
    def done(self) -> bool:
        # Positions are compared and not records, since a log may end in a transaction's marker.
        positions = self._reader.positions
        return all(positions[partition] >= end for partition, end in self._ends.items())

    def read(self, timeout: float) -> Iterator[tuple[bytes, bytes | None]]:
        """Poll once, and yield keys and values in order. Once `done`, this follows the topic."""
        try:
            polled = self._reader.poll(timeout)
        except LogTruncationError:
            self._rewind()
            raise  # so that the caller drops what it has read
        except OffsetOutOfRangeError as error:
            # Compaction has moved the start of the log. No living entry is lost by that.
            starts = edge_offsets(self._cluster, list(error.args[0]), "earliest")
            for partition, start in starts.items():
                self._reader.seek(partition, start)
            return

        for partition, fetched in polled.items():
            refuse_if_damaged(partition, fetched)
            messages = fetched.messages
            for index in range(len(messages)):
                key = messages.key(index)
                if key is not None:
                    yield key, messages.value(index)

    def _rewind(self) -> None:
        self._ends = edge_offsets(self._cluster, self._partitions, "latest")
        self._reader.read_from(edge_offsets(self._cluster, self._partitions, "earliest"))


def refuse_if_damaged(partition: TopicPartition, fetched: Fetched) -> None:
    """End the run on a bad batch in a job's own topic, which cannot be skipped as input can."""
    if fetched.rejections:
        raise RfmError(f"topic {partition.topic} is damaged: {fetched.rejections[0].detail}")
