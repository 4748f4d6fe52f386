"""Looks at the cluster once a second, since a consumer is silent about most that can go wrong."""

import time
from collections.abc import Collection
from contextlib import suppress
from threading import Event, Thread

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.client import Cluster, replicas_among
from rfm_connectors.kafka.cluster.diagnosis import why_throttled
from rfm_connectors.kafka.cluster.stalls import GRACE_SECONDS, Stall
from rfm_stream.errors import RfmError

_PERIOD = 1.0
_LEADER_SECONDS = 2.0  # a hung leader must not keep us from seeing that it was replaced


class MetadataPoller:
    """`topics`, as last seen, and `ends` are replaced whole, so any thread may read them."""

    def __init__(self, cluster: Cluster, names: Collection[str]) -> None:
        self._cluster = cluster
        self._names = names
        self.topics = cluster.topics(names)
        self.missing: set[str] = set()
        self.ends: dict[TopicPartition, int] = {}
        self.followed: list[TopicPartition] = []
        self._heard: dict[TopicPartition, float] = {}
        self._absent: set[str] = set()
        self._reads = Stall(cluster.status, "reads", "every partition can be read again")
        self._quota = Stall(cluster.status, "quota", "no longer throttled")
        self._closed = Event()
        Thread(target=self._run, name="metadata", daemon=True).start()

    def end_is_recent(self, partition: TopicPartition) -> bool:
        return time.monotonic() - self._heard.get(partition, -GRACE_SECONDS) < GRACE_SECONDS

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        while not self._closed.wait(_PERIOD):
            self._quota.update(why_throttled(self._cluster), time.monotonic() - GRACE_SECONDS)
            # The client raises RuntimeError when it is closed under us.
            with suppress(RfmError, RuntimeError):
                self._look()

    def _look(self) -> None:
        topics = self._cluster.topics(self._names, patience=0)
        absent = {name for name in self._names if name not in topics}
        # Twice in a row, since a broker that has just started may not know of it yet.
        self.missing, self._absent = absent & self._absent, absent
        self.topics, began = self.topics | topics, time.monotonic()
        replicas = replicas_among(topics, self.followed)
        ends = self._cluster.offsets_now(replicas, "latest", _LEADER_SECONDS)
        self.ends = self.ends | ends
        self._heard = self._heard | dict.fromkeys(ends, began)
        unread = min(replicas.keys() - ends.keys(), default=None)
        self._reads.update(unread and self._cluster.why_unreadable(unread, replicas[unread]), began)
