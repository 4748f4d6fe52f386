"""The kernels of `em`: its start, and its steps of expectation and maximisation."""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.gaps.conditional import FILLED, LEFT, PULL, condition, settle
from rfm_stream.estimators.linear import factorise, multiply, weighted_moments
from rfm_stream.jit import REORDER_SUMS, kernel

STRICT, _LENIENT = 2.7, 3.6  # conditional standard deviations
_NEAR = 3.2, 4.6  # bad cells in this band are the tail of others that lie within it
_CORE_START, _CORE_STEPS = 0.75, 4  # a median's scale is up to a third too wide at 20% bad cells
_WITHIN_TWO = 0.7737  # the variance of normal values within two standard deviations
_SETTLED = 0.1  # sampling errors
_RIDGE = 1e-9  # keeps the precision of exactly collinear columns within what floats can solve


class Normal(NamedTuple):
    """A fit, which the kernels change in place."""

    mean: Floats
    covariance: Floats
    whitener: Floats
    precision: Floats
    least: Floats  # variance of each column
    floor: Floats  # under its variance given the others
    cuts: Floats  # beyond which its cells are bad


@kernel(fastmath=REORDER_SUMS)
def core(columns: Floats, least: Floats, centres: Floats, deviations: Floats) -> None:
    """Each column's mean and standard deviation, from the cells within two of those.

    Bad cells that are near and on one side move a median, and widen its scale until they fit.
    """
    for j in range(len(columns)):
        centre, deviation = 0.0, max(least[j], _CORE_START)
        for _ in range(_CORE_STEPS):
            count = total = squares = 0.0
            for i in range(columns.shape[1]):
                offset = columns[j, i] - centre
                is_inside = abs(offset) <= 2 * deviation
                offset = offset if is_inside else 0.0
                count, total, squares = count + is_inside, total + offset, squares + offset * offset
            move = total / max(count, 1.0)
            variance = max(squares / max(count, 1.0) - move * move, 0.0) / _WITHIN_TWO
            centre, deviation = centre + move, max(math.sqrt(variance), max(least[j], 0.6))
        centres[j], deviations[j] = centre, deviation


@kernel
def adopt(fit: Normal) -> None:
    """Bring the rest of a fit in line with its covariance."""
    width = len(fit.mean)
    for j in range(width):
        fit.covariance[j, j] = max(fit.covariance[j, j], fit.least[j])
        for k in range(width):
            fit.precision[j, k] = fit.covariance[j, k] + (_RIDGE if j == k else 0.0)
    factorise(fit.precision, fit.floor, fit.whitener)
    for j in range(width):
        for k in range(width):
            fit.precision[j, k] = 0.0
        for a in range(j, width):
            weight = fit.whitener[a, j]
            for k in range(width):
                fit.precision[j, k] += weight * fit.whitener[a, k]


