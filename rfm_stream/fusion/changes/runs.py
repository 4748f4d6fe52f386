"""The test of a run of eight blocks, whose scores are held as (coordinates, blocks).

A run has moved if its mean is beyond the limit, in one coordinate or in those of one aspect
together. The move must also have *lasted*: all blocks but one lie at least half as far that way.
So a burst is no change, however far out it is.
"""

import math

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats
from rfm_stream.fusion.changes.reference import RunLimits
from rfm_stream.jit import kernel, subkernel

NONE = -1
_CLIP = 4.0  # sd: among many small moves, one wild score must not decide
_LEAST_VARIANCE = 0.1  # of a run, or scores that are all but constant would seem very precise


@kernel
def first_moved_run(scores: Floats, limits: RunLimits, means: Floats) -> tuple[int, int]:
    """Return where the first run that has moved begins, and its aspect. Or return NONE twice.

    `means` are left as that run's mean scores.
    """
    width, blocks = scores.shape
    along = np.empty(tuning.RUN)
    for first in range(blocks - tuning.RUN + 1):
        for k in range(width):
            means[k] = _middle_mean(scores[k, first : first + tuning.RUN])

        start = 0
        for aspect in range(len(limits.aspect_ends)):
            end = limits.aspect_ends[aspect]
            for k in range(start, end):
                if _has_moved_alone(scores[k, first : first + tuning.RUN], means[k], limits, k):
                    return first, aspect
            between, within = _sums_of_squares(scores, first, means, limits, aspect)
            if between > limits.most_ratios[aspect] * within:
                _project(scores[start:end], first, limits.shared_errors[aspect] * within, along)
                if _middle_mean(along) > 0.0 and _has_lasted(along):
                    return first, aspect
            start = end
    return NONE, NONE


@subkernel
def _has_moved_alone(run: Floats, mean: float, limits: RunLimits, k: int) -> bool:
    is_far = abs(mean) > limits.single * limits.errors[k]
    is_new = not limits.lows[k] <= 0.5 * mean <= limits.highs[k]
    return is_far and is_new and _has_lasted(run)


@subkernel
def _sums_of_squares(
    scores: Floats, first: int, means: Floats, limits: RunLimits, aspect: int
) -> tuple[float, float]:
    """Sum an aspect's squared means, in standard errors, and its variances within the run."""
    between = 0.0
    within = 0.0
    for k in range(limits.aspect_ends[aspect - 1] if aspect else 0, limits.aspect_ends[aspect]):
        if limits.lows[k] < -_CLIP or limits.highs[k] > _CLIP:
            continue  # it hops
        size = min(abs(means[k]) / limits.errors[k], _CLIP)
        between += size * size

        total = 0.0
        squares = 0.0
        for score in scores[k, first : first + tuning.RUN]:
            clipped = min(max(score, -_CLIP), _CLIP)
            total += clipped
            squares += clipped * clipped
        within += max((squares - total * total / tuning.RUN) / (tuning.RUN - 1), _LEAST_VARIANCE)
    return between, within


@subkernel
def _middle_mean(run: Floats) -> float:
    """Return the mean without the least and the greatest value."""
    least = 0
    greatest = 0
    for i in range(len(run)):
        least = i if run[i] < run[least] else least
        greatest = i if run[i] >= run[greatest] else greatest
    total = 0.0
    for i in range(len(run)):
        total += run[i] if i != least and i != greatest else 0.0
    return total / (len(run) - 2)


@subkernel
def _has_lasted(run: Floats) -> bool:
    mean = _middle_mean(run)
    side = math.copysign(1.0, mean)
    short = 0
    for value in run:
        short += side * value < 0.5 * abs(mean)
    return short <= 1


@subkernel
def _project(scores: Floats, first: int, offset: float, along: Floats) -> None:
    """Fill in how far each block of a run lies in the direction of the others' mean."""
    for i in range(len(along)):
        along[i] = -offset
    for k in range(len(scores)):
        total = 0.0
        for i in range(len(along)):
            total += min(max(scores[k, first + i], -_CLIP), _CLIP)
        for i in range(len(along)):
            own = min(max(scores[k, first + i], -_CLIP), _CLIP)
            along[i] += own * (total - own) / (len(along) - 1)
