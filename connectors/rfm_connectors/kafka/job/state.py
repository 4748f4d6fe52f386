"""A job's state, in its compacted topic. A checkpoint is one transaction.

Partition 0 of the topic holds proposals for the job's own records, of which the first of a name
holds. Each partition of work has one of the others, perhaps shared. Positions are part of the
state; the group's offsets are committed with them, to fence a stale member and to show lag to the
usual tools.
"""

import logging
import time
import uuid
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cached_property

from kafka import TopicPartition, errors
from kafka.structs import OffsetAndMetadata

from rfm_connectors.kafka.cluster.client import Cluster, Unreachable, explained
from rfm_connectors.kafka.cluster.topics import JobTopics, make_room, message_limit
from rfm_connectors.kafka.consumer.group import GroupSource
from rfm_connectors.kafka.consumer.reader import Reader, Replay
from rfm_connectors.kafka.producer.sink import Producer, TopicSink
from rfm_connectors.kafka.producer.waiting import await_write
from rfm_stream.engine.protocols import (
    ESTIMATES,
    MANIFEST,
    ORIGIN,
    Checkpoint,
    CheckpointLost,
    Entries,
    Relay,
    Sink,
    State,
)
from rfm_stream.errors import RfmError, SettingsError
from rfm_stream.formats.output.encoding import MessageBatch

log = logging.getLogger(__name__)

_LOAD_SLICE = 0.25
# Errors that trying again cannot mend.
_LASTING = (errors.MessageSizeTooLargeError, errors.InvalidRecordError, errors.InvalidTopicError)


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
        deadline = time.monotonic() + 60
        while not replay.done:
            if time.monotonic() > deadline:
                raise Unreachable(f"{self._cluster} does not deliver topic {self.name}")
            with explained(self._cluster):
                for key, value in replay.read(_LOAD_SLICE):
                    if key.startswith(f"{name}/".encode()) and value:
                        return value
        return None

    def loader(self, partitions: Collection[str]) -> Callable[[], dict[str, Entries] | None]:
        """A function that reads on for a moment, and gives the entries once it has them all."""
        needed = {
            TopicPartition(self.name, self.partition_for(partition)) for partition in partitions
        }
        replay = Replay(self._cluster, self._reader, sorted(needed))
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

    def close(self) -> None:
        self._reader.close()


