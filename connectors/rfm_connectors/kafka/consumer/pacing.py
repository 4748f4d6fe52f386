"""Under a quota, read no more between two checkpoints than one transaction has the time to write.

Without throttling there is no limit. What a record costs to write is not known, so the limit is
found by trial: cut in proportion when a checkpoint took too long, and raised in small steps, since
a broker lets a burst through and charges for it afterwards.
"""

import math
import time
from collections import Counter

_FEWEST = 100
_GROWTH = 1.25
_FORGET_SECONDS = 60.0  # without throttling


class Pace:
    """The engine's thread counts the reading, and the commit's thread sets the limits."""

    def __init__(self) -> None:
        self._limits: dict[str, float] = {}  # records, by topic
        self._read = Counter[str]()
        self._throttled_at = -math.inf

    @property
    def is_limited(self) -> bool:
        return bool(self._limits)

    def room(self, topic: str) -> float:
        return self._limits.get(topic, math.inf) - self._read[topic]

    def count(self, topic: str, records: int) -> None:
        self._read[topic] += records

    def restart(self) -> Counter[str]:
        """What was read since the last call."""
        read, self._read = self._read, Counter()
        return read

    def adjust(self, read: Counter[str], overrun: float | None) -> None:
        """`overrun` is a checkpoint's time over what it should take, or None if not throttled."""
        now, limits = time.monotonic(), dict(self._limits)
        if overrun is not None:
            self._throttled_at = now
        for topic, records in list(read.items()):
            if overrun is not None and overrun > 1:
                limits[topic] = max(records / overrun, _FEWEST)
            elif topic in limits:
                limits[topic] = max(limits[topic], _GROWTH * records)
            elif overrun is not None:
                limits[topic] = max(_GROWTH * records, _FEWEST)
        self._limits = limits if now - self._throttled_at < _FORGET_SECONDS else {}
