"""Where samples may skip the relay: from an input to keys that the same daemon owns.

They must not overtake those that went through it, from this daemon or an earlier owner. So an input
first sends a mark, and waits until that has come back.
"""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

_PATIENCE = 30.0  # seconds, after which a mark may have gone in a gap of the relay


class Route(NamedTuple):
    """The way from an input partition to a partition of keys."""

    source: str
    destination: str


class Shortcuts:
    """Knows which routes may skip the relay, and which still wait for their mark."""

    def __init__(self) -> None:
        self._open: set[Route] = set()
        self._awaited: dict[Route, float] = {}  # when each one's last mark was sent

    def is_open(self, route: Route) -> bool:
        return route in self._open

    def needs_mark(self, route: Route, now: float) -> bool:
        last_sent = self._awaited.get(route, -math.inf)
        return abs(now - last_sent) > _PATIENCE

    def note_sent(self, route: Route, sent: float) -> None:
        self._awaited[route] = sent

    def note_arrived(self, route: Route, sent: float) -> None:
        if self._awaited.get(route) == sent:
            del self._awaited[route]
            self._open.add(route)

    def waiting(self, sources: Iterable[str], destinations: Collection[str]) -> set[str]:
        """The inputs to hold, since otherwise more of their samples would always be on the way."""
        # This runs after every poll, and a plain pair finds a route sooner than a `Route` does.
        return {
            source
            for source in sources
            if any((source, destination) not in self._open for destination in destinations)
        }

    def drop(self, partitions: Collection[str]) -> None:
        """Close every route that begins or ends at one of these partitions."""
        gone = set(partitions)
        self._open = {route for route in self._open if gone.isdisjoint(route)}
        self._awaited = {
            route: sent for route, sent in self._awaited.items() if gone.isdisjoint(route)
        }
