"""A job's source: a member of its consumer group, reading its share of the input and estimates.

The group is joined only between polls, after the engine has had its chance to commit. A partition
is kept in memory only if it was ours in the generation just before, so that nobody else can have
worked on it.

A join waits for every member, so for a dead one until its session ends. The last generation holds
for that long, and work goes on under it: once it is over, the broker refuses its commits.
"""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

from kafka import TopicPartition
from kafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from kafka.structs import ConsumerGroupMetadata

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.diagnosis import GROUP_LOG, why_unwritable
from rfm_connectors.kafka.cluster.failures import explained
from rfm_connectors.kafka.cluster.stalls import Stall
from rfm_connectors.kafka.cluster.topics import JobTopics
from rfm_connectors.kafka.consumer.assignor import EvenStickyAssignor
from rfm_connectors.kafka.consumer.reader import Reader, Replay
from rfm_connectors.kafka.consumer.source import TopicSource
from rfm_connectors.kafka.records.unpacking import Fetched
from rfm_connectors.kafka.seam import membership as seam
from rfm_stream.engine.protocols import ESTIMATES, Assigned, Estimates, Event, Rebalancing, Results
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError, SettingsError
from rfm_stream.formats.options import Layout
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_RESULTS_PERIOD = 0.05
_END_CHECK_PERIOD = 0.05
_JOIN_SLICE = 0.25
_USUAL_JOIN = 1.75  # living members notice at their next heartbeat, and commit first


