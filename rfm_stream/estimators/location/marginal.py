"""What the estimators of location share: each column's spread, and the layout of an estimate.

The spread is the root mean square of the deviations within three scales, repeated three times from
the median absolute deviation. Unlike that start, it does not grow with the share of far rows.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.scaling import lattice_step, least_deviation, robust_scale
from rfm_stream.jit import REORDER_SUMS, subkernel

FAR = 4.0  # scales: a row further out in any column counts as trimmed
_NEAR = 3.0  # scales: only values within this count towards the spread
_UNTRIM = 1.0136  # restores the standard deviation of normal values cut at _NEAR


class LocationLayout(NamedTuple):
    """Where the parts of an estimate are."""

    location: slice
    scale: slice  # each column's robust standard deviation about its location
    trimmed: int  # the share of rows that lie over FAR scales away in some column
    end: int


def location_layout(width: int) -> LocationLayout:
    scale = slice(width, 2 * width)
    return LocationLayout(slice(0, width), scale, trimmed=scale.stop, end=scale.stop + 1)


@subkernel
def copy_column(window: Floats, column: int, values: Floats) -> None:
    for i in range(len(values)):
        values[i] = window[i, column]


@subkernel
def add_spread(window: Floats, estimate: Floats) -> None:
    """Complete an estimate that holds its location, as `LocationLayout` lays it out."""
    rows, columns = window.shape
    scales_at = columns
    trimmed_at = 2 * columns

    values = np.empty(rows)
    deviations = np.empty(rows)
    spare = np.empty(rows)
    scratch = np.empty(rows)
    is_far = np.empty(rows)  # 1 or 0
    for i in range(rows):
        is_far[i] = 0.0

    for j in range(columns):
        centre = estimate[j]
        copy_column(window, j, values)
        scale = robust_scale(values, centre, 0.0, deviations, scratch)
        if scale > 1e-300:
            least = least_deviation(values, centre, scale, spare, scratch)
            scale = max(_trimmed_deviation(deviations, max(scale, least)), least)
        if scale == 0.0:
            step = lattice_step(values, centre)
            if step > 1e-300:
                scale = step * _steps_of_spread(values, centre, step)
        estimate[scales_at + j] = scale

        for i in range(rows):
            is_far[i] = 1.0 if deviations[i] > FAR * scale else is_far[i]

    far_rows = 0
    for i in range(rows):
        if is_far[i] > 0.0:
            far_rows += 1
    estimate[trimmed_at] = far_rows / rows


@subkernel(fastmath=REORDER_SUMS)
def _trimmed_deviation(deviations: Floats, scale: float) -> float:
    """Replace `scale` by the root mean square of the deviations near it, three times over."""
    for _ in range(3):
        limit = _NEAR * scale
        inverse = 1.0 / scale
        count = 0
        squares = 0.0
        for i in range(len(deviations)):
            is_near = deviations[i] <= limit
            scaled = (deviations[i] if is_near else 0.0) * inverse
            count += is_near  # without a branch, for the vector units
            squares += scaled * scaled
        if squares == 0.0 or count < 2:
            break
        scale = min(scale * _UNTRIM * math.sqrt(squares / (count - 1)), 1e307)
    return scale


@subkernel
def _steps_of_spread(values: Floats, centre: float, step: float) -> float:
    """Return the standard deviation, in steps, of counts that are mostly one value.

    It is at least half a step.
    """
    count = 0.0
    total = 0.0
    squares = 0.0
    for i in range(len(values)):
        steps = (values[i] - centre) / step
        if abs(steps) <= _NEAR + 0.5:
            count += 1.0
            total += steps
            squares += steps * steps
    variance = squares / count - (total / count) ** 2
    return math.sqrt(max(variance, 0.25))
