"""Choose a job's columns from a sample of rows, or find the named ones in it.

Columns that a user names are taken. Otherwise what is plainly no measurement is left out.
"""

import difflib
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from rfm_stream.errors import InputError, SettingsError
from rfm_stream.formats.columns.doubts import question
from rfm_stream.formats.columns.marks import decimal_marks
from rfm_stream.formats.columns.newcomers import Newcomers
from rfm_stream.formats.columns.roles import (
    change_event_columns,
    warn_of_left_out,
    warn_of_suspects,
    without_bookkeeping,
)
from rfm_stream.formats.columns.survey import Survey
from rfm_stream.formats.options import MESSAGE_KEY, Layout, Reading
from rfm_stream.formats.records import Flat, Spellings, folded, key_names, place_names, prefixes
from rfm_stream.formats.vectors import LEFT_OUT, printed_vector
from rfm_stream.numerals import is_missing, is_numeric
from rfm_stream.reasons import listed, named, shown
from rfm_stream.shaping.fields.judgements import is_constant_column, suspected_column_role
from rfm_stream.shaping.where import Where

log = logging.getLogger(__name__)

_IN_ORDER = "taking %s, in that order, for %s"
_MOST_LEFT_OUT = 2000  # names that a layout keeps


class _Columns(NamedTuple):
    """A job's columns, and where a sample has them."""

    names: Sequence[str]  # in the layout
    sources: Sequence[str]  # in the survey. They differ where places are given other names.
    places: tuple[str, ...]  # in the layout


def settle(
    survey: Survey, reading: Reading, delimiter: str = ",", wider: Callable[[], list[Flat]] = list
) -> Layout | None:
    """The layout of a new job. None when the sample has no numbers.

    `wider` gives rows from all along a file, for a doubt that its first rows cannot settle.
    """
    if not survey.numeric():
        return None
    keys = _find_keys(survey, reading)
    if reading.columns:
        columns = _given_columns(survey, reading.columns, keys)
    else:
        measurements = _measurements(survey, reading, keys)
        if not measurements:
            return None
        columns = _Columns(measurements, measurements, survey.places)

    _refuse_shortened_vectors(survey, columns.sources)
    question(survey, columns.sources, keys, reading, wider)
    if not reading.columns:
        _report(survey, columns.names, keys)

    layout = Layout(
        columns=tuple(columns.names),
        places=columns.places,
        lengths=_fixed_lengths(survey, columns.sources, reading.columns or ()),
        decimals=decimal_marks(survey, columns.sources, reading, delimiter),
        delimiter=delimiter,
    )
    return _with_other_fields(layout, survey, reading, keys)


def refit(stored: Layout, survey: Survey, reading: Reading, delimiter: str = ",") -> Layout:
    """How to read a job's columns, in their order, from another file."""
    if survey.is_named or not stored.places:
        keys = _find_keys(survey, reading)
    else:
        keys = key_names(reading.key, Spellings(dict.fromkeys(stored.places)))
    columns = _stored_columns(stored, survey, reading, keys)

    known_marks = stored.decimals if delimiter == stored.delimiter else ()
    layout = Layout(
        columns=tuple(columns.names),
        places=columns.places,
        lengths=stored.lengths,
        decimals=decimal_marks(survey, columns.sources, reading, delimiter, known_marks),
        delimiter=delimiter,
    )
    layout = _with_other_fields(layout, survey, reading, keys)

    # What the job has never seen is new, even if this file has it from the start.
    takes_all_fields = not reading.columns and not layout.places
    if takes_all_fields and stored.left_out is not None and layout.left_out:
        Newcomers(stored).look(survey.rows[0])
    return layout


def _find_keys(survey: Survey, reading: Reading) -> list[str]:
    """The fields of --key as the sample spells them, without the message's own key."""
    spellings = Spellings(survey.fields)
    keys = []
    for name in key_names(reading.key, spellings):
        if name == MESSAGE_KEY:
            continue
        field = spellings.find_by_end(name)
        if field is None:
            raise SettingsError(f"--key: {_lacking(survey, name)}")
        keys.append(field)
    return keys


