"""The kernel that measures each row's views, scores them, and adds them to the open window.

A column's views advance only when it has a value, so a slow column is like any other. A view that
cannot be had is NaN, which no comparison passes.
"""

import math

from rfm_stream.arrays import Floats, Ints
from rfm_stream.jit import kernel
from rfm_stream.scoring.series.layout import (
    APART,
    BASE,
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
)
from rfm_stream.scoring.series.tuning import Tuning

_HIGHEST_SCORE = 1e6  # a constant that moves is infinitely far out, which JSON cannot say
_INDEX = 0xFFFFFFFF  # masking an index spares the test for a negative one


@kernel
def _high(a: float, b: float) -> float:
    return a if a > b else b  # b, if a is NaN


@kernel
def _low(a: float, b: float) -> float:
    return a if a < b else b


@kernel
def _median3(a: float, b: float, c: float) -> float:
    return _high(_low(a, b), _low(_high(a, b), c))


@kernel
def _measure(
    row: Floats,
    profile: Floats,
    links: Floats,
    carried: Floats,
    rings: Floats,
    centres: Floats,
    seen: Floats,
    farthest: float,
) -> None:
    for c in range(len(seen)):
        seen[c] = math.nan
    for j in range(len(row)):
        x, first = row[j], j * VIEWS & _INDEX
        if x != x:
            continue
        step = abs(x - carried[j, LAST])
        carried[j, LAST], carried[j, LEAST] = x, _low(x, carried[j, LEAST])
        if step > 0.0:
            carried[j, RUN], carried[j, STEP] = 0.0, _low(step, carried[j, STEP])
            carried[j, CHANGES] += 1.0
        elif step == 0.0:
            carried[j, RUN] += 1.0
        seen[first + STUCK] = carried[j, RUN]
        line = links[j, INTERCEPT] + links[j, SLOPE] * row[int(links[j, PARTNER])]
        miss = abs(x - line) * links[j, PRECISION]
        if miss == miss:
            carried[j, MISS] += (_low(miss, farthest) - carried[j, MISS]) / 8
            seen[first + APART] = carried[j, MISS]
        if carried[j, LEVEL] != carried[j, LEVEL]:
            carried[j, LEVEL] = x
        carried[j, BASE] = profile[j, EXPECTED] + carried[j, SHIFT]
        departure = x - carried[j, BASE]
        departure -= _low(_high(departure, profile[j, SLACK_BELOW]), profile[j, SLACK_ABOVE])
        for s in range(SIGNALS):
            y = x if s == VALUE else departure if s == SEASON else x - carried[j, LEVEL]
            if y != y:
                continue
            n, ring, at = int(carried[j, FILLED + s]), rings[j, s], first + s * SPANS
            carried[j, FILLED + s] = n + 1
            before, earlier = ring[n - 1 & 15, 0], ring[n - 2 & 15, 0]
            four = (y + before + earlier + ring[n - 3 & 15, 0]) / 4
            three = _median3(y, before, earlier)
            ring[n & 15, 0], ring[n & 15, 1], ring[n & 15, 2] = y, four, three
            if n < RING:
                continue
            older = ring[n - 4 & 15, 1] + ring[n - 8 & 15, 1] + ring[n - 12 & 15, 1]
            seen[at + ROW], seen[at + MEAN4], seen[at + MEAN16] = y, four, (four + older) / 4
            # Held: how far from the centre four of the last five medians of three rows all are.
            a, b = ring[n - 3 & 15, 2], ring[n - 6 & 15, 2]
            d, e = ring[n - 9 & 15, 2], ring[n - 12 & 15, 2]
            a, b, d, e = _low(a, b), _high(a, b), _low(d, e), _high(d, e)
            inner, outer = _high(a, d), _low(b, e)
            lower = _median3(three, _low(a, d), _low(inner, outer))
            upper = _median3(three, _high(b, e), _high(inner, outer))
            seen[at + HELD] = _low(_high(centres[at], lower), upper)


