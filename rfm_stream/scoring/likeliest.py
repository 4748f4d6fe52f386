"""The scorer of elliptical clusters: a row's Mahalanobis distance from its likeliest cluster."""

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.scoring.base import Measured
from rfm_stream.scoring.cell_counts import CellLaw
from rfm_stream.scoring.conditionals import Conditional
from rfm_stream.scoring.ellipsoid import Ellipsoid


class LikeliestCluster:
    """A scorer. The likeliest cluster has the largest weight times normal density."""

    def __init__(self, centres: Floats, scatters: Floats, weights: Floats) -> None:
        self.ellipsoids = list(map(Ellipsoid, centres, scatters))
        volumes = np.array([ellipsoid.log_volume() for ellipsoid in self.ellipsoids])
        # Added to a squared distance, this gives -2 log(weight times density).
        self.penalties = 2 * (volumes - np.log(np.maximum(weights, 1e-300)))

    def measure(self, rows: Floats) -> Measured:
        distances = np.array([ellipsoid.measure(rows).distance for ellipsoid in self.ellipsoids])
        labels = (distances**2 + self.penalties[:, None]).argmin(axis=0)
        return Measured(distances[labels, np.arange(len(labels))], labels)

    def shares(self, rows: Floats) -> Floats:
        labels = self.measure(rows).nearest
        shares = np.empty(rows.shape)
        for label, ellipsoid in enumerate(self.ellipsoids):
            shares[labels == label] = ellipsoid.shares(rows[labels == label])
        return shares

    def conditional(self) -> Conditional:
        return _WithinLikeliest(self)

    def law(self, cells: int, freedom: int) -> CellLaw:
        return self.ellipsoids[0].law(cells, freedom)


class _WithinLikeliest(Conditional):
    """Predicts a row by the cluster under which it is likeliest, once that has completed it."""

    def __init__(self, scorer: LikeliestCluster) -> None:
        self._scorer = scorer
        self._conditionals = [ellipsoid.correlated() for ellipsoid in scorer.ellipsoids]
        self.varying = np.any([each.varying for each in self._conditionals], axis=0)

    def fill(self, rows: Floats, masked: Flags) -> Floats:
        filled = np.array(rows)
        least = np.full(len(rows), np.inf)
        for label, conditional in enumerate(self._conditionals):
            theirs = conditional.fill(rows, masked)
            squares = self._scorer.ellipsoids[label].measure(theirs).distance ** 2
            # A predicted cell is at the peak of its density, which must not count for the cluster.
            peaks = masked @ conditional.log_peaks()
            costs = squares + self._scorer.penalties[label] + 2 * peaks
            filled[costs < least] = theirs[costs < least]
            least = np.minimum(costs, least)
        return filled

    def residuals(self, filled: Floats) -> Floats:
        labels = self._scorer.measure(filled).nearest
        residuals = np.empty(filled.shape)
        for label, conditional in enumerate(self._conditionals):
            residuals[labels == label] = conditional.residuals(filled[labels == label])
        return residuals
