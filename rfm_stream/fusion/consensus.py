"""Which stored windows agree with the majority: the heart of the `reweighted` rule.

A task describes each window by a few coordinates, held as (coordinates, windows), oldest first.

1. Each coordinate gets a centre and a scale from its shortest half, widened for as long as values
   lie within three standard deviations. Units then do not matter, nor do 49% of bad values.
   If these form two humps, and the larger is as tight as sampling error allows, it alone counts.
2. The tightest half of the windows is found from two starts: those centres, and the medians.
3. A window is kept if it lies within a few radii of that half, and is far in no one coordinate.

More than half of the windows are always kept.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.scaling import clip
from rfm_stream.estimators.selection import select
from rfm_stream.jit import REORDER_SUMS, kernel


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
def majority_scale(ordered: Floats, noise: float) -> tuple[float, float, float]:
    """Centre and standard deviation of the sorted values that cling to their shortest half.

    The third value is the number of standard deviations from which a value is far.
    """
    size = len(ordered)
    half = size // 2 + 1
    first, shortest = 0, math.inf
    for i in range(size - half + 1):
        if ordered[i + half - 1] - ordered[i] < shortest:
            first, shortest = i, ordered[i + half - 1] - ordered[i]
    # Sums are of (value - base) / unit, which can neither cancel nor overflow.
    base = ordered[first + half // 2]
    least = max(noise, 1e-15 * abs(base))
    unit = clip(max(shortest, least, 1e-290), 1e300)
    widen = tuning.CLING * (1.0 + tuning.SMALL_STORE / size)
    total = squares = 0.0
    low = high = first  # the values summed so far; those wanted are from `first` to `last`
    last = first + half
    while True:
        for start, end in ((first, low), (high, last)):
            for i in range(start, end):
                value = clip((ordered[i] - base) / unit, 1e100)
                total, squares = total + value, squares + value * value
        low, high = first, last
        mean = total / (high - low)
        variance = max(squares - total * mean, 0.0) / max(high - low - 1, 1)
        centre = clip(base + mean * unit, 1.7976931348623157e308)
        deviation = clip(max(math.sqrt(variance) * unit, least), 1e300)
        while first > 0 and centre - ordered[first - 1] <= widen * deviation:
            first -= 1
        while last < size and ordered[last] - centre <= widen * deviation:
            last += 1
        if last - first == high - low:
            break
    far = tuning.FAR_IN_ONE * (1.0 + tuning.SMALL_STORE / size)
    while low > 0 and centre - ordered[low - 1] <= tuning.SPLIT_REACH * far * noise:
        low -= 1
    while high < size and ordered[high] - centre <= tuning.SPLIT_REACH * far * noise:
        high += 1
    fringe = high - low - last + first
    wide = deviation > tuning.SPLIT_FROM * noise or tuning.SPLIT_FRINGE * fringe > size
    if wide and deviation < tuning.SPLIT_UP_TO * noise and size >= tuning.SPLIT_WINDOWS:
        count, middle, scale, gap = larger_group(ordered[low:high], noise)
        apart = gap >= _least_gap(size, count / size, scale / noise) * scale
        tight = scale <= tuning.HUMP_WIDTH * noise
        if tight and apart and not _is_a_tail(ordered[low:high], middle, gap):
            return middle, scale, min(far, max(0.5 * gap / scale, tuning.ASIDE))
    return centre, deviation, far


@kernel
def _least_gap(size: int, share: float, width: float) -> float:
    """How many of the larger group's standard deviations make two groups of one coordinate.

    `share` is that group's part of the store, and `width` its deviation in sampling errors.
    """
    ample = size >= tuning.AMPLE_STORE
    if share < tuning.HUMP_SHARE or (not ample and share > tuning.SKEWED_SHARE):
        return math.inf
    chance = tuning.GAP_CHANCE / math.sqrt(size) + tuning.GAP_CHANCE_FEW / size
    drift = min(max(2.0 * width - tuning.GAP_DRIFT_FROM, 0.0), tuning.GAP_DRIFT)
    gap = tuning.HALVES_APART + chance + drift
    return min(gap, tuning.CLEAR_GAP) if ample and share >= tuning.CLEAR_SHARE else gap


@kernel
def _is_a_tail(ordered: Floats, middle: float, gap: float) -> bool:
    """Whether values clearly thin out from the border to the smaller group: one skewed hump.

    The larger group has the mean `middle`, and the smaller one is `gap` away.
    """
    pull, at_border, at_smaller = 0.0, 0, 0
    for value in ordered:
        pull += (value - middle) / gap
    for value in ordered:
        along = (value - middle) / math.copysign(gap, pull)
        at_border += abs(along - 0.5) <= tuning.BORDER
        at_smaller += abs(along - 1.0) <= tuning.BORDER
    return at_border - at_smaller > tuning.THINNING * math.sqrt(at_border + at_smaller)


@kernel
def larger_group(ordered: Floats, unit: float) -> tuple[int, float, float, float]:
    """Split sorted values into the two groups that differ most (Otsu).

    Returns the larger one's size, mean and standard deviation, and the gap between the means.
    """
    size = len(ordered)
    centre = ordered[0]
    for value in ordered:
        centre += (value - ordered[0]) / size
    total = best = lower = 0.0
    split = 1
    for i in range(1, size):
        total += (ordered[i - 1] - centre) / unit
        between = total * total / (i * (size - i))
        if between > best:
            best, split, lower = between, i, total
    group = ordered[:split] if 2 * split > size else ordered[split:]
    mean = (lower if 2 * split > size else -lower) / len(group)
    squares = 0.0
    for value in group:
        squares += ((value - centre) / unit - mean) ** 2
    scale = max(math.sqrt(squares / len(group)), 1e-3)
    gap = -lower * size / (split * (size - split))
    return len(group), centre + mean * unit, scale * unit, gap * unit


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
    for step in range(tuning.HALF_STEPS):
        _distances_to(scores, centre, distances)
        previous, radius = radius, select(distances, size // 2, scratch)
        if radius >= tuning.HALF_SETTLED * previous or step == tuning.HALF_STEPS - 1:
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
    centre, other, far = np.empty(width), np.empty(width), np.empty(width)
    distances, worst, scratch = np.empty(size), np.empty(size), np.empty(size)
    least_radius, varying = 0.0, 0
    for k in range(width):
        middle, scale, far[k] = majority_scale(ordered[k], noise[k])
        inverse = 1.0 / max(scale, 1e-300)
        for i in range(size):
            scores[k, i] = clip((scores[k, i] - middle) * inverse, 1e100)
        centre[k], other[k] = 0.0, clip((ordered[k, size // 2] - middle) * inverse, 1e100)
        if scale > 0.0:
            least_radius += max(min(noise[k] * inverse, 1.0) ** 2, tuning.LEAST_PART)
        varying += ordered[k, 0] < ordered[k, size - 1]
    radius = _tightest_half(scores, centre, distances, scratch)
    other_radius = _tightest_half(scores, other, distances, scratch)
    if other_radius < radius:
        centre, radius = other, other_radius
    _distances_to(scores, centre, distances)

    few = 1.0 + tuning.SMALL_STORE / size
    radii = (tuning.RADII + tuning.RADII_SPREAD / math.sqrt(max(varying, 1))) * few
    limit = max(radius, tuning.LEAST_RADIUS * least_radius, 1e-6) * radii * radii
    for i in range(size):
        worst[i] = distances[i] / limit
    for k in range(width):
        weight = 1.0 / (far[k] * far[k])
        for i in range(size):
            alone = scores[k, i] * scores[k, i] * weight
            worst[i] = alone if alone > worst[i] else worst[i]
    allowed = max(1.0, select(worst, size // 2, scratch))
    for i in range(size):
        kept[i] = worst[i] <= allowed
    return _newest_depth(scores, other, distances)
