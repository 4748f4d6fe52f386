"""Choose a job's columns from a sample of rows, or find the named ones in it.

The majority decides, never the first record: a column is taken when most rows have a number in it.
"""

import difflib
import logging
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.columns.roles import warn_of_left_out, warn_of_suspects
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.records import Flat, Spellings, folded, place_names
from rfm_stream.numerals import EITHER, is_missing, is_numeric, mark_votes
from rfm_stream.reasons import listed, shown

log = logging.getLogger(__name__)
_HALF = re.compile("[\ud800-\udfff]")
_IN_ORDER = "taking %s, in that order, for %s"
_MARKS = {"point": ".", "comma": ","}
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
        width = _commonest(shapes or Counter(row.width for row in rows))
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

    def numeric(self, key: str | None) -> list[str]:
        """The columns that most rows fill. Failing those, the usual row's."""
        # pandas and R write row numbers in a first column that has no name.
        unwanted = (key, "") if self.places[:1] == ("",) else (key,)
        names = [name for name in numeric_names(self.values) if name not in unwanted]
        filled = [
            name
            for name in names
            if 2 * self._numbers[name] + (name in self._usual) > len(self.rows)
        ]
        return filled or [name for name in names if name in self._usual] or names[:1]

    def lengths(self, columns: Sequence[str]) -> dict[str, int]:
        """The usual length of each vector that a column lies in."""
        parents = {name[:at] for name in columns for at, sign in enumerate(name) if sign == "."}
        seen: dict[str, Counter[int]] = {}
        for row in self.rows:
            for name in parents & row.lengths.keys():
                seen.setdefault(name, Counter())[row.lengths[name]] += 1
        return {name: _commonest(seen[name]) for name in sorted(seen)}

    def expand(self, name: str) -> list[str]:
        """The column of that name, or those inside the field of that name."""
        prefix = folded(name) + "."
        found = Spellings(self.values).find(name)
        if found is not None and not all(map(is_missing, self.values[found])):
            return [found]
        inside = [known for known in self.values if folded(known).startswith(prefix)]
        return [known for known in inside if self.is_numeric(known)] or ([found] if found else [])


def _commonest(counts: Counter[Any]) -> Any:
    """Of equals, the one met last: a stream's first record is the likeliest to be broken."""
    return max(reversed(counts), key=counts.__getitem__)


def settle(survey: Survey, reading: Reading, delimiter: str = ",") -> Layout | None:
    """The layout of a new job. None when the sample has no numbers."""
    if not survey.numeric(None):
        return None
    key = find_key(survey, reading)
    places = survey.places
    if reading.columns:
        columns = sources = _named_columns(survey, reading.columns, key)
        if not columns:
            columns, sources = list(reading.columns), _in_order(survey, reading.columns, key)
            places = _renamed(places, sources, columns)
            log.info(_IN_ORDER, listed(sources), listed(columns))
    else:
        columns = sources = survey.numeric(key)
        if not columns:
            return None
        taken = {key, *columns}
        left_out = [name for name in survey.values if name not in taken]
        log.info(
            "columns: %s%s", listed(columns), f"; left out: {listed(left_out)}" if left_out else ""
        )
        warn_of_left_out({name: survey.values[name] for name in left_out})
        warn_of_suspects({name: survey.values[name] for name in columns})
    return Layout(
        columns=tuple(columns),
        key=key,
        places=places,
        lengths=survey.lengths(sources),
        delimiter=delimiter,
        decimals=decimal_marks(survey, sources, reading, delimiter),
    )


def _renamed(places: Sequence[str], old: Sequence[str], new: Sequence[str]) -> tuple[str, ...]:
    names = dict(zip(old, new, strict=True))
    return tuple(names.get(place, place) for place in places)


def find_key(survey: Survey, reading: Reading) -> str | None:
    if reading.key is None or reading.key == MESSAGE_KEY:
        return None
    found = Spellings(survey.values).find(reading.key)
    if found is None:
        raise SettingsError(f"--key: {_lacking(survey, reading.key)}")
    return found


