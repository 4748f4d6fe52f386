"""The scorer of clusters: a row's Euclidean distance to its nearest centre. It is always finite."""

import math

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.concentration import LARGEST, assign, tamed, transposed, typical_unit
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import Measured
from rfm_stream.scoring.cell_counts import CellLaw
from rfm_stream.scoring.conditionals import Clustered, Conditional
from rfm_stream.scoring.shares import as_shares


class NearestCentre:
    def __init__(self, centres: Floats) -> None:
        self._unit = typical_unit(centres)
        self._given, self._centres = centres, tamed(centres, self._unit)

    def conditional(self) -> Conditional:
        return Clustered(self._given, self._unit)

    def law(self, cells: int, freedom: int) -> CellLaw:
        return CellLaw.summed(cells, freedom or max(cells, 1))

    def measure(self, rows: Floats) -> Measured:
        return Measured(*self.nearest(rows))

    def nearest(self, rows: Floats) -> tuple[Floats, Ints]:
        """Each row's distance and centre."""
        rows = np.require(rows, np.float64, ("C", "A", "W"))
        if rows.ndim != 2 or rows.shape[1] != self._centres.shape[1]:
            raise ValueError(f"expected rows of {self._centres.shape[1]} values, not {rows.shape}")
        distances, labels = np.empty(len(rows)), np.empty(len(rows), dtype=np.int64)
        _measure(rows, self._centres, self._unit, distances, labels)
        return distances, labels

    def shares(self, rows: Floats) -> Floats:
        rows = np.require(rows, np.float64, ("C", "A", "W"))
        squares = (tamed(rows, self._unit) - self._centres[self.nearest(rows)[1]]) ** 2
        return as_shares(squares)


@kernel
def _measure(rows: Floats, centres: Floats, unit: float, distances: Floats, labels: Ints) -> None:
    block = max(16, 4096 // rows.shape[1])  # stays in the cache
    scratch = np.empty(block)
    for start in range(0, len(rows), block):
        part = tamed(rows[start : start + block], unit)
        squares = distances[start : start + block]
        assign(part, transposed(part), centres, labels[start : start + block], squares, scratch)
        for i in range(len(squares)):
            squares[i] = min(math.sqrt(squares[i]) * unit, LARGEST)
