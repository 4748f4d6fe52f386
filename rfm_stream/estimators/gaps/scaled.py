"""A window with missing cells, on the robust scales of the cells that each column has."""

import zlib

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.scaling import least_deviation, standardise

_LEAST_CELLS = 5
_LARGEST = np.finfo(float).max


def least_cells(rows: int) -> int:
    """A column with fewer is absent from a window of so many rows, and so is a pair."""
    return min(_LEAST_CELLS, (rows + 1) // 2)


def never_together(missing: Flags) -> Flags:
    """For the lower triangle of a window's covariance: whether too few rows hold that pair."""
    shown = 1.0 - missing
    return (shown.T @ shown < least_cells(len(missing)))[np.tri(missing.shape[1], dtype=bool)]


class ScaledWindow:
    """`values` are NaN where missing. A flat or absent column has the scale 0."""

    def __init__(self, window: Floats) -> None:
        self.window, self.missing = window, np.isnan(window)
        rows, width = window.shape
        self.counts = rows - self.missing.sum(axis=0)
        self.centre, self.scale, self.step, self.least = np.zeros((4, width))
        columns, scratch = window.T.copy(), np.empty((2, rows))
        for j in np.flatnonzero(self.counts).tolist():
            present = ~self.missing[:, j]
            own = columns[j, present]
            spare = scratch[0, : len(own)], scratch[1, : len(own)]
            self.centre[j], self.scale[j], self.step[j] = standardise(own, *spare)
            if self.step[j] < 0.5 * self.scale[j]:
                self.least[j] = least_deviation(own, 0.0, 1.0, *spare)
            columns[j, present] = own
        self.values = columns.T

    def random(self) -> np.random.Generator:
        """Seeded by the window, whatever its units. One seed for all would not average out."""
        outer = (np.abs(self.values) > 0.789).sum(axis=1)
        return np.random.default_rng(zlib.crc32(outer.astype(np.uint8).tobytes()))

    def completed(self, columns: Flags, drawn: Floats) -> Floats:
        """The window, with the missing cells of these columns from `drawn`, or else the centre."""
        offsets = np.zeros(self.window.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            offsets[:, columns] = drawn * self.scale[columns]
            for j in np.flatnonzero(self.step).tolist():  # counts stay on their grid
                values = self.window[~self.missing[:, j], j]
                aside = values[np.abs(values - self.centre[j]).argmin()] - self.centre[j]
                steps = np.rint((offsets[:, j] - aside) / self.step[j])
                offsets[:, j] = aside + steps * self.step[j]
            filled = np.nan_to_num(self.centre + offsets, posinf=_LARGEST, neginf=-_LARGEST)
        return np.ascontiguousarray(np.where(self.missing, filled, self.window))
