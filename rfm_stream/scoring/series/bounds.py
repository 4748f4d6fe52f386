"""Fusing the stored windows' extremes into each view's bounds.

The median of the windows' extremes is what most windows bring, whatever the distribution, and a
minority of bad windows cannot move it. A bound lies some way beyond; `tuning` says how far and why.
An accepted change is not outvoted, for as long as it lasts.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.jit import kernel
from rfm_stream.scoring.series.layout import (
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
from rfm_stream.scoring.series.quantiles import ranked
from rfm_stream.scoring.series.tuning import Tuning

_HIGHS, _LOWS, _MEANS = range(3)  # a view's lists, an entry a window; lows are negated
_CELLS, _VOTES = 2, 3  # its facts; the first two are its accepted high and low
_ROUNDING = 1e-9  # of a column's size: a smaller change is the noise of arithmetic
_TINY = 1e-290
_CLOSEST = 0.1  # of the usual distance from a partner's line, for a pair that is exactly on it


def fuse(
    store: Floats, accepted: Floats, carried: Floats, cycles: float, full: bool, tuning: Tuning
) -> Floats:
    """From the store, (windows, 4, columns + 1, views), to (BOUNDS, columns + 1, views)."""
    windows, _, rows, _ = store.shape
    lists, facts = np.empty((rows, VIEWS, 3, windows)), np.empty((rows, VIEWS, 4))
    _gather(store, accepted, lists, facts)
    lists.sort()
    bounds = np.zeros((BOUNDS, rows, VIEWS))
    _bound_columns(lists, facts, carried, cycles, tuning, bounds)
    bounds[UP, WORST] = 1.0
    if full:
        _bound_key(lists[WORST, :, _HIGHS], rows - 1, tuning, bounds)
    return bounds


@kernel
def _gather(store: Floats, accepted: Floats, lists: Floats, facts: Floats) -> None:
    """A window votes on a view if it saw a quarter as much of it as the fullest one."""
    for j in range(store.shape[2]):
        for v in range(VIEWS):
            most = cells = votes = 0.0
            for w in range(len(store)):
                most = max(most, store[w, COUNT, j, v])
            for w in range(len(store)):
                count = store[w, COUNT, j, v]
                blank = 0.0 if 4 * count > most else math.nan
                lists[j, v, _HIGHS, w] = blank + store[w, HIGHEST, j, v]
                lists[j, v, _LOWS, w] = blank - store[w, LOWEST, j, v]
                lists[j, v, _MEANS, w] = blank + store[w, TOTAL, j, v] / count
                cells += count
                votes += 4 * count > most
            facts[j, v, _HIGHS], facts[j, v, _LOWS] = accepted[0, j, v], accepted[1, j, v]
            facts[j, v, _CELLS], facts[j, v, _VOTES] = cells, votes


@kernel
def _pushed(far: float, extremes: Floats, middle: float, beyond: float) -> float:
    """Windows inside the bound are sound, and push it further out. Those past a gap cannot."""
    for extreme in extremes:
        if extreme - middle <= far:
            far = max(far, (extreme - middle) * beyond)
    return far


@kernel
def _before_gap(extremes: Floats, middle: float, usual: float, gap: float) -> int:
    """How many extremes come before one that is `gap` times as far out as all below it."""
    for w in range(len(extremes)):
        if not extremes[w] - middle <= gap * usual:
            return w
        usual = max(usual, extremes[w] - middle)
    return len(extremes)


@kernel
def _wildness(lists: Floats, votes: float, least: float, even: float) -> float:
    """How many times a loud window's range is a quiet one's. If either half of that way is
    flat, there are only two kinds of window, such as working days and weekends."""
    if votes < 3:
        return 1.0
    middle, apart = int(0.35 * votes), max(int(0.2 * votes), 1)
    quiet = lists[_HIGHS, middle - apart] + lists[_LOWS, middle - apart] + least
    between = lists[_HIGHS, middle] + lists[_LOWS, middle] + least
    loud = lists[_HIGHS, middle + apart] + lists[_LOWS, middle + apart] + least
    return min(loud / quiet, min(loud / between, between / quiet) ** even)


@kernel
def _bound_view(
    lists: Floats, facts: Floats, v: int, floor: float, rare: float, t: Tuning, bounds: Floats
) -> None:
    """Of one column. `floor` is the least that its usual extreme is taken to be."""
    span = v % SPANS if v < APART else HELD
    centre = bounds[CENTRE, v] = ranked(lists[v, _MEANS], 0.5)
    floor = max(floor, t.side * (ranked(lists[v, _HIGHS], 0.5) + ranked(lists[v, _LOWS], 0.5)))
    for side in range(2 if v < APART else 1):
        extremes, middle = lists[v, side], -centre if side else centre
        median, kept = ranked(extremes, 0.5), facts[v, side] - middle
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


@kernel
def _bound_columns(
    lists: Floats, facts: Floats, carried: Floats, cycles: float, t: Tuning, bounds: Floats
) -> None:
    crowd = math.log(len(carried))
    climbing = t.still < cycles < 1
    weights = t.first_weights if climbing else t.weights
    for j in range(len(carried)):
        own, seen = bounds[:, j], facts[j]
        step = carried[j, STEP] if carried[j, CHANGES] else 0.0
        least = _ROUNDING * abs(ranked(lists[j, ROW, _MEANS], 0.5)) + _TINY
        rare = 1 + t.rare / carried[j, CHANGES]
        wild = _wildness(lists[j, ROW], seen[ROW, _VOTES], step + least, t.even)
        wild = min(max(wild / t.tame, 1.0), t.wildest) ** (t.wild * crowd)
        doubt = wild * (1 + t.many * math.sqrt(crowd))
        for v in range(STUCK):
            cells, votes = seen[v, _CELLS], seen[v, _VOTES]
            if votes >= 2 and cells >= t.fewest_cells:
                floor = max(step * t.steps[v % SPANS], least) if v < APART else _CLOSEST
                _bound_view(lists[j], seen, v, floor, rare, t, own)
                youth = 1 + t.young_windows / votes + t.young_rows / cells
                own[TRUST, v] = weights[v // SPANS] / youth / doubt

        plain = own[USUAL_UP, MEAN16] + own[USUAL_DOWN, MEAN16]
        for v in range(SPANS, APART):
            mean = v - v % SPANS + MEAN16
            if own[USUAL_UP, mean] + own[USUAL_DOWN, mean] >= t.helps * plain and not climbing:
                own[TRUST, v] = 0.0
        if seen[STUCK, _CELLS] >= t.fewest_cells:
            # Squared, since a column that often repeats itself now and then does so for very long.
            runs = lists[j, STUCK, _HIGHS]
            run = max(ranked(runs, 0.5), seen[STUCK, _HIGHS])
            own[UP, STUCK] = 1 / _pushed(t.stuck_rows + run * run, runs, 0.0, t.stuck_beyond)
            own[TRUST, STUCK] = 1 / wild


@kernel
def _bound_key(highs: Floats, width: int, t: Tuning, bounds: Floats) -> None:
    """Eases a span's scores by as much as the key's worst column reaches in most windows."""
    for span in range(VIEWS):
        kind, usual = min(span, HELD), ranked(highs[span], 0.5)
        level = usual * (usual / max(ranked(highs[span], 0.2), usual / 3)) ** t.worst_spreads
        level = t.worst_beyond[kind] * max(level, ranked(highs[span], t.worst_rank[kind]))
        bounds[UP, WORST, span] = level ** (t.worst_power * (1 / width - 1)) if level > 1 else 1.0
