"""The working state of a location and scatter estimator, and the steps that all of them take.

One `Fit` serves a whole batch of windows, so no step allocates. `load` brings a window to robust
scales, the steps work there, and `save` writes the estimate in the window's own units:
location, the lower triangle of the scatter row by row, and the share of rows trimmed.
"""

from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.linear import factorise, squared_lengths, weighted_moments, whiten
from rfm_stream.estimators.scaling import clip, least_deviation, standardise
from rfm_stream.estimators.selection import select
from rfm_stream.jit import kernel


class Fit(NamedTuple):
    data: Floats  # (columns, rows), scaled
    work: Floats  # the same shape; after `measure`, the whitened data
    centre: Floats
    scale: Floats  # 0 for a flat column
    floor: Floats  # the least variance that distances assume in a column of counts
    least: Floats  # the least variance of a column in which one value is common
    mean: Floats
    covariance: Floats
    whitener: Floats
    distances: Floats  # squared
    roots: Floats  # square roots of the rows' weights
    scratch: Floats
    # For starts.py.
    along: Floats
    penalties: Floats
    direction: Floats


@kernel
def new_fit(rows: int, columns: int) -> Fit:
    return Fit(
        np.empty((columns, rows)),
        np.empty((columns, rows)),
        np.empty(columns),
        np.empty(columns),
        np.empty(columns),
        np.empty(columns),
        np.empty(columns),
        np.empty((columns, columns)),
        np.empty((columns, columns)),
        np.empty(rows),
        np.empty(rows),
        np.empty(rows),
        np.empty(rows),
        np.empty(rows),
        np.empty(columns),
    )


@kernel
def load(fit: Fit, window: Floats) -> int:
    """Returns the number of columns that are not flat."""
    rows, columns = window.shape
    live = 0
    for j in range(columns):
        values = fit.data[j]
        for i in range(rows):
            values[i] = window[i, j]
        fit.centre[j], scale, step = standardise(values, fit.distances, fit.scratch)
        fit.scale[j] = scale
        fit.floor[j] = (0.5 * step / scale) ** 2 if scale > 0.0 else 1.0
        is_smooth = step < 0.5 * scale
        fit.least[j] = (
            least_deviation(values, 0.0, 1.0, fit.distances, fit.scratch) ** 2 if is_smooth else 0.0
        )
        live += scale > 0.0
    return live


@kernel
def rescale(fit: Fit, factor: float) -> None:
    covariance = fit.covariance
    for j in range(len(covariance)):
        for k in range(len(covariance)):
            covariance[j, k] *= factor


@kernel
def refit(fit: Fit, factor: float) -> tuple[float, int]:
    """Weighted mean and `factor` times the covariance. Returns its log determinant and rank."""
    weighted_moments(fit.data, fit.roots, fit.mean, fit.covariance, fit.work)
    rescale(fit, factor)
    for j in range(len(fit.least)):
        fit.covariance[j, j] = max(fit.covariance[j, j], fit.least[j])
    return factorise(fit.covariance, fit.floor, fit.whitener)


@kernel
def measure(fit: Fit) -> None:
    """Squared Mahalanobis distances of all rows to the current mean and covariance."""
    whiten(fit.data, fit.mean, fit.whitener, fit.work)
    squared_lengths(fit.work, fit.distances)


@kernel
def keep_nearest(fit: Fit, count: int) -> float:
    """Weight 1 for the `count` nearest rows and their ties, else 0. Returns the last distance."""
    distances, roots = fit.distances, fit.roots
    limit = select(distances, count - 1, fit.scratch)
    for i in range(len(distances)):
        roots[i] = 1.0 if distances[i] <= limit else 0.0
    return limit


@kernel
def save(fit: Fit, estimate: Floats) -> None:
    columns, rows = fit.data.shape
    scale, roots = fit.scale, fit.roots
    at = columns
    for j in range(columns):
        estimate[j] = clip(fit.centre[j] + scale[j] * fit.mean[j], 1.7976931348623157e308)
        for k in range(j + 1):
            # A standard deviation stops near 1e150, where its square is still a float.
            product = min(scale[j], 1e150) * min(scale[k], 1e150)
            estimate[at] = clip(fit.covariance[j, k] * product, 1e304)
            at += 1
    trimmed = 0
    for i in range(rows):
        trimmed += roots[i] == 0.0
    estimate[at] = trimmed / rows
