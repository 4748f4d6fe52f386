"""The clusters task: impartial trimmed k-means in each window, and again over the stored centres.

A fuser's memory is the fused centres, since their order depends on windows long evicted.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators import kmeans
from rfm_stream.estimators.concentration import TRIMMED
from rfm_stream.estimators.gaps.donors import complete_from_donors
from rfm_stream.estimators.numerics import LARGEST
from rfm_stream.fusion.centres import advance, settle
from rfm_stream.fusion.consensus import Consensus, find_consensus
from rfm_stream.fusion.store import Store
from rfm_stream.fusion.verdicts import Owners, find_shift, newest_verdict
from rfm_stream.scoring.cell_counts import freedom_if_complete
from rfm_stream.scoring.nearest import NearestCentre
from rfm_stream.scoring.threshold.calibration import grid_step
from rfm_stream.scoring.threshold.clusters import (
    ClusteredSample,
    cluster_freedom,
    cluster_threshold,
)
from rfm_stream.scoring.threshold.sample import SampledRows
from rfm_stream.tasks.sampled import EntryColumns, SampledMethod, SampledSettings
from rfm_stream.tasks.shapes import few_rows, unit_notes, upper_median

_MOST_COORDINATES = 512  # beyond this, windows are compared by the mean of their centres
_SHAPE_ROWS = 256  # the newest sampled rows, which tell in how many directions clusters spread
_SPREAD_ROWS = 128  # and those of them that tell how far each column spreads


class _Settings(SampledSettings, Protocol):
    """What is needed of `Clusters`, which says what these are."""

    @property
    def k(self) -> int: ...

    @property
    def trim(self) -> float: ...

    @property
    def fusion_trim(self) -> float: ...


class _Calibrated(NamedTuple):
    threshold: float
    spreads: Floats  # how far the rows typically lie from their centres, in each column


class ClustersMethod(SampledMethod):
    """Windows are compared by their radius, and by their centre nearest to each fused one."""

    def __init__(self, task: _Settings, names: tuple[str, ...], window: int) -> None:
        width = len(names)
        layout = kmeans.clusters_layout(task.k, width)
        super().__init__(task, names, window, layout.end, few_rows(width))
        self.task = task
        self.layout = layout
        self.result_size = layout.weights.stop + 2 * width + 16

        columns = np.tile(np.arange(width), task.k)
        self.entry_columns = EntryColumns(columns, columns)

        self._compares_means = task.k * width > _MOST_COORDINATES
        compared_centres = 1 if self._compares_means else task.k
        self.owners: Owners = compared_centres * [(name,) for name in names] + [()]

    def estimate_complete(self, windows: Floats, estimates: Floats) -> None:
        kmeans.estimate(windows, self.task.k, self.task.trim, estimates)

    def estimate_incomplete(self, window: Floats, estimate: Floats) -> None:
        self.estimate_complete(complete_from_donors(window)[None], estimate[None])

    def fuser(self, store: int) -> "_ClustersFuser":
        return _ClustersFuser(self, store)

    def centres(self, estimates: Floats) -> Floats:
        """Return a copy of the windows' centres, k rows a window."""
        return estimates[:, self.layout.centres].copy().reshape(-1, self.width)

    def radii(self, estimates: Floats) -> Floats:
        """Return the windows' radii, each as if it had every column that any of them has."""
        radii = estimates[:, self.layout.radius]
        has_column = estimates[:, self.cell_shares] > 0
        if has_column.all():
            return radii
        factors = np.sqrt(has_column.any(axis=0).sum() / np.maximum(has_column.sum(axis=1), 1))
        return np.minimum(radii, LARGEST / self.width) * factors

    def consensus(
        self, estimates: Floats, stored: Floats, nearest: Ints, weights: Floats, radius: float
    ) -> Consensus:
        """Judge the windows, whose centres are `stored`. `nearest` is as in `FusedCentres`."""
        windows = len(estimates)
        if self._compares_means:
            # The mean is halved, lest it overflow. That makes it as steady as four times the rows.
            halved_weights = estimates[:, self.layout.weights, None] / 2
            compared = (stored.reshape(windows, self.task.k, -1) * halved_weights).sum(axis=1)
            rows_behind = np.array([4.0 * self.window])
        else:
            compared = stored.take(nearest, axis=0).reshape(windows, -1)
            rows_behind = np.maximum(weights * self.window, 1)

        coordinates = np.empty((len(self.owners), windows))
        coordinates[:-1] = compared.T
        coordinates[-1] = self.radii(estimates)

        centre_noise = np.repeat(radius / np.sqrt(rows_behind * self.width), self.width)
        noise = np.append(centre_noise, radius / math.sqrt(self.window))
        if self.keeps_missing:
            noise /= math.sqrt(max(estimates[:, self.cell_shares].mean(), 0.25))
        return find_consensus(coordinates, noise)

    def scoring_fields(
        self, estimates: Floats, centres: Floats, radius: float, kept: Flags
    ) -> dict[str, Any]:
        """Return the threshold, and notes on what the sampled rows say of the settings."""
        task = self.task
        scorer = NearestCentre(centres)
        absent = self.absent(estimates)
        sample = SampledRows(self.sampled_rows(estimates, kept), absent)
        threshold, spreads = self._calibrate(sample, absent, scorer, radius, kept)

        notes = unit_notes(spreads, self.names)
        if radius > threshold and task.trim > 5 * task.sensitivity:
            notes.append(f"there are more outliers than --trim {task.trim:g} leaves out: raise it")
        if radius == 0:
            notes.append("radius 0, since the rows that are kept lie exactly on the centres")

        fields = sample.fields(scorer, min(threshold, LARGEST), task.sensitivity)
        fields["notes"] = notes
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


