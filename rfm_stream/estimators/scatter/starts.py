"""A second start for `mcd`, for when a tight group of outliers hides inside the first fit.

Such a group makes the kept rows skewed or two-humped along one direction. That direction is found
by projection pursuit on skewness and kurtosis, which is affine invariant. If the majority along it
leaves out many kept rows, the fit starts again without them. Normal rows almost never cause that.
"""

import math

from rfm_stream.arrays import Floats
from rfm_stream.estimators.scatter.fit import Fit
from rfm_stream.estimators.selection import median, select
from rfm_stream.jit import REORDER_SUMS, kernel

_MOST_TURNS = 12
_CORE = 3.0  # standard deviations
_HIDDEN_SHARE = 0.03


@kernel(fastmath=REORDER_SUMS)
def _point_along(white: Floats, pulls: Floats, direction: Floats, keep: float) -> float:
    """direction = the unit vector along `white @ pulls + keep * direction`. Returns the cosine."""
    length = cosine = 0.0
    for j in range(len(white)):
        total = keep * direction[j]
        for i in range(len(pulls)):
            total += pulls[i] * white[j, i]
        length, cosine = length + total * total, cosine + total * direction[j]
        direction[j] = total
    inverse = 1.0 / math.sqrt(length) if length > 0.0 else 0.0
    for j in range(len(white)):
        direction[j] *= inverse
    return cosine * inverse


@kernel(fastmath=REORDER_SUMS)
def _project(white: Floats, direction: Floats, roots: Floats, along: Floats) -> tuple[float, ...]:
    """Fill `along`. Returns the number of kept rows, and their variance, skewness and kurtosis."""
    for i in range(len(along)):
        along[i] = 0.0
    for j in range(len(white)):
        weight = direction[j]
        for i in range(len(along)):
            along[i] += weight * white[j, i]
    count = second = third = fourth = 0.0
    for i in range(len(along)):
        value = along[i] * roots[i]
        square = value * value
        count, second = count + roots[i], second + square
        third, fourth = third + square * value, fourth + square * square
    variance = max(second / count, 1e-100)
    skewness = third / count / (variance * math.sqrt(variance))
    return count, variance, skewness, fourth / count / (variance * variance) - 3.0


@kernel
def least_normal_direction(fit: Fit) -> float:
    """Put all rows' coordinates along it in `fit.along`. Returns its Jarque-Bera statistic."""
    white, roots, direction = fit.work, fit.roots, fit.direction
    along, pulls, distances = fit.along, fit.scratch, fit.distances
    for j in range(len(direction)):
        direction[j] = 0.0
    for i in range(len(roots)):
        pulls[i] = roots[i] * distances[i]
    cosine = _point_along(white, pulls, direction, 0.0)
    statistic = 0.0
    for turn in range(_MOST_TURNS):
        count, variance, skewness, kurtosis = _project(white, direction, roots, along)
        # Only light tails count: two humps have them, and heavy ones hide nothing.
        kurtosis = min(kurtosis, 0.0)
        statistic = count * (skewness * skewness / 6.0 + kurtosis * kurtosis / 24.0)
        if abs(cosine) > 0.999 or (turn >= 3 and statistic < 0.02 * count):
            break
        inverse = 1.0 / math.sqrt(variance)
        for i in range(len(roots)):
            value = along[i] * roots[i] * inverse
            pulls[i] = value * value * (3.0 * skewness + kurtosis * value) * inverse
        cosine = _point_along(white, pulls, direction, -3.0 * kurtosis * count)
    return statistic


@kernel(fastmath=REORDER_SUMS)
def _moments_within(values: Floats, centre: float, reach: float) -> tuple[int, float, float]:
    count, total, squares = 0, 0.0, 0.0
    for i in range(len(values)):
        offset = values[i] - centre
        inside = abs(offset) <= reach
        offset = offset if inside else 0.0
        count, total, squares = count + inside, total + offset, squares + offset * offset
    shift = total / max(count, 1)
    return count, centre + shift, math.sqrt(max(squares / max(count, 1) - shift * shift, 0.0))


@kernel
def _majority(values: Floats, half: int, gaps: Floats, scratch: Floats) -> tuple[float, float]:
    """Mean and standard deviation of the tightest half, widened while values cling to it."""
    centre, deviation, count = median(values, scratch), 0.0, 0
    for _ in range(3):
        for i in range(len(values)):
            gaps[i] = abs(values[i] - centre)
        count, centre, deviation = _moments_within(values, centre, select(gaps, half - 1, scratch))
    for _ in range(_MOST_TURNS):
        wider, middle, spread = _moments_within(values, centre, _CORE * deviation)
        if wider <= count:
            break
        count, centre, deviation = wider, middle, spread
    return centre, deviation


@kernel
def start_without_hidden(fit: Fit, half: int, rank: int) -> bool:
    """After `measure`: if a group hides, set the distances to start again from, and say so.

    `fit.penalties` then keeps the group out of the next steps.
    """
    if least_normal_direction(fit) < min(10.0 + rank, 2.0 + len(fit.roots) / 50):
        return False
    along, roots, distances, penalties = fit.along, fit.roots, fit.distances, fit.penalties
    centre, deviation = _majority(along, half, penalties, fit.scratch)
    hidden = 0.0
    for i in range(len(along)):
        hidden += roots[i] if abs(along[i] - centre) > _CORE * deviation else 0.0
    if hidden < max(_HIDDEN_SHARE * len(along), 4.0):
        return False
    for i in range(len(along)):
        across = max(distances[i] - along[i] * along[i], 0.0)
        score = min(((along[i] - centre) / max(deviation, 1e-6)) ** 2, 1e300)
        penalties[i] = 1e6 if score > _CORE * _CORE else 0.0
        distances[i] = across + score + penalties[i]
    return True
