"""What a result predicts for the cells that a row lacks, and which of its cells are bad.

A row filled with its predictions has the distance that it has in its own cells, so one `measure`
serves complete and incomplete rows. A cell is bad when it lies beyond a limit from what the row's
other good cells predict. Missing cells are NaN, and all others are finite.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.gaps.conditional import NO_LIMITS, fill_from_axes, fill_rows
from rfm_stream.estimators.numerics import LARGEST, for_kernel
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import check_width


class Conditional(ABC):
    """Predicts the cells of a row from its other cells."""

    varying: Flags  # the columns that count as cells of a row

    @abstractmethod
    def fill(self, rows: Floats, masked: Flags) -> Floats:
        """Return a copy of the rows, with the masked cells predicted from the others."""

    @abstractmethod
    def residuals(self, filled: Floats) -> Floats:
        """Say how far each cell is from its prediction, in the unit of a distance."""

    def bad_cells(self, rows: Floats, limit: float) -> Flags:
        """Mark the cells whose residual is beyond `limit`.

        A bad cell also moves its partners' residuals, so only the worst go in each round.
        """
        missing = np.isnan(rows)
        bad = np.zeros(rows.shape, dtype=np.bool_)
        unsettled = np.arange(len(rows))
        for _ in range(tuning.CELL_ROUNDS):
            masked = (missing | bad)[unsettled]
            filled = self.fill(rows[unsettled], masked)
            residuals = np.where(masked, 0.0, self.residuals(filled))
            worst = residuals.max(axis=1, initial=0)
            is_among_worst = residuals >= tuning.NEAR_WORST * worst[:, None]
            bad[unsettled] |= (residuals > limit) & is_among_worst

            unsettled = unsettled[worst > limit]
            if not len(unsettled):
                break
        return bad


class _OnScales(Conditional):
    """Works on rows that are centred and scaled."""

    def __init__(self, centre: Floats, inverse_scale: Floats, varying: Flags) -> None:
        self._centre = centre
        self._inverse_scale = inverse_scale
        self.varying = varying

    def _scaled(self, rows: Floats) -> Floats:
        return rescaled(rows, self._centre, self._inverse_scale, 1e90)

    def _restored(self, rows: Floats, masked: Flags, scaled: Floats) -> Floats:
        """Return the rows, with the masked cells from `scaled`, which may be overwritten."""
        scaled = np.ascontiguousarray(scaled)
        masked = np.ascontiguousarray(masked)
        _restore(for_kernel(rows), masked, self._centre, self._inverse_scale, scaled)
        return scaled


class Correlated(_OnScales):
    """Predicts under a covariance matrix. `precision` is the inverse of its correlations."""

    def __init__(
        self, centre: Floats, inverse_scale: Floats, varying: Flags, precision: Floats
    ) -> None:
        super().__init__(centre, inverse_scale, varying)
        self._precision = precision

    def fill(self, rows: Floats, masked: Flags) -> Floats:
        scaled = self._scaled(rows)
        fill_rows(self._precision, scaled, np.ascontiguousarray(masked), NO_LIMITS)
        return self._restored(rows, masked, scaled)

    def residuals(self, filled: Floats) -> Floats:
        pulls = self._scaled(filled) @ self._precision
        return np.abs(pulls) / self._precision.diagonal() ** 0.5

    def log_peaks(self) -> Floats:
        """Return the log of each cell's highest density given all others, but for a constant."""
        return np.log(self._precision.diagonal()) / 2 + np.log(self._inverse_scale)

    def departures(self, filled: Floats) -> Floats:
        """Return each cell less its prediction, in its own unit."""
        pulls = self._scaled(filled) @ self._precision
        return pulls / self._precision.diagonal() / self._inverse_scale

    def bad_cells(self, rows: Floats, limit: float) -> Flags:
        # Cells that are far on their own go first, since two of them can vouch for each other.
        scaled = self._scaled(rows)
        masked = ~(np.abs(scaled) <= limit)
        fill_rows(self._precision, scaled, masked, np.full(len(self._centre), limit * limit))
        return masked & ~np.isnan(rows)


