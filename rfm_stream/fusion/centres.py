"""The paper's second stage: impartial trimmed k-means over the centres of the stored windows.

They are fitted from the last fused centres and from the newest window's, and the better fit wins.

A trim near 1/k can remove one cluster whole: the smallest, whose centres scatter most. When that
happens, the farthest windows are trimmed instead, and then half a cluster's worth of centres.

The windows' centres are held k rows a window, oldest first, and are called `points` here.
"""

from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.clusters.concentration import (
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
)
from rfm_stream.estimators.numerics import finite, variable
from rfm_stream.fusion.matching import match
from rfm_stream.jit import kernel, subkernel

_TRIAL_STEPS = 4  # within which the newest window's centres must overtake the previous ones


class FusedCentres(NamedTuple):
    centres: Floats
    labels: Ints  # (windows, k): the fused centre that each stored one went into, or TRIMMED

    @property
    def is_used(self) -> Flags:
        """Which windows had a say."""
        return np.any(self.labels != TRIMMED, axis=1)


def settle(points: Floats, trim: float, last: Floats) -> FusedCentres:
    """Fuse the points, in any order of the clusters."""
    unit = typical_unit(points)
    labels = np.empty(len(points), dtype=np.int64)
    centres = _better_fit(tamed(points, unit), tamed(last, unit), trim, labels)
    with np.errstate(over="ignore"):
        return FusedCentres(finite(centres * unit), labels.reshape(-1, len(last)))


def in_order_of(fused: FusedCentres, others: Floats, power: float = 2.0) -> FusedCentres:
    """Pair the fused centres with the others, at the least sum of this power of their distances.

    Each takes its partner's index. Squares suit centres that move together. Under a power below 1,
    a centre that has no partner nearby cannot take that of another.
    """
    successors = match(_squares(fused.centres, others) ** (power / 2))
    places = successors.argsort()
    labels = np.where(fused.labels == TRIMMED, TRIMMED, places[fused.labels])
    return FusedCentres(fused.centres[successors], labels)


def nearest_centres(rows: Floats, centres: Floats) -> Ints:
    """Return the index of each row's nearest centre."""
    return _squares(rows, centres).argmin(axis=1)


def nearest_in_windows(points: Floats, centres: Floats) -> Ints:
    """Return the row of each window's point that is nearest to each centre, as (windows, k)."""
    k = len(centres)
    within_window = _squares(points, centres).reshape(-1, k, k).argmin(axis=1)
    return within_window + np.arange(0, len(points), k)[:, None]


def _squares(rows: Floats, centres: Floats) -> Floats:
    """Return the squared distances as (rows, centres), in a unit in which none overflows."""
    unit = typical_unit(centres)
    return _squares_between(tamed(rows, unit), tamed(centres, unit))


@kernel
def _squares_between(rows: Floats, centres: Floats) -> Floats:
    squares = np.empty((len(rows), len(centres)))
    for row in range(len(rows)):
        for centre in range(len(centres)):
            squares[row, centre] = square_between(rows, row, centres, centre)
    return squares


@kernel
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
