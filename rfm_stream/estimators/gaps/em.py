"""A robust location and scatter from the cells that are there, by expectation and maximisation.

A step fills each row's masked cells with their conditional means, leaves out the rows that are far
in their other cells, and takes the mean and covariance of the rest, with the conditional
covariances added. Masked are the missing cells and, `by_cell`, those far from their prediction.

Cutting the tails of clean rows and cells shrinks the scatter, by amounts that are known for normal
rows. Each step puts those back.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import chdtr, chdtri, erfc

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.gaps.conditional import (
    FILLED,
    LEFT,
    PULL,
    condition,
    fill_rows,
    settle,
)
from rfm_stream.estimators.gaps.scaled import ScaledWindow
from rfm_stream.estimators.linear import factorise
from rfm_stream.estimators.scatter import mcd
from rfm_stream.jit import REORDER_SUMS, kernel

_START_CUT = 2.6  # robust standard deviations, of a cell on its own
_CORE_START, _CORE_STEPS = 0.75, 4  # a median's scale is up to a third too wide at 20% bad cells
_WITHIN_TWO = 0.7737  # the variance of normal values within two standard deviations
_START_STEPS, _MOST_STEPS = 3, 40
_THINNEST_START = 0.03  # pairwise correlations say little of thinner directions
_STRICT, _LENIENT = 2.7, 3.6  # conditional standard deviations
_NEAR = 3.2, 4.6  # bad cells in this band are the tail of others that lie within it
_ROWS_BEYOND = {True: 0.003, False: 0.01}  # the share of normal rows left out, by `by_cell`
_IN_A_GROUP = 0.0005  # and those taken for part of a group
_SETTLED = 0.1  # sampling errors
_RIDGE = 1e-9  # keeps the precision of exactly collinear columns within what floats can solve
_NONE = np.empty(0)


class CellFit:
    """The fit of some `columns` of a window, none of them flat, on their robust scales."""

    def __init__(self, scaled: ScaledWindow, columns: Flags, by_cell: bool) -> None:
        self._rows = rows = np.ascontiguousarray(scaled.values[:, columns])
        self._missing, self._random = np.isnan(rows), scaled.random()
        self._floor = (0.5 * scaled.step[columns] / scaled.scale[columns]) ** 2
        self._least = scaled.least[columns] ** 2
        count, width = rows.shape
        centre, deviation = _core(rows, np.maximum(scaled.least[columns], 2 * self._floor**0.5))
        self.masked = ~(np.abs(rows - centre) <= _START_CUT * deviation)
        self.kept = np.ones(count, dtype=np.bool_)
        self._cuts = np.full(width, _STRICT)
        self._adopt(centre, _pairwise(np.where(self.masked, 0.0, rows - centre), self.masked))
        self._iterate(True, _START_STEPS)
        if not by_cell:
            self.masked = self._missing.copy()
            self._iterate(False, 1)
        far = self._find_groups()
        if by_cell and 2 * np.count_nonzero(far) < count - width:
            # For good, or masking would let a group back in, row after row.
            self._rows, self._missing = rows[~far], self._missing[~far]
            self.masked, self.kept = self.masked[~far], self.kept[~far]
        self._iterate(by_cell, _MOST_STEPS)

    def drawn(self) -> Floats:
        """The rows, with each masked cell drawn at random from what its row predicts."""
        signs = np.where(self.mean < 0, -1.0, 1.0)  # so that a mirrored column gets mirrored draws
        noise = self._random.standard_normal(self._rows.shape) * signs
        noise = noise @ np.linalg.inv(self._whitener).T
        rows = self._rows - self.mean - noise
        fill_rows(self._precision, rows, self.masked, _NONE)
        return np.where(self.masked, np.clip(rows + noise + self.mean, -1e60, 1e60), self._rows)

    def _adopt(self, mean: Floats, covariance: Floats) -> None:
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), self._least))
        self.mean, self.covariance, self._whitener = mean, covariance, np.empty_like(covariance)
        factorise(covariance + _RIDGE * np.eye(len(mean)), self._floor, self._whitener)
        self._precision = self._whitener.T @ self._whitener

    def _find_groups(self) -> Flags:
        """A group of bad rows can be ordinary in every cell. `mcd` finds it in completed rows.

        Takes on its fit, and returns the rows that are far from it.
        """
        rows = drawn = self.drawn()
        width = len(self.mean)
        if np.count_nonzero(self.kept) >= max(2 * width + 2, len(rows) // 2):
            rows = rows[self.kept]
        estimate, lower = np.empty((1, width * (width + 3) // 2 + 1)), np.tri(width, dtype=bool)
        mcd.estimate(rows[None], estimate)
        covariance = np.empty((width, width))
        covariance[lower] = covariance.T[lower] = estimate[0, width:-1]
        if covariance.diagonal().max() < 1e6:  # else it broke down, as cells alone do not
            self._adopt(estimate[0, :width], covariance)
        squares = (((drawn - self.mean) @ self._whitener.T) ** 2).sum(axis=1)
        return squares > _row_table(width, _IN_A_GROUP)[-1, 0] * self._doubt() ** 2

    def _doubt(self) -> float:
        """A masked cell or a row left out has not pulled the fit its way, and so looks further."""
        width = len(self.mean)
        held = np.count_nonzero(~self._missing) / width
        return (held + width) / max(held - width, held / 3)

    def _iterate(self, by_cell: bool, steps: int) -> None:
        (count, width), doubt = self._rows.shape, self._doubt()
        table = _row_table(width, _ROWS_BEYOND[by_cell]) * [doubt, 1]
        for step in range(steps):
            limits = self._cuts**2 * doubt if by_cell else _NONE
            filled, extra = np.zeros((count, width)), np.zeros((width, width))
            near = np.zeros(width)
            state = self.masked, self.kept, filled, extra, near
            most_bad = self._most_bad() if by_cell else 0
            _expect(self._rows - self.mean, self._precision, limits, table, most_bad, *state)
            kept = int(np.count_nonzero(self.kept))
            if kept <= max(width, count // 8):
                return
            move = filled.sum(axis=0) / kept
            covariance = (filled.T @ filled - kept * np.outer(move, move) + extra) / (kept - 1)
            if by_cell:
                covariance += np.diag(self._lost(np.sqrt(limits)))
                # Only down, or a cut and the cells near it could chase each other for ever.
                self._cuts = np.minimum(self._cuts if step else _LENIENT, _cuts_for(near, kept))
            change = self._whitener @ (covariance - self.covariance) @ self._whitener.T
            self._adopt(self.mean + move, covariance)
            if np.mean(change**2) * count < _SETTLED**2:
                return

    def _most_bad(self) -> int:
        """A row with more bad cells than chance gives about one row in 50 is a bad row.

        Else masking could pare the rows of a tight group down until the rest of them fits.
        """
        counts = (self.masked & ~self._missing).sum(axis=1)
        return int(1.5 + 2.2 * np.minimum(counts, np.median(counts) + 1).mean())

    def _lost(self, cuts: Floats) -> Floats:
        """The variance that masking takes from each column of normal rows.

        Two partners exceed their cuts together, and then only one of them is masked.
        """
        diagonal = self._precision.diagonal()
        partial = np.minimum(np.abs(self._precision) / np.sqrt(np.outer(diagonal, diagonal)), 1)
        np.fill_diagonal(partial, 0)
        first = 1 - erfc(cuts * np.sqrt((1 - partial) / (2 + 2 * partial))) / 2
        beyond = 2 * cuts * np.exp(-(cuts**2) / 2) / math.sqrt(2 * math.pi)
        shown = 1 - self.masked[self.kept].mean(axis=0)
        return beyond * shown * first.prod(axis=1) / diagonal


def _cuts_for(near: Floats, rows: int) -> Floats:
    """A low cut costs accuracy, so it goes only as low as the near bad cells of a column ask."""
    excess = np.maximum(near / rows - erfc(_NEAR[0] / math.sqrt(2)), 1e-9)
    return np.clip(np.sqrt(-2 * np.log(np.minimum(excess, 1))), _STRICT, _LENIENT)


def _core(rows: Floats, least: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and standard deviation, from the cells within two of those.

    Bad cells that are near and on one side move a median, and widen its scale until they fit.
    """
    centre, deviation = np.zeros(len(least)), np.maximum(least, _CORE_START)
    for _ in range(_CORE_STEPS):
        inside = np.abs(rows - centre) <= 2 * deviation
        offsets, counts = np.where(inside, rows - centre, 0.0), np.maximum(inside.sum(axis=0), 1)
        move = offsets.sum(axis=0) / counts
        variance = np.maximum((offsets**2).sum(axis=0) / counts - move**2, 0) / _WITHIN_TWO
        centre, deviation = centre + move, np.maximum(variance**0.5, np.maximum(least, 0.6))
    return centre, deviation


