"""The kernel that measures each row's views, scores them, and adds them to the open window.

A column's views advance only when it has a value, so a slow column is like any other. A view that
cannot be had is NaN, which no comparison passes. Eight columns go at once, as a block's lanes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection.layout import (
    APART,
    BASE,
    BOUNDS,
    CALM,
    CENTRE,
    CHANGES,
    COUNT,
    DOWN,
    EXPECTED,
    FILLED,
    HELD,
    HIGHEST,
    INTERCEPT,
    JUMP,
    LAST,
    LAST_ABNORMAL,
    LEAST,
    LEVEL,
    LOWEST,
    MEAN4,
    MEAN16,
    MISS,
    PARTNER,
    PEAK,
    PRECISION,
    PREVIOUS,
    REACH,
    RECENT,
    RING,
    ROW,
    RUN,
    SCORE,
    SEASON,
    SEEN,
    SHIFT,
    SIGNALS,
    SLACK_ABOVE,
    SLACK_BELOW,
    SLOPE,
    SPANS,
    STEP,
    STUCK,
    TOTAL,
    TRUST,
    UP,
    USUAL_DOWN,
    USUAL_UP,
    VALUE,
    VIEWS,
    WORST,
)
from rfm_stream.detection.workspace import (
    BLOCK,
    BOUND,
    HEADS,
    LAST_ROW,
    LINKS,
    OTHER,
    OTHERS_KEPT,
    OWN,
    PROFILE,
    RINGS,
    VALUES_KEPT,
    WINDOW,
    WORST_OF,
    turn_in,
    turn_out,
    turn_rings,
)
from rfm_stream.jit import kernel, subkernel
from rfm_stream.jit.lanes import (
    LANES,
    Lanes,
    absolute,
    any_of,
    first_aligned,
    high,
    highest_of,
    lanes_of,
    load,
    load_some,
    low,
    store,
    store_some,
    where,
)

_HIGHEST_SCORE = 1e6  # a constant that moves is infinitely far out, which JSON cannot say
_SEEN = LAST_ROW + SEEN * VIEWS
_inlined = subkernel(forceinline=True)
_integer: Any = np.int64  # numba compiles a kernel anew for each constant that is not cast


class RowTuning(NamedTuple):
    """What `score_rows` needs of the tuning, for one key."""

    follow: float  # the share of a pull by which the level moves,
    follow_season: float  # and the season's shift
    calm_rows: int
    gap: float  # microseconds
    farthest: float


@_inlined
def _median3(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    return high(low(a, b), low(high(a, b), c))


@_inlined
def _measure_column(block: Floats, x: Lanes, farthest: float) -> Lanes:
    """The views of runs and of the partner. Returns the departure from the season."""
    present, step = x == x, absolute(x - load(block, LAST))
    moved, run, least_step = step > 0.0, load(block, RUN), load(block, STEP)
    run = where(moved, 0.0, where(step == 0.0, run + 1.0, run))
    store(block, LAST, where(present, x, load(block, LAST)))
    store(block, LEAST, low(x, load(block, LEAST)))
    store(block, RUN, run)
    store(block, STEP, where(moved, low(step, least_step), least_step))
    store(block, CHANGES, load(block, CHANGES) + where(moved, 1.0, 0.0))
    store(block, _SEEN + STUCK, where(present, run, math.nan))

    line = load(block, LINKS + INTERCEPT) + load(block, LINKS + SLOPE) * load(block, OTHER)
    miss, usual = absolute(x - line) * load(block, LINKS + PRECISION), load(block, MISS)
    usual = where(miss == miss, usual + (low(miss, farthest) - usual) / 8.0, usual)
    store(block, MISS, usual)
    store(block, _SEEN + APART, where(miss == miss, usual, math.nan))

    level, base = load(block, LEVEL), load(block, PROFILE + EXPECTED) + load(block, SHIFT)
    store(block, LEVEL, where(present & (level != level), x, level))
    store(block, BASE, where(present, base, load(block, BASE)))
    below, above = load(block, PROFILE + SLACK_BELOW), load(block, PROFILE + SLACK_ABOVE)
    return (x - base) - low(high(x - base, below), above)


@_inlined
def _past(block: Floats, ring: int, at: int) -> Lanes:
    return load(block, ring + (at & RING - 1))


@_inlined
def _measure_signal(block: Floats, s: int, y: Lanes) -> None:
    """Its four spans."""
    has, count, first = y == y, load(block, FILLED + s), s * SPANS
    if not any_of(has):
        for span in range(SPANS):
            store(block, _SEEN + first + span, math.nan)
        return
    n, values = int(block[HEADS * LANES + s]), RINGS + 3 * s * RING
    means, medians = values + RING, values + 2 * RING
    before, earlier = _past(block, values, n - 1), _past(block, values, n - 2)
    four = (y + before + earlier + _past(block, values, n - 3)) / 4.0
    three = _median3(y, before, earlier)
    older = _past(block, means, n - 4) + _past(block, means, n - 8) + _past(block, means, n - 12)
    # Held: how far from the centre four of the last five medians of three rows all are.
    a, b = _past(block, medians, n - 3), _past(block, medians, n - 6)
    d, e = _past(block, medians, n - 9), _past(block, medians, n - 12)
    a, b, d, e = low(a, b), high(a, b), low(d, e), high(d, e)
    inner, outer = high(a, d), low(b, e)
    lower = _median3(three, low(a, d), low(inner, outer))
    upper = _median3(three, high(b, e), high(inner, outer))
    held = low(high(load(block, BOUND + CENTRE * VIEWS + first), lower), upper)
    ready = has & (count >= RING)
    store(block, _SEEN + first + ROW, where(ready, y, math.nan))
    store(block, _SEEN + first + MEAN4, where(ready, four, math.nan))
    store(block, _SEEN + first + MEAN16, where(ready, (four + older) / 4.0, math.nan))
    store(block, _SEEN + first + HELD, where(ready, held, math.nan))

    store(block, values + n, where(has, y, 0.0))
    store(block, means + n, where(has, four, 0.0))
    store(block, medians + n, where(has, three, 0.0))
    store(block, FILLED + s, count + where(has, 1.0, 0.0))
    block[HEADS * LANES + s] = n + 1 & RING - 1
    if any_of((y != y) & (count > 0.0)):  # a column without a value keeps up with the head
        for ring in range(values, medians + 1, RING):
            for at in range(n, n - (VALUES_KEPT if ring == values else OTHERS_KEPT), -1):
                moved = where(has, _past(block, ring, at), _past(block, ring, at - 1))
                store(block, ring + (at & RING - 1), moved)


@_inlined
def _reach(block: Floats, view: int) -> Lanes:
    offset = load(block, _SEEN + view) - load(block, BOUND + CENTRE * VIEWS + view)
    up, down = load(block, BOUND + UP * VIEWS + view), load(block, BOUND + DOWN * VIEWS + view)
    return low(high(high(offset * up, (0.0 - offset) * down), 0.0), _HIGHEST_SCORE)


@_inlined
def _tally(block: Floats, view: int) -> Lanes:
    """Adds a view to the window, and gives its score."""
    u, at = load(block, _SEEN + view), WINDOW + view
    if not any_of(u == u):
        return lanes_of(0.0)
    store(block, at + HIGHEST * VIEWS, high(u, load(block, at + HIGHEST * VIEWS)))
    store(block, at + LOWEST * VIEWS, low(u, load(block, at + LOWEST * VIEWS)))
    store(block, at + TOTAL * VIEWS, load(block, at + TOTAL * VIEWS) + where(u == u, u, 0.0))
    store(block, at + COUNT * VIEWS, load(block, at + COUNT * VIEWS) + where(u == u, 1.0, 0.0))
    return _reach(block, view) * load(block, BOUND + TRUST * VIEWS + view)


@_inlined
def _score(block: Floats, eased: Floats) -> Lanes:
    own = lanes_of(0.0)
    for span in range(SPANS):
        worst = lanes_of(0.0)
        for s in range(SIGNALS):
            worst = high(_tally(block, s * SPANS + span), worst)
        store(block, WORST_OF + span, high(worst, load(block, WORST_OF + span)))
        own = high(worst * eased[span], own)
    for view in range(APART, VIEWS):
        worst = _tally(block, view)
        store(block, WORST_OF + view, high(worst, load(block, WORST_OF + view)))
        own = high(worst * eased[view], own)
    return own


@_inlined
def _pull(block: Floats, view: int) -> Lanes:
    """A row's pull on a level: within the usual range, so that a spike leaves no wake."""
    u, centre = load(block, _SEEN + view), load(block, BOUND + CENTRE * VIEWS + view)
    above = load(block, BOUND + USUAL_UP * VIEWS + view)
    below = load(block, BOUND + USUAL_DOWN * VIEWS + view)
    u = where(above > 0.0, low(centre + above, high(centre - below, u)), u)
    return where(u == u, u, 0.0)


