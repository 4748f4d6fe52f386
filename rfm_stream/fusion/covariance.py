"""What the scatter task reads from covariance matrices, stored as lower triangles row by row."""

import math

import numpy as np
from scipy.linalg.lapack import dsyevd

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.scaling import clip
from rfm_stream.estimators.selection import select
from rfm_stream.jit import kernel


def triangle_cells(width: int) -> Ints:
    """Where each entry of a symmetric matrix is in its stored triangle.

    >>> triangle_cells(3).tolist()
    [[0, 1, 3], [1, 2, 4], [3, 4, 5]]
    """
    index = np.arange(width)
    row, column = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return row * (row + 1) // 2 + column


@kernel
def describe(
    estimates: Floats, width: int, reach: int, window: int, coordinates: Floats, noise: Floats
) -> None:
    """Locations, standard deviations, and correlations with the `reach` columns before each.

    `noise` is the sampling error of each in a window of normal rows.
    """
    count = len(estimates)
    scratch = np.empty(count)
    error = 1.0 / math.sqrt(window)
    at = 2 * width
    for j in range(width):
        row = width + j * (j + 1) // 2
        deviations = coordinates[width + j]
        for i in range(count):
            coordinates[j, i] = estimates[i, j]
            deviations[i] = math.sqrt(estimates[i, row + j])
        typical = select(deviations, count // 2, scratch)
        noise[j], noise[width + j] = typical * error, typical * error
        for k in range(max(0, j - reach), j):
            for i in range(count):
                product = deviations[i] * coordinates[width + k, i]
                coordinates[at, i] = clip(estimates[i, row + k] / product, 1.0) if product else 0.0
            middle = select(coordinates[at], count // 2, scratch)
            noise[at] = max(1.0 - middle * middle, 1e-3) * error
            at += 1


@kernel
def add_drift(
    estimates: Floats, chosen: Flags, location: Floats, window: int, spread: Floats
) -> None:
    """Turn the covariance within windows into that of all their rows, about `location`."""
    width = len(spread)
    offset = np.empty(width)
    count = 0
    for i in range(len(chosen)):
        count += chosen[i]
    for j in range(width):
        for k in range(j + 1):
            spread[j, k] *= 1.0 - 1.0 / window
    root = 1.0 / math.sqrt(count)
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
    """u' S u, for each estimate's scatter S and its own direction u."""
    count, width = directions.shape
    variances = np.zeros(count)
    for i in range(count):
        at = width
        for j in range(width):
            for k in range(j + 1):
                term = directions[i, j] * estimates[i, at] * directions[i, k]
                variances[i] += term if k == j else 2.0 * term
                at += 1
    return variances


def principal_components(covariance: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues, largest first and never negative, and their unit vectors, one a row.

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
    eigenvalues, components = values[::-1].copy(), np.empty_like(graded)
    components[:, order] = vectors.T[::-1]
    orient(eigenvalues, components)
    return eigenvalues, components


@kernel
def orient(eigenvalues: Floats, components: Floats) -> None:
    """Give each component the sign under which a weighted sum of its cubed entries is positive.

    Cubes let the large entries decide. Falling weights settle a contrast such as (1, -1), where
    "the largest entry is positive" would flip with every bit of noise.
    """
    for c in range(len(components)):
        eigenvalues[c] = clip(max(eigenvalues[c], 0.0), 1e308)
        lean = 0.0
        for j in range(components.shape[1]):
            lean += components[c, j] ** 3 / (1.0 + j)
        if lean < 0.0:
            for j in range(components.shape[1]):
                components[c, j] = 0.0 - components[c, j]


def unexplained(covariance: Floats, coefficients: Floats, target: int) -> float:
    """The variance of a regression's residuals, for rows of this covariance."""
    weights = np.insert(-coefficients, target, 1.0)
    with np.errstate(over="ignore", invalid="ignore"):
        return float(weights @ covariance @ weights)


def regression(location: Floats, scatter: Floats, target: int) -> tuple[Floats, float]:
    """Coefficients on the other columns, in their order, and the intercept.

    Solved on correlations, so units do not matter. A flat column gets 0, and copies share a weight.
    """
    scale = np.sqrt(scatter.diagonal())
    scale[scale == 0] = 1.0
    correlation = scatter / scale / scale[:, None]
    others = np.arange(len(location)) != target
    solved = np.linalg.lstsq(correlation[others][:, others], correlation[others, target], 1e-11)[0]
    with np.errstate(over="ignore", invalid="ignore"):
        coefficients = np.nan_to_num(solved * scale[target] / scale[others])
        intercept = np.nan_to_num(location[target] - coefficients @ location[others])
    return coefficients, float(intercept)
