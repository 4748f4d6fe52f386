"""Whether a field is a measurement, or else an id, a counter, a label or a code.

Each judgement weighs a field's name together with its values. `clocks` has those of time.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from enum import StrEnum

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.shaping.fields import clocks, trends, vocabulary, words
from rfm_stream.shaping.fields.survey import FieldSurvey, SurveyedField, first_numbers
from rfm_stream.shaping.options import KAFKA_KEY

_MOST_CODES = 8  # distinct values of a status or a quality
_FEWEST_IN_SEQUENCE = 20
_RANDOM_ID = re.compile(r"[0-9a-fA-F-]{16,}")


class ColumnRole(StrEnum):
    """What a column of numbers is if it is no measurement, as a message says it."""

    TIMESTAMP = "a timestamp"
    ID = "an id"
    SERIAL_NUMBER = "a serial number"
    COUNTER = "a counter"
    LABEL = "a label"


# The columns of a row.


def sure_column_role(column: SurveyedField, is_table_row: bool = False) -> ColumnRole | None:
    """The role on which its name and values agree. In a database's row, an id's name is enough."""
    if clocks.is_clock_column(column):
        return ColumnRole.TIMESTAMP
    if not _are_whole(column.column_numbers):
        return None

    last_word = words.last_column_word(column.name)
    if is_table_row and last_word in vocabulary.COLUMN_IDS:
        return ColumnRole.ID
    if last_word in vocabulary.COLUMN_SERIALS and trends.column_rises_evenly(column.column_numbers):
        return ColumnRole.SERIAL_NUMBER
    return None


def suspected_column_role(column: SurveyedField) -> ColumnRole | None:
    """The role that either its name or its values suggest."""
    if clocks.may_be_clock_column(column):
        return ColumnRole.TIMESTAMP
    if not _are_whole(column.column_numbers):
        return None

    last_word = words.last_column_word(column.name)
    if last_word in vocabulary.COLUMN_COUNTERS or trends.column_always_rises(column.column_numbers):
        return ColumnRole.COUNTER
    if last_word in vocabulary.COLUMN_IDS:
        return ColumnRole.ID
    if last_word in vocabulary.COLUMN_VERDICTS:
        return ColumnRole.LABEL
    return None


def is_constant_column(column: SurveyedField) -> bool:
    """Whether it has one number throughout, but for a damaged record or two."""
    counts = Counter(column.column_numbers)
    return max(counts.values(), default=0) >= 0.95 * counts.total()


def is_cumulative_column(column: SurveyedField, splits: Iterable[list[list[float]]]) -> bool:
    """Whether it holds whole numbers that never fall, under one of these splits into series.

    A sample's counters are not judged here, but key by key as their ticks close: see `rates`.
    """
    return _are_whole(first_numbers(column.entries[:20])) and any(map(trends.never_fall, splits))


def is_angle_column(column: SurveyedField) -> bool:
    """Whether it may be in degrees: by its name, or by values that crowd at both ends."""
    numbers = column.column_numbers
    if not numbers or min(numbers) < 0 or not 10 < max(numbers) <= 360:
        return False
    if not vocabulary.COLUMN_ANGLES.isdisjoint(words.column_words(column.name)):
        return True

    low = sum(number < 45 for number in numbers)
    high = sum(number > 315 for number in numbers)
    return min(low, high) >= max(3, len(numbers) / 10) and low + high >= 0.9 * len(numbers)


def _are_whole(numbers: Iterable[float]) -> bool:
    return all(number.is_integer() for number in numbers)


# The numbers of a record that holds samples.


def likely_values(survey: FieldSurvey) -> list[SurveyedField]:
    """The fields that hold measurements, as far as each shows it on its own."""
    numeric = [field for field in survey.filled() if _may_be_value(field)]
    likely = [field for field in numeric if not _is_bookkeeping(field)]
    if likely:
        return likely
    return [field for field in numeric if not words.is_timestamp(field.name)]


def _may_be_value(field: SurveyedField) -> bool:
    if field.name == KAFKA_KEY:
        return False
    return field.is_numeric or (words.is_value(field.name) and len(field.finite) > 0)


def _is_bookkeeping(field: SurveyedField) -> bool:
    if words.is_metadata(field.name):
        return True
    holder = words.holder_of(field.name)
    if words.holds_labels(holder) and holder != field.array and isinstance(field.values[0], str):
        return True
    if words.is_quality(field.name):  # Q is also a flow, or reactive power
        return field.is_whole and len(field.texts) <= _MOST_CODES
    is_exact = field.is_whole or len(field.texts) == 1
    return is_exact and words.is_bookkeeping(field.name)


def is_sequence(field: SurveyedField, groupings: Sequence[Ints], row_times: Floats) -> bool:
    """Whether it goes up by one with each record: of all, or of its group in some grouping."""
    if not field.is_whole or len(field.own_rows) < _FEWEST_IN_SEQUENCE:
        return False
    if words.is_value(field.name):
        return False

    times = np.nan_to_num(row_times[field.own_rows])
    all_as_one = np.zeros(field.row_count, dtype=np.int64)
    for grouping in (all_as_one, *groupings):
        groups = grouping[field.own_rows]
        steps = trends.steps_within(field.numbers, groups, np.lexsort((times, groups)))
        if len(steps) >= 10 and np.mean(steps == 1) >= 0.95:
            return True
    return False


def is_envelope_number(field: SurveyedField, values: Sequence[SurveyedField]) -> bool:
    """Whether it stands outside the record's payload and only rises, as a log position does."""
    if "." in field.name or not field.is_whole or len(field.finite) < _FEWEST_IN_SEQUENCE:
        return False
    has_payload = any(_is_wrapped(value.name) for value in values)
    return has_payload and bool(np.mean(np.diff(field.finite) > 0) >= 0.95)


