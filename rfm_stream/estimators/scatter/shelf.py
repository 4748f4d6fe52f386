"""Takes in a *shelf*: rows that run on from the edge of a fit, to one side and without a gap.

Skewed readings have one, as do the rows of a machine that ramps between states. It can be too thin
for any cut-off to reach, and yet hold a fifth of the rows. A group of outliers is no shelf, since
it forms a hump. Nor is noise, since it lies on all sides. Nor is what lies beside rows that are
normal, since those end where theory says.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.scatter.fit import Fit
from rfm_stream.estimators.scatter.starts import looks_normal
from rfm_stream.estimators.selection import count_up_to
from rfm_stream.jit import REORDER_SUMS, kernel, subkernel

_EDGES = (3.0, 6.0, 12.0, 24.0)  # sd: three bands, each twice as wide as the last
_LEAST_SHARE = 0.005  # of the rows, in each band
_MOST_RISE = 10  # a band with so many times the rows of the one before is a hump
_CONE = 0.1  # the direction is only rough, so a shelf widens by this share of its square
_ONE_SIDED = 4  # the bands hold so many times the rows of their mirror image


@kernel
def take_in_shelf(fit: Fit, cutoff: float) -> bool:
    """Keep the rows of a shelf, and return whether there is one. `cutoff` is squared."""
    distances = fit.distances
    rows = len(distances)
    least_count = max(_LEAST_SHARE * rows, 4.0)
    reach = len(fit.white) + _EDGES[-1] * _EDGES[-1]
    if count_up_to(distances, rows, reach) - count_up_to(distances, rows, 2 * cutoff) < least_count:
        return False  # as in most windows, and at little cost

    along = _towards_fringe(fit, reach)
    on_shelf = 0
    before = rows
    for band in range(len(_EDGES) - 1):
        count = count_up_to(along, rows, _EDGES[band + 1]) - count_up_to(along, rows, _EDGES[band])
        if not least_count <= count <= _MOST_RISE * before:
            return False
        on_shelf += count
        before = count

    mirrored = count_up_to(along, rows, -_EDGES[0]) - count_up_to(along, rows, -_EDGES[-1])
    if _ONE_SIDED * mirrored > on_shelf or looks_normal(fit.white, fit.roots, distances):
        return False

    for i in range(rows):
        square = along[i] * along[i]
        across = distances[i] - square
        if 0.0 < along[i] <= 2 * _EDGES[-1] and across <= cutoff + _CONE * square:
            fit.roots[i] = 1.0
    return True


@subkernel(fastmath=REORDER_SUMS)
def _towards_fringe(fit: Fit, reach: float) -> Floats:
    """Return each row's coordinate in the mean direction of those left out within `reach`."""
    white = fit.white
    columns, rows = white.shape
    in_fringe = fit.scratch
    along = np.empty(rows)
    for i in range(rows):
        in_fringe[i] = 1.0 - fit.roots[i] if fit.distances[i] <= reach else 0.0
        along[i] = 0.0

    squared_length = 0.0
    for j in range(columns):
        weight = 0.0
        for i in range(rows):
            weight += in_fringe[i] * white[j, i]
        squared_length += weight * weight
        for i in range(rows):
            along[i] += weight * white[j, i]

    inverse = 1.0 / math.sqrt(max(squared_length, 1e-300))
    for i in range(rows):
        along[i] *= inverse
    return along
