"""One key's samples to its rows, a row for each tick that has a sample.

The rows follow from the samples alone: not from their order, nor from when ticks were closed. A
sample whose tick has closed is late, and is rejected.

`TickTable` decides when a tick closes. `cadence` lays out the ticks, `open_samples` holds the
samples until then, `key_columns` keeps the columns, and `cells` makes the rows.
"""

import math
import sys
from collections.abc import Callable, Mapping

import msgspec
import numpy as np

from rfm_stream.arrays import Flags, Ints
from rfm_stream.blocks import SAMPLE_BYTES, SECOND, Rejection
from rfm_stream.shaping import cells
from rfm_stream.shaping.cadence import FIRST_TIMES, Grid, Timing, choose_grid, enough_by
from rfm_stream.shaping.chunks import SampleChunk, Spanned, distinct, samples_of
from rfm_stream.shaping.key_columns import MAX_COLUMNS, KeyColumns
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.keys import KeySamples
from rfm_stream.shaping.open_samples import OpenSamples, UnheardTimes, before_jump

# Why a sample is rejected.
LATE = "late"
STRAY_TIME = "stray_time"
COLUMN_LIMIT = "column_limit"
TICK_LIMIT = "tick_limit"
REASONS = (LATE, STRAY_TIME, COLUMN_LIMIT, TICK_LIMIT)

MAX_OPEN_TICKS = 5_000_000
_MOST_NAMES = 4 * MAX_COLUMNS  # with those that wait for their first tick
_NAME_BYTES = 200
_JUMP_TICKS = 10  # a longer step in time must be borne out before it closes anything

# A few first times that lie this far before the rest are from a clock that was not set.
_MOST_STRAYS = 3
_STRAY_GAP = 365 * 86_400 * SECOND
_STRAY_GAP_TICKS = 1000
# So are times after a gap this wide that leads this far past the present.
_MOST_AHEAD = 3600 * SECOND
_FUTURE_GAP_TICKS = 50

_DETAILS = {
    LATE: "its tick had closed: raise --grace, or add --until-end to sort a pipe by time",
    STRAY_TIME: "its time is in the future, or over a year before its key's others",
    COLUMN_LIMIT: f"its key has {MAX_COLUMNS:,} columns: narrow --names, --columns or --where",
    TICK_LIMIT: f"its key has {MAX_OPEN_TICKS:,} open ticks: lower --grace, or raise --every",
}

Pieces = dict[str, bytes | Callable[[], bytes]]  # a function gives a piece that never changes


class _Standing(msgspec.Struct):
    """The stored piece `ticks`. These names are those of the stored format."""

    grid: Grid | None
    closed_before: int | None
    next_chunk: int
    recent: list[int]
    unheard: list[UnheardTimes]
    crowded: bool
    columns: bytes


