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
from rfm_stream.estimators.scaling import clip
from rfm_stream.jit import kernel

_ONE = 2.0**30
_BLOCK = 256  # points at a time, so that both passes over them hit the cache


class Depths:
    """`order` is 0 for vectors, or the number of rows of the symmetric matrices.

    >>> depths = Depths(size=5, width=1)
    >>> depths.extend(np.array([[0.0], [0.0], [0.0], [10.0], [20.0]]))
    >>> depths.values().round(2)
    array([0.6, 0.6, 0.6, 0.6, 0.2])
    """

    __slots__ = ("_count", "_order", "_points", "_size", "_sums")

    def __init__(self, size: int, width: int, order: int = 0) -> None:
        self._size, self._order = size, order
        self._count = 0  # ever appended; point n is in slot n % size
        self._points = np.empty((width, 0))
        self._sums = np.empty((width, 0))

    @property
    def nbytes(self) -> int:
        return self._points.nbytes + self._sums.nbytes

    def extend(self, points: Floats) -> None:
        """Append points, one a row."""
        if len(points) >= self._size:
            points, self._count = points[-self._size :], 0
        needed = min(self._count + len(points), self._size)
        if needed > self._points.shape[1]:
            capacity = min(needed + needed // 4 + 1, self._size)
            self._points, self._sums = _grown(self._points, capacity), _grown(self._sums, capacity)
        points = np.array(points, dtype=np.float64, order="C")
        _append(self._points, self._sums, self._count, self._size, self._order, points)
        self._count += len(points)

    def values(self) -> Floats:
        """The depth of each point, oldest first."""
        held = min(self._count, self._size)
        depths = np.empty(held)
        _depths(self._sums, (self._count - held) % self._size, self._order, depths)
        return depths


def _grown(array: Floats, capacity: int) -> Floats:
    grown = np.empty((len(array), capacity))
    grown[:, : array.shape[1]] = array
    return grown


@kernel
def _norms(
    points: Floats, start: int, count: int, origin: Floats, order: int, norms: Floats
) -> None:
    """norms[0, i] = ||points[:, start + i] - origin||. Its other rows are scratch."""
    for row in range(order + 1):
        for i in range(count):
            norms[row, i] = 0.0
    if order == 0:
        for k in range(len(points)):
            values, base = points[k, start : start + count], origin[k]
            for i in range(count):
                norms[0, i] += (values[i] - base) * (values[i] - base)
        for i in range(count):
            norms[0, i] = math.sqrt(norms[0, i])
        return
    k = 0
    for row in range(1, order + 1):
        for column in range(1, row + 1):
            values, base = points[k, start : start + count], origin[k]
            for i in range(count):
                norms[row, i] += abs(values[i] - base)
            if column < row:
                for i in range(count):
                    norms[column, i] += abs(values[i] - base)
            k += 1
    for row in range(1, order + 1):
        for i in range(count):
            norms[0, i] = norms[row, i] if norms[row, i] > norms[0, i] else norms[0, i]


@kernel(fastmath={"reassoc", "nsz"})
def _total(whole_numbers: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += whole_numbers[i]
    return total


@kernel
def _pull(
    points: Floats, sums: Floats, held: int, slot: int, sign: float, order: int, work: Floats
) -> None:
    """Add (sign 1) or take away (-1) the unit vectors between one point and all the others."""
    width = len(points)
    origin, own, units = work[-3], work[-2], work[-1]
    for k in range(width):
        origin[k], own[k] = points[k, slot], 0.0
    for start in range(0, held, _BLOCK):
        count = min(_BLOCK, held - start)
        _norms(points, start, count, origin, order, work)
        factors = work[0]
        for i in range(count):
            factors[i] = sign * _ONE / factors[i] if factors[i] > 1e-295 else 0.0
        for k in range(width):
            values, totals = points[k, start : start + count], sums[k, start : start + count]
            base = origin[k]
            for i in range(count):
                units[i] = np.rint((values[i] - base) * factors[i])
                totals[i] -= units[i]
            own[k] += _total(units, count)
    for k in range(width):
        sums[k, slot] = own[k]


@kernel
def _append(points: Floats, sums: Floats, count: int, size: int, order: int, new: Floats) -> None:
    width = len(points)
    work = np.empty((order + 4, max(_BLOCK, width)))
    limit = 1e150 if order == 0 else 1e300  # keeps every norm finite
    for n in range(len(new)):
        slot = (count + n) % size
        if count + n >= size:
            _pull(points, sums, size, slot, -1.0, order, work)
        for k in range(width):
            points[k, slot], sums[k, slot] = clip(new[n, k], limit), 0.0
        _pull(points, sums, min(count + n + 1, size), slot, 1.0, order, work)


@kernel
def _depths(sums: Floats, oldest: int, order: int, depths: Floats) -> None:
    held = len(depths)
    norms, origin = np.empty((order + 1, _BLOCK)), np.zeros(len(sums))
    for start in range(0, held, _BLOCK):
        count = min(_BLOCK, held - start)
        _norms(sums, start, count, origin, order, norms)
        for i in range(count):
            depths[(start + i + held - oldest) % held] = max(0.0, 1.0 - norms[0, i] / _ONE / held)
