"""Concentration steps for impartial trimmed k-means: assign, trim, move the centres.

Distances come from differences, never from |x|^2 - 2xc + |c|^2, so close clusters far from the
origin stay apart. Rows that tie with the last one kept are all kept, so a row on its centre is
never trimmed. Callers pass rows through `tamed`, so that no square overflows.

The vector units run along the rows of narrow data and along the columns of wide data. Kernels
therefore take both `rows` and `columns = transposed(rows)`, which is empty for wide data.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.numerics import LARGEST, clip, squared
from rfm_stream.estimators.selection import select
from rfm_stream.jit import REORDER_SUMS, kernel, subkernel

TRIMMED = -1  # the label of a row that belongs to no cluster
MOST_STEPS = 100
_WIDE = 16
_FARTHEST = 1e60  # a sum of fourth powers of such values is still a float


@kernel
def concentrate(
    rows: Floats, columns: Floats, centres: Floats, keep: int, steps: int, labels: Ints
) -> tuple[float, float]:
    """Move `centres` until the objective stops falling, or for `steps` steps, and fill in `labels`.

    Return the objective, which is the mean squared distance of the `keep` nearest rows, and the
    squared radius, which is the largest of those distances.
    """
    squares = np.empty(len(rows))
    scratch = np.empty(len(rows))
    objective = np.inf
    squared_radius = np.inf
    for step in range(steps + 1):
        previous = objective
        assign(rows, columns, centres, labels, squares, scratch)
        objective, squared_radius = trim_rows(labels, squares, keep, scratch)
        if step == steps or objective >= previous:
            break

        for centre in range(len(centres)):
            if not _move_to_mean(rows, columns, labels, centres, centre):
                farthest = _farthest_kept(labels, squares)
                copy_row(rows, farthest, centres, centre)
                squares[farthest] = 0.0  # so that a second empty cluster takes another row
    return objective, squared_radius


@subkernel
def assign(
    rows: Floats, columns: Floats, centres: Floats, labels: Ints, squares: Floats, scratch: Floats
) -> None:
    """Fill in each row's nearest centre, the first of equals, and its squared distance."""
    for i in range(len(rows)):
        labels[i] = 0
        squares[i] = np.inf

    if len(columns) == 0:  # a wide row meets every centre while it is in the cache
        for i in range(len(rows)):
            for centre in range(len(centres)):
                square = square_between(rows, i, centres, centre)
                if square < squares[i]:
                    labels[i] = centre
                    squares[i] = square
        return

    for centre in range(len(centres)):
        squares_to(rows, columns, centres, centre, scratch)
        for i in range(len(rows)):
            # Always stored, since a conditional store is slow on the vector units.
            labels[i] = max(labels[i], centre if scratch[i] < squares[i] else 0)
            squares[i] = min(scratch[i], squares[i])


@subkernel(fastmath=REORDER_SUMS)
def trim_rows(labels: Ints, squares: Floats, keep: int, scratch: Floats) -> tuple[float, float]:
    """Label the far rows `TRIMMED`. Return the mean and the last of the `keep` least squares."""
    cut = select(squares, keep - 1, scratch)
    total = 0.0
    inside = 0
    for i in range(len(squares)):
        # Without branches, for the vector units. TRIMMED has every bit set, so `|=` assigns it.
        total += squares[i] if squares[i] < cut else 0.0
        inside += squares[i] < cut
        labels[i] |= TRIMMED * (squares[i] > cut)
    return (total + (keep - inside) * cut) / keep, cut


