"""One key's samples to its rows, a row for each tick that has a sample.

The rows follow from the samples alone: not from their order, nor from when ticks were closed. A
sample whose tick has closed is late, and is rejected.
"""

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.blocks import SAMPLE_BYTES, SECOND, Rejection
from rfm_stream.errors import SettingsError
from rfm_stream.shaping.cadence import FIRST_TIMES, Grid, choose_grid, enough_by
from rfm_stream.shaping.key_columns import MAX_COLUMNS, KeyColumns, Ticked
from rfm_stream.shaping.keys import KeySamples
from rfm_stream.shaping.open_samples import (
    OpenSamples,
    SampleChunk,
    Spanned,
    before_jump,
    distinct,
    joined,
)
from rfm_stream.shaping.options import Shaping, seconds_of

LATE, STRAY_TIME, COLUMN_LIMIT, TICK_LIMIT = "late", "stray_time", "column_limit", "tick_limit"
REASONS = (LATE, STRAY_TIME, COLUMN_LIMIT, TICK_LIMIT)
MAX_OPEN_TICKS = 5_000_000
DEFAULT_GRACE = 30.0  # three flushes of Telegraf or collectd
_MOST_NAMES = 4 * MAX_COLUMNS  # with those that wait for their first tick
_JUMP_TICKS = 10
# A time that is this far from the rest of its key's is from a clock that was not set.
_STRAY_GAP, _STRAY_GAP_TICKS, _MOST_STRAYS = 365 * 86_400 * SECOND, 1000, 3
_MOST_AHEAD, _FUTURE_GAP_TICKS = 3600 * SECOND, 50  # and so is a leap past the present
_NAME_BYTES = 200
_TOO_MANY_COLUMNS = f"its key has {MAX_COLUMNS:,} columns: narrow --names, --columns or --where"
_DETAILS = {
    LATE: "its tick had closed: raise --grace, or add --until-end to sort a pipe by time",
    STRAY_TIME: "its time is in the future, or over a year before its key's others",
    COLUMN_LIMIT: _TOO_MANY_COLUMNS,
    TICK_LIMIT: f"its key has {MAX_OPEN_TICKS:,} open ticks: lower --grace, or raise --every",
}

Pieces = dict[str, bytes | Callable[[], bytes]]  # a function gives a piece that never changes


class KeyRows(NamedTuple):
    key: str
    columns: tuple[str, ...]
    kinds: tuple[str, ...]
    every: int
    times: Ints
    values: Floats  # NaN for a missing cell
    positions: Ints  # the origin of each row's last record

    def in_columns(self, columns: Sequence[str]) -> Floats:
        """A new matrix, with NaN in a column that the key lacks."""
        places = {name: at for at, name in enumerate(self.columns)}
        padded = np.column_stack([self.values, np.full(len(self.values), np.nan)])
        return padded.take([places.get(name, -1) for name in columns], axis=1)

    def on_every_tick(self, values: Floats, length: int, before: int | None) -> tuple[Floats, Ints]:
        """One column with NaN for each tick that has no row, so that a gap shifts no curve.

        Whole curves of `length` within a gap are left out. Also gives each tick's next row.
        """
        first = self.times[0] - self.every if before is None else before
        steps = np.diff(self.times, prepend=first) // self.every
        places = np.cumsum(np.where(steps > length, length + (steps - 1) % length + 1, steps)) - 1
        filled = np.full((places[-1] + 1, 1), np.nan)
        filled[places] = values
        return filled, np.searchsorted(places, np.arange(len(filled)))


class Timing(NamedTuple):
    every: int | None
    grace: int

    @classmethod
    def of(cls, shaping: Shaping, timed: bool = True, grace: float = DEFAULT_GRACE) -> "Timing":
        """Where there is no time, each position is a second and a tick."""
        if shaping.grace is not None:
            grace = seconds_of("--grace", shaping.grace)
        every = None if timed else SECOND
        if shaping.every is not None:
            every = round(SECOND * seconds_of("--every", shaping.every))
            if not every:
                raise SettingsError(f"--every must be longer than {shaping.every}")
        return cls(every, round(SECOND * grace) if timed else 0)


class _Standing(msgspec.Struct):
    grid: Grid | None
    closed_before: int | None
    next_chunk: int
    recent: list[int]
    unheard: list[tuple[float, list[int]]]
    crowded: bool
    columns: bytes