class Factored(_OnScales):
    """Predicts under a few axes and a `residual` variance. With no axes, columns are unrelated."""

    def __init__(
        self,
        centre: Floats,
        inverse_scale: Floats,
        varying: Flags,
        loadings: Floats,
        residual: float,
    ) -> None:
        super().__init__(centre, inverse_scale, varying)
        self._loadings = loadings
        unexplained = np.maximum(1 - (loadings**2).sum(axis=1), 1e-12)
        self._deviations = np.sqrt(residual * unexplained)

    def fill(self, rows: Floats, masked: Flags) -> Floats:
        scaled = np.where(masked, 0.0, self._scaled(rows))
        if self._loadings.size:
            masked = np.ascontiguousarray(masked)
            fill_from_axes(self._loadings, np.ascontiguousarray(scaled), masked)
        return self._restored(rows, masked, scaled)

    def residuals(self, filled: Floats) -> Floats:
        scaled = self._scaled(filled)
        explained = scaled @ self._loadings @ self._loadings.T
        return np.abs(scaled - explained) / self._deviations


class Clustered(Conditional):
    """Predicts a row by the centre that is nearest in the cells that it has."""

    def __init__(self, centres: Floats, unit: float) -> None:
        self._centres = centres
        self._unit = unit
        self.varying = np.ones(centres.shape[1], dtype=np.bool_)

    def fill(self, rows: Floats, masked: Flags) -> Floats:
        least = np.full(len(rows), np.inf)
        nearest = np.zeros(len(rows), dtype=np.int64)
        for label, centre in enumerate(self._centres):
            with np.errstate(over="ignore"):
                offsets = np.clip((rows - centre) / self._unit, -1e100, 1e100)
            squares = (np.where(masked, 0.0, offsets) ** 2).sum(axis=1)
            nearest[squares < least] = label
            least = np.minimum(squares, least)
        return np.where(masked, self._centres[nearest], rows)

    def residuals(self, filled: Floats) -> Floats:
        # A bad cell can draw its row to the wrong centre, where good cells look bad too. So a
        # row's cells are judged by the centre that fits best without its worst one.
        least = np.full(len(filled), np.inf)
        residuals = np.zeros(filled.shape)
        for centre in self._centres:
            with np.errstate(over="ignore"):
                offsets = np.minimum(np.abs(filled - centre), 1e308)
                terms = np.sort(np.minimum(offsets / self._unit, 1e100), axis=1) ** 2
            if len(centre) > 2:
                terms = terms[:, :-1]
            squares = terms.sum(axis=1)

            closer = squares < least
            residuals[closer] = offsets[closer]
            least[closer] = squares[closer]
        return residuals


def rescaled(rows: Floats, centre: Floats, inverse_scale: Floats, most: float) -> Floats:
    """Return the rows centred and scaled, and clipped to `most` either way. NaN stays."""
    scaled = np.array(rows, np.float64, order="C")
    check_width(scaled, len(centre))
    _rescale(scaled, centre, inverse_scale, most)
    return scaled


@kernel
def _rescale(rows: Floats, centre: Floats, inverse_scale: Floats, most: float) -> None:
    for i in range(len(rows)):
        for j in range(len(centre)):
            scaled = (rows[i, j] - centre[j]) * inverse_scale[j]
            if scaled > most:
                scaled = most
            elif scaled < -most:
                scaled = -most
            rows[i, j] = scaled


@kernel
def _restore(
    rows: Floats, masked: Flags, centre: Floats, inverse_scale: Floats, scaled: Floats
) -> None:
    """Turn the masked cells of `scaled` into finite values in their own units. Copy the others."""
    for i in range(len(rows)):
        for j in range(len(centre)):
            value = centre[j] + scaled[i, j] / inverse_scale[j]
            value = 0.0 if math.isnan(value) else min(max(value, -LARGEST), LARGEST)
            scaled[i, j] = value if masked[i, j] else rows[i, j]
