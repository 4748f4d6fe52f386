"""Times as a zone's clocks show them, so that a season follows those through their changes."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from rfm_stream.arrays import Ints

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_QUARTER_HOUR = 900_000_000  # clocks change only at a whole one


def local_times(times: Ints, timezone: str) -> Ints:
    """Both are microseconds since the epoch.

    >>> local_times(np.array([0]), "Asia/Tokyo") // 3_600_000_000
    array([9])
    """
    if timezone == "UTC":
        return times
    quarters, quarter_of_time = np.unique(times // _QUARTER_HOUR, return_inverse=True)
    offsets = [_offset(quarter, timezone) for quarter in quarters.tolist()]
    return times + np.array(offsets, np.int64)[quarter_of_time]


@lru_cache(maxsize=4096)
def _offset(quarter: int, timezone: str) -> int:
    try:
        local = (_EPOCH + quarter * _QUARTER_HOUR * _MICROSECOND).astimezone(ZoneInfo(timezone))
    except OverflowError:  # beyond the calendar's ends
        return 0
    return (local.utcoffset() or timedelta()) // _MICROSECOND
