"""Sorts eight short lists at once, each in a lane, by Batcher's merge exchange.

Which entries it compares depends only on their number, so it takes no branch on their values.
"""

import math
from functools import cache

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.jit import subkernel
from rfm_stream.jit.lanes import (
    LANES,
    Lanes,
    first_aligned,
    high,
    lanes_of,
    load,
    low,
    store,
    where,
)


@cache
def network(size: int) -> Ints:
    """The pairs to put in order, one after the other.

    >>> network(3).tolist()
    [[0, 2], [0, 1], [1, 2]]
    """
    pairs = []
    top = bit = 1 << max(size - 1, 1).bit_length() - 1
    while bit:
        apart, wanted, half = bit, 0, top
        while apart:
            pairs += [(i, i + apart) for i in range(size - apart) if i & bit == wanted]
            apart, wanted, half = half - bit, bit, half // 2
        bit //= 2
    return np.array(pairs, np.int64).reshape(-1, 2)


@subkernel
def room_for(rows: int) -> Floats:
    room = np.empty((rows + 1) * LANES)
    return room[first_aligned(room) :]


@subkernel
def sort_lanes(lists: Floats, runs: int, size: int, pairs: Ints) -> None:
    """Several runs of `size` rows, so that the CPU need not wait for one. NaN and infinity come
    last, as NaN."""
    for row in range(runs * size):
        store(lists, row, low(load(lists, row), math.inf))
    for at in range(len(pairs)):
        first, second = pairs[at, 0], pairs[at, 1]
        for _ in range(runs):
            a, b = load(lists, first), load(lists, second)
            store(lists, first, low(a, b))
            store(lists, second, high(b, a))
            first, second = first + size, second + size
    for row in range(runs * size):
        store(lists, row, where(load(lists, row) < math.inf, load(lists, row), math.nan))


@subkernel
def middle_of(ordered: Floats, size: int, fewest: int) -> Lanes:
    """The median of a sorted run, or NaN where it has fewer values."""
    median = lanes_of(math.nan)
    for count in range(fewest, size + 1):
        last, middle = load(ordered, count - 1), load(ordered, (count - 1) // 2)
        median = where(last == last, middle + load(ordered, count // 2), median)
    return median / 2.0
