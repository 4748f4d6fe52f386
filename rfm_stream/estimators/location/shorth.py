"""The shorth of each column: the mean of the shortest run that holds over half of its values.

Outliers on one side leave it where it is, while they move a median. In return it is noisier: its
error falls with the cube root of the window. Of equally short runs, the middle one is taken.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.location.marginal import add_spread
from rfm_stream.jit import kernel

NAME = "shorth"
TASK = "location"
DESCRIPTION = "mean of the shortest half of each column"
BREAKDOWN = 0.5


def sampling_error(rows: int) -> float:
    """On normal rows, in standard deviations."""
    return 0.9 / rows ** (1 / 3)


def estimate(windows: Floats, estimates: Floats) -> None:
    """(windows, rows, columns) into the leading floats of each row of `estimates`."""
    ordered = windows.transpose(0, 2, 1).copy()
    ordered.sort()  # NumPy's sort uses the vector units, and releases the GIL
    _estimate_all(windows, ordered, estimates)


@kernel
def _estimate_all(windows: Floats, ordered: Floats, estimates: Floats) -> None:
    work = np.empty((5, windows.shape[1]))
    for w in range(len(windows)):
        for j in range(windows.shape[2]):
            estimates[w, j] = shorth(ordered[w, j])
        add_spread(windows[w], estimates[w], work)


@kernel(inline="always")
def _half_length(ordered: Floats, start: int, count: int) -> float:
    return 0.5 * ordered[start + count - 1] - 0.5 * ordered[start]  # halves cannot overflow


@kernel
def _run_mean(ordered: Floats, start: int, count: int) -> float:
    base, share, total = ordered[start + count // 2], 0.5 / count, 0.0
    for i in range(start, start + count):
        total += share * ordered[i] - share * base
    return base + total + total


@kernel
def shorth(ordered: Floats) -> float:
    """Of sorted values."""
    count = len(ordered) // 2 + 1
    starts = len(ordered) - count + 1
    shortest = math.inf
    for start in range(starts):
        shortest = min(shortest, _half_length(ordered, start, count))
    shortest *= 1.0 + 1e-12  # on a grid, rounding must not decide between equal lengths
    ties = 0
    for start in range(starts):
        ties += _half_length(ordered, start, count) <= shortest
    seen = lower = upper = 0
    for start in range(starts):
        if _half_length(ordered, start, count) <= shortest:
            lower = start if seen <= (ties - 1) // 2 else lower
            upper = start if seen <= ties // 2 else upper
            seen += 1
    return 0.5 * _run_mean(ordered, lower, count) + 0.5 * _run_mean(ordered, upper, count)
