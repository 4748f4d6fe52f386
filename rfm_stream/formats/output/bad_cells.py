"""Picks the cells that an outlier's message names, with the values that were expected there."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.jit import kernel
from rfm_stream.scoring.cells import CellScorer

MOST_CELLS = 32


class NamedCells(NamedTuple):
    """The bad cells of some outliers, row after row."""

    counts: Ints  # by row
    columns: Ints
    values: Floats
    expected: Floats

    @classmethod
    def of(cls, scorer: CellScorer, rows: Floats, shares: Floats) -> "NamedCells":
        """Find each row's bad cells, those with the largest `shares` in its distance first."""
        verdict = scorer.bad_cells(rows, outliers=True)
        counts = np.empty(len(rows), np.int64)
        places = np.empty(rows.size, np.int64)
        is_bad = np.ascontiguousarray(verdict.bad)
        total = _rank(is_bad, np.ascontiguousarray(shares), counts, places)

        places = places[:total]
        return cls(counts, places % rows.shape[1], rows.take(places), verdict.expected.take(places))

    def documents(self, names: Sequence[str]) -> list[list[dict[str, Any]]]:
        """Return the `cells` of each outlier's message."""
        entries = zip(
            self.columns.tolist(), self.values.tolist(), self.expected.tolist(), strict=True
        )
        cells = [
            {"name": names[column], "value": value, "expected": expected}
            for column, value, expected in entries
        ]
        row_edges = [0, *self.counts.cumsum().tolist()]
        return [cells[start:end] for start, end in pairwise(row_edges)]


NO_CELLS = NamedCells(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))


@kernel
def _rank(bad: Flags, shares: Floats, counts: Ints, places: Ints) -> int:
    """List the places of the bad cells in the flattened rows, and return how many there are."""
    width = bad.shape[1]
    end = 0
    for row in range(len(bad)):
        start = end
        row_start = row * width
        for column in range(width):
            if not bad[row, column]:
                continue

            # An insertion sort. Past MOST_CELLS, the smallest share falls off the end.
            at = end
            while at > start and shares[row, places[at - 1] - row_start] < shares[row, column]:
                places[at] = places[at - 1]
                at -= 1
            places[at] = row_start + column
            end = min(end + 1, start + MOST_CELLS)
        counts[row] = end - start
    return end