def _pairwise(rows: Floats, masked: Flags) -> Floats:
    """A first covariance: of each pair, from the rows that have both."""
    shown = 1.0 - masked
    values, vectors = np.linalg.eigh(rows.T @ rows / (shown.T @ shown + 1))
    return vectors * np.maximum(values, max(_THINNEST_START, -values[0])) @ vectors.T


@lru_cache(maxsize=64)
def _row_table(width: int, beyond: float) -> Floats:
    """By a row's cells: its largest squared distance, and the factor that undoes this cut."""
    cells = np.maximum(np.arange(width + 1), 1)
    limits = chdtri(cells, beyond)
    return np.column_stack([limits, np.sqrt((1 - beyond) / chdtr(cells + 2, limits))])


@kernel(fastmath=REORDER_SUMS)
def _expect(
    rows: Floats,
    precision: Floats,
    limits: Floats,
    table: Floats,
    most_bad: int,
    masked: Flags,
    kept: Flags,
    filled: Floats,
    extra: Floats,
    near: Floats,
) -> None:
    """Of the kept rows: fill them, sum their conditional covariances, count near bad cells."""
    width = len(precision)
    order = np.empty(width, dtype=np.int64)
    factors, work = np.empty((2, width, width)), np.empty((3, width))
    for i in range(len(rows)):
        if len(limits):
            count = settle(precision, rows[i], masked[i], limits, order, factors, work)
        else:
            count = condition(precision, rows[i], masked[i], order, factors, work)
        squared, bad = 0.0, 0
        for j in range(width):
            squared += 0.0 if masked[i, j] else work[FILLED, j] * work[PULL, j]
            bad += masked[i, j] and not math.isnan(rows[i, j])
        cells = width - count
        kept[i] = (
            squared <= table[cells, 0] and bad <= min(most_bad, (cells + 1) // 2) and cells > 0
        )
        if not kept[i]:
            continue
        for j in range(width):
            filled[i, j] = work[FILLED, j] * table[cells, 1]
            if not masked[i, j]:
                near[j] += _NEAR[0] ** 2 * work[LEFT, j] < work[PULL, j] ** 2
        for a in range(count):
            j, total = order[a], 0.0
            for b in range(a + 1):
                total = 0.0
                for c in range(a, count):
                    total += factors[1, c, a] * factors[1, c, b]
                extra[j, order[b]] += total
                extra[order[b], j] = extra[j, order[b]]
            square = (rows[i, j] - work[FILLED, j]) ** 2 / total
            near[j] += _NEAR[0] ** 2 < square < _NEAR[1] ** 2
