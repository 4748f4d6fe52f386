"""One key's readings over event time, with their expected bands, in a fixed number of rows.

A row is its time, its score, and four numbers for each column. The newest rows are kept exactly.
Older ones are merged by spans of time into their least and greatest numbers, so a spike survives
any amount of merging. Arrays are replaced and never changed, so a copy can be read at leisure.
"""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from rfm_stream.arrays import Floats, Ints

if TYPE_CHECKING:  # a run of another task must not load the detector's kernels
    from rfm_stream.tasks.series import Trace

TIME, SCORE, _LEADING = 0, 1, 2
PARTS = "value", "expected", "low", "high"
# For each number of a row of room: up to 1.5 exact ones, and the two ends of a merged one.
_BYTES_A_NUMBER = 8 * 3.5
_LONG_SPAN = 8  # rows


class Ranges(NamedTuple):
    """The ends of each number over spans of `step` microseconds. A span without rows is absent."""

    least: Floats
    greatest: Floats
    step: int = 1

    def extended(self, rows: Floats, most: int) -> "Ranges":
        """With later rows, in at most this many spans."""
        times, step = np.append(self.least[:, TIME], rows[:, TIME]).astype(np.int64), self.step
        if not len(times):
            return self
        while len(starts := np.flatnonzero(np.diff(times // step)) + 1) >= max(most, 2):
            step *= 2
        # With the same step, only the last span can gain rows.
        settled = max(len(self.least) - 1, 0) if step == self.step else 0
        starts = np.append(0, starts)[settled:] - settled
        least, greatest = (
            np.concatenate([old[:settled], _reduce(end, np.vstack([old[settled:], rows]), starts)])
            for end, old in ((np.fmin, self.least), (np.fmax, self.greatest))
        )
        return Ranges(least, greatest, step)


def rows_of(trace: "Trace") -> Floats:
    rows = np.empty((len(trace.times), _width(len(trace.columns))))
    rows[:, TIME], rows[:, SCORE] = trace.times, trace.score
    for at, part in enumerate((trace.values, trace.expected, trace.low, trace.high), _LEADING):
        rows[:, at :: len(PARTS)] = part
    return rows


def places_of(column: int) -> range:
    """Where a column's PARTS stand in a row."""
    return range(_width(column), _width(column + 1))


def select(rows: Floats, columns: Sequence[str], wanted: Sequence[str]) -> Floats:
    """The rows with other columns. One that they lack is missing throughout."""
    place = {name: at for at, name in enumerate(columns)}
    own = [at for name in wanted for at in places_of(place.get(name, len(columns)))]
    places = np.array([TIME, SCORE, *own])
    return np.where(places < rows.shape[1], rows.take(places, axis=1, mode="clip"), np.nan)


def room_in(size: float, columns: int) -> int:
    """The room that fits in this many bytes."""
    return int(size / (_BYTES_A_NUMBER * _width(columns)))


class Readings:
    __slots__ = ("_merged", "_newest", "columns")

    def __init__(self, columns: Sequence[str] = ()) -> None:
        self.columns = columns
        self._newest = bytearray()
        self._merged: Ranges | None = None

    def change_columns(self, columns: Sequence[str]) -> None:
        """Those that stay keep their past."""
        self._newest = bytearray(select(self.newest(), self.columns, columns).tobytes())
        if merged := self._merged:
            least, greatest = (select(ends, self.columns, columns) for ends in merged[:2])
            self._merged = Ranges(least, greatest, merged.step)
        self.columns = columns

    def add(self, rows: Floats, room: int) -> None:
        """Rows that are later than all before. `room` rows stay exact, and as many merged."""
        if len(self._newest) + rows.nbytes <= 1.5 * room * 8 * rows.shape[1]:
            self._newest += rows.tobytes()
        else:
            self._keep(np.concatenate([self.newest(), rows]), room)

    def shrink(self, room: int) -> None:
        self._keep(self.newest(), room)

    def newest(self) -> Floats:
        return np.frombuffer(bytes(self._newest)).reshape(-1, _width(len(self.columns)))

    def ranges(self, most: int, *, newest_only: bool = False) -> Ranges:
        rows = self.newest()
        merged = None if newest_only else self._merged
        return (merged or Ranges(rows[:0], rows[:0])).extended(rows, most)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._newest = bytearray(self._newest)
        return twin

    def _keep(self, rows: Floats, room: int) -> None:
        older, newest = np.split(rows, [max(len(rows) - room, 0)])
        self._newest = bytearray(newest.tobytes())
        if room and (len(older) or self._merged):
            self._merged = (self._merged or Ranges(older[:0], older[:0])).extended(older, room)
        else:
            self._merged = None


def _reduce(end: np.ufunc, rows: Floats, starts: Ints) -> Floats:
    if len(rows) < _LONG_SPAN * len(starts):
        return end.reduceat(rows, starts)
    # reduceat goes column by column, which is many times slower on long spans.
    return np.array([end.reduce(rows[a:b]) for a, b in pairwise([*starts.tolist(), len(rows)])])


def _width(columns: int) -> int:
    return _LEADING + len(PARTS) * columns
