"""The sampled rows that calibrate a threshold, measured as if they were complete."""

from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.scoring.cell_counts import CellLaw
from rfm_stream.scoring.cells import Predicting, count_in_rows
from rfm_stream.scoring.threshold.calibration import tail_of


class _Remembered(NamedTuple):
    """What was last worked out, and under which scorer."""

    scorer: Predicting
    values: Floats


class SampledRows:
    """Holds the rows, and allows for their missing cells once `settle` has been called."""

    def __init__(self, rows: Floats, absent: Flags | None) -> None:
        """`absent` marks the columns without a baseline. It is None if no cell can be missing."""
        self.rows = rows
        self._absent = absent
        self._missing: Flags | None = None  # stays None if no cell is missing
        self._law: CellLaw | None = None
        self._tail = 0.0
        self._filled: _Remembered | None = None
        self._distances: _Remembered | None = None
        if absent is None:
            return

        missing = np.isnan(rows) | absent
        if missing.any():
            # Rows without any cell are dropped, unless that would leave none.
            usable = (count_in_rows(~missing) > 0) | missing.all()
            self.rows = np.where(missing, np.nan, rows)[usable]
            self._missing = missing[usable]

    def present(self, varying: Flags) -> float:
        """Return the share of these columns' cells that are there."""
        if self._missing is None or not varying.any():
            return 1.0
        return 1 - float(self._missing[:, varying].mean())

    def filled(self, scorer: Predicting) -> Floats:
        """Return the rows, with their missing cells as the scorer predicts them."""
        if self._missing is None:
            return self.rows
        if self._filled is None or self._filled.scorer is not scorer:
            filled = scorer.conditional().fill(self.rows, self._missing)
            self._filled = _Remembered(scorer, filled)
        return self._filled.values

    def settle(self, scorer: Predicting, freedom: int, sensitivity: float) -> None:
        """Learn how distances grow with the cells of a row, so that `distances` allows for it."""
        if self._absent is None:
            return
        counted = scorer.conditional().varying & ~self._absent
        self._law = scorer.law(int(counted.sum()), freedom)
        self._distances = None
        if self._missing is not None:
            self._cells = count_in_rows(~self._missing & counted)
            distances = self._distances_in_own_cells(scorer)
            self._tail = self._law.fitted_tail(distances, self._cells, sensitivity)

    def distances(self, scorer: Predicting) -> Floats:
        """Return the rows' distances, in an array that the caller may change."""
        if self._missing is None or self._law is None:
            return self._distances_in_own_cells(scorer)
        if self._distances is None or self._distances.scorer is not scorer:
            distances = self._distances_in_own_cells(scorer)
            moved = self._law.as_if_complete(distances, self._cells, self._tail)
            self._distances = _Remembered(scorer, moved)
        return self._distances.values.copy()

    def fields(self, scorer: Predicting, threshold: float, sensitivity: float) -> dict[str, Any]:
        """Return a result's `threshold`, and its `thresholds` if cells can be missing."""
        if self._law is None:
            return {"threshold": threshold}
        ordered = np.sort(self.distances(scorer))
        tail = tail_of(ordered, threshold, self._law.complete_freedom, sensitivity)
        thresholds = self._law.thresholds(threshold, sensitivity, tail, self.rows.shape[1])
        return {"threshold": threshold, "thresholds": thresholds}

    def _distances_in_own_cells(self, scorer: Predicting) -> Floats:
        return scorer.measure(self.filled(scorer)).distance