@subkernel(fastmath=REORDER_SUMS)
def _move_to_mean(
    rows: Floats, columns: Floats, labels: Ints, centres: Floats, centre: int
) -> bool:
    """Move one centre to the mean of its cluster, or return False if that is empty.

    What is summed is the offsets from one member, so that equal rows give that row.
    """
    size = 0
    for i in range(len(rows)):
        if labels[i] == centre:
            size += 1
    if size == 0:
        return False

    member = 0
    while labels[member] != centre:
        member += 1

    for j in range(rows.shape[1]):
        centres[centre, j] = 0.0
    if len(columns) == 0:
        for i in range(len(rows)):
            if labels[i] == centre:
                for j in range(rows.shape[1]):
                    centres[centre, j] += rows[i, j] - rows[member, j]
    for j in range(len(columns)):
        total = 0.0
        origin = columns[j, member]
        for i in range(len(rows)):
            # A product and no branch, for the vector units.
            total += (columns[j, i] - origin) * (labels[i] == centre)
        centres[centre, j] = total

    for j in range(rows.shape[1]):
        centres[centre, j] = rows[member, j] + centres[centre, j] / size
    return True


@subkernel
def _farthest_kept(labels: Ints, squares: Floats) -> int:
    """Return the row that is furthest from its centre, among those that are not trimmed."""
    farthest = 0
    for i in range(len(labels)):
        if labels[i] == TRIMMED:
            continue
        if labels[farthest] == TRIMMED or squares[i] > squares[farthest]:
            farthest = i
    return farthest


@subkernel(fastmath=REORDER_SUMS)
def square_between(rows: Floats, row: int, others: Floats, other: int) -> float:
    """Return the squared distance between `rows[row]` and `others[other]`."""
    total = 0.0
    for j in range(rows.shape[1]):
        total += squared(rows[row, j] - others[other, j])
    return total


@subkernel(fastmath=REORDER_SUMS)
def squares_to(rows: Floats, columns: Floats, points: Floats, point: int, squares: Floats) -> None:
    """Fill in each row's squared distance to `points[point]`."""
    for i in range(len(rows)):
        squares[i] = 0.0
    if len(columns) == 0:
        for i in range(len(rows)):
            squares[i] = square_between(rows, i, points, point)
    for j in range(len(columns)):
        value = points[point, j]
        for i in range(len(rows)):
            squares[i] += squared(columns[j, i] - value)


@kernel
def kept_count(count: int, trim: float) -> int:
    """Return the paper's n - [n * trim]. The nudge stops 0.29 * 100 from rounding down to 28."""
    return max(1, count - int(count * trim + 1e-9))


@kernel
def typical_unit(rows: Floats) -> float:
    """Return a power of two near the size of a typical row, so that dividing by it is exact."""
    count, width = rows.shape
    sizes = np.empty(count)
    for i in range(count):
        largest = 0.0
        for j in range(width):
            largest = max(largest, abs(rows[i, j]))
        sizes[i] = largest

    typical = select(sizes, count // 2, np.empty(count))
    _, exponent = math.frexp(typical)
    return math.ldexp(1.0, min(max(exponent, -1000), 1000))


@kernel
def tamed(rows: Floats, unit: float) -> Floats:
    """Return the rows in that unit, clipped so that nothing computed from them overflows."""
    count, width = rows.shape
    scaled = np.empty((count, width))
    inverse = 1 / unit
    # One loop over all values, since a loop over a narrow row is too short for the vector units.
    source = rows.flat
    target = scaled.flat
    for i in range(count * width):
        target[i] = clip(source[i] * inverse, _FARTHEST)
    return scaled


@subkernel
def untame(row: Floats, unit: float, target: Floats) -> None:
    """Write a tamed row to the start of `target`, in the data's own unit."""
    for j in range(len(row)):
        target[j] = clip(row[j] * unit, LARGEST)


@kernel
def transposed(rows: Floats) -> Floats:
    """Return the rows as (columns, rows) if they are narrow, and no columns if they are wide."""
    count, width = rows.shape
    columns = np.empty((width if width < _WIDE else 0, count))
    for j in range(len(columns)):
        for i in range(count):
            columns[j, i] = rows[i, j]
    return columns


@kernel(inline="always")
def copy_row(source: Floats, row: int, target: Floats, target_row: int) -> None:
    """Set target[target_row] = source[row], which numba would take seconds to compile."""
    for j in range(source.shape[1]):
        target[target_row, j] = source[row, j]
