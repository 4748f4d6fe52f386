"""Complete rows that lie in clusters: a missing cell is copied from the nearest row that has it.

That needs no centres, and keeps the clusters' shapes and sizes. A copied cell counts in the search
for the next one, so a row never ends up with cells from two clusters.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.gaps.scaled import ScaledWindow
from rfm_stream.estimators.numerics import GOLDEN_RATIO
from rfm_stream.jit import kernel, subkernel

_DONORS = 512  # besides those that make sure of each column


class _Donors(NamedTuple):
    """The rows from which cells are copied."""

    points: Floats  # (columns, donors), in the units in which distances are measured
    rows: Floats  # (donors, columns), in the data's own units
    unknown_cost: Floats  # by column: what a cell that a donor lacks adds to its squared distance


def complete_from_donors(rows: Floats) -> Floats:
    """Return a copy of the rows without NaN. A column without any cell becomes 0."""
    scaled = ScaledWindow(rows)
    present = scaled.counts > 0
    chosen = _choose_donors(scaled.missing, present)

    # Distances are Euclidean in the data's own units, shrunk so that no square overflows.
    widest = scaled.scale.max()
    scale = scaled.scale / widest if widest > 0 else scaled.scale
    points = np.ascontiguousarray(np.where(present, scaled.values * scale, 0.0))

    donors = _Donors(points[chosen].T.copy(), rows[chosen], unknown_cost=2 * scale**2)
    completed = np.ascontiguousarray(np.where(present, rows, 0.0))
    _donate(points, donors, completed)
    return completed


def _choose_donors(missing: Flags, present: Flags) -> Ints:
    """Choose an even spread of the rows, and some more for each column that few of those have."""
    count = len(missing)
    if count <= _DONORS:
        donors = np.arange(count)
    else:
        places = np.arange(_DONORS) * GOLDEN_RATIO % 1 * count
        donors = np.unique(places.astype(np.int64))

    is_scarce = present & (missing[donors].mean(axis=0) > 0.9)
    for j in np.flatnonzero(is_scarce).tolist():
        holders = np.flatnonzero(~missing[:, j])
        stride = len(holders) * 10 // _DONORS + 1
        donors = np.union1d(donors, holders[::stride])
    return donors


@kernel
def _donate(points: Floats, donors: _Donors, rows: Floats) -> None:
    """Fill each cell of `rows` that is NaN in `points`."""
    count, width = points.shape
    squares = np.empty(len(donors.rows))  # of the distances from one row to all donors
    for i in range(count):
        has_gaps = False
        for j in range(width):
            has_gaps |= math.isnan(points[i, j])
        if not has_gaps:
            continue

        for donor in range(len(squares)):
            squares[donor] = 0.0
        for j in range(width):
            if not math.isnan(points[i, j]):
                _add_column(donors, j, points[i, j], squares)

        for j in range(width):
            if not math.isnan(points[i, j]):
                continue
            nearest = 0
            least = math.inf
            for donor in range(len(squares)):
                if squares[donor] < least and not math.isnan(donors.points[j, donor]):
                    nearest = donor
                    least = squares[donor]
            rows[i, j] = donors.rows[nearest, j]
            _add_column(donors, j, donors.points[j, nearest], squares)


@subkernel
def _add_column(donors: _Donors, column: int, value: float, squares: Floats) -> None:
    """Add to each donor's squared distance what a row's `value` in one column contributes."""
    unknown_cost = donors.unknown_cost[column]
    for donor in range(len(squares)):
        square = (donors.points[column, donor] - value) ** 2
        squares[donor] += unknown_cost if math.isnan(square) else square
