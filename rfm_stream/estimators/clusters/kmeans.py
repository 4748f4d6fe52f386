"""Impartial trimmed k-means (Cuesta-Albertos, Gordaliza and Matran, 1997).

The centres minimise the mean squared distance of the n - [n * trim] rows nearest to them.

1. Draw ten starts on a sample of the rows, by greedy k-means++.
2. Give each two concentration steps on the sample.
3. Run the two that fit the whole window best until the objective stops falling. Keep the better.

The random numbers come from a fixed seed, so the centres depend on the rows alone.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.clusters.concentration import (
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
)
from rfm_stream.estimators.numerics import (
    LARGEST,
    RANDOM_MODULUS,
    RANDOM_SEED,
    clip,
    next_random,
    variable,
)
from rfm_stream.estimators.selection import select
from rfm_stream.jit import REORDER_SUMS, kernel, subkernel

NAME = "kmeans"
TASK = "clusters"
DESCRIPTION = "impartial trimmed k-means"
BREAKDOWN = "--trim"

_STARTS = 10
_FINALISTS = 2
_NEARLY_AS_GOOD = 1.1  # times the least objective
_TRIES = 5  # candidates for each seed
_SAMPLE_STEPS = 2
_LEAST_SAMPLE = 320
_SAMPLE_A_CLUSTER = 40


class ClustersLayout(NamedTuple):
    """Where the parts of an estimate are."""

    centres: slice  # one after the other, the largest cluster first
    weights: slice  # each cluster's share of the kept rows
    radius: int
    trimmed: int  # the share of rows trimmed
    end: int


def clusters_layout(k: int, width: int) -> ClustersLayout:
    centres = slice(0, k * width)
    weights = slice(centres.stop, centres.stop + k)
    radius = weights.stop
    return ClustersLayout(centres, weights, radius, trimmed=radius + 1, end=radius + 2)


@kernel
def estimate(windows: Floats, k: int, trim: float, given: Floats, estimates: Floats) -> None:
    """Estimate each of (windows, rows, columns) into the leading floats of a row of `estimates`.

    `given` has k centres to start from, or none. What they lead to stands, unless another solution
    is clearly better.
    """
    _, count, width = windows.shape
    keep = kept_count(count, trim)
    sample_size = min(count, max(_LEAST_SAMPLE, _SAMPLE_A_CLUSTER * k))
    sample_keep = kept_count(sample_size, trim)
    no_steps = variable(0)

    labels = np.empty(count, dtype=np.int64)
    sample_labels = labels[:sample_size]
    sample = np.empty((sample_size, width))
    starts = np.empty((_STARTS * k, width))  # k rows for each start
    objectives = np.empty(_STARTS)

    for w in range(len(windows)):
        unit = typical_unit(windows[w])
        rows = tamed(windows[w], unit)
        columns = transposed(rows)
        state = _draw_sample(rows, sample)
        sample_columns = transposed(sample)

        # Steps 1 and 2.
        for start in range(_STARTS):
            centres = starts[start * k : (start + 1) * k]
            state = _seed(sample, sample_columns, sample_keep, state, centres)
            steps = variable(_SAMPLE_STEPS)
            concentrate(sample, sample_columns, centres, sample_keep, steps, sample_labels)
            objective, _ = concentrate(rows, columns, centres, keep, no_steps, labels)
            objectives[start] = objective

        # Step 3.
        winner = starts[:k]
        least = np.inf
        for _finalist in range(_FINALISTS):
            start = _position_of_least(objectives)
            objectives[start] = np.inf
            centres = starts[start * k : (start + 1) * k]
            objective, _ = concentrate(rows, columns, centres, keep, variable(MOST_STEPS), labels)
            if objective < least:
                winner = centres
                least = objective

        if len(given):
            centres = tamed(given, unit)
            objective, _ = concentrate(rows, columns, centres, keep, variable(MOST_STEPS), labels)
            if objective <= _NEARLY_AS_GOOD * least:
                winner = centres

        _, squared_radius = concentrate(rows, columns, winner, keep, no_steps, labels)
        _save(winner, labels, squared_radius, unit, estimates[w])


@subkernel
def _draw_sample(rows: Floats, sample: Floats) -> int:
    """Take one row at random from each of so many stretches, which meets no period in the data.

    Return the state of the random numbers.
    """
    state = RANDOM_SEED
    for i in range(len(sample)):
        start = i * len(rows) // len(sample)
        end = (i + 1) * len(rows) // len(sample)
        state = next_random(state)
        row = start + int(state / RANDOM_MODULUS * (end - start))
        copy_row(rows, row, sample, i)
    return state


@subkernel
def _seed(rows: Floats, columns: Floats, keep: int, state: int, centres: Floats) -> int:
    """Choose `centres` among the rows by greedy k-means++. Return the state of the random numbers.

    Squared distances are capped at the trimming radius, since plain k-means++ prefers outliers.
    """
    count = len(rows)
    squares = np.empty(count)  # to the nearest centre so far
    capped = np.empty(count)
    cumulative = np.empty(count)
    trial = np.empty(count)

    state = next_random(state)
    chosen = int(state / RANDOM_MODULUS * count)
    squares_to(rows, columns, rows, chosen, squares)
    copy_row(rows, chosen, centres, 0)

    for centre in range(1, len(centres)):
        cap = select(squares, keep - 1, trial)
        total = 0.0
        for i in range(count):
            capped[i] = min(squares[i], cap)
            total += capped[i]
            cumulative[i] = total

        # Draw a few rows in proportion to their capped squares, and take the one that helps most.
        least_cost = np.inf
        for _ in range(_TRIES):
            state = next_random(state)
            candidate = _first_above(cumulative, state / RANDOM_MODULUS * total)
            squares_to(rows, columns, rows, candidate, trial)
            cost = _lower_to(trial, capped)
            if cost < least_cost:
                chosen = candidate
                least_cost = cost

        copy_row(rows, chosen, centres, centre)
        squares_to(rows, columns, rows, chosen, trial)
        _lower_to(squares, trial)
    return state


@subkernel
def _save(
    centres: Floats, labels: Ints, squared_radius: float, unit: float, estimate: Floats
) -> None:
    """Write an estimate in the data's own unit, as `ClustersLayout` lays it out."""
    k, width = centres.shape
    weights_at = k * width
    radius_at = weights_at + k
    trimmed_at = radius_at + 1

    negative_sizes = np.empty(k)  # so that the least is the largest cluster
    for centre in range(k):
        negative_sizes[centre] = 0.0
    kept = 0
    for i in range(len(labels)):
        if labels[i] != TRIMMED:
            negative_sizes[labels[i]] -= 1.0
            kept += 1

    for place in range(k):
        centre = _position_of_least(negative_sizes)
        untame(centres[centre], unit, estimate[place * width :])
        estimate[weights_at + place] = abs(negative_sizes[centre]) / kept
        negative_sizes[centre] = np.inf

    estimate[radius_at] = clip(math.sqrt(squared_radius) * unit, LARGEST)
    estimate[trimmed_at] = (len(labels) - kept) / len(labels)


@subkernel(fastmath=REORDER_SUMS)
def _lower_to(squares: Floats, ceilings: Floats) -> float:
    """Lower each square to its ceiling, and return their sum."""
    total = 0.0
    for i in range(len(squares)):
        squares[i] = min(squares[i], ceilings[i])
        total += squares[i]
    return total


@subkernel
def _first_above(rising: Floats, value: float) -> int:
    """Return the first position that holds more than `value`, or else the last."""
    low = 0
    high = len(rising) - 1
    while low < high:
        middle = (low + high) // 2
        if rising[middle] > value:
            high = middle
        else:
            low = middle + 1
    return low


@subkernel
def _position_of_least(values: Floats) -> int:
    best = 0
    for i in range(len(values)):
        if values[i] < values[best]:
            best = i
    return best
