"""The fuser of location, scatter and curves: choose stored estimates, and average them.

It keeps nothing but the store, so its fields follow from the stored estimates alone.
"""

from abc import abstractmethod
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.registry import estimators_of
from rfm_stream.fusion.consensus import find_consensus
from rfm_stream.fusion.depth import Depths
from rfm_stream.fusion.gaps import (
    stand_in,
)
from rfm_stream.fusion.rules import average, choose_deepest
from rfm_stream.fusion.store import Store
from rfm_stream.fusion.verdicts import Owners, find_shift, newest_verdict
from rfm_stream.tasks.gaps import Gaps, usual_support
from rfm_stream.tasks.sampled import SampledMethod


class DepthPart(NamedTuple):
    """The paper's rules choose windows for the location and for the scatter separately."""

    compared: slice
    averaged: slice
    order: int = 0  # as `Depths` takes it


@cache
def _module(task: str, estimator: str) -> ModuleType:
    return estimators_of(task)[estimator].load()


class AveragedMethod(SampledMethod):
    """A method whose result follows from the mean of its estimates' first `fused_size` floats."""

    fused_size: int
    trimmed_at: int
    owners: Owners  # of the coordinates that `describe` gives
    sources: Ints  # the float of an estimate that each coordinate comes from
    cells: Ints | None = None  # where the entries of a covariance matrix are in an estimate
    parts: list[DepthPart]  # the last one gives a result's `used` and `depth`

    @property
    def estimator(self) -> ModuleType:
        """Not kept, since a module cannot be pickled."""
        return _module(self.task.name, self.task.estimator)

    def fuser(self, store: int) -> "AveragingFuser":
        return AveragingFuser(self, store)

    @abstractmethod
    def describe(self, estimates: Floats) -> tuple[Floats, Floats]:
        """The coordinates by which windows are compared, and the sampling error of each."""

    @abstractmethod
    def model(self, estimates: Floats, fused: Floats, kept: Flags, chosen: Flags) -> dict[str, Any]:
        """The task's own fields. `kept` windows agree, and the `chosen` ones are in `fused`."""

    def baseline(
        self, estimates: Floats, fused: Floats, kept: Flags, chosen: Flags
    ) -> dict[str, Any]:
        """Of those, at least the ones that a scorer needs."""
        return self.model(estimates, fused, kept, chosen)


class AveragingFuser:
    __slots__ = ("_depths", "_method", "_store", "outlying")

    def __init__(self, method: AveragedMethod, store: int) -> None:
        self._method = method
        self._store = Store(store, method.size)
        self.outlying: Flags = np.empty(0, dtype=np.bool_)
        self._depths = [
            (part, Depths(store, part.compared.stop - part.compared.start, part.order))
            for part in (method.parts if method.task.fusion != "reweighted" else ())
        ]

    @property
    def nbytes(self) -> int:
        return self._store.nbytes + sum(depths.nbytes for _, depths in self._depths)

    def extend(self, estimates: Floats) -> None:
        self._store.extend(estimates)
        for part, depths in self._depths:
            points = estimates[:, part.compared]
            depths.extend(np.nan_to_num(points) if self._method.keeps else points)

    def memory(self) -> bytes:
        return b""

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        self.extend(estimates)
        self._store.sequence = sequence

    def baseline(self) -> dict[str, Any]:
        """The fields that a scorer needs, and perhaps no others."""
        return self.fields(to_score=True)

    def fields(self, to_score: bool = False) -> dict[str, Any]:
        method, store = self._method, self._store
        estimates = store.rows
        if not len(estimates):
            raise ValueError("there is no result before the first window")
        gaps = Gaps.among(estimates, method)
        estimates = gaps.estimates if gaps else estimates
        coordinates, noise = method.describe(estimates)
        if method.keeps:
            noise /= np.sqrt(usual_support(estimates, method))
        if gaps:
            stand_in(coordinates, gaps.known[:, method.sources].T, noise)
        consensus = find_consensus(coordinates, noise)
        newest = newest_verdict(consensus, method.owners, estimates.item(-1, method.trimmed_at))
        chosen, self.outlying = consensus.kept, ~consensus.kept
        fused = np.empty(method.fused_size)
        average(estimates, chosen, 0, fused)
        if gaps:
            gaps.average(chosen, slice(0, len(fused)), fused)
        for part, depths in self._depths:
            points = estimates[:, part.compared]
            values = (_depths_of(points, part.order) if gaps else depths).values()
            chosen = choose_deepest(values, method.task.fusion, points)
            average(estimates, chosen, part.averaged.start, fused[part.averaged])
            if gaps:
                gaps.average(chosen, part.averaged, fused)
            newest["depth"] = values.item(-1)
        if gaps:
            gaps.centre_on(fused, consensus.kept)
        if to_score:
            return method.baseline(estimates, fused, consensus.kept, chosen)
        own = method.model(estimates, fused, consensus.kept, chosen)
        notes = own.pop("notes")
        return {
            "used": int(np.count_nonzero(chosen)),
            **own,
            "newest": newest,
            "shift": find_shift(consensus, method.owners, store.sequence, store.size),
            "notes": notes + gaps.notes() if gaps else notes,
        }


def _depths_of(points: Floats, order: int) -> Depths:
    depths = Depths(len(points), points.shape[1], order)
    depths.extend(points)
    return depths
