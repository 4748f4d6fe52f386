"""A second start for `mcd`, for when a group of outliers hides inside the first fit.

Such a group makes the kept rows skewed or two-humped along one direction. Directions like that are
found by projection pursuit on skewness and kurtosis, which is affine invariant. If the kept rows
have a second hump along one, the fit starts again without it. A long tail has no such hump.

`white` is the whitened data, as (columns, rows). `roots` are the square roots of the rows' weights:
1 for a row that the fit kept, and 0 for any other. `distances` are their squared distances from it.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.selection import median, select
from rfm_stream.jit import REORDER_SUMS, kernel, subkernel

_MOST_TURNS = 12
_MOST_STARTS = 24
MANY_COLUMNS = 64  # with more, the pursuit takes back a group that lies 5 sd away: see screening.py
CORE = 3.0  # standard deviations: the majority reaches this far
_HIDDEN_SHARE = 0.03  # of the window: a smaller group is not worth another start
_OVER_VALLEY = 3  # a hump has so many times the values of the valley, which is half as wide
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


class SecondHump(NamedTuple):
    """Where a group lies along one direction."""

    size: int  # 0 if there is none
    centre: float  # of the majority
    deviation: float  # of the majority
    offset: float  # of the group from that centre, in those deviations


@kernel
def hidden_group(
    white: Floats, columns: Floats, roots: Floats, distances: Floats, half: int, along: Floats
) -> SecondHump:
    """Find the least normal direction with a second hump, and put all rows' places into `along`.

    The pursuit starts from the side on which the far rows lie. If the rows do not look normal
    there, it also starts along each of `columns`, since it finds only the nearest peak. Among many
    columns those starts find no more, and the screening has tried each column already.
    """
    rows = len(roots)
    pulls = np.empty(rows)
    trial = np.empty(rows)
    best = SecondHump(0, 0.0, 0.0, 0.0)
    to_beat = min(10.0 + len(white), 2.0 + rows / 50)  # which normal rows seldom reach

    starts = min(len(columns), _MOST_STARTS) if len(columns) <= MANY_COLUMNS else 0
    for start in range(starts + 1):
        source = distances if start == 0 else columns[(start - 1) * len(columns) // starts]
        for i in range(rows):
            pulls[i] = roots[i] * source[i]
        statistic = _pursue(white, roots, pulls, trial)
        if statistic >= to_beat:
            hump = second_hump(trial, roots, half)
            if hump.size > 0:
                best = hump
                to_beat = 1.01 * statistic  # not the same peak again
                for i in range(rows):
                    along[i] = trial[i]
        if start == 0 and statistic < _plainly_not_normal(len(white)):
            break
    return best


@subkernel
def looks_normal(white: Floats, roots: Floats, distances: Floats) -> bool:
    """Return whether the kept rows could be normal, even on the side where the far ones lie."""
    pulls = np.empty(len(roots))
    for i in range(len(roots)):
        pulls[i] = roots[i] * distances[i]
    return _pursue(white, roots, pulls, np.empty(len(roots))) < _plainly_not_normal(len(white))


@kernel
def second_hump(values: Floats, roots: Floats, half: int) -> SecondHump:
    """Find a hump of kept values, beyond a valley, outside the majority of at least `half`."""
    rows = len(values)
    majority = _majority_of(values, half)
    deviation = max(majority.deviation, 1e-6)
    scores = np.empty(rows)
    lean = 0
    for i in range(rows):
        scores[i] = (values[i] - majority.mean) / deviation if roots[i] > 0.0 else 0.0
        lean += int(scores[i] > CORE) - int(scores[i] < -CORE)

    side = 1.0 if lean >= 0 else -1.0
    beyond = np.empty(rows)
    count = 0
    for i in range(rows):
        beyond[count] = side * scores[i]
        count += side * scores[i] > CORE
    least_size = max(_HIDDEN_SHARE * rows, 4.0)
    if count < least_size:
        return SecondHump(0, 0.0, 0.0, 0.0)

    offset = side * select(beyond[:count], count // 2, np.empty(count))
    in_valley = 0
    in_hump = 0
    for i in range(rows):
        place = scores[i] / offset  # its share of the way to the group
        in_valley += 0.6 < place <= 0.8
        in_hump += 0.8 < place <= 1.2
    is_hump = in_hump >= least_size and in_hump >= _OVER_VALLEY * in_valley
    return SecondHump(in_hump if is_hump else 0, majority.mean, deviation, offset)


@subkernel
def start_without(
    hump: SecondHump, along: Floats, roots: Floats, distances: Floats, penalties: Floats
) -> int:
    """Leave the group out, and return how many rows are still kept.

    `distances` become those to start again from, and `penalties` keep the group out at first.
    """
    kept = 0
    # Along the direction, measure from the majority. Across it, the distances stay as they are.
    for i in range(len(along)):
        across = max(distances[i] - along[i] * along[i], 0.0)
        square = min(((along[i] - hump.centre) / hump.deviation) ** 2, 1e300)
        penalties[i] = _PENALTY if square > CORE * CORE else 0.0
        distances[i] = across + square + penalties[i]
        roots[i] = 0.0 if penalties[i] > 0.0 else roots[i]
        kept += roots[i] > 0.0
    return kept


@subkernel
def _plainly_not_normal(columns: int) -> float:
    """Return a statistic that the pursuit all but never finds in normal rows."""
    return 20.0 + 3.0 * columns


@subkernel
def _pursue(white: Floats, roots: Floats, pulls: Floats, along: Floats) -> float:
    """From the direction of `white @ pulls`, turn to where the kept rows look least normal.

    Every row's coordinate goes into `along`. Return the Jarque-Bera statistic of the kept ones.
    """
    direction = np.empty(len(white))
    for j in range(len(direction)):
        direction[j] = 0.0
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


@subkernel
def _majority_of(values: Floats, half: int) -> _Group:
    """Describe the tightest `half` values, widened for as long as others cling to them."""
    gaps = np.empty(len(values))
    scratch = np.empty(len(values))
    majority = _Group(half, median(values, scratch), 0.0)
    for _ in range(3):
        for i in range(len(values)):
            gaps[i] = abs(values[i] - majority.mean)
        majority = _group_within(values, majority.mean, select(gaps, half - 1, scratch))

    for _ in range(_MOST_TURNS):
        wider = _group_within(values, majority.mean, CORE * majority.deviation)
        if wider.size <= majority.size:
            break
        majority = wider
    return majority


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
