"""The working state of a location and scatter estimator, and the steps that all of them take.

The steps work on the robust scales of columns.py, and `save` writes the estimate in the window's
own units. One `Scaled` and one `Fit` serve a whole batch of windows. They are made in kernels,
since numba aligns its arrays for the vector units and NumPy does not.
"""

import math
from typing import NamedTuple

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats
from rfm_stream.estimators.linear import factorise, squared_lengths, weighted_moments, whiten
from rfm_stream.estimators.numerics import LARGEST, clip
from rfm_stream.estimators.scatter.columns import Scaled
from rfm_stream.estimators.selection import select
from rfm_stream.jit import kernel, subkernel


class Fit(NamedTuple):
    """A mean and covariance of a scaled window, and how its rows stand to them."""

    mean: Floats
    covariance: Floats
    whitener: Floats  # the inverse Cholesky factor of the covariance
    white: Floats  # (columns, rows): the whitened data after `measure`, and otherwise scratch
    distances: Floats  # squared
    roots: Floats  # the square roots of the rows' weights
    scratch: Floats  # one float a row
    floor: Floats  # that of `Scaled`, but 0 for the coarse columns


@subkernel
def new_fit(rows: int, columns: int) -> Fit:
    return Fit(
        mean=np.empty(columns),
        covariance=np.empty((columns, columns)),
        whitener=np.empty((columns, columns)),
        white=np.empty((columns, rows)),
        distances=np.empty(rows),
        roots=np.empty(rows),
        scratch=np.empty(rows),
        floor=np.empty(columns),
    )


@subkernel
def rescale(covariance: Floats, factor: float) -> None:
    for j in range(len(covariance)):
        for k in range(len(covariance)):
            covariance[j, k] *= factor


@subkernel
def refit(scaled: Scaled, fit: Fit, factor: float) -> tuple[float, int]:
    """Fit the weighted mean, and `factor` times the weighted covariance.

    Return the log determinant and the rank of the latter.
    """
    covariance = fit.covariance
    weighted_moments(scaled.data, fit.roots, fit.mean, covariance, fit.white)
    rescale(covariance, factor)
    for j in range(len(covariance)):
        covariance[j, j] = max(covariance[j, j], scaled.least[j])
        fit.floor[j] = 0.0 if scaled.is_coarse[j] else scaled.floor[j]
    log_determinant, rank = factorise(covariance, fit.floor, fit.whitener)

    # A coarse column gets its floor only now, or the others would be regressed on it too weakly.
    for j in range(len(covariance)):
        if not scaled.is_coarse[j]:
            break
        shrinking = min(1.0, 1.0 / (fit.whitener[j, j] * math.sqrt(scaled.floor[j])))
        log_determinant -= 2.0 * math.log(shrinking)
        for k in range(j + 1):
            fit.whitener[j, k] *= shrinking
    return log_determinant, rank


@kernel(inline="always")
def measure(scaled: Scaled, fit: Fit) -> None:
    """Find the squared Mahalanobis distances of all rows to the current mean and covariance."""
    whiten(scaled.data, fit.mean, fit.whitener, fit.white)
    squared_lengths(fit.white, fit.distances)


@subkernel
def keep_nearest(distances: Floats, count: int, roots: Floats) -> None:
    """Give the weight 1 to the `count` nearest rows and their ties, and 0 to the others."""
    limit = select(distances, count - 1, roots)  # the old weights serve as scratch
    limit *= 1.0 + tuning.TIE
    for i in range(len(distances)):
        roots[i] = 1.0 if distances[i] <= limit else 0.0


@subkernel
def save(scaled: Scaled, fit: Fit, estimate: Floats) -> None:
    """Write the fit in the window's own units, as `ScatterLayout` lays it out."""
    columns, rows = scaled.data.shape
    scale = scaled.scale
    origins = scaled.origins
    for j in range(columns):
        estimate[origins[j]] = clip(scaled.centre[j] + scale[j] * fit.mean[j], LARGEST)
        for k in range(j + 1):
            later = max(origins[j], origins[k])
            earlier = min(origins[j], origins[k])
            position = columns + later * (later + 1) // 2 + earlier
            # A standard deviation stops near 1e150, where its square is still a float.
            product = min(scale[j], 1e150) * min(scale[k], 1e150)
            estimate[position] = clip(fit.covariance[j, k] * product, 1e304)

    roots = fit.roots
    trimmed = 0
    for i in range(rows):
        if roots[i] == 0.0:
            trimmed += 1
    estimate[columns + columns * (columns + 1) // 2] = trimmed / rows
