"""One key's samples to its rows, a row for each tick that has a sample.

The rows follow from the samples alone: not from their order, nor from when ticks were closed. A
sample whose tick has closed is late, and is rejected.

`TickTable` decides when a tick closes. `cadence` lays out the ticks, `open_samples` holds the
samples until then, `key_columns` keeps the columns, and `row_making` makes the rows. `corrections`
say when the key's clock or its cadence has changed.
"""

import logging
import math
import sys
from collections.abc import Callable, Mapping
from functools import partial

import msgspec
import numpy as np

from rfm_stream.arrays import Flags, Ints
from rfm_stream.blocks import SAMPLE_BYTES, SECOND, Rejection
from rfm_stream.reasons import key_in_words
from rfm_stream.shaping.cadence import FIRST_TIMES, Grid, Timing, choose_grid, enough_by
from rfm_stream.shaping.chunks import SampleChunk, distinct, samples_of, split_at
from rfm_stream.shaping.corrections.clock import MOST_AHEAD, KeyClock
from rfm_stream.shaping.corrections.pace import KeyPace
from rfm_stream.shaping.corrections.starts import Starts
from rfm_stream.shaping.corrections.strays import first_future_stray, start_after_strays
from rfm_stream.shaping.corrections.trials import NEVER, culprit
from rfm_stream.shaping.key_columns import MAX_COLUMNS, KeyColumns
from rfm_stream.shaping.key_rows import KeyRows
from rfm_stream.shaping.keys import KeySamples
from rfm_stream.shaping.open_samples import OpenSamples, UnheardTimes, before_jump
from rfm_stream.shaping.row_making import RowMaker

log = logging.getLogger(__name__)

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
_NAMES_TO_BLAME = 200

