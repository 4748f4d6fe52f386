"""Choose a job's columns from a sample of rows, or find the named ones in it.

Columns that a user names are taken. Otherwise what is plainly no measurement is left out.
"""

import difflib
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from msgspec.structs import replace

from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.columns.doubts import question
from rfm_stream.formats.columns.newcomers import Newcomers
from rfm_stream.formats.columns.roles import (
    bookkeeping,
    change_event_columns,
    numbers_in,
    warn_of_left_out,
    warn_of_suspects,
)
from rfm_stream.formats.columns.survey import Survey, commonest
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.records import Flat, Spellings, folded, key_names, place_names, prefixes
from rfm_stream.numerals import EITHER, is_missing, is_numeric, mark_votes
from rfm_stream.reasons import listed, named, shown
from rfm_stream.shaping.where import Where

log = logging.getLogger(__name__)
_IN_ORDER = "taking %s, in that order, for %s"
_MARKS = {"point": ".", "comma": ","}
_MOST_LEFT_OUT = 2000  # names that a layout keeps


def settle(
    survey: Survey, reading: Reading, delimiter: str = ",", wider: Callable[[], list[Flat]] = list
) -> Layout | None:
    """The layout of a new job. None when the sample has no numbers.

    `wider` gives rows from all along a file, for a doubt that its first rows cannot settle.
    """
    if not survey.numeric():
        return None
    keys, places = find_keys(survey, reading), survey.places
    if reading.columns:
        columns = sources = _named_columns(survey, reading.columns, keys)
        if not columns:
            columns, sources = list(reading.columns), _in_order(survey, reading.columns, keys)
            places = _renamed(places, sources, columns)
            log.info(_IN_ORDER, listed(sources), listed(columns))
    else:
        columns = sources = _measurements(survey, reading, keys)
        if not columns:
            return None
    question(survey, sources, keys, reading, wider)
    if not reading.columns:
        _report(survey, columns, keys)
    lengths = _fixed_lengths(survey, sources, reading.columns or ())
    marks = decimal_marks(survey, sources, reading, delimiter)
    layout = Layout(columns=tuple(columns), places=places, lengths=lengths, decimals=marks)
    return _completed(layout, survey, reading, keys, delimiter)


def _completed(
    layout: Layout, survey: Survey, reading: Reading, keys: Sequence[str], delimiter: str
) -> Layout:
    where = Where(reading.shaping.where)
    if doubt := where.unknown_among([*survey.values, MESSAGE_KEY]):
        log.warning("%s", doubt)
    tested = filter(None, where.fields_among(survey.values))
    known = {*layout.columns, *survey.places}
    left_out = tuple(name for name in survey.values if name not in known)
    return replace(
        layout,
        key=keys[0] if len(keys) == 1 else None,
        key_fields=tuple(keys) if len(keys) > 1 else (),
        delimiter=delimiter,
        opened=survey.texts_around([*layout.columns, *keys, *tested]),
        left_out=left_out if len(left_out) <= _MOST_LEFT_OUT else None,
    )


def _measurements(survey: Survey, reading: Reading, keys: Sequence[str]) -> list[str]:
    """JSON that travels as text gives the columns where the record around it only describes it."""
    tested = Where(reading.shaping.where).fields_among(survey.values)
    fixed = [name for name in tested if name and _is_constant(survey.values[name])]
    numeric = survey.numeric([*keys, *fixed], sparse=reading.missing == "keep")
    if changed := change_event_columns(survey.values, numeric):
        numeric = changed
    roles = bookkeeping({name: survey.values[name] for name in numeric}, is_table_row=bool(changed))
    for role in dict.fromkeys(roles.values()):
        names = [name for name in roles if roles[name] == role]
        log.info("left out as %s: %s; --columns takes any", role, listed(names))
    columns = [name for name in numeric if name not in roles]
    if numeric and not columns:
        raise InputError(
            f"most records have no numbers but {listed(numeric)}, which measure nothing: choose "
            "one kind of record with --where FIELD=PATTERN, name --columns, or use `rfm-stream "
            "watch`, which reads every kind"
        )
    inner = [name for name in columns if survey.texts_around([name])]
    outer = [name for name in columns if not survey.texts_around([name])]
    return inner if inner and all(_is_constant(survey.values[name]) for name in outer) else outer


def _is_constant(values: Sequence[Any]) -> bool:
    """But for a damaged record or two."""
    counts = Counter(numbers_in(values))
    return max(counts.values(), default=0) >= 0.95 * counts.total()


def _report(survey: Survey, columns: Sequence[str], keys: Sequence[str]) -> None:
    taken = {*keys, *columns}
    left_out = [name for name in survey.values if name not in taken]
    log.info(
        "columns: %s%s", listed(columns), f"; left out: {listed(left_out)}" if left_out else ""
    )
    if inside := [
        name for name in left_out if survey.texts_around([name]) and survey.is_numeric(name)
    ]:
        log.warning("left out, since inside a text: %s; see --columns", listed(inside))
    filled = set(survey.numeric())
    is_event = bool(change_event_columns(survey.values, columns))  # the rest only describes it
    unexplained = (
        n for n in left_out if n not in filled and (not is_event or n.startswith("after."))
    )
    warn_of_left_out({name: survey.values[name] for name in unexplained})
    warn_of_suspects({name: survey.values[name] for name in columns})


