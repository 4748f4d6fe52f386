"""The outlier threshold of clusters: calibration.py, allowing for what a Euclidean distance hides.

- Rows may spread in fewer directions than they have columns, as curves do.
- A cluster may be wider than the others, and must not be flagged whole.
- Noise that begins at the clusters' edge passes for the heaviest clean tail, and then some. There
  the trimmed rows lose their say, and the threshold is that of normal clusters of this radius.
"""

import math

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.jit import REORDER_SUMS, kernel
from rfm_stream.scoring.calibration import calibrate, excess_tail, least_threshold, widening


def cluster_threshold(
    distances: Floats,
    labels: Ints,
    freedom: int,
    *,
    radius: float,
    trim: float,
    sensitivity: float,
    step: float,
) -> float:
    """All is in the radius's unit."""
    ordered = distances.copy()  # `calibrate` sorts it
    normal = radius * widening(freedom, trim, sensitivity)
    threshold = calibrate(ordered, freedom, sensitivity, normal, step)
    if 0 < normal < threshold and not step:
        excess = excess_tail(ordered, threshold, freedom, sensitivity)
        if excess:  # noise takes up a part of the trim, and leaves less of it to clean rows
            noise = min(1 - int(ordered.searchsorted(normal, "right")) / len(ordered), trim / 2)
            normal = radius * widening(freedom, (trim - noise) / (1 - noise), sensitivity)
            threshold += excess * (normal - threshold)
    if threshold < radius:
        widest = _widest_quartile(distances, labels, threshold, radius)
        threshold = max(threshold, widest * widening(freedom, 0.75, sensitivity))
    return max(threshold, least_threshold(ordered, freedom, sensitivity))


def cluster_freedom(offsets: Floats, distances: Floats, radius: float) -> int:
    """`offsets` are those of the last few rows from their centres."""
    last, middle = distances[-len(offsets) :], len(offsets) // 2
    # Only the nearer half is sure to be clean.
    return directions(offsets, last, min(np.partition(last, middle).item(middle), radius))


def _widest_quartile(distances: Floats, labels: Ints, threshold: float, radius: float) -> float:
    """The largest lower quartile of a cluster that is mostly kept and yet mostly flagged, or 0."""
    sizes = np.bincount(labels)
    flagged, kept = (
        np.bincount(labels, rows) for rows in (distances > threshold, distances <= radius)
    )
    wide = np.flatnonzero(
        (2 * np.minimum(flagged, kept) > sizes) & (sizes >= tuning.FEW_IN_CLUSTER)
    )
    return max((np.sort(distances[labels == j]).item(sizes[j] // 4) for j in wide), default=0.0)


@kernel(fastmath=REORDER_SUMS)
def directions(offsets: Floats, distances: Floats, limit: float) -> int:
    """In how many directions the rows up to `limit` spread: trace(C)^2 / trace(C^2).

    The mean squared product of two rows estimates trace(C^2). Each is paired with the next few.
    """
    width = offsets.shape[1]
    near, count = np.empty(len(offsets), dtype=np.int64), 0
    for i in range(len(offsets)):
        near[count] = i
        count += 0.0 < distances[i] <= limit
    lengths = products = 0.0
    pairs = 0
    for at in range(count):
        for later in range(at + 1, min(at + 1 + tuning.NEIGHBOURS, count)):
            one, other, product = near[at], near[later], 0.0
            for j in range(width):
                product += offsets[one, j] * offsets[other, j]
            lengths += (distances[one] * distances[other]) ** 2
            products += product * product
            pairs += 1
    if pairs < tuning.FEW_IN_CLUSTER or not products > 0.0:
        return width
    # Clusters are taken to be round, unless that is more than two standard errors off.
    found = lengths / products
    most = found * (1.0 + tuning.ROUND_WITHIN / math.sqrt(pairs))
    return width if most >= width else max(1, int(found + 0.5))
