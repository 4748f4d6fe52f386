"""Which fields hold a sample's time, and how they write it.

A date whose day could be its month is refused, unless the sample settles it: by a day over 12, or
by running past midnight. A date with dots has its day first wherever it is used.
"""

import logging
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, date, tzinfo
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.reasons import Refused, shown
from rfm_stream.shaping import times
from rfm_stream.shaping.inference.survey import FieldSurvey, SurveyedField
from rfm_stream.shaping.options import KAFKA_TIME, NO_TIME, Shaping, TimeField
from rfm_stream.shaping.records import words
from rfm_stream.shaping.times import DAY, read_parts

log = logging.getLogger(__name__)

_YEAR = 365.25 * DAY
_NUMERIC_DATE = re.compile(r"(?<![\d:./-])\d\d?([-/.]) ?\d\d?\1 ?(\d{4}|\d\d)(?![\d./-])")
_CALENDAR = (
    {"year", "yr", "yyyy"},
    {"month", "mon", "mo"},
    {"day", "dy"},
    {"hour", "hr"},
    {"minute", "min"},
    {"second", "sec"},
)
_UNIT_WORDS = {
    **{unit: unit for unit in times.ELAPSED},
    **{"sec": "s", "secs": "s", "seconds": "s", "millis": "ms", "minutes": "min", "hours": "h"},
}
_SERIALS = 25_569, 73_050  # the years 1970 to 2099, in a spreadsheet's days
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
    found = {each: unit for each in survey.filled() if (unit := _unit_of(each, survey))}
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
    clocks.update(each.name for each in survey.filled() if _follows(each, moments))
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
    units = [found.get(each) or _unit_of(each, survey, is_given=True) for each in fields]
    is_calendar = len(fields) > 2 and all(
        each.is_numeric and each.finite.max() < 3000 for each in fields
    )
    if is_calendar:
        return [TimeField(tuple(each.name for each in fields))]
    if len(fields) == 2:
        for day, clock in (fields, fields[::-1]):
            if _is_time_of_day(clock) and not _is_time_of_day(day):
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
            x for x in ranked[:1] if x.name not in composite.fields and not _is_date(x, whole[x])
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
        if _is_date(day, unit):
            clocks = (each for each in fields if each is not day and _is_time_of_day(each, True))
            yield from (TimeField((day.name, each.name), unit) for each in clocks)
    parts = []
    for names in _CALENDAR:
        fitting = [x for x in fields if x.is_numeric and "".join(words.words_of(x.name)) in names]
        if not fitting:
            break
        parts.append(fitting[0].name)
    if len(parts) >= 3:
        yield TimeField(tuple(parts))


def _is_date(field: SurveyedField, unit: str) -> bool:
    """Whether it has no time of day."""
    moments = [_any_reading(value, unit) for value in _some(field.values)]
    return all(each % DAY == 0 for each in moments if each is not None)


def _is_time_of_day(field: SurveyedField, needs_name: bool = False) -> bool:
    if not field.is_numeric or times.is_clock_time(field.values[0]):
        return 2 * sum(map(times.is_clock_time, some := _some(field.values))) > len(some)
    name = "".join(words.words_of(field.name))
    is_hour = (
        field.is_whole and field.finite.max() <= 24 and (name in _CALENDAR[3] or not needs_name)
    )
    is_share = field.finite.max() < 1 and (words.is_only_time(field.name) or not needs_name)
    return bool(field.finite.min() >= 0 and (is_hour or is_share))


def _refuse_unread(survey: FieldSurvey, found: dict[SurveyedField, str], is_timed: bool) -> None:
    """A field that is called the time, but cannot be read, must not be passed over in silence."""
    for each in survey.filled():
        has_digits = any(sign.isdigit() for sign in str(each.values[0]))
        if _is_called_time(each) and has_digits and each not in found and not each.is_numeric:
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