class GroupSource(TopicSource):
    def __init__(
        self, cluster: Cluster, topic: str, topics: JobTopics, settings: Settings, status: Status
    ) -> None:
        self.job = settings.job or ""
        self.topics = topics
        own = self.topics.state, self.topics.relay, self.topics.results
        super().__init__(cluster, topic, settings, status, own_topics=own)
        self.generation: ConsumerGroupMetadata | None = None
        self._warned = True  # the engine knows that a rebalance is coming
        self._warned_at = time.monotonic()
        self._working_meanwhile = False
        self.write_stall = Stall(status, "checkpoints", "checkpoints go through again")
        self._join_stall = Stall(status, "group")
        self._input_count = len(self.metadata.topics[topic].partitions)
        self._results: Replay | None = None
        self._results_reader: Reader | None = None
        self._next_results = self._next_end_check = 0.0
        self._relay_ends: Mapping[TopicPartition, int] | None = None

    def open_reader(self) -> Reader:
        assignor = [EvenStickyAssignor, RoundRobinPartitionAssignor]  # older daemons know only that
        reader = Reader(
            self.cluster,
            timed=self.timed,
            group_id=self.job,
            partition_assignment_strategy=assignor,
        )
        reader.consumer.subscribe([self.topic, self.topics.relay])
        seam.never_join_in_poll(reader.consumer)
        return reader

    def describe(self) -> Mapping[str, Any]:
        # Estimates that an earlier job of this name left behind are not ours.
        partitions = self.metadata.topics[self.topics.relay].partitions
        left = self.cluster.offsets(partitions, "latest")
        description = dict(super().describe())
        description["origins"] |= {self.name_of(each): offset for each, offset in left.items()}
        return description | {"partitions": self._partition_counts()}

    def start(self, layout: Layout, description: Mapping[str, Any]) -> None:
        super().start(layout, description)
        self._counts = description["partitions"]
        self._check_partition_counts()
        if self.settings.outliers:
            self._results_reader = Reader(self.cluster)
            partitions = self.metadata.topics[self.topics.results].partitions
            self._results = Replay(self.cluster, self._results_reader, partitions)

    def name_of(self, partition: TopicPartition) -> str:
        if partition.topic == self.topic:
            return super().name_of(partition)
        return f"{ESTIMATES}{partition.partition}"

    def partition_of(self, name: str) -> TopicPartition:
        topic = self.topics.relay if name.startswith(ESTIMATES) else self.topic
        return TopicPartition(topic, int(name.rpartition("/")[2]))

    def still_member(self, generation: ConsumerGroupMetadata) -> bool:
        """As far as can be told without asking."""
        now = self.reader.consumer.group_metadata()
        return now.generation_id == generation.generation_id and not seam.session_expired(
            self.reader.consumer
        )

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if self._results is None:
            return super().poll(timeout, paused=paused)
        # No row is read before the results that it will be scored against.
        behind = not self._results.done
        events = list(super().poll(0.0 if behind else timeout, paused=paused or behind))
        if not self._warned and (behind or time.monotonic() >= self._next_results):
            self._next_results = time.monotonic() + _RESULTS_PERIOD
            with self._waiting_out_outages(), explained(self.cluster):
                if messages := dict(self._results.read(0.1 if behind else 0.0)):
                    events.append(Results(messages))
        return events

    def reassign(self) -> Event | None:
        consumer = self.reader.consumer
        self._check_partition_counts()
        topic = self.metadata.topics.get(self.topic)
        if topic and len(topic.partitions) != self._input_count:
            self._input_count = len(topic.partitions)
            seam.refresh_metadata(consumer)  # the group's leader then calls a rebalance
        if not self._warned:
            if self._working_meanwhile and seam.join_pending(consumer):
                return None
            self._warned = seam.must_rejoin(consumer) or not self._same_generation()
            self._warned_at, self._working_meanwhile = time.monotonic(), False
            return Rebalancing() if self._warned else None
        with explained(self.cluster):
            if not seam.join(consumer, _JOIN_SLICE):
                return self._while_joining()
        before, self.generation, self._warned = self.generation, consumer.group_metadata(), False
        partitions = sorted(consumer.assignment())
        unbroken = before is not None and (
            before.member_id == self.generation.member_id
            and self.generation.generation_id - before.generation_id in (0, 1)
        )
        kept = frozenset(map(self.name_of, partitions)).intersection(self.owned if unbroken else ())
        self.take(partitions, kept)
        self._join_stall.clear()
        if not self.owned:
            self.write_stall.clear()
        self.status.rebalances += 1
        log.info("job %s: working on %s", self.job, ", ".join(self.owned) or "nothing, as a spare")
        return Assigned(frozenset(self.owned), kept, self.generation)

    def events_of(self, partition: TopicPartition, fetched: Fetched) -> list[Event]:
        if partition.topic == self.topic:
            return super().events_of(partition, fetched)
        if fetched.rejections:
            raise RfmError(f"topic {partition.topic} is damaged: {fetched.rejections[0].detail}")
        values = map(fetched.messages.value, range(len(fetched.messages)))
        position = self.advance(partition, fetched)
        return [Estimates(self.name_of(partition), [*filter(None, values)], position)]

    def ended(self) -> bool:
        """For the whole group: the input is committed to its end, and then so are the estimates."""
        if time.monotonic() < self._next_end_check or not super().ended():
            return False
        self._next_end_check = time.monotonic() + _END_CHECK_PERIOD
        committed = self.cluster.committed(self.job)
        if any(committed.get(each, -1) < end for each, end in self.ends.items()):
            return False
        if self._relay_ends is None:
            partitions = self.metadata.topics[self.topics.relay].partitions
            self._relay_ends = self.cluster.offsets(partitions, "latest")
        return all(committed.get(each, -1) >= end for each, end in self._relay_ends.items())

    def results_elsewhere(self) -> Mapping[bytes, bytes]:
        topics = self.metadata.topics
        if set(topics[self.topics.relay].partitions) <= set(self.owned.values()):
            return {}
        found: dict[bytes, bytes | None] = {}
        with closing(Reader(self.cluster)) as reader, explained(self.cluster):
            replay = Replay(self.cluster, reader, topics[self.topics.results].partitions)
            while not (replay.done or self.status.stopping):
                found.update(replay.read(0.1))
                self.status.touch()
        return {key: result for key, result in found.items() if result is not None}

    def close(self) -> None:
        super().close()
        if self._results_reader:
            self._results_reader.close()

    def _same_generation(self) -> bool:
        now = self.reader.consumer.group_metadata()
        return self.generation is not None and now.generation_id == self.generation.generation_id

    def _while_joining(self) -> Event:
        if time.monotonic() - self._warned_at < _USUAL_JOIN:
            return Rebalancing()
        pending = seam.join_pending(self.reader.consumer)
        if pending and self.owned and self._same_generation() and not self.finite:
            self._warned, self._working_meanwhile = False, True
            self._join_stall.clear()
            return Assigned(frozenset(self.owned), frozenset(self.owned), self.generation)
        cause = why_unwritable(self.cluster, [], {GROUP_LOG: self.job})
        self._join_stall.update(cause and f"the group cannot form: {cause}", self._warned_at)
        return Rebalancing()

    def _partition_counts(self) -> dict[str, int]:
        own = {"state": self.topics.state, "estimates": self.topics.relay}
        own["results"] = self.topics.results
        topics = self.metadata.topics
        return {role: len(topics[name].partitions) for role, name in own.items() if name in topics}

    def _check_partition_counts(self) -> None:
        for role, count in self._partition_counts().items():
            if count != self._counts[role]:
                name = self.topics.relay if role == "estimates" else f"{self.job}.{role}"
                raise SettingsError(
                    f"topic {name} has {count} partitions and had {self._counts[role]}, "
                    "so keys would lose their state: see `rfm-stream reset`"
                )
