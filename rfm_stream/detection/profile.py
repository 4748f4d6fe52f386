"""The kernel that makes today's profile of the stored days, for eight columns at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection.layout import EXPECTED, SLACK_ABOVE, SLACK_BELOW
from rfm_stream.detection.quantiles import ranked
from rfm_stream.detection.sorting import middle_of, room_for, sort_lanes
from rfm_stream.jit import kernel, subkernel
from rfm_stream.jit.lanes import (
    LANES,
    Lanes,
    absolute,
    high,
    lanes_of,
    load,
    load_some,
    low,
    store,
    where,
)

JUDGED_SLOTS = 24  # of a day, at most, by which its distance from a profile is judged
_RUNS = 8  # slots that are sorted together
_integer: Any = np.int64


class Chosen(NamedTuple):
    """Some places in an array, and the network that sorts as many values."""

    places: Ints
    pairs: Ints


@subkernel
def _median_day(
    days: Floats, chosen: Chosen, fewest: int, first: int, lists: Floats, day: Floats
) -> None:
    (_, slots, width), size = days.shape, len(chosen.places)
    for start in range(0, slots, _RUNS):
        runs = min(slots - start, _RUNS)
        for row in range(size):
            for run in range(runs):
                at = (chosen.places[row] * slots + start + run) * width + first
                store(lists, run * size + row, load_some(days, at, min(width - first, LANES)))
        sort_lanes(lists, runs, size, chosen.pairs)
        for run in range(runs):
            store(day, start + run, middle_of(lists[run * size * LANES :], size, fewest))


@subkernel
def _upper_quartiles(lists: Floats, runs: int, judged: Chosen, quartiles: Floats) -> None:
    size = len(judged.places)
    sort_lanes(lists, runs, size, judged.pairs)
    for run in range(runs):
        own = lists[run * size * LANES : (run + 1) * size * LANES]
        for lane in range(LANES):
            quartiles[run * LANES + lane] = ranked(own[lane::LANES], 0.75)


@subkernel
def _least(a: Lanes, b: Lanes) -> Lanes:
    return where(b == b, low(a, b), a)  # NaN only if both are


@subkernel
def _most(a: Lanes, b: Lanes) -> Lanes:
    return where(b == b, high(a, b), a)


@subkernel
def _write(expected: Floats, other: Floats, slack: float, facts: Floats, profile: Floats) -> None:
    """Slack towards the neighbouring slots forgives a steep edge that comes a little early."""
    slots = len(profile)
    for slot in range(slots):
        own, before, after = load(expected, slot), slot - 1 if slot else slots - 1, slot + 1
        below = nearby_below = _least(own, load(other, slot))
        above = nearby_above = _most(own, load(other, slot))
        for near in (before, after if after < slots else 0):
            nearby_below = _least(_least(load(expected, near), load(other, near)), nearby_below)
            nearby_above = _most(_most(load(expected, near), load(other, near)), nearby_above)
        store(facts, EXPECTED, own)
        store(facts, SLACK_BELOW, below - own + slack * (nearby_below - below))
        store(facts, SLACK_ABOVE, above - own + slack * (nearby_above - above))
        for lane in range(min(profile.shape[1], LANES)):
            for fact in range(3):
                profile[slot, lane, fact] = facts[fact * LANES + lane]


@kernel
def expect(
    days: Floats,
    recent: Chosen,
    week: Chosen,
    same: Chosen,
    judged: Chosen,
    unsure: bool,
    weekend: bool,
    weekly: float,
    swing: float,
    slack: float,
    profile: Floats,
) -> None:
    """`recent`, `week` and `same` are days, the last those of today's weekday.

    If that is `unsure`, the daily profile would be no surprise either.
    """
    _, slots, width = days.shape
    size, count = len(judged.places), len(week.places)
    lists = room_for(max(_RUNS * len(days), (count + 1) * size, 3))
    daily, expected, distances = room_for(slots), room_for(slots), room_for(count + 1)
    for first in range(0, width, LANES):
        _median_day(days, recent, _integer(2), first, lists, daily)
        _median_day(days, same, _integer(1), first, lists, expected)
        # How far each day of the week, and then today's weekday, is from the daily profile.
        for at in range(size):
            slot = judged.places[at]
            for run in range(count):
                place = (week.places[run] * slots + slot) * width + first
                own = load_some(days, place, min(width - first, LANES))
                store(lists, run * size + at, absolute(own - load(daily, slot)))
            store(lists, count * size + at, absolute(load(expected, slot) - load(daily, slot)))
        _upper_quartiles(lists, count + 1, judged, distances)
        sort_lanes(distances, _integer(1), count, week.pairs)
        usual = middle_of(distances, count, _integer(1))
        differs = load(distances, count) > weekly * usual
        highest = lowest = seen = lanes_of(math.nan)
        for slot in range(slots):
            highest, lowest = _most(highest, load(daily, slot)), _least(lowest, load(daily, slot))
            seen = _most(seen, load(expected, slot))
        for slot in range(slots):
            own = load(expected, slot)
            own = where(differs & (own == own), own, load(daily, slot))
            if weekend:  # working days say nothing of the first one
                own = where(seen == seen, own, math.nan)
            if slots > 1:  # the days of a column that only wanders differ more than its hours do
                own = where(highest - lowest < swing * usual, math.nan, own)
            store(expected, slot, own)
        _write(expected, daily if unsure else expected, slack, lists, profile[:, first:])
