"""A topic as a source. Without a job it joins no group and commits nothing.

`poll` is the place to start reading. The methods from `name_of` to `results_elsewhere` are the
steps that `GroupSource` does in its own way.
"""

import logging
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from kafka import TopicPartition
from kafka.errors import LogTruncationError, OffsetOutOfRangeError

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import Unreachable, explained
from rfm_connectors.kafka.cluster.leaders import edge_offsets
from rfm_connectors.kafka.cluster.metadata import MetadataPoller
from rfm_connectors.kafka.consumer.lag import LagMeter, known_end
from rfm_connectors.kafka.consumer.offsets import OffsetTracker
from rfm_connectors.kafka.consumer.outages import SourceOutages
from rfm_connectors.kafka.consumer.pacing import Pace
from rfm_connectors.kafka.consumer.reader import Reader
from rfm_connectors.kafka.consumer.sampling import Sampler
from rfm_connectors.kafka.records.objects import join_records
from rfm_connectors.kafka.records.unpacking import Fetched
from rfm_stream.blocks import POSITION
from rfm_stream.engine.protocols import INPUT, Assigned, Ended, Event, Position, Rows, Source
from rfm_stream.engine.status import Status
from rfm_stream.errors import SettingsError
from rfm_stream.formats.messages import Unavailable, decoder_for
from rfm_stream.formats.options import Layout
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_UNREADABLE_OUTAGE = "records"
_ENDED_WAIT = 0.01  # for a fetch, when the input has been read to its end
_Polled = dict[TopicPartition, Fetched]


