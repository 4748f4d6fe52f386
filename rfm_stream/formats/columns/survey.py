"""A sample by column, and which of its columns hold numbers.

The majority decides, never the first record: a column is taken when most rows have a number in it.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from rfm_stream.formats.records import Flat, Spellings, folded, place_names, prefixes
from rfm_stream.numerals import is_missing, is_numeric

_HALF = re.compile("[\ud800-\udfff]")
Test = Callable[[Any], bool]


def holds_numbers(
    values: Sequence[Any], is_number: Test = is_numeric, is_absent: Test = is_missing
) -> bool:
    """Whether numbers are at least half of the values that are present."""
    numbers = sum(map(is_number, values))
    if numbers == 0 or 2 * numbers >= len(values):
        return numbers > 0
    return 2 * numbers >= len(values) - sum(map(is_absent, values))


def numeric_names(sample: Mapping[str, Sequence[Any]], *tests: Test) -> list[str]:
    """The columns of a file, a topic or a data frame that hold measurements, by their first values.

    Arrow makes a column of its own from a data frame's index, which is none.
    """
    names = (name for name in sample if not name.startswith("__index_level_"))
    return [name for name in names if holds_numbers(sample[name], *tests)]


class Survey:
    """The sample by column. Rows of a rarer shape than the usual one are left out."""

    def __init__(self, rows: Sequence[Flat], header: Sequence[str] = ()) -> None:
        shapes = Counter(row.width for row in rows if any(map(is_numeric, row.values.values())))
        width = commonest(shapes or Counter(row.width for row in rows))
        self.rows = [row for row in rows if row.width == width]
        self.places = tuple(header) or place_names(width or 0)
        self.is_named = width is None or bool(header)
        spelt: dict[str, list[Any]] = {}
        usual = self._usual_row()
        for row in sorted(self.rows, key=lambda row: row.values.keys() != usual.keys()):
            for name, value in row.values.items():
                spelt.setdefault(name, []).append(value)
        self._usual = usual.keys()
        # JSON can spell half a surrogate pair, which no result or stored layout could hold.
        self.values = self._join_spellings({n: v for n, v in spelt.items() if not _HALF.search(n)})
        self._opened = {name for row in self.rows for name in row.opened}
        self._numbers = {name: sum(map(is_numeric, found)) for name, found in self.values.items()}

    def _usual_row(self) -> dict[str, Any]:
        """One with the commonest set of names, and of equals the fullest and latest."""
        shapes: dict[frozenset[str], list[Flat]] = {}
        for row in self.rows:
            shapes.setdefault(frozenset(map(folded, row.values)), []).append(row)
        alike = max(reversed(shapes.values()), key=lambda rows: (len(rows), len(rows[0].values)))
        return alike[0].values

    def _join_spellings(self, spelt: dict[str, list[Any]]) -> dict[str, list[Any]]:
        """Names that fold alike are one column, unless a row has both."""
        joined: dict[str, list[Any]] = {}
        first: dict[str, str] = {}
        for name, values in spelt.items():
            twin = first.setdefault(folded(name), name)
            if twin == name or any(twin in row.values and name in row.values for row in self.rows):
                joined[name] = values
            else:
                joined[twin] += values
        return joined

    def is_numeric(self, name: str) -> bool:
        return holds_numbers(self.values[name])

    def numeric(self, keys: Collection[str] = (), sparse: bool = False) -> list[str]:
        """The columns that most rows fill, or with `sparse` any. Failing those, the usual row's."""
        # pandas and R write row numbers in a first column that has no name.
        unwanted = {*keys, ""} if self.places[:1] == ("",) else keys
        names = [name for name in numeric_names(self.values) if name not in unwanted]
        if sparse:
            # A field of one record alone is likelier a slip.
            recur = [name for name in names if name in self._usual or self._numbers[name] > 1]
            return self._within_usual_lengths(recur) or names[:1]
        filled = [
            name
            for name in names
            if 2 * self._numbers[name] + (name in self._usual) > len(self.rows)
        ]
        return filled or [name for name in names if name in self._usual] or names[:1]

    def _within_usual_lengths(self, names: Sequence[str]) -> list[str]:
        """A row with a longer vector is rejected, so its surplus values are no columns."""
        lengths = self.lengths(names)

        def is_surplus(path: str) -> bool:
            vector, _, index = path.rpartition(".")
            return vector in lengths and index.isdecimal() and int(index) >= lengths[vector]

        return [name for name in names if not any(map(is_surplus, prefixes(name)))]

    def texts_around(self, names: Sequence[str]) -> tuple[str, ...]:
        """The fields whose text must be read as JSON to reach these, the outer ones first."""
        around = (prefix for name in names for prefix in prefixes(name)[:-1])
        return tuple(dict.fromkeys(prefix for prefix in around if prefix in self._opened))

    def lengths(self, columns: Sequence[str]) -> dict[str, int]:
        """The usual length of each vector that a column lies in."""
        parents = {prefix for name in columns for prefix in prefixes(name)[:-1]}
        seen: dict[str, Counter[int]] = {}
        for row in self.rows:
            for name in parents & row.lengths.keys():
                seen.setdefault(name, Counter())[row.lengths[name]] += 1
        return {name: commonest(seen[name]) for name in sorted(seen)}

    def is_taken_whole(self, vector: str, columns: Collection[str]) -> bool:
        inside = (name for name in self.values if name.startswith(vector + "."))
        return all(name in columns for name in inside if self.is_numeric(name))

    def expand(self, name: str) -> list[str]:
        """The column of that name, or those inside the field of that name."""
        prefix = folded(name) + "."
        found = Spellings(self.values).find(name)
        is_text = found in self._opened and not self.is_numeric(found or "")
        if found is not None and not is_text and not all(map(is_missing, self.values[found])):
            return [found]
        inside = [known for known in self.values if folded(known).startswith(prefix)]
        found = found if found or inside else Spellings(self.values).find_by_end(name)
        numeric = [known for known in inside if self.is_numeric(known)]
        return self._within_usual_lengths(numeric) or ([found] if found else [])


def commonest(counts: Counter[Any]) -> Any:
    """Of equals, the one met last: a stream's first record is the likeliest to be broken."""
    return max(reversed(counts), key=counts.__getitem__)
