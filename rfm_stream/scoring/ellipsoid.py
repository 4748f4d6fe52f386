"""Distances of rows to a centre, in the units of a covariance matrix or of a scale a column.

Every finite row has a finite distance. A column without spread counts a departure of one part in
a billion as one standard deviation, so rounding is not flagged and any real change is.
"""

import math

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.linear import factorise, squared_lengths, whiten
from rfm_stream.estimators.scaling import clip
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import Measured
from rfm_stream.scoring.cell_counts import CellLaw
from rfm_stream.scoring.conditionals import Conditional, Correlated, Factored, rescaled
from rfm_stream.scoring.shares import as_shares

_BLOCK = 256


class Ellipsoid:
    """A scorer. `spread` is a covariance matrix, or a vector of standard deviations."""

    __slots__ = ("_centre", "_inverse_scale", "_spread", "_whitener", "rank")

    def __init__(self, centre: Floats, spread: Floats, stretch: Floats | None = None) -> None:
        """`stretch` widens each column by a factor."""
        width = len(centre)
        self._centre, self._spread = centre, spread
        self._inverse_scale = np.empty(width)
        if spread.ndim == 1:
            self._whitener = np.empty((0, 0))
            self.rank = _invert_scales(centre, spread, self._inverse_scale)
        else:
            self._whitener = np.empty((width, width))
            self.rank = _prepare(centre, spread, self._inverse_scale, self._whitener)
        if stretch is not None:
            self._inverse_scale /= stretch

    def conditional(self) -> Conditional:
        if self._whitener.size:
            return self.correlated()
        no_axes = np.empty((len(self._centre), 0))
        return Factored(self._centre, self._inverse_scale, self._spread > 0, no_axes, 1.0)

    def correlated(self) -> Correlated:
        varying, precision = self._spread.diagonal() > 0, self._whitener.T @ self._whitener
        return Correlated(self._centre, self._inverse_scale, varying, precision)

    def law(self, cells: int, freedom: int) -> CellLaw:
        if self._whitener.size:
            return CellLaw.whitened(cells, self.rank, self.rank)
        return CellLaw.summed(cells, freedom or max(cells, 1))

    def thin_columns(self) -> Ints:
        """Those that the others give almost exactly."""
        if not self._whitener.size or max(self._whitener.diagonal().tolist()) <= 1 / tuning.THIN:
            return np.empty(0, dtype=np.int64)
        return np.flatnonzero((self._whitener**2).sum(axis=0) > 1 / tuning.THIN**2)

    def measure(self, rows: Floats) -> Measured:
        rows = np.ascontiguousarray(rows, dtype=np.float64)
        if rows.ndim != 2 or rows.shape[1] != len(self._centre):
            raise ValueError(f"expected rows of {len(self._centre)} values, not {rows.shape}")
        distances = np.empty(len(rows))
        rows = rows if rows.flags.writeable else rows.copy()
        _distances(rows, self._centre, self._inverse_scale, self._whitener, distances)
        return Measured(distances)

    def shares(self, rows: Floats) -> Floats:
        """Column j's term z_j (R^-1 z)_j of the squared distance; a negative one counts as 0."""
        with np.errstate(over="ignore", invalid="ignore"):
            return as_shares(np.multiply(*self._solved(rows)))

    def directions(self, rows: Floats) -> Floats:
        """For each row, the weights of the columns that set it furthest apart from the centre."""
        return self._solved(rows)[1] * self._inverse_scale

    def _solved(self, rows: Floats) -> tuple[Floats, Floats]:
        """z and R^-1 z."""
        whitener, scaled = self._whitener, rescaled(rows, self._centre, self._inverse_scale, 1e100)
        return scaled, scaled @ whitener.T @ whitener if whitener.size else scaled


@kernel
def _invert_scales(centre: Floats, scales: Floats, inverse: Floats) -> int:
    varying = 0
    for j in range(len(centre)):
        scale = scales[j]
        varying += scale > 0.0
        if not scale > 0.0:
            scale = tuning.FLAT * abs(centre[j]) if centre[j] != 0.0 else tuning.FLAT
        inverse[j] = 1.0 / max(scale, 1e-300)
    return varying


@kernel
def _prepare(centre: Floats, covariance: Floats, inverse: Floats, whitener: Floats) -> int:
    width = len(centre)
    floor, correlation = np.empty(width), np.empty((width, width))
    for j in range(width):
        floor[j] = math.sqrt(max(covariance[j, j], 0.0))
    _invert_scales(centre, floor, inverse)
    for j in range(width):
        floor[j] = 0.0 if floor[j] > 0.0 else 1.0
        for k in range(width):
            correlation[j, k] = clip(covariance[j, k] * inverse[j] * inverse[k], 1.0)
    return factorise(correlation, floor, whitener)[1]


@kernel
def _distances(
    rows: Floats, centre: Floats, inverse: Floats, whitener: Floats, distances: Floats
) -> None:
    count, width = rows.shape
    # BLAS may round differently for another shape, so wide rows always go in whole blocks.
    block = _BLOCK if count > 64 and width < 16 else 64
    scaled, white = np.empty((width, block)), np.empty((width, block))
    origin, lengths = np.empty(width), np.empty(block)
    for j in range(width):  # np.zeros would take as long to compile as all the rest
        origin[j] = 0.0
        for i in range(min(count, block), block):
            scaled[j, i] = 0.0
    for start in range(0, count, block):
        part = rows[start : start + block]
        for j in range(width):
            base, factor = centre[j], inverse[j]
            for i in range(len(part)):
                scaled[j, i] = clip((part[i, j] - base) * factor, 1e100)
        if len(whitener) > 0:
            whiten(scaled, origin, whitener, white)
        squared_lengths(white if len(whitener) > 0 else scaled, lengths)
        out = distances[start : start + block]
        for i in range(len(out)):
            out[i] = math.sqrt(lengths[i])
