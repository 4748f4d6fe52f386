"""Tells when a key of a live source has fallen silent.

Silence is measured only while every input is read to its end, so a daemon or broker that was away
silences nobody. A pause that a key has made three times of late is its habit, and no incident.
"""

from typing import Any

import numpy as np

from rfm_stream.blocks import SECOND
from rfm_stream.detection.incidents import incident_message
from rfm_stream.engine.state.stored import KeyStanding
from rfm_stream.shaping.ticks import KeyRows

_DAY = 86_400 * SECOND
_MISSED_TICKS = 5
_SHORTEST = 10 * SECOND
_HABIT, _HABIT_LASTS = 3, 28 * _DAY  # so that weekends can be one
_BEYOND_HABIT = 1.5
_GIVEN_UP_AFTER = _DAY  # unless --accept-after says otherwise


class Silence:
    def __init__(
        self, standing: KeyStanding, job: str | None, key: str, accept_after: float | None
    ) -> None:
        self._standing, self._names = standing, (job, key or None)
        self._patience = _GIVEN_UP_AFTER if accept_after is None else accept_after * SECOND
        self._resumed: int | None = None

    @property
    def incident(self) -> dict[str, Any] | None:
        since = self._standing.silent_since
        return None if since is None or self._standing.given_up else self._message(None)

    def note_samples(self, first: int, quiet: int) -> None:
        """`quiet` is the time for which there had been none."""
        standing = self._standing
        if standing.last_row is None:
            return
        if quiet > _SHORTEST:  # as with a device that uploads by the hour
            self._note_pause(quiet, standing.last_row + quiet)
        if standing.silent_since is not None and self._resumed is None:
            self._resumed = max(first, standing.silent_since)

    def note_rows(self, rows: KeyRows) -> None:
        standing, times = self._standing, rows.times
        before = times.item(0) if standing.last_row is None else standing.last_row
        standing.last_row = times.item(-1)
        if standing.last_row - before > (len(times) + 1) * rows.every:
            gaps = np.diff(times, prepend=before)
            for at in np.argsort(gaps)[-_HABIT:].tolist():
                self._note_pause(gaps.item(at), times.item(at))

    def messages(self, quiet: int, every: int, grace: int) -> list[dict[str, Any]]:
        standing = self._standing
        if self._resumed is not None:
            closing = self.abandon(self._resumed)
            standing.silent_since, standing.given_up, self._resumed = None, False, None
            return closing
        if quiet < _SHORTEST or standing.last_row is None or standing.given_up:
            return []
        if standing.silent_since is not None:
            waited = standing.last_row + quiet - standing.silent_since
            return self.abandon(standing.last_row + quiet) if waited > self._patience else []
        habit = standing.pauses[0][0] if len(standing.pauses) == _HABIT else 0
        allowed = max(_MISSED_TICKS * every, round(_BEYOND_HABIT * habit), _SHORTEST) + grace
        if quiet < allowed:
            return []
        standing.silent_since = standing.last_row + allowed
        return [self._message(None)]

    def abandon(self, at: int | None = None) -> list[dict[str, Any]]:
        standing = self._standing
        if self.incident is None:
            return []
        standing.given_up = True
        return [self._message(at or standing.silent_since)]

    def _note_pause(self, length: int, end: int) -> None:
        """A pause shows both by the clock and in event time, and counts once."""
        recent = [each for each in self._standing.pauses if end - each[1] < _HABIT_LASTS]
        same = [(span, at) for span, at in recent if at - span < end and end - length < at]
        others = [each for each in recent if each not in same]
        self._standing.pauses = sorted([*others, max([(length, end), *same])])[-_HABIT:]

    def _message(self, closed: int | None) -> dict[str, Any]:
        opened, last = self._standing.silent_since, self._standing.last_row
        assert opened is not None and last is not None
        score = max(((closed or opened) - last) / max(opened - last, 1), 1.0)
        return incident_message(*self._names, "silence", opened, closed, score, [])
