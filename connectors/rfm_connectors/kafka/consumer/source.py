"""A topic as a source. Without a job it joins no group and commits nothing."""

import logging
import time
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from kafka import TopicPartition
from kafka.errors import LogTruncationError, OffsetOutOfRangeError

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.failures import Unreachable, explained
from rfm_connectors.kafka.cluster.metadata import MetadataPoller
from rfm_connectors.kafka.cluster.stalls import GRACE_SECONDS, Stall
from rfm_connectors.kafka.consumer.offsets import OffsetTracker
from rfm_connectors.kafka.consumer.pacing import Pace
from rfm_connectors.kafka.consumer.reader import Reader
from rfm_connectors.kafka.consumer.sampling import Sampler
from rfm_connectors.kafka.records.objects import join_records
from rfm_connectors.kafka.records.unpacking import Fetched
from rfm_stream.engine.protocols import INPUT, Assigned, Ended, Event, Position, Rows, Source
from rfm_stream.engine.status import Status
from rfm_stream.errors import SettingsError
from rfm_stream.formats.messages import Unavailable, decoder_for
from rfm_stream.formats.options import Layout
from rfm_stream.settings import Settings

log = logging.getLogger(__name__)

_REGISTRY, _RECORDS = "schema registry", "records"
_RETRY_SECONDS = 0.5
_Arrival = tuple[TopicPartition, Fetched]


