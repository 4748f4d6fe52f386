"""A key's ticks: how long they are, and where they begin.

Both follow from the key's first samples in event time, so the order of arrival changes neither.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import SECOND
from rfm_stream.errors import SettingsError
from rfm_stream.shaping.options import Shaping, seconds_of

DEFAULT_GRACE = 30.0  # seconds: three flushes of Telegraf or collectd
FIRST_TIMES = 32  # of a column: enough to tell its cadence, and a counter from a gauge
_MOST_TIMES = 512  # of a key, where most of its columns are much slower than one
_JITTER = 0.08  # a cadence this near a round one is that one
# The round cadences. Of two that are equally near, the earlier here is taken.
_ROUND_SECONDS = [
    *np.outer([1e-3, 1e-2, 1e-1, 1], [1, 2, 2.5, 5]).ravel(),
    *(3, 10, 15, 20, 30, 60, 120, 300),
    *(60 * minutes for minutes in (3, 10, 15, 20, 30, 60, 120, 300)),
    *(3600 * hours for hours in (3, 4, 6, 8, 12, 24, 168)),
]
_ROUND = np.round(np.array(_ROUND_SECONDS) * SECOND).astype(np.int64)
_WHOLE_SECONDS = -6  # as the digits that `round` keeps of microseconds


class Timing(NamedTuple):
    """What the options say of ticks, in microseconds."""

    every: int | None  # None where each key's samples are to show it
    grace: int
    is_steady: bool = False  # a key keeps its first cadence and clock, as its curves need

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


class Grid(NamedTuple):
    """A key's ticks, in microseconds. It is stored as a triple."""

    every: int
    border: int  # tick 0 begins here, as far from the usual samples as can be
    phase: int  # and this is its time

    def tick(self, times: Ints) -> Ints:
        return (times - self.border) // self.every

    def start_of(self, time: int) -> int:
        """The start of the tick that holds this time."""
        return time - (time - self.border) % self.every

    def end_of(self, time: int) -> int:
        """The start of the tick after the one that holds this time."""
        return self.start_of(time) + self.every

    def tick_of_row(self, time: int) -> int:
        """The tick that holds this time, counted from the epoch by its row's time, as peers do."""
        return (time - self.border) // self.every + self.phase // self.every

    def start_of_row(self, tick: int) -> int:
        """The start of a tick that is counted so."""
        return self.border + (tick - self.phase // self.every) * self.every


def enough_by(times: Ints, codes: Ints) -> int | None:
    """The time by which half of the columns seen until then have had their first samples."""
    distinct = np.unique(times)
    latest = None
    if len(distinct) >= _MOST_TIMES:
        latest = distinct.item(_MOST_TIMES - 1)
        is_early = times <= latest
        times = times[is_early]
        codes = codes[is_early]

    columns = _times_by_column(times, codes)
    seen_at = np.sort([column[0] for column in columns])
    filled_at = np.sort(
        [column[FIRST_TIMES - 1] for column in columns if len(column) >= FIRST_TIMES]
    )
    filled_counts = np.arange(1, len(filled_at) + 1)
    seen_counts = np.searchsorted(seen_at, filled_at, side="right")
    is_half = 2 * filled_counts >= seen_counts
    return filled_at[is_half].item(0) if is_half.any() else latest


def choose_grid(times: Ints, codes: Ints, every: int | None) -> Grid:
    """Ticks whose borders lie in the middle of the widest part of a tick that has no samples.

    >>> times = SECOND * (60 * np.arange(9)) + np.array([9, -3, 4, 0, 7, -8, 2, 5, 1]) * 10_000
    >>> grid = choose_grid(times, np.zeros(9, int), None)
    >>> grid.every / SECOND, grid.phase, grid.tick(times).tolist()
    (60.0, 0, [0, 1, 2, 3, 4, 5, 6, 7, 8])
    """
    every = every or _cadence(times, codes)
    phases = np.unique(times % every)
    gaps = np.diff(phases, append=phases[0] + every)
    widest = len(gaps) - 1 - int(gaps[::-1].argmax())
    gap = gaps.item(widest)
    if 3 * gap < every:  # samples come all through a tick
        return Grid(every, border=0, phase=0)

    # The phases of the first and the last samples of a tick. The first may be below 0.
    last = phases.item(widest)
    first = last + gap - every
    if first <= 0 <= last or abs(first) < min(_JITTER * every, SECOND / 2):
        phase = 0
    elif every >= 4 * SECOND:
        phase = round(first, _WHOLE_SECONDS)
    else:
        phase = first
    return Grid(every, border=first - gap // 2, phase=phase)


def _cadence(times: Ints, codes: Ints) -> int:
    """The step of most samples, so a faster column is averaged and a slower one has gaps."""
    columns = [column for column in _times_by_column(times, codes) if len(column) > 1]
    if not columns:  # take all times as one column's, with a step of a second in case there is one
        columns = [np.append(np.unique(times), times.max() + SECOND)]
    gaps = np.concatenate([column[1:] - column[:-1] for column in columns])
    usual = _lower_median(gaps)

    nearest = _ROUND.item(np.abs(_ROUND - usual).argmin())
    # Gaps that all but agree on whole seconds, as 16 minutes do, are no jitter about 15.
    is_exact = usual % SECOND == 0 and np.mean(abs(gaps - usual) < abs(nearest - usual) / 4) > 0.9
    if abs(nearest - usual) <= _JITTER * nearest and not is_exact:
        return nearest
    three_digits = 3 - len(str(usual))
    return round(usual, max(three_digits, _WHOLE_SECONDS))


def _lower_median(values: Ints) -> int:
    return np.sort(values).item((len(values) - 1) // 2)


def _times_by_column(times: Ints, codes: Ints) -> list[Ints]:
    """Each column's distinct times, rising."""
    order = np.lexsort((times, codes))
    times = times[order]
    codes = codes[order]
    is_new = np.append(True, (times[1:] != times[:-1]) | (codes[1:] != codes[:-1]))
    return runs_of(times[is_new], codes[is_new])


def runs_of(values: np.ndarray, codes: Ints) -> list[np.ndarray]:
    """Split the values wherever the code changes."""
    changes = np.flatnonzero(codes[1:] != codes[:-1]) + 1
    edges = [0, *changes.tolist(), len(codes)]
    return [values[start:end] for start, end in pairwise(edges)]
