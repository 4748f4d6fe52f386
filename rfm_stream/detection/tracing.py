"""What the detector made of some rows, for plots."""

from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection.company import RowsOfKey
from rfm_stream.detection.state import Records


class Trace(NamedTuple):
    """Some rows of one key."""

    times: Ints
    columns: tuple[str, ...]
    values: Floats
    # What most windows would allow, by row and column. An incident takes more than leaving that.
    expected: Floats
    low: Floats
    high: Floats
    score: Floats  # by row; NaN while learning
    peaks: list[tuple[int, float]]  # the end and the highest score of each spell, however low


def trace_of(rows: RowsOfKey, verdicts: Records, peaks: Floats, is_alone: bool) -> Trace:
    """The spells of a group's member are left out, since its group may have excused them."""
    was_learning = np.isnan(peaks)
    expected, low, high = (
        np.where(was_learning[:, None], np.nan, verdicts[name])
        for name in ("expected", "low", "high")
    )
    score = np.where(was_learning, np.nan, verdicts["score"].max(axis=1))
    ends = np.flatnonzero(peaks > 0).tolist() if is_alone else []
    ended = [(rows.times.item(row), peaks.item(row)) for row in ends]
    return Trace(rows.times, rows.columns, rows.values, expected, low, high, score, ended)
