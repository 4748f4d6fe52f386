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
from rfm_stream.scoring.threshold.calibration import calibrate, tail_of


class CellLaw(NamedTuple):
    """The law of the squared distance of rows with 1, 2, ... of the varying columns, up to all."""

    freedom: Floats
    mean: Floats  # for normal rows, in any unit

    @classmethod
    def whitened(cls, cells: int, axes: int, freedom: int) -> Self:
        """Return the law of a Mahalanobis distance.

        A row's first cells settle so many `axes`. The others share what is left of `freedom`.
        """
        counts = np.arange(1.0, max(cells, 1) + 1)
        rest = max(freedom - axes, 0) * np.maximum(counts - axes, 0) / max(cells - axes, 1)
        degrees = np.maximum(np.minimum(counts, axes) + rest, 1)
        return cls(freedom=degrees, mean=degrees)

    @classmethod
    def summed(cls, cells: int, freedom: int) -> Self:
        """Return the law of a plain sum of squares.

        The columns are so correlated that all of them count as `freedom`, unless that is 0.
        """
        if freedom == 0:
            freedom = max(cells, 1)
        counts = np.arange(1.0, max(cells, 1) + 1)
        squared_correlation = max(cells / freedom - 1, 0) / max(cells - 1, 1)
        return cls(freedom=counts / (1 + (counts - 1) * squared_correlation), mean=counts)

    @property
    def complete_freedom(self) -> int:
        """The degrees of freedom of complete rows, as a whole number."""
        return max(round(self.freedom[-1]), 1)

    def thresholds(self, threshold: float, sensitivity: float, tail: float, width: int) -> Floats:
        """Return the thresholds of rows with 1 to `width` cells, given that of complete rows."""
        # Quantiles are slow, so each is worked out once for all nearly equal degrees.
        degrees, degrees_of_count = np.unique(self.freedom.round(1), return_inverse=True)
        if tail > 0:
            quantiles = 1 / fdtri(tuning.HEAVIEST / tail, degrees, sensitivity)
        else:
            quantiles = chdtri(degrees, sensitivity) / degrees

        limits = np.sqrt(quantiles[degrees_of_count] * self.mean)
        shares = np.minimum(limits / limits[-1], 1)
        return threshold * np.append(shares, np.ones(width - len(shares)))

    def as_if_complete(self, distances: Floats, cells: Ints, tail: float) -> Floats:
        """Return the distances of complete rows that would be as rare.

        By Paulson's approximation, the cube root r of an F(m, n) variable gives the standard
        normal ((1 - b) r - (1 - a)) / sqrt(b r^2 + a), where a = 2 / 9m and b = 2 / 9n.
        """
        index = np.clip(cells, 1, len(self.mean)) - 1
        a = 2 / (9 * self.freedom[index])
        complete_a = 2 / (9 * self.freedom[-1])
        b = 2 * tail / (9 * tuning.HEAVIEST)

        with np.errstate(over="ignore"):
            roots = np.cbrt(np.minimum(distances, 1e150) ** 2 / self.mean[index])
        unit = float(np.median(roots / (1 - a))) * (1 - b)
        if not unit > 1e-100:
            return distances

        r = np.minimum(roots / unit, 1e4)
        normal = np.maximum(((1 - b) * r - (1 - a)) / np.sqrt(b * r**2 + a), -3)

        # Solve the same equation for r, with the degrees of freedom of complete rows.
        leading = (1 - b) ** 2 - normal**2 * b
        radical = np.sqrt(complete_a * leading + b * (1 - complete_a) ** 2)
        complete_r = ((1 - complete_a) * (1 - b) + normal * radical) / leading
        moved = np.sqrt((np.maximum(complete_r, 0) * unit) ** 3 * self.mean[-1])

        is_complete = index == len(self.mean) - 1
        return np.where(is_complete, distances, moved)

    def fitted_tail(self, distances: Floats, cells: Ints, sensitivity: float) -> float:
        """Find the tail under which the distances, as if complete, show that same tail."""
        freedom = self.complete_freedom
        tail = 0.0
        for _ in range(tuning.TAIL_ROUNDS):
            moved = self.as_if_complete(distances, cells, tail).copy()
            threshold = calibrate(moved, freedom, sensitivity)  # which sorts them
            previous = tail
            tail = tail_of(moved, threshold, freedom, sensitivity)
            if abs(tail - previous) < tuning.TAIL_SETTLED:
                break
        return tail


def freedom_if_complete(freedom: float, cells: int, present: float) -> float:
    """Correct degrees of freedom that were found with 0 in the missing cells.

    With only a share `present` of the cells, part of each correlation is hidden.
    """
    redundancy = max(cells / max(freedom, 1e-9) - 1, 0)
    return cells / (1 + redundancy / max(present, 0.1) ** 2)
