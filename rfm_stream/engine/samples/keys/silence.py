"""The stage that tells when a key of a live source has fallen silent, and when it is back.

Silence is measured only while every input is read to its end, so a daemon or broker that was away
silences nobody. A pause that a key has made three times of late is its habit, and no incident.
All times and lengths here are microseconds.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfm_stream.blocks import SECOND
from rfm_stream.detection.incidents import incident_message
from rfm_stream.engine.samples.keys.batch import KeyBatch, KeyStage, KeyWork, RestoredKey
from rfm_stream.engine.samples.keys.rules import SilenceRules
from rfm_stream.engine.state.stored import KeyStanding, Pause
from rfm_stream.shaping.key_rows import KeyRows

_DAY = 86_400 * SECOND
_MISSED_TICKS = 5
_SHORTEST_SILENCE = 10 * SECOND
_PAUSES_IN_A_HABIT = 3
_HABIT_LASTS = 28 * _DAY  # so that weekends can be one
_BEYOND_HABIT = 1.5
_GIVEN_UP_AFTER = _DAY  # unless --accept-after says otherwise


class SilenceStage(KeyStage):
    """Opens and closes incidents of silence. All that it remembers is in each key's standing."""

    def __init__(self, rules: SilenceRules, grace: int) -> None:
        self._job = rules.job
        self._grace = grace
        self._patience: float = _GIVEN_UP_AFTER
        if rules.accept_after is not None:
            self._patience = rules.accept_after * SECOND

    def restore(self, keys: Sequence[RestoredKey]) -> None:
        for restored in keys:
            if not restored.is_group and restored.standing.is_silent:
                restored.open_silence = self._message(restored.key, restored.standing)

    def process(self, batch: KeyBatch) -> None:
        for work in batch.works:
            if work.every is None or work.is_group:
                continue  # nobody knows yet how often this key speaks
            standing = work.standing

            for arrival in work.arrivals:
                _note_wait(standing, arrival.quiet_before)
            for rows in work.rows:
                _note_gaps(standing, rows)

            if standing.silent_since is None:
                self._open_if_overdue(work, work.every)
            elif work.arrivals:
                self._resume(work, standing.silent_since)
            else:
                self._give_up_if_lasting(work, standing.silent_since)

            if work.expired:
                self._close(work)

    def _open_if_overdue(self, work: KeyWork, every: int) -> None:
        standing = work.standing
        if work.quiet < _SHORTEST_SILENCE or standing.last_row is None:
            return
        beyond_habit = round(_BEYOND_HABIT * _habitual_pause(standing))
        allowed = max(_MISSED_TICKS * every, beyond_habit, _SHORTEST_SILENCE) + self._grace
        if work.quiet >= allowed and work.may_have_moved:
            work.expired = True
        elif work.quiet >= allowed:
            standing.silent_since = standing.last_row + allowed
            standing.names_silence = True
            work.silences += (self._message(work.key, standing),)

    def _resume(self, work: KeyWork, silent_since: int) -> None:
        first_time = work.arrivals[0].samples.times.item(0)
        self._close(work, max(first_time, silent_since))
        work.standing.silent_since = None
        work.standing.given_up = False

    def _give_up_if_lasting(self, work: KeyWork, silent_since: int) -> None:
        """A silence that goes on for long is the key's new normal."""
        last_row = work.standing.last_row
        if work.quiet < _SHORTEST_SILENCE or last_row is None:
            return
        reached = last_row + work.quiet
        if reached - silent_since > self._patience:
            self._close(work, reached)

    def _close(self, work: KeyWork, time: int | None = None) -> None:
        """Close the key's incident, if one is open. Without a time, it closes when it opened."""
        standing = work.standing
        if standing.is_silent:
            standing.given_up = True
            closed = time or standing.silent_since
            work.silences += (self._message(work.key, standing, closed),)

    def _message(
        self, key: str, standing: KeyStanding, closed: int | None = None
    ) -> dict[str, Any]:
        """The score is how many times longer the key was quiet than it was allowed to be."""
        opened = standing.silent_since
        assert opened is not None and standing.last_row is not None
        lasted = (closed or opened) - standing.last_row
        allowed = max(opened - standing.last_row, 1)
        score = max(lasted / allowed, 1.0)
        message = incident_message(self._job, key or None, "silence", opened, closed, score, [])
        if standing.names_silence:  # or a deviation that opened at the same time has the same id
            message["id"] += "/silence"
        return message


def _habitual_pause(standing: KeyStanding) -> int:
    """The shortest of the key's longest pauses, if it has made enough for a habit."""
    if len(standing.pauses) != _PAUSES_IN_A_HABIT:
        return 0
    return standing.pauses[0].length


def _note_wait(standing: KeyStanding, quiet: int) -> None:
    """Note a pause by the clock, such as that of a device which uploads once an hour."""
    if standing.last_row is not None and quiet > _SHORTEST_SILENCE:
        _note_pause(standing, Pause(quiet, standing.last_row + quiet))


def _note_gaps(standing: KeyStanding, rows: KeyRows) -> None:
    """Note the longest pauses in event time, before and between these rows."""
    times = rows.times
    before = times.item(0) if standing.last_row is None else standing.last_row
    standing.last_row = times.item(-1)
    if standing.last_row - before <= (len(times) + 1) * rows.every:
        return

    gaps = np.diff(times, prepend=before)
    for row in np.argsort(gaps)[-_PAUSES_IN_A_HABIT:].tolist():
        _note_pause(standing, Pause(gaps.item(row), times.item(row)))


def _note_pause(standing: KeyStanding, pause: Pause) -> None:
    """Keep the longest recent pauses. One shows by the clock and in event time, and counts once."""
    longest = pause
    others = []
    for earlier in standing.pauses:
        if pause.end - earlier.end >= _HABIT_LASTS:
            continue
        if earlier.start < pause.end and pause.start < earlier.end:
            longest = max(longest, earlier)
        else:
            others.append(earlier)
    standing.pauses = sorted([*others, longest])[-_PAUSES_IN_A_HABIT:]
