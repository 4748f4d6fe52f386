"""Looks at the cluster once a second, since a consumer is silent about most that can go wrong."""

import logging
import time
from collections.abc import Collection
from contextlib import suppress
from threading import Event, Thread

from kafka import TopicPartition

from rfm_connectors.kafka.cluster.client import Cluster
from rfm_stream.engine.status import Status
from rfm_stream.errors import RfmError

log = logging.getLogger(__name__)

_PERIOD = 1.0
_SILENCE = 4.0
_OUTAGE = "kafka"


class MetadataPoller:
    """`topics`, as last seen, and `ends` are replaced whole, so any thread may read them."""

    def __init__(self, cluster: Cluster, names: Collection[str], status: Status) -> None:
        self._cluster = cluster
        self._names = names
        self._status = status
        self.topics = cluster.topics(names)
        self.missing: set[str] = set()
        self.ends: dict[TopicPartition, int] = {}
        self.followed: list[TopicPartition] = []
        self._absent: set[str] = set()
        self._heard = self._ends_at = time.monotonic()
        self._closed = Event()
        Thread(target=self._run, name="metadata", daemon=True).start()

    def recent_ends(self) -> dict[TopicPartition, int]:
        return self.ends if time.monotonic() - self._ends_at < _SILENCE else {}

    def report(self) -> None:
        """Called from the engine's loop, which goes on while a question hangs."""
        outages = self._status.outages
        silent = time.monotonic() - self._heard > _SILENCE
        if silent and _OUTAGE not in outages:
            outages[_OUTAGE] = f"cut off from {self._cluster}"
            log.warning("%s: waiting for it", outages[_OUTAGE])
        elif not silent and outages.pop(_OUTAGE, ""):
            log.info("%s answers again", self._cluster)

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        while not self._closed.wait(_PERIOD):
            # The client raises RuntimeError when it is closed under us.
            with suppress(RfmError, RuntimeError):
                self._look()

    def _look(self) -> None:
        topics = self._cluster.topics(self._names, patience=0)
        absent = {name for name in self._names if name not in topics}
        # Twice in a row, since a broker that has just started may not know of it yet.
        self.missing, self._absent = absent & self._absent, absent
        self.topics, self._heard = self.topics | topics, time.monotonic()
        present = {each for topic in topics.values() for each in topic.partitions}
        if followed := present.intersection(self.followed):
            self.ends = self._cluster.offsets(followed, "latest", patience=0)
            self._ends_at = time.monotonic()
