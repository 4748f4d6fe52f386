"""How long a series with a known limit has until it gets there."""

import math

from rfm_stream.detection.kernels.season import mean_of_slots
from rfm_stream.detection.kernels.windows import window_rows
from rfm_stream.detection.state import ABOVE, MEAN, VALUE, Record
from rfm_stream.detection.tuning import FEWEST_WINDOWS, HORIZON
from rfm_stream.jit import borrower, inlined

_HIGHEST_SCORE = 10.0  # that of a limit which has been reached


@inlined
def time_by_trend(key: Record, series: Record) -> float:
    """By a trend that has been steady from window to window. NaN if there is none."""
    if not series.trend * series.approach > 0:
        return math.nan
    rows = window_rows(key)
    on_trend = series.centres[-1] + series.trend * (0.5 + key.filled / rows)
    # The level counts if it is further off, as after a clean-up.
    left = max(_left(series, on_trend), _left(series, series.signals[VALUE].level))
    return _time_for(left, abs(series.trend) / (rows * key.every), series)


@borrower
def forecast_score(key: Record, time_left: float) -> float:
    if math.isnan(time_left):
        return 0.0
    # Until a whole cycle has been seen, a morning looks like a steady trend.
    horizon = HORIZON if key.last - key.first > key.cycle else 1
    return min(horizon * window_rows(key) * key.every / max(time_left, 1.0), _HIGHEST_SCORE)


@borrower
def time_by_spell(key: Record, series: Record) -> float:
    """By the slots since shortly before the spell, if both of their later thirds came nearer."""
    slot_length = key.cycle / key.slots
    lasted = int((key.last - series.verdict.began) / slot_length)
    third = min(max(lasted // 3, FEWEST_WINDOWS), max(key.slots, FEWEST_WINDOWS))
    first = _left(series, mean_of_slots(key, series, series.slot - 3 * third, third))
    second = _left(series, mean_of_slots(key, series, series.slot - 2 * third, third))
    last = _left(series, mean_of_slots(key, series, series.slot - third, third))

    is_plain = first - last > series.usual[MEAN, ABOVE] * series.unit / 2
    if not (is_plain and first > second > last):
        return math.nan
    pace = max(second - last, (first - last) / 2) / (third * slot_length)
    return _time_for(_left(series, series.signals[VALUE].level), pace, series)


@borrower
def _left(series: Record, level: float) -> float:
    return (series.limit - level) * series.approach


@borrower
def _time_for(left: float, pace: float, series: Record) -> float:
    """A column that has been well past the limit, as CPU of several cores is, has no such limit."""
    if _left(series, series.centre) < 0 or math.isnan(left):
        return math.nan
    return max(left, 0.0) / pace
