"""The outlier threshold of clusters: calibration.py, allowing for what a Euclidean distance hides.

- Rows may spread in fewer directions than they have columns, as curves do.
- A cluster may be wider than the others, and must not be flagged whole.
- Noise that begins at the clusters' edge passes for the heaviest clean tail, and then some. There
  the trimmed rows lose their say, and the threshold is that of normal clusters of this radius.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.numerics import squared
from rfm_stream.jit import REORDER_SUMS, kernel
from rfm_stream.scoring.threshold.calibration import (
    calibrate,
    excess_tail,
    least_threshold,
    widening,
)


class ClusteredSample(NamedTuple):
    """How the sampled rows stand to the fused clusters."""

    distances: Floats  # to the nearest centre
    labels: Ints  # that centre
    radius: float  # of the clusters, in the unit of the distances
    freedom: int  # the directions in which the rows spread
    step: float  # as `grid_step` gives it


def cluster_threshold(sample: ClusteredSample, trim: float, sensitivity: float) -> float:
    """Return the threshold, in the unit of the sample. A share `trim` lies beyond the radius."""
    freedom = sample.freedom
    ordered = sample.distances.copy()  # `calibrate` sorts it
    normal = sample.radius * widening(freedom, trim, sensitivity)
    threshold = calibrate(ordered, freedom, sensitivity, normal, sample.step)

    if 0 < normal < threshold and sample.step == 0:
        excess = excess_tail(ordered, threshold, freedom, sensitivity)
        if excess > 0:
            # Noise takes up a part of the trim, and leaves less of it to clean rows.
            beyond_normal = 1 - int(ordered.searchsorted(normal, "right")) / len(ordered)
            noise = min(beyond_normal, trim / 2)
            normal = sample.radius * widening(freedom, (trim - noise) / (1 - noise), sensitivity)
            threshold += excess * (normal - threshold)

    if threshold < sample.radius:
        quartile = _widest_quartile(sample, threshold)
        threshold = max(threshold, quartile * widening(freedom, 0.75, sensitivity))
    return max(threshold, least_threshold(ordered, freedom, sensitivity))


def cluster_freedom(offsets: Floats, distances: Floats, radius: float) -> int:
    """Count the directions in which the rows spread, from the `offsets` of the last few."""
    their_distances = distances[-len(offsets) :]
    middle = len(offsets) // 2
    # Only the nearer half is sure to be clean.
    median = np.partition(their_distances, middle).item(middle)
    return directions(offsets, their_distances, min(median, radius))


def _widest_quartile(sample: ClusteredSample, threshold: float) -> float:
    """Return the largest lower quartile of a cluster that is mostly kept and yet flagged, or 0."""
    distances = sample.distances
    labels = sample.labels
    sizes = np.bincount(labels)
    flagged = np.bincount(labels, distances > threshold)
    kept = np.bincount(labels, distances <= sample.radius)
    is_wide = (2 * np.minimum(flagged, kept) > sizes) & (sizes >= tuning.FEW_IN_CLUSTER)

    widest = 0.0
    for cluster in np.flatnonzero(is_wide):
        ordered = np.sort(distances[labels == cluster])
        widest = max(widest, ordered.item(len(ordered) // 4))
    return widest


@kernel(fastmath=REORDER_SUMS)
def directions(offsets: Floats, distances: Floats, limit: float) -> int:
    """Count the directions in which the rows up to `limit` spread: trace(C)^2 / trace(C^2).

    The mean squared product of two rows estimates trace(C^2). Each is paired with the next few.
    """
    width = offsets.shape[1]
    near = np.empty(len(offsets), dtype=np.int64)
    count = 0
    for i in range(len(offsets)):
        if 0.0 < distances[i] <= limit:
            near[count] = i
            count += 1

    squared_lengths = 0.0
    squared_products = 0.0
    pairs = 0
    for first in range(count):
        for second in range(first + 1, min(first + 1 + tuning.NEIGHBOURS, count)):
            one = near[first]
            other = near[second]
            product = 0.0
            for j in range(width):
                product += offsets[one, j] * offsets[other, j]
            squared_lengths += squared(distances[one] * distances[other])
            squared_products += product * product
            pairs += 1
    if pairs < tuning.FEW_IN_CLUSTER or not squared_products > 0.0:
        return width

    # Clusters are taken to be round, unless that is more than two standard errors off.
    estimate = squared_lengths / squared_products
    if estimate * (1.0 + tuning.ROUND_WITHIN / math.sqrt(pairs)) >= width:
        return width
    return max(1, int(estimate + 0.5))
