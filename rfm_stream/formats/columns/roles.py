"""What is done and said about columns that hold numbers, and yet may measure nothing.

One is left out only where its name and its values agree that it is a clock or a serial number.
Where one of the two suggests it, it is taken, with a warning. `shaping.fields` does the judging.
"""

import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from rfm_stream.formats.envelopes import TimeCount
from rfm_stream.numerals import is_missing, is_numeric
from rfm_stream.reasons import listed, named, shown
from rfm_stream.shaping.fields.judgements import (
    ColumnRole,
    sure_column_role,
    suspected_column_role,
)
from rfm_stream.shaping.fields.survey import SurveyedField

log = logging.getLogger(__name__)

_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?\d[\d.,]*|-?\d[\d.,]* ?([%$€£¥]|°?[A-Za-z/]{1,4})")


def without_bookkeeping(columns: Sequence[SurveyedField], is_table_row: bool) -> list[str]:
    """The names of the columns that may be measurements. The others are logged."""

    def role_of(column: SurveyedField) -> ColumnRole | None:
        if any(isinstance(entry, TimeCount) for entry in column.entries):  # its schema says so
            return ColumnRole.TIMESTAMP
        return sure_column_role(column, is_table_row)

    left_out = set()
    for role, names in _names_by_role(columns, role_of).items():
        log.info("left out as %s: %s; --columns takes any", role, listed(names))
        left_out.update(names)
    return [column.name for column in columns if column.name not in left_out]


def change_event_columns(fields: Collection[str], numeric: Sequence[str]) -> list[str]:
    """Of a Debezium change event only the row after the change is data. Empty for other records."""
    is_event = "op" in fields and any(name.startswith("source.") for name in fields)
    if not is_event:
        return []
    return [name for name in numeric if name.startswith("after.")]


def warn_of_suspects(columns: Iterable[SurveyedField]) -> None:
    for suspicion in _suspicions(columns):
        log.warning("%s; choose the columns with --columns", suspicion)


def suspicions(columns: Mapping[str, Sequence[Any]]) -> Iterator[str]:
    """A sentence for each role that some of these columns seem to have, by their first values."""
    return _suspicions(SurveyedField.of(name, values) for name, values in columns.items())


def _suspicions(columns: Iterable[SurveyedField]) -> Iterator[str]:
    for role, names in _names_by_role(columns, suspected_column_role).items():
        verb = "looks" if len(names) == 1 else "each look"
        yield f"{listed(names)} {verb} like {role}"


def _names_by_role(
    columns: Iterable[SurveyedField], role_of: Callable[[SurveyedField], ColumnRole | None]
) -> dict[ColumnRole, list[str]]:
    names: dict[ColumnRole, list[str]] = {}
    for column in columns:
        role = role_of(column)
        if role is not None:
            names.setdefault(role, []).append(column.name)
    return names


def warn_of_left_out(left_out: Mapping[str, Sequence[Any]]) -> None:
    """Say why fields are left out that a user may have expected to be read."""
    patchy = []
    empty = []
    for name, values in left_out.items():
        amounts = [text for text in values if isinstance(text, str) and _WITH_UNIT.fullmatch(text)]
        if 2 * len(amounts) > len(values):
            # A unit is never stripped: 5% may be 5 or 0.05, and the next row may have another.
            log.warning(
                "%s is left out, since values such as %s carry a unit: export plain numbers",
                named(name),
                shown(amounts[0]),
            )
        elif name and not name.startswith("__") and any(map(is_numeric, values)):
            patchy.append(name)
        elif name and all(map(is_missing, values)):
            empty.append(name)

    if empty:
        log.warning("left out, since empty in the first rows: %s; see --columns", listed(empty))
    if patchy:
        log.warning(
            "left out, since few rows have a number there: %s; see --columns and --missing keep",
            listed(patchy),
        )
