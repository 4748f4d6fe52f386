"""Keeps points over time for the live page, in a fixed number of bytes.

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
# The columns of `points()`.
POINT_TIME = 0
POINT_COUNT = 1
POINT_VALUES = slice(2, None)


class History:
    """Points are packed doubles in one bytearray, which a reader copies in one step."""

    __slots__ = ("_data", "_opened", "_point_bytes", "_step", "width")

    def __init__(self, width: int) -> None:
        self.width = width  # the values in a point
        self._data = bytearray()
        self._point_bytes = _HEAD.size + 8 * width
        self._step = 0.0  # seconds that one point stands for
        self._opened = 0.0  # when the last point began

    def add(self, time: float, count: float, values: bytes, allowance: int) -> None:
        """Add a point, or merge it into the last if that is recent. `allowance` is in bytes."""
        if self._data and 0 <= time - self._opened < self._step:
            last = len(self._data) - self._point_bytes
            _, earlier_count = _HEAD.unpack_from(self._data, last)
            self._data[last:] = _HEAD.pack(time, count + earlier_count) + values
            return

        self._opened = time
        self._data += _HEAD.pack(time, count) + values
        self.fit(allowance)

    def fit(self, allowance: int) -> None:
        """Hold no more bytes than this, or else just a few points."""
        room = max(min(allowance // self._point_bytes, MOST_POINTS), _LEAST_POINTS)
        while len(self._data) > room * self._point_bytes:
            points = self.points()
            span = points.item(-1, POINT_TIME) - points.item(0, POINT_TIME)
            if span >= SPAN_SECONDS:
                kept = points[len(points) // 4 :]
            else:
                kept = _merge_pairs(points)
                self._step = span / len(kept)
            self._data = bytearray(kept.tobytes())

    def points(self) -> Floats:
        """Return a row for each point, oldest first."""
        return np.frombuffer(bytes(self._data)).reshape(-1, self._point_bytes // 8)


def _merge_pairs(points: Floats) -> Floats:
    """Pairs are counted from the newest, so that its time and values stay."""
    later_of_pair = np.arange(len(points) - 1, -1, -2)[::-1]
    merged = points[later_of_pair]
    running_counts = points[:, POINT_COUNT].cumsum()
    merged[:, POINT_COUNT] = np.diff(running_counts[later_of_pair], prepend=0)
    return merged