class TopicSource(Source):
    position_word = "offset"

    def __init__(
        self,
        cluster: Cluster,
        topic: str,
        settings: Settings,
        status: Status,
        own_topics: Sequence[str] = (),
    ) -> None:
        self.cluster, self.topic, self.settings, self.status = cluster, topic, settings, status
        self.finite = settings.until_end
        # A schema's id may stand in a header.
        self.timed = settings.reading.shaped or bool(settings.reading.schema_registry)
        cluster.topic(topic)  # fails if there is none
        self.metadata = MetadataPoller(cluster, [topic, *own_topics])
        self.tracker = OffsetTracker(cluster, topic, self.metadata, settings, status)
        self._sampler: Sampler | None = None
        self._reader: Reader | None = None
        self.owned: dict[str, TopicPartition] = {}
        self._origins: Mapping[str, int] = {}
        self._origin_id: str | None = None
        self._retry_at = 0.0
        self._held: frozenset[str] = frozenset()
        self.pace = Pace()
        # With a state, lag is counted from these, since work that is not committed may be lost.
        self._committed: dict[TopicPartition, int] = {}
        self._errors = Stall(status, "errors")
        self._error_at = 0.0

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
        """More is waiting after a large fetch, and neither a quota nor an outage holds us back."""
        return self.reader.has_backlog and not (self.pace.is_limited or self.status.outages)

    def open_reader(self) -> Reader:
        compiled = self.settings.reading.shaping.compiled
        return Reader(self.cluster, timed=self.timed, compiled=compiled)

    def choose_layout(self, stored: Layout | None) -> Layout | None:
        if stored is not None:
            return stored
        with self._waiting_out_outages():
            self.tracker.check_topics()
            self._sampler = self._sampler or self._open_sampler()
            if self.topic in self.metadata.topics:
                self._sampler.follow(self.metadata.topics[self.topic].partitions)
            layout = self._sampler.step()
            self.status.outages.pop(_REGISTRY, None)
            if layout is None and self._sampler.complaint:
                self.status.outages[_RECORDS] = self._sampler.complaint
            else:
                self.status.outages.pop(_RECORDS, None)
            return layout
        return None

    def describe(self) -> Mapping[str, Any]:
        latest = self.tracker.first_ends if self.settings.start == "latest" else {}
        origins = {self.name_of(partition): offset for partition, offset in latest.items()}
        return {"topic": self.topic, "topic_id": self.tracker.topic_id, "origins": origins}

    def recall(self, description: Mapping[str, Any]) -> None:
        if description.get("topic", self.topic) != self.topic:
            raise SettingsError(
                f"the stored state was made from topic {description['topic']}, and this run reads "
                f"{self.topic}: use another --job or --state, or `rfm-stream reset`"
            )
        self._origins, self._origin_id = description.get("origins", {}), description.get("topic_id")

    def start(self, layout: Layout, description: Mapping[str, Any]) -> None:
        self.recall(description)
        if self._sampler:
            self._sampler.close()
        self._sampler = None
        if (given := self.settings.reading.format) not in ("auto", layout.format):
            log.warning("reading as %s, though the first messages were %s", given, layout.format)
        self._decoder = decoder_for(self.settings.reading, layout)

    def seek(self, partition: str, position: Position | None) -> None:
        if position is None and partition in self._origins:
            position = {"offset": self._origins[partition], "topic_id": self._origin_id}
        self.tracker.move(self.owned[partition], position)
        self.status.committed_positions.pop(partition, None)
        self.pace.restart()

    def poll(self, timeout: float, *, paused: bool) -> Sequence[Event]:
        events: list[Event] = []
        self.cluster.started()
        with self._waiting_out_outages():
            self._show_lag()
            self.tracker.check_topics()
            if change := self.reassign():
                return [change]
            if self.tracker.wanted and not paused:
                events += self._begin_reading()
            self._pause(paused or time.monotonic() < self._retry_at)
            for partition, fetched in self._paced(self._fetch(0.0 if events else timeout)):
                events += self.events_of(partition, fetched)
            self._show_lag()
            if self.finite and not (events or paused) and self.ended():
                events.append(Ended(self.results_elsewhere()))
        return events

    def inputs(self) -> int:
        return len(self.ends or self.metadata.topics[self.topic].partitions)

    def caught_up(self) -> Collection[str]:
        if self.status.outages:
            return ()
        return {
            name
            for name, partition in self.owned.items()
            if partition in self.tracker.offsets
            and (
                self._at_end(partition)
                if partition in self.ends
                else self.metadata.end_is_recent(partition)
                and self.reader.positions[partition] >= self._end(partition)
            )
        }

    def hold(self, partitions: Collection[str]) -> None:
        self._held = frozenset(partitions)

    def close(self) -> None:
        self.metadata.close()
        for part in (self._sampler, self._reader):
            if part:
                part.close()

    def name_of(self, partition: TopicPartition) -> str:
        return f"{INPUT}{partition.partition}"

    def reassign(self) -> Event | None:
        """Without a group every partition is ours, new ones too."""
        topic = self.metadata.topics.get(self.topic)
        partitions = list(self.ends) if self.finite else topic.partitions if topic else []
        if len(partitions) <= len(self.owned):
            return None
        kept = frozenset(self.owned)
        self.reader.consumer.assign(partitions)
        self.take(partitions, kept)
        return Assigned(frozenset(self.owned), kept)

    def take(self, partitions: Sequence[TopicPartition], kept: frozenset[str]) -> None:
        """Own these, with all but the kept ones silent until their `seek`."""
        self.owned = {self.name_of(partition): partition for partition in partitions}
        stay = {self.owned[name] for name in kept}
        reached, epochs = self.reader.positions.copy(), self.reader.epochs.copy()
        self.tracker.keep_only(stay)
        self.reader.positions.clear()
        for partition in partitions:
            known = partition in stay and partition in reached
            self.reader.seek(partition, *(reached[partition], epochs[partition]) if known else (0,))
        self._committed = {each: at for each, at in self._committed.items() if each in partitions}
        self.metadata.followed = list(partitions)
        self._show_lag()

    def ended(self) -> bool:
        return not self.tracker.wanted and all(map(self._at_end, self.owned.values()))

    def results_elsewhere(self) -> Mapping[bytes, bytes]:
        return {}

    def events_of(self, partition: TopicPartition, fetched: Fetched) -> list[Event]:
        if partition in self.ends and fetched.next_offset > self.ends[partition] >= fetched.offset:
            self._cut(partition, fetched, self.ends[partition])
        messages = fetched.messages
        try:
            with self.status.timing("decode"):
                block = self._decoder.decode(messages)
        except Unavailable as error:
            self.reader.seek(partition, fetched.offset, fetched.epoch)
            self._note_registry_outage(error)
            return []
        if len(messages) and self.status.outages.pop(_REGISTRY, ""):
            log.info("the schema registry answers again")
        for rejection in fetched.rejections:
            rejection.row = int(np.searchsorted(block.positions, rejection.position))
            block.rejections.append(rejection)
        position = {**self.advance(partition, fetched), "topic_id": self.tracker.topic_id}
        return [Rows(self.name_of(partition), block, position)]

    def advance(self, partition: TopicPartition, fetched: Fetched) -> Position:
        """The leader epoch tells later whether the log still holds what was read."""
        end = self.tracker.offsets[partition] = fetched.next_offset
        self.status.offsets_read += end - fetched.offset
        epoch = fetched.epoch_before(end)
        return {"offset": end, "epoch": epoch} if epoch >= 0 else {"offset": end}

    def _cut(self, partition: TopicPartition, fetched: Fetched, end: int) -> None:
        """Leave the rest to be fetched again."""
        messages = fetched.messages
        fetched.messages = messages.take(slice(np.searchsorted(messages.spans[:, 0], end)))
        fetched.rejections = [each for each in fetched.rejections if each.position < end]
        fetched.next_offset = end
        self.reader.seek(partition, end, fetched.epoch_before(end))

    def _paced(self, polled: dict[TopicPartition, Fetched]) -> Iterator[_Arrival]:
        sharing = Counter(partition.topic for partition in polled)
        room = {topic: max(self.pace.room(topic) / count, 1) for topic, count in sharing.items()}
        for partition, fetched in self._verified(polled):
            if len(fetched.messages) > room[partition.topic]:
                first_left = fetched.messages.spans[int(room[partition.topic]), 0]
                self._cut(partition, fetched, int(first_left))
            self.pace.count(partition.topic, len(fetched.messages))
            yield partition, fetched

    def _open_sampler(self) -> Sampler:
        starts = self.cluster.offsets(self.tracker.first_ends, "earliest")
        if self._origin_id == self.tracker.topic_id:  # or the topic has been made again
            starts = {p: max(at, self._origins.get(self.name_of(p), 0)) for p, at in starts.items()}
        return Sampler(self.cluster, self.settings.reading, starts, self.ends or None)

    def _begin_reading(self) -> Iterator[Event]:
        """An empty event for each partition gets its position committed, even if it stays idle."""
        for partition, offset, epoch, resumed in self.tracker.begin():
            self.reader.seek(partition, offset, epoch)
            yield from self.events_of(partition, Fetched(join_records([]), offset, offset, epoch))
            self.tracker.offsets[partition] = offset if resumed else None
            if self.settings.job or self.settings.state:
                self._committed[partition] = offset

    def _at_end(self, partition: TopicPartition) -> bool:
        if partition not in self.tracker.offsets:
            return False
        return self.reader.positions[partition] >= self.ends.get(partition, 0)

    def _pause(self, everything: bool) -> None:
        consumer, owned = self.reader.consumer, set(self.owned.values())
        silent = {
            each
            for name, each in self.owned.items()
            if everything
            or name in self._held
            or self.pace.room(each.topic) < 1
            or each not in self.tracker.offsets
            or (self.finite and each.topic == self.topic and self._at_end(each))
        }
        now = consumer.paused()
        consumer.pause(*(silent - now))
        consumer.resume(*((now - silent) & owned))

    def _fetch(self, timeout: float) -> dict[TopicPartition, Fetched]:
        if self.finite and self.ends and TopicSource.ended(self):
            timeout = min(timeout, 0.01)
        try:
            with explained(self.cluster):
                try:
                    return self.reader.poll(timeout, gather=not self.finite)
                except LogTruncationError as error:
                    lost = list(error.divergent_offsets)
                except OffsetOutOfRangeError as error:
                    lost = list(error.args[0])
        finally:
            self.status.touch()
        for partition in self.tracker.offsets.keys() & lost:
            reader = self.reader
            self.tracker.recover(partition, reader.positions[partition], reader.epochs[partition])
        return {}

    def _verified(self, polled: dict[TopicPartition, Fetched]) -> Iterable[_Arrival]:
        others = [(each, fetched) for each, fetched in polled.items() if each.topic != self.topic]
        try:
            if len(others) == len(polled) or self.tracker.verify_topic_id():
                return polled.items()
        except Unreachable:
            for partition, fetched in polled.items():
                self.reader.seek(partition, fetched.offset, fetched.epoch)
            raise
        return others

    def _end(self, partition: TopicPartition) -> int:
        return max(self.reader.high_watermark(partition), self.metadata.ends.get(partition, 0))

    def _show_lag(self) -> None:
        for name, partition in self.owned.items():
            position = self.status.committed_positions.pop(name, None)
            if position and partition in self._committed:
                self._committed[partition] = position["offset"]
        done = {
            each: self.reader.positions[each] for each in self.tracker.offsets
        } | self._committed
        self.status.lag = {each: max(self._end(each) - at, 0) for each, at in done.items()}
        if self.finite:
            read = sum(min(self.reader.positions.get(p, 0), end) for p, end in self.ends.items())
            self.status.progress = read, sum(self.ends.values())

    def _note_registry_outage(self, error: Unavailable) -> None:
        if _REGISTRY not in self.status.outages:
            log.warning("%s: waiting for it", error)
        self.status.outages[_REGISTRY] = str(error)
        self._retry_at = time.monotonic() + _RETRY_SECONDS

    @contextmanager
    def _waiting_out_outages(self) -> Iterator[None]:
        try:
            yield
        except Unavailable as error:
            self._note_registry_outage(error)
            time.sleep(_RETRY_SECONDS)
        except Unreachable as error:
            log.debug("%s", error)
            self._error_at = time.monotonic()
            if not self.status.outages:  # which would say more
                self._errors.note(str(error))
            time.sleep(_RETRY_SECONDS)
        else:
            if time.monotonic() - self._error_at > GRACE_SECONDS / 2:
                self._errors.clear()
