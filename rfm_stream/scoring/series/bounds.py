"""Fusing the stored windows' extremes into each view's bounds.

The median of the windows' extremes is what most windows bring, whatever the distribution, and a
minority of bad windows cannot move it. A bound lies some way beyond; `tuning` says how far and why.
Windows in which a column's change was accepted are not outvoted, for as long as the change lasts.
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
    SIGNALS,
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


def fuse(store: Floats, accepted: Floats, carried: Floats, tuning: Tuning) -> Floats:
    """From the store, (windows, 4, columns + 1, views), to (BOUNDS, columns + 1, views)."""
    windows, _, rows, _ = store.shape
    lists, facts = np.empty((rows, VIEWS, 3, windows)), np.empty((rows, VIEWS, 4))
    _gather(store, accepted, tuning.lately, lists, facts)
    lists.sort()
    bounds = np.zeros((BOUNDS, rows, VIEWS))
    _bound_columns(lists, facts, carried, tuning, bounds)
    _bound_key(lists[WORST, :, _HIGHS], rows - 1, tuning, bounds)
    return bounds


@kernel
def _gather(store: Floats, accepted: Floats, lately: int, lists: Floats, facts: Floats) -> None:
    """A window votes on a view if it saw a quarter as much of it as the fullest one."""
    rows = store.shape[2]
    for j in range(rows):
        for v in range(VIEWS):
            most = cells = votes = 0.0
            high = low = late_high = late_low = -math.inf
            for w in range(len(store)):
                most = max(most, store[w, COUNT, j, v])
            for w in range(len(store)):
                count = store[w, COUNT, j, v]
                highest, lowest = store[w, HIGHEST, j, v], store[w, LOWEST, j, v]
                blank = 0.0 if 4 * count > most else math.nan
                lists[j, v, _HIGHS, w] = blank + highest
                lists[j, v, _LOWS, w] = blank - lowest
                lists[j, v, _MEANS, w] = blank + store[w, TOTAL, j, v] / count
                cells += count
                votes += 4 * count > most
                if accepted[w, j]:
                    high, low = max(high, highest), max(low, -lowest)
                if w >= len(store) - lately:
                    late_high, late_low = max(late_high, highest), max(late_low, -lowest)
            facts[j, v, _HIGHS], facts[j, v, _LOWS] = min(high, late_high), min(low, late_low)
            facts[j, v, _CELLS], facts[j, v, _VOTES] = cells, votes


@kernel
def _spread(extremes: Floats) -> float:
    """Taken below the bad windows, which are the largest."""
    return ranked(extremes, 0.5) - ranked(extremes, 0.1)


@kernel
def _trust(cells: float, votes: float, t: Tuning) -> float:
    known = votes >= 2 and cells >= t.fewest_cells
    return known / (1 + t.young_windows / votes + t.young_rows / cells)


@kernel
def _bound_columns(
    lists: Floats, facts: Floats, carried: Floats, t: Tuning, bounds: Floats
) -> None:
    width = len(carried)
    for j in range(width):
        step = carried[j, STEP] if carried[j, CHANGES] else 0.0
        highs, lows = lists[j, ROW, _HIGHS], lists[j, ROW, _LOWS]
        least = _ROUNDING * abs(ranked(lists[j, ROW, _MEANS], 0.5)) + _TINY
        loud = ranked(highs, 0.55) + ranked(lows, 0.55) + step + least
        quiet = ranked(highs, 0.15) + ranked(lows, 0.15) + step + least
        wild = min(max(loud / quiet, 1.0), t.widest) ** (t.wild * math.log(width))
        rare = (1 + t.rare / carried[j, CHANGES]) ** (1 + math.log(width))
        for v in range(STUCK):
            cells, votes = facts[j, v, _CELLS], facts[j, v, _VOTES]
            if not votes:
                continue
            span = v % SPANS if v < APART else HELD
            centre = bounds[CENTRE, j, v] = ranked(lists[j, v, _MEANS], 0.5)
            floor = t.side * (ranked(lists[j, v, _HIGHS], 0.5) + ranked(lists[j, v, _LOWS], 0.5))
            floor = max(floor, max(step * t.steps[span], least) if v < APART else 0.1)
            heavy = t.heavy * max(math.log(width * t.horizon / cells), 0.0)
            for side in range(2 if v < APART else 1):
                extremes, middle = lists[j, v, side], -centre if side else centre
                usual, spread = max(ranked(extremes, 0.5) - middle, floor), _spread(extremes)
                kept = facts[j, v, side] - middle
                top = max(ranked(extremes, t.rank[span]) - middle, kept)
                bounds[USUAL_UP + side, j, v] = max(usual + spread, kept)
                if span != HELD:
                    top *= min(max(top / usual, 1.0), t.widest) ** heavy
                elif v < APART:
                    usual = max(usual, t.held * bounds[USUAL_UP + side, j, v - HELD])
                far = max(usual + t.spreads[span] * spread, usual * t.margin[span])
                far = max(far, top * t.beyond[span])
                if span != HELD:
                    far *= rare
                    if span != ROW:
                        far = max(far, t.of_row[span] / bounds[UP + side, j, v - span])
                else:
                    # Windows inside the bound are sound, and push it out. Those past a gap are not.
                    for extreme in extremes:
                        if extreme - middle <= far:
                            far = max(far, (extreme - middle) * t.beyond[HELD])
                    far *= wild if v < APART else 1.0
                bounds[UP + side, j, v] = 1 / far
            weight = t.weights[v // SPANS] / (1 + t.many * math.sqrt(math.log(width)))
            bounds[TRUST, j, v] = weight * _trust(cells, votes, t)

        plain = bounds[USUAL_UP, j, MEAN16] + bounds[USUAL_DOWN, j, MEAN16]
        for v in range(SPANS, SIGNALS * SPANS):
            mean = v - v % SPANS + MEAN16
            if bounds[USUAL_UP, j, mean] + bounds[USUAL_DOWN, j, mean] >= t.helps * plain:
                bounds[TRUST, j, v] = 0.0
        if facts[j, STUCK, _CELLS] >= t.fewest_cells:
            # Squared, since a column that often repeats itself now and then does so for very long.
            run = max(ranked(lists[j, STUCK, _HIGHS], 0.5), facts[j, STUCK, _HIGHS])
            bounds[UP, j, STUCK] = 1 / (t.stuck_rows + run * (run + 2))
            bounds[TRUST, j, STUCK] = 1.0


def _bound_key(highs: Floats, width: int, t: Tuning, bounds: Floats) -> None:
    """Eases a span's scores by as much as the key's worst column reaches in most windows."""
    for span in range(SPANS):
        usual = ranked(highs[span], 0.5)
        level = usual * (usual / ranked(highs[span], 0.2)) ** t.worst_spreads
        level = t.worst_beyond * max(level, ranked(highs[span], t.worst_rank[span]))
        bounds[UP, WORST, span] = level ** (1 / width - 1) if level > 1 else 1.0
