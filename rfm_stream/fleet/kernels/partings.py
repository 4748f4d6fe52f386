"""How each member of a group stands to its peers in one column.

it is     and then                                            so it is
among     its rows and its level stay outside the band        parted
parted    its rows are back inside for a while                among
parted    it is still outside when the patience has run out   apart, which is accepted
apart     its level has long been well inside the band        among
"""

import math

from rfm_stream.detection.state import Record, Records
from rfm_stream.detection.tuning import CALM_ROWS, GROWTH
from rfm_stream.fleet.kernels.events import Events, add_event
from rfm_stream.fleet.kernels.peers import Crowd, band_of, value_at
from rfm_stream.fleet.state import AMONG, APART, HAS_PARTED, HAS_REJOINED, IS_ACCEPTED, PARTED
from rfm_stream.fleet.tuning import LASTING_ROWS, LEAST_BAND, SURE_SCORE, USUAL_ROWS
from rfm_stream.jit import borrower


@borrower
def follow_members(
    column: Record,
    number: int,
    cells: Records,
    crowd: Crowd,
    size: int,
    centre: float,
    events: Events,
) -> None:
    """Note who parts from the others in column `number`, or moves further off."""
    for place in range(size):
        cell = cells[crowd.members[place]]
        is_near = 2 * abs(crowd.distances[place]) <= LEAST_BAND
        if is_near and cell.standing == AMONG and not cell.outside:
            continue  # as nearly all do, and no band is narrower
        band = band_of(column, cell.rows, 1 / math.sqrt(SURE_SCORE))
        is_outside = crowd.distances[place] * math.copysign(2.0, crowd.levels[place]) > band
        cell.outside = min(max(cell.outside + (1 if is_outside else -2), 0), LASTING_ROWS)
        farness = abs(crowd.levels[place])
        if cell.standing == APART:
            cell.calm = cell.calm + 1 if 2 * farness < band else 0
            cell.standing = AMONG if cell.calm >= USUAL_ROWS else APART
            continue
        if cell.standing == PARTED and is_outside and 2 * cell.outside > LASTING_ROWS:
            cell.calm = 0
            cell.last_outside = crowd.times[place]
        if cell.outside < LASTING_ROWS or farness <= band:
            continue

        if cell.standing == AMONG:
            cell.standing = PARTED
            cell.parted_at = crowd.times[place]
            cell.last_outside = crowd.times[place]
            cell.calm = 0
        elif farness < math.sqrt(GROWTH) * cell.peak:
            continue
        previous = 0.0 if cell.parted_at == crowd.times[place] else cell.score
        bands = farness / band_of(column, cell.rows, 1.0)
        cell.peak = farness
        cell.score = SURE_SCORE * bands * min(bands, 1.0)

        event = add_event(events, HAS_PARTED, crowd.times[place], crowd.members[place], number)
        event.score = cell.score
        event.previous_score = previous
        event.value = crowd.values[place]
        event.expected = centre
        event.low = value_at(-band, centre, column)
        event.high = value_at(band, centre, column)
        event.peers = size - 1


@borrower
def end_if_due(
    column: Record, number: int, cell: Record, member: int, time: int, patience: int, events: Events
) -> None:
    """Take one more row of a member that has parted, whether or not it could be compared."""
    cell.calm += 1
    if cell.calm > CALM_ROWS:
        kind = HAS_REJOINED
        cell.standing = AMONG
        # What two members have done and come back from, as in a rolling compaction, is usual.
        column.outings[0] = max(column.outings[0], min(cell.peak, column.outings[1]))
        column.outings[1] = max(column.outings[1], cell.peak)
    elif cell.last_outside - cell.parted_at >= patience:
        kind = IS_ACCEPTED
        cell.standing = APART
    else:
        return
    cell.calm = 0
    add_event(events, kind, time, member, number).last_outside = cell.last_outside
