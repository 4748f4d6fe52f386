"""Order statistics without sorting. Values are finite, and are left as they are.

Counting the values below a pivot uses the vector units and moving values does not. So each round
tries several pivots by counting alone, then moves the few values that lie between the best two.
"""

import math

from rfm_stream.arrays import Floats
from rfm_stream.jit import kernel

_STRIDE = 0.6180339887498949  # spreads the pivots evenly, also over sorted or periodic values


@kernel
def count_up_to(values: Floats, size: int, limit: float) -> int:
    """How many of the first `size` values are at most `limit`."""
    count = 0
    for i in range(size):
        count += values[i] <= limit
    return count


@kernel(inline="always")
def _ranks(values: Floats, size: int, pivot: float) -> tuple[int, int]:
    below = up_to = 0
    for i in range(size):
        below += values[i] < pivot
        up_to += values[i] <= pivot
    return below, up_to


@kernel
def select(values: Floats, rank: int, scratch: Floats) -> float:
    """The value at `rank`, from 0, of `values` sorted. `scratch` is at least as long."""
    size = len(values)
    source = values
    while size > 0:
        low, high = -math.inf, math.inf
        first, last = 0, size
        place = 0.5
        for _ in range(size // 8 + 1):
            pivot = source[int(place * size)]
            place += _STRIDE
            place -= place >= 1.0
            if low < pivot < high:
                below, up_to = _ranks(source, size, pivot)
                if rank < below:
                    high, last = pivot, below
                elif rank >= up_to:
                    low, first = pivot, up_to
                else:
                    return pivot
                if (last - first) * 12 < size:
                    break
        kept = 0
        for i in range(size):
            value = source[i]
            scratch[kept & 0x7FFFFFFFFFFF] = value  # the mask spares a test for a negative index
            kept += (low < value) & (value < high)
        if kept == size:  # only NaN or infinity could do this
            break
        source, size, rank = scratch, kept, rank - first
    return math.inf


@kernel
def median(values: Floats, scratch: Floats) -> float:
    """The middle value, or the mean of the middle two."""
    size = len(values)
    lower = select(values, (size - 1) // 2, scratch)
    if count_up_to(values, size, lower) > size // 2:
        return lower
    upper = math.inf
    for i in range(size):
        upper = min(upper, values[i] if values[i] > lower else math.inf)
    return 0.5 * lower + 0.5 * upper
