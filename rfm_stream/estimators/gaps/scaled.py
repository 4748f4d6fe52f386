"""A window with missing cells, on the robust scales of the cells that each column has."""

import zlib
from functools import lru_cache

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.scaling import finite, least_deviation, standardise

_LEAST_CELLS = 5


def least_cells(rows: int) -> int:
    """A column with fewer is absent from a window of so many rows, and so is a pair."""
    return min(_LEAST_CELLS, (rows + 1) // 2)


@lru_cache(maxsize=16)
def lower_triangle(width: int) -> Flags:
    return np.tri(width, dtype=bool)


def never_together(missing: Flags) -> Flags:
    """For the lower triangle of a window's covariance: whether too few rows hold that pair."""
    shown = 1.0 - missing
    return (shown.T @ shown < least_cells(len(missing)))[lower_triangle(missing.shape[1])]


class ScaledWindow:
    """`values` are NaN where missing. A flat or absent column has the scale 0."""

    def __init__(self, window: Floats) -> None:
        columns, (rows, width) = window.T.copy(), window.shape
        self.window, self.missing = window, np.isnan(columns).T  # a column lies along memory
        self.counts = rows - self.missing.sum(axis=0)
        self.centre, self.scale, self.step, self.least = np.zeros((4, width))
        scratch = np.empty((2, rows))
        for j in np.flatnonzero(self.counts).tolist():
            present = slice(None) if self.counts[j] == rows else ~self.missing[:, j]
            own = columns[j, present]
            spare = scratch[0, : len(own)], scratch[1, : len(own)]
            self.centre[j], self.scale[j], self.step[j] = standardise(own, *spare)
            if self.step[j] < 0.5 * self.scale[j]:
                self.least[j] = least_deviation(own, 0.0, 1.0, *spare)
            columns[j, present] = own
        self.values = columns.T

    def random(self) -> np.random.Generator:
        """Seeded by the window, whatever its units. One seed for all would not average out."""
        outer = (np.abs(self.values.T) > 0.789).sum(axis=0, dtype=np.uint8)
        return np.random.default_rng(zlib.crc32(outer.tobytes()))

    def completed(self, columns: Flags, drawn: Floats) -> Floats:
        """The window, with the missing cells of these columns from `drawn`, or else the centre."""
        offsets = np.zeros(self.window.shape, order="F")
        with np.errstate(over="ignore", invalid="ignore"):
            offsets[:, columns] = drawn * self.scale[columns]
            for j in np.flatnonzero(self.step).tolist():  # counts stay on their grid
                values = self.window[~self.missing[:, j], j]
                aside = values[np.abs(values - self.centre[j]).argmin()] - self.centre[j]
                steps = np.rint((offsets[:, j] - aside) / self.step[j])
                offsets[:, j] = aside + steps * self.step[j]
            filled = finite(self.centre + offsets)
        return np.ascontiguousarray(np.where(self.missing, filled, self.window))
