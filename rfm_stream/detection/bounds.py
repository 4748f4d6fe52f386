"""Fusing the stored windows' extremes into each view's bounds.

The median of the windows' extremes is what most windows bring, whatever the distribution, and a
minority of bad windows cannot move it. A bound lies some way beyond; `tuning` says how far and why.
An accepted change is not outvoted, for as long as it lasts.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection.layout import (
    APART,
    BOUNDS,
    CENTRE,
    CHANGES,
    COUNT,
    HELD,
    HIGHEST,
    LOWEST,
    MEAN16,
    ROW,
    SPANS,
    STEP,
    STUCK,
    TOTAL,
    TRUST,
    UP,
    USUAL_DOWN,
    USUAL_UP,
    VIEWS,
    WORST,
)
from rfm_stream.detection.quantiles import ranked
from rfm_stream.detection.sorting import network, room_for, sort_lanes
from rfm_stream.detection.tuning import Tuning
from rfm_stream.jit import kernel, subkernel
from rfm_stream.jit.lanes import LANES, high, lanes_of, load, load_some, where
from rfm_stream.jit.lanes import store as put

_HIGHS, _LOWS, _MEANS = range(3)  # a view's lists, an entry a window; lows are negated
_CELLS, _VOTES = 2, 3  # its facts; the first two are its accepted high and low
_PARTS = -(-VIEWS // LANES)  # of a column's views
_ROUNDING = 1e-9  # of a column's size: a smaller change is the noise of arithmetic
_TINY = 1e-290
_CLOSEST = 0.1  # of the usual distance from a partner's line, for a pair that is exactly on it


def fuse(
    store: Floats, accepted: Floats, carried: Floats, cycles: float, full: bool, tuning: Tuning
) -> Floats:
    """From the store, (windows, 4, columns + 1, views), to (BOUNDS, columns + 1, views)."""
    bounds = np.zeros((BOUNDS, *store.shape[2:]))
    _fuse(store, network(len(store)), accepted, carried, cycles, full, tuning, bounds)
    return bounds


@kernel
def _fuse(
    store: Floats,
    pairs: Ints,
    accepted: Floats,
    carried: Floats,
    cycles: float,
    full: bool,
    t: Tuning,
    bounds: Floats,
) -> None:
    windows, width = len(store), len(carried)
    lists, facts = np.empty((3, windows, _PARTS * LANES)), np.empty((4, _PARTS * LANES))
    room = room_for(3 * _PARTS * windows)
    for j in range(width + 1):
        _gather(store, j, pairs, accepted, room, lists, facts)
        if j < width:
            _bound_column(lists.T, facts.T, carried[j], width, cycles, t, bounds[:, j])
    for span in range(VIEWS):
        bounds[UP, WORST, span] = _eased(lists[_HIGHS, :, span], span, width, t) if full else 1.0


@subkernel
def _gather(
    store: Floats, j: int, pairs: Ints, accepted: Floats, room: Floats, lists: Floats, facts: Floats
) -> None:
    """A window votes on a view if it saw a quarter as much of it as the fullest one."""
    windows = len(store)
    for part in range(_PARTS):
        at, some = j * VIEWS + part * LANES, min(VIEWS - part * LANES, LANES)
        most = cells = votes = lanes_of(0.0)
        for w in range(windows):
            most = high(load_some(store[w, COUNT], at, some), most)
        for w in range(windows):
            count, row = load_some(store[w, COUNT], at, some), 3 * part * windows + w
            blank = where(4.0 * count > most, 0.0, math.nan)
            cells, votes = cells + count, votes + where(blank == blank, 1.0, 0.0)
            put(room, row + _HIGHS * windows, blank + load_some(store[w, HIGHEST], at, some))
            put(room, row + _LOWS * windows, blank - load_some(store[w, LOWEST], at, some))
            put(room, row + _MEANS * windows, blank + load_some(store[w, TOTAL], at, some) / count)
        for side in range(2):
            put(facts[side], part, load_some(accepted[side], at, some))
        put(facts[_CELLS], part, cells)
        put(facts[_VOTES], part, votes)
    sort_lanes(room, np.int64(3 * _PARTS), windows, pairs)  # type: ignore[arg-type]
    for run in range(3 * _PARTS):
        for w in range(windows):
            put(lists[run % 3], w * _PARTS + run // 3, load(room, run * windows + w))


@subkernel
def _pushed(far: float, extremes: Floats, middle: float, beyond: float) -> float:
    """Windows inside the bound are sound, and push it further out. Those past a gap cannot."""
    for extreme in extremes:
        if extreme - middle <= far:
            far = max(far, (extreme - middle) * beyond)
    return far


@subkernel
def _before_gap(extremes: Floats, middle: float, usual: float, gap: float) -> int:
    """How many extremes come before one that is `gap` times as far out as all below it."""
    for w in range(len(extremes)):
        if not extremes[w] - middle <= gap * usual:
            return w
        usual = max(usual, extremes[w] - middle)
    return len(extremes)


@subkernel
def _wildness(lists: Floats, votes: float, least: float, even: float) -> float:
    """How many times a loud window's range is a quiet one's. If either half of that way is
    flat, there are only two kinds of window, such as working days and weekends."""
    if votes < 3:
        return 1.0
    middle, apart = int(0.35 * votes), max(int(0.2 * votes), 1)
    quiet = lists[middle - apart, _HIGHS] + lists[middle - apart, _LOWS] + least
    between = lists[middle, _HIGHS] + lists[middle, _LOWS] + least
    loud = lists[middle + apart, _HIGHS] + lists[middle + apart, _LOWS] + least
    return min(loud / quiet, min(loud / between, between / quiet) ** even)


@subkernel(forceinline=True)
def _bound_view(
    lists: Floats, facts: Floats, v: int, floor: float, rare: float, t: Tuning, bounds: Floats
) -> None:
    """Of one column. `floor` is the least that its usual extreme is taken to be."""
    span = v % SPANS if v < APART else HELD
    centre = bounds[CENTRE, v] = ranked(lists[v, :, _MEANS], 0.5)
    medians = ranked(lists[v, :, _HIGHS], 0.5), ranked(lists[v, :, _LOWS], 0.5)
    floor = max(floor, t.side * (medians[0] + medians[1]))
    for side in range(2 if v < APART else 1):
        extremes, middle = lists[v, :, side], -centre if side else centre
        median, kept = medians[side], facts[v, side] - middle
        # The spread is taken below the median, since bad windows lie above it.
        usual, spread = max(median - middle, floor), median - ranked(extremes, 0.1)
        bounds[USUAL_UP + side, v] = max(usual + spread, kept)
        if span == HELD and v < APART:
            # One row's range sets a floor, unless it comes from lone spikes: the means of 4 and 16
            # rows then have a quarter and a sixteenth of it, and little more.
            row = bounds[USUAL_UP + side, v - HELD]
            four, sixteen = bounds[USUAL_UP + side, v - 2], bounds[USUAL_UP + side, v - 1]
            lasting = max(four - row / 4, sixteen - row / 16)
            usual = max(usual, min(t.held * row, t.held_of_mean * lasting))
        far = max(usual + t.spreads[span] * spread, usual * t.margin[span])
        far = max(far, kept * t.beyond[span])
        if span == HELD:
            far = _pushed(far, extremes, middle, t.beyond[HELD])
        else:
            sound = extremes[: _before_gap(extremes, middle, usual, t.freak)]
            far = rare * max(far, (ranked(sound, t.rank[span]) - middle) * t.beyond[span])
            if span != ROW:
                far = max(far, t.of_row[span] / bounds[UP + side, v - span])
        bounds[UP + side, v] = 1 / far


@subkernel
def _bound_column(
    lists: Floats, seen: Floats, carried: Floats, width: int, cycles: float, t: Tuning, own: Floats
) -> None:
    """`lists` is (views, windows, 3), and `seen` has each view's facts."""
    crowd = math.log(width)
    climbing = t.still < cycles < 1
    weights = t.first_weights if climbing else t.weights
    step = carried[STEP] if carried[CHANGES] else 0.0
    least = _ROUNDING * abs(ranked(lists[ROW, :, _MEANS], 0.5)) + _TINY
    rare = 1 + t.rare / carried[CHANGES]
    wild = _wildness(lists[ROW], seen[ROW, _VOTES], step + least, t.even)
    wild = min(max(wild / t.tame, 1.0), t.wildest) ** (t.wild * crowd)
    doubt = wild * (1 + t.many * math.sqrt(crowd))
    for v in range(STUCK):
        cells, votes = seen[v, _CELLS], seen[v, _VOTES]
        if votes >= 2 and cells >= t.fewest_cells:
            floor = max(step * t.steps[v % SPANS], least) if v < APART else _CLOSEST
            _bound_view(lists, seen, v, floor, rare, t, own)
            youth = 1 + t.young_windows / votes + t.young_rows / cells
            own[TRUST, v] = weights[v // SPANS] / youth / doubt

    plain = own[USUAL_UP, MEAN16] + own[USUAL_DOWN, MEAN16]
    for v in range(SPANS, APART):
        mean = v - v % SPANS + MEAN16
        if own[USUAL_UP, mean] + own[USUAL_DOWN, mean] >= t.helps * plain and not climbing:
            own[TRUST, v] = 0.0
    if seen[STUCK, _CELLS] >= t.fewest_cells:
        # Squared, since a column that often repeats itself now and then does so for very long.
        runs = lists[STUCK, :, _HIGHS]
        run = max(ranked(runs, 0.5), seen[STUCK, _HIGHS])
        own[UP, STUCK] = 1 / _pushed(t.stuck_rows + run * run, runs, 0.0, t.stuck_beyond)
        own[TRUST, STUCK] = 1 / wild


@subkernel
def _eased(highs: Floats, span: int, width: int, t: Tuning) -> float:
    """A span's scores are eased by as much as the key's worst column reaches in most windows."""
    kind, usual = min(span, HELD), ranked(highs, 0.5)
    level = usual * (usual / max(ranked(highs, 0.2), usual / 3)) ** t.worst_spreads
    level = t.worst_beyond[kind] * max(level, ranked(highs, t.worst_rank[kind]))
    return level ** (t.worst_power * (1 / width - 1)) if level > 1 else 1.0
