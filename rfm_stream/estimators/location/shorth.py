"""The shorth of each column: the mean of the shortest run that holds over half of its values.

Outliers on one side leave it where it is, while they move a median. In return it is noisier: its
error falls with the cube root of the window. Of equally short runs, the middle one is taken, or the
average of the middle two.
"""

import math

from rfm_stream.arrays import Floats
from rfm_stream.estimators.location.marginal import add_spread
from rfm_stream.jit import kernel, subkernel

NAME = "shorth"
TASK = "location"
DESCRIPTION = "mean of the shortest half of each column"
BREAKDOWN = 0.5


def sampling_error(rows: int) -> float:
    """Return the standard error of the shorth of so many normal rows, in standard deviations.

    The location task takes it, in place of a median's, as the noise between windows that agree.
    """
    return 0.9 / rows ** (1 / 3)


def estimate(windows: Floats, estimates: Floats) -> None:
    """Estimate each of (windows, rows, columns) into the leading floats of a row of `estimates`.

    These are the shorths, and then what `add_spread` adds, as `LocationLayout` lays them out.
    """
    ordered = windows.transpose(0, 2, 1).copy()
    ordered.sort()  # NumPy's sort uses the vector units, and releases the GIL
    _estimate_all(windows, ordered, estimates)


@kernel
def _estimate_all(windows: Floats, ordered: Floats, estimates: Floats) -> None:
    for w in range(len(windows)):
        for j in range(windows.shape[2]):
            estimates[w, j] = shorth(ordered[w, j])
        add_spread(windows[w], estimates[w])


@subkernel
def shorth(ordered: Floats) -> float:
    """Return the shorth of sorted values."""
    count = len(ordered) // 2 + 1
    starts = len(ordered) - count + 1

    shortest = math.inf
    for start in range(starts):
        shortest = min(shortest, _half_length(ordered, start, count))
    shortest *= 1.0 + 1e-12  # on a grid, rounding must not decide between equal lengths

    ties = 0
    for start in range(starts):
        if _half_length(ordered, start, count) <= shortest:
            ties += 1

    # Find the middle two of the shortest runs. With an odd number of them, these are the same.
    seen = 0
    lower = 0
    upper = 0
    for start in range(starts):
        if _half_length(ordered, start, count) <= shortest:
            if seen <= (ties - 1) // 2:
                lower = start
            if seen <= ties // 2:
                upper = start
            seen += 1

    lower_mean = _mean(ordered[lower : lower + count])
    upper_mean = _mean(ordered[upper : upper + count])
    return 0.5 * lower_mean + 0.5 * upper_mean


@kernel(inline="always")
def _half_length(ordered: Floats, start: int, count: int) -> float:
    """Return half the length of a run, which unlike the whole length cannot overflow."""
    return 0.5 * ordered[start + count - 1] - 0.5 * ordered[start]


@subkernel
def _mean(run: Floats) -> float:
    """Sum halved offsets from the middle value: none overflows, and equal values give that one."""
    base = run[len(run) // 2]
    share = 0.5 / len(run)
    half_offset = 0.0
    for i in range(len(run)):
        half_offset += share * run[i] - share * base
    return base + half_offset + half_offset