class _ClustersFuser:
    """The `Fuser` of clusters. It refits the fused centres after every window."""

    __slots__ = ("_fused", "_method", "_store", "outlying")

    def __init__(self, method: ClustersMethod, store: int) -> None:
        self._method = method
        self._store = Store(store, method.size)
        self._fused: Floats = np.empty((0, method.width))
        self.outlying: Flags = np.empty(0, dtype=np.bool_)

    @property
    def nbytes(self) -> int:
        return self._store.nbytes + self._fused.nbytes

    def extend(self, estimates: Floats) -> None:
        method = self._method
        store = self._store
        k = method.task.k
        trim = method.task.fusion_trim
        if not len(self._fused):
            self._fused = _completed(method.centres(estimates[:1]))

        history = np.concatenate([method.centres(store.rows), method.centres(estimates)])
        if method.keeps_missing and np.isnan(history).any():
            # The gaps are filled anew from each state of the store, so that batches do not matter.
            for newest in range(len(store), len(history) // k):
                oldest = max(0, newest + 1 - store.size)
                stored = _completed(history[oldest * k : (newest + 1) * k])
                advance(stored, newest - oldest, store.size, trim, self._fused)
        elif len(estimates):
            advance(history, len(store), store.size, trim, self._fused)
        store.extend(estimates)

    def memory(self) -> bytes:
        return self._fused.astype("<f8").tobytes()

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        shape = (self._method.task.k, self._method.width)
        if len(memory) == 8 * math.prod(shape):
            self._fused = np.frombuffer(memory, "<f8").astype(float).reshape(shape)
            self._store.extend(estimates)
        else:
            self.extend(estimates)
        self._store.sequence = sequence

    def fields(self) -> dict[str, Any]:
        method = self._method
        store = self._store
        estimates = store.rows
        if not len(estimates):
            raise ValueError("there is no result before the first window")

        stored = _completed(method.centres(estimates))
        fused = settle(stored, method.task.fusion_trim, self._fused)
        radius = _median(method.radii(estimates))

        # Each stored centre gives its weight to the nearest fused one. Trimmed centres count too,
        # since those of a small cluster are trimmed more often.
        stored_weights = estimates[:, method.layout.weights]
        distances, labels = NearestCentre(fused.centres).nearest(stored)
        all_weights = _fused_weights(labels, stored_weights)
        consensus = method.consensus(estimates, stored, fused.nearest, all_weights, radius)
        self.outlying = ~consensus.kept

        # A window of only some of the clusters differs from the others, and yet its rows belong.
        is_inside = (distances <= radius).reshape(stored_weights.shape).all(axis=1)
        counted = consensus.kept | is_inside
        weights = _fused_weights(labels, stored_weights * counted[:, None])

        scoring = method.scoring_fields(estimates, fused.centres, radius, consensus.kept)
        notes = scoring.pop("notes")
        notes += _cluster_notes(weights, labels.reshape(stored_weights.shape))
        trimmed = estimates.item(-1, method.layout.trimmed)
        return {
            "used": int(np.count_nonzero((fused.labels != TRIMMED).any(axis=1))),
            "centres": fused.centres,
            "radius": radius,
            "weights": weights,
            **scoring,
            "newest": newest_verdict(consensus, method.owners, trimmed),
            "shift": find_shift(consensus, method.owners, store.sequence, store.size),
            "notes": notes,
        }


def _completed(centres: Floats) -> Floats:
    """Give a window's centres the columns that it lacked, from the nearest centres of others."""
    if np.isnan(centres).any():
        return complete_from_donors(centres)
    return centres


def _fused_weights(labels: Ints, stored_weights: Floats) -> Floats:
    """Add up the weights of the stored centres, which are (windows, k), by their fused centre."""
    totals = np.bincount(labels, stored_weights.ravel(), minlength=stored_weights.shape[1])
    return totals / float(totals.sum())


def _cluster_notes(weights: Floats, labels: Ints) -> list[str]:
    """Note empty clusters, or else clusters that come in runs. `labels` is (windows, k)."""
    windows, k = labels.shape
    if not weights.all():
        return [f"the rows form only {np.count_nonzero(weights)} of {k} clusters"]

    clusters_held = 1 + np.count_nonzero(np.diff(np.sort(labels, axis=1), axis=1), axis=1)
    partial_windows = np.count_nonzero(2 * clusters_held <= k)
    if 2 * partial_windows > windows:
        return [
            "most windows hold only some of the clusters, so the radius is too small: "
            "use a window that spans them all"
        ]
    return []


def _median(radii: Floats) -> float:
    """Return the median, without the sum of two radii, which could overflow."""
    ordered = np.sort(radii)
    low = ordered.item((len(radii) - 1) // 2)
    high = ordered.item(len(radii) // 2)
    return low + (high - low) / 2