class KafkaState(State):
    durable = True

    def __init__(self, source: GroupSource, relay: Relay, sink_limits: list[int]) -> None:
        """`sink_limits` grows as sinks are opened: no batch may be larger than any of them."""
        self.relay = relay
        self._source, self._cluster, self._sink_limits = source, source.cluster, sink_limits
        self._cluster_id = source.cluster.description["cluster_id"]
        if len(source.metadata.topics[source.topics.state].partitions) < 2:
            raise SettingsError(f"topic {source.topics.state} needs at least 2 partitions")
        self._topic = StateTopic(source.cluster, source.topics)
        self._batch_limit = message_limit(source.cluster, self._topic.name)
        arguments = source.cluster.arguments("member", "transaction")
        # With a static name, a restart ends its last life's open transaction at once.
        self._transactional_id = f"{source.job}-{arguments['group_instance_id'] or uuid.uuid4()}"
        self._patience = 2 * arguments["transaction_timeout_ms"] / 1000
        self._producer: Producer | None = None
        self._loading: tuple[object, Callable[[], dict[str, Entries] | None]] | None = None

    def manifest(self) -> bytes | None:
        return self._topic.first(MANIFEST)

    def origin(self) -> bytes | None:
        return self._topic.first(ORIGIN)

    def agree(self, record: bytes, name: str = MANIFEST) -> bytes:
        """Each proposal has its own key, so that compaction never removes the first."""
        if (kept := self._topic.first(name)) is not None:
            return kept
        with explained(self._cluster):
            producer = Producer(self._cluster, self._batch_limit)
            try:
                producer.send(self._topic.name, 0, f"{name}/{uuid.uuid4().hex}".encode(), record)
                producer.flush()
            finally:
                producer.close()
        return self._topic.first(name) or record

    def reserve(self, size: int) -> None:
        make_room(self._cluster, self._topic.name, size, owned=True)

    def load(self, partitions: Collection[str]) -> dict[str, Entries] | None:
        request = (tuple(partitions), self._source.status.rebalances)
        with suppress(Unreachable):
            if self._producer is None:
                self._open_producer()
            if self._loading is None or self._loading[0] != request:
                self._loading = request, self._topic.loader(partitions)
            if (found := self._loading[1]()) is not None:
                self._loading = None
                return found
        return None

    def commit(self, checkpoint: Checkpoint) -> None:
        inside: dict[Sink, list[MessageBatch]] = {
            sink: batches
            for sink, batches in checkpoint.outputs.items()
            if isinstance(sink, TopicSink) and sink.cluster_id == self._cluster_id
        }
        for sink in checkpoint.outputs.keys() - inside.keys():
            # These cannot join the transaction. They go first, so that a crash repeats them.
            if checkpoint.changes and not self._source.still_member(checkpoint.generation):
                raise CheckpointLost("this daemon is no longer a member of its group")
            sink.write(checkpoint.outputs[sink])
        checkpoint.outputs = inside
        if not (checkpoint.changes or inside):
            return
        topics = [sink.topic for sink in inside if isinstance(sink, TopicSink)]
        try:
            await_write(lambda: self._transact(checkpoint), self._cluster, topics, self._patience)
        except (errors.KafkaError, TimeoutError) as error:
            self._recover(error)

    def close(self) -> None:
        self._topic.close()
        if self._producer:
            self._producer.close()

    def _transact(self, checkpoint: Checkpoint) -> None:
        producer = self._producer
        assert producer
        producer.client.begin_transaction()
        for partition, changes in checkpoint.changes.items():
            number = self._topic.partition_for(partition)
            for name, value in changes.items():
                producer.send(self._topic.name, number, f"{partition}:{name}".encode(), value)
        for sink, batches in checkpoint.outputs.items():
            assert isinstance(sink, TopicSink)
            producer.send_batches(sink, batches)
        # All is on the broker before the fence is passed, so the next owner will wait for it.
        producer.flush()
        offsets = {
            self._source.partition_of(name): OffsetAndMetadata(position["offset"], "", -1)
            for name, position in checkpoint.positions.items()
        }
        if offsets:
            producer.client.send_offsets_to_transaction(offsets, checkpoint.generation)
        producer.client.commit_transaction()

    def _recover(self, error: Exception) -> None:
        """A new producer of the same name settles the transaction, one way or the other. Loading
        the state again then shows which."""
        self._loading = None
        producer, self._producer = self._producer, None
        if producer:
            producer.close()
        for cause in (error, *error.args):
            if isinstance(cause, _LASTING):
                raise RfmError(f"{self._cluster} refused a checkpoint: {cause}") from error
            if "Authorization" in type(cause).__name__ or isinstance(
                cause, errors.FencedInstanceIdError
            ):
                with explained(self._cluster):
                    raise cause
        with suppress(Unreachable):  # if not now, then before the next load
            self._open_producer()
        raise CheckpointLost(str(error) or type(error).__name__) from error

    def _open_producer(self) -> None:
        limits = [self._batch_limit, *self._sink_limits]
        with explained(self._cluster):
            producer = Producer(self._cluster, min(limits), self._transactional_id)
            try:
                await_write(producer.client.init_transactions, self._cluster, [], self._patience)
            except BaseException as error:
                producer.close()
                if isinstance(error, TimeoutError):
                    log.warning("%s has no transaction coordinator for us yet", self._cluster)
                    raise Unreachable(f"{self._cluster} gives no answer") from error
                raise
        self._producer = producer
