"""One key's store of clusters, and the result that follows from it.

A cluster keeps its index as it drifts, since each fusion starts from the last fused centres. Those
are brought up to date about eight times in as many windows as are stored. So a window costs the
same on average, however large the store is.
"""

from copy import deepcopy
from typing import Any

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.clusters.concentration import TRIMMED
from rfm_stream.fusion.changes.tracker import Change, ChangeTracker
from rfm_stream.fusion.store import Store
from rfm_stream.fusion.uncertainty import LEAST_WINDOWS, standard_errors
from rfm_stream.fusion.verdicts import find_shift, newest_verdict
from rfm_stream.tasks.clustering.method import ClustersMethod, FusedClusters


class ClustersFuser:
    """The `Fuser` of clusters. Its memory is the last fused centres, and then its changes."""

    __slots__ = ("_changes", "_last", "_method", "_store", "outlying")

    def __init__(self, method: ClustersMethod, store: int) -> None:
        self._method = method
        self._store = Store(store, method.size)
        self._changes = ChangeTracker(method, self._store)
        self._last: Floats = method.given
        self.outlying: Flags = np.empty(0, dtype=np.bool_)

    @property
    def nbytes(self) -> int:
        return self._store.nbytes + self._changes.nbytes + self._last.nbytes

    @property
    def estimates(self) -> Floats:
        return self._store.rows

    def extend(self, estimates: Floats) -> list[Change]:
        store = self._store
        if not len(self._last):
            self._last = self._method.points(estimates[:1])

        changes = []
        while len(estimates):
            stride = _stride(min(store.sequence, store.size))
            due = stride - store.sequence % stride
            changes += self._changes.extend(estimates[:due])
            if len(estimates) >= due:
                self._last = self._method.fuse_centres(store.rows, self._last).centres
            estimates = estimates[due:]
        return changes

    def memory(self) -> bytes:
        return self._last.astype("<f8").tobytes() + self._changes.memory()

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        method = self._method
        centre_bytes = 8 * method.task.k * method.width
        if len(memory) < centre_bytes:
            self._store.sequence = sequence - len(estimates)
            self.extend(estimates)
            return
        centres = np.frombuffer(memory[:centre_bytes], "<f8")
        self._last = centres.astype(float).reshape(-1, method.width)
        self._changes.restore(estimates, sequence, memory[centre_bytes:])

    def fields(self) -> dict[str, Any]:
        method = self._method
        store = self._store
        if not len(store):
            raise ValueError("there is no result before the first window")
        clusters = method.fuse(store.rows, self._last)
        consensus = clusters.consensus
        self.outlying = ~consensus.kept

        scoring = method.scoring_fields(clusters)
        notes = scoring.pop("notes") + _cluster_notes(clusters)
        notes += method.missing_mode_notes(clusters)
        names = {"names": [name for name, _ in method.task.centres]} if len(method.given) else {}
        trimmed = store.rows.item(-1, method.trimmed_at)
        return {
            "used": int(np.count_nonzero(clusters.fused.is_used)),
            **names,
            "centres": clusters.fused.centres,
            "radius": clusters.radius,
            "weights": clusters.weights,
            **scoring,
            "standard_errors": _standard_errors(clusters),
            "newest": newest_verdict(consensus, method.owners, trimmed),
            "shift": find_shift(consensus, method.owners, store.sequence, store.size),
            "changes": deepcopy(self._changes.latest),
            "notes": notes,
        }


def _stride(stored: int) -> int:
    """Return after how many windows the last centres are brought up to date: a power of two."""
    return 1 << max(stored // tuning.REFITS, 1).bit_length() - 1


def _standard_errors(clusters: FusedClusters) -> dict[str, Floats]:
    """Return a result's field of that name. It is empty until every cluster has been seen twice."""
    centres = clusters.fused.centres
    kept = clusters.consensus.kept
    if np.count_nonzero(kept) < LEAST_WINDOWS:
        return {}
    # Trimmed centres count too, since the others alone would seem to agree too well.
    labels = np.where(np.repeat(kept, len(centres)), clusters.nearest, TRIMMED)
    members = [clusters.points[labels == label] for label in range(len(centres))]
    if min(map(len, members)) < LEAST_WINDOWS:
        return {}
    return {"centres": np.array(list(map(standard_errors, members, centres)))}


def _cluster_notes(clusters: FusedClusters) -> list[str]:
    """Note empty clusters, or else clusters that come in runs."""
    weights = clusters.weights
    if not weights.all():
        return [f"the rows form only {np.count_nonzero(weights)} of {len(weights)} clusters"]
    if 2 * np.count_nonzero(clusters.is_partial) > len(clusters.is_partial):
        return [
            "most windows hold only some of the clusters, so the radius is too small: "
            "use a window that spans them all"
        ]
    return []
