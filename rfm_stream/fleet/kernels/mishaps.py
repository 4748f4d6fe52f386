"""Finds a *rash*: errors that are too few on any one member, but come on many.

An *onset* is a member's error after a row with none. The detector is wary of a column that has
hardly ever moved, as it must be on one key. On several at once, that is no fluke.
"""

import math

from rfm_stream.detection.state import Record
from rfm_stream.detection.tuning import CALM_ROWS, GROWTH
from rfm_stream.fleet.kernels.events import Events, add_event
from rfm_stream.fleet.state import HAS_PARTED, HAS_REJOINED, IS_ACCEPTED, NOBODY
from rfm_stream.fleet.tuning import LASTING_ROWS, RASH_ONSETS, RASH_TIMES, SURE_SCORE, USUAL_ROWS
from rfm_stream.jit import borrower

_TICKS = 3  # at least, since one tick's blip is no rash


@borrower
def follow_rash(
    column: Record, number: int, summary: Record, time: int, patience: int, events: Events
) -> None:
    """Take one tick of column `number`. One onset in it may be one bad member, and is left out."""
    rash = column.rash
    onsets = max(column.onsets - 1, 0)
    expected = LASTING_ROWS * rash.usual
    limit = RASH_TIMES * expected + RASH_ONSETS * (1 + math.sqrt(expected))
    rash.recent += min(onsets, limit / (_TICKS - 0.5)) - rash.recent / LASTING_ROWS
    score = SURE_SCORE * rash.recent / limit

    is_known = rash.ticks > 2 * LASTING_ROWS
    is_high = is_known and score >= SURE_SCORE / 2
    if not (rash.score or is_high):
        # Rare errors need many ticks to show their rate.
        rash.ticks += 1
        rash.usual += (onsets - rash.usual) / min(rash.ticks, 8 * USUAL_ROWS)
    if not rash.score:
        rash.began = time
    if onsets and is_high:
        rash.last = time
        rash.calm = 0

    if is_known and score >= max(SURE_SCORE, GROWTH * rash.score):
        event = add_event(events, HAS_PARTED, time, NOBODY, number)
        event.score = score
        event.previous_score = rash.score
        event.value = summary.mean
        event.expected = column.typical
        rash.score = score
    elif rash.score:
        _end_if_due(rash, number, time, patience, events)


@borrower
def _end_if_due(rash: Record, number: int, time: int, patience: int, events: Events) -> None:
    rash.calm += 1
    if rash.calm > CALM_ROWS:
        kind = HAS_REJOINED
    elif rash.last - rash.began >= patience:
        kind = IS_ACCEPTED
        rash.usual = rash.recent / LASTING_ROWS
    else:
        return
    rash.score = 0.0
    add_event(events, kind, time, NOBODY, number).last_outside = rash.last
