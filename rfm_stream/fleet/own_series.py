"""The series of a group as a whole: its size, its typical member, and its means and totals.

They go through the same detector as a key's. Their names say which statistic they are, as in
`latency_ms (median)`, and a message has the two parts in fields of their own.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.detection.company import RowsOfKey
from rfm_stream.fleet.kernels.following import TickReadings
from rfm_stream.fleet.names import fills_with_age
from rfm_stream.fleet.roll import Roll, Shared

SIZE = "members (count)"
FLUX_ROOM = 1.5  # a load is shared out less evenly than by the number of members


class OwnSeries(NamedTuple):
    """Some rows of a group."""

    columns: tuple[str, ...]
    times: Ints
    values: Floats
    leeway: Callable[[RowsOfKey, Flags], Floats]  # as `Company` has it


def own_series(roll: Roll, times: Ints, readings: TickReadings) -> OwnSeries | None:
    """The rows of the ticks at which the group is watched, if there are any."""
    is_watched = readings.sizes > 0
    watched = np.count_nonzero(is_watched)
    if not watched:
        return None
    if watched < len(times):
        times = times[is_watched]
        readings = TickReadings._make(each[is_watched] for each in readings)
    numbers = roll.state.columns["was_alike"].nonzero()[0]
    names, are_rates = _layout(tuple(roll.columns[number] for number in numbers.tolist()))
    summaries = readings.summaries
    sizes = readings.sizes[:, None]

    totals = summaries["mean"][:, numbers] * np.where(are_rates, sizes, 1.0)
    values = np.concatenate([sizes, summaries["median"][:, numbers], totals], axis=1)
    return OwnSeries(names, times, values, partial(_leeway, times, readings, numbers))


def name_of_mean(column: Shared) -> str:
    return f"{column.name} ({'total' if column.is_rate else 'mean'})"


@lru_cache(maxsize=256)
def _layout(columns: tuple[Shared, ...]) -> tuple[tuple[str, ...], Flags]:
    medians = [f"{name} (median{' rate' if is_rate else ''})" for name, is_rate in columns]
    means = map(name_of_mean, columns)
    return (SIZE, *medians, *means), np.array([column.is_rate for column in columns], np.bool_)


def _leeway(
    times: Ints, readings: TickReadings, numbers: Ints, rows: RowsOfKey, is_low: Flags
) -> Floats:
    ticks = times.searchsorted(rows.times)
    doubts = readings.summaries["doubt"][ticks][:, numbers] + FLUX_ROOM * readings.flux[ticks, None]
    any_size = np.full(len(ticks), np.inf)  # a size steps all day, so only a loss of half counts
    leeway = np.column_stack([any_size, doubts, doubts])
    is_filling = readings.has_young[ticks, None] & np.array(list(map(fills_with_age, rows.columns)))
    leeway[is_filling & is_low] = np.inf
    return leeway


def with_statistic(column: Mapping[str, Any]) -> dict[str, Any]:
    """A column of a group's incident as its message has it.

    >>> with_statistic({"name": "heap (MB) (median)"})
    {'name': 'heap (MB)', 'statistic': 'median'}
    """
    name, _, statistic = column["name"].removesuffix(")").rpartition(" (")
    return {**column, "name": name, "statistic": statistic}
