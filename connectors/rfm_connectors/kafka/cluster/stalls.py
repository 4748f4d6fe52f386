"""Telling the log and /readyz that work is held up, and by what."""

import logging
import time

from rfm_stream.engine.status import Status

log = logging.getLogger(__name__)

GRACE_SECONDS = 4.0  # an election or a busy broker takes less, and is no news


class Stall:
    """One way of being held up. Each cause is logged once, so it must hold no changing figure."""

    def __init__(self, status: Status, name: str, ended: str | None = None) -> None:
        self._status, self._name, self._ended = status, name, ended
        self._since: float | None = None
        self._logged: set[str] = set()

    @property
    def reported(self) -> bool:
        return self._name in self._status.outages

    def note(self, cause: str, since: float | None = None) -> None:
        now = time.monotonic()
        self._since = first = min(self._since or now, since or now)
        if now - first < GRACE_SECONDS:
            return
        if cause not in self._logged and cause not in list(self._status.outages.values()):
            self._logged.add(cause)
            log.warning("%s", cause)
        self._status.outages[self._name] = cause

    def clear(self) -> None:
        if self._status.outages.pop(self._name, None) and self._logged and self._ended:
            log.info("%s", self._ended)
        self._since, self._logged = None, set()

    def update(self, cause: str | None, since: float | None = None) -> None:
        self.note(cause, since) if cause else self.clear()
