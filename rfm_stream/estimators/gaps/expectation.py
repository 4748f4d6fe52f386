"""The expectation step of em.py: mask bad cells, leave out bad rows, and fill the other rows.

`limits` are the squared residuals beyond which each column's cells are bad. They are empty when
only the missing cells are masked.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.gaps.conditional import (
    Conditioned,
    condition,
    most_switches,
    new_conditioned,
    switch_worst,
)
from rfm_stream.estimators.linear import multiply
from rfm_stream.estimators.numerics import squared
from rfm_stream.jit import REORDER_SUMS, subkernel

# Conditional standard deviations. Bad cells in this band are the tail of others within it.
NEAR_FROM = 3.2
_NEAR_UP_TO = 4.6


class MaskedRows(NamedTuple):
    """A window's rows and the verdicts on them, which each step revises in place."""

    columns: Floats  # (columns, rows), NaN where missing
    masked: Flags  # (rows, columns)
    kept: Flags


class RowCuts(NamedTuple):
    """Which rows are too far. Each array is indexed by the number of a row's unmasked cells."""

    limit: Floats  # on the squared distance
    factor: Floats  # on the rows within it, which undoes the shrinking by that cut


class Expectation(NamedTuple):
    """What the step finds."""

    filled: Floats  # (columns, rows): the kept rows less the mean, filled and widened; others are 0
    weights: Floats  # 1 for a kept row, and 0 for any other
    extra: Floats  # the sum of the kept rows' conditional covariances
    near: Floats  # by column: how many cells lie just beyond NEAR_FROM
    scratch: Floats  # of the shape of `filled`