class TickTable:
    """Takes one key's samples, and gives its rows as their ticks close."""

    def __init__(self, key: str, timing: Timing, compiled: bool = False) -> None:
        self.key = key
        self.grid: Grid | None = None  # until enough samples have shown the cadence
        self.open = OpenSamples()
        self.rejections: list[Rejection] = []  # for the caller to take
        self._timing = timing
        self._compiled = compiled
        self._columns = KeyColumns()
        self._closed_before: int | None = None
        self._enough_by: float | None = None  # as `_time_of_enough` gave it since the last sample

    @property
    def nbytes(self) -> int:
        return SAMPLE_BYTES * self.open.count + _NAME_BYTES * len(self._columns.names)

    def add(self, samples: KeySamples, read_at: float = 0.0) -> None:
        """Hold the samples until their ticks close. `read_at` is a Unix time."""
        if self._closed_before is not None:
            is_late = samples.times < self._closed_before
            if np.count_nonzero(is_late):
                samples = self._without(samples, is_late, LATE)
        if len(self._columns.names) + len(samples.names) > _MOST_NAMES:
            samples = self._within_names(samples)
        if self.open.count > MAX_OPEN_TICKS and self._open_tick_count() > MAX_OPEN_TICKS:
            samples = self._without(samples, samples.times > self.open.newest, TICK_LIMIT)

        if len(samples.times):
            codes = self._columns.codes_of(samples.names, samples.kinds).take(samples.codes)
            chunk = SampleChunk(samples.times, codes, samples.values, samples.origins)
            self.open.add(chunk, read_at)
            self._enough_by = None

    def close(
        self, now: float, watermark: float = math.inf, heard_by: float = math.inf, quiet: int = 0
    ) -> list[KeyRows]:
        """Close the ticks that both the key and the watermark have passed by the grace.

        Only samples that were read by `heard_by` move the key on, and so does the time for which it
        has been `quiet`. `now` and `heard_by` are Unix times.
        """
        rows: list[KeyRows] = []
        # Settling the grid, or dropping strays, changes how far the key has come: then look again.
        while True:
            jump = _JUMP_TICKS * self.grid.every if self.grid else 0
            reached = min(watermark, self.open.progress(heard_by, jump) + quiet)
            passed = reached - self._timing.grace
            if not self.open.count or passed == -math.inf:
                break
            if self.grid is None:
                if not self._settle_grid(passed):
                    break
            elif not self._drop_future_strays(now):
                rows = self._close_before(self.grid.start_of(int(passed)))
                break
        self.open.keep()
        return rows

    def close_complete(self) -> list[KeyRows]:
        """Close the one open tick if it has a sample of each column, and none ever had two."""
        columns = self._columns
        if self.grid is None or columns.crowded or not self.open.count:
            return []
        gap = self.grid.start_of(self.open.newest) - (self._closed_before or 0)
        if gap > _JUMP_TICKS * self.grid.every:
            return []
        filled_slots = np.sort(columns.slots[self.open.all().codes])
        if not np.array_equal(filled_slots, np.arange(len(columns.columns))):
            return []
        return self._close_before(math.inf)

    def close_all(self, now: float, more_may_come: bool = False) -> list[KeyRows]:
        """Close what is open at the end of the input.

        With `more_may_come`, leave what a later run may yet change: a cadence that has not shown,
        and the samples after a last jump.
        """
        self.open.keep()
        if not self.open.count:
            return []
        # Too few samples are "enough" only at infinity, which the largest float does not reach.
        passed = sys.float_info.max if more_may_come else math.inf
        if self.grid is None and not self._settle_grid(passed):
            return []
        self._drop_future_strays(now)

        if more_may_come and self.grid and self.open.count:
            reached = before_jump(self._open_times().tolist(), _JUMP_TICKS * self.grid.every)
            return self._close_before(self.grid.end_of(int(reached)))
        return self._close_before(math.inf)

    def pieces(self) -> Pieces:
        """All that `restore` needs, in named pieces, so that only changed ones are written."""
        names, column_states = self._columns.dump()
        standing = _Standing(
            grid=self.grid,
            closed_before=self._closed_before,
            next_chunk=self.open.next_number,
            recent=self.open.recent,
            unheard=self.open.unheard,
            crowded=self._columns.crowded,
            columns=column_states,
        )
        chunks = {f"open.{number}": dump for number, dump in self.open.pieces()}
        return {"ticks": msgspec.msgpack.encode(standing), "names": names, **chunks}

    def restore(self, pieces: Mapping[str, bytes]) -> None:
        standing = msgspec.msgpack.decode(pieces["ticks"], type=_Standing)
        self.grid = standing.grid
        self._closed_before = standing.closed_before
        self._columns.restore(pieces["names"], standing.columns)
        self._columns.crowded = standing.crowded
        self.open.next_number = standing.next_chunk
        self.open.recent = standing.recent
        self.open.unheard = standing.unheard
        for name, data in pieces.items():
            if name.startswith("open."):
                self.open.restore(int(name.removeprefix("open.")), data)

    def _settle_grid(self, passed: float) -> bool:
        """Choose the grid and the columns' kinds, if the samples up to `passed` are enough."""
        if self._enough_by is None:
            self._enough_by = self._time_of_enough()
        if self._enough_by > passed:
            return False

        samples = self.open.all()
        first = samples.take(samples.times <= self._enough_by)
        grid = choose_grid(first.times, first.codes, self._timing.every)
        start = _start_after_strays(distinct(first.times), grid)
        if start is not None:
            self._reject(samples_of(self.open.remove(-math.inf, start)), STRAY_TIME)
            self._enough_by = None
            return self._settle_grid(passed)

        self.grid = grid
        self._columns.judge(first)
        return True

    def _time_of_enough(self) -> float:
        """The time by which the samples show the cadence. Infinity if they do not yet."""
        if self.open.count < FIRST_TIMES:
            return math.inf
        samples = self.open.all()
        # Later samples cannot change the answer, so the earliest are tried alone.
        likely_enough = 2 * FIRST_TIMES * len(self._columns.names)
        is_early = samples.times <= samples.times[:likely_enough].max()
        time = None
        if not is_early.all():
            time = enough_by(samples.times[is_early], samples.codes[is_early])
        if time is None:
            time = enough_by(samples.times, samples.codes)
        return math.inf if time is None else time

    def _drop_future_strays(self, now: float) -> bool:
        """Reject what lies after a gap that leads from the past into the future. True if any."""
        future = now * SECOND + _MOST_AHEAD
        if self.grid is None or not self.open.count or self.open.newest <= future:
            return False
        times = self._open_times()
        is_wide = np.diff(times) > max(_MOST_AHEAD, _FUTURE_GAP_TICKS * self.grid.every)
        is_leap = is_wide & (times[:-1] <= future) & (times[1:] > future)
        if not is_leap.any():
            return False

        first_stray = times[1:][is_leap].item(0)
        self._reject(samples_of(self.open.remove(first_stray, math.inf)), STRAY_TIME)
        self.open.disown(first_stray)
        return True

    def _open_times(self) -> Ints:
        """The distinct open times, led by the last moment that is closed."""
        times = distinct(self.open.all().times)
        return times if self._closed_before is None else np.append(self._closed_before - 1, times)

    def _open_tick_count(self) -> int:
        times = self.open.all().times
        return len(distinct(self.grid.tick(times) if self.grid else times))

    def _close_before(self, end: float) -> list[KeyRows]:
        """Make rows of the samples before `end`, by the kernels as far as they can."""
        grid = self.grid
        assert grid is not None
        parts = self.open.remove(-math.inf, end)
        if not parts:
            return []
        if not self._compiled:
            return self._rows_by_numpy(parts, grid)
        rows = self._rows_by_kernels(parts, grid)
        if rows is not None:
            return rows

        # Most often only the first tick is unusual, as it brings the columns.
        second_tick = grid.end_of(min(part.first for part in parts))
        halves = [part.split(second_tick) for part in parts]
        first = [early for early, _ in halves if early]
        rest = [late for _, late in halves if late]
        if not rest or self._columns.crowded:
            return self._rows_by_numpy(parts, grid)
        first_rows = self._rows_by_numpy(first, grid)
        rows = self._rows_by_kernels(rest, grid)
        if rows is None:
            rows = self._rows_by_numpy(rest, grid)
        return first_rows + rows

    def _rows_by_kernels(self, parts: list[Spanned], grid: Grid) -> list[KeyRows] | None:
        """None, and nothing changes, if the samples are too unusual for the kernels."""
        slab = cells.usual_slab(self._columns, parts, grid)
        if slab is None:
            return None
        self._closed_before = grid.end_of(max(part.last for part in parts))
        return self._rows_of(slab, grid)

    def _rows_by_numpy(self, parts: list[Spanned], grid: Grid) -> list[KeyRows]:
        self._closed_before = grid.end_of(max(part.last for part in parts))
        rows = []
        for slab in cells.slabs(self._columns, samples_of(parts), grid):
            if slab.refused is not None:
                self._reject(slab.refused, COLUMN_LIMIT)
            rows += self._rows_of(slab, grid)
        return rows

    def _rows_of(self, slab: cells.Slab, grid: Grid) -> list[KeyRows]:
        if not len(slab.times):
            return []
        rows = KeyRows(
            self.key, slab.columns, slab.kinds, grid.every, slab.times, slab.cells, slab.origins
        )
        return [rows]

    def _within_names(self, samples: KeySamples) -> KeySamples:
        """Reject the samples of new names for which there is no room, even once idle ones go."""
        columns = self._columns
        is_new = columns.are_new(samples.names)
        if len(columns.names) + is_new.sum() > _MOST_NAMES:
            in_use = self.open.all().codes if self.open.count else np.empty(0, np.int64)
            self.open.recode(columns.forget_unused(in_use))
            is_new = columns.are_new(samples.names)
        room = _MOST_NAMES - len(columns.names)
        is_surplus = is_new & (np.cumsum(is_new) > room)
        return self._without(samples, is_surplus[samples.codes], COLUMN_LIMIT)

    def _without(self, samples: KeySamples, is_rejected: Flags, reason: str) -> KeySamples:
        """Reject some of the samples that are being added, and return the others."""
        self.rejections += samples.take(is_rejected).rejections(reason, _DETAILS[reason])
        return samples.take(~is_rejected).without_unused_names()

    def _reject(self, chunk: SampleChunk, reason: str) -> None:
        """Reject samples that had been added."""
        samples = KeySamples(self.key, self._columns.names, (), *chunk)
        self.rejections += samples.rejections(reason, _DETAILS[reason])


def _start_after_strays(times: Ints, grid: Grid) -> int | None:
    """The first of a key's distinct times that is sound, if a few strays come before it."""
    if len(times) <= 2 * _MOST_STRAYS:  # too few to say which are the strays
        return None
    gaps = np.diff(times[: _MOST_STRAYS + 1])
    wide = np.flatnonzero(gaps > max(_STRAY_GAP, _STRAY_GAP_TICKS * grid.every))
    return times.item(wide[-1] + 1) if len(wide) else None
