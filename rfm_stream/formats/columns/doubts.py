"""Records that are no rows of one kind, and columns that have no baseline as they stand.

Each finding names the options that would read the input rightly. Where the result would surely
be wrong it is an error, unless the user has named the columns. Otherwise it is a warning.
"""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.errors import InputError
from rfm_stream.formats.columns.roles import numbers_in, words_of
from rfm_stream.formats.columns.survey import Survey
from rfm_stream.formats.options import MESSAGE_KEY, Reading
from rfm_stream.formats.records import Flat
from rfm_stream.numerals import is_numeric
from rfm_stream.reasons import listed, named, shown
from rfm_stream.shaping.producers import recognise

log = logging.getLogger(__name__)

_NAME_WORDS = {"name", "metric", "tag", "tagname", "field", "measurement", "path", "plugin", "type"}
_NAME_WORDS |= {"n", "variable", "parameter", "signal", "channel", "sensor", "series", "key", "id"}
_VALUE_WORDS = {"value", "values", "val", "v", "reading"}
_ANGLE_WORDS = {"direction", "dir", "wd", "wdir", "winddir", "heading", "bearing", "azimuth", "yaw"}
_ANGLE_WORDS |= {"angle", "course"}
_FEWEST_ROWS = 10


class _MixUp(NamedTuple):
    finding: str
    is_sure: bool
    options: str = ""  # that would read the records as rows
    shaping: str = ""  # or as samples


def question(
    survey: Survey,
    columns: Sequence[str],
    keys: Sequence[str],
    reading: Reading,
    wider: Callable[[], list[Flat]],
) -> None:
    records = [row.record if isinstance(row.record, dict) else row.values for row in survey.rows]
    producer = recognise(records)
    title = producer.title if producer and producer.name != "debezium" else None
    texts = [name for name in survey.values if name not in keys and not survey.is_numeric(name)]
    mix_up = _named_values(survey, columns) or _mixed_kinds(survey, columns, texts, bool(title))
    if not mix_up and MESSAGE_KEY not in (reading.key or ""):  # which may be what names a series
        mix_up = _long_records(lambda: survey.rows + wider(), columns, texts, keys, bool(title))
    if mix_up:
        # A known producer's records are shaped by its own rules, and need no options for that.
        advice = (
            f"use `rfm-stream watch`, which reads {title} as it is"
            if title
            else "use `rfm-stream watch`"
        )
        options = [mix_up.options] + [mix_up.shaping] * (not title)
        text = f"{mix_up.finding}: {', or '.join([*filter(None, options), advice])}"
        if mix_up.is_sure and not reading.columns:
            raise InputError(text)
        log.warning("%s", text)
    elif title and not (reading.columns or reading.shaping.where or reading.key):
        log.warning(
            "each record is read as one row; `rfm-stream watch` reads %s by key and time", title
        )
    for warning in filter(
        None, [_counters(survey, columns, texts, keys), _angles(survey, columns)]
    ):
        log.warning("%s", warning)


def _last_word(name: str) -> str:
    return "".join(words_of(name)[-1:])


def _named_values(survey: Survey, columns: Sequence[str]) -> _MixUp | None:
    """An array whose items say what they are, and do not keep their places."""
    for array in survey.lengths(columns):
        first = f"{array}.0."
        for field in (name.removeprefix(first) for name in survey.values if name.startswith(first)):
            if survey.is_numeric(first + field) and _last_word(field) not in _NAME_WORDS:
                continue
            orders = [
                tuple(row.values.get(f"{array}.{at}.{field}") for at in range(row.lengths[array]))
                for row in survey.rows
                if array in row.lengths
            ]
            if _are_shuffled_names([tuple(map(str, order)) for order in orders]):
                finding = (
                    f"the items of {named(array)} are named by {named(field)}, and change places"
                )
                return _MixUp(finding, True, shaping=f"set --explode {array} --names {field}")
    return None


def _are_shuffled_names(orders: Sequence[tuple[str, ...]]) -> bool:
    """Names are distinct within a record, and recur from one to the next."""
    if not all(len(set(order)) == len(order) for order in orders):
        return False
    places: dict[str, Counter[int]] = {}
    for order in orders:
        for at, name in enumerate(order):
            places.setdefault(name, Counter())[at] += 1
    total = sum(map(len, orders))
    strays = total - sum(max(counts.values()) for counts in places.values())
    return 2 * len(places) <= total and strays > total / 20


