"""A job's state, in its compacted topic. A checkpoint is one transaction.

Partition 0 of the topic holds proposals for the job's own records, of which the first of a name
holds. Each partition of work has one of the others, perhaps shared. Positions are part of the
state; the group's offsets are committed with them, to fence a stale member and to show lag to the
usual tools.
"""

import time
import uuid
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cached_property, partial

from kafka import TopicPartition
from kafka.structs import OffsetAndMetadata

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import Unreachable, explained
from rfm_connectors.kafka.cluster.topics import BATCH_OVERHEAD, JobTopics, message_limit, too_small
from rfm_connectors.kafka.consumer.group import GroupSource
from rfm_connectors.kafka.consumer.reader import Reader, Replay
from rfm_connectors.kafka.job.transactions import Transactions
from rfm_connectors.kafka.producer.client import MessageTooLarge, Producer, WriteFailed
from rfm_connectors.kafka.producer.sink import TopicSink
from rfm_stream.engine.protocols import (
    ESTIMATES,
    MANIFEST,
    ORIGIN,
    Checkpoint,
    CheckpointLost,
    Entries,
    Relay,
    State,
)
from rfm_stream.errors import SettingsError
from rfm_stream.formats.output.encoding import MessageBatch

_LOAD_SLICE = 0.25
_FIRST_SECONDS = 60.0


class StateTopic:
    """Reading a job's state."""

    def __init__(self, cluster: Cluster, topics: JobTopics) -> None:
        self._cluster = cluster
        self.name = topics.state
        self._count = len(cluster.topic(topics.state).partitions)
        self._relay = topics.relay
        self._reader = Reader(cluster)

    @cached_property
    def _relay_partitions(self) -> int:
        return len(self._cluster.topic(self._relay).partitions)

    def partition_for(self, partition: str) -> int:
        number = int(partition.rpartition("/")[2])
        place = number if partition.startswith(ESTIMATES) else self._relay_partitions + number
        return 1 + place % (self._count - 1)

    def first(self, name: str) -> bytes | None:
        replay = Replay(self._cluster, self._reader, [TopicPartition(self.name, 0)])
        deadline = time.monotonic() + max(self._cluster.patience, _FIRST_SECONDS)
        while not replay.done:
            if time.monotonic() > deadline:
                raise Unreachable(f"{self._cluster} does not deliver topic {self.name}")
            with suppress(Unreachable), explained(self._cluster):
                for key, value in replay.read(_LOAD_SLICE):
                    if key.startswith(f"{name}/".encode()) and value:
                        return value
        return None

    def places(self, partitions: Collection[str]) -> list[TopicPartition]:
        return sorted({TopicPartition(self.name, self.partition_for(each)) for each in partitions})

    def loader(self, partitions: Collection[str]) -> Callable[[], dict[str, Entries] | None]:
        """A function that reads on for a moment, and gives the entries once it has them all."""
        replay = Replay(self._cluster, self._reader, self.places(partitions))
        found: dict[str, Entries] = {partition: {} for partition in partitions}

        def read_on() -> dict[str, Entries] | None:
            deadline = time.monotonic() + _LOAD_SLICE
            while not replay.done and time.monotonic() < deadline:
                with explained(self._cluster):
                    for key, value in replay.read(_LOAD_SLICE):
                        partition, _, name = key.decode().partition(":")
                        if value is None:
                            found.get(partition, {}).pop(name, None)
                        elif partition in found:
                            found[partition][name] = value
            return found if replay.done else None

        return read_on

    def load(self, partitions: Collection[str]) -> dict[str, Entries]:
        read_on = self.loader(partitions)
        while (found := read_on()) is None:
            pass
        return found

    def close(self) -> None:
        self._reader.close()


