"""What a result predicts for the cells that a row lacks, and which of its cells are bad.

A row filled with its predictions has the distance that it has in its own cells, so one `measure`
serves complete and incomplete rows. A cell is bad when it lies beyond a limit from what the row's
other good cells predict. Missing cells are NaN, and all others are finite.
"""

from abc import ABC, abstractmethod

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.gaps.conditional import fill_from_axes, fill_rows
from rfm_stream.jit import kernel

_NO_LIMITS = np.empty(0)
_LARGEST = float(np.finfo(float).max)


def rescaled(rows: Floats, centre: Floats, inverse: Floats, most: float) -> Floats:
    """A copy, cut to `most` either way. NaN stays."""
    scaled = np.array(rows, np.float64, order="C")
    if scaled.shape[1:] != centre.shape:
        raise ValueError(f"expected rows of {len(centre)} values, not {scaled.shape}")
    _rescale(scaled, centre, inverse, most)
    return scaled


@kernel
def _rescale(rows: Floats, centre: Floats, inverse: Floats, most: float) -> None:
    for i in range(len(rows)):
        for j in range(len(centre)):
            scaled = (rows[i, j] - centre[j]) * inverse[j]
            rows[i, j] = most if scaled > most else -most if scaled < -most else scaled


@kernel
def _restore(rows: Floats, masked: Flags, centre: Floats, inverse: Floats, scaled: Floats) -> None:
    """In place: the masked cells in their own units and finite, and the others from `rows`."""
    for i in range(len(rows)):
        for j in range(len(centre)):
            own = centre[j] + scaled[i, j] / inverse[j] if masked[i, j] else 0.0
            own = min(max(own, -_LARGEST), _LARGEST) if own == own else 0.0
            scaled[i, j] = own if masked[i, j] else rows[i, j]


class Conditional(ABC):
    varying: Flags  # the columns that count as cells of a row

    @abstractmethod
    def fill(self, rows: Floats, masked: Flags) -> Floats:
        """A copy of the rows, with the masked cells predicted from the others."""

    @abstractmethod
    def residuals(self, filled: Floats) -> Floats:
        """How far each cell is from its prediction, in the unit of a distance."""

    def bad_cells(self, rows: Floats, limit: float) -> Flags:
        """A bad cell also moves its partners' residuals, so only the worst go in each round."""
        missing, bad = np.isnan(rows), np.zeros(rows.shape, dtype=np.bool_)
        open_ = np.arange(len(rows))
        for _ in range(tuning.CELL_ROUNDS):
            masked = (missing | bad)[open_]
            residuals = np.where(masked, 0.0, self.residuals(self.fill(rows[open_], masked)))
            worst = residuals.max(axis=1, keepdims=True, initial=0)
            bad[open_] |= (residuals > limit) & (residuals >= tuning.NEAR_WORST * worst)
            open_ = open_[worst[:, 0] > limit]
            if not len(open_):
                break
        return bad


class _Scaled(Conditional):
    def __init__(self, centre: Floats, inverse_scale: Floats, varying: Flags) -> None:
        self._centre, self._inverse, self.varying = centre, inverse_scale, varying

    def _scaled(self, rows: Floats) -> Floats:
        return rescaled(rows, self._centre, self._inverse, 1e90)

    def _restored(self, rows: Floats, masked: Flags, scaled: Floats) -> Floats:
        rows, scaled = np.require(rows, np.float64, ("C", "W")), np.ascontiguousarray(scaled)
        _restore(rows, np.ascontiguousarray(masked), self._centre, self._inverse, scaled)
        return scaled


class Correlated(_Scaled):
    """Of a covariance matrix, given the inverse of its correlations."""

    def __init__(self, centre: Floats, inverse: Floats, varying: Flags, precision: Floats) -> None:
        super().__init__(centre, inverse, varying)
        self._precision = precision

    def fill(self, rows: Floats, masked: Flags) -> Floats:
        scaled = self._scaled(rows)
        fill_rows(self._precision, scaled, np.ascontiguousarray(masked), _NO_LIMITS)
        return self._restored(rows, masked, scaled)

    def residuals(self, filled: Floats) -> Floats:
        return np.abs(self._scaled(filled) @ self._precision) / self._precision.diagonal() ** 0.5

    def departures(self, filled: Floats) -> Floats:
        """Each cell less its prediction, in its own unit."""
        return self._scaled(filled) @ self._precision / self._precision.diagonal() / self._inverse

    def bad_cells(self, rows: Floats, limit: float) -> Flags:
        """Cells that are far on their own go first, since two of them can vouch for each other."""
        scaled = self._scaled(rows)
        masked = ~(np.abs(scaled) <= limit)
        fill_rows(self._precision, scaled, masked, np.full(len(self._centre), limit * limit))
        return masked & ~np.isnan(rows)


class Factored(_Scaled):
    """Of a few axes and a `residual` variance. Without axes, the columns are independent."""

    def __init__(
        self, centre: Floats, inverse: Floats, varying: Flags, loadings: Floats, residual: float
    ) -> None:
        super().__init__(centre, inverse, varying)
        self._loadings = loadings
        self._deviations = np.sqrt(residual * np.maximum(1 - (loadings**2).sum(axis=1), 1e-12))

    def fill(self, rows: Floats, masked: Flags) -> Floats:
        scaled = np.where(masked, 0.0, self._scaled(rows))
        if self._loadings.size:
            fill_from_axes(self._loadings, *map(np.ascontiguousarray, (scaled, masked)))
        return self._restored(rows, masked, scaled)

    def residuals(self, filled: Floats) -> Floats:
        scaled = self._scaled(filled)
        return np.abs(scaled - scaled @ self._loadings @ self._loadings.T) / self._deviations


class Clustered(Conditional):
    """A row's prediction is the centre that is nearest in the cells that it has."""

    def __init__(self, centres: Floats, unit: float) -> None:
        self._centres, self._unit = centres, unit
        self.varying = np.ones(centres.shape[1], dtype=np.bool_)

    def _nearest(self, rows: Floats, masked: Flags) -> Floats:
        least, nearest = np.full(len(rows), np.inf), np.zeros(len(rows), dtype=np.int64)
        for at, centre in enumerate(self._centres):
            with np.errstate(over="ignore"):
                offsets = np.clip((rows - centre) / self._unit, -1e100, 1e100)
            squares = (np.where(masked, 0.0, offsets) ** 2).sum(axis=1)
            nearest[squares < least], least = at, np.minimum(squares, least)
        return self._centres[nearest]

    def fill(self, rows: Floats, masked: Flags) -> Floats:
        return np.where(masked, self._nearest(rows, masked), rows)

    def residuals(self, filled: Floats) -> Floats:
        """A bad cell can draw its row to the wrong centre, where good cells look bad too. So a
        row's cells are judged by the centre that fits best without its worst one."""
        least, best = np.full(len(filled), np.inf), np.zeros(filled.shape)
        for centre in self._centres:
            with np.errstate(over="ignore"):
                offsets = np.minimum(np.abs(filled - centre), 1e308)
                ordered = np.sort(np.minimum(offsets / self._unit, 1e100), axis=1) ** 2
            squares = ordered[:, :-1].sum(axis=1) if len(centre) > 2 else ordered.sum(axis=1)
            closer = squares < least
            best[closer], least[closer] = offsets[closer], squares[closer]
        return best