@_inlined
def _follow(block: Floats, present: Lanes, own: Lanes, tuning: RowTuning) -> None:
    recent, level, shift = load(block, RECENT), load(block, LEVEL), load(block, SHIFT)
    faded = high(low(own, 1.0), recent * (1 - 1 / tuning.calm_rows))
    store(block, RECENT, where(present, faded, recent))
    usual = present & (own < 1.0)  # the levels stand still in an incident, so its end is no jump
    pulls = _pull(block, _integer(JUMP * SPANS)), _pull(block, _integer(SEASON * SPANS))
    store(block, LEVEL, where(usual, level + tuning.follow * pulls[0], level))
    store(block, SHIFT, where(usual, shift + tuning.follow_season * pulls[1], shift))


@subkernel
def _hand_back(work: Floats, width: int, rows: int, window: Floats, last_row: Floats) -> None:
    for fact in range(4):
        turn_out(window[fact], width, work, WINDOW + fact * VIEWS)
    for view in range(VIEWS):
        worst = lanes_of(0.0)
        for first in range(0, width, LANES):
            block = work[first // LANES * BLOCK :]
            store(block, LAST_ROW + REACH * VIEWS + view, _reach(block, view))
            worst = high(load(block, WORST_OF + view), worst)
        if not SPANS <= view < APART:
            window[HIGHEST, WORST, view] = max(highest_of(worst), window[HIGHEST, WORST, view])
            window[COUNT, WORST, view] += rows * (SIGNALS if view < SPANS else 1)
    for fact in range(2):
        turn_out(last_row[fact], width, work, LAST_ROW + fact * VIEWS)


@kernel
def score_rows(
    times: Ints,
    values: Floats,
    start: int,
    stop: int,
    window: Floats,
    bounds: Floats,
    last_row: Floats,
    carried: Floats,
    rings: Floats,
    links: Floats,
    profile: Floats,
    slots: Floats,
    episode: Floats,
    clock: Ints,
    origin: int,
    period: int,
    stay: float,
    alarm: float,
    tuning: RowTuning,
    room: Floats,
    trace: Floats,
) -> int:
    """Takes rows until one scores `alarm` or the episode ends, and gives the next row's index.

    `room` is from `new_room`. `trace`, unless empty, gets each row's seasonal bases, its levels
    and its score.
    """
    width, end, slot = values.shape[1], start, -1
    work = room[first_aligned(room) :]
    turn_in(carried, width, work, _integer(0))
    turn_in(links, width, work, _integer(LINKS))
    for fact in range(4):
        turn_in(window[fact], width, work, WINDOW + fact * VIEWS)
    for fact in range(BOUNDS):
        turn_in(bounds[fact], width, work, BOUND + fact * VIEWS)
    turn_rings(rings, carried, work, end > start)

    while end < stop:
        i, end, scores = end, end + 1, lanes_of(0.0)
        before, slot = slot, (times[i] - origin) % period * len(profile) // period
        if slot != before:
            turn_in(profile[slot], width, work, _integer(PROFILE))
        after_gap, clock[PREVIOUS] = times[i] - clock[PREVIOUS] > tuning.gap, times[i]
        for j in range(width):
            work[j // LANES * BLOCK + OTHER * LANES + j % LANES] = values[i, int(links[j, PARTNER])]
        for first in range(0, width, LANES):
            block = work[first // LANES * BLOCK :]
            x = load_some(values, i * width + first, min(width - first, LANES))
            if after_gap:
                store(block, LEVEL, math.nan)
            departure = _measure_column(block, x, tuning.farthest)
            for s in range(SIGNALS):
                y = x if s == VALUE else departure if s == SEASON else x - load(block, LEVEL)
                _measure_signal(block, s, y)
            store(block, OWN, _score(block, bounds[UP, WORST]))
            scores = high(load(block, OWN), scores)
        score = episode[SCORE] = highest_of(scores)

        for first in range(0, width, LANES):
            block, count = work[first // LANES * BLOCK :], min(width - first, LANES)
            x, shift = load_some(values, i * width + first, count), load(block, SHIFT)
            if len(trace):
                store_some(trace[i], first, count, load(block, PROFILE + EXPECTED) + shift)
                store_some(trace[i], width + first, count, load(block, LEVEL))
                trace[i, 2 * width] = score
            for part in range(2):
                at, added = slot * width + first, lanes_of(1.0) if part else x - shift
                total = load_some(slots[part], at, count)
                store_some(slots[part], at, count, where(x == x, total + added, total))
            _follow(block, x == x, load(block, OWN) if score >= stay else lanes_of(0.0), tuning)

        if score >= stay:
            episode[CALM], episode[PEAK] = 0.0, max(score, episode[PEAK])
            clock[LAST_ABNORMAL] = times[i]
            if score >= alarm:
                break
        elif episode[PEAK] > 0.0:
            episode[CALM] += 1.0
            if episode[CALM] >= tuning.calm_rows:
                break

    turn_out(carried, width, work, _integer(0))
    turn_rings(rings, carried, work, end > start)
    _hand_back(work, width, end - start, window, last_row)
    return end
