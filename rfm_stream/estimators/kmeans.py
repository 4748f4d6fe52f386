"""Impartial trimmed k-means (Cuesta-Albertos, Gordaliza and Matran, 1997).

The centres minimise the mean squared distance of the `keep` nearest rows. The search is a
tournament: many starts take a few steps on a sample, and the best go on with all the rows.
Its random numbers come from a fixed seed, so the centres depend on the rows alone.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.concentration import (
    LARGEST,
    MOST_STEPS,
    TRIMMED,
    concentrate,
    copy_row,
    kept_count,
    squares_to,
    tamed,
    transposed,
    typical_unit,
    untame,
    variable,
)
from rfm_stream.estimators.scaling import clip
from rfm_stream.estimators.selection import select
from rfm_stream.jit import REORDER_SUMS, kernel

NAME = "kmeans"
TASK = "clusters"
DESCRIPTION = "impartial trimmed k-means"
BREAKDOWN = "--trim"
_STARTS = 10
_FINALISTS = 2
_TRIES = 5  # candidates for each seed


@kernel
def _uniform(state: Ints) -> float:
    """Lehmer's generator. Our own, since a library's stream may change with its version."""
    state[0] = state[0] * 48271 % 2147483647
    return state[0] / 2147483647


@kernel
def _sample(rows: Floats, size: int, state: Ints) -> Floats:
    """One row at random from each of `size` stretches, so that no period in the data is met."""
    sample = np.empty((size, rows.shape[1]))
    for i in range(size):
        start, end = i * len(rows) // size, (i + 1) * len(rows) // size
        copy_row(rows, start + int(_uniform(state) * (end - start)), sample, i)
    return sample


@kernel(fastmath=REORDER_SUMS)
def _lower_to(squares: Floats, ceilings: Floats) -> float:
    total = 0.0
    for i in range(len(squares)):
        squares[i] = min(squares[i], ceilings[i])
        total += squares[i]
    return total


@kernel
def _seed(rows: Floats, columns: Floats, keep: int, state: Ints, centres: Floats) -> None:
    """Greedy k-means++ with squares capped at the trimming radius: outliers lose their pull."""
    count = len(rows)
    squares, capped = np.empty(count), np.empty(count)
    trial, running = np.empty(count), np.empty(count)
    chosen = int(_uniform(state) * count)
    squares_to(rows, columns, rows, chosen, squares)
    copy_row(rows, chosen, centres, 0)
    for centre in range(1, len(centres)):
        cap, total, least = select(squares, keep - 1, trial), 0.0, np.inf
        for i in range(count):
            capped[i] = min(squares[i], cap)
            total += capped[i]
            running[i] = total
        for _ in range(_TRIES):
            candidate = _first_above(running, _uniform(state) * total)
            squares_to(rows, columns, rows, candidate, trial)
            cost = _lower_to(trial, capped)
            if cost < least:
                chosen, least = candidate, cost
        copy_row(rows, chosen, centres, centre)
        squares_to(rows, columns, rows, chosen, trial)
        _lower_to(squares, trial)


@kernel
def _first_above(rising: Floats, value: float) -> int:
    low, high = 0, len(rising) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if rising[middle] > value else (middle + 1, high)
    return low


@kernel
def _least(values: Floats) -> int:
    best = 0
    for i in range(len(values)):
        if values[i] < values[best]:
            best = i
    return best


@kernel
def _search(rows: Floats, columns: Floats, k: int, trim: float, labels: Ints) -> Floats:
    state = np.empty(1, dtype=np.int64)
    state[0] = 20180405
    sample = _sample(rows, min(len(rows), max(320, 40 * k)), state)
    sample_columns, sample_keep = transposed(sample), kept_count(len(sample), trim)
    keep = kept_count(len(rows), trim)
    few, none, many = variable(2), variable(0), variable(MOST_STEPS)
    starts, objectives = np.empty((_STARTS, k, rows.shape[1])), np.empty(_STARTS)
    for start in range(_STARTS):
        centres = starts[start]
        _seed(sample, sample_columns, sample_keep, state, centres)
        concentrate(sample, sample_columns, centres, sample_keep, few, labels[: len(sample)])
        objectives[start] = concentrate(rows, columns, centres, keep, none, labels)[0]
    best, least = 0, np.inf
    for _ in range(_FINALISTS):
        start = _least(objectives)
        objectives[start] = np.inf
        objective = concentrate(rows, columns, starts[start], keep, many, labels)[0]
        if objective < least:
            best, least = start, objective
    return starts[best]


@kernel
def estimate(windows: Floats, k: int, trim: float, estimates: Floats) -> None:
    """Write for each window: the centres, largest cluster first, each cluster's share of the kept
    rows, the radius, and the share of rows trimmed.
    """
    _, count, width = windows.shape
    labels, sizes = np.empty(count, dtype=np.int64), np.empty(k)
    for w in range(len(windows)):
        unit = typical_unit(windows[w])
        rows = tamed(windows[w], unit)
        columns = transposed(rows)
        centres = _search(rows, columns, k, trim, labels)
        cut = concentrate(rows, columns, centres, kept_count(count, trim), variable(0), labels)[1]
        kept = 0
        for centre in range(k):
            sizes[centre] = 0.0
        for label in labels:
            if label != TRIMMED:
                sizes[label] -= 1.0  # negative, so that `_least` finds the largest
                kept += 1
        target = estimates[w]
        for place in range(k):
            centre = _least(sizes)
            untame(centres[centre : centre + 1], unit, target[place * width :])
            target[k * width + place], sizes[centre] = abs(sizes[centre]) / kept, np.inf
        target[k * width + k] = clip(math.sqrt(cut) * unit, LARGEST)
        target[k * width + k + 1] = (count - kept) / count