class TopicSource(Source):
    """Reads and decodes the partitions that it owns. `job_topics` are only watched for changes."""

    position_word = "offset"

    def __init__(
        self,
        cluster: Cluster,
        topic: str,
        settings: Settings,
        status: Status,
        job_topics: Sequence[str] = (),
    ) -> None:
        self.cluster = cluster
        self.topic = topic
        self.settings = settings
        self.status = status
        self.finite = settings.until_end
        # A sample may take its time from its message, and a schema's id may stand in a header.
        self.timed = settings.reading.shaped or bool(settings.reading.schema_registry)

        cluster.topic(topic)  # fails if there is none
        self.metadata = MetadataPoller(cluster, [topic, *job_topics])
        self.tracker = OffsetTracker(cluster, topic, self.metadata, settings, status)
        self.outages = SourceOutages(status)
        self.pace = Pace()
        self._lag = LagMeter(status, self.metadata, self.tracker, finite=self.finite)
        self._sampler: Sampler | None = None
        self._reader: Reader | None = None

        self.owned: dict[str, TopicPartition] = {}  # by the engine's name for each
        self._held: frozenset[str] = frozenset()
        # Where a partition with no position yet is read from, and the topic that this is true of.
        self._origins: Mapping[str, int] = {}
        self._origin_topic_id: str | None = None

    @property
    def reader(self) -> Reader:
        if self._reader is None:
            self._reader = self.open_reader()
        return self._reader

    @property
    def ends(self) -> Mapping[TopicPartition, int]:
        """Where a finite run stops."""
        return self.tracker.ends

    @property
    def has_backlog(self) -> bool:
        """Whether more waits after a large fetch, and no quota or outage holds us back."""
        return self.reader.has_backlog and not self.pace.is_limited and not self.status.outages

    def choose_layout(self, stored: Layout | None) -> Layout | None:
        if stored is not None:
            return stored
        with self.outages.waited_out():
            self.tracker.check_topics()
            if self._sampler is None:
                self._sampler = self._open_sampler()
            self._sampler.follow(self.metadata.topics[self.topic].partitions)
            layout = self._sampler.step()

            self.outages.note_registry_up()
            if layout is None and self._sampler.complaint:
                self.status.outages[_UNREADABLE_OUTAGE] = self._sampler.complaint
            else:
                self.status.outages.pop(_UNREADABLE_OUTAGE, None)
            return layout
        return None

    def describe(self) -> Mapping[str, Any]:
        origins = {}
        if self.settings.start == "latest":
            for partition, end in self.tracker.first_ends.items():
                origins[self.name_of(partition)] = end
        return {"topic": self.topic, "topic_id": self.tracker.topic_id, "origins": origins}

    def recall(self, description: Mapping[str, Any]) -> None:
        if description.get("topic", self.topic) != self.topic:
            raise SettingsError(
                f"the stored state was made from topic {description['topic']}, and this run reads "
                f"{self.topic}: use another --job or --state, or `rfm-stream reset`"
            )
        self._origins = description.get("origins", {})
        self._origin_topic_id = description.get("topic_id")

    def start(self, layout: Layout, description: Mapping[str, Any]) -> None:
        self.recall(description)
        if self._sampler:
            self._sampler.close()
            self._sampler = None
        given_format = self.settings.reading.format
        if given_format not in ("auto", layout.format):
            log.warning(
                "reading as %s, though the first messages were %s", given_format, layout.format
            )
        self._decoder = decoder_for(self.settings.reading, layout)

    def seek(self, partition: str, position: Position | None) -> None:
        if position is None and partition in self._origins:
            position = {"offset": self._origins[partition], "topic_id": self._origin_topic_id}
        self.tracker.move(self.owned[partition], position)
        self.status.committed_positions.pop(partition, None)
        self.pace.restart()

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        # An outage may end the block at any line. What is in `events` by then is still returned,
        # since the reader has moved past it.
        events: list[Event] = []
        self.cluster.started()
        with self.outages.waited_out():
            self._lag.show(self.owned, self.reader)
            self.tracker.check_topics()
            # A change of partitions comes alone, so that no record is read under the wrong owner.
            if change := self.reassign():
                return [change]

            if self.tracker.wanted and not paused:
                events += self._begin_reading()
            self._pause(everything=paused or self.outages.waiting_for_registry)

            polled = self._fetch(0.0 if events else timeout)
            shares = self._share_out_pace(polled)
            for partition, fetched in self._of_the_right_topic(polled).items():
                self._keep_pace(partition, fetched, shares[partition.topic])
                events += self.events_of(partition, fetched)

            self._lag.show(self.owned, self.reader)
            if self.finite and not events and not paused and self.ended():
                events.append(Ended(self.results_elsewhere()))
        return events

    def inputs(self) -> int:
        return len(self.ends or self.metadata.topics[self.topic].partitions)

    def caught_up(self) -> Collection[str]:
        if self.status.outages:
            return ()
        return {name for name, partition in self.owned.items() if self._is_caught_up(partition)}

    def hold(self, partitions: Collection[str]) -> None:
        self._held = frozenset(partitions)

    def close(self) -> None:
        self.metadata.close()
        if self._sampler:
            self._sampler.close()
        if self._reader:
            self._reader.close()

    def name_of(self, partition: TopicPartition) -> str:
        """Give the name by which the engine and the state know a partition."""
        return f"{INPUT}{partition.partition}"

    def open_reader(self) -> Reader:
        compiled = self.settings.reading.shaping.compiled
        return Reader(self.cluster, timed=self.timed, compiled=compiled)

    def reassign(self) -> Event | None:
        """Take up any partitions that are new. Without a group, every partition is ours."""
        partitions = self.metadata.topics[self.topic].partitions
        if self.finite:  # it reads only those that there were at its start
            partitions = list(self.ends)
        if len(partitions) <= len(self.owned):
            return None
        kept = frozenset(self.owned)
        self.reader.consumer.assign(partitions)
        self.take(partitions, kept)
        return Assigned(frozenset(self.owned), kept)

    def events_of(self, partition: TopicPartition, fetched: Fetched) -> list[Event]:
        """Decode one fetch. If the schema registry is down, give nothing and fetch it again."""
        end = self.ends.get(partition)
        if end is not None and fetched.offset <= end < fetched.next_offset:
            self.reader.give_back_from(partition, fetched, end)

        try:
            with self.status.timing("decode"):
                block = self._decoder.decode(fetched.messages)
        except Unavailable as error:
            self.reader.give_back(partition, fetched)
            self.outages.note_registry_down(error)
            return []
        if len(fetched.messages) and self.outages.note_registry_up():
            log.info("the schema registry answers again")

        for rejection in fetched.rejections:
            rejection.row = int(np.searchsorted(block.positions, rejection.position))
            block.rejections.append(rejection)
        position = {**self.advance(partition, fetched), "topic_id": self.tracker.topic_id}
        return [Rows(self.name_of(partition), block, position)]

    def ended(self) -> bool:
        """Tell whether a finite run is over."""
        return self.own_partitions_ended()

    def results_elsewhere(self) -> Mapping[bytes, bytes]:
        """Return the final results that other daemons may hold, by key."""
        return {}

    def take(self, partitions: Sequence[TopicPartition], kept: frozenset[str]) -> None:
        """Own these partitions. All but the `kept` stay silent until the engine calls `seek`."""
        self.owned = {self.name_of(partition): partition for partition in partitions}
        kept_partitions = {self.owned[name] for name in kept}
        self.tracker.keep_only(kept_partitions)
        self.reader.follow_assignment(partitions, kept_partitions)
        self.metadata.followed = list(partitions)
        self._lag.keep_only(partitions)
        self._lag.show(self.owned, self.reader)

    def advance(self, partition: TopicPartition, fetched: Fetched) -> Position:
        """Count a fetch as read, and return the position from which to go on after it."""
        end = fetched.next_offset
        self.tracker.offsets[partition] = end
        self.status.offsets_read += end - fetched.offset
        # By the leader epoch we can tell later whether the log still holds what we have read.
        epoch = fetched.epoch_before(end)
        return {"offset": end, "epoch": epoch} if epoch >= 0 else {"offset": end}

    def own_partitions_ended(self) -> bool:
        return not self.tracker.wanted and all(map(self._is_at_end, self.owned.values()))

    def _open_sampler(self) -> Sampler:
        starts = edge_offsets(self.cluster, self.tracker.first_ends, "earliest")
        if self._origin_topic_id == self.tracker.topic_id:  # or the topic has been made again
            for partition, start in starts.items():
                starts[partition] = max(start, self._origins.get(self.name_of(partition), 0))
        return Sampler(self.cluster, self.settings.reading, starts, self.ends or None)

    def _begin_reading(self) -> Iterator[Event]:
        """Start on the partitions whose positions the leaders have confirmed."""
        for partition, offset, epoch, resumed in self.tracker.begin():
            self.reader.seek(partition, offset, epoch)
            # An empty event gets the position committed, even if the partition stays idle.
            yield from self.events_of(partition, Fetched(join_records([]), offset, offset, epoch))
            self.tracker.offsets[partition] = offset if resumed else None
            if self.settings.job or self.settings.state:
                self._lag.count_from_commits(partition, offset)

    def _is_at_end(self, partition: TopicPartition) -> bool:
        if partition not in self.tracker.offsets:
            return False
        return self.reader.positions[partition] >= self.ends.get(partition, 0)

    def _is_caught_up(self, partition: TopicPartition) -> bool:
        if partition in self.ends:
            return self._is_at_end(partition)
        if partition not in self.tracker.offsets or not self.metadata.end_is_recent(partition):
            return False
        return self.reader.positions[partition] >= known_end(partition, self.reader, self.metadata)

    def _may_be_read(self, name: str, partition: TopicPartition) -> bool:
        if name in self._held or partition not in self.tracker.offsets:
            return False
        if self.finite and partition.topic == self.topic and self._is_at_end(partition):
            return False
        return self.pace.room(partition.topic) >= 1

    def _pause(self, *, everything: bool) -> None:
        """Pause the partitions that must give no records, and resume the others."""
        owned = set(self.owned.values())
        readable = set()
        if not everything:
            for name, partition in self.owned.items():
                if self._may_be_read(name, partition):
                    readable.add(partition)

        consumer = self.reader.consumer
        paused = consumer.paused()
        consumer.pause(*(owned - readable - paused))
        consumer.resume(*(readable & paused))

    def _fetch(self, timeout: float) -> _Polled:
        """Poll the reader. If a log no longer holds our position, look for a new one instead."""
        if self.finite and self.ends and self.own_partitions_ended():
            timeout = min(timeout, _ENDED_WAIT)
        reader = self.reader
        try:
            with explained(self.cluster):
                try:
                    return reader.poll(timeout, gather=not self.finite)
                except LogTruncationError as error:
                    lost = list(error.divergent_offsets)
                except OffsetOutOfRangeError as error:
                    lost = list(error.args[0])
        finally:
            self.status.touch()

        for partition in self.tracker.offsets.keys() & lost:
            self.tracker.recover(partition, reader.positions[partition], reader.epochs[partition])
        return {}

    def _of_the_right_topic(self, polled: _Polled) -> _Polled:
        """Drop what came from the input if that is a new topic under the old name."""
        if not any(partition.topic == self.topic for partition in polled):
            return polled
        try:
            if self.tracker.verify_topic_id():
                return polled
        except Unreachable:
            for partition, fetched in polled.items():
                self.reader.give_back(partition, fetched)
            raise
        return {
            partition: fetched
            for partition, fetched in polled.items()
            if partition.topic != self.topic
        }

    def _share_out_pace(self, polled: _Polled) -> dict[str, float]:
        """Say for each topic how many records each of its fetched partitions may give."""
        sharers = Counter(partition.topic for partition in polled)
        return {topic: max(self.pace.room(topic) / count, 1) for topic, count in sharers.items()}

    def _keep_pace(self, partition: TopicPartition, fetched: Fetched, share: float) -> None:
        if len(fetched.messages) > share:
            first_left = int(fetched.messages.spans[int(share), POSITION])
            self.reader.give_back_from(partition, fetched, first_left)
        self.pace.count(partition.topic, len(fetched.messages))
