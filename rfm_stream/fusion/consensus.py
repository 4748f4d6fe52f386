"""Which stored windows agree with the majority: the heart of the `reweighted` rule.

A task describes each window by a few coordinates, held as (coordinates, windows), oldest first.

1. Each coordinate is standardised by the centre and the scale of its majority (see majority.py).
2. The tightest half of the windows is found from two starts: those centres, and the medians.
3. A window is kept if it lies within a few radii of that half, and is far in no one coordinate.

More than half of the windows are always kept. Distances and radii are squared.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.numerics import clip
from rfm_stream.estimators.selection import select
from rfm_stream.fusion.majority import majority_scale
from rfm_stream.jit import REORDER_SUMS, kernel, subkernel


class Consensus(NamedTuple):
    kept: Flags  # a flag a window
    scores: Floats  # (coordinates, windows): standard deviations from the majority's centre
    depth: float  # spatial depth of the newest window, in those units


def find_consensus(coordinates: Floats, noise: Floats) -> Consensus:
    """Judge the windows. `coordinates` is finite and C-contiguous, and becomes the scores.

    `noise` is the least standard deviation of each coordinate among good windows: its sampling
    error where that is known, or 0. It steadies a store of few windows.

    >>> find_consensus(np.array([[1.0, 1.2, 50.0, 0.9, 1.1]]), np.zeros(1)).kept
    array([ True,  True, False,  True,  True])
    """
    width, size = coordinates.shape
    ordered = coordinates.copy()
    ordered.sort()

    # Step 1.
    scores = coordinates
    medians = np.empty(width)
    far = np.empty(width)
    least_radius, varying = _standardise(scores, ordered, noise, medians, far)

    # Step 2.
    scratch = np.empty(size)
    distances = np.empty(size)
    radius = _tightest_half(scores, np.zeros(width), distances, scratch)
    rival_distances = np.empty(size)
    rival_radius = _tightest_half(scores, medians, rival_distances, scratch)
    if rival_radius < radius:
        radius = rival_radius
        distances = rival_distances

    # Step 3.
    radii = tuning.RADII + tuning.RADII_SPREAD / math.sqrt(max(varying, 1))
    radii *= 1.0 + tuning.SMALL_STORE / size
    limit = max(radius, tuning.LEAST_RADIUS * least_radius, 1e-6) * radii * radii
    kept = np.empty(size, dtype=np.bool_)
    _keep_within(scores, far, distances, limit, scratch, kept)

    return Consensus(kept, scores, _newest_depth(scores, np.empty(width), scratch))


@kernel
def _standardise(
    scores: Floats, ordered: Floats, noise: Floats, medians: Floats, far: Floats
) -> tuple[float, int]:
    """Turn the coordinates into scores. Fill in the median score of each, and how far is `far`.

    Return the radius that sampling error alone would give, and the number of coordinates that vary.
    """
    width, size = scores.shape
    least_radius = 0.0
    varying = 0
    for k in range(width):
        majority = majority_scale(ordered[k], noise[k])
        inverse = 1.0 / max(majority.deviation, 1e-300)
        for i in range(size):
            scores[k, i] = clip((scores[k, i] - majority.centre) * inverse, 1e100)
        medians[k] = clip((ordered[k, size // 2] - majority.centre) * inverse, 1e100)
        far[k] = majority.far

        if majority.deviation > 0.0:
            least_radius += max(min(noise[k] * inverse, 1.0) ** 2, tuning.LEAST_PART)
        if ordered[k, 0] < ordered[k, size - 1]:
            varying += 1
    return least_radius, varying


@kernel(fastmath=REORDER_SUMS)
def _tightest_half(scores: Floats, centre: Floats, distances: Floats, scratch: Floats) -> float:
    """Move `centre` to the mean of its nearest half, a few times, and return that half's radius.

    `distances` are left as those to the last centre.
    """
    size = len(distances)
    radius = math.inf
    for step in range(tuning.HALF_STEPS):
        _distances_to(scores, centre, distances)
        previous = radius
        radius = select(distances, size // 2, scratch)
        if radius >= tuning.HALF_SETTLED * previous or step == tuning.HALF_STEPS - 1:
            break

        count = 0
        for i in range(size):
            if distances[i] <= radius:
                count += 1
        for k in range(len(scores)):
            total = 0.0
            for i in range(size):
                value = scores[k, i]
                total += value if distances[i] <= radius else 0.0
            centre[k] = total / count
    return radius


@kernel
def _keep_within(
    scores: Floats, far: Floats, distances: Floats, limit: float, scratch: Floats, kept: Flags
) -> None:
    """Keep the windows within `limit`, and not `far` in any coordinate, but at least a majority.

    `distances` are overwritten.
    """
    width, size = scores.shape
    worst = distances  # becomes each window's largest share of any of its limits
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


@kernel(fastmath=REORDER_SUMS)
def _newest_depth(scores: Floats, newest: Floats, weights: Floats) -> float:
    """Return the spatial depth of the newest window. `newest` and `weights` are scratch."""
    size = len(weights)
    for k in range(len(scores)):
        newest[k] = scores[k, size - 1]
    _distances_to(scores, newest, weights)
    for i in range(size):
        weights[i] = 1.0 / math.sqrt(weights[i]) if weights[i] > 0.0 else 0.0

    # The squared length of the sum of the unit vectors towards all other windows.
    squared_length = 0.0
    for k in range(len(scores)):
        pull = 0.0
        origin = newest[k]
        for i in range(size):
            pull += (scores[k, i] - origin) * weights[i]
        squared_length += pull * pull
    return max(0.0, 1.0 - math.sqrt(squared_length) / size)


@subkernel(fastmath=REORDER_SUMS)
def _distances_to(scores: Floats, centre: Floats, distances: Floats) -> None:
    for i in range(len(distances)):
        distances[i] = 0.0
    for k in range(len(scores)):
        origin = centre[k]
        for i in range(len(distances)):
            distances[i] += (scores[k, i] - origin) * (scores[k, i] - origin)
