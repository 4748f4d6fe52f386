"""The working state of a location and scatter estimator, and the steps that all of them take.

`load` brings a window to robust scales, the other steps work on those, and `save` writes the
estimate in the window's own units. One `Scaled` and one `Fit` serve a whole batch of windows. They
are made in kernels, since numba aligns its arrays for the vector units and NumPy does not.
"""

from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.linear import factorise, squared_lengths, weighted_moments, whiten
from rfm_stream.estimators.numerics import LARGEST, clip
from rfm_stream.estimators.scaling import standardise
from rfm_stream.estimators.selection import select
from rfm_stream.jit import kernel, subkernel


class Scaled(NamedTuple):
    """A window on the robust scales of its columns."""

    data: Floats  # (columns, rows)
    centre: Floats
    scale: Floats  # 0 for a flat column
    floor: Floats  # the least variance that distances assume in a column of counts
    least: Floats  # the least variance of a column in which one value is common


class Fit(NamedTuple):
    """A mean and covariance of a scaled window, and how its rows stand to them."""

    mean: Floats
    covariance: Floats
    whitener: Floats  # the inverse Cholesky factor of the covariance
    white: Floats  # (columns, rows): the whitened data after `measure`, and otherwise scratch
    distances: Floats  # squared
    roots: Floats  # the square roots of the rows' weights
    scratch: Floats  # one float a row


@subkernel
def new_scaled(rows: int, columns: int) -> Scaled:
    return Scaled(
        data=np.empty((columns, rows)),
        centre=np.empty(columns),
        scale=np.empty(columns),
        floor=np.empty(columns),
        least=np.empty(columns),
    )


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
    )


@subkernel
def load(window: Floats, scaled: Scaled, deviations: Floats, scratch: Floats) -> int:
    """Fill `scaled` from a window, and return the number of columns that are not flat.

    `deviations` and `scratch` hold one float a row, and are overwritten.
    """
    rows, columns = window.shape
    varying = 0
    for j in range(columns):
        values = scaled.data[j]
        for i in range(rows):
            values[i] = window[i, j]

        column = standardise(values, deviations, scratch)
        scaled.centre[j] = column.centre
        scaled.scale[j] = column.scale
        scaled.least[j] = column.least**2
        if column.scale > 0.0:
            scaled.floor[j] = (0.5 * column.step / column.scale) ** 2
            varying += 1
        else:
            scaled.floor[j] = 1.0
    return varying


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
    return factorise(covariance, scaled.floor, fit.whitener)


@kernel(inline="always")
def measure(scaled: Scaled, fit: Fit) -> None:
    """Find the squared Mahalanobis distances of all rows to the current mean and covariance."""
    whiten(scaled.data, fit.mean, fit.whitener, fit.white)
    squared_lengths(fit.white, fit.distances)


@subkernel
def keep_nearest(distances: Floats, count: int, roots: Floats) -> None:
    """Give the weight 1 to the `count` nearest rows and their ties, and 0 to the others."""
    limit = select(distances, count - 1, roots)  # the old weights serve as scratch
    for i in range(len(distances)):
        roots[i] = 1.0 if distances[i] <= limit else 0.0


@subkernel
def save(scaled: Scaled, fit: Fit, estimate: Floats) -> None:
    """Write the fit in the window's own units, as `ScatterLayout` lays it out."""
    columns, rows = scaled.data.shape
    scale = scaled.scale
    for j in range(columns):
        estimate[j] = clip(scaled.centre[j] + scale[j] * fit.mean[j], LARGEST)

    position = columns
    for j in range(columns):
        for k in range(j + 1):
            # A standard deviation stops near 1e150, where its square is still a float.
            product = min(scale[j], 1e150) * min(scale[k], 1e150)
            estimate[position] = clip(fit.covariance[j, k] * product, 1e304)
            position += 1

    roots = fit.roots
    trimmed = 0
    for i in range(rows):
        if roots[i] == 0.0:
            trimmed += 1
    estimate[position] = trimmed / rows
