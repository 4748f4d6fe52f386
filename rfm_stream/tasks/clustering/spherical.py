"""Spherical clusters: impartial trimmed k-means in each window, and Euclidean distances."""

import math
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.clusters import kmeans
from rfm_stream.estimators.numerics import LARGEST
from rfm_stream.scoring.cell_counts import freedom_if_complete
from rfm_stream.scoring.nearest import NearestCentre
from rfm_stream.scoring.threshold.calibration import grid_step
from rfm_stream.scoring.threshold.clusters import (
    ClusteredSample,
    cluster_freedom,
    cluster_threshold,
)
from rfm_stream.scoring.threshold.sample import SampledRows
from rfm_stream.tasks.clustering.fuser import ClustersFuser
from rfm_stream.tasks.clustering.method import ClustersMethod, FusedClusters
from rfm_stream.tasks.shapes import unit_notes, upper_median

_SHAPE_ROWS = 256  # the newest sampled rows, which tell in how many directions clusters spread
_SPREAD_ROWS = 128  # and those of them that tell how far each column spreads


class _Calibrated(NamedTuple):
    threshold: float
    spreads: Floats  # how far the rows typically lie from their centres, in each column


class SphericalMethod(ClustersMethod):
    """An estimate is just its `ClustersLayout`."""

    def fuser(self, store: int) -> ClustersFuser:
        return ClustersFuser(self, store)

    def estimate_complete(self, windows: Floats, estimates: Floats) -> None:
        kmeans.estimate(windows, self.task.k, self.task.trim, self.given, estimates)

    def units(self, estimates: Floats) -> Floats:
        return np.ones(self.width)

    def spread_owners(self) -> list[tuple[str, ...]]:
        return [()]

    def spreads(self, estimates: Floats, units: Floats) -> Floats:
        """Return the radii, each as if its window had every column."""
        radii = estimates[:, self.layout.radius]
        if self.keeps_missing:
            columns = np.count_nonzero(estimates[:, self.cell_shares], axis=1)
            radii = np.minimum(radii, LARGEST / self.width) * np.sqrt(self.width / columns.clip(1))
        return radii[None]

    def scoring_fields(self, clusters: FusedClusters) -> dict[str, Any]:
        estimates = clusters.estimates
        kept = clusters.consensus.kept
        scorer = NearestCentre(clusters.fused.centres)
        absent = self.absent(estimates)
        sample = SampledRows(self.sampled_rows(estimates, kept), absent)
        threshold, spreads = self._calibrate(sample, absent, scorer, clusters.radius, kept)

        fields = sample.fields(scorer, min(threshold, LARGEST), self.task.sensitivity)
        notes = unit_notes(spreads, self.names)
        fields["notes"] = notes + self.trim_notes(clusters.radius, threshold)
        self.review(estimates, fields, scorer, spreads)
        return fields

    def _calibrate(
        self,
        sample: SampledRows,
        absent: Flags | None,
        scorer: NearestCentre,
        radius: float,
        kept: Flags,
    ) -> _Calibrated:
        task = self.task
        rows = sample.filled(scorer)
        distances, labels = scorer.nearest(rows)

        unit = radius if radius else 1.0  # in which no square overflows
        with np.errstate(over="ignore"):
            offsets = rows[-_SHAPE_ROWS:] - scorer.centres.take(labels[-_SHAPE_ROWS:], axis=0)
            distances = np.minimum(distances / unit, 1e100)
            freedom = cluster_freedom(offsets / unit, distances, radius / unit)
            if absent is not None:
                cells = int(np.count_nonzero(~absent))
                present = sample.present(~absent)
                freedom = max(1, round(freedom_if_complete(freedom, cells, present)))
                sample.settle(scorer, freedom, task.sensitivity)
                distances = np.minimum(sample.distances(scorer) / unit, 1e100)

        step = grid_step(sample.rows, np.full(self.width, radius))
        clustered = ClusteredSample(distances, labels, radius / unit, freedom, step)
        threshold = cluster_threshold(clustered, max(task.trim, 1 / self.window), task.sensitivity)

        # Unlike a sampled row, a new one has not drawn its centre nearer.
        cluster_rows = max(np.count_nonzero(kept) * self.window * (1 - task.trim) / task.k, 2)
        for_new_rows = math.sqrt((cluster_rows + 1) / (cluster_rows - 1))
        threshold *= for_new_rows * unit
        return _Calibrated(threshold, spreads=upper_median(np.abs(offsets[-_SPREAD_ROWS:])))
