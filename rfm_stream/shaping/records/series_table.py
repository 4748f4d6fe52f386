"""The series that a source has shown, each with its code and its kind."""

from collections.abc import Callable, Sequence

from rfm_stream.blocks import ANGLE, AUTO, COUNTER, GAUGE, MEAN, SeriesName
from rfm_stream.reasons import MAX_KEY_LENGTH, TOO_LARGE, Refused
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.fields.lookup import fits_any
from rfm_stream.shaping.options import NOTHING, Shaping

LEFT_OUT = -1  # the code of a column that --columns does not choose
_MAX_COLUMN_LENGTH = 4 * MAX_KEY_LENGTH


class SeriesTable:
    def __init__(
        self, shaping: Shaping, columns: Sequence[str] | None, convention: Callable[[str], str]
    ) -> None:
        self.series: list[SeriesName] = []
        self._shaping, self._columns, self._convention = shaping, columns, convention
        self._codes: dict[SeriesName, int] = {}
        self._kinds: dict[tuple[str, str, str], tuple[str, str | None]] = {}

    def code(self, key: str, column: str, field: str, declared: str) -> int:
        """`field` holds the value. `declared` is the kind that its record gives, if any."""
        if len(column) > _MAX_COLUMN_LENGTH:
            raise Refused(TOO_LARGE, f"a column's name is over {_MAX_COLUMN_LENGTH} characters")
        known = self._kinds.get((column, field, declared))
        if known is None:  # keys share their columns' names, and so the memory for them
            known = column, self._kind(column, field, declared)
            self._kinds[column, field, declared] = known
        if known[1] is None:
            return LEFT_OUT
        series = SeriesName(key, known[0], known[1])
        code = self._codes.setdefault(series, len(self.series))
        if code == len(self.series):
            self.series.append(series)
        return code

    def _kind(self, column: str, field: str, declared: str) -> str | None:
        given, name = self._shaping, column.partition("{")[0]
        spellings = column, name, field
        if self._columns and not fits_any(self._columns, *spellings):
            return None
        if fits_any(given.angles or (), *spellings):
            return ANGLE
        if given.counters == (NOTHING,):
            return None if declared == MEAN else GAUGE
        if declared != MEAN and fits_any(given.counters or (), *spellings):
            return COUNTER
        if given.infer and given.angles is None and words.is_angle(name):
            return ANGLE
        kind = declared or self._convention(name)
        return GAUGE if kind == AUTO and (given.counters or not given.infer) else kind