def _carried_fields(survey: Survey, reading: Reading) -> tuple[str, ...]:
    """The fields of --carry as the sample spells them. One may be a whole vector or object."""
    paths = dict.fromkeys(path for name in survey.fields for path in prefixes(name))
    spellings = Spellings(paths)
    fields = []
    for name in reading.carry or ():
        field = spellings.find_by_end(name)
        if field is None:
            raise SettingsError(f"--carry: {_lacking(survey, name)}")
        fields.append(field)
    return tuple(fields)


def _tested_fields(survey: Survey, reading: Reading) -> list[str]:
    """The fields of the sample that --where looks at."""
    return [name for name in Where(reading.shaping.where).fields_among(survey.fields) if name]


def _measurements(survey: Survey, reading: Reading, keys: Sequence[str]) -> list[str]:
    """The columns of a job that names none."""
    tested = survey.columns(_tested_fields(survey, reading))
    fixed_by_where = [column.name for column in tested if is_constant_column(column)]
    numeric = survey.numeric([*keys, *fixed_by_where], sparse=reading.missing == "keep")
    table_row = change_event_columns(survey.fields, numeric)
    if table_row:
        numeric = table_row

    columns = without_bookkeeping(survey.columns(numeric), is_table_row=bool(table_row))
    if numeric and not columns:
        raise InputError(
            f"most records have no numbers but {listed(numeric)}, which measure nothing: choose "
            "one kind of record with --where FIELD=PATTERN, name --columns, or use `rfm-stream "
            "watch`, which reads every kind"
        )

    return _inside_or_outside_text(survey, columns)


def _inside_or_outside_text(survey: Survey, columns: Sequence[str]) -> list[str]:
    """What travels as text gives the columns where the record around it only describes it."""
    inner = [name for name in columns if survey.is_inside_text(name)]
    outer = [name for name in columns if not survey.is_inside_text(name)]
    varying = [column for column in survey.columns(outer) if not is_constant_column(column)]
    if survey.lengths(inner):  # beside a vector, an id or a label is no content
        varying = [column for column in varying if suspected_column_role(column) is None]
    return inner if inner and not varying else outer


def _given_columns(survey: Survey, names: Sequence[str], keys: Sequence[str]) -> _Columns:
    """The columns of --columns. Names that match nothing may be given to the places in order."""
    expansions = [_expanded(survey, name) for name in names]
    if not any(expansions):
        sources = _in_order(survey, names, keys)
        if sources:
            places = _renamed(survey.places, sources, names)
            log.info(_IN_ORDER, listed(sources), listed(names))
            return _Columns(names, sources, places)

    columns = []
    for name, expansion in zip(names, expansions, strict=True):
        if not expansion:
            raise SettingsError(f"--columns: {_lacking(survey, name)}")
        values = survey.values[expansion[0]]
        if len(values) >= 3 and not any(is_numeric(value) or is_missing(value) for value in values):
            raise SettingsError(
                f"--columns: {named(name)} holds no numbers, but values such as {shown(values[0])}"
            )
        columns += expansion

    repeated = [name for name, count in Counter(columns).items() if count > 1]
    if repeated:
        raise SettingsError(f"--columns names {listed(repeated)} twice")
    return _Columns(columns, columns, survey.places)


def _expanded(survey: Survey, name: str) -> list[str]:
    if name in survey.fields and survey.is_numeric(name):  # which spares a search of all names
        return [name]
    return survey.expand(name)


def _stored_columns(
    stored: Layout, survey: Survey, reading: Reading, keys: Sequence[str]
) -> _Columns:
    """Find a job's columns in a sample: by place, by name, or else in order."""
    if not survey.is_named and len(survey.places) == len(stored.places):
        in_survey = _renamed(stored.columns, stored.places, survey.places)
        return _Columns(stored.columns, in_survey, stored.places)

    spellings = Spellings(survey.fields)
    spelt = {name: spellings.find(name) for name in stored.columns}
    present = [spelling for spelling in spelt.values() if spelling is not None]
    if not present:
        sources = _in_order(survey, stored.columns, keys)
        if sources:
            log.warning(_IN_ORDER, listed(sources), listed(stored.columns))
            return _Columns(sources, sources, survey.places)
    if not survey.is_named and stored.places:
        raise InputError(
            f"rows have {len(survey.places)} values, and the job's had {len(stored.places)}"
        )

    distinct_count = len(set(present))
    if present and reading.missing == "keep" and distinct_count == len(present):
        absent = [name for name, spelling in spelt.items() if not spelling]
        if absent:
            log.warning("the first rows have no %s: those cells are missing", listed(absent))
        columns = [spelling or name for name, spelling in spelt.items()]
        return _Columns(columns, columns, survey.places)

    if distinct_count < len(stored.columns):
        lacking = next((name for name in spelt if spelt[name] is None), stored.columns[0])
        raise InputError(f"the job reads {listed(stored.columns)}, but {_lacking(survey, lacking)}")
    return _Columns(present, present, survey.places)


