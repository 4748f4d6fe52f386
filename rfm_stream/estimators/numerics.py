"""Small numerical tools that the estimators, the fusion and the scoring all use.

Any finite rows must give a finite result, so values are clipped before they could overflow. A
result must also depend on its rows alone, so random numbers come from a generator of our own with
a fixed seed: a library's stream may change with its version.
"""

from typing import Any

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.jit import kernel, subkernel

LARGEST = 1.7976931348623157e308  # the largest float

# The fractional parts of its multiples spread evenly over [0, 1), and have no period.
GOLDEN_RATIO = 0.6180339887498949

# Park and Miller's form of Lehmer's generator. A state runs from 1 to RANDOM_MODULUS - 1.
RANDOM_SEED = 20180405
RANDOM_MODULUS = 2147483647
_RANDOM_MULTIPLIER = 48271

# numba compiles a kernel once more for each constant integer that another kernel passes to it.
# `variable(2)` is an ordinary integer to numba, and so shares the one compiled form.
variable: Any = np.int64


@kernel(inline="always")
def next_random(state: int) -> int:
    """Return the generator's next state."""
    return state * _RANDOM_MULTIPLIER % RANDOM_MODULUS


@subkernel
def clip(value: float, limit: float) -> float:
    """Clip to [-limit, limit]. NaN, which only an overflow makes here, becomes `limit`."""
    value = value if value < limit else limit
    return value if value > -limit else -limit


@subkernel
def squared(value: float) -> float:
    """For a kernel with `fastmath`, which must not use `**`.

    numba compiles `**` once a process, with the options of its first caller. So the rounding of
    every kernel that uses it would depend on the order in which they were compiled.
    """
    return value * value


@kernel
def average(rows: Floats, chosen: Flags, start: int, mean: Floats) -> None:
    """Fill in the mean of the chosen rows, in the columns from `start` on. At least one is chosen.

    It sums halved offsets from the first: none overflows, and equal rows give that row.
    """
    first = 0
    count = 0
    for i in range(len(rows) - 1, -1, -1):
        if chosen[i]:
            first = i
            count += 1

    end = start + len(mean)
    base = rows[first, start:end]
    share = 0.5 / count
    for k in range(len(mean)):
        mean[k] = 0.0
    for i in range(first, len(rows)):
        if chosen[i]:
            row = rows[i, start:end]
            for k in range(len(mean)):
                mean[k] += share * row[k] - share * base[k]
    for k in range(len(mean)):
        mean[k] = clip(base[k] + mean[k] + mean[k], LARGEST)


def finite(values: Floats) -> Floats:
    """Do what `numpy.nan_to_num` does, which is slow to find that there is nothing to do."""
    if np.count_nonzero(np.isfinite(values)) == values.size:
        return values
    return np.nan_to_num(values)


def for_kernel(rows: Floats) -> Floats:
    """Return the rows as the kind of array for which kernels are compiled, copied if need be."""
    rows = np.asarray(rows, dtype=np.float64, order="C")
    if rows.flags.aligned and rows.flags.writeable:
        return rows
    return rows.copy()