class KafkaState(State):
    durable = True

    def __init__(self, source: GroupSource, relay: Relay) -> None:
        self.relay = relay
        self._source, self._cluster = source, source.cluster
        if len(source.metadata.topics[source.topics.state].partitions) < 2:
            raise SettingsError(f"topic {source.topics.state} needs at least 2 partitions")
        self._topic = StateTopic(source.cluster, source.topics)
        self._sink = TopicSink(source.cluster.id, self._topic.name, source.cluster, owned=True)
        self._loading: tuple[object, Callable[[], dict[str, Entries] | None]] | None = None
        self._being_loaded: list[TopicPartition] = []
        self._transactions = Transactions(source, lambda: self._being_loaded)
        self._too_large: str | None = None  # a topic that has taken nothing since it refused one

    def manifest(self) -> bytes | None:
        return self._topic.first(MANIFEST)

    def origin(self) -> bytes | None:
        return self._topic.first(ORIGIN)

    def agree(self, record: bytes, name: str = MANIFEST) -> bytes:
        """Each proposal has its own key, so that compaction never removes the first."""
        if (kept := self._topic.first(name)) is not None:
            return kept
        key = f"{name}/{uuid.uuid4().hex}".encode()
        self._sink.write([MessageBatch(key, record, (len(record),), partition=0)])
        self._sink.close()
        return self._topic.first(name) or record

    def reserve(self, size: int) -> None:
        self._sink.reserve(size)

    def load(self, partitions: Collection[str]) -> dict[str, Entries] | None:
        request = tuple(partitions), self._source.status.rebalances
        try:
            self._being_loaded = self._topic.places(partitions)
            if not self._transactions.settled(_LOAD_SLICE):
                return None
            if self._loading is None or self._loading[0] != request:
                self._loading = request, self._topic.loader(partitions)
            found = self._loading[1]()
        except Unreachable as error:
            self._loading = None
            self._source.write_stall.note(f"the state cannot be loaded: {error}")
            time.sleep(_LOAD_SLICE)
            return None
        if found is not None:
            self._loading, self._being_loaded = None, []
        return found

    def commit(self, checkpoint: Checkpoint) -> None:
        inside = {
            sink: batches
            for sink, batches in checkpoint.outputs.items()
            if isinstance(sink, TopicSink) and sink.cluster_id == self._cluster.id
        }
        for sink in checkpoint.outputs.keys() - inside.keys():
            # These cannot join the transaction. They go first, so that a crash repeats them.
            if checkpoint.changes and not self._source.still_member(checkpoint.generation):
                self._loading = None
                raise CheckpointLost("this daemon is no longer a member of its group")
            sink.write(checkpoint.outputs[sink])
        if not (checkpoint.changes or inside):
            self._source.pace.restart()
            if not any(self._source.status.lag.values()):
                self._source.write_stall.clear()
            return
        try:
            self._transactions.commit(partial(self._write, checkpoint, inside))
        except WriteFailed as error:
            self._loading = None
            if isinstance(error, MessageTooLarge):
                self._make_room([self._sink, *inside], *error.args)
            raise CheckpointLost(str(error)) from error
        if inside and self._too_large in [sink.topic for sink in (*inside, self._sink)]:
            self._too_large = None

    def close(self) -> None:
        self._transactions.close()
        self._topic.close()
        self._sink.close()

    def _write(
        self,
        checkpoint: Checkpoint,
        outputs: dict[TopicSink, list[MessageBatch]],
        producer: Producer,
    ) -> None:
        for partition, changes in checkpoint.changes.items():
            number = self._topic.partition_for(partition)
            for name, value in changes.items():
                producer.send(self._topic.name, number, f"{partition}:{name}".encode(), value)
        for sink, batches in outputs.items():
            producer.send_batches(sink.topic, sink.place(batches))
        # All is on the broker before the fence is passed, so the next owner will wait for it.
        producer.flush()
        offsets = {
            self._source.partition_of(name): OffsetAndMetadata(position["offset"], "", -1)
            for name, position in checkpoint.positions.items()
        }
        if offsets:
            producer.client.send_offsets_to_transaction(offsets, checkpoint.generation)

    def _make_room(self, sinks: list[TopicSink], topic: str, size: int) -> None:
        """A limit was lowered under us. The job's own is raised again, and dead letters are cut to
        fit. A message that is refused once more ends the run."""
        if self._too_large == topic:
            raise too_small(topic, size)
        with suppress(Unreachable):
            for sink in (each for each in sinks if each.topic == topic):
                with suppress(SettingsError):
                    sink.reserve(size)
                sink.largest = message_limit(self._cluster, topic) - BATCH_OVERHEAD
            self._too_large = topic
