"""Means, covariances and Mahalanobis distances.

Data is held a column to a row, as (columns, rows), so that every inner loop runs along memory and
uses the vector units. From `_WIDE` columns on, the products go to BLAS. It is given
`_PANEL` columns at a time, which leaves out most of a product's upper triangle.

The compiler may reorder the sums of a kernel with `fastmath`. The order that it chooses, and so
the last bits of a result, depends on the shape of the loops.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.numerics import squared
from rfm_stream.jit import REORDER_SUMS, kernel, subkernel

_WIDE = 16
_PANEL = 64
_FAR = 1e300
# A column that the earlier ones explain up to this share of its variance adds no dimension.
_COLLINEAR = 1e-12


@subkernel(fastmath=REORDER_SUMS)
def weighted_moments(
    data: Floats, roots: Floats, mean: Floats, covariance: Floats, work: Floats
) -> float:
    """Fill in the mean and the covariance, both divided by the sum of the weights. Return that sum.

    `roots` are the square roots of the rows' weights. `work` has the shape of `data`.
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
        _lower_products(work, covariance)
    for j in range(columns):
        for k in range(j + 1):
            product = 0.0
            if columns >= _WIDE:
                product = covariance[j, k]
            else:
                for i in range(rows):
                    product += work[j, i] * work[k, i]
            entry = product / total
            covariance[j, k] = entry
            covariance[k, j] = entry
    return total


@subkernel
def _lower_products(data: Floats, products: Floats) -> None:
    """Fill in the lower triangle of data @ data.T."""
    for start in range(0, len(data), _PANEL):
        stop = min(start + _PANEL, len(data))
        panel = np.empty((stop - start, stop))
        np.dot(data[start:stop], data[:stop].T, panel)
        for j in range(start, stop):
            for k in range(stop):
                products[j, k] = panel[j - start, k]


@subkernel
def _multiply_lower(lower: Floats, data: Floats, product: Floats) -> None:
    """Set product = lower @ data, for a lower triangular matrix."""
    for start in range(0, len(data), _PANEL):
        stop = min(start + _PANEL, len(data))
        panel = np.empty((stop - start, stop))
        for j in range(start, stop):
            for k in range(stop):
                panel[j - start, k] = lower[j, k]
        np.dot(panel, data[:stop], product[start:stop])


@kernel(fastmath=REORDER_SUMS)
def factorise(covariance: Floats, floor: Floats, whitener: Floats) -> tuple[float, int]:
    """Fill `whitener` with the inverse Cholesky factor. Return the log determinant and the rank.

    Variances are of the order of 1. The variance of column j, given the earlier ones, is raised to
    `floor[j]` and to a tiny minimum: a row off the plane of singular data is far, not infinite.
    """
    columns = len(covariance)
    log_determinant = 0.0
    rank = 0
    for j in range(columns):
        for k in range(columns):
            whitener[j, k] = 0.0

        # Regress column j on the earlier ones. `pivot` is the variance that they leave.
        pivot = covariance[j, j]
        for k in range(j):
            if squared(whitener[k, k]) * _COLLINEAR * max(covariance[k, k], 1.0) > 0.999:
                continue  # column k added no dimension, so its loading is rounding noise
            loading = 0.0
            for i in range(k + 1):
                loading += whitener[k, i] * covariance[j, i]
            pivot -= loading * loading
            for i in range(k + 1):
                whitener[j, i] -= loading * whitener[k, i]

        least = _COLLINEAR * max(covariance[j, j], 1.0)
        if pivot > least:
            rank += 1
        else:
            pivot = least
        pivot = max(pivot, floor[j])
        log_determinant += math.log(pivot)

        whitener[j, j] = 1.0
        inverse = 1.0 / math.sqrt(pivot)
        for k in range(j + 1):
            whitener[j, k] *= inverse
    return log_determinant, rank


@subkernel(fastmath={"contract"})
def whiten(data: Floats, mean: Floats, whitener: Floats, white: Floats) -> None:
    """Set white = whitener @ (data - mean), for a lower triangular `whitener`."""
    columns, rows = data.shape
    if columns >= _WIDE:
        _multiply_lower(whitener, data, white)

    for j in range(columns):
        offset = 0.0
        for k in range(j + 1):
            offset += whitener[j, k] * mean[k]

        if columns >= _WIDE:
            for i in range(rows):
                white[j, i] -= offset
            continue

        first_weight = whitener[j, 0]
        for i in range(rows):
            white[j, i] = first_weight * data[0, i] - offset
        for k in range(1, j + 1, 2):  # two columns at a time, which halves the stores
            partner = min(k + 1, j)
            weight = whitener[j, k]
            partner_weight = whitener[j, partner] if partner > k else 0.0
            for i in range(rows):
                white[j, i] += weight * data[k, i] + partner_weight * data[partner, i]


@subkernel(fastmath={"contract"})
def multiply(matrix: Floats, data: Floats, product: Floats) -> None:
    """Set product = matrix @ data, for a square `matrix`."""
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


@subkernel(fastmath={"contract"})
def squared_lengths(data: Floats, lengths: Floats) -> None:
    """Fill in each row's squared length, which is always finite. `data` is (columns, rows)."""
    columns, rows = data.shape
    for i in range(rows):
        lengths[i] = 0.0
    for j in range(columns):
        for i in range(rows):
            total = lengths[i] + data[j, i] * data[j, i]
            lengths[i] = total if total < _FAR else _FAR
