"""An incident in a line of words, for a page or a terminal. The names in it are a user's data."""

import math
from collections.abc import Mapping
from typing import Any

_NAMED = 3  # columns in a summary
_LEAST_DIGITS, _MOST_DIGITS = 4, 15


def summary(message: Mapping[str, Any]) -> str:
    """
    >>> summary({"key": "kiln-a", "kind": "deviation", "columns": [{"name": "oven.temp"}]})
    'kiln-a: oven.temp is unusual'
    """
    key, names = message.get("key"), [column["name"] for column in message["columns"]]
    if message["kind"] == "silence":
        return f"{key or 'The source'} has fallen silent"
    listed = ", ".join(names[:_NAMED]) or "a reading"
    if len(names) > _NAMED:
        listed += f" and {len(names) - _NAMED} more"
    return f"{f'{key}: ' if key else ''}{listed} {'are' if len(names) > 1 else 'is'} unusual"


def reading(column: Mapping[str, Any]) -> str:
    """A column's value and expected range, with enough digits to tell them apart.

    >>> reading({"name": "oven.temp", "value": 211.43, "low": 172.01, "high": 188.3})
    'oven.temp is 211.4, expected 172 to 188.3'
    """
    value, low, high = (_finite(column.get(name)) for name in ("value", "low", "high"))
    known = [each for each in (value, low, high) if each is not None]
    size, span = max(map(abs, known), default=0), max(known, default=0) - min(known, default=0)
    needed = math.ceil(math.log10(size / span)) + 2 if 0 < span < size else 0
    digits = min(max(needed, _LEAST_DIGITS), _MOST_DIGITS)
    text = f"{column['name']} is {'missing' if value is None else _number(value, digits)}"
    reason = f" ({column['reason']})" if column.get("reason") else ""
    if low is None or high is None:
        return text + reason
    ends = dict.fromkeys(_number(end, digits) for end in (low, high))
    return f"{text}, expected {' to '.join(ends)}{reason}"


def duration(seconds: float) -> str:
    """
    >>> duration(90), duration(2700), duration(10_000), duration(400_000)
    ('90 s', '45 min', '2.8 h', '4.6 days')
    """
    for unit, name, least in ((86_400, "days", 3), (3600, "h", 2), (60, "min", 2)):
        if seconds >= least * unit:
            return f"{round(seconds / unit, 1):g} {name}"
    return f"{round(seconds, 3):g} s"


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 and digits <= 4 else f"{value:z,.{digits}g}"
