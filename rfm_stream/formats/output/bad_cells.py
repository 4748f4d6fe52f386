"""The cells that an outlier's message names."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.jit import kernel
from rfm_stream.scoring.cells import CellScorer

MOST_CELLS = 32


class NamedCells(NamedTuple):
    """Of some outliers, row after row."""

    counts: Ints  # by row
    columns: Ints
    values: Floats
    expected: Floats

    @classmethod
    def of(cls, scorer: CellScorer, rows: Floats, shares: Floats) -> "NamedCells":
        """Each row's bad cells, with the largest `shares` in its distance first."""
        found = scorer.bad_cells(rows, outliers=True)
        counts, places = np.empty(len(rows), np.int64), np.empty(rows.size, np.int64)
        bad, shares = np.ascontiguousarray(found.bad), np.ascontiguousarray(shares)
        places = places[: _rank(bad, shares, counts, places)]
        return cls(counts, places % rows.shape[1], rows.take(places), found.expected.take(places))

    def documents(self, names: Sequence[str]) -> list[list[dict[str, Any]]]:
        cells = [
            {"name": names[j], "value": value, "expected": expected}
            for j, value, expected in zip(*(part.tolist() for part in self[1:]), strict=True)
        ]
        return [cells[start:end] for start, end in pairwise([0, *self.counts.cumsum().tolist()])]


NO_CELLS = NamedCells(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))


@kernel
def _rank(bad: Flags, shares: Floats, counts: Ints, places: Ints) -> int:
    """Lists their places in the flattened rows, and returns how many."""
    width, end = bad.shape[1], 0
    for row in range(len(bad)):
        start = end
        for column in range(width):
            if not bad[row, column]:
                continue
            at = end
            while at > start and shares[row, places[at - 1] - row * width] < shares[row, column]:
                places[at], at = places[at - 1], at - 1
            places[at], end = row * width + column, min(end + 1, start + MOST_CELLS)
        counts[row] = end - start
    return end
