"""The scorer of clusters: a row's Euclidean distance to its nearest centre. It is always finite."""

import math

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.clusters.concentration import assign, tamed, transposed, typical_unit
from rfm_stream.estimators.numerics import LARGEST, for_kernel
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import Measured, check_width
from rfm_stream.scoring.cell_counts import CellLaw
from rfm_stream.scoring.conditionals import Clustered, Conditional
from rfm_stream.scoring.shares import as_shares

_BLOCK_VALUES = 4096  # measured at a time, so that they stay in the cache


class NearestCentre:
    """A scorer. It measures in a unit near the size of the centres, so no square overflows."""

    def __init__(self, centres: Floats) -> None:
        self.centres = centres
        self._unit = typical_unit(centres)
        self._tamed_centres = tamed(centres, self._unit)

    def nearest(self, rows: Floats) -> tuple[Floats, Ints]:
        """Return each row's distance to its nearest centre, and the index of that centre."""
        rows = for_kernel(rows)
        check_width(rows, self.centres.shape[1])
        distances = np.empty(len(rows))
        labels = np.empty(len(rows), dtype=np.int64)
        _measure(rows, self._tamed_centres, self._unit, distances, labels)
        return distances, labels

    def measure(self, rows: Floats) -> Measured:
        distances, labels = self.nearest(rows)
        return Measured(distances, labels)

    def shares(self, rows: Floats) -> Floats:
        rows = for_kernel(rows)
        _, labels = self.nearest(rows)
        offsets = tamed(rows, self._unit) - self._tamed_centres[labels]
        return as_shares(offsets**2)

    def conditional(self) -> Conditional:
        return Clustered(self.centres, self._unit)

    def law(self, cells: int, freedom: int) -> CellLaw:
        return CellLaw.summed(cells, freedom)


@kernel
def _measure(rows: Floats, centres: Floats, unit: float, distances: Floats, labels: Ints) -> None:
    block = max(16, _BLOCK_VALUES // rows.shape[1])
    scratch = np.empty(block)
    for start in range(0, len(rows), block):
        end = start + block
        block_rows = tamed(rows[start:end], unit)
        squares = distances[start:end]  # until they are turned into distances
        assign(block_rows, transposed(block_rows), centres, labels[start:end], squares, scratch)
        for i in range(len(squares)):
            squares[i] = min(math.sqrt(squares[i]) * unit, LARGEST)
