"""Estimators of location that take each column on its own.

They share their spread and their layout: the location, a robust standard deviation about it for
each column, and the share of rows that lie more than four of those away in some column.
"""

import math

from rfm_stream.arrays import Floats
from rfm_stream.estimators.scaling import lattice_step, least_deviation, robust_scale
from rfm_stream.jit import REORDER_SUMS, kernel

_NEAR, FAR = 3.0, 4.0
_UNTRIM = 1.0136  # restores the standard deviation of normal values cut at _NEAR


@kernel
def copy_column(window: Floats, column: int, values: Floats) -> None:
    for i in range(len(values)):
        values[i] = window[i, column]


@kernel(fastmath=REORDER_SUMS)
def _trimmed_deviation(deviations: Floats, scale: float) -> float:
    """Root mean square of the deviations within three scales, three times over.

    Unlike the median absolute deviation, which it starts from, it ignores how many rows are far.
    """
    for _ in range(3):
        limit, inverse = _NEAR * scale, 1.0 / scale
        count, squares = 0, 0.0
        for i in range(len(deviations)):
            scaled = (deviations[i] if deviations[i] <= limit else 0.0) * inverse
            count, squares = count + (deviations[i] <= limit), squares + scaled * scaled
        if squares == 0.0 or count < 2:
            break
        scale = min(scale * _UNTRIM * math.sqrt(squares / (count - 1)), 1e307)
    return scale


@kernel
def _steps_of_spread(values: Floats, centre: float, step: float) -> float:
    """The standard deviation of counts that are mostly one value, and at least half a step."""
    count = total = squares = 0.0
    for value in values:
        steps = (value - centre) / step
        if abs(steps) <= _NEAR + 0.5:
            count, total, squares = count + 1.0, total + steps, squares + steps * steps
    return math.sqrt(max(squares / count - (total / count) ** 2, 0.25))


@kernel
def add_spread(window: Floats, estimate: Floats, work: Floats) -> None:
    """Complete an estimate that holds its location. `work` is (5, rows)."""
    rows, columns = window.shape
    values, deviations, scratch, far, spare = work[0], work[1], work[2], work[3], work[4]
    for i in range(rows):
        far[i] = 0.0
    for j in range(columns):
        copy_column(window, j, values)
        scale = robust_scale(values, estimate[j], 0.0, deviations, scratch)
        if scale > 1e-300:
            least = least_deviation(values, estimate[j], scale, spare, scratch)
            scale = max(_trimmed_deviation(deviations, max(scale, least)), least)
        if scale == 0.0:
            step = lattice_step(values, estimate[j])
            scale = step * _steps_of_spread(values, estimate[j], step) if step > 1e-300 else 0.0
        estimate[columns + j] = scale
        for i in range(rows):
            far[i] = 1.0 if deviations[i] > FAR * scale else far[i]
    count = 0
    for i in range(rows):
        count += far[i] > 0.0
    estimate[2 * columns] = count / rows
