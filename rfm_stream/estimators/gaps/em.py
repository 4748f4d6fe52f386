"""A robust location and scatter from the cells that are there, by expectation and maximisation.

A step fills each row's masked cells with their conditional means, leaves out the rows that are far
in their other cells, and takes the mean and covariance of the rest, with the conditional
covariances added. Masked are the missing cells and, `by_cell`, those far from their prediction.

Cutting the tails of clean rows and cells shrinks the scatter, by amounts that are known for normal
rows. Each step puts those back. This module starts and steers the steps, and steps.py takes them.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import chdtr, chdtri

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.gaps.conditional import NO_LIMITS, fill_rows
from rfm_stream.estimators.gaps.expectation import MaskedRows, RowCuts
from rfm_stream.estimators.gaps.scaled import ScaledWindow
from rfm_stream.estimators.gaps.steps import STRICT, Normal, adopt, core, iterate
from rfm_stream.estimators.scatter import mcd
from rfm_stream.estimators.scatter.layout import scatter_layout, symmetric_matrix

_START_CUT = 2.6  # robust standard deviations, of a cell on its own
_START_STEPS = 3
_MOST_STEPS = 40
_THINNEST_START = 0.03  # pairwise correlations say little of thinner directions
# The shares of normal rows that are left out, and that are taken for part of a group.
_BEYOND_BY_CELL = 0.003
_BEYOND_BY_ROW = 0.01
_IN_A_GROUP = 0.0005


class CellFit:
    """The fit of some `columns` of a window, none of them flat, on their robust scales."""

    _rows: MaskedRows

    def __init__(self, scaled: ScaledWindow, columns: Flags, by_cell: bool) -> None:
        self._random = scaled.random()
        # A column to a row, so that NumPy's loops are long.
        values = np.ascontiguousarray(scaled.values.T[columns])
        width, count = values.shape

        floor = (0.5 * scaled.step[columns] / scaled.scale[columns]) ** 2
        self._fit, masked = _first_fit(values, scaled.least[columns], floor)
        self._take_rows(MaskedRows(values, masked, kept=np.ones(count, dtype=np.bool_)))
        self._iterate(_START_STEPS, by_cell=True)

        if not by_cell:
            self._rows = self._rows._replace(masked=np.ascontiguousarray(np.isnan(values).T))
            self._iterate(1, by_cell=False)

        in_a_group = self._find_groups()
        if by_cell and 2 * np.count_nonzero(in_a_group) < count - width:
            # They are left out for good, or masking would let the group back in, row after row.
            others = ~in_a_group
            values = np.ascontiguousarray(values[:, others])
            self._take_rows(MaskedRows(values, self._rows.masked[others], self.kept[others]))
        self._iterate(_MOST_STEPS, by_cell)

    @property
    def mean(self) -> Floats:
        return self._fit.mean

    @property
    def covariance(self) -> Floats:
        return self._fit.covariance

    @property
    def kept(self) -> Flags:
        """Which rows count in the fit. Those of a group that was left out have no entry."""
        return self._rows.kept

    def drawn(self) -> Floats:
        """Return the rows, with each masked cell drawn at random from what its row predicts.

        A conditional draw is a free draw, plus the conditional mean of the row's offset from it.
        """
        columns = self._rows.columns
        masked = self._rows.masked
        mean = self.mean[:, None]

        cholesky, _ = dtrtri(self._fit.whitener, lower=1)
        signs = np.where(self.mean < 0, -1.0, 1.0)  # so that a mirrored column gets mirrored draws
        noise = (cholesky * signs) @ self._random.standard_normal(masked.shape).T

        offsets = np.ascontiguousarray((columns - mean - noise).T)
        fill_rows(self._fit.precision, offsets, masked, NO_LIMITS)
        noise += offsets.T
        draws = (noise + mean).clip(-1e60, 1e60)
        return np.where(masked.T, draws, columns).T

    def _take_rows(self, rows: MaskedRows) -> None:
        self._rows = rows
        # A masked cell or a row left out has not pulled the fit its way, and so looks further.
        # Limits on squared distances widen by this factor.
        width = len(rows.columns)
        cells_a_column = int(np.count_nonzero(~np.isnan(rows.columns))) / width
        self._doubt = (cells_a_column + width) / max(cells_a_column - width, cells_a_column / 3)

    def _iterate(self, steps: int, by_cell: bool) -> None:
        cuts = _row_cuts(len(self.mean), _BEYOND_BY_CELL if by_cell else _BEYOND_BY_ROW)
        widened = RowCuts(cuts.limit * self._doubt, cuts.factor)
        iterate(self._rows, self._fit, widened, self._doubt, by_cell, steps)

    def _find_groups(self) -> Flags:
        """Take on the fit of `mcd` to the completed rows, and return the rows far from it.

        A group of bad rows can be ordinary in every cell, so that masking alone misses it.
        """
        width = len(self.mean)
        drawn = self.drawn()
        enough_are_kept = np.count_nonzero(self.kept) >= max(2 * width + 2, len(drawn) // 2)
        rows = drawn.compress(self.kept, axis=0) if enough_are_kept else drawn

        layout = scatter_layout(width)
        estimate = np.empty(layout.end)
        mcd.estimate(np.ascontiguousarray(rows)[None], estimate[None])
        covariance = symmetric_matrix(estimate[layout.triangle], width)
        if covariance.diagonal().max() < 1e6:  # else it broke down, as cells alone do not
            self.mean[:] = estimate[layout.location]
            self.covariance[:] = covariance
            adopt(self._fit)

        white = self._fit.whitener @ (drawn.T - self.mean[:, None])
        limit = _row_cuts(width, _IN_A_GROUP).limit[width] * self._doubt**2
        return (white**2).sum(axis=0) > limit


def _first_fit(columns: Floats, least: Floats, floor: Floats) -> tuple[Normal, Flags]:
    """Fit the cells that are near the core of their own column. Also return the others' mask.

    `least` is the least standard deviation of each column, and `floor` is as in `Normal`.
    """
    width = len(columns)
    mean = np.empty(width)
    deviation = np.empty(width)
    core(columns, np.maximum(least, 2 * floor**0.5), mean, deviation)

    centred = columns - mean[:, None]
    shown = np.abs(centred) <= _START_CUT * deviation[:, None]
    fit = Normal(
        mean=mean,
        covariance=_pairwise_covariance(np.where(shown, centred, 0.0), shown.astype(float)),
        whitener=np.empty((width, width)),
        precision=np.empty((width, width)),
        least=least**2,
        floor=floor,
        cuts=np.full(width, STRICT),
    )
    adopt(fit)
    return fit, np.ascontiguousarray(~shown.T)


def _pairwise_covariance(columns: Floats, shown: Floats) -> Floats:
    """Take each pair's covariance from the rows that have both, and make the whole positive."""
    values, vectors = np.linalg.eigh(columns @ columns.T / (shown @ shown.T + 1))
    thinnest = max(_THINNEST_START, -values[0])
    return vectors * np.maximum(values, thinnest) @ vectors.T


@lru_cache(maxsize=64)
def _row_cuts(width: int, beyond: float) -> RowCuts:
    """Return the cuts that leave out a share `beyond` of normal rows."""
    cells = np.maximum(np.arange(width + 1), 1)
    limit = chdtri(cells, beyond)
    factor = np.sqrt((1 - beyond) / chdtr(cells + 2, limit))
    return RowCuts(limit, factor)