_DETAILS = {
    LATE: "its tick had closed: raise --grace, or add --until-end to sort a pipe by time",
    STRAY_TIME: "its time is in the future, or over a year before its key's others",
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
    clock: KeyClock = msgspec.field(default_factory=KeyClock)
    pace: KeyPace = msgspec.field(default_factory=KeyPace)
    starts: Starts = msgspec.field(default_factory=Starts)


class TickTable:
    """Takes one key's samples, and gives its rows as their ticks close."""

    def __init__(self, key: str, timing: Timing, compiled: bool = False) -> None:
        self.key = key
        self.grid: Grid | None = None  # until enough samples have shown the cadence
        self.open = OpenSamples()
        self.rejections: list[Rejection] = []  # for the caller to take
        self.lost = 0  # the samples in those
        self._timing = timing
        self.columns = KeyColumns()
        self._maker = RowMaker(key, self.columns, compiled)
        self.closed_before: int | None = None
        self._enough_by: float | None = None  # as `time_of_enough` gave it since the last sample
        self._clock = KeyClock()
        self._pace = KeyPace()
        self._early_rows: list[KeyRows] = []  # that a setback closed, for the next closing to give

    @property
    def every(self) -> int | None:
        """The length of a tick, also while a new one is being chosen."""
        grid = self.grid or self._pace.former
        return grid.every if grid else None

    @property
    def newest(self) -> int:
        """About the time of the key's last sample."""
        return self.open.newest if self.open.count else self.closed_before or -NEVER

    @property
    def width(self) -> int:
        return len(self.columns.columns)

    @property
    def nbytes(self) -> int:
        return SAMPLE_BYTES * self.open.count + _NAME_BYTES * len(self.columns.names)

    def add(self, samples: KeySamples, read_at: float = 0.0) -> None:
        """Hold the samples until their ticks close. `read_at` is a Unix time."""
        if self.closed_before is not None:
            is_late = samples.times < self.closed_before
            if not np.count_nonzero(is_late):
                self._clock.note_punctual()
            elif (setback := self._setback_among(samples, read_at)) is None:
                samples = self._without(samples, is_late, LATE)
            else:
                self._hold(self._without(samples.take(slice(setback)), is_late[:setback], LATE))
                self._set_back(samples.times.item(setback))
                self.add(samples.take(slice(setback, None)).without_unused_names(), read_at)
                return
        self._hold(samples, read_at)

    def _setback_among(self, samples: KeySamples, read_at: float) -> int | None:
        if self._timing.is_steady or self.every is None or self.closed_before is None:
            return None
        now = read_at or math.inf
        return self._clock.setback_among(samples.times, self.closed_before, self.every, now)

    def _set_back(self, time: int) -> None:
        """Close what the wrong clock left open, and go on from this time."""
        assert self.closed_before is not None
        hours = (self.closed_before - time) / SECOND / 3600
        log.warning(
            "the clock of %s went back by %.1f hours, and is followed",
            key_in_words(self.key),
            hours,
        )
        self._early_rows = self.close_all(math.inf)
        self.open.disown(-NEVER)
        grid = self.grid = self.grid or self._pace.former
        assert grid is not None
        self._pace.former = None
        self.closed_before = grid.start_of(time)
        self.columns.move_to((time - grid.border) // grid.every, forgets_counts=True)

    def _hold(self, samples: KeySamples, read_at: float = 0.0) -> None:
        if len(self.columns.names) + len(samples.names) > _MOST_NAMES:
            samples = self._within_names(samples)
        if self.open.count > MAX_OPEN_TICKS and self._open_tick_count() > MAX_OPEN_TICKS:
            samples = self._without(samples, samples.times > self.open.newest, TICK_LIMIT)

        if len(samples.times):
            codes = self.columns.codes_of(samples.names, samples.kinds).take(samples.codes)
            self.columns.starts.note(samples)
            chunk = SampleChunk(samples.times, codes, samples.values, samples.origins)
            self.open.add(chunk, read_at)
            self._enough_by = None

    def passed(self, watermark: float, heard_by: float, quiet: int) -> float:
        """The time that both the key and the watermark have passed by the grace.

        Only samples that were read by `heard_by`, a Unix time, move the key on, and so does the
        time for which it has been `quiet`.
        """
        jump = _JUMP_TICKS * self.grid.every if self.grid else 0
        return min(watermark, self.open.progress(heard_by, jump) + quiet) - self._timing.grace

    def close(
        self,
        now: float,
        watermark: float = math.inf,
        heard_by: float = math.inf,
        quiet: int = 0,
        passed: float | None = None,
    ) -> list[KeyRows]:
        """Close the ticks that are `passed`, which by default is as that method gives it."""
        rows = self._take_early_rows()
        # A new grid, or dropping strays, changes how far the key has come: then look again.
        while True:
            end = self.passed(watermark, heard_by, quiet) if passed is None else passed
            if not self.open.count or end == -math.inf:
                break
            if self.grid is None:
                if not self._settle_grid(end):
                    break
            elif not self._drop_future_strays(now):
                rows += self._close_before(self.grid.start_of(int(end)))
                if self.grid is not None:
                    break
        self.open.keep()
        return rows

    def is_complete(self) -> bool:
        """Whether the one open tick has a sample of each column, and none ever had two."""
        columns = self.columns
        if self.grid is None or columns.crowded or not self.open.count:
            return False
        gap = self.grid.start_of(self.open.newest) - (self.closed_before or 0)
        if gap > _JUMP_TICKS * self.grid.every:
            return False
        filled_slots = np.sort(columns.slots[self.open.all().codes])
        return np.array_equal(filled_slots, np.arange(len(columns.columns)))

    def close_complete(self) -> list[KeyRows]:
        return self._close_before(math.inf) if self.is_complete() else []

    def close_all(self, now: float, more_may_come: bool = False) -> list[KeyRows]:
        """Close what is open at the end of the input.

        With `more_may_come`, leave what a later run may yet change: a cadence that has not shown,
        and the samples after a last jump.
        """
        self.open.keep()
        rows = self._take_early_rows()
        # Too few samples are "enough" only at infinity, which the largest float does not reach.
        passed = sys.float_info.max if more_may_come else math.inf
        while self.open.count and (self.grid or self._settle_grid(passed)):
            self._drop_future_strays(now)
            end = math.inf
            if more_may_come and self.grid and self.open.count:
                reached = before_jump(self._open_times().tolist(), _JUMP_TICKS * self.grid.every)
                end = self.grid.end_of(int(reached))
            rows += self._close_before(end)
            if self.grid is not None:
                break
        return rows

    def give_up(self, reason: str, detail: str) -> None:
        """Reject all that is open."""
        if self.open.count:
            samples = samples_of(self.open.remove(-math.inf, math.inf))
            named = KeySamples(self.key, self.columns.names, (), *samples)
            self.rejections += named.rejections(reason, detail)
            self.lost += len(samples.times)

    def _take_early_rows(self) -> list[KeyRows]:
        rows = self._early_rows
        self._early_rows = []
        return rows

    def pieces(self) -> Pieces:
        """All that `restore` needs, in named pieces, so that only changed ones are written."""
        names, column_states = self.columns.dump()
        standing = _Standing(
            grid=self.grid,
            closed_before=self.closed_before,
            next_chunk=self.open.next_number,
            recent=self.open.recent,
            unheard=self.open.unheard,
            crowded=self.columns.crowded,
            columns=column_states,
            clock=self._clock,
            pace=self._pace,
            starts=self.columns.starts,
        )
        chunks = {f"open.{number}": dump for number, dump in self.open.pieces()}
        return {"ticks": msgspec.msgpack.encode(standing), "names": names, **chunks}

    def restore(self, pieces: Mapping[str, bytes]) -> None:
        standing = msgspec.msgpack.decode(pieces["ticks"], type=_Standing)
        self.grid = standing.grid
        self.closed_before = standing.closed_before
        self.columns.restore(pieces["names"], standing.columns)
        self.columns.crowded = standing.crowded
        self.columns.starts = standing.starts
        self._clock = standing.clock
        self._pace = standing.pace
        self.open.next_number = standing.next_chunk
        self.open.recent = standing.recent
        self.open.unheard = standing.unheard
        for name, data in pieces.items():
            if name.startswith("open."):
                self.open.restore(int(name.removeprefix("open.")), data)

    def grid_by(self, time: float) -> Grid:
        """The grid that the open samples up to this time suggest."""
        samples = self.open.all()
        first = samples.take(samples.times <= time)
        return choose_grid(first.times, first.codes, self._timing.every)

    def settle_by(self, time: int, expected: int | None, is_sure: bool) -> None:
        """Settle on the samples up to this time, if they are enough or show the expected tick."""
        is_early = bool(expected) and self.time_of_enough() > time
        if is_early and (is_sure or self.grid_by(time).every == expected):
            self._enough_by = time
        self._settle_grid(time, expected if is_early and is_sure else None)

    def _settle_grid(self, passed: float, every: int | None = None) -> bool:
        """Choose the grid and the columns' kinds, if the samples up to `passed` are enough."""
        enough = self.time_of_enough()
        if enough > passed:
            return False

        samples = self.open.all()
        first = samples.take(samples.times <= enough)
        grid = choose_grid(first.times, first.codes, every or self._timing.every)
        start = start_after_strays(distinct(first.times), grid)
        if start is not None:
            self._reject(samples_of(self.open.remove(-math.inf, start)), STRAY_TIME)
            self._enough_by = None
            return self._settle_grid(passed)

        former = self._pace.former
        self.grid = self._pace.settle(grid, is_sure=enough < math.inf)
        if former and self.grid != former:
            seconds = (former.every / SECOND, grid.every / SECOND)
            log.warning("the tick of %s goes from %g s to %g s", key_in_words(self.key), *seconds)
            self.columns.crowded = False
            self.columns.move_to(grid.tick(first.times).min().item() - 1, forgets_counts=False)
        self.columns.judge(first)
        return True

    def time_of_enough(self) -> float:
        """The time by which the samples show the cadence. Infinity if they do not yet."""
        if self._enough_by is None:
            self._enough_by = self._find_time_of_enough()
        return self._enough_by

    def _find_time_of_enough(self) -> float:
        if self.open.count < FIRST_TIMES:
            return math.inf
        samples = self.open.all()
        # Later samples cannot change the answer, so the earliest are tried alone.
        likely_enough = 2 * FIRST_TIMES * len(self.columns.names)
        is_early = samples.times <= samples.times[:likely_enough].max()
        time = None
        if not is_early.all():
            time = enough_by(samples.times[is_early], samples.codes[is_early])
        if time is None:
            time = enough_by(samples.times, samples.codes)
        return math.inf if time is None else time

    def _drop_future_strays(self, now: float) -> bool:
        """Reject what lies after a gap that leads from the past into the future. True if any."""
        future = now * SECOND + MOST_AHEAD
        if self.grid is None or not self.open.count or self.open.newest <= future:
            return False
        first_stray = first_future_stray(self._open_times(), self.grid, future)
        if first_stray is None:
            return False
        self._reject(samples_of(self.open.remove(first_stray, math.inf)), STRAY_TIME)
        self.open.disown(first_stray)
        return True

    def _open_times(self) -> Ints:
        """The distinct open times, led by the last moment that is closed."""
        times = distinct(self.open.all().times)
        return times if self.closed_before is None else np.append(self.closed_before - 1, times)

    def _open_tick_count(self) -> int:
        times = self.open.all().times
        return len(distinct(self.grid.tick(times) if self.grid else times))

    def _close_before(self, end: float) -> list[KeyRows]:
        """Make rows of the samples before `end`. At a change of cadence, stop and drop the grid."""
        grid = self.grid
        assert grid is not None
        parts = self.open.remove(-math.inf, end)
        if not parts:
            return []

        times = distinct(np.concatenate([part.samples.times for part in parts]))
        if not (self._timing.every or self._timing.is_steady):
            change = self._pace.change_at(parts, times, grid, self.closed_before)
            if change is not None:
                parts, later = split_at(parts, change)
                self.open.put_back(later)
                times = times[times < change]
                self.grid = None
                self._enough_by = None
        self._clock.note_closed(times, self.closed_before, grid.every)

        self.closed_before = grid.end_of(times.item(-1))
        rows = self._maker.rows(parts, grid, partial(self._reject, reason=COLUMN_LIMIT))
        if self.columns.has_forgotten:
            self.open.recode(self.columns.forget_unused(self._open_codes(), keeps_seen=True))
        return rows

    def _open_codes(self) -> Ints:
        return self.open.all().codes if self.open.count else np.empty(0, np.int64)

    def _within_names(self, samples: KeySamples) -> KeySamples:
        """Reject the samples of new names for which there is no room, even once idle ones go."""
        columns = self.columns
        is_new = columns.are_new(samples.names)
        if len(columns.names) + is_new.sum() > _MOST_NAMES:
            self.open.recode(columns.forget_unused(self._open_codes()))
            is_new = columns.are_new(samples.names)
        room = _MOST_NAMES - len(columns.names)
        is_surplus = is_new & (np.cumsum(is_new) > room)
        return self._without(samples, is_surplus[samples.codes], COLUMN_LIMIT)

    def _without(self, samples: KeySamples, is_rejected: Flags, reason: str) -> KeySamples:
        """Reject some of the samples that are being added, and return the others."""
        self._note_rejected(samples.take(is_rejected), reason)
        return samples.take(~is_rejected).without_unused_names()

    def _reject(self, chunk: SampleChunk, reason: str) -> None:
        """Reject samples that had been added."""
        self._note_rejected(KeySamples(self.key, self.columns.names, (), *chunk), reason)

    def _note_rejected(self, samples: KeySamples, reason: str) -> None:
        if not len(samples.times):
            return
        detail = _DETAILS.get(reason)
        if detail is None:
            names = {samples.names[code] for code in samples.codes[:_NAMES_TO_BLAME].tolist()}
            names.update(self.columns.names[-_NAMES_TO_BLAME // 10 :])
            detail = (
                f"{culprit(names)} makes too many columns: narrow --names, --columns or --where"
            )
        self.rejections += samples.rejections(reason, detail)
        self.lost += len(samples.times)
