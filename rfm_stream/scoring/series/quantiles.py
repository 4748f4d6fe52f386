"""Quantiles of many short lists at once, without their NaNs."""

import math

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.jit import kernel


@kernel
def ranked(ordered: Floats, share: float) -> float:
    """The quantile of a sorted list, whose NaNs come last. NaN if it has nothing else."""
    last = len(ordered) - 1
    while last >= 0 and ordered[last] != ordered[last]:
        last -= 1
    if last < 0:
        return math.nan
    below = int(last * share)
    low, high = ordered[below], ordered[below + (below < last)]
    return low + (last * share - below) * (high - low)


@kernel
def _rank_each(ordered: Floats, share: float, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = ranked(ordered[i], share)


def quantile(values: Floats, share: float = 0.5) -> Floats:
    """Along the last axis. `numpy.nanquantile` loops in Python, and is a hundred times slower."""
    ordered = np.array(values, order="C")
    ordered.sort()
    out = np.empty(values.shape[:-1])
    _rank_each(ordered.reshape(out.size, values.shape[-1]), share, out.reshape(-1))
    return out
