"""Where things lie in a job's state topic, which is compacted, and how they are read back.

Partition 0 holds the records of the job as a whole, such as its manifest. Daemons that start
together may each propose one, under the key `NAME/RANDOM`, and the first in the log holds.

Each partition of work, such as `input/3`, keeps its entries in one of the other partitions, which
it may share. An entry has the key `PARTITION:NAME`.
"""

import time
import uuid
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import Unreachable, explained
from rfm_connectors.kafka.cluster.topics import JobTopics
from rfm_connectors.kafka.consumer.reader import Reader
from rfm_connectors.kafka.consumer.replay import Replay
from rfm_stream.engine.protocols import ESTIMATES, Entries, partition_number

JOB_PARTITION = 0
LOAD_SLICE = 0.25  # seconds of loading, after which the engine's loop gets its turn
_JOB_RECORD_SECONDS = 60.0


def proposal_key(name: str) -> bytes:
    """Make a key that no other proposal has, so that compaction never removes the first."""
    return f"{name}/{uuid.uuid4().hex}".encode()


def entry_key(partition: str, name: str) -> bytes:
    return f"{partition}:{name}".encode()


class StateLoader:
    """Reads the entries of some partitions of work, a slice of time at each call."""

    def __init__(self, cluster: Cluster, replay: Replay, partitions: Collection[str]) -> None:
        self._cluster = cluster
        self._replay = replay
        self._entries: dict[str, Entries] = {partition: {} for partition in partitions}

    def read_on(self) -> dict[str, Entries] | None:
        """Read for a moment. Return the entries once all have been read, and None until then."""
        deadline = time.monotonic() + LOAD_SLICE
        while not self._replay.done and time.monotonic() < deadline:
            with explained(self._cluster):
                for key, value in self._replay.read(LOAD_SLICE):
                    partition, _, name = key.decode().partition(":")
                    entries = self._entries.get(partition)
                    if entries is None:  # of a partition of work that shares its place with ours
                        continue
                    if value is None:
                        entries.pop(name, None)
                    else:
                        entries[name] = value
        return self._entries if self._replay.done else None


class StateTopic:
    """The state topic of one job. It has one reader, so a new reading ends the one before it."""

    def __init__(self, cluster: Cluster, topics: JobTopics) -> None:
        self._cluster = cluster
        self.name = topics.state
        self._partition_count = len(cluster.topic(topics.state).partitions)
        self._relay = topics.relay
        self._reader = Reader(cluster)

    @cached_property
    def _relay_partition_count(self) -> int:
        return len(self._cluster.topic(self._relay).partitions)

    def place_of(self, partition: str) -> int:
        """Return the number of the topic's partition that keeps this partition of work."""
        # The relay's partitions are counted first, since the input may yet get more.
        rank = partition_number(partition)
        if not partition.startswith(ESTIMATES):
            rank += self._relay_partition_count
        return 1 + rank % (self._partition_count - 1)

    def places(self, partitions: Collection[str]) -> list[TopicPartition]:
        """List the topic's partitions that keep these partitions of work."""
        numbers = {self.place_of(partition) for partition in partitions}
        return [TopicPartition(self.name, number) for number in sorted(numbers)]

    def job_record(self, name: str) -> bytes | None:
        """Return the first proposal of this name, which is the one that holds."""
        prefix = f"{name}/".encode()
        replay = Replay(self._cluster, self._reader, [TopicPartition(self.name, JOB_PARTITION)])
        deadline = time.monotonic() + max(self._cluster.patience, _JOB_RECORD_SECONDS)
        while not replay.done:
            if time.monotonic() > deadline:
                raise Unreachable(f"{self._cluster} does not deliver topic {self.name}")
            with suppress(Unreachable), explained(self._cluster):
                for key, value in replay.read(LOAD_SLICE):
                    if key.startswith(prefix) and value:
                        return value
        return None

    def begin_loading(self, partitions: Collection[str]) -> StateLoader:
        replay = Replay(self._cluster, self._reader, self.places(partitions))
        return StateLoader(self._cluster, replay, partitions)

    def load(self, partitions: Collection[str]) -> dict[str, Entries]:
        """Read the entries of these partitions of work, however long that takes."""
        loader = self.begin_loading(partitions)
        while True:
            entries = loader.read_on()
            if entries is not None:
                return entries

    def close(self) -> None:
        self._reader.close()
