"""The leading principal axes of a few curves, by orthogonal iteration on BLAS.

No covariance matrix is formed, so the cost is linear in the length of a curve. Axes with nearly
equal variances may come out mixed. An axis beyond the rank of the curves is all zeros.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.jit import REORDER_SUMS, kernel

_STEPS = 3
_DEPENDENT = 1e-26  # of a vector's squared length: what is left below this is rounding


@kernel
def products(rows: Floats, others: Floats) -> Floats:
    """rows @ others.T"""
    return np.dot(rows, others.T)


@kernel
def combinations(weights: Floats, rows: Floats) -> Floats:
    """weights @ rows"""
    return np.dot(weights, rows)


@kernel(fastmath=REORDER_SUMS)
def inner(rows: Floats, row: int, others: Floats, other: int) -> float:
    total = 0.0
    for j in range(rows.shape[1]):
        total += rows[row, j] * others[other, j]
    return total


@kernel(fastmath={"contract"})
def orthonormalise(vectors: Floats) -> None:
    """Gram-Schmidt, twice over, since once leaves nearly dependent vectors far from orthogonal."""
    for row in range(len(vectors)):
        before = inner(vectors, row, vectors, row)
        for _ in range(2):
            for earlier in range(row):
                along = inner(vectors, row, vectors, earlier)
                for j in range(vectors.shape[1]):
                    vectors[row, j] -= along * vectors[earlier, j]
        after = inner(vectors, row, vectors, row)
        factor = 1.0 / math.sqrt(after) if after > _DEPENDENT * before + 1e-300 else 0.0
        for j in range(vectors.shape[1]):
            vectors[row, j] *= factor


@kernel
def leading_axes(curves: Floats, count: int) -> Floats:
    """`count` unit vectors, one a row. The curves are centred, and no value is beyond 1e60."""
    axes, state = np.empty((count, curves.shape[1])), 20180405
    for row in range(count):
        for j in range(curves.shape[1]):
            state = state * 48271 % 2147483647
            axes[row, j] = state / 2147483647 - 0.5
    for _ in range(_STEPS):
        axes = combinations(products(axes, curves), curves)
        orthonormalise(axes)
    return axes
