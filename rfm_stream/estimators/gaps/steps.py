"""The kernels of em.py: its start, its loop of steps, and the maximisation in each step."""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.gaps.expectation import (
    NEAR_FROM,
    Expectation,
    MaskedRows,
    RowCuts,
    expect,
)
from rfm_stream.estimators.linear import factorise, multiply, weighted_moments
from rfm_stream.jit import REORDER_SUMS, kernel, subkernel

# The range of the cut on a cell, in conditional standard deviations.
STRICT = 2.7
_LENIENT = 3.6

_CORE_START = 0.75  # a median's scale is up to a third too wide at 20% bad cells
_CORE_STEPS = 4
_WITHIN_TWO = 0.7737  # the variance of normal values within two standard deviations
_SETTLED = 0.1  # sampling errors
_RIDGE = 1e-9  # keeps the precision of exactly collinear columns within what floats can solve


class Normal(NamedTuple):
    """A fit, which the kernels change in place."""

    mean: Floats
    covariance: Floats
    whitener: Floats  # the inverse Cholesky factor of the covariance
    precision: Floats  # the inverse of the covariance
    least: Floats  # the least variance of each column
    floor: Floats  # the least variance of each column, given the others
    cuts: Floats  # conditional standard deviations beyond which each column's cells are bad


@kernel(fastmath=REORDER_SUMS)
def core(columns: Floats, least: Floats, centres: Floats, deviations: Floats) -> None:
    """Fill in each column's mean and standard deviation, from the cells within two of those.

    Bad cells that are near and on one side move a median, and widen its scale until they fit.
    """
    for j in range(len(columns)):
        centre = 0.0
        deviation = max(least[j], _CORE_START)
        for _ in range(_CORE_STEPS):
            count = 0.0
            total = 0.0
            squares = 0.0
            for i in range(columns.shape[1]):
                offset = columns[j, i] - centre
                is_inside = abs(offset) <= 2 * deviation
                offset = offset if is_inside else 0.0
                count += is_inside  # without a branch, for the vector units
                total += offset
                squares += offset * offset

            move = total / max(count, 1.0)
            variance = max(squares / max(count, 1.0) - move * move, 0.0) / _WITHIN_TWO
            centre += move
            deviation = max(math.sqrt(variance), max(least[j], 0.6))
        centres[j] = centre
        deviations[j] = deviation


@kernel
def iterate(
    rows: MaskedRows, fit: Normal, row_cuts: RowCuts, doubt: float, by_cell: bool, steps: int
) -> None:
    """Take up to so many steps, until the fit settles. `doubt` widens the squared cuts on cells."""
    width, count = rows.columns.shape
    expected = Expectation(
        filled=np.empty((width, count)),
        weights=np.empty(count),
        extra=np.empty((width, width)),
        near=np.empty(width),
        scratch=np.empty((width, count)),
    )
    limits = np.empty(width if by_cell else 0)
    move = np.empty(width)
    covariance = np.empty((width, width))

    for step in range(steps):
        for j in range(len(limits)):
            limits[j] = fit.cuts[j] ** 2 * doubt
        expect(rows, fit.mean, fit.precision, limits, row_cuts, expected)

        kept = 0.0
        for i in range(count):
            kept += expected.weights[i]
        if kept <= max(width, count // 8):
            return

        weighted_moments(expected.filled, expected.weights, move, covariance, expected.scratch)
        for j in range(width):
            for k in range(width):
                covariance[j, k] = (kept * covariance[j, k] + expected.extra[j, k]) / (kept - 1)

        for j in range(len(limits)):
            covariance[j, j] += _lost_variance(rows, fit.precision, limits, j)
            cut = _cut_for(expected.near[j] / kept)
            # A cut only goes down, or it and the cells near it could chase each other for ever.
            fit.cuts[j] = cut if step == 0 else min(fit.cuts[j], cut)

        change = _take_on(fit, move, covariance)
        adopt(fit)
        if change * count < _SETTLED**2:
            return


@kernel
def adopt(fit: Normal) -> None:
    """Bring the whitener and the precision of a fit in line with its covariance."""
    width = len(fit.mean)
    ridged = fit.precision  # serves as scratch until it is filled
    for j in range(width):
        fit.covariance[j, j] = max(fit.covariance[j, j], fit.least[j])
        for k in range(width):
            ridged[j, k] = fit.covariance[j, k] + (_RIDGE if j == k else 0.0)
    factorise(ridged, fit.floor, fit.whitener)

    for j in range(width):
        for k in range(width):
            fit.precision[j, k] = 0.0
        for a in range(j, width):
            weight = fit.whitener[a, j]
            for k in range(width):
                fit.precision[j, k] += weight * fit.whitener[a, k]


@kernel(inline="always")
def _cut_for(near_share: float) -> float:
    """Return the cut for a column in which this share of the cells lies just beyond NEAR_FROM.

    A low cut costs accuracy, so it goes only as low as the excess over normal cells asks.
    """
    normal_share = math.erfc(NEAR_FROM / math.sqrt(2))
    excess = min(max(near_share - normal_share, 1e-9), 1.0)
    cut = math.sqrt(-2 * math.log(excess))
    return min(max(cut, STRICT), _LENIENT)


@subkernel
def _lost_variance(rows: MaskedRows, precision: Floats, limits: Floats, j: int) -> float:
    """Return the variance that masking takes from column j of normal rows."""
    lost = math.sqrt(2 * limits[j] / math.pi) * math.exp(-limits[j] / 2) / precision[j, j]

    # Two partners exceed their cuts together, and then only one of them is masked.
    for k in range(len(precision)):
        scale = math.sqrt(precision[j, j] * precision[k, k])
        correlation = 0.0 if k == j else min(abs(precision[j, k]) / scale, 1.0)  # the partial one
        gap = math.sqrt(limits[k] * (1 - correlation) / (2 + 2 * correlation))
        lost *= 1 - math.erfc(gap) / 2

    kept = 0
    hidden = 0
    for i in range(len(rows.kept)):
        kept += rows.kept[i]  # without branches, which could not be predicted
        hidden += rows.kept[i] & rows.masked[i, j]
    return lost * (1 - hidden / kept)


@subkernel
def _take_on(fit: Normal, move: Floats, covariance: Floats) -> float:
    """Move the mean of the fit, and replace its covariance.

    Return the mean square of the covariance's change, in the units of the old one.
    """
    width = len(move)
    change = np.empty((width, width))
    for j in range(width):
        fit.mean[j] += move[j]
        for k in range(width):
            change[j, k] = covariance[j, k] - fit.covariance[j, k]
            fit.covariance[j, k] = covariance[j, k]

    # Whiten the change from the left, transpose it, and whiten it again.
    whitened = np.empty((width, width))
    multiply(fit.whitener, change, whitened)
    for j in range(width):
        for k in range(width):
            change[j, k] = whitened[k, j]
    multiply(fit.whitener, change, whitened)

    total = 0.0
    for j in range(width):
        for k in range(width):
            total += whitened[j, k] ** 2
    return total / width**2
