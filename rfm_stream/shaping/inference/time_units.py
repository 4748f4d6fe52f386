"""What one field's values show of it as a time: whether it is one, and in which unit."""

import re
from collections.abc import Sequence
from datetime import UTC, date
from typing import Any

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.reasons import Refused
from rfm_stream.shaping import times
from rfm_stream.shaping.fields import words
from rfm_stream.shaping.inference.survey import FieldSurvey, SurveyedField
from rfm_stream.shaping.times import DAY

_YEAR = 365.25 * DAY
NUMERIC_DATE = re.compile(r"(?<![\d:./-])\d\d?([-/.]) ?\d\d?\1 ?(\d{4}|\d\d)(?![\d./-])")
_UNIT_WORDS = {
    **{unit: unit for unit in times.ELAPSED},
    **{"sec": "s", "secs": "s", "seconds": "s", "millis": "ms", "minutes": "min", "hours": "h"},
}
_SERIALS = 25_569, 73_050  # the years 1970 to 2099, in a spreadsheet's days
CALENDAR = (
    {"year", "yr", "yyyy"},
    {"month", "mon", "mo"},
    {"day", "dy"},
    {"hour", "hr"},
    {"minute", "min"},
    {"second", "sec"},
)


def unit_of(field: SurveyedField, survey: FieldSurvey, is_given: bool = False) -> str | None:
    """None if it tells no time."""
    if not field.own:
        return None
    is_named = is_given or is_called_time(field)
    if field.is_numeric:
        return _unit_of_numbers(field, survey, is_given)
    some = _some(field.values)
    if is_named and is_time_of_day(field) and not NUMERIC_DATE.search(str(some[0])):
        return "s"
    if not (is_named or words.is_time(field.name)):  # a version such as 1.2.10 spells a date too
        some = [
            x if isinstance(x, date) or re.search(r"\d{4}|\d:\d\d", str(x)) else None for x in some
        ]
    return times.EPOCH if 2 * sum(_any_reading(x) is not None for x in some) > len(some) else None


def _unit_of_numbers(field: SurveyedField, survey: FieldSurvey, is_given: bool) -> str | None:
    is_named = is_given or is_called_time(field)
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
    own = next((_UNIT_WORDS[word] for word in spelt if word in _UNIT_WORDS), None)
    return own or (times.SERIAL if is_serial else "s")


def is_called_time(field: SurveyedField) -> bool:
    return words.is_only_time(field.name) or words.is_timestamp(field.name)


def _is_even(numbers: Floats) -> bool:
    """Whether they rise as a clock does, and not as a count of bytes. Small steps are jitter."""
    steps = np.diff(np.unique(numbers))
    if not len(steps):
        return False
    steps = steps[steps >= 0.2 * np.percentile(steps, 90, method="higher")]
    return bool(np.mean(np.abs(steps - np.median(steps)) <= 0.03 * np.median(steps)) >= 0.7)


def is_date(field: SurveyedField, unit: str) -> bool:
    """Whether it has no time of day."""
    moments = [_any_reading(value, unit) for value in _some(field.values)]
    return all(each % DAY == 0 for each in moments if each is not None)


def is_time_of_day(field: SurveyedField, needs_name: bool = False) -> bool:
    if not field.is_numeric or times.is_clock_time(field.values[0]):
        return 2 * sum(map(times.is_clock_time, some := _some(field.values))) > len(some)
    name = "".join(words.words_of(field.name))
    is_hour = (
        field.is_whole and field.finite.max() <= 24 and (name in CALENDAR[3] or not needs_name)
    )
    is_share = field.finite.max() < 1 and (words.is_only_time(field.name) or not needs_name)
    return bool(field.finite.min() >= 0 and (is_hour or is_share))


def follows(field: SurveyedField, moments: Floats) -> bool:
    """Whether it is a Unix time that keeps close to the rows' own."""
    if not field.is_numeric or not 1e8 < np.median(field.finite) < 1e19:
        return False
    middle = float(np.median(field.finite))
    own = field.numbers * (times.epoch_microseconds(middle) / middle)
    lag = (own - moments[field.own])[np.isfinite(own + moments[field.own])]
    if len(lag) < 2 or abs(np.median(lag)) > DAY:
        return False
    return bool(np.std(lag) < 0.5 * np.nanstd(own))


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
