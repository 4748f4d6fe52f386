"""Tells whether a moment of a key's event time is the present, or part of a backlog.

The present is the last few minutes by the wall clock, and longer for a key whose rows are rare. A
key whose event time has kept pace with the wall clock is in the present too, however far behind it
is: its clock is wrong, or its pipeline has a fixed delay. A backlog is read faster than that.

A silence is dated from the key's last row, which may have come while the daemon was away. So while
some other key is in the present, a silence of the last day is too.
"""

from dataclasses import dataclass

RECENT_SECONDS = 300.0
_TICKS = 3  # a row is stamped with its tick's start, and closes with a later tick's samples
_SILENCE_SECONDS = 86_400.0
_PACE = 0.5  # event time may pass this much faster or slower than the wall clock's


@dataclass(slots=True)
class _KeyClock:
    """Where a key stood when its pace was last taken."""

    wall: float
    event: float
    every: float  # the length of its tick
    delay: float = 0.0  # behind the wall clock, if it has kept pace


class Recency:
    """Follows each key's event time against the wall clock. All times are in seconds."""

    def __init__(self, grace: float) -> None:
        self._grace = grace
        self._clocks: dict[str, _KeyClock] = {}
        self._last_present: tuple[str, float] | None = None  # a key, and its event time

    def reached(self, key: str, event: float, every: float, now: float) -> None:
        """Note that a key's newest row has the time `event`."""
        clock = self._clocks.get(key)
        if clock is None:
            self._clocks[key] = _KeyClock(now, event, every)
        elif now - clock.wall >= max(RECENT_SECONDS, _TICKS * every):
            self._clocks[key] = _KeyClock(now, event, every, _delay(clock, event, now))

        if self.is_recent(key, event, now):
            self._last_present = (key, event)

    def is_recent_silence(self, since: float, now: float) -> bool:
        if self._last_present is None:
            return False
        key, event = self._last_present
        return self.is_recent(key, event, now) and now - since <= _SILENCE_SECONDS

    def is_recent(self, key: str, event: float, now: float) -> bool:
        clock = self._clocks.get(key)
        slack = clock.delay + _TICKS * clock.every if clock else 0.0
        return now - event <= RECENT_SECONDS + self._grace + slack

    def forget_idle(self, before: float) -> None:
        self._clocks = {
            key: clock
            for key, clock in self._clocks.items()
            if clock.wall + 2 * _TICKS * clock.every >= before
        }


def _delay(clock: _KeyClock, event: float, now: float) -> float:
    """Return the steady delay of a key that has gone on from `clock` to `event`."""
    passed = now - clock.wall
    behind = max(now - event, 0.0)
    has_kept_pace = abs(event - clock.event - passed) <= _PACE * passed
    if has_kept_pace:
        return behind
    # Catching up after an outage is no reason to forget a delay that was known.
    return min(clock.delay, behind)
