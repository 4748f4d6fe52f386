"""The views of a column, and the kernel that measures and scores them row by row.

A column gives three signals: its value, its departure from the season, and its jump from the recent
level. Each is seen over four spans. Three more views watch its partner, its roughness and its runs
of equal values. A column's views advance only when it has a value, so a slow column is like any
other. A view that cannot be had is NaN, which no comparison passes.

Arrays by column end with two more rows, for the key as a whole: POOLED and WORST.
"""

import math

from rfm_stream.arrays import Floats, Ints
from rfm_stream.jit import kernel

VALUE, SEASON, JUMP = range(3)
ROW, MEAN4, MEAN16, HELD = range(4)
SIGNALS, SPANS = 3, 4
APART, ROUGH, STUCK = range(SIGNALS * SPANS, SIGNALS * SPANS + 3)
VIEWS = STUCK + 1
POOLED, WORST = -2, -1
# A window's estimate of each view.
HIGHEST, LOWEST, TOTAL, COUNT = range(4)
# The fused bounds. UP and DOWN are 1 over the distance to the bound, or 0 if none is known.
CENTRE, UP, DOWN, TRUST = range(4)
# Scratch space: each view in this row, and how far it is towards its bound.
SEEN, REACH = range(2)
# What a column carries from row to row.
LAST, RUN, STEP, LEVEL, SHIFT, BASE, MISS, ROUGHNESS, RECENT, FILLED = range(10)
CARRIED = FILLED + SIGNALS
RING = 16
# What the key carries: its episode is a stretch of abnormal rows.
SCORE, PEAK, CALM = range(3)
PREVIOUS, LAST_ABNORMAL = range(2)


@kernel(inline="always")
def _high(a: float, b: float) -> float:
    return a if a > b else b  # b, if a is NaN


@kernel(inline="always")
def _low(a: float, b: float) -> float:
    return a if a < b else b


@kernel(_nrt=False)
def _median3(a: float, b: float, c: float) -> float:
    return _high(_low(a, b), _low(_high(a, b), c))


@kernel(_nrt=False)
def _measure(
    row: Floats,
    profile: Floats,
    links: Floats,
    carried: Floats,
    rings: Floats,
    seen: Floats,
    farthest: float,
) -> None:
    for j in range(len(row)):
        x = row[j]
        for v in range(VIEWS):
            seen[j, v] = math.nan
        if x != x:
            continue
        step = abs(x - carried[j, LAST])
        carried[j, LAST] = x
        if step > 0.0:
            carried[j, RUN] = 0.0
            carried[j, STEP] = _low(step, carried[j, STEP])
        elif step == 0.0:
            carried[j, RUN] += 1.0
        if step == step:
            carried[j, ROUGHNESS] += (step - carried[j, ROUGHNESS]) / 8
            seen[j, ROUGH] = carried[j, ROUGHNESS]
        seen[j, STUCK] = carried[j, RUN]
        miss = abs(x - links[j, 1] - links[j, 2] * row[int(links[j, 0])]) * links[j, 3]
        if miss == miss:
            carried[j, MISS] += (_low(miss, farthest) - carried[j, MISS]) / 8
            seen[j, APART] = carried[j, MISS]
        if carried[j, LEVEL] != carried[j, LEVEL]:
            carried[j, LEVEL] = x
        carried[j, BASE] = profile[j, 0] + carried[j, SHIFT]
        departure = x - carried[j, BASE]
        departure -= _low(_high(departure, profile[j, 1]), profile[j, 2])
        for s in range(SIGNALS):
            y = x if s == VALUE else departure if s == SEASON else x - carried[j, LEVEL]
            if y != y:
                continue
            n = int(carried[j, FILLED + s])
            carried[j, FILLED + s] = n + 1
            ring = rings[j, s]
            before, earlier = ring[(n - 1) & 15, 0], ring[(n - 2) & 15, 0]
            four = (y + before + earlier + ring[(n - 3) & 15, 0]) / 4
            three = _median3(y, before, earlier)
            ring[n & 15, 0], ring[n & 15, 1], ring[n & 15, 2] = y, four, three
            if n < RING:
                continue
            # The median of five medians of three: nearly that of 15 rows, at a tenth of the cost.
            a, b = ring[(n - 3) & 15, 2], ring[(n - 6) & 15, 2]
            c, d = ring[(n - 9) & 15, 2], ring[(n - 12) & 15, 2]
            held = _median3(three, _high(_low(a, b), _low(c, d)), _low(_high(a, b), _high(c, d)))
            older = ring[(n - 4) & 15, 1] + ring[(n - 8) & 15, 1] + ring[(n - 12) & 15, 1]
            seen[j, s * SPANS + ROW] = y
            seen[j, s * SPANS + MEAN4] = four
            seen[j, s * SPANS + MEAN16] = (four + older) / 4
            seen[j, s * SPANS + HELD] = held