def _is_wrapped(field: str) -> bool:
    return words.without_wrappers(field) != field.split(".")


def is_code(field: SurveyedField, values: Sequence[SurveyedField]) -> bool:
    """Whether it describes a named value beside it, as a whole number with few values does."""
    if words.is_value(field.name) or words.is_statistic(field.name) or not field.is_whole:
        return False

    # In a CSV with no header nothing is called the value, but one of two numbers may be constant.
    is_one_of_two = len(values) == 2 and all(value.array == field.array for value in values)
    if is_one_of_two and len(field.texts) == 1 and re.fullmatch(r"x\d+", field.name):
        return True

    holder = words.holder_of(field.name)
    beside = (value for value in values if words.holder_of(value.name) == holder)
    return len(field.texts) <= _MOST_CODES and any(words.is_value(value.name) for value in beside)


def is_nameless(value: SurveyedField, values: Sequence[SurveyedField]) -> bool:
    """Whether the name of this one of the `values` leaves open what it measures."""
    parts = words.without_wrappers(value.name.removeprefix(value.array + "."))
    if len(parts) > 1:
        return words.is_value(value.name) and words.is_value(parts[0])
    if words.is_value(value.name) or (words.is_statistic(value.name) and len(values) < 12):
        return True
    is_alone = sum(other.array == value.array for other in values[:50]) == 1
    return is_alone and bool(value.array)


# The fields that may be a sample's key, or name its series.


def may_identify(field: SurveyedField) -> bool:
    """Whether it could tell one series from another at all."""
    name = field.name
    is_in_vector = re.search(r"\.\d+\.", name)
    if isinstance(field.values[0], bool) or words.is_sequence(name) or is_in_vector:
        return False
    if not field.is_numeric:
        return bool(field.texts)

    tier = words.key_rank(name).tier
    if words.is_metadata(name):
        return words.is_id(name) and tier > words.PLACE_TIER
    if not field.is_whole or words.is_quality(name):
        return False
    is_called_id = words.is_id(name) or tier >= words.SOURCE_TIER
    return is_called_id or len(field.texts) <= len(field.own_rows) / 3


def is_machine_made(field: SurveyedField) -> bool:
    """Whether it holds numbers or random ids, and so no names that a person chose."""
    return field.is_numeric or bool(_RANDOM_ID.fullmatch(field.texts[0]))


def numbers_records(field: SurveyedField) -> bool:
    """Whether it never repeats, and is not a fleet's names of which each has come once."""
    is_fleet = not is_machine_made(field) and are_ids(field.texts)
    return len(field.texts) > max(2, 0.9 * len(field.own_rows)) and not is_fleet


def is_unit(field: SurveyedField) -> bool:
    """Whether it is a unit of measure, where its name could also mean a machine."""
    return words.is_description(field.name) and all(map(_looks_like_unit, field.texts))


def _looks_like_unit(text: str) -> bool:
    is_short = len(text) <= 4 and not re.fullmatch(r"[A-Za-z-]*\d+", text)
    return is_short or "/" in text or text.lower() in vocabulary.MEASURE_UNITS


def are_ids(texts: Sequence[str]) -> bool:
    """Whether they number things of one kind, as kiln-a and kiln-b do."""
    have_stem = len({text[:1] for text in texts}) == 1 or texts[0][:1].isdigit()
    return have_stem and all(map(words.looks_like_id, texts[:50]))
