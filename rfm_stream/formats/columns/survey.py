"""A sample of rows by column, and which of its columns most rows fill.

This adds to the survey of fields what only rows have: places without names, vectors of a fixed
length, names that are spelt in several ways, and JSON that travels as text.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, KeysView, Mapping, Sequence
from typing import Any, TypeVar

from rfm_stream.formats.records import Flat, Spellings, folded, place_names, prefixes
from rfm_stream.numerals import is_missing, is_numeric
from rfm_stream.shaping.fields.survey import CellTest, FieldSurvey, SurveyedField, holds_numbers

T = TypeVar("T")

# JSON can spell half a surrogate pair, which no result or stored layout could hold.
_HALF_SURROGATE = re.compile("[\ud800-\udfff]")
_ARROW_INDEX = "__index_level_"  # the column that Arrow makes of a data frame's index


def numeric_names(sample: Mapping[str, Sequence[Any]], *tests: CellTest) -> list[str]:
    """The columns of a data frame that hold numbers. `tests` are as for `holds_numbers`."""
    names = (name for name in sample if not name.startswith(_ARROW_INDEX))
    return [name for name in names if holds_numbers(sample[name], *tests)]


class Survey(FieldSurvey):
    """The sample by column. Rows of a rarer width than the usual one are left out."""

    def __init__(self, rows: Sequence[Flat], header: Sequence[str] = ()) -> None:
        width = _usual_width(rows)
        self.rows = [row for row in rows if row.width == width]
        self.places = tuple(header) if header else place_names(width or 0)
        self.is_named = width is None or bool(header)
        self._usual_names = _usual_names(self.rows)
        self._opened = {name for row in self.rows for name in row.opened}

        super().__init__(len(self.rows))
        self._add_rows()
        self._join_spellings()
        self.values = {name: field.entries for name, field in self.fields.items()}

    def _add_rows(self) -> None:
        """The usual rows go first, so that they decide the order and spelling of the columns."""

        def is_unusual(number: int) -> bool:
            return self.rows[number].values.keys() != self._usual_names

        for number in sorted(range(len(self.rows)), key=is_unusual):
            for name, value in self.rows[number].values.items():
                self.add(number, name, value)

    def _join_spellings(self) -> None:
        """Make one column of names that fold alike, unless a row has both."""
        joined: dict[str, SurveyedField] = {}
        first_spellings: dict[str, str] = {}
        for name, field in self.fields.items():
            if _HALF_SURROGATE.search(name):
                continue
            twin = first_spellings.setdefault(folded(name), name)
            if twin == name or any(twin in row.values and name in row.values for row in self.rows):
                joined[name] = field
            else:
                joined[twin].absorb(field)
        self.fields = joined

    def columns(self, names: Iterable[str]) -> list[SurveyedField]:
        return [self.fields[name] for name in names]

    def is_numeric(self, name: str) -> bool:
        return self.fields[name].is_numeric_column

    def numeric(self, keys: Collection[str] = (), sparse: bool = False) -> list[str]:
        """The columns that most rows fill, or with `sparse` any. Failing those, the usual row's."""
        unwanted = set(keys)
        if self.places[:1] == ("",):  # where pandas and R write row numbers
            unwanted.add("")
        names = [
            name
            for name in self.fields
            if self.is_numeric(name) and name not in unwanted and not name.startswith(_ARROW_INDEX)
        ]

        if sparse:
            chosen = self._within_usual_lengths([name for name in names if self._recurs(name)])
        else:
            chosen = [name for name in names if self._is_in_most_rows(name)]
            if not chosen:
                chosen = [name for name in names if name in self._usual_names]
        return chosen if chosen else names[:1]

    def _recurs(self, name: str) -> bool:
        """A field of one record alone is likelier a slip."""
        return name in self._usual_names or self.fields[name].number_count > 1

    def _is_in_most_rows(self, name: str) -> bool:
        """Half of the rows are enough for a column of the usual row."""
        twice_filled = 2 * self.fields[name].number_count
        if name in self._usual_names:
            return twice_filled >= len(self.rows)
        return twice_filled > len(self.rows)

    def _within_usual_lengths(self, names: Sequence[str]) -> list[str]:
        """A row with a longer vector is rejected, so its surplus values are no columns."""
        lengths = self.lengths(names)

        def is_surplus(path: str) -> bool:
            vector, _, index = path.rpartition(".")
            return vector in lengths and index.isdecimal() and int(index) >= lengths[vector]

        return [name for name in names if not any(map(is_surplus, prefixes(name)))]

    def is_inside_text(self, name: str) -> bool:
        return bool(self.texts_around([name]))

    def texts_around(self, names: Sequence[str]) -> tuple[str, ...]:
        """The fields whose text must be read as JSON to reach these, the outer ones first."""
        return tuple(holder for holder in _holders(names) if holder in self._opened)

    def lengths(self, columns: Sequence[str]) -> dict[str, int]:
        """The usual length of each vector that a column lies in."""
        holders = set(_holders(columns))
        counts: dict[str, Counter[int]] = {}
        for row in self.rows:
            for vector in holders & row.lengths.keys():
                counts.setdefault(vector, Counter())[row.lengths[vector]] += 1
        return {vector: commonest(counts[vector]) for vector in sorted(counts)}

    def is_taken_whole(self, vector: str, columns: Collection[str]) -> bool:
        """Whether each of the vector's numbers is among these columns."""
        inside = (name for name in self.fields if name.startswith(vector + "."))
        return all(name in columns for name in inside if self.is_numeric(name))

    def expand(self, name: str) -> list[str]:
        """The column of that name, or those inside the field of that name."""
        spellings = Spellings(self.fields)
        column = spellings.find(name)
        if column is not None and not self._is_only_a_holder(column):
            return [column]

        prefix = folded(name) + "."
        inside = [known for known in self.fields if folded(known).startswith(prefix)]
        numeric = self._within_usual_lengths([known for known in inside if self.is_numeric(known)])
        if numeric:
            return numeric
        if not column and not inside:
            column = spellings.find_by_end(name)
        return [column] if column else []

    def _is_only_a_holder(self, name: str) -> bool:
        """Whether it is JSON as text, or empty, as an object is in the rows that lack it."""
        is_text = name in self._opened and not self.is_numeric(name)
        return is_text or all(map(is_missing, self.values[name]))


def commonest(counts: Counter[T]) -> T:
    """Of equals, the one met last: a stream's first record is the likeliest to be broken."""
    return max(reversed(counts), key=counts.__getitem__)


def _usual_width(rows: Sequence[Flat]) -> int | None:
    """That of most rows that hold a number. None where they have names."""
    with_numbers = [row for row in rows if any(map(is_numeric, row.values.values()))]
    return commonest(Counter(row.width for row in with_numbers or rows))


def _usual_names(rows: Sequence[Flat]) -> KeysView[str]:
    """The commonest set of names, and of equals the fullest and latest."""
    rows_by_names: dict[frozenset[str], list[Flat]] = {}
    for row in rows:
        rows_by_names.setdefault(frozenset(map(folded, row.values)), []).append(row)
    usual_rows = max(
        reversed(rows_by_names.values()), key=lambda alike: (len(alike), len(alike[0].values))
    )
    return usual_rows[0].values.keys()


def _holders(names: Sequence[str]) -> list[str]:
    """The objects and vectors that these fields lie in, each once, the outer ones first."""
    return list(dict.fromkeys(holder for name in names for holder in prefixes(name)[:-1]))
