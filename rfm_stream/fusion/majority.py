"""The centre and scale of the majority of the windows, in one coordinate.

They come from the shortest half of the values, widened for as long as others lie within three
standard deviations. Units then do not matter, nor do 49% of bad values.

A small lasting change makes two humps, which that would take for one. So if the larger hump is as
tight as sampling error allows, it alone counts. `noise` is that error, and values are sorted.
"""

import math
from typing import NamedTuple

from rfm_stream import tuning
from rfm_stream.arrays import Floats
from rfm_stream.estimators.numerics import LARGEST, clip
from rfm_stream.jit import kernel, subkernel


class Majority(NamedTuple):
    centre: float
    deviation: float
    far: float  # the number of standard deviations from which a value is far


class Hump(NamedTuple):
    """The larger of two groups of values."""

    size: int
    mean: float
    deviation: float
    gap: float  # between its mean and that of the other group


class _Run(NamedTuple):
    """The values from `start` to before `end`."""

    start: int
    end: int
    mean: float
    deviation: float


@kernel
def majority_scale(ordered: Floats, noise: float) -> Majority:
    """Describe the majority of these values."""
    size = len(ordered)
    run = _clinging_run(ordered, noise)
    far = tuning.FAR_IN_ONE * (1.0 + tuning.SMALL_STORE / size)
    as_one_hump = Majority(run.mean, run.deviation, far)

    # A second hump may also lie in the fringe, just outside the run.
    reach = tuning.SPLIT_REACH * far * noise
    start = run.start
    end = run.end
    while start > 0 and run.mean - ordered[start - 1] <= reach:
        start -= 1
    while end < size and ordered[end] - run.mean <= reach:
        end += 1
    fringe = (end - start) - (run.end - run.start)

    is_wide = run.deviation > tuning.SPLIT_FROM * noise or tuning.SPLIT_FRINGE * fringe > size
    may_be_two = is_wide and run.deviation < tuning.SPLIT_UP_TO * noise
    if size < tuning.SPLIT_WINDOWS or not may_be_two:
        return as_one_hump

    near = ordered[start:end]
    hump = larger_group(near, noise)
    least_gap = _least_gap(size, hump.size / size, hump.deviation / noise)
    is_apart = hump.gap >= least_gap * hump.deviation
    is_tight = hump.deviation <= tuning.HUMP_WIDTH * noise
    if not is_apart or not is_tight or _is_a_tail(near, hump.mean, hump.gap):
        return as_one_hump

    halfway = 0.5 * hump.gap / hump.deviation
    return Majority(hump.mean, hump.deviation, min(far, max(halfway, tuning.ASIDE)))


@subkernel
def _clinging_run(ordered: Floats, noise: float) -> _Run:
    """Find the shortest half of the values, and widen it for as long as others cling to it."""
    size = len(ordered)
    half = size // 2 + 1
    start = 0
    shortest = math.inf
    for i in range(size - half + 1):
        length = ordered[i + half - 1] - ordered[i]
        if length < shortest:
            start = i
            shortest = length
    end = start + half

    # Sums are of (value - base) / unit, which can neither cancel nor overflow.
    base = ordered[start + half // 2]
    least_deviation = max(noise, 1e-15 * abs(base))
    unit = clip(max(shortest, least_deviation, 1e-290), 1e300)
    cling = tuning.CLING * (1.0 + tuning.SMALL_STORE / size)
    total = 0.0
    squares = 0.0
    summed_start = start
    summed_end = start
    while True:
        for first, last in ((start, summed_start), (summed_end, end)):
            for i in range(first, last):
                value = clip((ordered[i] - base) / unit, 1e100)
                total += value
                squares += value * value
        summed_start = start
        summed_end = end

        count = end - start
        mean = total / count
        variance = max(squares - total * mean, 0.0) / max(count - 1, 1)
        centre = clip(base + mean * unit, LARGEST)
        deviation = clip(max(math.sqrt(variance) * unit, least_deviation), 1e300)

        while start > 0 and centre - ordered[start - 1] <= cling * deviation:
            start -= 1
        while end < size and ordered[end] - centre <= cling * deviation:
            end += 1
        if end - start == count:
            return _Run(start, end, centre, deviation)


@subkernel
def larger_group(ordered: Floats, unit: float) -> Hump:
    """Split the values into the two groups that differ most (Otsu), and describe the larger."""
    size = len(ordered)
    centre = ordered[0]
    for i in range(size):
        centre += (ordered[i] - ordered[0]) / size

    # Offsets are from that centre, in `unit`. So those of the two groups have opposite sums.
    split = 1
    lower_sum = 0.0
    best_between = 0.0
    total = 0.0
    for i in range(1, size):
        total += (ordered[i - 1] - centre) / unit
        between = total * total / (i * (size - i))
        if between > best_between:
            split = i
            lower_sum = total
            best_between = between

    if 2 * split > size:
        group = ordered[:split]
        mean = lower_sum / len(group)
    else:
        group = ordered[split:]
        mean = -lower_sum / len(group)

    squares = 0.0
    for i in range(len(group)):
        squares += ((group[i] - centre) / unit - mean) ** 2
    deviation = max(math.sqrt(squares / len(group)), 1e-3)
    gap = -lower_sum * size / (split * (size - split))
    return Hump(len(group), centre + mean * unit, deviation * unit, gap * unit)


@subkernel
def _least_gap(size: int, share: float, width: float) -> float:
    """Return how many of the larger group's standard deviations make two groups of one coordinate.

    `share` is that group's part of the store, and `width` its deviation in sampling errors.
    """
    is_ample = size >= tuning.AMPLE_STORE
    if share < tuning.HUMP_SHARE or (not is_ample and share > tuning.SKEWED_SHARE):
        return math.inf

    chance = tuning.GAP_CHANCE / math.sqrt(size) + tuning.GAP_CHANCE_FEW / size
    drift = min(max(2.0 * width - tuning.GAP_DRIFT_FROM, 0.0), tuning.GAP_DRIFT)
    gap = tuning.HALVES_APART + chance + drift
    if is_ample and share >= tuning.CLEAR_SHARE:
        return min(gap, tuning.CLEAR_GAP)
    return gap


@subkernel
def _is_a_tail(ordered: Floats, mean: float, gap: float) -> bool:
    """Return whether the values clearly thin out from the border to the smaller group.

    They are then one skewed hump. The larger group has this `mean`, and the smaller is `gap` away.
    """
    pull = 0.0
    for i in range(len(ordered)):
        pull += (ordered[i] - mean) / gap
    towards_smaller = math.copysign(gap, pull)

    at_border = 0
    at_smaller = 0
    for i in range(len(ordered)):
        along = (ordered[i] - mean) / towards_smaller
        if abs(along - 0.5) <= tuning.BORDER:
            at_border += 1
        if abs(along - 1.0) <= tuning.BORDER:
            at_smaller += 1
    return at_border - at_smaller > tuning.THINNING * math.sqrt(at_border + at_smaller)
