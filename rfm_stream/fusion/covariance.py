"""What the scatter task reads from its stored estimates and from a fused covariance matrix.

The kernels take estimates as `ScatterLayout` lays them out: the location, and then the lower
triangle of the scatter, row by row.
"""

import math

import numpy as np
from scipy.linalg.lapack import dsyevd

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.numerics import clip
from rfm_stream.estimators.selection import select
from rfm_stream.jit import kernel


@kernel
def describe(
    estimates: Floats, width: int, reach: int, window: int, coordinates: Floats, noise: Floats
) -> None:
    """Fill in the coordinates by which windows are compared, as (coordinates, windows).

    They are the locations, the standard deviations, and the correlations of each column with the
    `reach` columns before it. `noise` gets the sampling error of each in a window of normal rows.
    """
    count = len(estimates)
    scratch = np.empty(count)
    error = 1.0 / math.sqrt(window)
    deviations = coordinates[width : 2 * width]
    pair = 2 * width  # the coordinate of the next correlation

    for j in range(width):
        row_at = width + j * (j + 1) // 2  # where row j of the scatter begins in an estimate
        for i in range(count):
            coordinates[j, i] = estimates[i, j]
            deviations[j, i] = math.sqrt(estimates[i, row_at + j])
        typical_deviation = select(deviations[j], count // 2, scratch)
        noise[j] = typical_deviation * error
        noise[width + j] = typical_deviation * error

        for k in range(max(0, j - reach), j):
            correlations = coordinates[pair]
            for i in range(count):
                product = deviations[j, i] * deviations[k, i]
                correlations[i] = clip(estimates[i, row_at + k] / product, 1.0) if product else 0.0
            typical = select(correlations, count // 2, scratch)
            noise[pair] = max(1.0 - typical * typical, 1e-3) * error
            pair += 1


@kernel
def add_drift(
    estimates: Floats, chosen: Flags, location: Floats, window: int, spread: Floats
) -> None:
    """Turn `spread` from the covariance within windows to that of their rows about `location`."""
    width = len(spread)
    for j in range(width):
        for k in range(j + 1):
            spread[j, k] *= 1.0 - 1.0 / window

    count = 0
    for i in range(len(chosen)):
        if chosen[i]:
            count += 1
    root = 1.0 / math.sqrt(count)

    offset = np.empty(width)
    for i in range(len(chosen)):
        if chosen[i]:
            for j in range(width):
                offset[j] = clip(estimates[i, j] - location[j], 1e150) * root
                for k in range(j + 1):
                    spread[j, k] += offset[j] * offset[k]

    for j in range(width):
        for k in range(j):
            spread[k, j] = spread[j, k]


@kernel
def variances_along(estimates: Floats, directions: Floats) -> Floats:
    """Return u' S u, for each estimate's scatter S and its own direction u."""
    count, width = directions.shape
    variances = np.empty(count)
    for i in range(count):
        variance = 0.0
        position = width
        for j in range(width):
            for k in range(j + 1):
                term = directions[i, j] * estimates[i, position] * directions[i, k]
                variance += term if k == j else 2.0 * term
                position += 1
        variances[i] = variance
    return variances


def principal_components(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues, largest first and never negative, and their unit vectors as rows.

    >>> principal_components(np.array([[2.0, -1.0], [-1.0, 2.0]]))[1].round(2)
    array([[ 0.71, -0.71],
           [ 0.71,  0.71]])
    """
    # With the largest variances first, LAPACK finds tiny eigenvalues beside huge ones accurately.
    order = (-covariance.diagonal()).argsort(kind="stable")
    graded = covariance.take(order, 0).take(order, 1)
    values, vectors, failed = dsyevd(graded, lower=1)
    if failed:
        values, vectors = np.linalg.eigh(graded)

    eigenvalues = values[::-1].copy()
    components = np.empty_like(graded)
    components[:, order] = vectors.T[::-1]
    orient(eigenvalues, components)
    return eigenvalues, components


@kernel
def orient(eigenvalues: Floats, components: Floats) -> None:
    """Give each component the sign under which a weighted sum of its cubed entries is positive.

    Cubes let the large entries decide. Falling weights settle a contrast such as (1, -1), where
    "the largest entry is positive" would flip with every bit of noise. The eigenvalues are made
    finite and not negative.
    """
    count, width = components.shape
    for c in range(count):
        eigenvalues[c] = clip(max(eigenvalues[c], 0.0), 1e308)

        lean = 0.0
        for j in range(width):
            lean += components[c, j] ** 3 / (1.0 + j)
        if lean < 0.0:
            for j in range(width):
                components[c, j] = 0.0 - components[c, j]  # a plain minus would make -0.0 of 0.0


def regression(location: Floats, scatter: Floats, target: int) -> tuple[Floats, float]:
    """Regress one column on the others. Return their coefficients, in order, and the intercept.

    It is solved on correlations, so units do not matter. A flat column gets 0, and copies of a
    column share its weight.
    """
    others = np.arange(len(location)) != target
    coefficients = _solved(scatter, others, scatter[others, target])
    with np.errstate(over="ignore", invalid="ignore"):
        intercept = np.nan_to_num(location[target] - coefficients @ location[others])
    return coefficients, float(intercept)


def regression_pulls(
    estimates: Floats, chosen: Flags, fused: Floats, cells: Ints, target: int
) -> Floats:
    """Say how far each chosen window alone would move the coefficients, and then the intercept.

    That is to first order, so a window need not allow a regression of its own. `cells` says where
    the scatter is in an estimate.
    """
    width = len(cells)
    location = fused[:width]
    scatter = fused[cells]
    others = np.arange(width) != target
    coefficients, _ = regression(location, scatter, target)
    weights = np.insert(-coefficients, target, 1.0)  # of the columns in a residual

    with np.errstate(over="ignore", invalid="ignore"):
        with_residual = np.array([estimates[:, row][chosen] @ weights for row in cells[others]])
        of_coefficients = _solved(scatter, others, with_residual.T)
        mean_residuals = (estimates[chosen, :width] - location) @ weights
        of_intercept = mean_residuals - of_coefficients @ location[others]
    return np.nan_to_num(np.column_stack([of_coefficients, of_intercept]))


def _solved(scatter: Floats, others: Flags, covariances: Floats) -> Floats:
    """Return the weights of the `others` that give these covariances with them, or each row's."""
    scale = np.sqrt(scatter.diagonal()[others])
    scale[scale == 0] = 1.0
    correlation = scatter[others][:, others] / scale / scale[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        inverse = np.linalg.pinv(correlation, rcond=1e-11, hermitian=True)
        return np.nan_to_num((covariances / scale) @ inverse / scale)


def unexplained(covariance: Floats, coefficients: Floats, target: int) -> float:
    """Return the variance of a regression's residuals, for rows of this covariance."""
    weights = np.insert(-coefficients, target, 1.0)
    with np.errstate(over="ignore", invalid="ignore"):
        return float(weights @ covariance @ weights)
