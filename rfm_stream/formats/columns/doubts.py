"""Records that are no rows of one kind, and columns that have no baseline as they stand.

Each finding names the options that would read the input rightly. Where the result would surely
be wrong it is an error, unless the user has named the columns. Otherwise it is a warning.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rfm_stream.errors import InputError
from rfm_stream.formats.columns.survey import Survey
from rfm_stream.formats.options import MESSAGE_KEY, Reading
from rfm_stream.formats.records import Flat
from rfm_stream.numerals import is_numeric
from rfm_stream.reasons import listed, named, shown
from rfm_stream.shaping.fields import judgements, words
from rfm_stream.shaping.fields.survey import first_numbers
from rfm_stream.shaping.producers import recognise

log = logging.getLogger(__name__)


class _MixUp(NamedTuple):
    """A way in which the records are not rows of one kind."""

    finding: str
    is_sure: bool
    as_rows: str = ""  # the options that would read the records as rows
    as_samples: str = ""  # and those that would read them as samples


class _Choice(NamedTuple):
    """The columns that were chosen from a sample, and what else the sample has."""

    survey: Survey
    columns: Sequence[str]
    keys: Sequence[str]
    texts: Sequence[str]  # the fields that are neither keys nor numbers
    producer: str | None  # the title of a known producer of metrics, if one wrote the records


def question(
    survey: Survey,
    columns: Sequence[str],
    keys: Sequence[str],
    reading: Reading,
    wider: Callable[[], list[Flat]],
) -> None:
    """Warn of whatever is doubtful about these columns, or raise `InputError`.

    `wider` gives rows from all along a file, for a doubt that its first rows cannot settle.
    """
    texts = [name for name in survey.fields if name not in keys and not survey.is_numeric(name)]
    choice = _Choice(survey, columns, keys, texts, _producer_of_metrics(survey))

    mix_up = _named_values(choice)
    if mix_up is None:
        mix_up = _mixed_kinds(choice)
    if mix_up is None and MESSAGE_KEY not in (reading.key or ""):  # which may name the series
        mix_up = _long_records(choice, wider)

    if mix_up is not None:
        text = f"{mix_up.finding}: {_advice(mix_up, choice.producer)}"
        if mix_up.is_sure and not reading.columns:
            raise InputError(text)
        log.warning("%s", text)
    elif choice.producer and not (reading.columns or reading.shaping.where or reading.key):
        log.warning(
            "each record is read as one row; `rfm-stream watch` reads %s by key and time",
            choice.producer,
        )

    _warn_of_counters(choice)
    _warn_of_angles(choice)


def _producer_of_metrics(survey: Survey) -> str | None:
    records = [row.record if isinstance(row.record, dict) else row.values for row in survey.rows]
    producer = recognise(records)
    if producer is None or producer.name == "debezium":  # whose records are a table's rows
        return None
    return producer.title


def _advice(mix_up: _MixUp, producer: str | None) -> str:
    if producer:  # its records are shaped by its own rules, and need no options for that
        ways = [mix_up.as_rows, f"use `rfm-stream watch`, which reads {producer} as it is"]
    else:
        ways = [mix_up.as_rows, mix_up.as_samples, "use `rfm-stream watch`"]
    return ", or ".join(filter(None, ways))


def _named_values(choice: _Choice) -> _MixUp | None:
    """Look for an array whose items say what they are, and do not keep their places."""
    survey = choice.survey
    for array in survey.lengths(choice.columns):
        first_item = f"{array}.0."
        for name in survey.fields:
            if not name.startswith(first_item):
                continue
            field = name.removeprefix(first_item)
            if survey.is_numeric(name) and not words.is_name_column(field):
                continue
            orders = [_item_texts(row, array, field) for row in survey.rows if array in row.lengths]
            if _are_shuffled_names(orders):
                return _MixUp(
                    f"the items of {named(array)} are named by {named(field)}, and change places",
                    is_sure=True,
                    as_samples=f"set --explode {array} --names {field}",
                )
    return None


def _item_texts(row: Flat, array: str, field: str) -> list[str]:
    return [str(row.values.get(f"{array}.{place}.{field}")) for place in range(row.lengths[array])]


def _are_shuffled_names(orders: Sequence[Sequence[str]]) -> bool:
    """Whether the texts are distinct within a record, and recur in other places in the next."""
    if any(len(set(order)) < len(order) for order in orders):
        return False
    places: dict[str, Counter[int]] = {}
    for order in orders:
        for place, name in enumerate(order):
            places.setdefault(name, Counter())[place] += 1

    total = sum(map(len, orders))
    in_usual_place = sum(max(counts.values()) for counts in places.values())
    return 2 * len(places) <= total and total - in_usual_place > total / 20


def _mixed_kinds(choice: _Choice) -> _MixUp | None:
    """Look for a field that tells many records that lack the columns from those that have them."""
    rows = choice.survey.rows
    complete = []
    lacking = []
    for row in rows:
        if all(name in row.values for name in choice.columns[:50]):
            complete.append(row)
        else:
            lacking.append(row)
    if not complete or len(lacking) < max(2, len(rows) / 10):
        return None

    for field in sorted(choice.texts, key=lambda name: not words.is_name_column(name)):
        kinds = Counter(str(row.values.get(field)) for row in complete)
        other_kinds = {str(row.values.get(field)) for row in lacking}
        are_few = len(kinds) <= max(1, len(complete) / 3)
        if are_few and "None" not in kinds and other_kinds.isdisjoint(kinds):
            usual_kind, _ = kinds.most_common(1)[0]
            return _MixUp(
                f"the records are of several kinds, by {named(field)}, and {len(lacking)} of the "
                f"first {len(rows)} lack the columns",
                is_sure=bool(choice.producer),
                as_rows=f"choose one kind with --where {field}={usual_kind}",
            )
    return None


def _long_records(choice: _Choice, wider: Callable[[], list[Flat]]) -> _MixUp | None:
    """Look for one column that holds the values of several series, which a field names."""
    is_metrics = bool(choice.producer)
    value_columns = [name for name in choice.columns if words.is_value_column(name)]
    name_fields = [name for name in choice.texts if words.is_name_column(name)]
    if not name_fields or not (value_columns or is_metrics):
        return None

    column = value_columns[0] if value_columns else choice.columns[0]
    rows_by_key = _groups(choice.survey.rows + wider(), choice.keys, column)
    for field in name_fields:
        for rows in rows_by_key:
            series = _groups(rows, [field], column)
            if len(series) < 2 or (len(series) > len(rows) / 2 and not is_metrics):
                continue
            are_apart = _are_apart(_numbers_by_group(series, column))
            if are_apart or is_metrics:
                examples = ", ".join(shown(group[0].values.get(field)) for group in series[:3])
                return _MixUp(
                    f"{named(column)} holds several series, named by {named(field)} ({examples})",
                    is_sure=are_apart or words.is_sure_name_column(field),
                    as_rows=f"add {field} to --key for a result each",
                    as_samples=f"set --names {field} --values {column} for a column each",
                )
    return None


def _groups(rows: Sequence[Flat], fields: Sequence[str], column: str) -> list[list[Flat]]:
    """The rows that have a number in the column, grouped by the texts of these fields."""
    groups: dict[tuple[str, ...], list[Flat]] = {}
    for row in rows:
        if is_numeric(row.values.get(column)):
            texts = tuple(str(row.values.get(name)) for name in fields)
            groups.setdefault(texts, []).append(row)
    return list(groups.values())


def _numbers_by_group(groups: Sequence[Sequence[Flat]], column: str) -> list[list[float]]:
    return [first_numbers([row.values[column] for row in rows]) for rows in groups]


def _are_apart(series: Sequence[Sequence[float]]) -> bool:
    """Whether the values lie far closer to their own series' median than to that of all."""
    series = [values for values in series if len(values) >= 3]
    if len(series) < 2:
        return False
    overall = _deviations(np.concatenate(series))
    within = np.concatenate([_deviations(np.array(values)) for values in series])
    return bool(np.mean(overall) > 4 * np.mean(within))


def _deviations(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.median(values))


def _warn_of_counters(choice: _Choice) -> None:
    counters = [
        column.name
        for column in choice.survey.columns(choice.columns[:100])
        if judgements.is_cumulative_column(column, _splits_into_series(choice, column.name))
    ]
    if counters:
        log.warning(
            "%s only ever rose. A counter's total has no baseline: for its rate, set "
            "--counters %s, or use `rfm-stream watch`",
            listed(counters),
            ",".join(counters[:3]),
        )


def _splits_into_series(choice: _Choice, column: str) -> Iterator[list[list[float]]]:
    """A column's numbers by key, and then by key and one more field, which may name a series."""
    splits = [choice.keys]
    splits += ([*choice.keys, field] for field in choice.texts[:10])
    for fields in splits:
        yield _numbers_by_group(_groups(choice.survey.rows, fields, column), column)


def _warn_of_angles(choice: _Choice) -> None:
    columns = choice.survey.columns(choice.columns[:1000])
    angles = [column.name for column in columns if judgements.is_angle_column(column)]
    if angles:
        log.warning(
            "%s may be in degrees, where 359 is next to 0, and is read as a plain number: set "
            "--angles %s",
            listed(angles),
            ",".join(angles[:3]),
        )
