"""Which fields hold a sample's time, and how they write it.

A date whose day could be its month is refused, unless the sample settles it: by a day over 12, or
by running past midnight. A date with dots has its day first wherever it is used.
"""

import logging
from collections.abc import Iterator
from datetime import UTC, tzinfo
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.reasons import Refused, shown
from rfm_stream.shaping import times
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.inference.survey import FieldSurvey, SurveyedField
from rfm_stream.shaping.inference.time_units import (
    CALENDAR,
    NUMERIC_DATE,
    follows,
    is_called_time,
    is_date,
    is_time_of_day,
    unit_of,
)
from rfm_stream.shaping.options import KAFKA_TIME, NO_TIME, Shaping, TimeField
from rfm_stream.shaping.times import DAY, read_parts

log = logging.getLogger(__name__)

_KAFKA = TimeField((KAFKA_TIME,))


class FoundTime(NamedTuple):
    fields: tuple[TimeField, ...]
    times: Floats  # of each row; NaN where it has none
    clocks: set[str]  # every field that tells a time, used or not


def find_time(
    survey: FieldSurvey, given: Shaping, preset: str | None, is_timed: bool, rows: Flags
) -> FoundTime:
    """`rows` are those that need a time. `is_timed` says that messages have Kafka timestamps."""
    zone = times.zone_of(given.timezone)
    found = {each: unit for each in survey.filled() if (unit := unit_of(each, survey))}
    if given.time == NO_TIME:
        candidates = []
    elif given.time:
        candidates = _given(survey, given.time, found, is_timed)
    elif preset:
        candidates = [TimeField((preset,))]
    else:
        candidates = _inferred(survey, found, is_timed)
    chosen, moments = [], np.full(len(survey.rows), np.nan)
    for candidate in candidates:
        left = rows & np.isnan(moments)
        own = survey.fields.get(candidate.fields[0])
        if own is not None and (left & own.present).any():
            chosen.append(_with_order(candidate, survey, given))
            moments = np.where(np.isnan(moments), _read(chosen[-1], survey, zone), moments)
            moments[own.present & np.isnan(moments)] = -np.inf  # has one, if unreadable
    wants_kafka = given.time == KAFKA_TIME or (
        not given.time and np.isnan(moments[rows]).mean() > 0.1
    )
    if is_timed and wants_kafka and _KAFKA not in chosen:
        chosen.append(_KAFKA)
        moments = np.where(np.isnan(moments), survey.timestamps, moments)
    if np.isinf(moments[rows]).any() and not np.isfinite(moments[rows]).any():
        raise _unreadable(survey, chosen[0], zone)
    moments[np.isinf(moments)] = np.nan
    clocks = {each.name for each, unit in found.items() if _is_surely_time(each, unit)}
    clocks.update(name for each in (*chosen, *candidates[:1]) for name in each.fields)
    clocks.update(each.name for each in survey.filled() if follows(each, moments))
    return FoundTime(tuple(chosen), moments, clocks)


def _is_surely_time(field: SurveyedField, unit: str) -> bool:
    is_clock = (
        unit not in (*times.ELAPSED, times.SERIAL) or len("".join(words.words_of(field.name))) > 2
    )
    return not field.is_numeric or (words.is_time(field.name) and is_clock)


def _given(
    survey: FieldSurvey, option: str, found: dict[SurveyedField, str], is_timed: bool
) -> list[TimeField]:
    if option == KAFKA_TIME and option not in survey.fields:
        if not is_timed:
            raise SettingsError("--time @timestamp: only Kafka's messages have one; name a field")
        return []
    names = [option] if option in survey.fields else [x.strip() for x in option.split(",")]
    names = [name for name in names if name != KAFKA_TIME or name in survey.fields]
    fields = [survey.fields[name] for each in names for name in survey.resolve("--time", [each])]
    units = [found.get(each) or unit_of(each, survey, is_given=True) for each in fields]
    is_calendar = len(fields) > 2 and all(
        each.is_numeric and each.finite.max() < 3000 for each in fields
    )
    if is_calendar:
        return [TimeField(tuple(each.name for each in fields))]
    if len(fields) == 2:
        for day, clock in (fields, fields[::-1]):
            if is_time_of_day(clock) and not is_time_of_day(day):
                return [TimeField((day.name, clock.name), units[fields.index(day)] or times.EPOCH)]
    return [
        TimeField((each.name,), unit or times.EPOCH)
        for each, unit in zip(fields, units, strict=True)
    ]


