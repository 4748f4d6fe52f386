"""What the other cells of a row predict for some of its cells, under a normal model.

Rows are centred and scaled. A row filled with its conditional means has, in all columns, exactly
the distance that it has in its own. All follows from the precision P, the inverse covariance:
masked cells have the covariance inverse(P[m, m]), so the cost grows with their number only.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.jit import REORDER_SUMS, kernel, subkernel

NO_LIMITS = np.empty(0)  # for `fill_rows`, when no cell is to change sides
_LEAST_PIVOT = 1e-14  # of a diagonal entry of P: what is left below this is rounding


class Conditioned(NamedTuple):
    """What `condition` finds for a row with m masked cells. One serves many rows in turn."""

    order: Ints  # begins with the masked columns
    filled: Floats  # the row, with its masked cells replaced by their conditional means
    # Given the other unmasked cells, unmasked cell j has the precision left[j], and lies
    # pull[j] / left[j] from its conditional mean.
    pull: Floats
    left: Floats
    cholesky: Floats  # the first m rows of the Cholesky factor of P, with masked cells as pivots
    root: Floats  # with W = root[:m, :m], the covariance of the masked cells is W'W


@subkernel
def new_conditioned(width: int) -> Conditioned:
    return Conditioned(
        order=np.empty(width, dtype=np.int64),
        filled=np.empty(width),
        pull=np.empty(width),
        left=np.empty(width),
        cholesky=np.empty((width, width)),
        root=np.empty((width, width)),
    )


@subkernel(fastmath=REORDER_SUMS)
def condition(precision: Floats, row: Floats, masked: Flags, result: Conditioned) -> int:
    """Predict one row's masked cells from its others. Return the number of masked cells."""
    width = len(row)
    count = 0
    for j in range(width):
        result.order[count] = j
        count += masked[j]  # without a branch, which could not be predicted
        result.filled[j] = 0.0 if masked[j] else row[j]

    for j in range(width):
        total = 0.0
        for k in range(width):
            total += precision[j, k] * result.filled[k]
        result.pull[j] = total
        result.left[j] = precision[j, j]

    # Cholesky's method takes the masked cells out, one at a time.
    for a in range(count):
        j = result.order[a]
        for k in range(width):
            result.cholesky[a, k] = precision[j, k]
            result.root[a, k] = 0.0
        for b in range(a):
            loading = result.cholesky[b, j]
            for k in range(width):
                result.cholesky[a, k] -= loading * result.cholesky[b, k]
            for k in range(b + 1):
                result.root[a, k] -= loading * result.root[b, k]

        inverse = 1.0 / math.sqrt(max(result.cholesky[a, j], _LEAST_PIVOT * precision[j, j]))
        along = result.pull[j] * inverse
        for k in range(width):
            value = result.cholesky[a, k] * inverse
            result.cholesky[a, k] = value
            result.pull[k] -= along * value
            result.left[k] -= value * value

        result.root[a, a] = 1.0
        for b in range(a + 1):
            result.root[a, b] *= inverse
            result.filled[result.order[b]] -= along * result.root[a, b]
    return count


@subkernel
def switch_worst(
    precision: Floats, row: Floats, masked: Flags, limits: Floats, count: int, result: Conditioned
) -> bool:
    """After `condition`, mask or unmask the cell that is furthest on the wrong side of its limit.

    A cell should be masked just if its squared residual is beyond its limit. A bad cell also moves
    the residuals of its partners, so cells change sides one at a time. Return whether one did.
    """
    worst = -1
    largest = 0.0
    for j in range(len(row)):
        left = max(result.left[j], _LEAST_PIVOT * precision[j, j])
        excess = result.pull[j] ** 2 / left - limits[j]
        if excess > largest and not masked[j]:
            worst = j
            largest = excess

    for a in range(count):
        j = result.order[a]
        variance = 0.0
        for b in range(a, count):
            variance += result.root[b, a] ** 2
        room = limits[j] - (row[j] - result.filled[j]) ** 2 / variance  # NaN if it is missing
        if room > largest:
            worst = j
            largest = room

    if worst < 0:
        return False
    masked[worst] = not masked[worst]
    return True


@kernel(inline="always")
def most_switches(limits: Floats) -> int:
    """Return how often the cells of one row may change sides. Without `limits`, none may."""
    return 2 * len(limits) + 1 if len(limits) > 0 else 0


@kernel
def fill_rows(precision: Floats, rows: Floats, masked: Flags, limits: Floats) -> None:
    """Fill the masked cells in place. With `limits`, first mask just the cells beyond those."""
    width = len(precision)
    result = new_conditioned(width)
    switches = most_switches(limits)
    # Each row is copied to these. A view would cost more, since numba counts references to it.
    row = np.empty(width)
    row_mask = np.empty(width, dtype=np.bool_)

    for i in range(len(rows)):
        for j in range(width):
            row[j] = rows[i, j]
            row_mask[j] = masked[i, j]

        count = condition(precision, row, row_mask, result)
        for _ in range(switches):
            if not switch_worst(precision, row, row_mask, limits, count, result):
                break
            count = condition(precision, row, row_mask, result)

        for j in range(width):
            rows[i, j] = result.filled[j]
            masked[i, j] = row_mask[j]


@kernel(fastmath=REORDER_SUMS)
def fill_from_axes(loadings: Floats, rows: Floats, masked: Flags) -> None:
    """Fill the masked cells of long rows, where P is a multiple of I - BB' and B is `loadings`.

    By Woodbury's identity, a row needs one system with an unknown for each axis.
    """
    width, axes = loadings.shape
    right_side = axes  # the last column of the system
    system = np.empty((axes, axes + 1))
    for i in range(len(rows)):
        # The system is (I - B[m]' B[m]) x = B[u]' row[u], for masked cells m and unmasked ones u.
        for a in range(axes):
            for b in range(axes + 1):
                system[a, b] = 1.0 if a == b else 0.0
        for j in range(width):
            for a in range(axes):
                if masked[i, j]:
                    for b in range(axes):
                        system[a, b] -= loadings[j, a] * loadings[j, b]
                else:
                    system[a, right_side] += loadings[j, a] * rows[i, j]

        # Gauss and Jordan's elimination leaves it diagonal.
        for a in range(axes):
            system[a, a] = max(system[a, a], 1e-12)
            for b in range(axes):
                factor = system[b, a] / system[a, a] if b != a else 0.0
                for k in range(axes + 1):
                    system[b, k] -= factor * system[a, k]

        # The masked cells are B[m] x.
        for j in range(width):
            if masked[i, j]:
                total = 0.0
                for a in range(axes):
                    total += loadings[j, a] * system[a, right_side] / system[a, a]
                rows[i, j] = total if abs(total) < 1e100 else 0.0


def loadings_of(axes: Floats, variances: Floats, residual: float) -> Floats:
    """Return B, for unit `axes` with these variances, and `residual` in every other direction."""
    lengths = np.sqrt(np.maximum(1 - residual / variances, 0.0))
    return np.ascontiguousarray(axes.T * lengths)
