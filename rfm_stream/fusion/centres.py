"""Fused centres: impartial trimmed k-means over the centres of the stored windows.

After every window they are refitted from the previous fused centres and from the newest window's.
The better fit wins, and takes the previous order, so that a cluster keeps its index.

A trim near 1/k can remove one cluster whole: the smallest, whose centres scatter most. When that
happens, the farthest windows are trimmed instead, and then half a cluster's worth of centres.

The windows' centres are held k rows a window, oldest first, and are called `points` here.
"""

from typing import NamedTuple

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
)
from rfm_stream.estimators.numerics import variable
from rfm_stream.fusion.matching import match
from rfm_stream.jit import kernel, subkernel

_TRIAL_STEPS = 4  # within which the newest window's centres must overtake the previous ones


class FusedCentres(NamedTuple):
    centres: Floats
    labels: Ints  # (windows, k): the fused centre of each stored one, or TRIMMED
    nearest: Ints  # (windows, k): the row of each window's centre that is nearest to each fused one


def advance(history: Floats, first: int, store: int, trim: float, fused: Floats) -> None:
    """Carry `fused` through the windows of `history`, from window `first` on, in place."""
    not_wanted = np.empty((0, len(fused)), dtype=np.int64)
    _refit_each(history, first, store, trim, FusedCentres(fused, not_wanted, not_wanted))


def settle(stored: Floats, trim: float, fused: Floats) -> FusedCentres:
    """Fuse the store as it is, even if its size or the trim has just changed. `fused` stays."""
    k = len(fused)
    windows = len(stored) // k
    labels = np.empty((windows, k), dtype=np.int64)
    nearest = np.empty((windows, k), dtype=np.int64)
    result = FusedCentres(fused.copy(), labels, nearest)
    _refit_each(stored, windows - 1, windows, trim, result)
    return result


@kernel
def _refit_each(history: Floats, first: int, store: int, trim: float, fused: FusedCentres) -> None:
    """Refit `fused` after each window from `first` on. `labels` and `nearest` may be empty."""
    k = len(fused.centres)
    all_labels = np.empty(len(history), dtype=np.int64)
    costs = np.empty((k, k))
    places = np.empty(k, dtype=np.int64)

    for newest in range(first, len(history) // k):
        oldest = max(0, newest + 1 - store)
        stored = history[oldest * k : (newest + 1) * k]
        unit = typical_unit(stored)
        points = tamed(stored, unit)
        previous = tamed(fused.centres, unit)
        labels = all_labels[: len(points)]
        best = _better_fit(points, previous, trim, labels)

        # Each new centre takes the place of the previous one with which it is paired.
        for new in range(k):
            for old in range(k):
                costs[new, old] = square_between(best, new, previous, old)
        successors = match(costs)
        for old in range(k):
            new = successors[old]
            places[new] = old
            untame(best[new], unit, fused.centres[old])
            for window in range(len(fused.nearest)):
                fused.nearest[window, old] = _nearest(points, window * k, k, best, new)

        for window in range(len(fused.labels)):
            for centre in range(k):
                label = labels[window * k + centre]
                fused.labels[window, centre] = TRIMMED if label == TRIMMED else places[label]


# As a kernel of its own, this would make numba compile all that it calls once more.
@kernel(inline="always")
def _better_fit(points: Floats, previous: Floats, trim: float, labels: Ints) -> Floats:
    """Return the better of the fits from `previous` and from the newest window. Fill `labels`."""
    k = len(previous)
    count = len(points)
    best = np.empty(previous.shape)
    rival = np.empty(previous.shape)
    trial_steps = variable(_TRIAL_STEPS)
    all_steps = variable(MOST_STEPS)

    columns = transposed(points)
    keep = kept_count(count, trim)
    _restart(points, previous, best, rival)
    rival_objective, _ = concentrate(points, columns, rival, keep, trial_steps, labels)
    objective, _ = concentrate(points, columns, best, keep, all_steps, labels)
    if rival_objective < objective:
        best, rival = rival, best
        concentrate(points, columns, best, keep, all_steps, labels)
    if trim * k <= 0.5 or not _loses_a_cluster(points, best, labels):
        return best

    # The same again, but trimming whole windows.
    _restart(points, previous, best, rival)
    rival_objective = _fit_by_window(points, columns, rival, trim, trial_steps, labels)
    objective = _fit_by_window(points, columns, best, trim, all_steps, labels)
    if rival_objective < objective:
        best = rival
        _fit_by_window(points, columns, best, trim, all_steps, labels)
    return best


@subkernel
def _restart(points: Floats, previous: Floats, from_previous: Floats, from_newest: Floats) -> None:
    """Fill in the two starts: the previous fused centres, and those of the newest window."""
    k = len(previous)
    for centre in range(k):
        copy_row(previous, centre, from_previous, centre)
        copy_row(points, len(points) - k + centre, from_newest, centre)


@subkernel
def _fit_by_window(
    points: Floats, columns: Floats, centres: Floats, trim: float, steps: int, labels: Ints
) -> float:
    """Trim the windows that fit `centres` worst, and move those among the rest. Fill `labels`.

    Return the objective.
    """
    k = len(centres)
    count = len(points)
    windows = count // k
    squares = np.empty(count)
    scratch = np.empty(count)
    assign(points, columns, centres, labels, squares, scratch)

    misfits = np.empty(windows)
    verdicts = np.empty(windows, dtype=np.int64)
    for window in range(windows):
        misfits[window] = 0.0
        verdicts[window] = 0
        for i in range(window * k, (window + 1) * k):
            misfits[window] += squares[i]
    trim_rows(verdicts, misfits, kept_count(windows, trim), scratch)

    near = np.empty(points.shape)
    size = variable(0)
    for i in range(count):
        if verdicts[i // k] != TRIMMED:
            copy_row(points, i, near, size)
            size += 1
    near = near[:size]
    near_labels = np.empty(size, dtype=np.int64)
    keep = kept_count(size, 0.5 / k)
    objective, _ = concentrate(near, transposed(near), centres, keep, steps, near_labels)

    taken = 0
    for i in range(count):
        if verdicts[i // k] == TRIMMED:
            labels[i] = TRIMMED
        else:
            labels[i] = near_labels[taken]
            taken += 1
    return objective


@subkernel
def _loses_a_cluster(points: Floats, centres: Floats, labels: Ints) -> bool:
    """Return whether most windows have a trimmed centre by one and the same fused centre."""
    k = len(centres)
    windows = np.empty(k, dtype=np.int64)  # that have one, by fused centre
    last_counted = np.empty(k, dtype=np.int64)
    for centre in range(k):
        windows[centre] = 0
        last_counted[centre] = -1

    for i in range(len(points)):
        if labels[i] != TRIMMED:
            continue
        centre = _nearest(centres, variable(0), k, points, i)
        if last_counted[centre] < i // k:
            last_counted[centre] = i // k
            windows[centre] += 1
        if windows[centre] > 0.5 * len(points) / k:
            return True
    return False


@subkernel
def _nearest(rows: Floats, start: int, count: int, others: Floats, other: int) -> int:
    """Return which of the `count` rows from `start` on is nearest to `others[other]`."""
    nearest = start
    least = np.inf
    for row in range(start, start + count):
        square = square_between(rows, row, others, other)
        if square < least:
            nearest = row
            least = square
    return nearest
