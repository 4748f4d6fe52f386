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
from rfm_stream.estimators.scaling import clip
from rfm_stream.estimators.selection import select
from rfm_stream.jit import REORDER_SUMS, kernel

TRIMMED = -1
_WIDE = 16
LARGEST = 1.7976931348623157e308
MOST_STEPS = 100


@kernel(inline="always")
def variable(constant: int) -> int:
    """Hides a constant from numba, which would compile the kernel that takes it once more."""
    return constant + 0


@kernel
def kept_count(count: int, trim: float) -> int:
    """The paper's n - [n * trim]. The nudge stops 0.29 * 100 from rounding down to 28."""
    return max(1, count - int(count * trim + 1e-9))


@kernel
def typical_unit(rows: Floats) -> float:
    """A power of two near the size of a typical row, so that dividing by it is exact."""
    largest = np.zeros(len(rows))
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            largest[i] = max(largest[i], abs(rows[i, j]))
    exponent = math.frexp(select(largest, len(rows) // 2, np.empty(len(rows))))[1]
    return math.ldexp(1.0, min(max(exponent, -1000), 1000))


@kernel
def tamed(rows: Floats, unit: float) -> Floats:
    """The rows in that unit, cut off where a sum of fourth powers is still a float."""
    scaled = np.empty(rows.shape)
    source, target, inverse = rows.reshape(rows.size), scaled.reshape(rows.size), 1 / unit
    for i in range(rows.size):
        target[i] = clip(source[i] * inverse, 1e60)
    return scaled


@kernel
def untame(rows: Floats, unit: float, target: Floats) -> None:
    """Back to the data's own unit, row after row."""
    for i, value in enumerate(rows.reshape(rows.size)):
        target[i] = clip(value * unit, LARGEST)


@kernel
def transposed(rows: Floats) -> Floats:
    count, width = rows.shape
    columns = np.empty((width if width < _WIDE else 0, count))
    for j in range(len(columns)):
        for i in range(count):
            columns[j, i] = rows[i, j]
    return columns


@kernel(inline="always")
def copy_row(source: Floats, row: int, target: Floats, to: int) -> None:
    for j in range(source.shape[1]):
        target[to, j] = source[row, j]


@kernel(fastmath=REORDER_SUMS)
def square_between(rows: Floats, row: int, others: Floats, other: int) -> float:
    total = 0.0
    for j in range(rows.shape[1]):
        total += (rows[row, j] - others[other, j]) ** 2
    return total


@kernel(fastmath=REORDER_SUMS)
def squares_to(rows: Floats, columns: Floats, points: Floats, point: int, squares: Floats) -> None:
    """Each row's squared distance to `points[point]`."""
    for i in range(len(rows)):
        squares[i] = 0.0
    if len(columns) == 0:
        for i in range(len(rows)):
            squares[i] = square_between(rows, i, points, point)
    for j in range(len(columns)):
        value = points[point, j]
        for i in range(len(rows)):
            squares[i] += (columns[j, i] - value) ** 2


@kernel
def assign(
    rows: Floats, columns: Floats, centres: Floats, labels: Ints, squares: Floats, scratch: Floats
) -> None:
    """Each row's nearest centre, the first of equals, and its squared distance."""
    for i in range(len(rows)):
        labels[i], squares[i] = 0, np.inf
    if len(columns) == 0:  # a wide row meets every centre while it is in the cache
        for i in range(len(rows)):
            for centre in range(len(centres)):
                square = square_between(rows, i, centres, centre)
                if square < squares[i]:
                    labels[i], squares[i] = centre, square
        return
    for centre in range(len(centres)):
        squares_to(rows, columns, centres, centre, scratch)
        for i in range(len(rows)):
            # Always stored, since a conditional store is slow on the vector units.
            labels[i] = max(labels[i], centre if scratch[i] < squares[i] else 0)
            squares[i] = min(scratch[i], squares[i])


@kernel(fastmath=REORDER_SUMS)
def trim_rows(labels: Ints, squares: Floats, keep: int, scratch: Floats) -> tuple[float, float]:
    """Label the far rows `TRIMMED`. Returns the mean and the last of the `keep` least squares."""
    cut = select(squares, keep - 1, scratch)
    total, inside = 0.0, 0
    for i in range(len(squares)):
        total += squares[i] if squares[i] < cut else 0.0
        inside += squares[i] < cut
        labels[i] |= TRIMMED * (squares[i] > cut)
    return (total + (keep - inside) * cut) / keep, cut


@kernel(fastmath=REORDER_SUMS)
def _move_to_mean(
    rows: Floats, columns: Floats, labels: Ints, centres: Floats, centre: int
) -> bool:
    """False if the cluster is empty. Sums are taken from a member, so equal rows give that row."""
    size, member = 0, 0
    for i in range(len(rows)):
        size += labels[i] == centre
    if size == 0:
        return False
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
        total, origin = 0.0, columns[j, member]
        for i in range(len(rows)):
            total += (columns[j, i] - origin) * (labels[i] == centre)
        centres[centre, j] = total
    for j in range(rows.shape[1]):
        centres[centre, j] = rows[member, j] + centres[centre, j] / size
    return True


@kernel
def _farthest_kept(labels: Ints, squares: Floats) -> int:
    far = 0
    for i in range(len(labels)):
        if labels[i] != TRIMMED and (labels[far] == TRIMMED or squares[i] > squares[far]):
            far = i
    return far


@kernel
def concentrate(
    rows: Floats, columns: Floats, centres: Floats, keep: int, steps: int, labels: Ints
) -> tuple[float, float]:
    """Move `centres` until the objective stops falling, or for `steps` steps.

    Returns their objective and squared radius, and leaves their `labels`.
    """
    squares, scratch = np.empty(len(rows)), np.empty(len(rows))
    objective = cut = np.inf
    for step in range(steps + 1):
        before = objective
        assign(rows, columns, centres, labels, squares, scratch)
        objective, cut = trim_rows(labels, squares, keep, scratch)
        if step == steps or objective >= before:
            break
        for centre in range(len(centres)):
            if not _move_to_mean(rows, columns, labels, centres, centre):
                far = _farthest_kept(labels, squares)
                copy_row(rows, far, centres, centre)
                squares[far] = 0.0  # so that a second empty cluster takes another row
    return objective, cut
