"""The fuser of location, scatter and curves: choose stored estimates, and average them.

It keeps nothing but the store, so its fields follow from the stored estimates alone.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.fusion.consensus import find_consensus
from rfm_stream.fusion.depth import Depths
from rfm_stream.fusion.rules import average, choose_deepest
from rfm_stream.fusion.store import Store
from rfm_stream.fusion.verdicts import Owners, find_shift, newest_verdict


class DepthPart(NamedTuple):
    """The paper's rules choose windows for the location and for the scatter separately."""

    compared: slice
    averaged: slice
    order: int = 0  # as `Depths` takes it


class AveragedMethod(ABC):
    """A method whose result follows from the mean of its estimates' first `fused_size` floats."""

    size: int
    result_size: int
    fused_size: int
    trimmed_at: int
    rule: str
    owners: Owners  # of the coordinates that `describe` gives
    parts: list[DepthPart]  # the last one gives a result's `used` and `depth`

    def fuser(self, store: int) -> "AveragingFuser":
        return AveragingFuser(self, store)

    @abstractmethod
    def describe(self, estimates: Floats) -> tuple[Floats, Floats]:
        """The coordinates by which windows are compared, and the sampling error of each."""

    @abstractmethod
    def model(self, estimates: Floats, fused: Floats, kept: Flags, chosen: Flags) -> dict[str, Any]:
        """The task's own fields. `kept` windows agree, and the `chosen` ones are in `fused`."""


class AveragingFuser:
    __slots__ = ("_depths", "_method", "_store", "outlying")

    def __init__(self, method: AveragedMethod, store: int) -> None:
        self._method = method
        self._store = Store(store, method.size)
        self.outlying: Flags = np.empty(0, dtype=np.bool_)
        self._depths = [
            (part, Depths(store, part.compared.stop - part.compared.start, part.order))
            for part in (method.parts if method.rule != "reweighted" else ())
        ]

    @property
    def nbytes(self) -> int:
        return self._store.nbytes + sum(depths.nbytes for _, depths in self._depths)

    def extend(self, estimates: Floats) -> None:
        self._store.extend(estimates)
        for part, depths in self._depths:
            depths.extend(estimates[:, part.compared])

    def memory(self) -> bytes:
        return b""

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        self.extend(estimates)
        self._store.sequence = sequence

    def fields(self) -> dict[str, Any]:
        method, store = self._method, self._store
        estimates = store.rows
        if not len(estimates):
            raise ValueError("there is no result before the first window")
        consensus = find_consensus(*method.describe(estimates))
        newest = newest_verdict(consensus, method.owners, estimates.item(-1, method.trimmed_at))
        chosen, self.outlying = consensus.kept, ~consensus.kept
        fused = np.empty(method.fused_size)
        average(estimates, chosen, 0, fused)
        for part, depths in self._depths:
            values = depths.values()
            chosen = choose_deepest(values, method.rule, estimates[:, part.compared])
            average(estimates, chosen, part.averaged.start, fused[part.averaged])
            newest["depth"] = values.item(-1)
        own = method.model(estimates, fused, consensus.kept, chosen)
        notes = own.pop("notes")
        return {
            "used": int(np.count_nonzero(chosen)),
            **own,
            "newest": newest,
            "shift": find_shift(consensus, method.owners, store.sequence, store.size),
            "notes": notes,
        }
