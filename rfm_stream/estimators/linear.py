"""Means, covariances and Mahalanobis distances.

Data is held a column to a row, as (columns, rows), so that every inner loop runs along memory and
uses the vector units. From `_WIDE` columns on, the products go to BLAS. Nothing here allocates.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.jit import REORDER_SUMS, kernel

_WIDE = 16
_FAR = 1e300
# A column that the earlier ones explain up to this share of its variance adds no dimension.
_COLLINEAR = 1e-12


@kernel(fastmath=REORDER_SUMS)
def weighted_moments(
    data: Floats, roots: Floats, mean: Floats, covariance: Floats, work: Floats
) -> float:
    """Mean and covariance, both divided by the sum of the weights, which is returned.

    `roots` are the square roots of the weights. `work` has the shape of `data`.
    """
    columns, rows = data.shape
    total = 0.0
    for i in range(rows):
        total += roots[i] * roots[i]
    for j in range(columns):
        centre = 0.0
        for i in range(rows):
            centre += roots[i] * roots[i] * data[j, i]
        centre /= total
        mean[j] = centre
        for i in range(rows):
            work[j, i] = roots[i] * (data[j, i] - centre)
    if columns >= _WIDE:
        np.dot(work, work.T, covariance)
    for j in range(columns):
        for k in range(j + 1):
            product = 0.0
            if columns >= _WIDE:
                product = covariance[j, k]
            else:
                for i in range(rows):
                    product += work[j, i] * work[k, i]
            covariance[j, k] = covariance[k, j] = product / total
    return total


@kernel(fastmath=REORDER_SUMS)
def factorise(covariance: Floats, floor: Floats, whitener: Floats) -> tuple[float, int]:
    """Fill `whitener` with the inverse Cholesky factor. Returns the log determinant and the rank.

    Variances are of the order of 1. The variance of column j, given the earlier ones, is raised to
    `floor[j]` and to a tiny minimum: a row off the plane of singular data is far, not infinite.
    """
    columns = len(covariance)
    log_determinant, rank = 0.0, 0
    for j in range(columns):
        for k in range(columns):
            whitener[j, k] = 0.0
        pivot = covariance[j, j]
        for k in range(j):
            if whitener[k, k] ** 2 * _COLLINEAR * max(covariance[k, k], 1.0) > 0.999:
                continue  # column k added no dimension, so its loading is rounding noise
            loading = 0.0
            for i in range(k + 1):
                loading += whitener[k, i] * covariance[j, i]
            pivot -= loading * loading
            for i in range(k + 1):
                whitener[j, i] -= loading * whitener[k, i]
        least = _COLLINEAR * max(covariance[j, j], 1.0)
        rank += pivot > least
        pivot = max(pivot if pivot > least else least, floor[j])
        log_determinant += math.log(pivot)
        whitener[j, j] = 1.0
        inverse = 1.0 / math.sqrt(pivot)
        for k in range(j + 1):
            whitener[j, k] *= inverse
    return log_determinant, rank


@kernel(fastmath={"contract"})
def whiten(data: Floats, mean: Floats, whitener: Floats, white: Floats) -> None:
    """white = whitener @ (data - mean), for a lower triangular `whitener`."""
    columns, rows = data.shape
    if columns >= _WIDE:
        np.dot(whitener, data, white)
    for j in range(columns):
        offset = 0.0
        for k in range(j + 1):
            offset += whitener[j, k] * mean[k]
        if columns >= _WIDE:
            for i in range(rows):
                white[j, i] -= offset
            continue
        first = whitener[j, 0]
        for i in range(rows):
            white[j, i] = first * data[0, i] - offset
        for k in range(1, j + 1, 2):  # two at a time halves the stores
            other = min(k + 1, j)
            a, b = whitener[j, k], whitener[j, other] if other > k else 0.0
            for i in range(rows):
                white[j, i] += a * data[k, i] + b * data[other, i]


@kernel(fastmath={"contract"})
def multiply(matrix: Floats, data: Floats, product: Floats) -> None:
    """product = matrix @ data, for a square `matrix`."""
    columns, rows = data.shape
    if columns >= _WIDE:
        np.dot(matrix, data, product)
        return
    for j in range(columns):
        for i in range(rows):
            product[j, i] = 0.0
        for k in range(columns):
            weight = matrix[j, k]
            for i in range(rows):
                product[j, i] += weight * data[k, i]


@kernel(fastmath={"contract"})
def squared_lengths(data: Floats, lengths: Floats) -> None:
    """Of each row of data held as (columns, rows). Always finite."""
    columns, rows = data.shape
    for i in range(rows):
        lengths[i] = 0.0
    for j in range(columns):
        for i in range(rows):
            total = lengths[i] + data[j, i] * data[j, i]
            lengths[i] = total if total < _FAR else _FAR
