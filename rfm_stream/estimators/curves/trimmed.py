"""The paper's impartial trimmed mean of the operators W_i = x_i x_i' (its Steps 1 to 4).

Of all balls around a W_i that hold r = floor((1 - trim) n) + 1 operators, take the smallest, and
average those r. Here ||W_i - W_j||^2 = |x_i|^4 + |x_j|^4 - 2 <x_i, x_j>^2, and |x_i|^4 is called a
curve's `size`. The paper assumes a mean of zero, so the curves are first centred on their trimmed
mean: trimmed k-means with k = 1.

No n x n matrix is held. A candidate is dropped once too many curves lie outside the best ball so
far, which is soon, because it meets the largest curves first.
"""

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.clusters.concentration import (
    MOST_STEPS,
    concentrate,
    copy_row,
    tamed,
    transposed,
    typical_unit,
    untame,
)
from rfm_stream.estimators.curves.operator import core_size, save
from rfm_stream.estimators.curves.subspace import inner, products
from rfm_stream.estimators.numerics import variable
from rfm_stream.estimators.selection import median, select
from rfm_stream.jit import kernel, subkernel

NAME = "trimmed"
TASK = "curves"
DESCRIPTION = "the paper's impartial trimmed covariance operator"
BREAKDOWN = "--trim"
DEFAULT_TRIM = 0.25

_BLOCK = 64  # candidates that are tried together
_BLOCK_SLACK = 1.0 + 1e-12  # the products of a block may round differently from those of one curve


@kernel
def estimate(windows: Floats, trim: float, estimates: Floats) -> None:
    """Estimate each of (windows, curves, points) into the first floats of a row of `estimates`."""
    count = windows.shape[1]
    keep = core_size(count, trim)
    kept = np.empty(count, dtype=np.bool_)
    for w in range(len(windows)):
        unit = typical_unit(windows[w])
        curves = tamed(windows[w], unit)
        mean = _centre(curves, keep)
        untame(mean, unit, estimates[w])
        _tightest_ball(curves, keep, kept)
        save(windows[w], kept, variable(0), estimates[w])


@subkernel
def _centre(curves: Floats, keep: int) -> Floats:
    """Subtract the trimmed mean, which is found from the pointwise median, and return it."""
    count, length = curves.shape
    centres = np.empty((1, length))
    mean = centres[0]
    values = np.empty(count)
    scratch = np.empty(count)
    for j in range(length):
        for i in range(count):
            values[i] = curves[i, j]
        mean[j] = median(values, scratch)

    labels = np.empty(count, dtype=np.int64)
    concentrate(curves, transposed(curves), centres, keep, variable(MOST_STEPS), labels)

    for i in range(count):
        for j in range(length):
            curves[i, j] -= mean[j]
    return mean


@subkernel
def _tightest_ball(centred: Floats, keep: int, kept: Flags) -> None:
    """Mark as kept the `keep` curves in the smallest ball that holds so many."""
    count = len(centred)
    unordered_sizes = np.empty(count)
    for i in range(count):
        unordered_sizes[i] = inner(centred, i, centred, i) ** 2

    order = _roughly_falling(unordered_sizes)
    curves = np.empty(centred.shape)
    sizes = np.empty(count)
    for i in range(count):
        copy_row(centred, order[i], curves, i)
        sizes[i] = unordered_sizes[order[i]]

    # Small curves tend to win, so the last block is tried first. Radii are squared.
    squares = np.empty(count)
    scratch = np.empty(count)
    best = variable(0)
    best_radius = np.inf
    last_block = (count - 1) // _BLOCK * _BLOCK
    for start in range(last_block, -1, -_BLOCK):
        contenders = _contenders(curves, sizes, start, count - keep, best_radius * _BLOCK_SLACK)
        for candidate in contenders:
            _squares_from(curves, sizes, candidate, squares)
            radius = select(squares, keep - 1, scratch)
            wins_a_tie = radius == best_radius and order[candidate] < order[best]
            if radius < best_radius or wins_a_tie:
                best = candidate
                best_radius = radius

    # Keep all curves inside the ball, and as many on its edge as there is room for.
    _squares_from(curves, sizes, best, squares)
    room = keep
    for i in range(count):
        is_inside = squares[i] < best_radius
        kept[order[i]] = is_inside
        if is_inside:
            room -= 1
    for i in range(count):
        if squares[i] == best_radius and room > 0:
            kept[order[i]] = True
            room -= 1


@subkernel
def _roughly_falling(sizes: Floats) -> Ints:
    """Order the curves by eighths of their size, the largest first."""
    count = len(sizes)
    order = np.empty(count, dtype=np.int64)
    scratch = np.empty(count)
    placed = 0
    above = np.inf
    for eighth in range(7, -1, -1):
        least = select(sizes, eighth * count // 8, scratch)
        for i in range(count):
            if least <= sizes[i] < above:
                order[placed] = i
                placed += 1
        above = least
    return order


@subkernel
def _squares_from(curves: Floats, sizes: Floats, candidate: int, squares: Floats) -> None:
    """Fill in the squared distances from one curve's operator to all: the paper's Step 1."""
    inners = products(curves[candidate : candidate + 1], curves)
    for i in range(len(curves)):
        squares[i] = sizes[candidate] + sizes[i] - 2.0 * inners[0, i] ** 2


@subkernel
def _contenders(curves: Floats, sizes: Floats, start: int, spare: int, radius: float) -> Ints:
    """Return those of a block of candidates with at most `spare` curves beyond `radius`."""
    # The first `count` entries of these describe the candidates that are still in the race.
    count = min(_BLOCK, len(curves) - start)
    candidates = np.empty(_BLOCK, dtype=np.int64)
    outside = np.empty(_BLOCK, dtype=np.int64)
    block = np.empty((_BLOCK, curves.shape[1]))
    for c in range(count):
        candidates[c] = start + c
        outside[c] = 0
        copy_row(curves, start + c, block, c)

    for first in range(0, len(curves), 2 * _BLOCK):
        last = first + 2 * _BLOCK
        other_sizes = sizes[first:last]
        inners = products(block[:count], curves[first:last])

        survivors = 0
        for c in range(count):
            size = sizes[candidates[c]]
            beyond = outside[c]
            for i in range(len(other_sizes)):
                if size + other_sizes[i] - 2.0 * inners[c, i] ** 2 > radius:
                    beyond += 1
            if beyond <= spare:
                candidates[survivors] = candidates[c]
                outside[survivors] = beyond
                copy_row(block, c, block, survivors)
                survivors += 1

        count = survivors
        if count == 0:
            break
    return candidates[:count]
