"""Mahalanobis distances of rows to a centre, by a covariance matrix or by each column's scale.

Every finite row has a finite distance. A column without spread counts a departure of one part in
a billion as one standard deviation, so rounding is not flagged and any real change is.

Below, z is a row that has been centred and scaled, and R is the matrix of correlations. The
*whitener* W is the inverse of R's Cholesky factor, so the distance is the length of W z. Where
there are only scales, W is empty and R is the identity.
"""

import math

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.linear import factorise, squared_lengths, whiten
from rfm_stream.estimators.numerics import clip, for_kernel
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import Measured, check_width
from rfm_stream.scoring.cell_counts import CellLaw
from rfm_stream.scoring.conditionals import Conditional, Correlated, Factored, rescaled
from rfm_stream.scoring.shares import as_shares

# Rows that are measured at a time.
_BLOCK = 256
_SMALL_BLOCK = 64


class Ellipsoid:
    """A `Scorer`. `spread` is a covariance matrix, or a vector of standard deviations.

    `rank` is the number of dimensions in which there is any spread.
    """

    __slots__ = ("_centre", "_inverse_scale", "_spread", "_whitener", "rank")

    def __init__(self, centre: Floats, spread: Floats, stretch: Floats | None = None) -> None:
        """`stretch` is a factor on each column's scale, which `tails` sets for long-tailed ones."""
        width = len(centre)
        self._centre = centre
        self._spread = spread
        self._inverse_scale = np.empty(width)

        if spread.ndim == 1:
            self._whitener = np.empty((0, 0))
            self.rank = _invert_scales(centre, spread, self._inverse_scale)
        else:
            correlation = np.empty((width, width))
            floor = np.empty(width)
            _correlate(centre, spread, self._inverse_scale, correlation, floor)
            self._whitener = np.empty((width, width))
            _, self.rank = factorise(correlation, floor, self._whitener)

        if stretch is not None:
            self._inverse_scale /= stretch

    def measure(self, rows: Floats) -> Measured:
        rows = for_kernel(rows)
        check_width(rows, len(self._centre))
        distances = np.empty(len(rows))
        _distances(rows, self._centre, self._inverse_scale, self._whitener, distances)
        return Measured(distances)

    def shares(self, rows: Floats) -> Floats:
        """Share out the squared distance by its terms z_j (R^-1 z)_j. Negative ones count as 0."""
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = self._scaled(rows)
            return as_shares(scaled * self._solved(scaled))

    def directions(self, rows: Floats) -> Floats:
        """Return for each row the weights of the columns that set it furthest from the centre."""
        return self._solved(self._scaled(rows)) * self._inverse_scale

    def log_volume(self) -> float:
        """Return half the log determinant of a spread that is a covariance matrix."""
        return -float(np.log(self._whitener.diagonal()).sum() + np.log(self._inverse_scale).sum())

    def thin_columns(self) -> Ints:
        """Return the columns that the others give so exactly that rounding may look outlying."""
        whitener = self._whitener
        if not self._has_correlations or max(whitener.diagonal().tolist()) <= 1 / tuning.THIN:
            return np.empty(0, dtype=np.int64)
        precisions = (whitener**2).sum(axis=0)
        return np.flatnonzero(precisions > 1 / tuning.THIN**2)

    def conditional(self) -> Conditional:
        """Return what predicts the cells that a row lacks from those that it has."""
        if self._has_correlations:
            return self.correlated()
        no_axes = np.empty((len(self._centre), 0))
        return Factored(self._centre, self._inverse_scale, self._spread > 0, no_axes, residual=1.0)

    def correlated(self) -> Correlated:
        """Return the `conditional` of a spread that is a covariance matrix."""
        varying = self._spread.diagonal() > 0
        precision = self._whitener.T @ self._whitener
        return Correlated(self._centre, self._inverse_scale, varying, precision)

    def law(self, cells: int, freedom: int) -> CellLaw:
        """Return how the squared distance is distributed in rows that have 1 to `cells` cells.

        `freedom` is how many independent columns they all count as, or 0 if they are independent.
        A covariance matrix needs none, since whitening takes the correlations out.
        """
        if self._has_correlations:
            return CellLaw.whitened(cells, axes=self.rank, freedom=self.rank)
        return CellLaw.summed(cells, freedom)

    @property
    def _has_correlations(self) -> bool:
        return self._whitener.size > 0

    def _scaled(self, rows: Floats) -> Floats:
        """Return z for each row, clipped so that its square cannot overflow."""
        return rescaled(rows, self._centre, self._inverse_scale, 1e100)

    def _solved(self, scaled: Floats) -> Floats:
        """Return R^-1 z for each z."""
        if self._has_correlations:
            return scaled @ self._whitener.T @ self._whitener
        return scaled


@kernel
def _invert_scales(centre: Floats, scales: Floats, inverse: Floats) -> int:
    """Fill in the inverse of each scale, also of a flat column. Return how many are not flat."""
    varying = 0
    for j in range(len(centre)):
        if scales[j] > 0.0:
            scale = scales[j]
            varying += 1
        elif centre[j] != 0.0:
            scale = tuning.FLAT * abs(centre[j])
        else:
            scale = tuning.FLAT
        inverse[j] = 1.0 / max(scale, 1e-300)
    return varying


@kernel
def _correlate(
    centre: Floats, covariance: Floats, inverse_scale: Floats, correlation: Floats, floor: Floats
) -> None:
    """Fill in the inverse scales, the correlations, and the `floor` that `factorise` takes."""
    width = len(centre)
    scales = np.empty(width)
    for j in range(width):
        scales[j] = math.sqrt(max(covariance[j, j], 0.0))
    _invert_scales(centre, scales, inverse_scale)

    for j in range(width):
        # A flat column keeps its stand-in scale: `factorise` would make its variance tiny again.
        floor[j] = 0.0 if scales[j] > 0.0 else 1.0
        for k in range(width):
            correlation[j, k] = clip(covariance[j, k] * inverse_scale[j] * inverse_scale[k], 1.0)


@kernel
def _distances(
    rows: Floats, centre: Floats, inverse_scale: Floats, whitener: Floats, distances: Floats
) -> None:
    count, width = rows.shape
    # A row's distance must not depend on its batch. Wide rows are whitened by BLAS, which may round
    # differently for another shape, so they always go in whole blocks of one size.
    block = _BLOCK if count > _SMALL_BLOCK and width < 16 else _SMALL_BLOCK
    scaled = np.empty((width, block))
    white = np.empty((width, block))
    squares = np.empty(block)
    origin = np.empty(width)  # the mean for `whiten`: 0, since `scaled` is centred already
    for j in range(width):
        origin[j] = 0.0
        for i in range(min(count, block), block):  # the part of a block that no row fills
            scaled[j, i] = 0.0

    for start in range(0, count, block):
        block_rows = rows[start : start + block]
        for j in range(width):
            base = centre[j]
            factor = inverse_scale[j]
            for i in range(len(block_rows)):
                scaled[j, i] = clip((block_rows[i, j] - base) * factor, 1e100)

        if len(whitener) > 0:
            whiten(scaled, origin, whitener, white)
        squared_lengths(white if len(whitener) > 0 else scaled, squares)

        block_distances = distances[start : start + block]
        for i in range(len(block_distances)):
            block_distances[i] = math.sqrt(squares[i])