def _named_columns(survey: Survey, names: Sequence[str], key: str | None) -> list[str]:
    """Empty where the names match nothing but may be given to the columns in order."""
    exact = {name for name in names if name in survey.values and survey.is_numeric(name)}
    found = [[name] if name in exact else survey.expand(name) for name in names]
    if not any(found) and _in_order(survey, names, key):
        return []
    for name, columns in zip(names, found, strict=True):
        if not columns:
            raise SettingsError(f"--columns: {_lacking(survey, name)}")
        values = survey.values[columns[0]]
        if len(values) >= 3 and not any(is_numeric(v) or is_missing(v) for v in values):
            raise SettingsError(
                f"--columns: {shown(name)} holds no numbers, but values such as {shown(values[0])}"
            )
    columns = [column for group in found for column in group]
    if twice := [name for name, count in Counter(columns).items() if count > 1]:
        raise SettingsError(f"--columns names {listed(twice)} twice")
    return columns


def _in_order(survey: Survey, names: Sequence[str], key: str | None) -> list[str]:
    """Columns pair up by order only if one side has no names and their counts agree."""
    numeric = survey.numeric(key)
    unnamed = not survey.is_named or tuple(names) == place_names(len(names))
    fits = unnamed and len(numeric) == len(set(names)) and set(numeric) <= set(survey.places)
    return numeric if fits else []


def _lacking(survey: Survey, name: str) -> str:
    known = list(survey.values)
    close = difflib.get_close_matches(name, known[:1000], n=1)
    guess = f" (did you mean {shown(close[0])}?)" if close else ""
    return f"the input has no {shown(name)}{guess}; it has {listed(known)}"


def refit(stored: Layout, survey: Survey, reading: Reading, delimiter: str = ",") -> Layout:
    """How to read a job's columns, in their order, from another file."""
    key = find_key(survey, reading) if survey.is_named or not stored.places else reading.key
    places, spellings = survey.places, Spellings(survey.values)
    found = [spellings.find(name) for name in stored.columns]
    columns = sources = [name for name in found if name is not None]
    if not survey.is_named and len(places) == len(stored.places):
        places, columns = stored.places, list(stored.columns)
        sources = list(_renamed(columns, stored.places, survey.places))
    elif not columns and (sources := _in_order(survey, stored.columns, key)):
        columns = sources
        log.warning(_IN_ORDER, listed(sources), listed(stored.columns))
    elif not survey.is_named and stored.places:
        raise InputError(f"rows have {len(places)} values, and the job's had {len(stored.places)}")
    elif len(set(columns)) < len(stored.columns):
        name = stored.columns[found.index(None) if None in found else 0]
        raise InputError(f"the job reads {listed(stored.columns)}, but {_lacking(survey, name)}")
    known = stored.decimals if delimiter == stored.delimiter else ()
    return Layout(
        columns=tuple(columns),
        key=key,
        places=places,
        lengths=stored.lengths,
        delimiter=delimiter,
        decimals=decimal_marks(survey, sources, reading, delimiter, known),
    )


def decimal_marks(
    survey: Survey,
    columns: Sequence[str],
    reading: Reading,
    delimiter: str,
    known: Sequence[str] = (),
) -> tuple[str, ...]:
    """A column's own values decide, then those of the others, then what the job knew."""
    if reading.decimal != "auto":
        return (_MARKS[reading.decimal],) * len(columns)
    ballots = [mark_votes(survey.values.get(name, ())) for name in columns]
    overall = sum((votes for votes, _ in ballots), Counter[str]())
    marks = []
    for at, (votes, doubtful) in enumerate(ballots):
        mark = _commonest(votes or overall) if overall else known[at] if known else ""
        mark = mark or (EITHER if delimiter == ";" else "")
        if doubtful and (mark == EITHER or (not mark and "," in doubtful)):
            raise InputError(
                f"{shown(doubtful)} in column {shown(columns[at])} may have a decimal mark or a "
                "thousands separator: set --decimal point or --decimal comma"
            )
        marks.append(mark)
    return tuple(marks)
