"""The distances of each window's sampled rows, from that window's own location and scatter.

Flat columns have no say here, as they had none when the window's rows were ranked.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.linear import factorise, squared_lengths, whiten
from rfm_stream.estimators.numerics import clip
from rfm_stream.jit import kernel
from rfm_stream.scoring.allowances import widen_to


@kernel
def own_distances(
    estimates: Floats, cells: Ints, sample_at: int, least: Floats, inverse_scale: Floats
) -> Floats:
    """Return them as (windows, rows). `cells` says where a window's scatter is in its estimate.

    `least` are the columns' least deviations. `inverse_scale` brings them near to 1, or is 0 for
    a flat one.
    """
    width = len(cells)
    rows = (estimates.shape[1] - sample_at) // width
    distances = np.empty((len(estimates), rows))
    covariance = np.empty((width, width))
    whitener = np.empty((width, width))
    scaled = np.empty((width, rows))
    white = np.empty((width, rows))
    scaled_least = np.empty(width)
    floor = np.empty(width)
    origin = np.empty(width)

    for w in range(len(estimates)):
        estimate = estimates[w]
        for j in range(width):
            scaled_least[j] = least[j] * inverse_scale[j]
            floor[j] = 0.0 if estimate[cells[j, j]] > 0.0 else 1.0
            origin[j] = 0.0
            for k in range(width):
                covariance[j, k] = estimate[cells[j, k]] * inverse_scale[j] * inverse_scale[k]
            for i in range(rows):
                offset = clip(estimate[sample_at + i * width + j] - estimate[j], 1e300)
                scaled[j, i] = clip(offset * inverse_scale[j], 1e100)

        widen_to(scaled_least, covariance)
        factorise(covariance, floor, whitener)
        whiten(scaled, origin, whitener, white)
        squared_lengths(white, distances[w])
        for i in range(rows):
            distances[w, i] = math.sqrt(distances[w, i])
    return distances
