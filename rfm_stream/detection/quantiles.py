"""Quantiles of many short lists at once, without their NaNs."""

import math

from rfm_stream.arrays import Floats
from rfm_stream.estimators.selection import count_up_to, select
from rfm_stream.jit import subkernel


@subkernel
def ranked(ordered: Floats, share: float) -> float:
    """The quantile of a sorted list, whose NaNs come last. NaN if it has nothing else."""
    last = len(ordered) - 1
    while last >= 0 and ordered[last] != ordered[last]:
        last -= 1
    if last < 0:
        return math.nan
    below = int(last * share)
    least, most = ordered[below], ordered[below + (below < last)]
    return least + (last * share - below) * (most - least)


@subkernel
def quantile(values: Floats, share: float, scratch: Floats) -> float:
    """As `ranked`, of one long list in any order. `scratch` has two rows as long."""
    present, count = scratch[0], 0
    for value in values:
        present[count & 0xFFFFFFFF] = value  # the mask spares a test for a negative index
        count += value == value
    if not count:
        return math.nan
    below = int((count - 1) * share)
    least = most = select(present[:count], below, scratch[1])
    if count_up_to(present, count, least) == below + 1 < count:
        most = math.inf
        for i in range(count):
            most = min(most, present[i] if present[i] > least else math.inf)
    return least + ((count - 1) * share - below) * (most - least)
