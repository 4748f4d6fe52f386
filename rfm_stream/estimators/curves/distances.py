"""How far each curve of a window lies from the kept ones: step 2 of `reweighted`.

Each half of the window is measured on the axes of the other half. A kept curve then looks no closer
than one that was left out, however long the curves are.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.curves.subspace import inner, leading_axes, orthonormalise, products
from rfm_stream.estimators.numerics import average, variable
from rfm_stream.estimators.selection import select
from rfm_stream.jit import subkernel

ROUNDING = 1e-10  # a variance below this, on the robust scale, is taken for rounding
_MOST_AXES = 10
_CURVES_AN_AXIS = 5
_MANY = 100  # with fewer curves, one more test would cost too many clean ones
_MEDIAN_SQUARE_TO_VARIANCE = 2.198  # for normal values


class CurveDistances(NamedTuple):
    """Three squared distances for each curve."""

    along: Floats  # all the leading axes, each in its own robust scale
    worst: Floats  # along the worst one of them, or along the direction of the curves left out
    away: Floats  # from the span of the axes


@subkernel
def measure(curves: Floats, kept: Flags, distances: CurveDistances) -> int:
    """Fill in the distances of all curves. Return the number of axes."""
    count, length = curves.shape
    half = count // 2
    mean = np.empty(length)

    everyone = np.empty(count, dtype=np.bool_)
    kept_in_first = 0
    kept_in_second = 0
    for i in range(count):
        distances.along[i] = 0.0
        distances.worst[i] = 0.0
        everyone[i] = True
        if kept[i] and i < half:
            kept_in_first += 1
        elif kept[i]:
            kept_in_second += 1

    axis_count = min(length, _MOST_AXES, min(kept_in_first, kept_in_second) // _CURVES_AN_AXIS)
    if axis_count == 0:  # too few curves to learn a shape from
        average(curves, kept, variable(0), mean)
        centred = _centred(curves, everyone, mean)
        for i in range(count):
            distances.away[i] = inner(centred, i, centred, i)
        return axis_count

    first = slice(0, half)
    second = slice(half, count)
    for measured, fitted in ((second, first), (first, second)):
        average(curves[fitted], kept[fitted], variable(0), mean)
        axes = leading_axes(_centred(curves[fitted], kept[fitted], mean), axis_count)

        centred = _centred(curves[measured], everyone, mean)
        along = distances.along[measured]
        worst = distances.worst[measured]
        away = distances.away[measured]
        squares = np.empty(len(centred))

        if count >= _MANY:
            direction = _towards_the_rest(curves[fitted], kept[fitted], mean)
            _robust_squares(products(direction, centred)[0], kept[measured], squares)
            for i in range(len(centred)):
                worst[i] = max(worst[i], squares[i])

        for i in range(len(centred)):
            away[i] = inner(centred, i, centred, i)
        scores = products(axes, centred)
        for axis in range(axis_count):
            _robust_squares(scores[axis], kept[measured], squares)
            for i in range(len(centred)):
                along[i] += squares[i]
                worst[i] = max(worst[i], squares[i])
                away[i] -= scores[axis, i] ** 2
    return axis_count


@subkernel
def _centred(curves: Floats, chosen: Flags, mean: Floats) -> Floats:
    """Return the chosen curves less `mean`."""
    centred = np.empty(curves.shape)
    count = 0
    for i in range(len(curves)):
        if chosen[i]:
            for j in range(len(mean)):
                centred[count, j] = curves[i, j] - mean[j]
            count += 1
    return centred[:count]


@subkernel
def _robust_squares(scores: Floats, kept: Flags, squares: Floats) -> None:
    """Square all scores on one axis, in the robust scale of the kept ones.

    Outliers among the kept curves make an axis of their own, where a median exposes them.
    """
    values = np.empty(len(scores))
    count = 0
    for i in range(len(scores)):
        values[count] = scores[i]
        count += kept[i]  # without a branch, which could not be predicted
    values = values[:count]

    scratch = squares  # until it is filled
    centre = select(values, count // 2, scratch)
    mean_square = 0.0
    for i in range(count):
        values[i] = (values[i] - centre) ** 2
        mean_square += values[i] / count
    median_square = select(values, count // 2, scratch)
    variance = max(_MEDIAN_SQUARE_TO_VARIANCE * median_square, mean_square / 16, ROUNDING)

    for i in range(len(scores)):
        squares[i] = (scores[i] - centre) ** 2 / variance


@subkernel
def _towards_the_rest(curves: Floats, kept: Flags, mean: Floats) -> Floats:
    """Return the mean direction of the curves left out, as a matrix of one row.

    A group of outliers that is not far shows along it.
    """
    length = len(mean)
    direction = np.empty((1, length))
    offset = np.empty((1, length))
    row = variable(0)
    for j in range(length):
        direction[row, j] = 0.0

    for i in range(len(curves)):
        if kept[i]:
            continue
        for j in range(length):
            offset[row, j] = curves[i, j] - mean[j]
        inverse = 1.0 / math.sqrt(inner(offset, row, offset, row) + ROUNDING)
        for j in range(length):
            direction[row, j] += offset[row, j] * inverse

    orthonormalise(direction)
    return direction
