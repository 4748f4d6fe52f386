"""The leading principal axes of a few curves, by orthogonal iteration on BLAS.

No covariance matrix is formed, so the cost is linear in the length of a curve. Axes with nearly
equal variances may come out mixed. An axis beyond the rank of the curves is all zeros.
"""

import math

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.numerics import RANDOM_MODULUS, RANDOM_SEED, next_random
from rfm_stream.jit import REORDER_SUMS, kernel, subkernel

_STEPS = 3
_DEPENDENT = 1e-26  # of a vector's squared length: what is left below this is rounding


@kernel
def leading_axes(curves: Floats, count: int) -> Floats:
    """Return `count` unit vectors, one a row. The curves are centred, with no value beyond 1e60."""
    length = curves.shape[1]
    axes = np.empty((count, length))
    state = RANDOM_SEED
    for row in range(count):
        for j in range(length):
            state = next_random(state)
            axes[row, j] = state / RANDOM_MODULUS - 0.5

    for _ in range(_STEPS):
        scores = products(axes, curves)
        axes = combinations(scores, curves)
        orthonormalise(axes)
    return axes


@subkernel(fastmath={"contract"})
def orthonormalise(vectors: Floats) -> None:
    """Make the rows orthonormal in place, by Gram and Schmidt's method.

    It runs twice over, since once leaves nearly dependent vectors far from orthogonal.
    """
    for row in range(len(vectors)):
        before = inner(vectors, row, vectors, row)
        for _ in range(2):
            for earlier in range(row):
                along = inner(vectors, row, vectors, earlier)
                for j in range(vectors.shape[1]):
                    vectors[row, j] -= along * vectors[earlier, j]

        after = inner(vectors, row, vectors, row)
        is_independent = after > _DEPENDENT * before + 1e-300
        factor = 1.0 / math.sqrt(after) if is_independent else 0.0
        for j in range(vectors.shape[1]):
            vectors[row, j] *= factor


@subkernel(fastmath=REORDER_SUMS)
def inner(rows: Floats, row: int, others: Floats, other: int) -> float:
    """Return rows[row] @ others[other]."""
    total = 0.0
    for j in range(rows.shape[1]):
        total += rows[row, j] * others[other, j]
    return total


@subkernel
def products(rows: Floats, others: Floats) -> Floats:
    """Return rows @ others.T."""
    return np.dot(rows, others.T)


@subkernel
def combinations(weights: Floats, rows: Floats) -> Floats:
    """Return weights @ rows."""
    return np.dot(weights, rows)
