"""A sample of records, laid out field by field, for the judgements to look at.

The majority of a field's values decides what it is, never the first record. What is worked out
about a field is kept, so a survey must be filled before it is asked anything.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.numerals import is_missing, is_numeric, to_number
from rfm_stream.reasons import Refused
from rfm_stream.shaping.fields.lookup import label_text

CellTest = Callable[[Any], bool]

_COLUMN_ENTRIES = 200  # from which a column's numbers are taken


class SurveyedField:
    """One field's values in a sample.

    `entries` has them as they came, empty ones too, and a row's columns are judged on those. The
    row of an array's item also inherits the fields around the array. `values` counts such a field
    once, in the row that owns it, while `cells` and `codes` have it in every row.
    """

    def __init__(self, name: str, row_count: int, array: str = "") -> None:
        self.name = name
        self.row_count = row_count  # of the whole survey
        self.array = array  # the path of the array whose items have the field
        self.entries: list[Any] = []
        self._entry_rows: list[int] = []
        self._is_own: list[bool] = []

    @classmethod
    def of(cls, name: str, entries: Sequence[Any]) -> Self:
        """A field on its own, with an entry in each row."""
        field = cls(name, len(entries))
        for row, entry in enumerate(entries):
            field.add(row, entry)
        return field

    def add(self, row: int, entry: Any, is_own: bool = True) -> None:
        self.entries.append(entry)
        self._entry_rows.append(row)
        self._is_own.append(is_own)

    def absorb(self, other: "SurveyedField") -> None:
        """Take in the entries of a field that is this one, spelt otherwise."""
        self.entries += other.entries
        self._entry_rows += other._entry_rows
        self._is_own += other._is_own

    # Which rows have a value.

    @cached_property
    def _is_filled(self) -> list[bool]:
        """For each entry, whether it is a plain value."""
        return [not (is_missing(entry) or isinstance(entry, dict | list)) for entry in self.entries]

    @cached_property
    def cells(self) -> dict[int, Any]:
        """The value of each row that has one, its own or inherited."""
        entries = zip(self._entry_rows, self.entries, self._is_filled, strict=True)
        return {row: entry for row, entry, is_filled in entries if is_filled}

    @cached_property
    def present(self) -> Flags:
        """For each row of the survey, whether it is among `cells`."""
        flags = np.zeros(self.row_count, dtype=np.bool_)
        flags[list(self.cells)] = True
        return flags

    @cached_property
    def own_rows(self) -> list[int]:
        """The rows that have a value and do not inherit it."""
        entries = zip(self._entry_rows, self._is_own, self._is_filled, strict=True)
        return [row for row, is_own, is_filled in entries if is_own and is_filled]

    @cached_property
    def values(self) -> list[Any]:
        """The value of each of `own_rows`."""
        return [self.cells[row] for row in self.own_rows]

    # The values as numbers.

    @cached_property
    def numbers(self) -> Floats:
        """Each of `values` under whichever decimal mark reads it. NaN where neither does."""
        return np.array([_number_or_nan(value) for value in self.values])

    @cached_property
    def finite(self) -> Floats:
        return self.numbers[np.isfinite(self.numbers)]

    @property
    def is_numeric(self) -> bool:
        """Whether more than half of the values are finite numbers. A tie may be a label."""
        return 2 * len(self.finite) > len(self.own_rows)

    @property
    def is_whole(self) -> bool:
        return bool(np.all(self.finite == np.floor(self.finite)))

    @cached_property
    def is_numeric_column(self) -> bool:
        """Unlike `is_numeric`, this takes a tie, and a float's NaN, for numbers."""
        return holds_numbers(self.entries)

    @cached_property
    def number_count(self) -> int:
        """How many entries are written as numbers."""
        return sum(map(is_numeric, self.entries))

    @cached_property
    def column_numbers(self) -> list[float]:
        return first_numbers(self.entries)

    # The values as texts.

    @cached_property
    def texts(self) -> list[str]:
        """The distinct texts, in the order in which they came."""
        return list(dict.fromkeys(self._text_by_row.values()))

    @cached_property
    def codes(self) -> Ints:
        """For each row of the survey, the index of its text in `texts`. -1 where it has none."""
        code_of = {text: code for code, text in enumerate(self.texts)}
        codes = np.full(self.row_count, -1)
        codes[list(self._text_by_row)] = [code_of[text] for text in self._text_by_row.values()]
        return codes

    @cached_property
    def _text_by_row(self) -> dict[int, str]:
        texts = {}
        for row, value in self.cells.items():
            with suppress(Refused):
                texts[row] = label_text(value)
        return texts

    @property
    def varies(self) -> bool:
        return len(self.texts) > 1

    @property
    def is_unique(self) -> bool:
        """Whether nearly every record has a new text there."""
        return len(self.own_rows) >= 10 and len(self.texts) > 0.9 * len(self.own_rows)


class FieldSurvey:
    """The fields of a sample's flat rows, in the order in which they were met.

    Rows and samples flatten a record in different ways, so each has a subclass that fills this.
    """

    def __init__(self, row_count: int) -> None:
        self.row_count = row_count
        self.fields: dict[str, SurveyedField] = {}

    def add(self, row: int, name: str, entry: Any, array: str = "", is_own: bool = True) -> None:
        field = self.fields.get(name)
        if field is None:
            field = SurveyedField(name, self.row_count, array)
            self.fields[name] = field
        field.add(row, entry, is_own)

    def filled(self) -> list[SurveyedField]:
        """The fields that have a value somewhere."""
        return [field for field in self.fields.values() if field.own_rows]

    def rows_owning(self, fields: Sequence[SurveyedField]) -> Flags:
        """For each row, whether it has a value of its own in one of these fields."""
        rows = np.zeros(self.row_count, dtype=np.bool_)
        for field in fields:
            rows[field.own_rows] = True
        return rows

    def grouped(self, fields: Collection[SurveyedField]) -> Ints:
        """For each row, a number that is the same where these fields' texts are."""
        groups = np.zeros(self.row_count, dtype=np.int64)
        for field in fields:
            groups = refined(groups, field.codes)
        return groups


def refined(groups: Ints, codes: Ints) -> Ints:
    """Number the rows anew, so that two share a number only if they share a group and a code."""
    code_count = codes.max(initial=0) + 2  # they begin at -1
    _, numbers = np.unique(groups * code_count + codes + 1, return_inverse=True)
    return numbers


def holds_numbers(
    entries: Sequence[Any], is_number: CellTest = is_numeric, is_absent: CellTest = is_missing
) -> bool:
    """Whether numbers are at least half of the entries that are present."""
    numbers = sum(map(is_number, entries))
    if numbers == 0:
        return False
    if 2 * numbers >= len(entries):  # which spares the search for absent ones
        return True
    return 2 * numbers >= len(entries) - sum(map(is_absent, entries))


def first_numbers(entries: Sequence[Any]) -> list[float]:
    """The finite numbers among a column's first entries, but for any whose mark is in doubt."""
    numbers = []
    for entry in entries[:_COLUMN_ENTRIES]:
        with suppress(Refused):
            numbers.append(to_number(entry))
    return numbers


def _number_or_nan(value: Any) -> float:
    for mark in ".,":
        with suppress(Refused):
            return to_number(value, mark)
    return np.nan
