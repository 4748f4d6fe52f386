"""A window's estimate for curves: the mean and the covariance of those that were kept.

Its layout is: the mean, the variance at each point, the share of curves trimmed, and the lower
triangle of the covariance, row by row. For curves longer than `FULL_LENGTH` that triangle is of
the curves averaged in `BINS` stretches, and `RANK` factors follow, one a row. Their covariance is
then factors.T @ factors, with the variances on its diagonal.
"""

import math

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.concentration import variable
from rfm_stream.estimators.curves.subspace import (
    combinations,
    inner,
    leading_axes,
    orthonormalise,
    products,
)
from rfm_stream.estimators.scaling import clip
from rfm_stream.jit import kernel

FULL_LENGTH = 100
BINS = 32
RANK = 32
_WIDEST = 1e148  # a deviation stops here, so that sums of its square are floats


class OperatorLayout:
    def __init__(self, length: int) -> None:
        self.length = length
        self.low_rank = length > FULL_LENGTH
        self.order = BINS if self.low_rank else length
        self.mean = slice(0, length)
        self.variances = slice(length, 2 * length)
        self.trimmed = 2 * length
        self.triangle = slice(2 * length + 1, 2 * length + 1 + self.order * (self.order + 1) // 2)
        self.end = self.triangle.stop + RANK * length * self.low_rank
        self.factors = slice(self.triangle.stop, self.end)


@kernel
def mean_of(curves: Floats, kept: Flags, mean: Floats) -> int:
    """Returns how many are kept, at least one. Equal curves give that curve."""
    first = count = 0
    for i in range(len(curves) - 1, -1, -1):
        if kept[i]:
            first, count = i, count + 1
    share = 0.5 / count  # halves, so that the difference of two floats is a float
    for j in range(len(mean)):
        mean[j] = 0.0
    for i in range(len(curves)):
        if kept[i]:
            for j in range(len(mean)):
                mean[j] += share * curves[i, j] - share * curves[first, j]
    for j in range(len(mean)):
        mean[j] = clip(curves[first, j] + mean[j] + mean[j], 1.7976931348623157e308)
    return count


@kernel
def save(curves: Floats, kept: Flags, spent: int, estimate: Floats) -> None:
    """Fill in all that follows the mean, which has cost `spent` degrees of freedom."""
    length, count = curves.shape[1], 0
    for flag in kept:
        count += flag
    deviations, root = np.empty((length, count)), 1.0 / math.sqrt(max(count - spent, 1))
    at = 0
    for i in range(len(curves)):
        if kept[i]:
            for j in range(length):
                deviations[j, at] = clip(curves[i, j] - estimate[j], _WIDEST) * root
            at += 1
    for j in range(length):
        estimate[length + j] = inner(deviations, j, deviations, j)
    estimate[2 * length] = (len(curves) - count) / len(curves)
    coarse = _binned(deviations) if length > FULL_LENGTH else deviations
    covariance, at = products(coarse, coarse), 2 * length + 1
    for j in range(len(coarse)):
        for k in range(j + 1):
            estimate[at] = covariance[j, k]
            at += 1
    if length > FULL_LENGTH:
        _save_factors(deviations, estimate[length : 2 * length], estimate[at:])


@kernel
def _binned(deviations: Floats) -> Floats:
    length, count = deviations.shape
    coarse = np.zeros((BINS, count))
    for stretch in range(BINS):
        start, end = stretch * length // BINS, (stretch + 1) * length // BINS
        for j in range(start, end):
            for i in range(count):
                coarse[stretch, i] += deviations[j, i] / (end - start)
    return coarse


@kernel
def _save_factors(deviations: Floats, variances: Floats, factors: Floats) -> None:
    """The part of the correlation that its leading axes explain: all of it, up to `RANK`."""
    length, count = deviations.shape
    scaled = np.empty((count, length))
    for j in range(length):
        inverse = 1.0 / math.sqrt(variances[j]) if variances[j] > 0.0 else 0.0
        for i in range(count):
            scaled[i, j] = deviations[j, i] * inverse
    scores = products(leading_axes(scaled, variable(RANK)), scaled)
    orthonormalise(scores)
    loadings = combinations(scores, scaled)
    for row in range(RANK):
        for j in range(length):
            factors[row * length + j] = loadings[row, j] * math.sqrt(variances[j])
