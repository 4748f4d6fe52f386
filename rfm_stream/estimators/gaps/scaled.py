"""A window with missing cells, on the robust scales of the cells that each column has."""

import zlib

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.numerics import finite
from rfm_stream.estimators.scaling import standardise
from rfm_stream.estimators.scatter.layout import lower_triangle

_LEAST_CELLS = 5


def least_cells(rows: int) -> int:
    """Return the cells that a column, or a pair, needs to be present in a window of these rows."""
    return min(_LEAST_CELLS, (rows + 1) // 2)


def never_together(missing: Flags) -> Flags:
    """Say for each entry of a covariance's stored triangle whether too few rows hold that pair."""
    rows, width = missing.shape
    shown = 1.0 - missing
    too_few = shown.T @ shown < least_cells(rows)
    return too_few[lower_triangle(width)]


class ScaledWindow:
    """A window's scaled `values`, which are NaN where `missing`.

    `counts` has the cells of each column. `centre`, `scale`, `step` and `least` have its
    `ColumnScale`. A flat or absent column has the scale 0.
    """

    def __init__(self, window: Floats) -> None:
        rows, width = window.shape
        columns = window.T.copy()  # so that a column lies along memory
        self.window = window
        self.missing = np.isnan(columns).T
        self.counts = rows - self.missing.sum(axis=0)
        self.centre = np.zeros(width)
        self.scale = np.zeros(width)
        self.step = np.zeros(width)
        self.least = np.zeros(width)

        deviations = np.empty(rows)
        scratch = np.empty(rows)
        for j in np.flatnonzero(self.counts).tolist():
            present = slice(None) if self.counts[j] == rows else ~self.missing[:, j]
            values = columns[j, present]
            column = standardise(values, deviations[: len(values)], scratch[: len(values)])
            columns[j, present] = values
            self.centre[j] = column.centre
            self.scale[j] = column.scale
            self.step[j] = column.step
            self.least[j] = column.least
        self.values = columns.T

    def random(self) -> np.random.Generator:
        """Return a generator that is seeded by the window, whatever its units.

        With one seed for all windows, the errors of the draws would not average out.
        """
        outer_cells = (np.abs(self.values.T) > 0.789).sum(axis=0, dtype=np.uint8)
        return np.random.default_rng(zlib.crc32(outer_cells.tobytes()))

    def completed(self, columns: Flags, drawn: Floats) -> Floats:
        """Return the window without NaN, in its own units.

        The missing cells of `columns` come from `drawn`, which is scaled. Others get their centre.
        """
        offsets = np.zeros(self.window.shape, order="F")
        with np.errstate(over="ignore", invalid="ignore"):
            offsets[:, columns] = drawn * self.scale[columns]
            for j in np.flatnonzero(self.step).tolist():
                offsets[:, j] = self._on_grid(j, offsets[:, j])
            filled = finite(self.centre + offsets)
        return np.ascontiguousarray(np.where(self.missing, filled, self.window))

    def _on_grid(self, column: int, offsets: Floats) -> Floats:
        """Round offsets from the centre of a column of counts, so that they stay on its grid."""
        centre = self.centre[column]
        step = self.step[column]
        values = self.window[~self.missing[:, column], column]
        origin = values[np.abs(values - centre).argmin()] - centre  # a median may be off the grid
        return origin + np.rint((offsets - origin) / step) * step
