"""Counters to rates, and telling a counter from a gauge by its values.

A fall to under half is a restart from zero, as Prometheus takes it. A smaller fall is a dip, which
no counter makes: it gives no rate, and ends the guess that a column is one. A meter that reads 0
for a moment has not restarted, so such readings are passed over. Nor has a counter that falls from
the upper half of its bits' range to the lower: it has wrapped.
"""

from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.blocks import SECOND
from rfm_stream.fleet.names import counts_mishaps

# Rises among a column's first values that make it a counter. A gauge that is warming up rises too,
# but seldom in whole numbers.
_WHOLE_RISES = 8
_FRACTIONAL_RISES = 24
LATER_RISES = 32  # with never a fall, for a column that began too quietly to tell
RISES_SINCE_RESTART = 4  # before which a dip may be one more restart, as in a crash loop
BLANK_TICKS = 3.5  # a meter may read 0 three times. After that it has restarted.
FIRST_STEPS = 3  # the most average steps that a counter can have made just after a restart
SPAN_OF_32_BITS = 2.0**32
SPAN_OF_64_BITS = 2.0**64
WRAPPED_SIGN = -(2.0**62)  # a signed counter of 64 bits goes on below this


class Steps(NamedTuple):
    """How each column moved at each tick, since its last value."""

    rates: Floats
    rises: Flags
    falls: Flags
    dips: Flags
    latest_values: Floats  # as of this tick
    latest_times: Ints


def steps(
    values: Floats,
    times: Ints,
    last_values: Floats,
    last_times: Ints,
    spans: Floats | float = SPAN_OF_64_BITS,
) -> Steps:
    """`values` holds each tick's last value or NaN, and `last_values` those from before them.

    `spans` are the numbers at which the columns wrap.

    >>> values, times = np.array([[30], [np.nan], [90], [20]]), SECOND * np.c_[[10, 0, 30, 40]]
    >>> steps(values, times, np.array([0.0]), np.array([0])).rates.ravel().tolist()
    [3.0, nan, 3.0, 2.0]
    """
    latest_values = np.vstack([last_values, values])
    latest_times = np.vstack([last_times, times])
    is_missing = np.isnan(latest_values)
    if is_missing[1:].any():  # carry each column's last value down through its gaps
        filled_rows = np.where(is_missing, 0, np.arange(len(latest_values))[:, None])
        latest_rows = np.maximum.accumulate(filled_rows, axis=0)
        latest_values = np.take_along_axis(latest_values, latest_rows, axis=0)
        latest_times = np.take_along_axis(latest_times, latest_rows, axis=0)

    before = latest_values[:-1]
    has_wrapped = (spans / 2 <= before) & (before <= spans) & (values >= 0) & (values < spans / 2)
    before = before - np.where(has_wrapped, spans, 0)
    falls = (values < before) | (values < 0)
    with np.errstate(all="ignore"):
        dips = falls & ((values < 0) | (values > before / 2))
        increases = np.where(falls, values, values - before)
        rates = increases / ((times - latest_times[:-1]) / SECOND)
    rates[dips | np.isinf(rates)] = np.nan
    return Steps(rates, values > before, falls, dips, latest_values[1:], latest_times[1:])


def without_blanks(
    values: Floats, times: Ints, last_values: Floats, last_times: Ints, every: int
) -> Floats:
    """Put NaN for each 0 that comes just after a higher value. The arguments are as for `steps`.

    >>> values, times = np.array([[0.0], [7], [0], [0], [0], [0]]), np.c_[1:7]
    >>> without_blanks(values, times, np.array([5.0]), np.array([0]), 1).ravel().tolist()
    [nan, 7.0, nan, nan, nan, 0.0]
    """
    is_zero = values == 0
    if not is_zero.any():
        return values
    all_values = np.vstack([last_values, values])
    all_times = np.vstack([last_times, times])
    rows = np.where(np.abs(all_values) > 0, np.arange(len(all_values))[:, None], 0)
    latest_rows = np.maximum.accumulate(rows, axis=0)[1:]  # of a value other than 0
    was_higher = np.take_along_axis(all_values, latest_rows, axis=0) > 0
    is_soon = times - np.take_along_axis(all_times, latest_rows, axis=0) < BLANK_TICKS * every
    return np.where(is_zero & was_higher & is_soon, np.nan, values)


def fell_too_little(moves: Steps, last_values: Floats, rises_before: Ints) -> Flags:
    """Which falls left a column far above what a restarted counter has, as a heap's do.

    `rises_before` counts, for each tick, the rises since the column began or last restarted.
    """
    before = np.vstack([last_values, moves.latest_values[:-1]])
    rises = np.minimum(rises_before, LATER_RISES)  # no more are stored
    with np.errstate(over="ignore"):
        return moves.falls & (moves.latest_values * rises > FIRST_STEPS * before)


def looks_cumulative(values: Floats) -> bool:
    """Whether a column's first values, in order, often rise and restart once at most."""
    before = values[:-1]
    after = values[1:]
    falls = after < before
    has_dip = (after[falls] > before[falls] / 2).any()
    if np.count_nonzero(falls) > 1 or has_dip or values.min() < 0:
        return False

    is_whole = (values == np.floor(values)).all()
    needed = _WHOLE_RISES if is_whole else _FRACTIONAL_RISES
    return int(np.count_nonzero(after > before)) >= needed


def is_idle_total(column: str, values: Floats) -> bool:
    """Whether it is called a total of mishaps, and its first values do not speak against that."""
    is_counting = (values == np.floor(values)).all() and (np.diff(values) >= 0).all()
    is_total = column.partition("{")[0].lower().endswith(("_total", ".total"))
    return bool(is_total and counts_mishaps(column) and is_counting and values[0] >= 0)
