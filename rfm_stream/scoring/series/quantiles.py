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


@kernel
def _median_of_rows(rows: Floats, fewest: int, ordered: Floats, out: Floats) -> None:
    """An insertion sort of all columns at once has no branch, and so uses the vector units."""
    for i in range(len(rows)):
        row, new = rows[i], ordered[i]
        for c in range(len(out)):
            x = row[c]
            new[c] = x if x == x else math.inf
            out[c] += x == x
        for k in range(i):
            old = ordered[k]
            for c in range(len(out)):
                a, b = old[c], new[c]
                old[c], new[c] = (a if a < b else b), (b if a < b else a)
    for c in range(len(out)):
        n = int(out[c])
        out[c] = (ordered[(n - 1) // 2, c] + ordered[n // 2, c]) / 2 if n >= fewest else math.nan


def median_over(stack: Floats, fewest: int = 1) -> Floats:
    """Along the first axis, which is short. NaN where it has under `fewest` values."""
    out = np.zeros(stack.shape[1:])
    rows = np.ascontiguousarray(stack).reshape(len(stack), out.size)
    _median_of_rows(rows, fewest, np.empty_like(rows), out.reshape(-1))
    return out