@kernel(_nrt=False)
def _tally(window: Floats, bounds: Floats, scratch: Floats, first: int, last: int) -> None:
    """Adds these views to the window, and finds their reach. All are flat, for the vector units."""
    seen, reach = scratch[SEEN, first:last], scratch[REACH, first:last]
    highest, lowest = window[HIGHEST, first:last], window[LOWEST, first:last]
    total, count = window[TOTAL, first:last], window[COUNT, first:last]
    centre, up, down = bounds[CENTRE, first:last], bounds[UP, first:last], bounds[DOWN, first:last]
    for c in range(len(seen)):
        highest[c] = _high(seen[c], highest[c])
        lowest[c] = _low(seen[c], lowest[c])
    for c in range(len(seen)):
        u = seen[c]
        total[c] += u if u == u else 0.0
        count[c] += 1.0 if u == u else 0.0
    for c in range(len(seen)):
        offset = seen[c] - centre[c]
        reach[c] = _low(_high(_high(offset * up[c], -offset * down[c]), 0.0), 1e6)


@kernel(_nrt=False)
def score_rows(
    times: Ints,
    values: Floats,
    start: int,
    stop: int,
    window: Floats,
    bounds: Floats,
    scratch: Floats,
    seen: Floats,
    carried: Floats,
    rings: Floats,
    links: Floats,
    profile: Floats,
    slots: Floats,
    episode: Floats,
    clock: Ints,
    knobs: Floats,
    origin: int,
    period: int,
    alarm: float,
    trace: Floats,
) -> int:
    """Takes rows until one scores `alarm` or the episode ends, and gives the next row's index.

    `window`, `bounds` and `scratch` have columns and views on one axis; `seen` is scratch[SEEN].
    """
    stay, calm_rows, follow, follow_season = knobs[0], knobs[1], knobs[2], knobs[3]
    farthest, gap, gain = knobs[4], knobs[5], knobs[6]
    width = values.shape[1]
    pooled, worst = width * VIEWS, (width + 1) * VIEWS
    reach, trust = scratch[REACH], bounds[TRUST]
    for i in range(start, stop):
        slot = (times[i] - origin) % period * len(profile) // period
        if times[i] - clock[PREVIOUS] > gap:
            for j in range(width):
                carried[j, LEVEL] = math.nan
        clock[PREVIOUS] = times[i]
        _measure(values[i], profile[slot], links, carried, rings, seen, farthest)
        _tally(window, bounds, scratch, 0, pooled)

        for v in range(VIEWS):
            product, logs, largest, farthest_out = 1.0, 0.0, 0.0, 0.0
            for j in range(width):
                c = (j * VIEWS + v) & 0xFFFFFFFF  # the mask spares a test for a negative index
                z = reach[c]
                largest = _high(z, largest)
                farthest_out = _high(z * trust[c], farthest_out)
                product *= 1.0 + gain * z * z
                if product > 1e250:
                    logs += math.log(product)
                    product = 1.0
            seen[width + 1, v] = farthest_out if largest > 0.0 else math.nan
            seen[width, v] = math.nan
            if bounds[DOWN, worst + v] > 0.0:
                logs += math.log(product / (1.0 + gain * largest * largest))
                seen[width, v] = math.sqrt(_high(logs, 0.0) * bounds[DOWN, worst + v])
        _tally(window, bounds, scratch, pooled, worst + VIEWS)
        score = 0.0
        for c in range(pooled, worst + VIEWS):
            score = _high(reach[c] * trust[c], score)

        abnormal = score >= stay
        for j in range(width):
            x, own = values[i, j], 0.0
            if x != x:
                continue
            if abnormal:
                for v in range(VIEWS):
                    c = j * VIEWS + v
                    own = _high(reach[c] * trust[c] * bounds[UP, worst + v], own)
            carried[j, RECENT] = _high(own, carried[j, RECENT] * (1.0 - 1.0 / calm_rows))
            slots[0, slot, j] += x - carried[j, SHIFT]
            slots[1, slot, j] += 1.0
            if len(trace):
                trace[i, j] = carried[j, BASE]
            if own < 1.0:  # so that the end of an incident is no jump
                carried[j, LEVEL] += follow * (x - carried[j, LEVEL])
                departure = seen[j, SEASON * SPANS + HELD]
                if departure == departure:
                    carried[j, SHIFT] += follow_season * departure

        episode[SCORE] = score
        if len(trace):
            trace[i, width] = score
        if abnormal:
            episode[CALM], episode[PEAK] = 0.0, _high(score, episode[PEAK])
            clock[LAST_ABNORMAL] = times[i]
            if score >= alarm:
                return i + 1
        elif episode[PEAK] > 0.0:
            episode[CALM] += 1.0
            if episode[CALM] >= calm_rows:
                return i + 1
    return stop