class TickTable:
    def __init__(self, key: str, timing: Timing, compiled: bool = False) -> None:
        self.key, self._timing, self._compiled = key, timing, compiled
        self.grid: Grid | None = None
        self.open = OpenSamples()
        self.rejections: list[Rejection] = []  # for the caller to take
        self._columns = KeyColumns()
        self._closed_before: int | None = None
        self._enough_by: float | None = None  # None: to be worked out

    @property
    def nbytes(self) -> int:
        return SAMPLE_BYTES * self.open.count + _NAME_BYTES * len(self._columns.names)

    def add(self, samples: KeySamples, read_at: float = 0.0) -> None:
        before = self._closed_before
        if before is not None and np.count_nonzero(is_late := samples.times < before):
            samples = self._without(samples, is_late, LATE)
        if len(self._columns.names) + len(samples.names) > _MOST_NAMES:
            samples = self._within_names(samples)
        if self.open.count > MAX_OPEN_TICKS and self._open_ticks() > MAX_OPEN_TICKS:
            samples = self._without(samples, samples.times > self.open.newest, TICK_LIMIT)
        if len(samples.times):
            codes = self._columns.codes_of(samples.names, samples.kinds).take(samples.codes)
            self.open.add(SampleChunk(samples.times, codes, *samples[5:]), read_at)
            self._enough_by = None

    def close(
        self, now: float, watermark: float = math.inf, heard_by: float = math.inf, quiet: int = 0
    ) -> list[KeyRows]:
        """Close the ticks that both the key and the watermark have passed by the grace.

        Only samples that were read by `heard_by` move the key on, and so does the time for which it
        has been `quiet`. `now` and `heard_by` are Unix times.
        """
        rows = self._close(now, watermark, heard_by, quiet)
        self.open.keep()
        return rows

    def close_complete(self) -> list[KeyRows]:
        """Close the one open tick if it has a sample of each column, and none ever had two."""
        if self.grid is None or self._columns.crowded or not self.open.count:
            return []
        slots, start = (
            self._columns.slots[self.open.all().codes],
            self.grid.start_of(self.open.newest),
        )
        is_next = start - (self._closed_before or 0) <= _JUMP_TICKS * self.grid.every
        is_whole = np.array_equal(np.sort(slots), np.arange(len(self._columns.columns)))
        return self._close_before(math.inf) if is_next and is_whole else []

    def close_all(self, now: float, more_may_come: bool = False) -> list[KeyRows]:
        """At the end of the input. A later run may yet show the cadence, or undo a last jump."""
        self.open.keep()
        by = sys.float_info.max if more_may_come else math.inf
        if not (self.open.count and (self.grid or self._settle(by))):
            return []
        self._drop_strays(now)
        if not (more_may_come and self.grid and self.open.count):
            return self._close_before(math.inf)
        reached = before_jump(self._open_times().tolist(), _JUMP_TICKS * self.grid.every)
        return self._close_before(self.grid.start_of(int(reached)) + self.grid.every)

    def pieces(self) -> Pieces:
        listing, state = self._columns.dump()
        standing = _Standing(
            self.grid,
            self._closed_before,
            self.open.next_number,
            self.open.recent,
            self.open.unheard,
            self._columns.crowded,
            state,
        )
        chunks = {f"open.{number}": dump for number, dump in self.open.pieces()}
        return {"ticks": msgspec.msgpack.encode(standing), "names": listing, **chunks}

    def restore(self, pieces: Mapping[str, bytes]) -> None:
        standing = msgspec.msgpack.decode(pieces["ticks"], type=_Standing)
        self.grid, self._closed_before = standing.grid, standing.closed_before
        self._columns.restore(pieces["names"], standing.columns)
        self._columns.crowded = standing.crowded
        self.open.next_number = standing.next_chunk
        self.open.recent, self.open.unheard = standing.recent, standing.unheard
        for name, data in pieces.items():
            if name.startswith("open."):
                self.open.put(SampleChunk.loaded(data), int(name.removeprefix("open.")))

    def _close(self, now: float, watermark: float, heard_by: float, quiet: int) -> list[KeyRows]:
        jump = _JUMP_TICKS * self.grid.every if self.grid else 0
        passed = min(watermark, self.open.progress(heard_by, jump) + quiet) - self._timing.grace
        if not self.open.count or passed == -math.inf:
            return []
        if self.grid is None:
            return self._close(now, watermark, heard_by, quiet) if self._settle(passed) else []
        if self._drop_strays(now):
            return self._close(now, watermark, heard_by, quiet)
        return self._close_before(self.grid.start_of(int(passed)))

    def _settle(self, passed: float) -> bool:
        if self._enough_by is None:
            is_few = self.open.count < FIRST_TIMES
            found = None if is_few else self._first_enough()
            self._enough_by = math.inf if found is None else found
        if self._enough_by > passed:
            return False
        first = self.open.all()
        first = first.take(first.times <= self._enough_by)
        self.grid = choose_grid(first.times, first.codes, self._timing.every)
        times = distinct(first.times)
        if (
            len(gaps := self._wide_gaps(times[: _MOST_STRAYS + 1]))
            and len(times) > 2 * _MOST_STRAYS
        ):
            self._reject(joined(self.open.remove(-math.inf, times[gaps[-1] + 1])), STRAY_TIME)
            self.grid = self._enough_by = None
            return self._settle(passed)
        self._columns.judge(*first[:3])
        return True

    def _first_enough(self) -> int | None:
        """Later samples cannot change the answer, so the earliest are tried alone."""
        times, codes = self.open.all()[:2]
        is_early = times <= times[: 2 * FIRST_TIMES * len(self._columns.names)].max()
        found = None if is_early.all() else enough_by(times[is_early], codes[is_early])
        return enough_by(times, codes) if found is None else found

    def _drop_strays(self, now: float) -> bool:
        """Those after a gap that leads from the past into the future."""
        future = now * SECOND + _MOST_AHEAD
        if not (self.grid and self.open.count) or self.open.newest <= future:
            return False
        times = self._open_times()
        is_wide = np.diff(times) > max(_MOST_AHEAD, _FUTURE_GAP_TICKS * self.grid.every)
        if not len(ends := times[1:][is_wide & (times[:-1] <= future) & (times[1:] > future)]):
            return False
        self._reject(joined(self.open.remove(ends.item(0), math.inf)), STRAY_TIME)
        self.open.disown(ends.item(0))
        return True

    def _open_times(self) -> Ints:
        """Distinct, after the last that is closed."""
        times = distinct(self.open.all().times)
        return times if self._closed_before is None else np.append(self._closed_before - 1, times)

    def _wide_gaps(self, times: Ints) -> Ints:
        assert self.grid
        return np.flatnonzero(np.diff(times) > max(_STRAY_GAP, _STRAY_GAP_TICKS * self.grid.every))

    def _close_before(self, end: float) -> list[KeyRows]:
        grid = self.grid
        if grid is None or not (parts := self.open.remove(-math.inf, end)):
            return []
        if not self._compiled:
            return self._rows_of(parts, grid)
        if (rows := self._usual_rows_of(parts, grid)) is not None:
            return rows
        # Most often only the first tick is unusual, as it brings the columns.
        second = grid.start_of(min(part.span.first for part in parts)) + grid.every
        halves = zip(*(part.split(second) for part in parts), strict=True)
        first, rest = ([*filter(None, half)] for half in halves)
        if not rest or self._columns.crowded:
            return self._rows_of(parts, grid)
        head, rows = self._rows_of(first, grid), self._usual_rows_of(rest, grid)
        return head + (self._rows_of(rest, grid) if rows is None else rows)

    def _usual_rows_of(self, parts: list[Spanned], grid: Grid) -> list[KeyRows] | None:
        columns = self._columns
        if (made := columns.usual_rows(parts, grid)) is None:
            return None
        self._closed_before = grid.start_of(max(part.span.last for part in parts)) + grid.every
        rows = KeyRows(self.key, columns.columns, columns.kinds, grid.every, *made)
        return [rows] if len(rows.times) else []

    def _rows_of(self, parts: list[Spanned], grid: Grid) -> list[KeyRows]:
        columns, chunk = self._columns, SampleChunk.joined([part.samples for part in parts])
        samples = Ticked(grid.tick(chunk.times), *chunk)
        if (samples.ticks[1:] < samples.ticks[:-1]).any():
            samples = samples.take(np.argsort(samples.ticks, kind="stable"))
        self._closed_before = grid.start_of(samples.times.item(-1)) + grid.every
        closed = []
        for slab in columns.slabs(samples, grid.every):
            self._reject(SampleChunk(*slab.refused[1:]) if slab.refused else None, COLUMN_LIMIT)
            if len(slab.ticks):
                times = slab.ticks * grid.every + grid.phase
                names = slab.columns, slab.kinds
                closed.append(
                    KeyRows(self.key, *names, grid.every, times, slab.cells, slab.origins)
                )
        return closed

    def _without(self, samples: KeySamples, is_out: np.ndarray, reason: str) -> KeySamples:
        self.rejections += samples.take(is_out).rejections(reason, _DETAILS[reason])
        return samples.take(~is_out).without_unused_names()

    def _reject(self, chunk: SampleChunk | None, reason: str) -> None:
        if chunk is not None:
            samples = KeySamples(self.key, self._columns.names, (), *chunk)
            self.rejections += samples.rejections(reason, _DETAILS[reason])

    def _within_names(self, samples: KeySamples) -> KeySamples:
        columns = self._columns
        is_new = np.array([not columns.knows(name) for name in samples.names], np.bool_)
        if len(columns.names) + is_new.sum() > _MOST_NAMES:
            in_use = self.open.all().codes if self.open.count else np.empty(0, np.int64)
            self.open.recode(columns.forget_unused(in_use))
            is_new = np.array([not columns.knows(name) for name in samples.names], np.bool_)
        is_out = is_new & (np.cumsum(is_new) > _MOST_NAMES - len(columns.names))
        return self._without(samples, is_out[samples.codes], COLUMN_LIMIT)

    def _open_ticks(self) -> int:
        times = self.open.all().times
        return len(distinct(self.grid.tick(times) if self.grid else times))
