"""Judge the cells of rows in which a kernel found no number, or one of --missing-values.

A kernel gives each such cell as a span of bytes. Python judges each distinct span of a column once,
by the rules of `Picker`, so a topic with many incomplete records stays fast.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rfm_stream.arrays import Bytes, Flags, Floats, Ints
from rfm_stream.formats.kernels.rows import LONGEST_ODD, odd_spans
from rfm_stream.formats.kernels.scanning import SpanCodes
from rfm_stream.formats.picking import NO_CELL, Picker
from rfm_stream.formats.records import folded
from rfm_stream.reasons import Refused

# A verdict is one of these, or else the index of a fault.
UNDECIDED = -3  # only the whole record can tell, so it is left to the library
SOUND = -4

_NO_CELL_FAULT = 0
_DOUBLE_BYTES = 8


class CellJudge:
    """Remembers the number and the verdict of each distinct cell that it has judged."""

    def __init__(
        self, picker: Picker, parse: Callable[[bytes], Any], header: Sequence[str]
    ) -> None:
        """`parse` reads one token of the format. `header` holds the folded names of CSV."""
        self.faults = [NO_CELL]
        self._picker = picker
        self._parse = parse
        self._header = header
        self._width = len(picker.layout.columns)
        # The scope of a cell is its column, plus the width if it is a sentinel.
        self._codes = SpanCodes(self._judge_new)
        self._numbers: list[float] = []
        self._verdicts: list[int] = []
        self._number_array: Floats = np.empty(0)
        self._verdict_array: Ints = np.empty(0, dtype=np.int64)

    @property
    def nbytes(self) -> int:
        return self._codes.size

    def __len__(self) -> int:
        return len(self._numbers)

    def judge(self, data: Bytes, rows: Floats, gaps: Ints) -> Ints | None:
        """Replace the odd cells of `rows`, which are in the rows `gaps`, by numbers or plain NaN.

        Returns a verdict for each row, or None if there was nothing to judge.
        """
        sentinels = self._picker.sentinels.numbers
        if len(sentinels):
            gaps = np.flatnonzero((np.isnan(rows) | np.isin(rows, sentinels)).any(axis=1))
        if not len(gaps):
            return None

        cells = rows.take(gaps, 0)
        verdicts = np.full(cells.shape, SOUND)
        # Sentinels are found first, since a text that spells one is judged as an odd cell.
        is_sentinel = np.isin(cells, sentinels) if len(sentinels) else None
        self._judge_odd_cells(data, cells, verdicts)
        if is_sentinel is not None:
            self._judge_sentinels(cells, verdicts, is_sentinel)
        rows[gaps] = cells

        row_verdicts = np.full(len(rows), SOUND)
        row_verdicts[gaps] = _verdicts_of_rows(cells, verdicts)
        return row_verdicts

    def _judge_odd_cells(self, data: Bytes, cells: Floats, verdicts: Ints) -> None:
        rows, columns = np.nonzero(np.isnan(cells))
        codes = self._codes_of(data, odd_spans(cells[rows, columns]), columns.copy())
        cells[rows, columns] = self._number_array[codes]
        verdicts[rows, columns] = self._verdict_array[codes]

    def _judge_sentinels(self, cells: Floats, verdicts: Ints, is_sentinel: Flags) -> None:
        if self._picker.keeps_missing:
            cells[is_sentinel] = np.nan
            return
        # Each is judged as the number that it is, by its eight bytes.
        rows, columns = np.nonzero(is_sentinel)
        starts = _DOUBLE_BYTES * np.arange(len(rows))
        spans = np.column_stack([starts, starts + _DOUBLE_BYTES])
        codes = self._codes_of(cells[rows, columns].view(np.uint8), spans, columns + self._width)
        verdicts[rows, columns] = self._verdict_array[codes]

    def _codes_of(self, data: Bytes, spans: Ints, scopes: Ints) -> Ints:
        """Indices into the arrays of numbers and verdicts, which it brings up to date."""
        codes = self._codes.codes(data, spans, 0, scopes)
        if len(self._numbers) > len(self._number_array):
            self._number_array = np.array(self._numbers)
            self._verdict_array = np.array(self._verdicts, dtype=np.int64)
        return codes

    def _judge_new(self, scope: int, raw: bytes | None) -> int:
        """Judge a cell that has not been seen before, and return its code."""
        try:
            number = self._number_of(scope, raw)
            verdict = UNDECIDED if number is None else SOUND
        except Refused as refusal:
            number = None
            verdict = len(self.faults)
            self.faults.append(Refused(refusal.reason, refusal.detail))  # without its traceback
        self._numbers.append(math.nan if number is None else number)
        self._verdicts.append(verdict)
        return len(self._numbers) - 1

    def _number_of(self, scope: int, raw: bytes | None) -> float | None:
        """None where only the whole record can tell. Raises `Refused` for a bad cell."""
        is_sentinel, column = divmod(scope, self._width)
        if raw is None:
            return self._picker.absent(column)
        if is_sentinel:
            self._picker.number(column, np.frombuffer(raw).item())  # which refuses it
            return None
        if len(raw) >= LONGEST_ODD:
            return None

        try:
            value = self._parse(raw)
        except Refused:
            return None
        if self._may_be_in_header(raw, value):
            return None
        return self._picker.number(column, value)

    def _may_be_in_header(self, raw: bytes, value: Any) -> bool:
        """Whether the cell's line of CSV may be the header again, which is no record."""
        if not self._header:
            return False
        return not raw.isascii() or (bool(value) and folded(value) in self._header)


def _verdicts_of_rows(cells: Floats, verdicts: Ints) -> Ints:
    """A row gets the fault of its first bad cell, as it would from `Picker`."""
    first_bad = (verdicts != SOUND).argmax(axis=1)
    of_rows = verdicts[np.arange(len(cells)), first_bad]
    of_rows[(of_rows == SOUND) & np.isnan(cells).all(axis=1)] = _NO_CELL_FAULT
    of_rows[(verdicts == UNDECIDED).any(axis=1)] = UNDECIDED
    return of_rows