@kernel
def _tally(window: Floats, bounds: Floats, last_row: Floats, size: int) -> None:
    """Adds the views to the window, and finds their reach. Simple loops use the vector units."""
    seen, reach = last_row[SEEN], last_row[REACH]
    highest, lowest, total, count = window[HIGHEST], window[LOWEST], window[TOTAL], window[COUNT]
    centre, up, down = bounds[CENTRE], bounds[UP], bounds[DOWN]
    for c in range(size):
        u = seen[c]
        highest[c], lowest[c] = _high(u, highest[c]), _low(u, lowest[c])
    for c in range(size):
        u = seen[c]
        total[c] += u if u == u else 0.0
        count[c] += 1.0 if u == u else 0.0
    for c in range(size):
        offset = seen[c] - centre[c]
        reach[c] = _low(_high(_high(offset * up[c], -offset * down[c]), 0.0), _HIGHEST_SCORE)


@kernel
def _pull(seen: Floats, bounds: Floats, view: int) -> float:
    """A row's pull on a level: within the usual range, so that a spike leaves no wake."""
    u, centre = seen[view], bounds[CENTRE, view]
    if bounds[USUAL_UP, view] > 0.0:
        u = _low(centre + bounds[USUAL_UP, view], _high(centre - bounds[USUAL_DOWN, view], u))
    return u if u == u else 0.0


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
    every: int,
    full_window: float,
    stay: float,
    alarm: float,
    t: Tuning,
    trace: Floats,
) -> int:
    """Takes rows until one scores `alarm` or the episode ends, and gives the next row's index.

    `window`, `bounds` and `last_row` have columns and views on one axis. `trace`, unless empty,
    gets each row's seasonal bases, its levels and its score.
    """
    width = values.shape[1]
    worst = width * VIEWS
    seen, reach, trust = last_row[SEEN], last_row[REACH], bounds[TRUST]
    follow, follow_season = 1 / t.level_rows, 1 / (t.shift_windows * full_window)
    fade = 1 - 1 / t.calm_rows
    for i in range(start, stop):
        slot = (times[i] - origin) % period * len(profile) // period
        if times[i] - clock[PREVIOUS] > t.gap_ticks * every:
            for j in range(width):
                carried[j, LEVEL] = math.nan
        clock[PREVIOUS] = times[i]
        _measure(values[i], profile[slot], links, carried, rings, bounds[CENTRE], seen, t.farthest)
        _tally(window, bounds, last_row, worst)
        score = 0.0
        for v in range(VIEWS):
            highest, at = 0.0, worst + (v % SPANS if v < APART else v)
            for j in range(width):
                c = j * VIEWS + v & _INDEX
                highest = _high(reach[c] * trust[c], highest)
            window[HIGHEST, at] = _high(highest, window[HIGHEST, at])
            window[COUNT, at] += 1.0
            score = _high(highest * bounds[UP, at], score)

        for j in range(width):
            x, own, first = values[i, j], 0.0, j * VIEWS & _INDEX
            if len(trace):
                trace[i, j] = profile[slot, j, EXPECTED] + carried[j, SHIFT]
                trace[i, width + j] = carried[j, LEVEL]
            if x != x:
                continue
            if score >= stay:
                for v in range(VIEWS):
                    eased = bounds[UP, worst + (v % SPANS if v < APART else v)]
                    own = _high(reach[first + v] * trust[first + v] * eased, own)
            carried[j, RECENT] = _high(_low(own, 1.0), carried[j, RECENT] * fade)
            slots[0, slot, j] += x - carried[j, SHIFT]
            slots[1, slot, j] += 1.0
            if own < 1.0:  # the levels stand still in an incident, so that its end is no jump
                carried[j, LEVEL] += follow * _pull(seen, bounds, first + JUMP * SPANS)
                carried[j, SHIFT] += follow_season * _pull(seen, bounds, first + SEASON * SPANS)

        episode[SCORE] = score
        if len(trace):
            trace[i, 2 * width] = score
        if score >= stay:
            episode[CALM], episode[PEAK] = 0.0, _high(score, episode[PEAK])
            clock[LAST_ABNORMAL] = times[i]
            if score >= alarm:
                return i + 1
        elif episode[PEAK] > 0.0:
            episode[CALM] += 1.0
            if episode[CALM] >= t.calm_rows:
                return i + 1
    return stop
