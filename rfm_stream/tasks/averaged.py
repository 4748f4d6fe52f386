"""What the location, scatter and curves tasks share: choose stored estimates, and average them.

The fuser keeps nothing but the store, so its fields follow from the stored estimates alone.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.errors import SettingsError
from rfm_stream.estimators.numerics import average
from rfm_stream.estimators.registry import estimators_of
from rfm_stream.fusion.changes.reference import Describer
from rfm_stream.fusion.changes.tracker import Change, ChangeTracker
from rfm_stream.fusion.consensus import Consensus, find_consensus
from rfm_stream.fusion.depth import Depths
from rfm_stream.fusion.gaps import median_of_known, stand_in
from rfm_stream.fusion.rules import check_rule, choose_deepest
from rfm_stream.fusion.store import Store
from rfm_stream.fusion.uncertainty import LEAST_WINDOWS, standard_errors
from rfm_stream.fusion.verdicts import Owners, find_shift, newest_verdict
from rfm_stream.scoring.threshold.calibration import check_sensitivity
from rfm_stream.tasks.base import Task
from rfm_stream.tasks.gaps import Gaps, usual_support
from rfm_stream.tasks.sampled import SampledMethod
from rfm_stream.tasks.shapes import check_missing


@dataclass(frozen=True, kw_only=True)
class AveragedTask(Task):
    """The settings that these tasks have in common."""

    estimators: ClassVar[Mapping[str, str]]  # each name, with a description and breakdown point

    estimator: str
    fusion: str = "reweighted"
    sensitivity: float = tuning.SENSITIVITY
    missing: Literal["reject", "keep"] = "reject"

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, str) or self.estimator not in self.estimators:
            raise SettingsError(
                f"the {self.name} task has no estimator {self.estimator!r}: "
                f"choose from {', '.join(self.estimators)}"
            )
        check_rule(self.fusion)
        check_missing(self.missing)
        check_sensitivity(self.sensitivity)


class DepthPart(NamedTuple):
    """A part of an estimate for which the paper's rules choose windows on their own."""

    compared: slice
    averaged: slice
    order: int = 0  # as `Depths` takes it


class FusedStore(NamedTuple):
    """The stored estimates, and what the fusion rule makes of them."""

    estimates: Floats
    fused: Floats  # the mean of the chosen estimates, in their first `fused_size` floats
    kept: Flags  # the windows that agree with the majority
    chosen: Flags  # the windows in the mean. Under `reweighted`, these are the kept ones.


@cache
def estimator_module(task: str, estimator: str) -> ModuleType:
    return estimators_of(task)[estimator].load()


class AveragedMethod(SampledMethod):
    """A method whose result follows from the mean of its estimates' first `fused_size` floats."""

    task: AveragedTask
    centre_field: str  # what a result calls the first `width` floats
    fused_size: int
    owners: Owners  # the columns behind each of the coordinates that `describe` gives
    sources: Ints  # the float of an estimate that each coordinate comes from
    cells: Ints | None = None  # where the entries of a covariance matrix are in an estimate
    parts: list[DepthPart]  # the last one gives a result's `used` and `depth`

    @property
    def estimator(self) -> ModuleType:
        """The estimator's module. It is looked up each time, since a module cannot be pickled."""
        return estimator_module(self.task.name, self.task.estimator)

    def fuser(self, store: int) -> "AveragingFuser":
        return AveragingFuser(self, store)

    @abstractmethod
    def describe(self, estimates: Floats) -> tuple[Floats, Floats]:
        """Return the coordinates by which windows are compared, and the sampling error of each."""

    @property
    def aspects(self) -> Sequence[tuple[str, int]]:
        return ("location", self.width), ("scatter", len(self.owners))

    def describer(self, reference: Floats) -> Describer:
        if not self.keeps_missing:
            return self.describe
        # What a window lacks counts as usual.
        entries = reference[:, : self.fused_size]
        usual = median_of_known(entries, ~np.isnan(entries))
        support = usual_support(reference, self)
        # What the reference mostly lacks has nothing to change from.
        is_known = np.isnan(entries[:, self.sources]).mean(axis=0) < 0.5

        def describe(estimates: Floats) -> tuple[Floats, Floats]:
            completed = estimates.copy()
            entries = completed[:, : self.fused_size]
            np.copyto(entries, usual, where=np.isnan(entries))
            coordinates, noise = self.describe(completed)
            return coordinates, np.where(is_known, noise / np.sqrt(support), np.inf)

        return describe

    def standard_errors(self, store: FusedStore) -> dict[str, Any]:
        """Return a result's field of that name. It is empty until windows can be compared."""
        if np.count_nonzero(store.kept) < LEAST_WINDOWS:
            return {}
        centres = store.estimates[store.kept, : self.width]
        errors = standard_errors(centres, store.fused[: self.width])
        if self.keeps_missing:  # a window without a column tells nothing of it
            having = (store.estimates[store.kept, self.cell_shares] > 0).mean(axis=0)
            errors = np.minimum(errors, 1e300) / np.sqrt(np.where(having > 0, having, 1.0))
        return {self.centre_field: errors}

    @abstractmethod
    def model(self, store: FusedStore) -> dict[str, Any]:
        """Return the task's own fields, with `threshold` and `notes` among them."""

    def baseline(self, store: FusedStore) -> dict[str, Any]:
        """Return at least those of the task's own fields that a scorer needs."""
        return self.model(store)


