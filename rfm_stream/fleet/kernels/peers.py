"""Compares the members of a group in one column, at one tick.

Each has a *level*: its recent distance from the members' median. The *band* is a few times the
spread of those levels.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection.state import Record, Records
from rfm_stream.detection.tuning import NOTABLE
from rfm_stream.estimators.selection import median
from rfm_stream.fleet.tuning import (
    ALIKE,
    FARTHEST,
    LEAST_BAND,
    LEVEL_ROWS,
    MADE_UP_PEERS,
    SETTLING_TICKS,
    SPREADS,
    USUAL_ROWS,
    USUAL_SPREAD,
)
from rfm_stream.jit import borrower, inlined, subkernel

_SD_PER_MAD = 1.4826
_FORGETTING = 0.5 ** (1 / (7 * 1440))  # a tick: by half in a week of minutes
_WILD_LEAD = 8.0
_TINY = 1e-300
_LARGEST_RATIO = 1e150


class Crowd(NamedTuple):
    """The members that have a value in one column at one tick. All but `scratch` are by place."""

    members: Ints
    times: Ints
    values: Floats
    distances: Floats
    levels: Floats
    scratch: Floats


@subkernel
def compare(column: Record, cells: Records, crowd: Crowd, size: int, summary: Record) -> None:
    """Move the levels and the band, and fill in the tick's median and mean."""
    values = crowd.values[:size]
    summary.median = median(values, crowd.scratch)
    summary.mean = _mean_without_extremes(values, column)

    column.compared += 1
    weight = 1 / min(column.compared, USUAL_ROWS)
    # The mean is for rare errors. Keys of all sizes must not look alike beside the largest.
    typical = abs(summary.median) if summary.median else abs(summary.mean)
    column.typical += weight * (typical - column.typical)

    _count_moves(column, cells, crowd, size)
    noise = _move_levels(column, cells, crowd, size, summary.median)
    column.noise += weight * (noise - column.noise)
    _move_band(column, crowd, size, weight)


@borrower
def _count_moves(column: Record, cells: Records, crowd: Crowd, size: int) -> None:
    column.onsets = 0
    for place in range(size):
        cell = cells[crowd.members[place]]
        value = crowd.values[place]
        if cell.rows:
            column.onsets += cell.last == 0 < value
            column.rises += value > cell.last
            column.falls += value < cell.last or value != np.floor(value)
        cell.last = value


@borrower
def _move_levels(column: Record, cells: Records, crowd: Crowd, size: int, middle: float) -> float:
    """Return the variance of the rows about their members' levels."""
    noise = 0.0
    centre = _stretched(middle, column)
    for place in range(size):
        cell = cells[crowd.members[place]]
        distance = min(max(_stretched(crowd.values[place], column) - centre, -FARTHEST), FARTHEST)
        cell.rows += 1
        cell.level += (distance - cell.level) / min(cell.rows, LEVEL_ROWS)
        noise += (distance - cell.level) ** 2
        crowd.distances[place] = distance
        crowd.levels[place] = cell.level
    return noise / size


@subkernel
def _move_band(column: Record, crowd: Crowd, size: int, weight: float) -> None:
    # Bad members pull each tick's median their way, by a part of the noise. Levels have little.
    middle = median(crowd.levels[:size], crowd.scratch)
    for place in range(size):
        crowd.distances[place] -= middle
        crowd.levels[place] -= middle

    variance, peers = _variance_of_majority(crowd.levels[:size], crowd.scratch)
    offsets = max(variance - column.noise / (2 * LEVEL_ROWS - 1), 0.0)
    column.offsets += weight * (offsets - column.offsets)
    column.likeness += weight * ((offsets <= ALIKE**2) - column.likeness)

    column.outings[0] *= _FORGETTING
    column.outings[1] *= _FORGETTING
    # A few peers show their spread poorly, so some made-up ones of a usual spread join them.
    evidence = peers - 1 + MADE_UP_PEERS
    squares = (peers - 1) * max(offsets, column.offsets) + MADE_UP_PEERS * USUAL_SPREAD**2
    column.variance = squares / evidence
    column.spreads = SPREADS + 40 / evidence**1.5  # as Student's quantiles at about 1 in 10,000


@borrower
def band_of(column: Record, rows: int, share: float) -> float:
    """The distance within which a level of so many rows is usual, or a share of that."""
    variance = column.variance + column.noise / min(rows, 2 * LEVEL_ROWS - 1)
    least = max(LEAST_BAND, NOTABLE * column.outings[0])
    return max(share * column.spreads * math.sqrt(variance), least)


@borrower
def value_at(distance: float, centre: float, column: Record) -> float:
    return _knee(column) * math.sinh(_stretched(centre, column) + distance)


@inlined
def _stretched(value: float, column: Record) -> float:
    """A logarithm for usual values, which is also at home with zero and with negative ones."""
    if not value:
        return 0.0
    size = min(abs(value) / _knee(column), _LARGEST_RATIO)
    return math.copysign(math.log(size + math.sqrt(size * size + 1)), value)  # asinh, but quicker


@inlined
def _knee(column: Record) -> float:
    return column.typical / 4 + _TINY


@borrower
def _mean_without_extremes(values: Floats, column: Record) -> float:
    """No one member moves it far: the highest and the lowest count as no further out than usual."""
    highest = next_highest = -math.inf
    lowest = next_lowest = math.inf
    for value in values:
        next_highest = max(next_highest, min(value, highest))
        highest = max(highest, value)
        next_lowest = min(next_lowest, max(value, lowest))
        lowest = min(lowest, value)

    _follow_lead(column, highest - next_highest)
    highest = min(highest, next_highest + column.lead)
    lowest = max(lowest, next_lowest - column.lead)

    mean = 0.0
    for value in values:
        mean += min(max(value, lowest), highest) / len(values)
    return min(max(mean, lowest), highest)  # equal values give no rounding error


@borrower
def _follow_lead(column: Record, lead: float) -> None:
    """A running median, which for rare errors is one error. A wild member does not raise it."""
    is_settling = column.compared <= SETTLING_TICKS
    if lead > 0 and not column.lead:
        column.lead = lead
    elif lead > 0 and (is_settling or lead < _WILD_LEAD * column.lead):
        stride = 1.5 if is_settling else 1.05
        column.lead = min(max(lead, column.lead / stride), column.lead * stride)


@subkernel
def _variance_of_majority(levels: Floats, scratch: Floats) -> tuple[float, int]:
    """The variance of the levels that are not plainly outliers, and how many those are."""
    sizes = scratch[len(levels) : 2 * len(levels)]
    farthest = 0.0
    for place in range(len(levels)):
        sizes[place] = abs(levels[place])
        farthest = max(farthest, sizes[place])
    cutoff = LEAST_BAND
    if farthest > cutoff:
        cutoff = max(4 * _SD_PER_MAD * median(sizes, scratch[: len(levels)]), cutoff)
    squares = 0.0
    count = 0
    for level in sizes:
        if level <= cutoff:
            squares += level * level
            count += 1
    return squares / max(count - 1, 1), count