def _in_order(survey: Survey, names: Sequence[str], keys: Sequence[str]) -> list[str]:
    """The columns that pair up with these names by order. Empty if they do not.

    They do only if one side has no names of its own, and their counts agree.
    """
    if survey.is_named and tuple(names) != place_names(len(names)):
        return []
    numeric = [name for name in survey.numeric(keys) if not survey.is_inside_text(name)]
    if len(numeric) == len(set(names)) and set(numeric) <= set(survey.places):
        return numeric
    return []


def _renamed(names: Sequence[str], old: Sequence[str], new: Sequence[str]) -> tuple[str, ...]:
    new_by_old = dict(zip(old, new, strict=True))
    return tuple(new_by_old.get(name, name) for name in names)


def _lacking(survey: Survey, name: str) -> str:
    """Words for an error, where the sample has no field of that name."""
    known = list(survey.fields)
    close = difflib.get_close_matches(name, known[:1000], n=1)
    guess = f" (did you mean {named(close[0])}?)" if close else ""
    return f"the input has no {named(name)}{guess}; it has {listed(known)}"


def _refuse_shortened_vectors(survey: Survey, columns: Sequence[str]) -> None:
    for text in survey.texts_around(columns):
        if any(LEFT_OUT in (printed_vector(cell) or ()) for cell in survey.values[text]):
            raise InputError(
                f"{named(text)} holds vectors that NumPy has shortened with '{LEFT_OUT}', so most "
                "of their values are lost: save them as Parquet, or as lists"
            )


def _report(survey: Survey, columns: Sequence[str], keys: Sequence[str]) -> None:
    """Log the columns that were chosen, and warn of what the choice may have got wrong."""
    taken = {*keys, *columns}
    left_out = [name for name in survey.fields if name not in taken]
    ending = f"; left out: {listed(left_out)}" if left_out else ""
    log.info("columns: %s%s", listed(columns), ending)

    inside = [name for name in left_out if survey.is_inside_text(name) and survey.is_numeric(name)]
    if inside:
        log.warning("left out, since inside a text: %s; see --columns", listed(inside))

    filled = set(survey.numeric())
    unexplained = [name for name in left_out if name not in filled]
    if change_event_columns(survey.fields, columns):  # the rest of the event only describes the row
        unexplained = [name for name in unexplained if name.startswith("after.")]
    warn_of_left_out({name: survey.values[name] for name in unexplained})
    warn_of_suspects(survey.columns(columns))


def _fixed_lengths(survey: Survey, columns: Sequence[str], given: Sequence[str]) -> dict[str, int]:
    """The length that each vector must have. One of which --columns names a part may have any."""
    lengths = survey.lengths(columns)
    if not given:
        return lengths
    given_names = set(map(folded, given))
    taken = set(columns)

    def is_whole(vector: str) -> bool:
        is_named = not given_names.isdisjoint(prefixes(folded(vector)))
        return is_named or survey.is_taken_whole(vector, taken)

    return {vector: length for vector, length in lengths.items() if is_whole(vector)}


def _with_other_fields(
    layout: Layout, survey: Survey, reading: Reading, keys: Sequence[str]
) -> Layout:
    """Add to a layout what it needs beside its columns: keys, texts to open, and what is unread."""
    doubt = Where(reading.shaping.where).unknown_among([*survey.fields, MESSAGE_KEY])
    if doubt:
        log.warning("%s", doubt)

    known = {*layout.columns, *survey.places}
    wanted = [*layout.columns, *keys, *_tested_fields(survey, reading)]
    left_out = tuple(name for name in survey.fields if name not in known)
    return replace(
        layout,
        key=keys[0] if len(keys) == 1 else None,
        key_fields=tuple(keys) if len(keys) > 1 else (),
        opened=survey.texts_around(wanted),
        carried=_carried_fields(survey, reading),
        left_out=left_out if len(left_out) <= _MOST_LEFT_OUT else None,
    )
