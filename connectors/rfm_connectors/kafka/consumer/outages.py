"""Lets a source wait out an outage of the cluster or of the schema registry, and report it."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rfm_connectors.kafka.cluster.failures import Unreachable
from rfm_connectors.kafka.cluster.stalls import GRACE_SECONDS, Stall
from rfm_stream.engine.status import Status
from rfm_stream.formats.messages import Unavailable

log = logging.getLogger(__name__)

_REGISTRY = "schema registry"
_RETRY_SECONDS = 0.5


class SourceOutages:
    """The outages that one source has met."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._cluster_stall = Stall(status, "errors")
        self._cluster_failed_at = 0.0
        self._registry_retry_at = 0.0

    @property
    def waiting_for_registry(self) -> bool:
        """Whether the registry has just failed, so that records could not be decoded anyway."""
        return time.monotonic() < self._registry_retry_at

    @contextmanager
    def waited_out(self) -> Iterator[None]:
        """End the block early on an outage, and rest a moment. The engine will call again."""
        try:
            yield
        except Unavailable as error:
            self.note_registry_down(error)
            time.sleep(_RETRY_SECONDS)
        except Unreachable as error:
            log.debug("%s", error)
            self._cluster_failed_at = time.monotonic()
            if not self._status.outages:  # any other report would name the cause better
                self._cluster_stall.note(str(error))
            time.sleep(_RETRY_SECONDS)
        else:
            # A poll that asks nothing succeeds even in an outage, so one success proves little.
            if time.monotonic() - self._cluster_failed_at > GRACE_SECONDS / 2:
                self._cluster_stall.clear()

    def note_registry_down(self, error: Unavailable) -> None:
        if _REGISTRY not in self._status.outages:
            log.warning("%s: waiting for it", error)
        self._status.outages[_REGISTRY] = str(error)
        self._registry_retry_at = time.monotonic() + _RETRY_SECONDS

    def note_registry_up(self) -> bool:
        """End the registry's outage, and tell whether there was one."""
        return bool(self._status.outages.pop(_REGISTRY, None))
