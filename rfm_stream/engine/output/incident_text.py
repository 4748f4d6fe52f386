"""An incident in a line of words, for a page or a terminal. The names in it are a user's data."""

import math
from collections.abc import Mapping
from typing import Any

_NAMED = 3  # columns in a summary
_LEAST_DIGITS = 4
_MOST_DIGITS = 15


def is_situation(message: Mapping[str, Any]) -> bool:
    return "incidents" in message


def summary(message: Mapping[str, Any]) -> str:
    """Say which key and columns an incident is about.

    >>> summary({"key": "kiln-a", "kind": "deviation", "columns": [{"name": "oven.temp"}]})
    'kiln-a: oven.temp is unusual'
    """
    key = message.get("key")
    if message["kind"] == "silence":
        return f"{key or 'The source'} has fallen silent"

    names = list(dict.fromkeys(column["name"] for column in message["columns"]))
    subject = ", ".join(names[:_NAMED]) or "a reading"
    if len(names) > _NAMED:
        subject += f" and {len(names) - _NAMED} more"
    verb = "are" if len(names) > 1 else "is"
    prefix = f"{key}: " if key else ""
    return f"{prefix}{subject} {verb} unusual"


def series_name(column: Mapping[str, Any]) -> str:
    """A column's name, with its statistic if it is of a group as a whole."""
    statistic = column.get("statistic")
    return f"{column['name']} ({statistic})" if statistic else str(column["name"])


def reading(column: Mapping[str, Any]) -> str:
    """Say a column's value and expected range, with enough digits to tell them apart.

    >>> reading({"name": "oven.temp", "value": 211.43, "low": 172.01, "high": 188.3})
    'oven.temp is 211.4, expected 172 to 188.3'
    """
    value = _finite(column.get("value"))
    low = _finite(column.get("low"))
    high = _finite(column.get("high"))
    digits = _digits_to_tell_apart([number for number in (value, low, high) if number is not None])

    shown_value = "missing" if value is None else _number(value, digits)
    text = f"{series_name(column)} is {shown_value}"
    if low is not None and high is not None:
        distinct_ends = dict.fromkeys([_number(low, digits), _number(high, digits)])
        text += f", expected {' to '.join(distinct_ends)}"
    if column.get("reason"):
        text += f" ({column['reason']})"
    return text


def duration(seconds: float) -> str:
    """Say a length of time in the largest unit of which it holds a few.

    >>> duration(90), duration(2700), duration(10_000), duration(400_000)
    ('90 s', '45 min', '2.8 h', '4.6 days')
    """
    for unit, name, least in ((86_400, "days", 3), (3600, "h", 2), (60, "min", 2)):
        if seconds >= least * unit:
            return f"{round(seconds / unit, 1):g} {name}"
    return f"{round(seconds, 3):g} s"


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _digits_to_tell_apart(numbers: list[float]) -> int:
    size = max(map(abs, numbers), default=0)
    span = max(numbers, default=0) - min(numbers, default=0)
    needed = math.ceil(math.log10(size / span)) + 2 if 0 < span < size else 0
    return min(max(needed, _LEAST_DIGITS), _MOST_DIGITS)


def _number(value: float, digits: int) -> str:
    if 1000 <= abs(value) < 1e15 and digits <= 4:
        return f"{value:,.0f}"  # reads better than an exponent
    return f"{value:z,.{digits}g}"
