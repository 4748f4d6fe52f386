"""Estimators of location that take each column on its own.

They share their spread and their layout: the location, a robust standard deviation about it for
each column, and the share of rows that lie more than four of those away in some column.
"""

from rfm_stream.arrays import Floats
from rfm_stream.estimators.scaling import lattice_step, robust_scale
from rfm_stream.jit import kernel

_FAR = 4.0


@kernel
def copy_column(window: Floats, column: int, values: Floats) -> None:
    for i in range(len(values)):
        values[i] = window[i, column]


@kernel
def add_spread(window: Floats, estimate: Floats, work: Floats) -> None:
    """Complete an estimate that holds its location. `work` is (4, rows)."""
    rows, columns = window.shape
    values, deviations, scratch, far = work[0], work[1], work[2], work[3]
    for i in range(rows):
        far[i] = 0.0
    for j in range(columns):
        copy_column(window, j, values)
        scale = robust_scale(values, estimate[j], 0.0, deviations, scratch)
        if scale == 0.0:
            scale = 0.5 * lattice_step(values, estimate[j])
        estimate[columns + j] = scale
        for i in range(rows):
            far[i] = 1.0 if deviations[i] > _FAR * scale else far[i]
    count = 0
    for i in range(rows):
        count += far[i] > 0.0
    estimate[2 * columns] = count / rows
