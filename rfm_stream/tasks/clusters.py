"""The clusters task: impartial trimmed k-means in each window, and again over the stored centres.

An estimate is: k centres, their weights, the radius, the share of rows trimmed, and a few sampled
rows. A fuser's memory is the fused centres, since their order depends on windows long evicted.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.errors import InputError, SettingsError
from rfm_stream.estimators import kmeans
from rfm_stream.estimators.concentration import LARGEST, TRIMMED
from rfm_stream.estimators.gaps.donors import complete_from_donors
from rfm_stream.estimators.registry import descriptions
from rfm_stream.fusion.centres import advance, settle
from rfm_stream.fusion.consensus import Consensus, find_consensus
from rfm_stream.fusion.store import Store
from rfm_stream.fusion.verdicts import find_shift, newest_verdict
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.calibration import check_sensitivity, grid_step
from rfm_stream.scoring.cell_counts import freedom_if_complete
from rfm_stream.scoring.cells import SampledRows, for_fields
from rfm_stream.scoring.cluster_threshold import cluster_freedom, cluster_threshold
from rfm_stream.scoring.nearest import NearestCentre
from rfm_stream.tasks.base import Method, Scorer, Task
from rfm_stream.tasks.sampled import SampledMethod
from rfm_stream.tasks.shapes import (
    check_missing,
    checked_count,
    checked_curve_length,
    checked_trim,
    few_rows,
    point_names,
    unit_notes,
    upper_median,
)

_MOST_CLUSTERS = 1000
_MOST_COORDINATES = 512  # beyond this, windows are compared by the mean of their centres


@dataclass(frozen=True, kw_only=True)
class Clusters(Task):
    """The `k` centres nearest to all but a share `trim` of the rows, by Euclidean distance.

    Parameters
    ----------
    k
        The number of clusters.
    trim
        The share of a window's rows that is left out, up to 0.5.
    fusion_trim
        The share of the stored windows' centres that is left out, up to 0.5.
    curve_length
        Fold a series of single values into curves of this length, and cluster those.
    sensitivity
        The share of clean rows that may be flagged.
    missing
        "reject" skips a row with NaN. "keep" uses its other cells.

    Examples
    --------
    >>> from rfm_stream import Clusters, Fusion
    >>> rows = np.random.default_rng(0).normal(1, 1, size=(20_000, 2))
    >>> rows[::3] += 10
    >>> rows[::20] = 1e6
    >>> fusion = Fusion(Clusters(2))
    >>> fusion.update(rows)
    >>> fusion.result().centres.round()
    array([[ 1.,  1.],
           [11., 11.]])
    """

    name: ClassVar[str] = "clusters"
    estimators: ClassVar[Mapping[str, str]] = descriptions(name)

    k: int = field(default=3, kw_only=False)
    trim: float = 0.1
    fusion_trim: float = 0.1
    curve_length: int | None = None
    sensitivity: float = tuning.SENSITIVITY
    missing: Literal["reject", "keep"] = "reject"

    def __post_init__(self) -> None:
        check_sensitivity(self.sensitivity)
        check_missing(self.missing)
        vars(self).update(  # as plain numbers, whatever NumPy type they came in
            k=checked_count("--clusters", self.k, _MOST_CLUSTERS),
            trim=checked_trim("--trim", self.trim, Clusters.trim),
            fusion_trim=checked_trim("--fusion-trim", self.fusion_trim, Clusters.fusion_trim),
            curve_length=checked_curve_length(self.curve_length),
        )

    def bind(self, columns: tuple[str, ...], window: int) -> Method:
        least = math.ceil((self.k + 1) / (1 - self.trim))
        if window < least:
            raise SettingsError(
                f"a window of {window} rows is too small for --clusters {self.k} and --trim "
                f"{self.trim:g}: it needs at least {least}, and {50 * self.k} or more is better"
            )
        return _ClustersMethod(self, point_names(columns, self.curve_length), window)

    @classmethod
    def scorer(cls, fields: Mapping[str, Any]) -> Scorer:
        centres = array_field(fields, "centres", None, None)
        if not centres.size or array_field(fields, "radius") < 0:
            raise InputError("the result has no centres, or a negative radius")
        return for_fields(NearestCentre(centres), fields)


class _ClustersMethod(SampledMethod):
    def __init__(self, task: Clusters, names: tuple[str, ...], window: int) -> None:
        self.weights_at = task.k * len(names)
        self.radius_at = self.weights_at + task.k
        super().__init__(task, names, window, self.radius_at + 2, few_rows(len(names)))
        self.described = (np.arange(self.weights_at) % self.width,) * 2
        self.result_size = self.radius_at + 2 * self.width + 16
        self.pooled = self.weights_at > _MOST_COORDINATES
        self.owners = [(name,) for name in names] * (1 if self.pooled else task.k) + [()]

    def estimate_complete(self, windows: Floats, estimates: Floats) -> None:
        kmeans.estimate(windows, self.task.k, self.task.trim, estimates)

    def estimate_incomplete(self, window: Floats, estimate: Floats) -> None:
        self.estimate_complete(complete_from_donors(window)[None], estimate[None])

    def fuser(self, store: int) -> "_ClustersFuser":
        return _ClustersFuser(self, store)

    def centres(self, estimates: Floats) -> Floats:
        """A copy of the windows' centres, k rows a window."""
        return estimates[:, : self.weights_at].copy().reshape(-1, self.width)

    def radii(self, estimates: Floats) -> Floats:
        """Each as if its window had every column that any of them has."""
        radii, held = estimates[:, self.radius_at], estimates[:, self.shares] > 0
        if held.all():
            return radii
        factors = np.sqrt(held.any(axis=0).sum() / np.maximum(held.sum(axis=1), 1))
        return np.minimum(radii, LARGEST / self.width) * factors


