"""What the other cells of a row predict for some of its cells, under a normal model.

Rows are centred and scaled. A row filled with its conditional means has, in all columns, exactly
the distance that it has in its own. All follows from the precision P, the inverse covariance:
masked cells have the covariance inverse(P[m, m]), so the cost grows with their number only.
"""

import math

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.jit import REORDER_SUMS, kernel

FILLED, PULL, LEFT = range(3)  # the rows of `work`


@kernel(fastmath=REORDER_SUMS)
def condition(
    precision: Floats, row: Floats, masked: Flags, order: Ints, factors: Floats, work: Floats
) -> int:
    """Fill one row's masked cells. Returns their number m, and lists them in `order`.

    Given the other unmasked cells, cell j has the precision work[LEFT, j] and the residual
    work[PULL, j] over that. With W = factors[1, :m, :m], the masked cells' covariance is W'W.
    """
    width, count = len(row), 0
    for j in range(width):
        order[count] = j
        count += masked[j]
        work[FILLED, j] = 0.0 if masked[j] else row[j]
    for j in range(width):
        total = 0.0
        for k in range(width):
            total += precision[j, k] * work[FILLED, k]
        work[PULL, j], work[LEFT, j] = total, precision[j, j]
    for a in range(count):  # Cholesky's method, with only the masked cells as pivots
        j = order[a]
        for k in range(width):
            factors[0, a, k] = precision[j, k]
            factors[1, a, k] = 0.0
        for b in range(a):
            loading = factors[0, b, j]
            for k in range(width):
                factors[0, a, k] -= loading * factors[0, b, k]
            for k in range(b + 1):
                factors[1, a, k] -= loading * factors[1, b, k]
        inverse = 1.0 / math.sqrt(max(factors[0, a, j], 1e-14 * precision[j, j]))
        along = work[PULL, j] * inverse
        for k in range(width):
            value = factors[0, a, k] * inverse
            factors[0, a, k] = value
            work[PULL, k] -= along * value
            work[LEFT, k] -= value * value
        factors[1, a, a] = 1.0
        for b in range(a + 1):
            factors[1, a, b] *= inverse
            work[FILLED, order[b]] -= along * factors[1, a, b]
    return count


@kernel
def settle(
    precision: Floats,
    row: Floats,
    masked: Flags,
    limits: Floats,
    order: Ints,
    factors: Floats,
    work: Floats,
) -> int:
    """`condition`, after masking just the cells whose squared residual is beyond their limit.

    A bad cell also moves the residuals of its partners, so cells change sides one at a time.
    """
    changes = 0
    while True:
        count = condition(precision, row, masked, order, factors, work)
        worst, gain = -1, 0.0
        for j in range(len(row)):
            excess = work[PULL, j] ** 2 / max(work[LEFT, j], 1e-14 * precision[j, j]) - limits[j]
            if excess > gain and not masked[j]:
                worst, gain = j, excess
        for a in range(count):
            j, variance = order[a], 0.0
            for b in range(a, count):
                variance += factors[1, b, a] ** 2
            room = limits[j] - (row[j] - work[FILLED, j]) ** 2 / variance  # NaN if it is missing
            if room > gain:
                worst, gain = j, room
        if worst < 0 or changes > 2 * len(row):
            return count
        masked[worst] = not masked[worst]
        changes += 1


@kernel
def fill_rows(precision: Floats, rows: Floats, masked: Flags, limits: Floats) -> None:
    """Fill the masked cells in place. Cells change sides as in `settle`, if there are `limits`."""
    width = len(precision)
    order = np.empty(width, dtype=np.int64)
    factors, work = np.empty((2, width, width)), np.empty((3, width))
    for i in range(len(rows)):
        if len(limits):
            settle(precision, rows[i], masked[i], limits, order, factors, work)
        else:
            condition(precision, rows[i], masked[i], order, factors, work)
        for j in range(width):
            rows[i, j] = work[FILLED, j]


@kernel(fastmath=REORDER_SUMS)
def fill_from_axes(loadings: Floats, rows: Floats, masked: Flags) -> None:
    """The same for long rows, where P is a multiple of I - BB' and B is `loadings`.

    By Woodbury's identity, a row needs one system with an unknown for each axis.
    """
    width, axes = loadings.shape
    system = np.empty((axes, axes + 1))  # the last column is its right side
    for i in range(len(rows)):
        for a in range(axes):
            for b in range(axes + 1):
                system[a, b] = 1.0 if a == b else 0.0
        for j in range(width):
            for a in range(axes):
                if masked[i, j]:
                    for b in range(axes):
                        system[a, b] -= loadings[j, a] * loadings[j, b]
                else:
                    system[a, axes] += loadings[j, a] * rows[i, j]
        for a in range(axes):
            system[a, a] = max(system[a, a], 1e-12)
            for b in range(axes):
                factor = system[b, a] / system[a, a] if b != a else 0.0
                for k in range(axes + 1):
                    system[b, k] -= factor * system[a, k]
        for j in range(width):
            if masked[i, j]:
                total = 0.0
                for a in range(axes):
                    total += loadings[j, a] * system[a, axes] / system[a, a]
                rows[i, j] = total if abs(total) < 1e100 else 0.0


def loadings_of(axes: Floats, variances: Floats, residual: float) -> Floats:
    """B, for unit `axes` with these variances, and `residual` in every other direction."""
    return np.ascontiguousarray(axes.T * np.sqrt(np.maximum(1 - residual / variances, 0.0)))
