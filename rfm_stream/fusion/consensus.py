"""Which stored windows agree with the majority: the heart of the `reweighted` rule.

A task describes each window by a few coordinates, held as (coordinates, windows), oldest first.

1. Each coordinate gets a centre and a scale from its shortest half, widened for as long as values
   lie within three standard deviations. Units then do not matter, nor do 49% of bad values.
2. The tightest half of the windows is found from two starts: those centres, and the medians.
3. A window is kept if it lies within a few radii of that half, and is far in no one coordinate.

More than half of the windows are always kept.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.scaling import clip
from rfm_stream.estimators.selection import select
from rfm_stream.jit import REORDER_SUMS, kernel

_WIDEN = 3.0
_FAR_IN_ONE = 5.5


class Consensus(NamedTuple):
    kept: Flags  # a flag a window
    scores: Floats  # (coordinates, windows): standard deviations from the majority's centre
    depth: float  # spatial depth of the newest window, in those units


def find_consensus(coordinates: Floats, noise: Floats) -> Consensus:
    """`coordinates` is finite and C-contiguous, and is overwritten by the scores.

    `noise` is the least standard deviation of each coordinate among good windows: its sampling
    error where that is known, or 0. It steadies a store of few windows.

    >>> find_consensus(np.array([[1.0, 1.2, 50.0, 0.9, 1.1]]), np.zeros(1)).kept
    array([ True,  True, False,  True,  True])
    """
    kept = np.empty(coordinates.shape[1], dtype=np.bool_)
    ordered = coordinates.copy()
    ordered.sort()
    return Consensus(kept, coordinates, judge(coordinates, ordered, noise, kept))


@kernel
def majority_scale(ordered: Floats, noise: float) -> tuple[float, float]:
    """Mean and standard deviation of the sorted values that cling to their shortest half."""
    size = len(ordered)
    half = size // 2 + 1
    low, shortest = 0, math.inf
    for i in range(size - half + 1):
        if ordered[i + half - 1] - ordered[i] < shortest:
            low, shortest = i, ordered[i + half - 1] - ordered[i]
    base = ordered[low + half // 2]
    unit = clip(max(shortest, noise, 1e-15 * abs(base), 1e-290), 1e300)
    widen = _WIDEN * (1.0 + 4.0 / size)
    total = squares = mean = deviation = 0.0
    high, reach = low, math.inf
    while True:
        before = high - low
        while high < size and (high - low < half or (ordered[high] - base) / unit - mean <= reach):
            value = clip((ordered[high] - base) / unit, 1e100)
            total, squares, high = total + value, squares + value * value, high + 1
            if before == 0 and high - low == half:
                break
        while before > 0 and low > 0 and mean - (ordered[low - 1] - base) / unit <= reach:
            value = clip((ordered[low - 1] - base) / unit, 1e100)
            total, squares, low = total + value, squares + value * value, low - 1
        count = high - low
        if count == before:
            return base + mean * unit, clip(deviation * unit, 1e300)
        mean = total / count
        deviation = math.sqrt(max(squares - total * mean, 0.0) / max(count - 1, 1))
        deviation = max(deviation, noise / unit, 1e-15 * abs(base) / unit)
        reach = widen * deviation


@kernel(fastmath=REORDER_SUMS)
def _distances_to(scores: Floats, centre: Floats, distances: Floats) -> None:
    for i in range(len(distances)):
        distances[i] = 0.0
    for k in range(len(scores)):
        base = centre[k]
        for i in range(len(distances)):
            distances[i] += (scores[k, i] - base) * (scores[k, i] - base)


@kernel(fastmath=REORDER_SUMS)
def _tightest_half(scores: Floats, centre: Floats, distances: Floats, scratch: Floats) -> float:
    """Move `centre` to the mean of its nearest half, a few times. Returns the squared radius."""
    size = len(distances)
    radius = math.inf
    for step in range(6):
        _distances_to(scores, centre, distances)
        previous, radius = radius, select(distances, size // 2, scratch)
        if radius >= 0.95 * previous or step == 5:
            break
        count = 0
        for i in range(size):
            count += distances[i] <= radius
        for k in range(len(scores)):
            total = 0.0
            for i in range(size):
                value = scores[k, i]
                total += value if distances[i] <= radius else 0.0
            centre[k] = total / count
    return radius


@kernel(fastmath=REORDER_SUMS)
def _newest_depth(scores: Floats, newest: Floats, weights: Floats) -> float:
    size = len(weights)
    for k in range(len(scores)):
        newest[k] = scores[k, size - 1]
    _distances_to(scores, newest, weights)
    for i in range(size):
        weights[i] = 1.0 / math.sqrt(weights[i]) if weights[i] > 0.0 else 0.0
    length = 0.0
    for k in range(len(scores)):
        pull, base = 0.0, newest[k]
        for i in range(size):
            pull += (scores[k, i] - base) * weights[i]
        length += pull * pull
    return max(0.0, 1.0 - math.sqrt(length) / size)


@kernel
def judge(scores: Floats, ordered: Floats, noise: Floats, kept: Flags) -> float:
    """`find_consensus`, given the coordinates also sorted. Returns the newest window's depth."""
    width, size = scores.shape
    centre, other = np.empty(width), np.empty(width)
    distances, worst, scratch = np.empty(size), np.empty(size), np.empty(size)
    least_radius, varying = 0.0, 0
    for k in range(width):
        middle, scale = majority_scale(ordered[k], noise[k])
        inverse = 1.0 / max(scale, 1e-300)
        for i in range(size):
            scores[k, i] = clip((scores[k, i] - middle) * inverse, 1e100)
        centre[k], other[k] = 0.0, clip((ordered[k, size // 2] - middle) * inverse, 1e100)
        least_radius += max(min(noise[k] * inverse, 1.0) ** 2, 0.1) if scale > 0.0 else 0.0
        varying += ordered[k, 0] < ordered[k, size - 1]
    radius = _tightest_half(scores, centre, distances, scratch)
    other_radius = _tightest_half(scores, other, distances, scratch)
    if other_radius < radius:
        centre, radius = other, other_radius
    _distances_to(scores, centre, distances)

    few = 1.0 + 4.0 / size  # the scales of a small store are uncertain
    radii = (1.5 + 4.0 / math.sqrt(max(varying, 1))) * few
    limit = max(radius, 0.5 * least_radius, 1e-6) * radii * radii
    for i in range(size):
        worst[i] = distances[i] / limit
    weight = 1.0 / (_FAR_IN_ONE * few) ** 2
    for k in range(width):
        for i in range(size):
            alone = scores[k, i] * scores[k, i] * weight
            worst[i] = alone if alone > worst[i] else worst[i]
    allowed = max(1.0, select(worst, size // 2, scratch))
    for i in range(size):
        kept[i] = worst[i] <= allowed
    return _newest_depth(scores, other, distances)
