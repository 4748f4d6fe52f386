"""Spatial depth among the last `size` points: 1 - ||mean over j of (t_j - t) / ||t_j - t||||.

Each point keeps the sum of its unit vectors to all others, so an append or an eviction costs one
pass over the points. The sums are fixed-point: whole numbers of 2^-30, which floats add exactly.
An eviction therefore undoes an addition to the bit, and the depths depend only on the points held.

A vector has the Euclidean norm. A symmetric matrix, given as its lower triangle row by row, has
the largest absolute row sum. A zero difference adds nothing.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.numerics import clip
from rfm_stream.jit import kernel, subkernel

_ONE = 2.0**30
_BLOCK = 256  # points at a time, so that both passes over them hit the cache


class Depths:
    """The depths of the last `size` points. `order` is 0 for vectors, or that of the matrices.

    >>> depths = Depths(size=5, width=1)
    >>> depths.extend(np.array([[0.0], [0.0], [0.0], [10.0], [20.0]]))
    >>> depths.values().round(2)
    array([0.6, 0.6, 0.6, 0.6, 0.2])
    """

    __slots__ = ("_count", "_order", "_points", "_size", "_sums")

    def __init__(self, size: int, width: int, order: int = 0) -> None:
        self._size = size
        self._order = order
        self._count = 0  # ever appended; point n is in slot n % size
        # The points and their sums of unit vectors, both as (coordinates, slots).
        self._points = np.empty((width, 0))
        self._sums = np.empty((width, 0))

    @property
    def nbytes(self) -> int:
        return self._points.nbytes + self._sums.nbytes

    def extend(self, points: Floats) -> None:
        """Append points, one a row."""
        if len(points) >= self._size:  # nothing that is held would stay
            points = points[-self._size :]
            self._count = 0
        self._make_room(min(self._count + len(points), self._size))

        points = np.array(points, dtype=np.float64, order="C")
        _append(self._points, self._sums, self._order, self._count, self._size, points)
        self._count += len(points)

    def values(self) -> Floats:
        """Return the depth of each point, oldest first."""
        held = min(self._count, self._size)
        oldest = (self._count - held) % self._size
        depths = np.empty(held)
        _depths(self._sums, oldest, self._order, depths)
        return depths

    def _make_room(self, needed: int) -> None:
        if needed > self._points.shape[1]:
            capacity = min(needed + needed // 4 + 1, self._size)
            self._points = _grown(self._points, capacity)
            self._sums = _grown(self._sums, capacity)


def _grown(array: Floats, capacity: int) -> Floats:
    grown = np.empty((len(array), capacity))
    grown[:, : array.shape[1]] = array
    return grown


@kernel
def _append(points: Floats, sums: Floats, order: int, count: int, size: int, new: Floats) -> None:
    """Append to a ring of `size` slots, which has taken `count` points so far."""
    limit = 1e150 if order == 0 else 1e300  # keeps every norm finite
    for n in range(len(new)):
        slot = (count + n) % size
        if count + n >= size:
            _pull(points, sums, order, size, slot, -1.0)

        for k in range(len(points)):
            points[k, slot] = clip(new[n, k], limit)
            sums[k, slot] = 0.0
        _pull(points, sums, order, min(count + n + 1, size), slot, 1.0)


@subkernel
def _pull(points: Floats, sums: Floats, order: int, held: int, slot: int, sign: float) -> None:
    """Add (sign 1) or take away (-1) the unit vectors between one point and all the others."""
    width = len(points)
    origin = np.empty(width)
    origin_sum = np.empty(width)
    for k in range(width):
        origin[k] = points[k, slot]
        origin_sum[k] = 0.0

    row_sums = np.empty((order, _BLOCK))
    block_norms = np.empty(_BLOCK)
    units = np.empty(_BLOCK)
    for start in range(0, held, _BLOCK):
        count = min(_BLOCK, held - start)
        norms = block_norms[:count]
        _norms(points, start, origin, row_sums, norms)

        factors = norms  # which they replace
        for i in range(count):
            factors[i] = sign * _ONE / norms[i] if norms[i] > 1e-295 else 0.0

        for k in range(width):
            values = points[k, start : start + count]
            totals = sums[k, start : start + count]
            base = origin[k]
            for i in range(count):
                units[i] = np.rint((values[i] - base) * factors[i])
                totals[i] -= units[i]
            origin_sum[k] += _total(units, count)

    for k in range(width):
        sums[k, slot] = origin_sum[k]


@kernel
def _depths(sums: Floats, oldest: int, order: int, depths: Floats) -> None:
    """Fill in the depths, starting from the slot of the `oldest` point."""
    held = len(depths)
    origin = np.empty(len(sums))
    for k in range(len(sums)):
        origin[k] = 0.0

    row_sums = np.empty((order, _BLOCK))
    norms = np.empty(_BLOCK)
    for start in range(0, held, _BLOCK):
        count = min(_BLOCK, held - start)
        _norms(sums, start, origin, row_sums, norms[:count])
        for i in range(count):
            place = (start + i + held - oldest) % held
            depths[place] = max(0.0, 1.0 - norms[i] / _ONE / held)


@subkernel
def _norms(points: Floats, start: int, origin: Floats, row_sums: Floats, norms: Floats) -> None:
    """Set norms[i] = ||points[:, start + i] - origin||.

    `row_sums` is scratch. It has a row for each row of the matrices, and none for vectors.
    """
    count = len(norms)
    order = len(row_sums)
    for i in range(count):
        norms[i] = 0.0

    if order == 0:
        for k in range(len(points)):
            values = points[k, start : start + count]
            base = origin[k]
            for i in range(count):
                norms[i] += (values[i] - base) * (values[i] - base)
        for i in range(count):
            norms[i] = math.sqrt(norms[i])
        return

    k = 0
    for row in range(order):
        for i in range(count):
            row_sums[row, i] = 0.0
        for column in range(row + 1):
            values = points[k, start : start + count]
            base = origin[k]
            for i in range(count):
                row_sums[row, i] += abs(values[i] - base)
            if column < row:  # the entry stands for its mirror image too
                for i in range(count):
                    row_sums[column, i] += abs(values[i] - base)
            k += 1

    for row in range(order):
        for i in range(count):
            norms[i] = row_sums[row, i] if row_sums[row, i] > norms[i] else norms[i]


@subkernel(fastmath={"reassoc", "nsz"})
def _total(whole_numbers: Floats, count: int) -> float:
    """Sum the first `count`. Whole numbers have the same sum in any order."""
    total = 0.0
    for i in range(count):
        total += whole_numbers[i]
    return total
