"""Where samples may skip the relay: from an input to keys that the same daemon owns.

They must not overtake those that went through it, from this daemon or an earlier owner. So an input
first sends a mark, and waits until that has come back.
"""

import math
from collections.abc import Collection, Iterable

_PATIENCE = 30.0  # seconds, after which a mark may have gone in a gap of the relay


class Shortcuts:
    def __init__(self) -> None:
        self._open: set[tuple[str, str]] = set()  # an input, and a partition of keys
        self._awaited: dict[tuple[str, str], float] = {}  # when its last mark was sent

    def is_open(self, source: str, keys: str) -> bool:
        return (source, keys) in self._open

    def needs_mark(self, source: str, keys: str, now: float) -> bool:
        return abs(now - self._awaited.get((source, keys), -math.inf)) > _PATIENCE

    def note_sent(self, source: str, keys: str, sent: float) -> None:
        self._awaited[source, keys] = sent

    def note_arrived(self, source: str, keys: str, sent: float) -> None:
        if self._awaited.get((source, keys)) == sent:
            del self._awaited[source, keys]
            self._open.add((source, keys))

    def waiting(self, inputs: Iterable[str], keys: Collection[str]) -> set[str]:
        """The inputs to hold. Else there would always be more of theirs on the way."""
        return {each for each in inputs if not all(self.is_open(each, own) for own in keys)}

    def drop(self, partitions: Collection[str]) -> None:
        gone = set(partitions)
        self._open = {pair for pair in self._open if gone.isdisjoint(pair)}
        self._awaited = {pair: at for pair, at in self._awaited.items() if gone.isdisjoint(pair)}
