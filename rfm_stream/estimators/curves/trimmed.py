"""The paper's impartial trimmed mean of the operators W_i = x_i x_i' (its Steps 1 to 4).

Of all balls around a W_i that hold r = floor((1 - trim) n) + 1 operators, take the smallest, and
average those r. Here ||W_i - W_j||^2 = |x_i|^4 + |x_j|^4 - 2 <x_i, x_j>^2. The paper assumes a mean
of zero, so the curves are first centred on their trimmed mean: trimmed k-means with k = 1.

No n x n matrix is held. A candidate is dropped once too many curves lie outside the best ball so
far, which is soon, because it meets the largest curves first.
"""

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.concentration import (
    MOST_STEPS,
    concentrate,
    copy_row,
    tamed,
    transposed,
    typical_unit,
    untame,
    variable,
)
from rfm_stream.estimators.curves.operator import save
from rfm_stream.estimators.curves.subspace import inner, products
from rfm_stream.estimators.selection import median, select
from rfm_stream.jit import kernel

NAME = "trimmed"
TASK = "curves"
DESCRIPTION = "the paper's impartial trimmed covariance operator"
BREAKDOWN = "--trim"
DEFAULT_TRIM = 0.25
_BLOCK = 64


@kernel
def _centre(curves: Floats, keep: int) -> Floats:
    """Subtract the trimmed mean, found from the pointwise median, and return it as one row."""
    count, length = curves.shape
    centre, values, scratch = np.empty((1, length)), np.empty(count), np.empty(count)
    for j in range(length):
        for i in range(count):
            values[i] = curves[i, j]
        centre[0, j] = median(values, scratch)
    labels = np.empty(count, dtype=np.int64)
    concentrate(curves, transposed(curves), centre, keep, variable(MOST_STEPS), labels)
    for i in range(count):
        for j in range(length):
            curves[i, j] -= centre[0, j]
    return centre


@kernel
def _roughly_falling(sizes: Floats) -> Ints:
    """An order of the curves by eighths of their size, largest first."""
    count = len(sizes)
    order, scratch, done, above = np.empty(count, dtype=np.int64), np.empty(count), 0, np.inf
    for eighth in range(7, -1, -1):
        least = select(sizes, eighth * count // 8, scratch)
        for i in range(count):
            if least <= sizes[i] < above:
                order[done] = i
                done += 1
        above = least
    return order


@kernel
def _squares_from(curves: Floats, sizes: Floats, candidate: int, squares: Floats) -> None:
    """Step 1 for one candidate. `sizes` are the |x|^4."""
    inners = products(curves[candidate : candidate + 1], curves)
    for i in range(len(curves)):
        squares[i] = sizes[candidate] + sizes[i] - 2.0 * inners[0, i] ** 2


@kernel
def _contenders(curves: Floats, sizes: Floats, start: int, spare: int, radius: float) -> Ints:
    """Those of a block of candidates with at most `spare` curves beyond the squared `radius`."""
    alive, outside = np.empty(_BLOCK, dtype=np.int64), np.zeros(_BLOCK)
    count, block = min(_BLOCK, len(curves) - start), np.empty((_BLOCK, curves.shape[1]))
    for c in range(count):
        alive[c] = start + c
        copy_row(curves, start + c, block, c)
    for first in range(0, len(curves), 2 * _BLOCK):
        others = sizes[first : first + 2 * _BLOCK]
        inners, left = products(block[:count], curves[first : first + 2 * _BLOCK]), 0
        for c in range(count):
            own, beyond = sizes[alive[c]], 0
            for i in range(len(others)):
                beyond += own + others[i] - 2.0 * inners[c, i] ** 2 > radius
            if outside[c] + beyond <= spare:
                alive[left], outside[left] = alive[c], outside[c] + beyond
                copy_row(block, c, block, left)
                left += 1
        count = left
        if count == 0:
            break
    return alive[:count]


@kernel
def _tightest_ball(centred: Floats, keep: int, kept: Flags) -> None:
    count = len(centred)
    sizes, squares, scratch = np.empty(count), np.empty(count), np.empty(count)
    for i in range(count):
        squares[i] = inner(centred, i, centred, i) ** 2
    order, curves = _roughly_falling(squares), np.empty(centred.shape)
    for i in range(count):
        copy_row(centred, order[i], curves, i)
        sizes[i] = squares[order[i]]
    best, radius = variable(0), np.inf
    for start in range((count - 1) // _BLOCK * _BLOCK, -1, -_BLOCK):  # small curves tend to win
        slack = 1.0 + 1e-12  # products of a block may round differently
        for candidate in _contenders(curves, sizes, start, count - keep, radius * slack):
            _squares_from(curves, sizes, candidate, squares)
            reach = select(squares, keep - 1, scratch)
            if reach < radius or (reach == radius and order[candidate] < order[best]):
                best, radius = candidate, reach
    _squares_from(curves, sizes, best, squares)
    for i in range(count):
        kept[order[i]] = squares[i] < radius
        keep -= squares[i] < radius
    for i in range(count):
        if squares[i] == radius and keep > 0:
            kept[order[i]], keep = True, keep - 1


@kernel
def estimate(windows: Floats, trim: float, estimates: Floats) -> None:
    count = windows.shape[1]
    keep = min(count, int((1.0 - trim) * count + 1e-9) + 1)
    kept = np.empty(count, dtype=np.bool_)
    for w in range(len(windows)):
        unit = typical_unit(windows[w])
        curves = tamed(windows[w], unit)
        untame(_centre(curves, keep), unit, estimates[w])
        _tightest_ball(curves, keep, kept)
        save(windows[w], kept, variable(0), estimates[w])