def _mixed_kinds(
    survey: Survey, columns: Sequence[str], texts: Sequence[str], is_metrics: bool
) -> _MixUp | None:
    """Many records lack the columns, and a field tells them from those that have them."""
    fits = [all(name in row.values for name in columns[:50]) for row in survey.rows]
    ours = [row for row, has in zip(survey.rows, fits, strict=True) if has]
    others = [row for row, has in zip(survey.rows, fits, strict=True) if not has]
    if not ours or len(others) < max(2, len(survey.rows) / 10):
        return None
    for field in sorted(texts, key=lambda name: _last_word(name) not in _NAME_WORDS):
        here, there = (
            Counter(str(row.values.get(field)) for row in rows) for rows in (ours, others)
        )
        if (
            "None" not in here
            and here.keys().isdisjoint(there)
            and len(here) <= max(1, len(ours) / 3)
        ):
            return _MixUp(
                f"the records are of several kinds, by {named(field)}, and {len(others)} of the "
                f"first {len(survey.rows)} lack the columns",
                is_metrics,
                f"choose one kind with --where {field}={here.most_common(1)[0][0]}",
            )
    return None


def _long_records(
    sample: Callable[[], list[Flat]],
    columns: Sequence[str],
    texts: Sequence[str],
    keys: Sequence[str],
    is_metrics: bool,
) -> _MixUp | None:
    """One column holds the values of several series, which a field names."""
    column = next((name for name in columns if _last_word(name) in _VALUE_WORDS), None)
    if column is None and not is_metrics:
        return None
    column = column or columns[0]
    fields = [name for name in texts if _last_word(name) in _NAME_WORDS]
    by_key = _groups(sample(), keys, column) if fields else []
    for field in fields:
        for rows in by_key:
            series = _groups(rows, [field], column)
            if len(series) < 2 or (len(series) > len(rows) / 2 and not is_metrics):
                continue
            values = [numbers_in([row.values[column] for row in each]) for each in series]
            if (are_apart := _are_apart(values)) or is_metrics:
                examples = ", ".join(shown(each[0].values.get(field)) for each in series[:3])
                return _MixUp(
                    f"{named(column)} holds several series, named by {named(field)} ({examples})",
                    are_apart or _last_word(field) in ("name", "path", "field", "plugin"),
                    f"add {field} to --key for a result each",
                    f"set --names {field} --values {column} for a column each",
                )
    return None


def _groups(rows: Sequence[Flat], fields: Sequence[str], column: str) -> list[list[Flat]]:
    groups: dict[tuple[str, ...], list[Flat]] = {}
    for row in rows:
        if is_numeric(row.values.get(column)):
            groups.setdefault(tuple(str(row.values.get(name)) for name in fields), []).append(row)
    return list(groups.values())


def _are_apart(series: Sequence[Sequence[float]]) -> bool:
    """Whether the values lie far closer to their own series' median than to that of all."""
    series = [each for each in series if len(each) >= 3]
    if len(series) < 2:
        return False
    together = np.concatenate(series)
    within = np.concatenate([np.abs(np.subtract(each, np.median(each))) for each in series])
    return bool(np.mean(np.abs(together - np.median(together))) > 4 * np.mean(within))


def _counters(
    survey: Survey, columns: Sequence[str], texts: Sequence[str], keys: Collection[str]
) -> str | None:
    """Whole numbers that never fall: within a key, or within what one more field names."""

    def splits() -> Iterator[list[str]]:
        yield list(keys)
        yield from ([*keys, field] for field in texts[:10])

    def is_counter(column: str) -> bool:
        if not all(number.is_integer() for number in numbers_in(survey.values[column][:20])):
            return False
        return any(_never_falls(_groups(survey.rows, split, column), column) for split in splits())

    found = list(filter(is_counter, columns[:100]))
    text = (
        f"{listed(found)} only ever rose. A counter's total has no baseline: for its rate, set "
        f"--counters {','.join(found[:3])}, or use `rfm-stream watch`"
    )
    return text if found else None


def _never_falls(groups: Sequence[Sequence[Flat]], column: str) -> bool:
    """But for a reset now and then."""
    runs = (numbers_in([row.values[column] for row in rows]) for rows in groups)
    steps = [b - a for run in runs for a, b in pairwise(run)]
    rises, falls = sum(step > 0 for step in steps), sum(step < 0 for step in steps)
    return rises >= max(_FEWEST_ROWS - 1, len(steps) / 4) and falls <= rises / 50


def _angles(survey: Survey, columns: Sequence[str]) -> str | None:
    found = [name for name in columns[:1000] if _is_angle(name, survey.values[name])]
    text = (
        f"{listed(found)} may be in degrees, where 359 is next to 0, and is read as a plain "
        f"number: set --angles {','.join(found[:3])}"
    )
    return text if found else None


def _is_angle(name: str, values: Sequence[Any]) -> bool:
    """By its name, or by values that crowd at both ends of the circle."""
    numbers = numbers_in(values)
    if not numbers or min(numbers) < 0 or not 10 < max(numbers) <= 360:
        return False
    low, high = sum(each < 45 for each in numbers), sum(each > 315 for each in numbers)
    wraps = min(low, high) >= max(3, len(numbers) / 10) and low + high >= 0.9 * len(numbers)
    return wraps or not _ANGLE_WORDS.isdisjoint(words_of(name))