class _Fusing(NamedTuple):
    """All that one fusion finds."""

    store: FusedStore
    consensus: Consensus
    newest: dict[str, Any]  # the field of that name
    gaps: Gaps | None


class AveragingFuser:
    """The `Fuser` of an `AveragedMethod`."""

    __slots__ = ("_changes", "_depths", "_method", "_store", "outlying")

    def __init__(self, method: AveragedMethod, store: int) -> None:
        self._method = method
        self._store = Store(store, method.size)
        self._changes = ChangeTracker(method, self._store)
        self.outlying: Flags = np.empty(0, dtype=np.bool_)

        self._depths: list[tuple[DepthPart, Depths]] = []  # only the paper's rules need them
        if method.task.fusion != "reweighted":
            for part in method.parts:
                width = part.compared.stop - part.compared.start
                self._depths.append((part, Depths(store, width, part.order)))

    @property
    def nbytes(self) -> int:
        of_depths = sum(depths.nbytes for _, depths in self._depths)
        return self._store.nbytes + self._changes.nbytes + of_depths

    @property
    def estimates(self) -> Floats:
        return self._store.rows

    def extend(self, estimates: Floats) -> list[Change]:
        self._extend_depths(estimates)
        return self._changes.extend(estimates)

    def _extend_depths(self, estimates: Floats) -> None:
        for part, depths in self._depths:
            points = estimates[:, part.compared]
            if self._method.keeps_missing:
                points = np.nan_to_num(points)
            depths.extend(points)

    def memory(self) -> bytes:
        return self._changes.memory()

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        self._extend_depths(estimates)
        self._changes.restore(estimates, sequence, memory)

    def baseline(self) -> dict[str, Any]:
        """Return the fields that a scorer needs, and perhaps no others."""
        return self._method.baseline(self._fuse().store)

    def fields(self) -> dict[str, Any]:
        method = self._method
        fusing = self._fuse()
        model = method.model(fusing.store)
        notes = model.pop("notes")
        if fusing.gaps is not None:
            notes += fusing.gaps.notes()

        shift = find_shift(fusing.consensus, method.owners, self._store.sequence, self._store.size)
        return {
            "used": int(np.count_nonzero(fusing.store.chosen)),
            **model,
            "standard_errors": method.standard_errors(fusing.store),
            "newest": fusing.newest,
            "shift": shift,
            "changes": deepcopy(self._changes.latest),
            "notes": notes,
        }

    def _fuse(self) -> _Fusing:
        method = self._method
        estimates = self._store.rows
        if not len(estimates):
            raise ValueError("there is no result before the first window")
        gaps = Gaps.among(estimates, method)
        if gaps is not None:
            estimates = gaps.estimates

        # Windows are judged by consensus under every rule.
        consensus = self._find_consensus(estimates, gaps)
        self.outlying = ~consensus.kept
        newest = newest_verdict(consensus, method.owners, estimates.item(-1, method.trimmed_at))

        fused = np.empty(method.fused_size)
        chosen = consensus.kept
        _average_part(estimates, chosen, slice(0, method.fused_size), fused, gaps)

        # The paper's rules choose other windows, for each part on its own.
        for part, depths in self._depths:
            points = estimates[:, part.compared]
            if gaps is not None:  # the running depths do not know the stand-ins
                depths = Depths(len(points), points.shape[1], part.order)
                depths.extend(points)
            values = depths.values()
            chosen = choose_deepest(values, method.task.fusion, points)
            _average_part(estimates, chosen, part.averaged, fused, gaps)
            newest["depth"] = values.item(-1)

        if gaps is not None:
            gaps.centre_on(fused, consensus.kept)
        store = FusedStore(estimates, fused, consensus.kept, chosen)
        return _Fusing(store, consensus, newest, gaps)

    def _find_consensus(self, estimates: Floats, gaps: Gaps | None) -> Consensus:
        method = self._method
        coordinates, noise = method.describe(estimates)
        if method.keeps_missing:
            noise /= np.sqrt(usual_support(estimates, method))
        if gaps is not None:
            stand_in(coordinates, gaps.known[:, method.sources].T, noise)
        return find_consensus(coordinates, noise)


def _average_part(
    estimates: Floats, chosen: Flags, part: slice, fused: Floats, gaps: Gaps | None
) -> None:
    """Set one part of `fused` to the mean of the chosen estimates."""
    average(estimates, chosen, part.start, fused[part])
    if gaps is not None:
        gaps.mend_average(chosen, part, fused)
