"""A second start for `mcd`, for when a tight group of outliers hides inside the first fit.

Such a group makes the kept rows skewed or two-humped along one direction. That direction is found
by projection pursuit on skewness and kurtosis, which is affine invariant. If the majority along it
leaves out many kept rows, the fit starts again without them. Normal rows almost never cause that.

`roots` are the square roots of the rows' weights: 1 for a row that the fit kept, and 0 for any
other. `distances` are the rows' squared distances from that fit.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.selection import median, select
from rfm_stream.jit import REORDER_SUMS, kernel, subkernel

_MOST_TURNS = 12
_CORE = 3.0  # standard deviations: the majority reaches this far
_HIDDEN_SHARE = 0.03  # of the window: a smaller group is not worth another start
_PENALTY = 1e6  # on the squared distance of a hidden row


class _Shape(NamedTuple):
    """The distribution of the kept rows along one direction."""

    rows: float
    variance: float
    skewness: float
    kurtosis: float  # in excess of the normal one


class _Group(NamedTuple):
    size: int
    mean: float
    deviation: float


@kernel
def least_normal_direction(white: Floats, roots: Floats, distances: Floats, along: Floats) -> float:
    """Find the direction in which the kept rows look least normal.

    `white` is the whitened data, as (columns, rows). Every row's coordinate along the direction
    goes into `along`. Return the Jarque-Bera statistic of the kept ones, by which `mcd` decides
    whether to try `start_without_hidden`.
    """
    direction = np.empty(len(white))
    for j in range(len(direction)):
        direction[j] = 0.0

    # Start from the side on which the far rows lie.
    pulls = np.empty(len(roots))
    for i in range(len(roots)):
        pulls[i] = roots[i] * distances[i]
    cosine = _point_along(white, pulls, direction, 0.0)

    statistic = 0.0
    for turn in range(_MOST_TURNS):
        shape = _project(white, direction, roots, along)
        skewness = shape.skewness
        # Only light tails count: two humps have them, and heavy ones hide nothing.
        kurtosis = min(shape.kurtosis, 0.0)
        statistic = shape.rows * (skewness * skewness / 6.0 + kurtosis * kurtosis / 24.0)

        has_settled = abs(cosine) > 0.999
        looks_normal = turn >= 3 and statistic < 0.02 * shape.rows
        if has_settled or looks_normal:
            break

        # Turn towards a larger statistic: `white @ pulls` is along its gradient. The inertia takes
        # out what normal rows would add to the kurtosis term, as in FastICA's fixed-point step.
        inverse = 1.0 / math.sqrt(shape.variance)
        for i in range(len(roots)):
            value = along[i] * roots[i] * inverse
            pulls[i] = value * value * (3.0 * skewness + kurtosis * value) * inverse
        cosine = _point_along(white, pulls, direction, -3.0 * kurtosis * shape.rows)
    return statistic


@kernel
def start_without_hidden(
    along: Floats, roots: Floats, half: int, distances: Floats, penalties: Floats
) -> bool:
    """Return whether many kept rows lie outside the majority of `along`.

    If so, `distances` become those to start again from, and `penalties` keep the group out of the
    next steps. `half` is the fewest rows that `mcd` keeps, a little over half of them.
    """
    rows = len(along)
    gaps = np.empty(rows)
    scratch = np.empty(rows)

    # The majority is the tightest half, widened for as long as values cling to it.
    majority = _Group(half, median(along, scratch), 0.0)
    for _ in range(3):
        for i in range(rows):
            gaps[i] = abs(along[i] - majority.mean)
        majority = _group_within(along, majority.mean, select(gaps, half - 1, scratch))
    for _ in range(_MOST_TURNS):
        wider = _group_within(along, majority.mean, _CORE * majority.deviation)
        if wider.size <= majority.size:
            break
        majority = wider

    hidden = 0.0
    for i in range(rows):
        if abs(along[i] - majority.mean) > _CORE * majority.deviation:
            hidden += roots[i]
    if hidden < max(_HIDDEN_SHARE * rows, 4.0):
        return False

    # Along the direction, measure from the majority. Across it, the distances stay as they are.
    for i in range(rows):
        across = max(distances[i] - along[i] * along[i], 0.0)
        score = (along[i] - majority.mean) / max(majority.deviation, 1e-6)
        square = min(score**2, 1e300)
        penalties[i] = _PENALTY if square > _CORE * _CORE else 0.0
        distances[i] = across + square + penalties[i]
    return True


@subkernel(fastmath=REORDER_SUMS)
def _point_along(white: Floats, pulls: Floats, direction: Floats, inertia: float) -> float:
    """Turn `direction` to the unit vector along `white @ pulls + inertia * direction`.

    Return the cosine of the angle by which it turned.
    """
    squared_length = 0.0
    overlap = 0.0
    for j in range(len(white)):
        total = inertia * direction[j]
        for i in range(len(pulls)):
            total += pulls[i] * white[j, i]
        squared_length += total * total
        overlap += total * direction[j]
        direction[j] = total

    inverse = 1.0 / math.sqrt(squared_length) if squared_length > 0.0 else 0.0
    for j in range(len(white)):
        direction[j] *= inverse
    return overlap * inverse


@subkernel(fastmath=REORDER_SUMS)
def _project(white: Floats, direction: Floats, roots: Floats, along: Floats) -> _Shape:
    """Fill `along` with all rows' coordinates along `direction`, and describe the kept ones."""
    for i in range(len(along)):
        along[i] = 0.0
    for j in range(len(white)):
        weight = direction[j]
        for i in range(len(along)):
            along[i] += weight * white[j, i]

    # Sums of powers. The whitened kept rows have the mean 0.
    count = 0.0
    second = 0.0
    third = 0.0
    fourth = 0.0
    for i in range(len(along)):
        value = along[i] * roots[i]
        square = value * value
        count += roots[i]
        second += square
        third += square * value
        fourth += square * square

    variance = max(second / count, 1e-100)
    skewness = third / count / (variance * math.sqrt(variance))
    kurtosis = fourth / count / (variance * variance) - 3.0
    return _Shape(count, variance, skewness, kurtosis)


@subkernel(fastmath=REORDER_SUMS)
def _group_within(values: Floats, centre: float, reach: float) -> _Group:
    """Describe the values within `reach` of `centre`."""
    count = 0
    total = 0.0
    squares = 0.0
    for i in range(len(values)):
        offset = values[i] - centre
        is_inside = abs(offset) <= reach
        offset = offset if is_inside else 0.0
        count += is_inside  # without a branch, for the vector units
        total += offset
        squares += offset * offset

    shift = total / max(count, 1)
    mean = centre + shift
    variance = max(squares / max(count, 1) - shift * shift, 0.0)
    return _Group(count, mean, math.sqrt(variance))
