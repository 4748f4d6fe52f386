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
    from rfm_stream.detection.tracing import Trace

# A row starts with these two. Each column's PARTS follow.
TIME = 0
SCORE = 1
_LEADING = 2
PARTS = ("value", "expected", "low", "high")
_EXACT_SLACK = 1.5  # times the room: so many exact rows gather before the older ones are merged
# For each number of a row of room: the exact ones, and the two ends of a merged one.
_BYTES_A_NUMBER = 8 * (_EXACT_SLACK + 2)
_LONG_SPAN = 8  # rows


class Ranges(NamedTuple):
    """The ends of each number over spans of `step` microseconds. A span without rows is absent."""

    least: Floats
    greatest: Floats
    step: int = 1

    def extended(self, rows: Floats, most: int) -> "Ranges":
        """Return these ranges with later rows added, in at most this many spans."""
        times = np.append(self.least[:, TIME], rows[:, TIME]).astype(np.int64)
        if not len(times):
            return self

        step = self.step
        starts = _span_starts(times, step)
        while len(starts) > max(most, 2):
            step *= 2
            starts = _span_starts(times, step)

        # With the same step, only the last span can gain rows.
        settled = max(len(self.least) - 1, 0) if step == self.step else 0
        starts = starts[settled:] - settled

        def extend(ends: Floats, extreme: np.ufunc) -> Floats:
            unsettled = np.vstack([ends[settled:], rows])
            return np.concatenate([ends[:settled], _reduce(extreme, unsettled, starts)])

        return Ranges(extend(self.least, np.fmin), extend(self.greatest, np.fmax), step)


def rows_of(trace: "Trace") -> Floats:
    rows = np.empty((len(trace.times), _width(len(trace.columns))))
    rows[:, TIME] = trace.times
    rows[:, SCORE] = trace.score
    for first, part in enumerate((trace.values, trace.expected, trace.low, trace.high), _LEADING):
        rows[:, first :: len(PARTS)] = part
    return rows


def places_of(column: int) -> range:
    """Return where a column's PARTS stand in a row."""
    return range(_width(column), _width(column + 1))


def select(rows: Floats, columns: Sequence[str], wanted: Sequence[str]) -> Floats:
    """Return rows of `columns` as rows of `wanted`. A column that they lack is NaN throughout."""
    index_of = {name: index for index, name in enumerate(columns)}
    past_the_end = len(columns)
    places = [TIME, SCORE]
    for name in wanted:
        places += places_of(index_of.get(name, past_the_end))

    is_present = np.array(places) < rows.shape[1]
    return np.where(is_present, rows.take(places, axis=1, mode="clip"), np.nan)


def room_in(size: float, columns: int) -> int:
    """Return the room, in rows, that readings of so many columns have in `size` bytes."""
    return int(size / (_BYTES_A_NUMBER * _width(columns)))


class Readings:
    """The newest rows as they are, and the ranges of the older ones."""

    __slots__ = ("_merged", "_newest", "columns")

    def __init__(self, columns: Sequence[str] = ()) -> None:
        self.columns = columns
        self._newest = bytearray()
        self._merged: Ranges | None = None

    def change_columns(self, columns: Sequence[str]) -> None:
        """The columns that stay keep their past."""
        self._newest = bytearray(select(self.newest(), self.columns, columns).tobytes())
        if self._merged is not None:
            least = select(self._merged.least, self.columns, columns)
            greatest = select(self._merged.greatest, self.columns, columns)
            self._merged = Ranges(least, greatest, self._merged.step)
        self.columns = columns

    def add(self, rows: Floats, room: int) -> None:
        """Add rows that are later than all before. `room` rows stay exact, and as many merged."""
        if len(self._newest) + rows.nbytes <= _EXACT_SLACK * room * 8 * rows.shape[1]:
            self._newest += rows.tobytes()
        else:
            self._keep(np.concatenate([self.newest(), rows]), room)

    def shrink(self, room: int) -> None:
        self._keep(self.newest(), room)

    def newest(self) -> Floats:
        return np.frombuffer(bytes(self._newest)).reshape(-1, _width(len(self.columns)))

    def ranges(self, most: int, *, newest_only: bool = False) -> Ranges:
        """Return all that is kept, or the exact rows alone, in at most this many spans."""
        older = self._no_ranges() if newest_only or self._merged is None else self._merged
        return older.extended(self.newest(), most)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._newest = bytearray(self._newest)
        return twin

    def _keep(self, rows: Floats, room: int) -> None:
        """Keep the last `room` of these rows exactly, and merge the others into the ranges."""
        older, newest = np.split(rows, [max(len(rows) - room, 0)])
        self._newest = bytearray(newest.tobytes())
        if not room:
            self._merged = None
        elif self._merged is not None:
            self._merged = self._merged.extended(older, room)
        elif len(older):
            self._merged = self._no_ranges().extended(older, room)

    def _no_ranges(self) -> Ranges:
        no_rows = np.empty((0, _width(len(self.columns))))
        return Ranges(no_rows, no_rows)


def _span_starts(times: Ints, step: int) -> Ints:
    """Return the index of the first time in each span."""
    return np.append(0, np.flatnonzero(np.diff(times // step)) + 1)


def _reduce(extreme: np.ufunc, rows: Floats, starts: Ints) -> Floats:
    if len(rows) < _LONG_SPAN * len(starts):
        return extreme.reduceat(rows, starts)
    # reduceat goes column by column, which is many times slower on long spans.
    spans = pairwise([*starts.tolist(), len(rows)])
    return np.array([extreme.reduce(rows[start:end]) for start, end in spans])


def _width(columns: int) -> int:
    return _LEADING + len(PARTS) * columns