def _some(values: Sequence[Any], count: int = 20) -> Sequence[Any]:
    return values[:: max(1, len(values) // count)]


def _any_reading(value: Any, unit: str = times.EPOCH) -> int | None:
    for order in times.ORDERS:
        try:
            return times.read_time(value, UTC, unit, order)
        except Refused as refusal:
            if "--timezone" in refusal.detail and re.search(r"\d [A-Z]{3,4}\b", value):
                return 1  # a time, though only --timezone can say which
    return None


def _unit_of(field: SurveyedField, survey: FieldSurvey, is_given: bool = False) -> str | None:
    """None if it tells no time."""
    if not field.own:
        return None
    is_named = is_given or _is_called_time(field)
    if field.is_numeric:
        return _unit_of_numbers(field, survey, is_given)
    some = _some(field.values)
    if is_named and _is_time_of_day(field) and not _NUMERIC_DATE.search(str(some[0])):
        return "s"
    if not (is_named or words.is_time(field.name)):  # a version such as 1.2.10 spells a date too
        some = [
            x if isinstance(x, date) or re.search(r"\d{4}|\d:\d\d", str(x)) else None for x in some
        ]
    return times.EPOCH if 2 * sum(_any_reading(x) is not None for x in some) > len(some) else None


def _unit_of_numbers(field: SurveyedField, survey: FieldSurvey, is_given: bool) -> str | None:
    is_named = is_given or _is_called_time(field)
    low, high = np.percentile(field.finite, [20, 80], method="nearest")
    steps = np.diff(field.finite)
    usual = np.percentile(np.abs(steps), 99, method="lower") if len(steps) else 0
    rises = field.finite.min() < field.finite.max() and np.mean(steps > -0.1 * usual) >= 0.95
    is_called = is_named or words.is_time(field.name)
    if is_called and field.is_whole and low >= 19_000_000:
        # Ten such digits are also a Unix time from 2030 on, and so need to prove more.
        read = [_any_reading(value, times.DIGITS) for value in _some(field.values, 100)]
        if None not in read and (not 1e9 <= low < 1e10 or 2.0e9 <= low < 2.1e9):
            return times.DIGITS
    for unit, start in times.TICKS.items():
        if is_called and start + 300 * _YEAR <= low and high <= start + 800 * _YEAR:
            return unit
    if low > 0 and high < 1e19:
        first, last = (times.epoch_microseconds(float(each)) for each in (low, high))
        if is_named and first >= 3 * _YEAR and last <= 200 * _YEAR:
            return times.EPOCH
        if first >= 30 * _YEAR and last <= 70 * _YEAR and last - first < 20 * _YEAR:
            is_even = rises and _is_even(field.finite) and np.isnan(survey.timestamps).all()
            is_pair = field.array != "" and field.name.rpartition(".")[2].isdigit()
            if is_called or is_even or is_pair:
                return times.EPOCH
    is_serial = _SERIALS[0] <= low and high <= _SERIALS[1]
    if is_serial and is_named and "date" in words.words_of(field.name):
        return times.SERIAL
    if not is_given and not (is_named and (rises or len(steps) < 3)):
        return None
    if (
        len(field.name) <= 2 and not is_given and not _is_even(field.finite)
    ):  # T is a temperature too
        return None
    spelt = re.findall(r"[a-z]+", field.name.rpartition(".")[2].lower())
    unit = next((_UNIT_WORDS[word] for word in spelt if word in _UNIT_WORDS), None)
    return unit or (times.SERIAL if is_serial else "s")


def _is_called_time(field: SurveyedField) -> bool:
    return words.is_only_time(field.name) or words.is_timestamp(field.name)


def _is_even(numbers: Floats) -> bool:
    """Whether they rise as a clock does, and not as a count of bytes. Small steps are jitter."""
    steps = np.diff(np.unique(numbers))
    if not len(steps):
        return False
    steps = steps[steps >= 0.2 * np.percentile(steps, 90, method="higher")]
    return bool(np.mean(np.abs(steps - np.median(steps)) <= 0.03 * np.median(steps)) >= 0.7)


def _follows(field: SurveyedField, moments: Floats) -> bool:
    """Whether it is a Unix time that keeps close to the rows' own."""
    if not field.is_numeric or not 1e8 < np.median(field.finite) < 1e19:
        return False
    middle = float(np.median(field.finite))
    own = field.numbers * (times.epoch_microseconds(middle) / middle)
    lag = (own - moments[field.own])[np.isfinite(own + moments[field.own])]
    if len(lag) < 2 or abs(np.median(lag)) > DAY:
        return False
    return bool(np.std(lag) < 0.5 * np.nanstd(own))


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
    dates = [match for text in texts if (match := _NUMERIC_DATE.search(text))]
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
