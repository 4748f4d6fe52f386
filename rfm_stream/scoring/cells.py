"""Scoring rows on the cells that they have.

A row is held against the threshold for its number of cells. Its distance is then put on the scale
of complete rows, so that a result's one `threshold` still parts the outliers from the rest.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.errors import InputError
from rfm_stream.estimators.scaling import finite
from rfm_stream.scoring.base import Measured, Scorer, array_field
from rfm_stream.scoring.calibration import tail_of
from rfm_stream.scoring.cell_counts import CellLaw
from rfm_stream.scoring.conditionals import Conditional


class Predicting(Scorer, Protocol):
    """A scorer of complete rows that can also predict cells."""

    def conditional(self) -> Conditional: ...

    def law(self, cells: int, freedom: int) -> CellLaw:
        """`freedom` is that of rows with all `cells`, or 0 if it is not known."""


class BadCells(NamedTuple):
    bad: Flags
    expected: Floats  # the rows, with their bad and missing cells predicted from the others


def _counts(flags: Flags) -> Ints:
    """In each row. NumPy's own sum takes as long for a short row as for a hundred flags."""
    return (flags.astype(np.float32) @ np.ones(flags.shape[1], np.float32)).astype(np.int64)


class CellScorer:
    """A scorer that takes NaN. The cells of an `absent` column have no baseline, and no say."""

    def __init__(self, scorer: Predicting, thresholds: Floats, absent: Flags) -> None:
        self._scorer, self._conditional, self._absent = scorer, scorer.conditional(), absent
        self._counted = self._conditional.varying & ~absent
        self._one_cell = thresholds.item(0)
        self._factors = thresholds[-1] / np.maximum(thresholds, 1e-300) if thresholds[-1] else None

    @classmethod
    def of(cls, scorer: Any, fields: Mapping[str, Any]) -> "CellScorer":
        """A result made without missing cells has no `thresholds`, and gets those of theory."""
        if isinstance(scorer, cls):
            return scorer
        varying = scorer.conditional().varying
        absent = np.zeros(len(varying), dtype=np.bool_)
        if "completeness" in fields:
            absent = array_field(fields, "completeness", len(varying)) == 0
        if "thresholds" not in fields:
            law = scorer.law(int(varying.sum()), 0)
            thresholds = law.thresholds(fields["threshold"], tuning.SENSITIVITY, 0, len(varying))
        elif (thresholds := array_field(fields, "thresholds", len(varying))).min() < 0:
            raise InputError("the result's 'thresholds' are not distances")
        return cls(scorer, thresholds, absent)

    def measure(self, rows: Floats) -> Measured:
        filled, gaps = self._filled(rows)
        measured = self._scorer.measure(filled)
        if len(gaps) and self._factors is not None:
            cells = _counts(~np.isnan(rows.take(gaps, 0)) & self._counted)
            with np.errstate(over="ignore"):
                moved = measured.distance[gaps] * self._factors[np.maximum(cells, 1) - 1]
            measured.distance[gaps] = finite(moved)
        return measured

    def shares(self, rows: Floats) -> Floats:
        shares = self._scorer.shares(self._filled(rows)[0])
        shares[np.isnan(rows) | self._absent] = 0.0
        return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)

    def bad_cells(self, rows: Floats, outliers: bool = False) -> BadCells:
        """Those beyond the threshold for one cell. Of `outliers`, at least the worst is bad."""
        rows, conditional = np.where(self._absent, np.nan, rows), self._conditional
        missing, bad = np.isnan(rows), conditional.bad_cells(rows, self._one_cell)
        if outliers and len(
            unnamed := np.flatnonzero((_counts(bad) == 0) & (_counts(~missing) > 0))
        ):
            residuals = conditional.residuals(conditional.fill(rows[unnamed], missing[unnamed]))
            bad[unnamed, np.where(missing[unnamed], -1, residuals).argmax(axis=1)] = True
        return BadCells(bad, conditional.fill(rows, missing | bad))

    def impute(self, rows: Floats, bad_too: bool) -> Floats:
        """Bad cells have no say in the predictions, even if they stay. So does an absent column."""
        filled, wanted = rows.copy(), np.isnan(rows) & ~self._absent
        at = np.flatnonzero(wanted.any(axis=1) | bad_too)
        bad, expected = self.bad_cells(rows[at])
        filled[at] = np.where(wanted[at] | (bad & bad_too), expected, rows[at])
        return filled

    def _filled(self, rows: Floats) -> tuple[Floats, Ints]:
        if rows.ndim != 2 or rows.shape[1] != len(self._absent):
            raise ValueError(f"expected rows of {len(self._absent)} values, not {rows.shape}")
        masked = np.isnan(rows) | self._absent
        gaps = _counts(masked).nonzero()[0]
        if len(gaps):
            rows = rows.copy()
            rows[gaps] = self._conditional.fill(rows.take(gaps, 0), masked.take(gaps, 0))
        return rows, gaps


