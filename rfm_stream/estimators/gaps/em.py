"""A robust location and scatter from the cells that are there, by expectation and maximisation.

A step fills each row's masked cells with their conditional means, leaves out the rows that are far
in their other cells, and takes the mean and covariance of the rest, with the conditional
covariances added. Masked are the missing cells and, `by_cell`, those far from their prediction.

Cutting the tails of clean rows and cells shrinks the scatter, by amounts that are known for normal
rows. Each step puts those back.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import chdtr, chdtri

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.gaps.conditional import fill_rows
from rfm_stream.estimators.gaps.scaled import ScaledWindow, lower_triangle
from rfm_stream.estimators.gaps.steps import STRICT, Normal, adopt, core, iterate
from rfm_stream.estimators.scatter import mcd

_START_CUT = 2.6  # robust standard deviations, of a cell on its own
_START_STEPS, _MOST_STEPS = 3, 40
_THINNEST_START = 0.03  # pairwise correlations say little of thinner directions
_ROWS_BEYOND = {True: 0.003, False: 0.01}  # the share of normal rows left out, by `by_cell`
_IN_A_GROUP = 0.0005  # and those taken for part of a group
_NONE = np.empty(0)


class CellFit:
    """The fit of some `columns` of a window, none of them flat, on their robust scales."""

    def __init__(self, scaled: ScaledWindow, columns: Flags, by_cell: bool) -> None:
        # A column to a row, so that NumPy's loops are long.
        self._columns = own = np.ascontiguousarray(scaled.values.T[columns])
        self._random, (width, count) = scaled.random(), own.shape
        floor = (0.5 * scaled.step[columns] / scaled.scale[columns]) ** 2
        least = scaled.least[columns]
        self.mean, deviation = np.empty((2, width))
        core(own, np.maximum(least, 2 * floor**0.5), self.mean, deviation)
        centred = own - self.mean[:, None]
        shown = np.abs(centred) <= _START_CUT * deviation[:, None]
        self.masked, self.kept = np.ascontiguousarray(~shown.T), np.ones(count, dtype=np.bool_)
        self.covariance = _pairwise(np.where(shown, centred, 0.0), shown.astype(float))
        (whitener, precision), cuts = np.empty((2, width, width)), np.full(width, STRICT)
        self._fit = Normal(self.mean, self.covariance, whitener, precision, least**2, floor, cuts)
        self._doubt = _doubt_of(own)
        adopt(self._fit)
        self._iterate(True, _START_STEPS)
        if not by_cell:
            self.masked = np.ascontiguousarray(np.isnan(own).T)
            self._iterate(False, 1)
        far = self._find_groups()
        if by_cell and 2 * np.count_nonzero(far) < count - width:
            # For good, or masking would let a group back in, row after row.
            self._columns = np.ascontiguousarray(own[:, ~far])
            self._doubt = _doubt_of(self._columns)
            self.masked, self.kept = self.masked[~far], self.kept[~far]
        self._iterate(by_cell, _MOST_STEPS)

    def drawn(self) -> Floats:
        """The rows, with each masked cell drawn at random from what its row predicts."""
        columns, mean = self._columns, self.mean[:, None]
        signs = np.where(self.mean < 0, -1.0, 1.0)  # so that a mirrored column gets mirrored draws
        root = dtrtri(self._fit.whitener, lower=1)[0] * signs
        noise = root @ self._random.standard_normal(columns.T.shape).T
        rows = np.ascontiguousarray((columns - mean - noise).T)
        fill_rows(self._fit.precision, rows, self.masked, _NONE)
        noise += rows.T
        return np.where(self.masked.T, (noise + mean).clip(-1e60, 1e60), columns).T

    def _find_groups(self) -> Flags:
        """A group of bad rows can be ordinary in every cell. `mcd` finds it in completed rows.

        Takes on its fit, and returns the rows that are far from it.
        """
        drawn, width = self.drawn(), len(self.mean)
        is_enough = np.count_nonzero(self.kept) >= max(2 * width + 2, len(drawn) // 2)
        rows = np.ascontiguousarray(drawn.compress(self.kept, axis=0) if is_enough else drawn)
        estimate, lower = np.empty((1, width * (width + 3) // 2 + 1)), lower_triangle(width)
        mcd.estimate(rows[None], estimate)
        covariance = np.empty((width, width))
        covariance[lower] = covariance.T[lower] = estimate[0, width:-1]
        if covariance.diagonal().max() < 1e6:  # else it broke down, as cells alone do not
            self.mean[:], self.covariance[:] = estimate[0, :width], covariance
            adopt(self._fit)
        squares = ((self._fit.whitener @ (drawn.T - self.mean[:, None])) ** 2).sum(axis=0)
        return squares > _row_table(width, _IN_A_GROUP)[-1, 0] * self._doubt**2

    def _iterate(self, by_cell: bool, steps: int) -> None:
        table = _row_table(len(self.mean), _ROWS_BEYOND[by_cell]) * [self._doubt, 1]
        iterate(
            self._columns, self._fit, table, self._doubt, by_cell, steps, self.masked, self.kept
        )


def _doubt_of(columns: Floats) -> float:
    """A masked cell or a row left out has not pulled the fit its way, and so looks further."""
    width = len(columns)
    held = int(np.count_nonzero(columns == columns)) / width
    return (held + width) / max(held - width, held / 3)


def _pairwise(columns: Floats, shown: Floats) -> Floats:
    """A first covariance: of each pair, from the rows that have both."""
    values, vectors = np.linalg.eigh(columns @ columns.T / (shown @ shown.T + 1))
    return vectors * np.maximum(values, max(_THINNEST_START, -values[0])) @ vectors.T


@lru_cache(maxsize=64)
def _row_table(width: int, beyond: float) -> Floats:
    """By a row's cells: its largest squared distance, and the factor that undoes this cut."""
    cells = np.maximum(np.arange(width + 1), 1)
    limits = chdtri(cells, beyond)
    return np.column_stack([limits, np.sqrt((1 - beyond) / chdtr(cells + 2, limits))])
