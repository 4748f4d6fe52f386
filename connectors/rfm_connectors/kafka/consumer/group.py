"""A job's source: a member of its consumer group, which reads its share of the input and the relay.

A rebalance takes two steps, so that no work is lost that could have been committed. One poll gives
`Rebalancing`, upon which the engine commits. Only a later poll joins the group, and gives
`Assigned`. A partition stays in memory only if it was ours in the generation just before, since
only then can nobody else have worked on it.

A join waits for every member, and so for a dead one until its session ends. The last generation
holds for that long, and we go on working under it. That is safe, since the broker refuses its
commits as soon as it is over.
"""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from enum import Enum, auto
from typing import Any

from kafka import TopicPartition
from kafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from kafka.structs import ConsumerGroupMetadata

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.diagnosis import GROUP_LOG, why_unwritable
from rfm_connectors.kafka.cluster.failures import explained
from rfm_connectors.kafka.cluster.groups import committed_offsets
from rfm_connectors.kafka.cluster.leaders import edge_offsets
from rfm_connectors.kafka.cluster.stalls import Stall
from rfm_connectors.kafka.cluster.topics import JobTopics
from rfm_connectors.kafka.consumer.assignor import EvenStickyAssignor
from rfm_connectors.kafka.consumer.reader import Reader
from rfm_connectors.kafka.consumer.replay import Replay, refuse_if_damaged
from rfm_connectors.kafka.consumer.source import TopicSource
from rfm_connectors.kafka.records.unpacking import Fetched
from rfm_connectors.kafka.seam import membership as seam
from rfm_stream.engine.protocols import (
    ESTIMATES,
    Assigned,
    Estimates,
    Event,
    Rebalancing,
    Results,
    partition_number,
)
from rfm_stream.engine.status import Status
from rfm_stream.errors import SettingsError
from rfm_stream.formats.options import Layout
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_RESULTS_PERIOD = 0.05
_RESULTS_WAIT = 0.1
_END_CHECK_PERIOD = 0.05
_JOIN_SLICE = 0.25
_USUAL_JOIN_SECONDS = 1.75  # living members notice at their next heartbeat, and commit first


class _Phase(Enum):
    """Where this daemon stands in its group."""

    WORKING = auto()
    JOINING = auto()  # the engine has been told to commit, so our partitions may change
    WORKING_MEANWHILE = auto()  # under the last generation, while the join waits for a dead member


