"""Looks at the cluster once a second, on a thread of its own.

A consumer is silent about most of what can go wrong: a deleted topic, a partition without a leader
and a used-up quota all look like a quiet topic to it.
"""

import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from threading import Event, Thread

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_connectors.kafka.cluster.descriptions import Topic, replicas_among
from rfm_connectors.kafka.cluster.diagnosis import why_throttled
from rfm_connectors.kafka.cluster.leaders import available_offsets, why_unreadable
from rfm_connectors.kafka.cluster.stalls import GRACE_SECONDS, Stall
from rfm_stream.errors import RfmError

_PERIOD = 1.0
_LEADER_SECONDS = 2.0  # a hung leader must not keep us from seeing that it was replaced


class MetadataPoller:
    """What was last seen of some topics.

    Each public attribute is replaced whole and never changed in place, so any thread may read it.
    """

    def __init__(self, cluster: Cluster, names: Collection[str]) -> None:
        self._cluster = cluster
        self._names = names
        self.topics = cluster.topics(names)  # a deleted topic stays as it was last seen
        self.missing: set[str] = set()  # the topics that have been deleted
        self.followed: list[TopicPartition] = []  # set by the source, to have their ends looked up
        self.ends: dict[TopicPartition, int] = {}

        self._end_heard_at: dict[TopicPartition, float] = {}
        self._absent_last_time: set[str] = set()
        self._read_stall = Stall(cluster.status, "reads", "every partition can be read again")
        self._quota_stall = Stall(cluster.status, "quota", "no longer throttled")
        self._closed = Event()
        Thread(target=self._run, name="metadata", daemon=True).start()

    def end_is_recent(self, partition: TopicPartition) -> bool:
        heard_at = self._end_heard_at.get(partition)
        return heard_at is not None and time.monotonic() - heard_at < GRACE_SECONDS

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        while not self._closed.wait(_PERIOD):
            # Throttling is only named once it has lasted, so it needs no further grace.
            self._quota_stall.update(why_throttled(self._cluster), time.monotonic() - GRACE_SECONDS)
            # The client raises RuntimeError when it is closed under us.
            with suppress(RfmError, RuntimeError):
                topics = self._cluster.topics(self._names, patience=0)
                self._note_topics(topics)
                self._look_up_ends(topics)

    def _note_topics(self, topics: dict[str, Topic]) -> None:
        absent = {name for name in self._names if name not in topics}
        # It must be absent twice in a row, since a broker that has just started may not know it.
        self.missing = absent & self._absent_last_time
        self._absent_last_time = absent
        self.topics = self.topics | topics

    def _look_up_ends(self, topics: Mapping[str, Topic]) -> None:
        began = time.monotonic()
        replicas = replicas_among(topics, self.followed)
        ends = available_offsets(self._cluster, replicas, "latest", _LEADER_SECONDS)
        self.ends = self.ends | ends
        self._end_heard_at = self._end_heard_at | dict.fromkeys(ends, began)

        unanswered = replicas.keys() - ends.keys()
        if unanswered:
            partition = min(unanswered)
            cause = why_unreadable(self._cluster, partition, replicas[partition])
            self._read_stall.note(cause, began)
        else:
            self._read_stall.clear()
