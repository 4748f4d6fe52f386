"""Fusing the stored windows' extremes into each view's bounds."""

import math

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.jit import kernel
from rfm_stream.scoring.series import tuning
from rfm_stream.scoring.series.quantiles import ranked
from rfm_stream.scoring.series.views import (
    APART,
    CENTRE,
    COUNT,
    DOWN,
    HELD,
    HIGHEST,
    LOWEST,
    MEAN16,
    POOLED,
    ROW,
    SPANS,
    STUCK,
    TOTAL,
    TRUST,
    UP,
    VIEWS,
    WORST,
)

_KIND = np.array([*range(SPANS)] * 3 + [HELD, MEAN16, HELD])
_BY_KIND = np.arange(SPANS)[:, None] == _KIND


@kernel(_nrt=False)
def _gather(store: Floats, accepted: Floats, lists: Floats, facts: Floats) -> None:
    """Each view's highs, negated lows and means, of the windows that saw enough of it to vote."""
    for j in range(store.shape[2]):
        for v in range(VIEWS):
            most = cells = votes = 0.0
            high = low = -math.inf
            for w in range(len(store)):
                most = max(most, store[w, COUNT, j, v])
            for w in range(len(store)):
                count = store[w, COUNT, j, v]
                blank = 0.0 if 4 * count > most else math.nan
                lists[j, v, 0, w] = store[w, HIGHEST, j, v] + blank
                lists[j, v, 1, w] = blank - store[w, LOWEST, j, v]
                lists[j, v, 2, w] = store[w, TOTAL, j, v] / count + blank
                cells += count
                votes += 4 * count > most
                if accepted[w, j]:
                    high, low = (
                        max(high, store[w, HIGHEST, j, v]),
                        max(low, -store[w, LOWEST, j, v]),
                    )
            facts[j, v, 0], facts[j, v, 1], facts[j, v, 2], facts[j, v, 3] = high, low, cells, votes


@kernel(_nrt=False)
def _bound(
    lists: Floats,
    facts: Floats,
    steps: Floats,
    kinds: Ints,
    rules: Floats,
    knobs: Floats,
    bounds: Floats,
) -> None:
    side_share, held_floor, stuck_rows, stuck_times = knobs[0], knobs[1], knobs[2], knobs[3]
    fewest, youth, youth_rows = knobs[4], knobs[5], knobs[6]
    width = len(steps)
    for j in range(width + 1):
        row_up = row_down = size = 0.0
        for v in range(VIEWS):
            cells, votes = facts[j, v, 2], facts[j, v, 3]
            if votes == 0:
                continue
            kind = kinds[v] if j < width else SPANS
            spreads, margin, rank, beyond = (
                rules[0, kind],
                rules[1, kind],
                rules[2, kind],
                rules[3, kind],
            )
            centre = bounds[CENTRE, j, v] = ranked(lists[j, v, 2], 0.5)
            up, down = ranked(lists[j, v, 0], 0.5) - centre, ranked(lists[j, v, 1], 0.5) + centre
            if v == 0:
                size = abs(centre)
            floor = side_share * (up + down)
            if j < width and v != APART:
                floor = max(floor, max(steps[j] * rules[4, kind], 1e-9 * size))
            if kind == ROW:
                row_up, row_down = max(up, floor), max(down, floor)
            for side in range(2 if v < APART and j < width else 1):
                extremes, middle = lists[j, v, side], -centre if side else centre
                usual = down if side else up
                spread = ranked(extremes, 0.6) - ranked(extremes, 0.15)
                top = max(ranked(extremes, rank), facts[j, v, side]) - middle
                usual = max(usual, floor)
                if kind == HELD and v < APART:
                    usual = max(usual, held_floor * (row_down if side else row_up))
                far = max(max(usual + spreads * spread, usual * margin), top * beyond)
                if v == STUCK:
                    bounds[CENTRE, j, v] = 0.0
                    far = stuck_rows + stuck_times * max(top + centre, up + centre + spread)
                bounds[UP + side, j, v] = 1 / far if far > 1e-300 else 0.0
            if votes >= 2 and cells >= fewest:
                bounds[TRUST, j, v] = (
                    1 / (1 + youth / votes + youth_rows / cells) if v != STUCK else 1.0
                )


def fuse(store: Floats, accepted: Floats, steps: Floats) -> Floats:
    """(windows, 4, columns + 2, views) to (4, columns + 2, views)."""
    windows, _, rows, _ = store.shape
    lists, facts = np.empty((rows, VIEWS, 3, windows)), np.empty((rows, VIEWS, 4))
    _gather(store, accepted, lists, facts)
    lists.sort()
    T = tuning
    bounds = np.zeros((4, rows, VIEWS))
    rules = np.array([T.SPREADS, T.MARGIN, T.RANK, T.BEYOND, T.STEP])
    knobs = np.array(
        [T.SIDE, T.HELD_FLOOR, T.STUCK_ROWS, T.STUCK_TIMES, T.FEWEST_CELLS, T.YOUTH, T.YOUTH_ROWS]
    )
    _bound(lists, facts, steps, _KIND, rules, knobs, bounds)
    bounds[TRUST, :POOLED, :STUCK] *= np.array(
        [a * b for a in T.SIGNAL[:3] for b in T.SPAN] + T.SIGNAL[3:]
    ) / (1 + T.WIDTH * math.log(rows - 2))
    bounds[TRUST, POOLED] *= (
        [a * b for a in T.POOL_SIGNAL[:3] for b in T.POOL_SPAN] + T.POOL_SIGNAL[3:] + [0]
    )
    others = (bounds[UP, :POOLED, :STUCK] > 0).sum(0) - 1
    bounds[DOWN, WORST, :STUCK] = np.where(others > 0, 1 / others, 0)
    worst = (store[:, HIGHEST, WORST].clip(0) * _BY_KIND[:, None]).max(-1)
    worst[worst == 0] = np.nan
    worst.sort()
    level = np.empty(SPANS)
    for k in range(SPANS):
        mid = ranked(worst[k], 0.5)
        level[k] = max(
            mid * (mid / ranked(worst[k], 0.2)) ** T.WORST_SPREADS,
            ranked(worst[k], T.WORST_RANK[k]),
        )
    bounds[UP, WORST] = 1 / np.fmax(level * T.WORST_BEYOND, 1)[_KIND]
    bounds[TRUST, WORST] = 1.0
    return bounds
