"""Elliptical clusters: each has its own covariance, and distances are Mahalanobis's.

The centres are fused as spherical ones are. A cluster's scatter is then that of all the rows in the
windows' clusters that went into its centre.
"""

from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.clusters import tclust
from rfm_stream.estimators.clusters.concentration import TRIMMED
from rfm_stream.scoring.likeliest import LikeliestCluster
from rfm_stream.scoring.threshold.calibration import (
    calibrate,
    grid_step,
    least_threshold,
    normal_threshold,
)
from rfm_stream.scoring.threshold.sample import SampledRows
from rfm_stream.tasks.clustering.fuser import ClustersFuser
from rfm_stream.tasks.clustering.method import ClusterSettings, ClustersMethod, FusedClusters
from rfm_stream.tasks.shapes import upper_median


class EllipticalMethod(ClustersMethod):
    """An estimate has each cluster's covariance after its `ClustersLayout`."""

    def __init__(self, task: ClusterSettings, names: tuple[str, ...], window: int) -> None:
        scatter_floats = task.k * len(names) ** 2
        super().__init__(task, names, window, scatter_floats)
        self._scatters = slice(self.layout.end, self.layout.end + scatter_floats)

    def fuser(self, store: int) -> ClustersFuser:
        return ClustersFuser(self, store)

    def estimate_complete(self, windows: Floats, estimates: Floats) -> None:
        for window, estimate in zip(windows, estimates, strict=True):
            tclust.estimate(window, self.task.k, self.task.trim, self.given, estimate)

    def units(self, estimates: Floats) -> Floats:
        """Return each column's usual standard deviation within a cluster."""
        units = upper_median(self._pooled_deviations(estimates))
        return np.where(units > 0, units, 1.0)

    def spread_owners(self) -> list[tuple[str, ...]]:
        return [(name,) for name in self.names]

    def spreads(self, estimates: Floats, units: Floats) -> Floats:
        """Return each column's deviation within the clusters. An absent one counts as usual."""
        with np.errstate(over="ignore"):
            spreads = np.minimum(self._pooled_deviations(estimates) / units, 1e300)
        return np.where(np.isnan(estimates[:, : self.width]), 1.0, spreads).T

    def scoring_fields(self, clusters: FusedClusters) -> dict[str, Any]:
        task = self.task
        estimates = clusters.estimates
        scatters = self._fused_scatters(clusters)
        scorer = LikeliestCluster(clusters.fused.centres, scatters, clusters.weights)
        spreads = np.sqrt(np.tensordot(clusters.weights, scatters, axes=1).diagonal())
        freedom = max(1, *(ellipsoid.rank for ellipsoid in scorer.ellipsoids))

        rows = self.sampled_rows(estimates, clusters.consensus.kept)
        sample = SampledRows(rows, self.absent(estimates))
        sample.settle(scorer, freedom, task.sensitivity)
        distances = np.minimum(sample.distances(scorer), 1e100)

        # Trimming clean rows shrinks the covariances, by as much as the median distance shows.
        rows_a_cluster = int(np.count_nonzero(clusters.fused.is_used)) * self.window // task.k
        normal = normal_threshold(freedom, rows_a_cluster, task.sensitivity)
        normal = max(normal, least_threshold(np.sort(distances), freedom, task.sensitivity))
        step = grid_step(sample.rows, spreads)
        threshold = calibrate(distances, freedom, task.sensitivity, normal, step)
        fields = {"scatters": scatters} | sample.fields(scorer, threshold, task.sensitivity)
        fields["notes"] = self.trim_notes(clusters.radius, threshold)
        self.review(estimates, fields, scorer, spreads)
        return fields

    def _pooled_deviations(self, estimates: Floats) -> Floats:
        variances = self._window_scatters(estimates).diagonal(axis1=2, axis2=3)
        return np.sqrt((variances * estimates[:, self.layout.weights, None]).sum(axis=1))

    def _window_scatters(self, estimates: Floats) -> Floats:
        return estimates[:, self._scatters].reshape(-1, self.task.k, self.width, self.width)

    def _fused_scatters(self, clusters: FusedClusters) -> Floats:
        estimates = clusters.estimates
        centres, labels = clusters.fused
        scatters = self._window_scatters(estimates).reshape(-1, self.width, self.width)
        # A window that lacked a column has no variance there, and so no say in its entries.
        has_column = np.repeat(~np.isnan(estimates[:, : self.width]), self.task.k, axis=0)
        roots = np.sqrt(estimates[:, self.layout.weights].reshape(-1, 1) + 1e-12) * has_column

        fused = np.empty((len(centres), self.width, self.width))
        for label, centre in enumerate(centres):
            members = labels.ravel() == label
            if not members.any():  # an empty cluster has the shape of the others
                members = labels.ravel() != TRIMMED
            offsets = (clusters.points[members] / 2 - centre / 2).clip(-1e140, 1e140) * 2
            about_centre = scatters[members] + offsets[:, :, None] * offsets[:, None, :]
            shares = roots[members] / np.maximum(np.linalg.norm(roots[members], axis=0), 1e-300)
            fused[label] = np.einsum("wj,wjk,wk->jk", shares, about_centre, shares)
        return fused
