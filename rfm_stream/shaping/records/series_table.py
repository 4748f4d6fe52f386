"""The series that a source has shown, each with its code and its kind."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import ANGLE, AUTO, COUNTER, GAUGE, MEAN, STARTED, Membership, SeriesName
from rfm_stream.reasons import MAX_KEY_LENGTH, TOO_LARGE, Refused
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.fields.lookup import fits_any
from rfm_stream.shaping.options import NOTHING, Shaping

LEFT_OUT = -1  # the code of a column that --columns does not choose
_FEW_SERIES = 10_000
_SAMPLES_A_SERIES = 32
_MAX_COLUMN_LENGTH = 4 * MAX_KEY_LENGTH


class _Column(NamedTuple):
    name: str  # one string for all keys, which saves memory
    kind: str | None  # None if it is left out


class SeriesTable:
    """`columns` are patterns to keep, and `convention` gives a column's kind by its producer."""

    def __init__(
        self, shaping: Shaping, columns: Sequence[str] | None, convention: Callable[[str], str]
    ) -> None:
        self.series: list[SeriesName] = []
        self._shaping = shaping
        self._patterns = columns
        self._convention = convention
        self._codes: dict[SeriesName, int] = {}
        self._columns: dict[tuple[str, str, str], _Column] = {}
        self._started: set[tuple[str, str]] = set()  # the keys and columns that have had a start
        self.restarts = 0  # series that repeat one of those, with another start
        self.is_outdated = False  # most series have ended, as those of pods do
        self._is_used = np.zeros(0, np.bool_)  # by code, in the present watch
        self._watch_left = 0  # samples

    def note_use(self, codes: Ints) -> None:
        """Watch for many samples a series, so that starting anew costs little beside them."""
        if len(self.series) < _FEW_SERIES:
            return
        self._is_used[codes[codes < len(self._is_used)]] = True
        self._watch_left -= len(codes)
        if self._watch_left <= 0:
            self.is_outdated = bool(2 * np.count_nonzero(self._is_used) < len(self._is_used))
            self._is_used = np.zeros(len(self.series), np.bool_)
            self._watch_left = _SAMPLES_A_SERIES * len(self.series)

    def code(self, key: str, membership: Membership, column: str, field: str, declared: str) -> int:
        """A series' index in `series`, or `LEFT_OUT`.

        `field` holds the value. `declared` is the kind that its record gives, if any.
        """
        if len(column) > _MAX_COLUMN_LENGTH:
            raise Refused(TOO_LARGE, f"a column's name is over {_MAX_COLUMN_LENGTH} characters")
        declared, sign, start = declared.partition(STARTED)
        known = self._columns.get((column, field, declared))
        if known is None:
            known = _Column(column, self._kind(column, field, declared))
            self._columns[column, field, declared] = known
        if known.kind is None:
            return LEFT_OUT

        has_start = bool(start) and known.kind in (COUNTER, MEAN)
        kind = known.kind + sign + start if has_start else known.kind
        series = SeriesName(key, known.name, kind, membership)
        code = self._codes.setdefault(series, len(self.series))
        if code == len(self.series):
            self.series.append(series)
            if has_start:
                self.restarts += (key, known.name) in self._started
                self._started.add((key, known.name))
        return code

    def _kind(self, column: str, field: str, declared: str) -> str | None:
        """An option beats what the record declares, and that beats the producer's convention."""
        given = self._shaping
        without_labels = column.partition("{")[0]
        spellings = (column, without_labels, field)
        if self._patterns and not fits_any(self._patterns, *spellings):
            return None
        if fits_any(given.angles or (), *spellings):
            return ANGLE
        if given.counters == (NOTHING,):
            return None if declared == MEAN else GAUGE  # a mean is made of two counters' rates
        if declared != MEAN and fits_any(given.counters or (), *spellings):
            return COUNTER
        if given.infer and given.angles is None and words.is_angle(without_labels):
            return ANGLE

        kind = declared or self._convention(without_labels)
        may_guess = given.infer and not given.counters
        return GAUGE if kind == AUTO and not may_guess else kind
