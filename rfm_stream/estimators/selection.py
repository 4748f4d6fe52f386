"""Order statistics without sorting. The values are finite, and are left as they are.

Counting the values below a pivot uses the vector units, and moving values does not. So each round
tries several pivots by counting alone, then moves the few values that lie between the best two.
"""

import math

from rfm_stream.arrays import Floats
from rfm_stream.estimators.numerics import GOLDEN_RATIO
from rfm_stream.jit import subkernel

_NOT_NEGATIVE = 0x7FFFFFFFFFFF  # masking an index with this spares numba's test for a negative one


@subkernel
def count_up_to(values: Floats, size: int, limit: float) -> int:
    """Count how many of the first `size` values are at most `limit`."""
    count = 0
    for i in range(size):
        if values[i] <= limit:
            count += 1
    return count


@subkernel
def select(values: Floats, rank: int, scratch: Floats) -> float:
    """Return what `sorted(values)[rank]` would be. `scratch` is at least as long as `values`."""
    size = len(values)
    source = values
    while size > 0:
        # The answer lies strictly between `low` and `high`, among the ranks `first` to `last`.
        low = -math.inf
        high = math.inf
        first = 0
        last = size

        place = 0.5
        for _ in range(size // 8 + 1):
            pivot = source[int(place * size)]
            place += GOLDEN_RATIO  # spreads the pivots evenly, also over sorted or periodic values
            if place >= 1.0:
                place -= 1.0
            if not low < pivot < high:
                continue

            below = 0
            up_to = 0
            for i in range(size):
                below += source[i] < pivot  # without a branch, for the vector units
                up_to += source[i] <= pivot

            if rank < below:
                high = pivot
                last = below
            elif rank >= up_to:
                low = pivot
                first = up_to
            else:
                return pivot
            if (last - first) * 12 < size:
                break

        # Every value is stored, and one that is not wanted is overwritten by the next. A branch
        # here could not be predicted.
        moved = 0
        for i in range(size):
            value = source[i]
            scratch[moved & _NOT_NEGATIVE] = value
            moved += (low < value) & (value < high)
        if moved == size:  # only NaN or infinity could do this
            break

        source = scratch
        size = moved
        rank -= first
    return math.inf


@subkernel
def median(values: Floats, scratch: Floats) -> float:
    """Return the middle value, or the mean of the middle two."""
    size = len(values)
    lower = select(values, (size - 1) // 2, scratch)
    if count_up_to(values, size, lower) > size // 2:
        return lower

    upper = math.inf
    for i in range(size):
        candidate = values[i] if values[i] > lower else math.inf
        upper = min(upper, candidate)
    return 0.5 * lower + 0.5 * upper