class GroupSource(TopicSource):
    """The source of one daemon of a job."""

    def __init__(
        self, cluster: Cluster, topic: str, topics: JobTopics, settings: Settings, status: Status
    ) -> None:
        job_topics = topics.state, topics.relay, topics.results
        super().__init__(cluster, topic, settings, status, job_topics)
        self.job = settings.job or ""
        self.topics = topics
        self.write_stall = Stall(status, "checkpoints", "checkpoints go through again")

        self.generation: ConsumerGroupMetadata | None = None  # the last that we were part of
        self._phase = _Phase.JOINING
        self._joining_since = time.monotonic()
        self._join_stall = Stall(status, "group")
        self._input_count = len(self._partitions_of(topic))
        self._stored_counts: Mapping[str, int] = {}  # of the job's own partitions, by topic's role

        self._results: Replay | None = None  # followed only where rows are scored against them
        self._results_reader: Reader | None = None
        self._next_results_read = 0.0
        self._next_end_check = 0.0
        self._relay_ends: Mapping[TopicPartition, int] | None = None

    def open_reader(self) -> Reader:
        reader = Reader(
            self.cluster,
            timed=self.timed,
            group_id=self.job,
            # Daemons of an older release know only the second.
            partition_assignment_strategy=[EvenStickyAssignor, RoundRobinPartitionAssignor],
        )
        reader.consumer.subscribe([self.topic, self.topics.relay])
        seam.never_join_in_poll(reader.consumer)
        return reader

    def describe(self) -> Mapping[str, Any]:
        description = dict(super().describe())
        # What an earlier job of this name has left in the relay is not ours, so we start after it.
        for partition, end in self._current_relay_ends().items():
            description["origins"][self.name_of(partition)] = end
        description["partitions"] = {
            role: len(self._partitions_of(name)) for role, name in self._counted_topics().items()
        }
        return description

    def start(self, layout: Layout, description: Mapping[str, Any]) -> None:
        super().start(layout, description)
        self._stored_counts = description["partitions"]
        self._check_partition_counts()
        if self.settings.outliers:
            self._results_reader = Reader(self.cluster)
            partitions = self._partitions_of(self.topics.results)
            self._results = Replay(self.cluster, self._results_reader, partitions)

    def name_of(self, partition: TopicPartition) -> str:
        if partition.topic == self.topic:
            return super().name_of(partition)
        return f"{ESTIMATES}{partition.partition}"

    def partition_of(self, name: str) -> TopicPartition:
        """Undo `name_of`."""
        topic = self.topics.relay if name.startswith(ESTIMATES) else self.topic
        return TopicPartition(topic, partition_number(name))

    def still_member(self, generation: ConsumerGroupMetadata) -> bool:
        """Tell whether this generation still holds, as far as is known without asking a broker."""
        return self._is_current(generation) and not seam.session_expired(self.reader.consumer)

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        if self._results is None:
            return super().poll(timeout, paused=paused)

        # No row is read before the results that it will be scored against.
        behind = not self._results.done
        if behind:
            events = list(super().poll(0.0, paused=True))
        else:
            events = list(super().poll(timeout, paused=paused))

        is_due = behind or time.monotonic() >= self._next_results_read
        if is_due and self._phase is not _Phase.JOINING:
            self._next_results_read = time.monotonic() + _RESULTS_PERIOD
            with self.outages.waited_out(), explained(self.cluster):
                messages = dict(self._results.read(_RESULTS_WAIT if behind else 0.0))
                if messages:
                    events.append(Results(messages))
        return events

    def reassign(self) -> Event | None:
        """Take the next step of a rebalance, if there is one."""
        self._check_partition_counts()
        self._notice_new_input_partitions()
        if self._phase is not _Phase.JOINING:
            return self._warn_of_rebalance()

        with explained(self.cluster):
            if not seam.join(self.reader.consumer, _JOIN_SLICE):
                return self._wait_for_join()
        return self._take_assignment()

    def events_of(self, partition: TopicPartition, fetched: Fetched) -> list[Event]:
        if partition.topic == self.topic:
            return super().events_of(partition, fetched)
        refuse_if_damaged(partition, fetched)
        values = map(fetched.messages.value, range(len(fetched.messages)))
        messages = [value for value in values if value]
        return [Estimates(self.name_of(partition), messages, self.advance(partition, fetched))]

    def ended(self) -> bool:
        """Tell whether the whole group has committed the input to its end, and then the relay."""
        if time.monotonic() < self._next_end_check or not self.own_partitions_ended():
            return False
        self._next_end_check = time.monotonic() + _END_CHECK_PERIOD

        committed = committed_offsets(self.cluster, self.job)
        if not _has_reached(committed, self.ends):
            return False
        # Only now has the relay all that the input will put into it, so only now is its end known.
        if self._relay_ends is None:
            self._relay_ends = self._current_relay_ends()
        return _has_reached(committed, self._relay_ends)

    def results_elsewhere(self) -> Mapping[bytes, bytes]:
        if set(self._partitions_of(self.topics.relay)) <= set(self.owned.values()):
            return {}  # every key is ours

        results: dict[bytes, bytes | None] = {}
        with closing(Reader(self.cluster)) as reader, explained(self.cluster):
            replay = Replay(self.cluster, reader, self._partitions_of(self.topics.results))
            while not replay.done and not self.status.stopping:
                results.update(replay.read(_RESULTS_WAIT))
                self.status.touch()
        return {key: result for key, result in results.items() if result is not None}

    def close(self) -> None:
        super().close()
        if self._results_reader:
            self._results_reader.close()

    def _warn_of_rebalance(self) -> Rebalancing | None:
        """If the group must be joined, tell the engine so. The join itself is left for later."""
        consumer = self.reader.consumer
        if self._phase is _Phase.WORKING_MEANWHILE and seam.join_pending(consumer):
            return None
        if not seam.must_rejoin(consumer) and self._is_current(self.generation):
            self._phase = _Phase.WORKING
            return None
        self._phase = _Phase.JOINING
        self._joining_since = time.monotonic()
        return Rebalancing()

    def _wait_for_join(self) -> Event:
        """Keep the engine waiting. If the join drags on, let it work with what it had."""
        if time.monotonic() - self._joining_since < _USUAL_JOIN_SECONDS:
            return Rebalancing()

        is_pending = seam.join_pending(self.reader.consumer)
        if is_pending and self.owned and self._is_current(self.generation) and not self.finite:
            self._phase = _Phase.WORKING_MEANWHILE
            self._join_stall.clear()
            owned = frozenset(self.owned)
            return Assigned(owned, kept=owned, generation=self.generation)

        if cause := why_unwritable(self.cluster, [], {GROUP_LOG: self.job}):
            self._join_stall.note(f"the group cannot form: {cause}", self._joining_since)
        else:
            self._join_stall.clear()
        return Rebalancing()

    def _take_assignment(self) -> Assigned:
        """Take up the partitions that the join has given us."""
        consumer = self.reader.consumer
        previous = self.generation
        self.generation = consumer.group_metadata()
        self._phase = _Phase.WORKING

        partitions = sorted(consumer.assignment())
        kept: frozenset[str] = frozenset()
        if previous is not None and _follows_directly(previous, self.generation):
            kept = frozenset(map(self.name_of, partitions)).intersection(self.owned)
        self.take(partitions, kept)

        self._join_stall.clear()
        if not self.owned:  # a spare commits nothing, so nothing else would clear it
            self.write_stall.clear()
        self.status.rebalances += 1
        log.info("job %s: working on %s", self.job, ", ".join(self.owned) or "nothing, as a spare")
        return Assigned(frozenset(self.owned), kept, self.generation)

    def _is_current(self, generation: ConsumerGroupMetadata | None) -> bool:
        current = self.reader.consumer.group_metadata()
        return generation is not None and generation.generation_id == current.generation_id

    def _notice_new_input_partitions(self) -> None:
        count = len(self._partitions_of(self.topic))
        if count != self._input_count:
            self._input_count = count
            seam.refresh_metadata(self.reader.consumer)  # the group's leader then calls a rebalance

    def _partitions_of(self, topic: str) -> list[TopicPartition]:
        return self.metadata.topics[topic].partitions

    def _current_relay_ends(self) -> dict[TopicPartition, int]:
        return edge_offsets(self.cluster, self._partitions_of(self.topics.relay), "latest")

    def _counted_topics(self) -> dict[str, str]:
        """Name the topics whose number of partitions must never change, by their stored role."""
        names = {
            "state": self.topics.state,
            "estimates": self.topics.relay,
            "results": self.topics.results,
        }
        return {role: name for role, name in names.items() if name in self.metadata.topics}

    def _check_partition_counts(self) -> None:
        for role, name in self._counted_topics().items():
            count = len(self._partitions_of(name))
            if count != self._stored_counts[role]:
                raise SettingsError(
                    f"topic {name} has {count} partitions and had {self._stored_counts[role]}, "
                    "so keys would lose their state: see `rfm-stream reset`"
                )


def _follows_directly(previous: ConsumerGroupMetadata, current: ConsumerGroupMetadata) -> bool:
    """Tell whether we have stayed the same member, and have missed no generation."""
    step = current.generation_id - previous.generation_id
    return current.member_id == previous.member_id and step in (0, 1)


def _has_reached(
    committed: Mapping[TopicPartition, int], ends: Mapping[TopicPartition, int]
) -> bool:
    return all(committed.get(partition, -1) >= end for partition, end in ends.items())