@kernel
def iterate(
    columns: Floats,
    fit: Normal,
    table: Floats,
    doubt: float,
    by_cell: bool,
    steps: int,
    masked: Flags,
    kept: Flags,
) -> None:
    """`table` has, by a row's cells, its largest squared distance and the factor that undoes it."""
    width, count = columns.shape
    rows, by_column = np.empty((4, count)), np.empty((3, width))
    filled, pulls = np.empty((width, count)), np.empty((width, count))
    squares = np.empty((4, width, width))
    covariance, extra, roots = squares[0], squares[1], rows[0]
    limits, near, move = by_column[0, : width * by_cell], by_column[1], by_column[2]
    for step in range(steps):
        for j in range(len(limits)):
            limits[j] = fit.cuts[j] ** 2 * doubt
        most_bad = _most_bad(columns, masked, rows[3]) if by_cell else 0
        _measure_all(columns, fit, limits, filled, pulls, rows[1], rows[2])
        _expect(fit.precision, limits, table, most_bad, masked, kept, filled, rows, extra, near)
        total = 0.0
        for i in range(count):
            total += roots[i]
        if total <= max(width, count // 8):
            return
        weighted_moments(filled, roots, move, covariance, pulls)
        for j in range(width):
            for k in range(width):
                covariance[j, k] = (total * covariance[j, k] + extra[j, k]) / (total - 1)
        for j in range(len(limits)):
            covariance[j, j] += _lost(fit.precision, j, limits, masked, kept)
            # A low cut costs accuracy, so it goes only as low as the near bad cells ask. And only
            # down, or a cut and the cells near it could chase each other for ever.
            excess = min(max(near[j] / total - math.erfc(_NEAR[0] / math.sqrt(2)), 1e-9), 1.0)
            asked = min(max(math.sqrt(-2 * math.log(excess)), STRICT), _LENIENT)
            fit.cuts[j] = min(fit.cuts[j], asked) if step else asked
        change = _take_on(fit, move, covariance, squares[2], squares[3])
        adopt(fit)
        if change * count < _SETTLED**2:
            return


@kernel(fastmath=REORDER_SUMS)
def _most_bad(columns: Floats, masked: Flags, bad: Floats) -> int:
    """The most bad cells of a sound row: more than chance gives one row in 50 make a bad one.

    Else masking could pare the rows of a tight group down until the rest of them fits.
    """
    width, count = columns.shape
    for i in range(count):
        bad[i] = 0.0
    for j in range(width):
        for i in range(count):
            bad[i] += masked[i, j] & (columns[j, i] == columns[j, i])
    median = below = total = 0.0
    for level in range(width + 1):
        before = below
        for i in range(count):
            below += bad[i] == level
        for middle in ((count - 1) // 2, count // 2):
            median += level / 2 if before <= middle < below else 0.0
        if below > count // 2:
            break
    for i in range(count):
        total += min(bad[i], median + 1)
    return int(1.5 + 2.2 * (total / count))


@kernel(fastmath={"contract"})
def _measure_all(
    columns: Floats,
    fit: Normal,
    limits: Floats,
    centred: Floats,
    pulls: Floats,
    squared: Floats,
    doubtful: Floats,
) -> None:
    """As if no cell were masked: each row's squared distance, and if a cell is near a limit."""
    width, count = columns.shape
    for j in range(width):
        centre = fit.mean[j]
        for i in range(count):
            centred[j, i] = columns[j, i] - centre
    multiply(fit.precision, centred, pulls)
    for i in range(count):
        squared[i] = doubtful[i] = 0.0
    for j in range(width):
        reach = min(limits[j], _NEAR[0] ** 2) * fit.precision[j, j] if len(limits) else math.inf
        for i in range(count):
            squared[i] += centred[j, i] * pulls[j, i]
            doubtful[i] += 0.0 if pulls[j, i] ** 2 < reach else 1.0


@kernel
def _expect(
    precision: Floats,
    limits: Floats,
    table: Floats,
    most_bad: int,
    masked: Flags,
    kept: Flags,
    filled: Floats,
    by_row: Floats,
    extra: Floats,
    near: Floats,
) -> None:
    """Of the kept rows: fill them, sum their conditional covariances, count near bad cells.

    `by_row` has `_measure_all`'s findings after its first row, and gets `kept` in that.
    """
    width = len(precision)
    order, row = np.empty(width, dtype=np.int64), np.empty(width)
    factors, work = np.empty((2, width, width)), np.empty((3, width))
    for j in range(width):
        near[j] = 0.0
        for k in range(width):
            extra[j, k] = 0.0
    for i in range(len(kept)):
        is_usual = not by_row[2, i]
        for j in range(width):
            is_usual &= not masked[i, j]
        if is_usual:
            kept[i] = by_row[1, i] <= table[width, 0]
            by_row[0, i], by_row[1, i] = kept[i], table[width, 1]
            continue
        for j in range(width):
            row[j] = filled[j, i]
        scratch = order, factors, work
        cells = _expect_row(
            precision, row, masked[i], limits, table, most_bad, *scratch, extra, near
        )
        kept[i] = cells > 0
        by_row[0, i], by_row[1, i] = kept[i], table[cells, 1]
        for j in range(width):
            filled[j, i] = work[FILLED, j]
    for j in range(width):
        for i in range(len(kept)):
            filled[j, i] = filled[j, i] * by_row[1, i] if by_row[0, i] else 0.0


@kernel(fastmath=REORDER_SUMS)
def _expect_row(
    precision: Floats,
    row: Floats,
    masked: Flags,
    limits: Floats,
    table: Floats,
    most_bad: int,
    order: Ints,
    factors: Floats,
    work: Floats,
    extra: Floats,
    near: Floats,
) -> int:
    """Returns its cells that are not masked, or 0 if it is left out."""
    width = len(row)
    if len(limits):
        count = settle(precision, row, masked, limits, order, factors, work)
    else:
        count = condition(precision, row, masked, order, factors, work)
    squared, bad, cells = 0.0, 0, width - count
    for j in range(width):
        squared += 0.0 if masked[j] else work[FILLED, j] * work[PULL, j]
        bad += masked[j] and not math.isnan(row[j])
    if not (squared <= table[cells, 0] and bad <= min(most_bad, (cells + 1) // 2) and cells > 0):
        return 0
    for j in range(width):
        if not masked[j]:
            near[j] += _NEAR[0] ** 2 * work[LEFT, j] < work[PULL, j] ** 2
    for a in range(count):
        j, total = order[a], 0.0
        for b in range(a + 1):
            total = 0.0
            for c in range(a, count):
                total += factors[1, c, a] * factors[1, c, b]
            extra[j, order[b]] += total
            extra[order[b], j] = extra[j, order[b]]
        square = (row[j] - work[FILLED, j]) ** 2 / total
        near[j] += _NEAR[0] ** 2 < square < _NEAR[1] ** 2
    return cells


@kernel
def _lost(precision: Floats, j: int, limits: Floats, masked: Flags, kept: Flags) -> float:
    """The variance that masking takes from a column of normal rows.

    Two partners exceed their cuts together, and then only one of them is masked.
    """
    lost = math.sqrt(2 * limits[j] / math.pi) * math.exp(-limits[j] / 2) / precision[j, j]
    for k in range(len(precision)):
        scale = math.sqrt(precision[j, j] * precision[k, k])
        partial = 0.0 if k == j else min(abs(precision[j, k]) / scale, 1.0)
        lost *= 1 - math.erfc(math.sqrt(limits[k] * (1 - partial) / (2 + 2 * partial))) / 2
    hidden = rows = 0
    for i in range(len(kept)):
        hidden, rows = hidden + (kept[i] & masked[i, j]), rows + kept[i]
    return lost * (1 - hidden / rows)


@kernel
def _take_on(fit: Normal, move: Floats, covariance: Floats, half: Floats, spare: Floats) -> float:
    """Returns the mean square of the covariance's change, in the old one's units."""
    width, total = len(move), 0.0
    for j in range(width):
        fit.mean[j] += move[j]
        for k in range(width):
            spare[j, k], fit.covariance[j, k] = (
                covariance[j, k] - fit.covariance[j, k],
                covariance[j, k],
            )
    multiply(fit.whitener, spare, half)
    for j in range(width):
        for k in range(width):
            spare[j, k] = half[k, j]
    multiply(fit.whitener, spare, half)
    for j in range(width):
        for k in range(width):
            total += half[j, k] ** 2
    return total / width**2
