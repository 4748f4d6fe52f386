"""The limit that a column's name implies, so that a series can say when it will get there."""

import math
import re
from typing import NamedTuple

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|%")
_RUNNING_OUT = {"free", "avail", "available", "remaining", "battery"}
_BEST_WHEN_FULL = {"idle", "hit", "success", "uptime", "progress", "availability"}
_FULL_AT = {"percent": 100.0, "percentage": 100.0, "pct": 100.0, "%": 100.0, "ratio": 1.0}


class Limit(NamedTuple):
    value: float  # NaN if there is none
    approach: float  # 1 if it is reached by rising, and -1 by falling


def limit_of(column: str) -> Limit:
    """Labels in braces say nothing of it.

    >>> limit_of("disk.used_percent{path=/free}"), limit_of("MemAvailable_bytes")
    (Limit(value=100.0, approach=1.0), Limit(value=0.0, approach=-1.0))
    """
    words = {word.lower() for word in _WORD.findall(column.partition("{")[0])}
    if words & _RUNNING_OUT:
        return Limit(0.0, -1.0)
    if words & _BEST_WHEN_FULL:
        return Limit(math.nan, 1.0)
    return Limit(next((full for word, full in _FULL_AT.items() if word in words), math.nan), 1.0)
