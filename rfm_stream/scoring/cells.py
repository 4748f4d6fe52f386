"""Scoring rows on the cells that they have.

A row is held against the threshold for its number of cells. Its distance is then put on the scale
of complete rows, so that a result's one `threshold` still parts the outliers from the rest.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.errors import InputError
from rfm_stream.estimators.numerics import finite
from rfm_stream.scoring.base import Measured, Scorer, array_field, check_width
from rfm_stream.scoring.cell_counts import CellLaw
from rfm_stream.scoring.conditionals import Conditional


class Predicting(Scorer, Protocol):
    """A scorer of complete rows that can also predict cells."""

    def conditional(self) -> Conditional: ...

    def law(self, cells: int, freedom: int) -> CellLaw:
        """Say how distances grow with cells. `freedom` is that of all `cells`, or 0 if unknown."""


class BadCells(NamedTuple):
    bad: Flags
    expected: Floats  # the rows, with their bad and missing cells predicted from the others


def count_in_rows(flags: Flags) -> Ints:
    """Count each row's flags. NumPy's own sum takes as long for a short row as for a hundred."""
    return (flags.astype(np.float32) @ np.ones(flags.shape[1], np.float32)).astype(np.int64)


def for_fields(scorer: Predicting, fields: Mapping[str, Any]) -> Scorer:
    """Return the scorer that a result asks for. With `thresholds`, it takes missing cells."""
    if "thresholds" in fields:
        return CellScorer.of(scorer, fields)
    return scorer


class CellScorer:
    """A scorer that takes NaN. The cells of an `absent` column have no baseline, and no say."""

    def __init__(self, scorer: Predicting, thresholds: Floats, absent: Flags) -> None:
        """`thresholds` are those of rows with 1, 2, ... cells."""
        self._scorer = scorer
        self._conditional = scorer.conditional()
        self._absent = absent
        self._counted = self._conditional.varying & ~absent
        self._one_cell_threshold = thresholds.item(0)

        # What puts the distance of a row with 1, 2, ... cells on the scale of complete rows.
        self._factors: Floats | None = None
        if thresholds[-1]:
            self._factors = thresholds[-1] / np.maximum(thresholds, 1e-300)

    @classmethod
    def of(cls, scorer: Scorer, fields: Mapping[str, Any]) -> "CellScorer":
        """Make the scorer of a result take missing cells, unless it already does."""
        if isinstance(scorer, cls):
            return scorer
        predicting = cast(Predicting, scorer)
        varying = predicting.conditional().varying
        width = len(varying)

        absent = np.zeros(width, dtype=np.bool_)
        if "completeness" in fields:
            absent = array_field(fields, "completeness", width) == 0

        if "thresholds" in fields:
            thresholds = array_field(fields, "thresholds", width)
            if thresholds.min() < 0:
                raise InputError("the result's 'thresholds' are not distances")
        else:  # the result was made without missing cells, and gets the thresholds of theory
            law = predicting.law(int(varying.sum()), freedom=0)
            thresholds = law.thresholds(fields["threshold"], tuning.SENSITIVITY, 0, width)
        return cls(predicting, thresholds, absent)

    def measure(self, rows: Floats) -> Measured:
        filled, incomplete = self._filled(rows)
        measured = self._scorer.measure(filled)
        if len(incomplete) and self._factors is not None:
            cells = count_in_rows(~np.isnan(rows.take(incomplete, axis=0)) & self._counted)
            factors = self._factors[np.maximum(cells, 1) - 1]
            with np.errstate(over="ignore"):
                as_if_complete = measured.distance[incomplete] * factors
            measured.distance[incomplete] = finite(as_if_complete)
        return measured

    def shares(self, rows: Floats) -> Floats:
        filled, _ = self._filled(rows)
        shares = self._scorer.shares(filled)
        shares[np.isnan(rows) | self._absent] = 0.0
        return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)

    def bad_cells(self, rows: Floats, outliers: bool = False) -> BadCells:
        """Find the cells beyond the threshold for one. In `outliers`, at least the worst is bad."""
        conditional = self._conditional
        rows = np.where(self._absent, np.nan, rows)
        missing = np.isnan(rows)
        bad = conditional.bad_cells(rows, self._one_cell_threshold)

        if outliers:
            unexplained = np.flatnonzero((count_in_rows(bad) == 0) & (count_in_rows(~missing) > 0))
            if len(unexplained):
                filled = conditional.fill(rows[unexplained], missing[unexplained])
                residuals = np.where(missing[unexplained], -1, conditional.residuals(filled))
                bad[unexplained, residuals.argmax(axis=1)] = True
        return BadCells(bad, conditional.fill(rows, missing | bad))

    def impute(self, rows: Floats, bad_too: bool) -> Floats:
        """Return a copy with the missing cells predicted, and perhaps the bad ones too.

        Bad cells have no say in the predictions, even if they stay. An absent column stays too.
        """
        wanted = np.isnan(rows) & ~self._absent
        changing = np.arange(len(rows)) if bad_too else np.flatnonzero(wanted.any(axis=1))
        bad, expected = self.bad_cells(rows[changing])
        replaced = wanted[changing]
        if bad_too:
            replaced |= bad

        imputed = rows.copy()
        imputed[changing] = np.where(replaced, expected, rows[changing])
        return imputed

    def _filled(self, rows: Floats) -> tuple[Floats, Ints]:
        """Return the rows with their missing cells predicted, and which rows had any."""
        check_width(rows, len(self._absent))
        masked = np.isnan(rows) | self._absent
        incomplete = count_in_rows(masked).nonzero()[0]
        if len(incomplete):
            rows = rows.copy()
            their_masks = masked.take(incomplete, axis=0)
            rows[incomplete] = self._conditional.fill(rows.take(incomplete, axis=0), their_masks)
        return rows, incomplete
