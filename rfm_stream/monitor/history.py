"""Points over time, in a fixed number of bytes.

A point is a time, a count and some values. Points that are merged add their counts, and keep the
later time and values. A full history gets coarser until it spans an hour, and then drops its
oldest. One thread writes; any may read.
"""

import struct

import numpy as np

from rfm_stream.arrays import Floats

SPAN_SECONDS = 3600.0
MOST_POINTS = 900
_LEAST_POINTS = 4
_HEAD = struct.Struct("dd")


class History:
    __slots__ = ("_data", "_opened", "_point_bytes", "_step", "values")

    def __init__(self, values: int) -> None:
        self.values = values  # in a point
        self._data = bytearray()
        self._point_bytes = _HEAD.size + 8 * values
        self._step = 0.0  # seconds that one point stands for
        self._opened = 0.0  # when the last point began

    def add(self, time: float, count: float, values: bytes, allowance: int) -> None:
        data, size = self._data, self._point_bytes
        if data and 0 <= time - self._opened < self._step:
            count += _HEAD.unpack_from(data, len(data) - size)[1]
            data[-size:] = _HEAD.pack(time, count) + values
            return
        self._opened = time
        data += _HEAD.pack(time, count) + values
        self.fit(allowance)

    def fit(self, allowance: int) -> None:
        """Hold no more bytes than this, or else just a few points."""
        room = max(min(allowance // self._point_bytes, MOST_POINTS), _LEAST_POINTS)
        while len(self._data) > room * self._point_bytes:
            points = self.points()
            span = points.item(-1, 0) - points.item(0, 0)
            if span >= SPAN_SECONDS:
                kept = points[len(points) // 4 :]
            else:
                ends = np.arange(len(points) - 1, -1, -2)[::-1]
                kept = points[ends]
                kept[:, 1] = np.diff(points[:, 1].cumsum()[ends], prepend=0)
                self._step = span / len(kept)
            self._data = bytearray(kept.tobytes())

    def points(self) -> Floats:
        """A row a point, oldest first."""
        return np.frombuffer(bytes(self._data)).reshape(-1, self._point_bytes // 8)
