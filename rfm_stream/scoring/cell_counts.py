"""How distances grow with the cells that a row has, and so the threshold for each number of them.

As in calibration.py, a squared distance is a multiple of an F variable. Its first degrees of
freedom follow from the cells. Its second are the tail's, and the same for all rows. A tail is given
as a number from 0, for normal rows, to 1 for the heaviest.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri, fdtri

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.scoring.calibration import calibrate, tail_of


class CellLaw(NamedTuple):
    """For rows with 1, 2, ... of the varying columns, up to all of them."""

    freedom: Floats
    mean: Floats  # of the squared distance of normal rows, in any unit

    @classmethod
    def whitened(cls, cells: int, axes: int, freedom: int) -> Self:
        """The first cells settle so many `axes`. The others share what is left of `freedom`."""
        counts = np.arange(1.0, max(cells, 1) + 1)
        rest = max(freedom - axes, 0) * np.maximum(counts - axes, 0) / max(cells - axes, 1)
        degrees = np.maximum(np.minimum(counts, axes) + rest, 1)
        return cls(degrees, degrees)

    @classmethod
    def summed(cls, cells: int, freedom: int) -> Self:
        """A plain sum of squares, of columns so correlated that all of them count as `freedom`."""
        counts = np.arange(1.0, max(cells, 1) + 1)
        shared = max(cells / freedom - 1, 0) / max(cells - 1, 1)
        return cls(counts / (1 + (counts - 1) * shared), counts)

    def thresholds(self, threshold: float, sensitivity: float, tail: float, width: int) -> Floats:
        """For rows with 1 to `width` cells, given that of complete rows."""
        degrees, which = np.unique(self.freedom.round(1), return_inverse=True)
        if tail > 0:
            quantiles = 1 / fdtri(tuning.HEAVIEST / tail, degrees, sensitivity)
        else:
            quantiles = chdtri(degrees, sensitivity) / degrees
        limits = np.sqrt(quantiles[which] * self.mean)
        shares = np.minimum(limits / limits[-1], 1)
        return threshold * np.append(shares, np.ones(width - len(shares)))

    def as_if_complete(self, distances: Floats, cells: Ints, tail: float) -> Floats:
        """The distances of complete rows that would be as rare, by Paulson's approximation."""
        at = np.clip(cells, 1, len(self.mean)) - 1
        a, whole, b = 2 / (9 * self.freedom[at]), 2 / (9 * self.freedom[-1]), _second(tail)
        with np.errstate(over="ignore"):
            roots = np.cbrt(np.minimum(distances, 1e150) ** 2 / self.mean[at])
        unit = float(np.median(roots / (1 - a))) * (1 - b)
        if not unit > 1e-100:
            return distances
        root = np.minimum(roots / unit, 1e4)
        normal = np.maximum(((1 - b) * root - (1 - a)) / np.sqrt(b * root**2 + a), -3)
        lead = (1 - b) ** 2 - normal**2 * b
        root = (1 - whole) * (1 - b) + normal * np.sqrt(whole * lead + b * (1 - whole) ** 2)
        moved = np.sqrt((np.maximum(root / lead, 0) * unit) ** 3 * self.mean[-1])
        return np.where(at == len(self.mean) - 1, distances, moved)

    def fitted_tail(self, distances: Floats, cells: Ints, sensitivity: float) -> float:
        """The tail under which the distances, as if complete, show that same tail."""
        tail, freedom = 0.0, max(round(self.freedom[-1]), 1)
        for _ in range(tuning.TAIL_ROUNDS):
            moved = self.as_if_complete(distances, cells, tail).copy()
            threshold = calibrate(moved, freedom, sensitivity)
            before, tail = tail, tail_of(moved, threshold, freedom, sensitivity)
            if abs(tail - before) < tuning.TAIL_SETTLED:
                break
        return tail


def _second(tail: float) -> float:
    return 2 * tail / (9 * tuning.HEAVIEST)


def freedom_if_complete(found: float, cells: int, present: float) -> float:
    """Degrees of freedom were found with 0 in missing cells, which hides part of a correlation."""
    return cells / (1 + max(cells / max(found, 1e-9) - 1, 0) / max(present, 0.1) ** 2)
