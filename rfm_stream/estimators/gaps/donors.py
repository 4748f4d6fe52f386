"""Complete rows that lie in clusters: a missing cell is copied from the nearest row that has it.

That needs no centres, and keeps the clusters' shapes and sizes. A copied cell counts in the search
for the next one, so a row never ends up with cells from two clusters.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.gaps.scaled import ScaledWindow
from rfm_stream.jit import kernel

_DONORS = 512  # besides those that make sure of each column


def complete_from_donors(rows: Floats) -> Floats:
    """A column without any cell becomes 0."""
    scaled = ScaledWindow(rows)
    count, present = len(rows), scaled.counts > 0
    spread = np.arange(min(count, _DONORS)) * 0.6180339887498949 % 1 * count
    donors = np.arange(count) if count <= _DONORS else np.unique(spread.astype(np.int64))
    for j in np.flatnonzero(present & (scaled.missing[donors].mean(axis=0) > 0.9)).tolist():
        own = np.flatnonzero(~scaled.missing[:, j])
        donors = np.union1d(donors, own[:: len(own) * 10 // _DONORS + 1])
    scale = scaled.scale / (scaled.scale.max() or 1.0)
    points = np.ascontiguousarray(np.where(present, scaled.values * scale, 0.0))
    completed = np.ascontiguousarray(np.where(present, rows, 0.0))
    _donate(points, points[donors].T.copy(), 2 * scale**2, donors, rows[donors], completed)
    return completed


@kernel
def _donate(
    points: Floats, theirs: Floats, unknown: Floats, donors: Ints, given: Floats, rows: Floats
) -> None:
    """`theirs` is (columns, donors). A cell that a donor lacks costs its column's `unknown`."""
    width, squares = len(theirs), np.empty(len(donors))
    for i in range(len(points)):
        gaps = 0
        for j in range(width):
            gaps += math.isnan(points[i, j])
        if gaps == 0:
            continue
        for at in range(len(donors)):
            squares[at] = 0.0
        for step in range(2 * width):  # first the row's own cells, then the missing ones
            j, missing = step % width, step >= width
            value = points[i, j]
            if math.isnan(value) != missing:
                continue
            if missing:
                best, least = 0, math.inf
                for at in range(len(donors)):
                    if squares[at] < least and not math.isnan(theirs[j, at]):
                        best, least = at, squares[at]
                value, rows[i, j] = theirs[j, best], given[best, j]
            for at in range(len(donors)):
                square = (theirs[j, at] - value) ** 2
                squares[at] += unknown[j] if math.isnan(square) else square
