"""What a key's peers did meanwhile, for its plots: the median of its group in each column."""

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.fleet.names import key_of_group, shared_name
from rfm_stream.monitor.readings import PARTS, TIME, Readings, places_of
from rfm_stream.monitor.recorder import Recorder
from rfm_stream.monitor.result_view import tamed

_MOST_POINTS = 4000


class PeerLines:
    """Make it under the recorder's lock. It copies what it needs."""

    def __init__(self, recorder: Recorder, key: str) -> None:
        record = recorder.keys.get(key)
        group = recorder.keys.get(key_of_group(record.group)) if record and record.group else None
        self._labels = list(record.labels.items()) if record else []
        readings = group.readings if group and group is not record else Readings()
        self._numbers = {name: number for number, name in enumerate(readings.columns)}
        ranges = readings.ranges(_MOST_POINTS)
        self._middles = (tamed(ranges.least) + tamed(ranges.greatest)) / 2

    def line(self, column: str, times: Floats) -> Floats | None:
        """The median at these times. None if the group has none of this column."""
        name = shared_name(column, self._labels)
        number = self._numbers.get(f"{name} (median)", self._numbers.get(f"{name} (median rate)"))
        if number is None or not len(self._middles):
            return None
        values = self._middles[:, places_of(number)[PARTS.index("value")]]
        return np.interp(times, self._middles[:, TIME], values, left=np.nan, right=np.nan)
