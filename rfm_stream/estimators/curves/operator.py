"""A window's estimate for curves: the mean and the covariance of those that were kept.

Up to `FULL_LENGTH` points, the covariance is stored whole, as its lower triangle row by row. For
longer curves that triangle is of the curves averaged in `BINS` stretches, and `RANK` factors
follow, one a row. Their covariance is then factors.T @ factors, with the variances on its diagonal.
"""

import math

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.curves.subspace import (
    combinations,
    inner,
    leading_axes,
    orthonormalise,
    products,
)
from rfm_stream.estimators.numerics import clip, variable
from rfm_stream.jit import kernel, subkernel

FULL_LENGTH = 100
BINS = 32
RANK = 32
_WIDEST = 1e148  # a deviation stops here, so that sums of its square are floats


class OperatorLayout:
    """Where the parts of an estimate are, for curves of `length` points."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.low_rank = length > FULL_LENGTH
        self.order = BINS if self.low_rank else length  # of the matrix that `triangle` holds
        triangle_size = self.order * (self.order + 1) // 2
        factors_size = RANK * length if self.low_rank else 0

        self.mean = slice(0, length)
        self.variances = slice(length, 2 * length)
        self.trimmed = self.variances.stop  # the share of curves trimmed
        self.triangle = slice(self.trimmed + 1, self.trimmed + 1 + triangle_size)
        self.factors = slice(self.triangle.stop, self.triangle.stop + factors_size)
        self.end = self.factors.stop


@subkernel
def core_size(count: int, trim: float) -> int:
    """Return the paper's r = floor((1 - trim) n) + 1. The nudge guards against rounding down."""
    return min(count, int((1.0 - trim) * count + 1e-9) + 1)


@kernel
def save(curves: Floats, kept: Flags, spent: int, estimate: Floats) -> None:
    """Complete an estimate that holds its mean, which has cost `spent` degrees of freedom."""
    length = curves.shape[1]
    mean = estimate[:length]
    variances = estimate[length : 2 * length]
    trimmed_at = 2 * length

    count = 0
    for i in range(len(kept)):
        if kept[i]:
            count += 1
    estimate[trimmed_at] = (len(curves) - count) / len(curves)

    # Scaled so that deviations @ deviations.T is the covariance.
    deviations = np.empty((length, count))
    root = 1.0 / math.sqrt(max(count - spent, 1))
    column = 0
    for i in range(len(curves)):
        if kept[i]:
            for j in range(length):
                deviations[j, column] = clip(curves[i, j] - mean[j], _WIDEST) * root
            column += 1
    for j in range(length):
        variances[j] = inner(deviations, j, deviations, j)

    coarse = _binned(deviations) if length > FULL_LENGTH else deviations
    covariance = products(coarse, coarse)
    position = trimmed_at + 1
    for j in range(len(coarse)):
        for k in range(j + 1):
            estimate[position] = covariance[j, k]
            position += 1

    if length > FULL_LENGTH:
        _save_factors(deviations, variances, estimate[position:])


@subkernel
def _binned(deviations: Floats) -> Floats:
    """Average (points, curves) over `BINS` stretches of points."""
    length, count = deviations.shape
    coarse = np.empty((BINS, count))
    for stretch in range(BINS):
        start = stretch * length // BINS
        end = (stretch + 1) * length // BINS
        for i in range(count):
            coarse[stretch, i] = 0.0
        for j in range(start, end):
            for i in range(count):
                coarse[stretch, i] += deviations[j, i] / (end - start)
    return coarse


@subkernel
def _save_factors(deviations: Floats, variances: Floats, factors: Floats) -> None:
    """Write the part of the correlation that its leading axes explain: all of it, up to `RANK`."""
    length, count = deviations.shape
    scaled = np.empty((count, length))
    for j in range(length):
        inverse = 1.0 / math.sqrt(variances[j]) if variances[j] > 0.0 else 0.0
        for i in range(count):
            scaled[i, j] = deviations[j, i] * inverse

    axes = leading_axes(scaled, variable(RANK))
    scores = products(axes, scaled)
    orthonormalise(scores)
    loadings = combinations(scores, scaled)

    for row in range(RANK):
        for j in range(length):
            factors[row * length + j] = loadings[row, j] * math.sqrt(variances[j])
