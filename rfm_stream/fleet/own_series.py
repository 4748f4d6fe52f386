"""The series of a group as a whole: its size, its typical member, and its means and totals.

They go through the same detector as a key's. Their names say which statistic they are, as in
`latency_ms (median)`, and a message has the two parts in fields of their own.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.fleet.kernels.following import TickReadings
from rfm_stream.fleet.roll import Roll

SIZE = "members (count)"
FLUX_ROOM = 1.5  # a load is shared out less evenly than by the number of members


class OwnSeries(NamedTuple):
    """Some rows of a group."""

    columns: tuple[str, ...]
    times: Ints
    values: Floats
    leeway: Floats  # by cell: the distance from what is expected that is no fault


def own_series(roll: Roll, times: Ints, readings: TickReadings) -> OwnSeries | None:
    """The rows of the ticks at which the group is watched, if there are any."""
    is_watched = ~np.isnan(readings.sizes)
    if not is_watched.any():
        return None
    numbers = roll.state.columns["was_alike"].nonzero()[0]
    columns = [roll.columns[number] for number in numbers.tolist()]
    summaries = readings.summaries[is_watched][:, numbers]
    sizes = readings.sizes[is_watched, None]

    names = [SIZE]
    names += [f"{name} (median{' rate' if is_rate else ''})" for name, is_rate in columns]
    names += [f"{name} ({'total' if is_rate else 'mean'})" for name, is_rate in columns]
    are_rates = np.array([column.is_rate for column in columns], np.bool_)
    totals = summaries["mean"] * np.where(are_rates, sizes, 1)

    doubts = summaries["doubt"] + FLUX_ROOM * readings.flux[is_watched, None]
    any_size = np.full(sizes.shape, np.inf)  # a size steps all day, so only a loss of half counts
    return OwnSeries(
        tuple(names),
        times[is_watched],
        np.hstack([sizes, summaries["median"], totals]),
        np.hstack([any_size, doubts, doubts]),
    )


def with_statistic(column: Mapping[str, Any]) -> dict[str, Any]:
    """A column of a group's incident as its message has it.

    >>> with_statistic({"name": "heap (MB) (median)"})
    {'name': 'heap (MB)', 'statistic': 'median'}
    """
    name, _, statistic = column["name"].removesuffix(")").rpartition(" (")
    return {**column, "name": name, "statistic": statistic}
