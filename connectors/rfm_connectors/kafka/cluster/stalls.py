"""Tells the log and /readyz that work is held up, and by what."""

import logging
import time

from rfm_stream.engine.status import Status

log = logging.getLogger(__name__)

GRACE_SECONDS = 4.0  # an election or a busy broker takes less, and is no news


class Stall:
    """One way in which work can be held up. It is reported once it outlasts `GRACE_SECONDS`.

    `name` is its key in `Status.outages`, and `end_message` is logged when it is over.
    """

    def __init__(self, status: Status, name: str, end_message: str | None = None) -> None:
        self._status = status
        self._name = name
        self._end_message = end_message
        self._since: float | None = None
        self._logged: set[str] = set()

    @property
    def reported(self) -> bool:
        return self._name in self._status.outages

    def note(self, cause: str, since: float | None = None) -> None:
        """Record that work is held up, from now or from the monotonic time `since`.

        Each distinct cause is logged once, so a cause must hold no figure that keeps changing.
        """
        now = time.monotonic()
        began = min(self._since or now, since or now)
        self._since = began
        if now - began < GRACE_SECONDS:
            return

        reported_elsewhere = cause in list(self._status.outages.values())
        if cause not in self._logged and not reported_elsewhere:
            self._logged.add(cause)
            log.warning("%s", cause)
        self._status.outages[self._name] = cause

    def clear(self) -> None:
        """Record that work goes on."""
        was_reported = self._status.outages.pop(self._name, None)
        if was_reported and self._logged and self._end_message:
            log.info("%s", self._end_message)
        self._since = None
        self._logged = set()

    def update(self, cause: str | None, since: float | None = None) -> None:
        """Note the cause if there is one, and otherwise clear the stall."""
        if cause:
            self.note(cause, since)
        else:
            self.clear()