def for_fields(scorer: Predicting, fields: Mapping[str, Any]) -> Scorer:
    """The scorer that a result asks for: one that takes missing cells, if it has `thresholds`."""
    return CellScorer.of(scorer, fields) if "thresholds" in fields else scorer


class SampledRows:
    """The sampled rows that calibrate a threshold, measured as if they were complete."""

    def __init__(self, rows: Floats, absent: Flags | None) -> None:
        """`absent` is None where no cell can be missing."""
        self._absent, self._missing = absent, None
        self._law: CellLaw | None = None
        self._tail = 0.0
        self._filled: tuple[Predicting, Floats] | None = None  # by the last scorer
        self._moved: tuple[Predicting, Floats] | None = None  # its distances
        if absent is not None and (missing := np.isnan(rows) | absent).any():
            usable = (_counts(~missing) > 0) | missing.all()
            rows, self._missing = np.where(missing, np.nan, rows)[usable], missing[usable]
        self.rows = rows

    def present(self, varying: Flags) -> float:
        """The share of these columns' cells that are there."""
        if self._missing is None or not varying.any():
            return 1.0
        return 1 - float(self._missing[:, varying].mean())

    def filled(self, scorer: Predicting) -> Floats:
        if self._missing is None:
            return self.rows
        if self._filled is None or self._filled[0] is not scorer:
            self._filled = scorer, scorer.conditional().fill(self.rows, self._missing)
        return self._filled[1]

    def settle(self, scorer: Predicting, freedom: int, sensitivity: float) -> None:
        """From now on, `distances` allows for the cells that each row has."""
        if self._absent is None:
            return
        counted = scorer.conditional().varying & ~self._absent
        self._law, self._moved = scorer.law(int(counted.sum()), freedom), None
        if self._missing is not None:
            self._cells = _counts(~self._missing & counted)
            own = scorer.measure(self.filled(scorer)).distance
            self._tail = self._law.fitted_tail(own, self._cells, sensitivity)

    def distances(self, scorer: Predicting) -> Floats:
        if self._missing is None or self._law is None:
            return scorer.measure(self.filled(scorer)).distance
        if self._moved is None or self._moved[0] is not scorer:
            own = scorer.measure(self.filled(scorer)).distance
            self._moved = scorer, self._law.as_if_complete(own, self._cells, self._tail)
        return self._moved[1].copy()

    def fields(self, scorer: Predicting, threshold: float, sensitivity: float) -> dict[str, Any]:
        """A result's `threshold`, and its `thresholds` if cells can be missing."""
        if self._law is None:
            return {"threshold": threshold}
        freedom = max(round(self._law.freedom[-1]), 1)
        tail = tail_of(np.sort(self.distances(scorer)), threshold, freedom, sensitivity)
        thresholds = self._law.thresholds(threshold, sensitivity, tail, self.rows.shape[1])
        return {"threshold": threshold, "thresholds": thresholds}