def _inferred(
    survey: FieldSurvey, found: dict[SurveyedField, str], is_timed: bool
) -> list[TimeField]:
    """The best first: an item's own time, then by name, and one that moves before a still one."""
    whole = {each: unit for each, unit in found.items() if unit not in times.ELAPSED}
    named = {each: unit for each, unit in whole.items() if _is_surely_time(each, unit)}
    most = max((len(each.texts) for each in named), default=0)

    def rank(each: SurveyedField) -> tuple[Any, ...]:
        moves = len(each.texts) >= min(0.1 * most, 0.1 * len(each.own)) and len(each.texts) >= min(
            most, 2
        )
        rank = words.time_rank(each.name)
        return moves, rank > 1, len(each.array), rank, -each.name.count("."), len(each.texts)

    ranked = sorted(named or whole, key=rank, reverse=True)
    if is_timed:  # the day on which a thing was installed is no event time
        ranked = [x for x in ranked if len(x.texts) > 1 or words.time_rank(x.name) == 4]
    complete = [TimeField((each.name,), whole[each]) for each in ranked]
    if composite := next(_composites(survey, whole), None):
        full = [
            x for x in ranked[:1] if x.name not in composite.fields and not is_date(x, whole[x])
        ]
        return [composite] if not full or words.time_rank(full[0].name) < 3 else complete
    if complete:
        return complete
    _refuse_unread(survey, found, is_timed)
    elapsed = [] if is_timed else [each for each in found if each not in whole]
    for each in elapsed[:1]:
        if not each.is_numeric:
            log.warning("%s has no date, so all of its times are of one day", shown(each.name))
    return [TimeField((each.name,), found[each]) for each in elapsed[:1]]


def _composites(survey: FieldSurvey, whole: dict[SurveyedField, str]) -> Iterator[TimeField]:
    fields = survey.filled()
    for day, unit in whole.items():
        if is_date(day, unit):
            clocks = (each for each in fields if each is not day and is_time_of_day(each, True))
            yield from (TimeField((day.name, each.name), unit) for each in clocks)
    parts = []
    for names in CALENDAR:
        fitting = [x for x in fields if x.is_numeric and "".join(words.words_of(x.name)) in names]
        if not fitting:
            break
        parts.append(fitting[0].name)
    if len(parts) >= 3:
        yield TimeField(tuple(parts))


def _refuse_unread(survey: FieldSurvey, found: dict[SurveyedField, str], is_timed: bool) -> None:
    """A field that is called the time, but cannot be read, must not be passed over in silence."""
    for each in survey.filled():
        has_digits = any(sign.isdigit() for sign in str(each.values[0]))
        if is_called_time(each) and has_digits and each not in found and not each.is_numeric:
            if not is_timed:
                raise _unreadable(survey, TimeField((each.name,)), UTC)
            log.warning("%s cannot be read as a time, so Kafka's is used", shown(each.name))


def _unreadable(survey: FieldSurvey, field: TimeField, zone: tzinfo) -> SettingsError:
    parts = [next(iter(survey.fields[name].values), None) for name in field.fields]
    try:
        read_parts(parts, zone, field.unit, field.order)
        detail = "holds no time"
    except Refused as refusal:
        detail = refusal.detail
    return SettingsError(
        f"{shown(','.join(field.fields))} {detail}. Write it as 2026-09-21T14:14:00Z, name another "
        "field with --time, or count the records with --time none"
    )


def _read(field: TimeField, survey: FieldSurvey, zone: tzinfo) -> Floats:
    moments = np.full(len(survey.rows), np.nan)
    columns = [survey.fields[name].cells for name in field.fields]
    known: dict[tuple[Any, ...], float] = {}
    for row in columns[0]:
        parts = tuple(each.get(row) for each in columns)
        if parts not in known:
            try:
                known[parts] = read_parts(parts, zone, field.unit, field.order)
            except Refused:
                known[parts] = np.nan
        moments[row] = known[parts]
    return moments


def _with_order(field: TimeField, survey: FieldSurvey, given: Shaping) -> TimeField:
    texts = survey.fields[field.fields[0]].texts
    dates = [match for text in texts if (match := NUMERIC_DATE.search(text))]
    if given.date_order or 2 * len(dates) <= len(texts) or field.unit != times.EPOCH:
        return TimeField(field.fields, field.unit, given.date_order or "")
    zone, scores = times.zone_of(given.timezone), {}
    for order in times.ORDERS:
        read = _read(TimeField(field.fields, field.unit, order), survey, zone)
        moments = np.unique(read[np.isfinite(read)])
        in_turn = read[np.isfinite(read)]
        # Under the wrong order, the step past midnight is one of a month or a year.
        midnights = sum(0 < b - a < DAY and a // DAY != b // DAY for a, b in pairwise(in_turn))
        is_dense = len(moments) > 12 and np.median(np.diff(moments)) < 27 * DAY
        is_usual = order == "dmy" and dates[0][1] == "."
        scores[order] = len(in_turn), midnights, is_dense, is_usual
    best = [order for order in times.ORDERS if scores[order] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        raise SettingsError(
            f"{shown(field.fields[0])} holds dates such as {shown(dates[0][0])}, which can be read "
            f"in several ways: set --date-order {' or '.join(best)}"
        )
    return TimeField(field.fields, field.unit, best[0])