def _completed(centres: Floats) -> Floats:
    """A window's centres take the columns that it lacked from the nearest centres of others."""
    return complete_from_donors(centres) if np.isnan(centres).any() else centres


class _ClustersFuser:
    __slots__ = ("_fused", "_method", "_store", "outlying")

    def __init__(self, method: _ClustersMethod, store: int) -> None:
        self._method = method
        self._store = Store(store, method.size)
        self.outlying: Flags = np.empty(0, dtype=np.bool_)
        self._fused: Floats = np.empty((0, method.width))

    @property
    def nbytes(self) -> int:
        return self._store.nbytes + self._fused.nbytes

    def extend(self, estimates: Floats) -> None:
        method, store = self._method, self._store
        if not len(self._fused):
            self._fused = _completed(method.centres(estimates[:1]))
        history = np.concatenate([method.centres(store.rows), method.centres(estimates)])
        k, trim = method.task.k, method.task.fusion_trim
        if method.keeps and np.isnan(history).any():
            for end in range(len(store) + 1, len(history) // k + 1):
                stored = _completed(history[max(0, end - store.size) * k : end * k])
                advance(stored, len(stored) // k - 1, store.size, trim, self._fused)
        elif len(estimates):
            advance(history, len(store), store.size, trim, self._fused)
        store.extend(estimates)

    def memory(self) -> bytes:
        return self._fused.astype("<f8").tobytes()

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        if len(memory) == 8 * self._method.weights_at:
            self._fused = np.frombuffer(memory, "<f8").astype(float).reshape(-1, self._method.width)
            self._store.extend(estimates)
        else:
            self.extend(estimates)
        self._store.sequence = sequence

    def fields(self) -> dict[str, Any]:
        method, store, task = self._method, self._store, self._method.task
        estimates = store.rows
        if not len(estimates):
            raise ValueError("there is no result before the first window")
        stored = _completed(method.centres(estimates))
        centres, labels, nearest = settle(stored, task.fusion_trim, self._fused)
        shares = estimates[:, method.weights_at : method.radius_at]
        # Trimmed centres count too, since those of a small cluster are trimmed more often.
        offsets, sides = NearestCentre(centres).nearest(stored)
        radius = _median(method.radii(estimates))
        consensus = self._consensus(stored, nearest, _weights(sides, shares), radius)
        self.outlying = ~consensus.kept
        # A window of only some of the clusters differs from the others, and yet its rows belong.
        inside = (offsets <= radius).reshape(shares.shape).all(axis=1)
        weights = _weights(sides, shares * (consensus.kept | inside)[:, None])
        own = self._calibrate(centres, radius, consensus.kept)
        notes = own.pop("notes")
        if not weights.all():
            notes.append(f"the rows form only {np.count_nonzero(weights)} of {task.k} clusters")
        elif _come_in_runs(sides.reshape(shares.shape)):
            notes.append(
                "most windows hold only some of the clusters, so the radius is too small: "
                "use a window that spans them all"
            )
        trimmed = estimates.item(-1, method.radius_at + 1)
        return {
            "used": int(np.count_nonzero((labels != TRIMMED).any(axis=1))),
            "centres": centres,
            "radius": radius,
            "weights": weights,
            **own,
            "newest": newest_verdict(consensus, method.owners, trimmed),
            "shift": find_shift(consensus, method.owners, store.sequence, store.size),
            "notes": notes,
        }

    def _consensus(
        self, stored: Floats, nearest: Ints, weights: Floats, radius: float
    ) -> Consensus:
        """Windows are compared by their radius, and their centre nearest to each fused one."""
        method, estimates = self._method, self._store.rows
        coordinates = np.empty((len(method.owners), len(estimates)))
        coordinates[-1] = method.radii(estimates)
        if method.pooled:
            shares = estimates[:, method.weights_at : method.radius_at, None]
            coordinates[:-1] = (stored.reshape(*nearest.shape, -1) * (shares / 2)).sum(axis=1).T
            sizes = np.array([4.0 * method.window])  # the mean is halved, lest it overflow
        else:
            coordinates[:-1] = stored.take(nearest, axis=0).reshape(len(estimates), -1).T
            sizes = np.maximum(weights * method.window, 1)
        noise = np.repeat(radius / np.sqrt(sizes * method.width), method.width)
        noise = np.append(noise, radius / math.sqrt(method.window))
        if method.keeps:
            noise /= math.sqrt(max(estimates[:, method.shares].mean(), 0.25))
        return find_consensus(coordinates, noise)

    def _calibrate(self, centres: Floats, radius: float, kept: Flags) -> dict[str, Any]:
        """The threshold, and notes on what the sampled rows say of the settings."""
        method, task, estimates = self._method, self._method.task, self._store.rows
        absent, scorer, unit = method.absent(estimates), NearestCentre(centres), radius or 1.0
        sample = SampledRows(method.sampled_rows(estimates, kept), absent)
        rows = sample.filled(scorer)
        distances, labels = scorer.nearest(rows)
        with np.errstate(over="ignore"):
            offsets = rows[-256:] - centres.take(labels[-256:], axis=0)
            relative = np.minimum(distances / unit, 1e100)
            freedom = cluster_freedom(offsets / unit, relative, radius / unit)
            if absent is not None:
                cells, present = int(np.count_nonzero(~absent)), sample.present(~absent)
                freedom = max(1, round(freedom_if_complete(freedom, cells, present)))
                sample.settle(scorer, freedom, task.sensitivity)
                relative = np.minimum(sample.distances(scorer) / unit, 1e100)
        threshold = cluster_threshold(
            relative,
            labels,
            freedom,
            radius=radius / unit,
            trim=max(task.trim, 1 / method.window),
            sensitivity=task.sensitivity,
            step=grid_step(sample.rows, np.full(method.width, radius)),
        )
        size = max(np.count_nonzero(kept) * method.window * (1 - task.trim) / task.k, 2)
        new = math.sqrt((size + 1) / (size - 1))  # a new row has not drawn its centre nearer
        threshold *= new * unit
        spreads = upper_median(np.abs(offsets[-128:]))
        notes = unit_notes(spreads, method.names)
        if radius > threshold and task.trim > 5 * task.sensitivity:
            notes.append(f"there are more outliers than --trim {task.trim:g} leaves out: raise it")
        if radius == 0:
            notes.append("radius 0, since the rows that are kept lie exactly on the centres")
        own = sample.fields(scorer, min(threshold, LARGEST), task.sensitivity) | {"notes": notes}
        return method.review(estimates, own, scorer, spreads)


def _weights(sides: Ints, shares: Floats) -> Floats:
    totals = np.bincount(sides, shares.ravel(), shares.shape[1])
    return totals / float(totals.sum())


def _come_in_runs(sides: Ints) -> bool:
    """Whether the centres of most windows lie by no more than half of the fused ones."""
    held = 1 + np.count_nonzero(np.diff(np.sort(sides, axis=1), axis=1), axis=1)
    return bool(2 * np.count_nonzero(2 * held <= sides.shape[1]) > len(sides))


def _median(radii: Floats) -> float:
    ordered = np.sort(radii)
    low, high = ordered.item((len(radii) - 1) // 2), ordered.item(len(radii) // 2)
    return low + (high - low) / 2