@subkernel
def expect(
    rows: MaskedRows,
    mean: Floats,
    precision: Floats,
    limits: Floats,
    cuts: RowCuts,
    result: Expectation,
) -> None:
    """Take the step under the normal model with this mean and precision."""
    width, count = rows.columns.shape
    masked = rows.masked
    kept = rows.kept
    filled = result.filled
    extra = result.extra
    near = result.near
    most_bad = _most_bad(rows.columns, masked) if len(limits) > 0 else 0

    for j in range(width):
        centre = mean[j]
        for i in range(count):
            filled[j, i] = rows.columns[j, i] - centre
        near[j] = 0.0
        for k in range(width):
            extra[j, k] = 0.0

    squares = np.empty(count)
    doubtful_cells = np.empty(count)
    _measure_all(filled, precision, limits, result.scratch, squares, doubtful_cells)

    row = np.empty(width)
    row_mask = np.empty(width, dtype=np.bool_)
    conditioned = new_conditioned(width)
    switches = most_switches(limits)
    factors = np.empty(count)
    for i in range(count):
        is_plain = doubtful_cells[i] == 0.0
        for j in range(width):
            is_plain &= not masked[i, j]
        if is_plain:  # as most rows are, and then `_measure_all` has said all
            kept[i] = squares[i] <= cuts.limit[width]
            factors[i] = cuts.factor[width]
            continue

        for j in range(width):
            row[j] = filled[j, i]
            row_mask[j] = masked[i, j]
        masked_cells = condition(precision, row, row_mask, conditioned)
        for _ in range(switches):
            if not switch_worst(precision, row, row_mask, limits, masked_cells, conditioned):
                break
            masked_cells = condition(precision, row, row_mask, conditioned)
        for j in range(width):
            masked[i, j] = row_mask[j]

        cells = width - masked_cells
        square, bad_cells = _measure_row(row, row_mask, conditioned)

        has_few_bad = bad_cells <= min(most_bad, (cells + 1) // 2)
        kept[i] = cells > 0 and has_few_bad and square <= cuts.limit[cells]
        factors[i] = cuts.factor[cells]
        if kept[i]:
            _add_row(row, row_mask, masked_cells, conditioned, extra, near)
            for j in range(width):
                filled[j, i] = conditioned.filled[j]

    weights = result.weights
    for i in range(count):
        weights[i] = 1.0 if kept[i] else 0.0
    for j in range(width):
        for i in range(count):
            filled[j, i] = filled[j, i] * factors[i] if weights[i] else 0.0


@subkernel(fastmath=REORDER_SUMS)
def _most_bad(columns: Floats, masked: Flags) -> int:
    """Return the most bad cells of a sound row: more than chance gives one row in 50 make it bad.

    Without this, masking could pare the rows of a tight group down until the rest of them fits.
    """
    width, count = columns.shape
    bad_cells = np.empty(count)
    for i in range(count):
        bad_cells[i] = 0.0
    for j in range(width):
        for i in range(count):
            # Masked and not missing. Without a branch, for the vector units.
            bad_cells[i] += masked[i, j] & (not math.isnan(columns[j, i]))

    # Find the median by counting the rows with 0, 1, 2, ... bad cells.
    median = 0.0
    rows_up_to = 0
    for level in range(width + 1):
        rows_below = rows_up_to
        for i in range(count):
            if bad_cells[i] == level:
                rows_up_to += 1
        for middle in ((count - 1) // 2, count // 2):
            if rows_below <= middle < rows_up_to:
                median += level / 2
        if rows_up_to > count // 2:
            break

    # The mean is capped, so that bad rows do not raise it.
    total = 0.0
    for i in range(count):
        total += min(bad_cells[i], median + 1)
    return int(1.5 + 2.2 * (total / count))


@subkernel(fastmath={"contract"})
def _measure_all(
    centred: Floats,
    precision: Floats,
    limits: Floats,
    pulls: Floats,
    squares: Floats,
    doubtful_cells: Floats,
) -> None:
    """Measure all rows at once, as if no cell were masked. `pulls` is scratch.

    Fill in each row's squared distance, and how many of its cells are near a limit or beyond it.
    """
    width, count = centred.shape
    multiply(precision, centred, pulls)
    for i in range(count):
        squares[i] = 0.0
        doubtful_cells[i] = 0.0

    for j in range(width):
        reach = math.inf
        if len(limits) > 0:
            reach = min(limits[j], squared(NEAR_FROM)) * precision[j, j]
        for i in range(count):
            squares[i] += centred[j, i] * pulls[j, i]
            doubtful_cells[i] += 0.0 if squared(pulls[j, i]) < reach else 1.0


@subkernel(fastmath=REORDER_SUMS)
def _measure_row(row: Floats, masked: Flags, conditioned: Conditioned) -> tuple[float, int]:
    """Return a row's squared distance in its unmasked cells, and the number of its bad cells."""
    square = 0.0
    bad_cells = 0
    for j in range(len(row)):
        square += 0.0 if masked[j] else conditioned.filled[j] * conditioned.pull[j]
        bad_cells += masked[j] and not math.isnan(row[j])  # a branch could not be predicted
    return square, bad_cells


@subkernel(fastmath=REORDER_SUMS)
def _add_row(
    row: Floats, masked: Flags, count: int, conditioned: Conditioned, extra: Floats, near: Floats
) -> None:
    """Add a kept row, with `count` masked cells, to the `extra` and `near` of an `Expectation`."""
    for j in range(len(row)):
        least_pull = squared(NEAR_FROM) * conditioned.left[j]
        if not masked[j] and least_pull < squared(conditioned.pull[j]):
            near[j] += 1.0

    for a in range(count):
        j = conditioned.order[a]
        covariance = 0.0
        for b in range(a + 1):
            covariance = 0.0
            for c in range(a, count):
                covariance += conditioned.root[c, a] * conditioned.root[c, b]
            k = conditioned.order[b]
            extra[j, k] += covariance
            extra[k, j] = extra[j, k]

        variance = covariance  # the last one was that of cell j with itself
        square = squared(row[j] - conditioned.filled[j]) / variance
        if squared(NEAR_FROM) < square < squared(_NEAR_UP_TO):
            near[j] += 1.0
