"""Fused centres: impartial trimmed k-means over the centres of the stored windows.

After every window they are refitted from the previous fused centres and from the newest window's.
The better fit wins, and takes the previous order, so that a cluster keeps its index.

A trim near 1/k can remove one cluster whole: the smallest, whose centres scatter most. When that
happens, the farthest windows are trimmed instead, and then half a cluster's worth of centres.
"""

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.concentration import (
    MOST_STEPS,
    TRIMMED,
    assign,
    concentrate,
    copy_row,
    kept_count,
    square_between,
    tamed,
    transposed,
    trim_rows,
    typical_unit,
    untame,
    variable,
)
from rfm_stream.jit import kernel

_TRIAL_STEPS = 4  # within which the newest window's centres must overtake the previous ones


@kernel
def match(costs: Floats) -> Ints:
    """For each column, its row in the assignment of least total cost (the Hungarian method)."""
    size = len(costs)
    row_prices, prices, slack = np.zeros(size), np.zeros(size + 1), np.empty(size)
    owner, came_from = np.empty(size + 1, dtype=np.int64), np.empty(size, dtype=np.int64)
    reached = np.zeros(size + 1)
    for column in range(size):
        owner[column] = -1
    for row in range(size):
        at, owner[size], reached[size] = size, row, 0.0  # a spare column holds the new row
        for column in range(size):
            slack[column], reached[column] = np.inf, 0.0
        while owner[at] >= 0:
            reached[at], cheapest = 1.0, -1
            for column in range(size):
                if not reached[column]:
                    cost = costs[owner[at], column] - row_prices[owner[at]] - prices[column]
                    if cost < slack[column]:
                        slack[column], came_from[column] = cost, at
                    if cheapest < 0 or slack[column] < slack[cheapest]:
                        cheapest = column
            rise = slack[cheapest]
            for column in range(size + 1):
                if reached[column]:
                    row_prices[owner[column]] += rise
                    prices[column] -= rise
                else:
                    slack[column] -= rise
            at = cheapest
        while at != size:
            owner[at], at = owner[came_from[at]], came_from[at]
    return owner[:size]


@kernel
def _loses_a_cluster(points: Floats, centres: Floats, labels: Ints) -> bool:
    """Whether most windows have a trimmed centre on the same side."""
    k = len(centres)
    windows, last = np.zeros(k), np.zeros(k)
    for i in range(len(points)):
        if labels[i] == TRIMMED:
            side = _nearest(centres, variable(0), k, points, i)
            windows[side] += last[side] <= i // k
            last[side] = i // k + 1
            if windows[side] > 0.5 * len(points) / k:
                return True
    return False


@kernel
def _nearest(rows: Floats, start: int, count: int, others: Floats, other: int) -> int:
    nearest, least = start, np.inf
    for row in range(start, start + count):
        square = square_between(rows, row, others, other)
        if square < least:
            nearest, least = row, square
    return nearest


@kernel
def _refit(
    points: Floats,
    columns: Floats,
    centres: Floats,
    trim: float,
    by_window: bool,
    steps: int,
    labels: Ints,
) -> float:
    """Move `centres` among the windows' centres, which get `labels`. Returns the objective."""
    k, count = len(centres), len(points)
    if not by_window:
        return concentrate(points, columns, centres, kept_count(count, trim), steps, labels)[0]
    squares, scratch = np.empty(count), np.empty(count)
    assign(points, columns, centres, labels, squares, scratch)
    misfits, verdicts = np.zeros(count // k), np.empty(count // k, dtype=np.int64)
    for i in range(count):
        misfits[i // k] += squares[i]
        verdicts[i // k] = 0
    trim_rows(verdicts, misfits, kept_count(len(misfits), trim), scratch)
    near, size = np.empty(points.shape), variable(0)
    for i in range(count):
        if verdicts[i // k] != TRIMMED:
            copy_row(points, i, near, size)
            size += 1
    near, keep = near[:size], kept_count(size, 0.5 / k)
    objective = concentrate(near, transposed(near), centres, keep, steps, labels[:size])[0]
    for i in range(count - 1, -1, -1):
        size -= verdicts[i // k] != TRIMMED
        labels[i] = TRIMMED if verdicts[i // k] == TRIMMED else labels[size]
    return objective


@kernel
def _better_fit(points: Floats, previous: Floats, trim: float, labels: Ints) -> Floats:
    """From `previous`, and from the last k points."""
    k, columns, many = len(previous), transposed(points), variable(MOST_STEPS)
    best, rival = np.empty(previous.shape), np.empty(previous.shape)
    for attempt in range(2):
        by_window = attempt > 0
        for centre in range(k):
            copy_row(previous, centre, best, centre)
            copy_row(points, len(points) - k + centre, rival, centre)
        trial = _refit(points, columns, rival, trim, by_window, variable(_TRIAL_STEPS), labels)
        if trial < _refit(points, columns, best, trim, by_window, many, labels):
            best, rival = rival, best
            _refit(points, columns, best, trim, by_window, many, labels)
        if trim * k <= 0.5 or not _loses_a_cluster(points, best, labels):
            break
    return best


@kernel
def _update(stored: Floats, trim: float, fused: Floats, labels: Ints, nearest: Ints) -> None:
    k, unit = len(fused), typical_unit(stored)
    points, previous = tamed(stored, unit), tamed(fused, unit)
    best, costs, places = _better_fit(points, previous, trim, labels), np.empty((k, k)), np.empty(k)
    for new in range(k):
        for old in range(k):
            costs[new, old] = square_between(best, new, previous, old)
    for old, new in enumerate(match(costs)):
        untame(best[new : new + 1], unit, fused[old])
        places[new] = old
        for window in range(len(nearest)):
            nearest[window, old] = _nearest(points, window * k, k, best, new)
    for i in range(len(labels)):
        labels[i] = TRIMMED if labels[i] == TRIMMED else places[labels[i]]


@kernel
def advance(history: Floats, first: int, store: int, trim: float, fused: Floats) -> None:
    """Carry `fused` through the windows of `history`, k rows each, from window `first` on."""
    k = len(fused)
    labels, unwanted = np.empty(len(history), dtype=np.int64), np.empty((0, k), dtype=np.int64)
    for window in range(first, len(history) // k):
        stored = history[max(0, window + 1 - store) * k : (window + 1) * k]
        _update(stored, trim, fused, labels[: len(stored)], unwanted)


def settle(stored: Floats, trim: float, fused: Floats) -> tuple[Floats, Ints, Ints]:
    """The fused centres for the store as it is, even if its size or the trim has just changed.

    Also each stored centre's label, and at [w, c] the row of `stored` that is window w's nearest
    centre to fused centre c.
    """
    centres = fused.copy()
    labels, nearest = np.empty((2, len(stored) // len(fused), len(fused)), dtype=np.int64)
    _update(stored, trim, centres, labels.reshape(-1), nearest)
    return centres, labels, nearest