def _fixed_lengths(survey: Survey, columns: Sequence[str], given: Sequence[str]) -> dict[str, int]:
    """A vector of which only some values are named may have any length."""
    names, taken = set(map(folded, given)), set(columns)
    return {
        vector: length
        for vector, length in survey.lengths(columns).items()
        if not given
        or survey.is_taken_whole(vector, taken)
        or not names.isdisjoint(prefixes(folded(vector)))
    }


def _renamed(places: Sequence[str], old: Sequence[str], new: Sequence[str]) -> tuple[str, ...]:
    names = dict(zip(old, new, strict=True))
    return tuple(names.get(place, place) for place in places)


def find_keys(survey: Survey, reading: Reading) -> list[str]:
    """The fields of --key as the sample spells them, without the message's own key."""
    spellings, keys = Spellings(survey.values), []
    for name in key_names(reading.key, spellings):
        if name != MESSAGE_KEY:
            if (found := spellings.find_by_end(name)) is None:
                raise SettingsError(f"--key: {_lacking(survey, name)}")
            keys.append(found)
    return keys


def _named_columns(survey: Survey, names: Sequence[str], keys: Sequence[str]) -> list[str]:
    """Empty where the names match nothing but may be given to the columns in order."""
    exact = {name for name in names if name in survey.values and survey.is_numeric(name)}
    found = [[name] if name in exact else survey.expand(name) for name in names]
    if not any(found) and _in_order(survey, names, keys):
        return []
    for name, columns in zip(names, found, strict=True):
        if not columns:
            raise SettingsError(f"--columns: {_lacking(survey, name)}")
        values = survey.values[columns[0]]
        if len(values) >= 3 and not any(is_numeric(v) or is_missing(v) for v in values):
            raise SettingsError(
                f"--columns: {named(name)} holds no numbers, but values such as {shown(values[0])}"
            )
    columns = [column for group in found for column in group]
    if twice := [name for name, count in Counter(columns).items() if count > 1]:
        raise SettingsError(f"--columns names {listed(twice)} twice")
    return columns


def _in_order(survey: Survey, names: Sequence[str], keys: Sequence[str]) -> list[str]:
    """Columns pair up by order only if one side has no names and their counts agree."""
    numeric = [name for name in survey.numeric(keys) if not survey.texts_around([name])]
    unnamed = not survey.is_named or tuple(names) == place_names(len(names))
    fits = unnamed and len(numeric) == len(set(names)) and set(numeric) <= set(survey.places)
    return numeric if fits else []


def _lacking(survey: Survey, name: str) -> str:
    known = list(survey.values)
    close = difflib.get_close_matches(name, known[:1000], n=1)
    guess = f" (did you mean {named(close[0])}?)" if close else ""
    return f"the input has no {named(name)}{guess}; it has {listed(known)}"


def refit(stored: Layout, survey: Survey, reading: Reading, delimiter: str = ",") -> Layout:
    """How to read a job's columns, in their order, from another file."""
    keys = key_names(reading.key, Spellings(dict.fromkeys(stored.places)))
    keys = find_keys(survey, reading) if survey.is_named or not stored.places else keys
    places, spellings = survey.places, Spellings(survey.values)
    found = [spellings.find(name) for name in stored.columns]
    columns = sources = [name for name in found if name is not None]
    if not survey.is_named and len(places) == len(stored.places):
        places, columns = stored.places, list(stored.columns)
        sources = list(_renamed(columns, stored.places, survey.places))
    elif not columns and (sources := _in_order(survey, stored.columns, keys)):
        columns = sources
        log.warning(_IN_ORDER, listed(sources), listed(stored.columns))
    elif not survey.is_named and stored.places:
        raise InputError(f"rows have {len(places)} values, and the job's had {len(stored.places)}")
    elif columns and reading.missing == "keep" and len(set(columns)) == len(columns):
        if absent := [name for name, spelt in zip(stored.columns, found, strict=True) if not spelt]:
            log.warning("the first rows have no %s: those cells are missing", listed(absent))
        columns = sources = [
            spelt or name for name, spelt in zip(stored.columns, found, strict=True)
        ]
    elif len(set(columns)) < len(stored.columns):
        name = stored.columns[found.index(None) if None in found else 0]
        raise InputError(f"the job reads {listed(stored.columns)}, but {_lacking(survey, name)}")
    known = stored.decimals if delimiter == stored.delimiter else ()
    marks = decimal_marks(survey, sources, reading, delimiter, known)
    layout = Layout(columns=tuple(columns), places=places, lengths=stored.lengths, decimals=marks)
    layout = _completed(layout, survey, reading, keys, delimiter)
    # What the job has never seen is new, even if this file has it from the start.
    if stored.left_out is not None and layout.left_out and not reading.columns and not places:
        newcomers = Newcomers(stored)
        for row in survey.rows[:1]:
            newcomers.look(row)
    return layout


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
        mark = commonest(votes or overall) if overall else known[at] if known else ""
        mark = mark or (EITHER if delimiter == ";" else "")
        if doubtful and (mark == EITHER or (not mark and "," in doubtful)):
            raise InputError(
                f"{shown(doubtful)} in column {named(columns[at])} may have a decimal mark or a "
                "thousands separator: set --decimal point or --decimal comma"
            )
        marks.append(mark)
    return tuple(marks)
