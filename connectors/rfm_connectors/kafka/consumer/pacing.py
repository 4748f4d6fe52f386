"""Under a quota, limits the records read between two checkpoints to what a transaction can write.

Otherwise a checkpoint could outlast its transaction's timeout, and fail each time it is redone.

Without throttling there is no limit. What a record costs to write is not known, so the limit is
found by trial: cut in proportion when a checkpoint took too long, and raised in small steps, since
a broker lets a burst through and charges for it afterwards.
"""

import math
import time
from collections import Counter

_FEWEST_RECORDS = 100
_GROWTH = 1.25
_FORGET_SECONDS = 60.0  # without throttling


class Pace:
    """The limit of each topic. The thread that reads counts, and the one that commits adjusts."""

    def __init__(self) -> None:
        self._limits: dict[str, float] = {}  # records, by topic
        self._read = Counter[str]()
        self._throttled_at = -math.inf

    @property
    def is_limited(self) -> bool:
        return bool(self._limits)

    def room(self, topic: str) -> float:
        """Return how many more records of a topic may be read before the next checkpoint."""
        return self._limits.get(topic, math.inf) - self._read[topic]

    def count(self, topic: str, records: int) -> None:
        self._read[topic] += records

    def restart(self) -> Counter[str]:
        """Begin to count anew, and return the records of each topic that were read until now."""
        read = self._read
        self._read = Counter()
        return read

    def adjust(self, read: Counter[str], overrun: float | None) -> None:
        """Set the limits by how the checkpoint of these records has fared.

        `overrun` is its time over what it should have taken, or None if it was not throttled.
        """
        now = time.monotonic()
        if overrun is not None:
            self._throttled_at = now
        if now - self._throttled_at >= _FORGET_SECONDS:
            self._limits = {}
            return

        limits = dict(self._limits)  # a copy, since the other thread reads them meanwhile
        for topic, records in list(read.items()):
            if overrun is not None and overrun > 1:
                limits[topic] = max(records / overrun, _FEWEST_RECORDS)
            elif topic in limits:
                limits[topic] = max(limits[topic], _GROWTH * records)
            elif overrun is not None:
                limits[topic] = max(_GROWTH * records, _FEWEST_RECORDS)
        self._limits = limits
