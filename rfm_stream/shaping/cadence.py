"""A key's ticks: how long they are, and where they begin.

Both follow from the key's first samples in event time, so the order of arrival changes neither.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Ints
from rfm_stream.blocks import SECOND

FIRST_TIMES = 32  # of a column: enough to tell its cadence, and a counter from a gauge
_MOST_TIMES = 512  # of a key, where most of its columns are much slower than one
_ROUND_SECONDS = np.outer([1e-3, 1e-2, 1e-1, 1], [1, 2, 2.5, 5]).ravel().tolist()
_ROUND_SECONDS += [unit * n for unit in (1, 60) for n in (3, 10, 15, 20, 30, 60, 120, 300)]
_ROUND_SECONDS += [3600 * hours for hours in (3, 4, 6, 8, 12, 24, 168)]
_ROUND = np.round(np.array(_ROUND_SECONDS) * SECOND).astype(np.int64)
_JITTER = 0.08  # a cadence this near a round one is that one


class Grid(NamedTuple):
    every: int
    border: int  # tick 0 begins here, as far from the usual samples as can be
    phase: int  # and this is its time

    def tick(self, times: Ints) -> Ints:
        return (times - self.border) // self.every

    def start_of(self, time: int) -> int:
        """Of the tick that holds this time."""
        return time - (time - self.border) % self.every


def enough_by(times: Ints, codes: Ints) -> int | None:
    """The time by which half of the columns seen until then have had their first samples."""
    distinct = np.unique(times)
    latest = distinct.item(_MOST_TIMES - 1) if len(distinct) >= _MOST_TIMES else None
    if latest is not None:
        times, codes = times[times <= latest], codes[times <= latest]
    columns = _times_by_column(times, codes)
    firsts = np.sort([each[0] for each in columns])
    filled = np.sort([each[FIRST_TIMES - 1] for each in columns if len(each) >= FIRST_TIMES])
    is_half = 2 * np.arange(1, len(filled) + 1) >= np.searchsorted(firsts, filled, side="right")
    return filled[is_half].item(0) if is_half.any() else latest


def choose_grid(times: Ints, codes: Ints, every: int | None) -> Grid:
    """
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
        return Grid(every, 0, 0)
    first = phases.item(widest) + gap - every
    if first <= 0 <= phases.item(widest) or abs(first) < min(_JITTER * every, SECOND / 2):
        return Grid(every, first - gap // 2, 0)
    return Grid(every, first - gap // 2, round(first, -6) if every >= 4 * SECOND else first)


def _cadence(times: Ints, codes: Ints) -> int:
    """That of most samples, so a faster column is averaged and a slower one has gaps."""
    columns = [each for each in _times_by_column(times, codes) if len(each) > 1]
    columns = columns or [np.append(np.unique(times), times.max() + SECOND)]
    usual = _lower_median(np.concatenate([each[1:] - each[:-1] for each in columns]))
    nearest = _ROUND.item(np.abs(_ROUND - usual).argmin())
    if abs(nearest - usual) <= _JITTER * nearest:
        return nearest
    return round(usual, max(3 - len(str(usual)), -6))


def _lower_median(values: Ints) -> int:
    return np.sort(values).item((len(values) - 1) // 2)


def _times_by_column(times: Ints, codes: Ints) -> list[Ints]:
    """Distinct and rising."""
    order = np.lexsort((times, codes))
    times, codes = times[order], codes[order]
    is_new = np.append(True, (times[1:] != times[:-1]) | (codes[1:] != codes[:-1]))
    return runs_of(times[is_new], codes[is_new])


def runs_of(values: np.ndarray, codes: Ints) -> list[np.ndarray]:
    """Split where the code changes."""
    edges = [0, *((codes[1:] != codes[:-1]).nonzero()[0] + 1).tolist(), len(codes)]
    return [values[start:end] for start, end in pairwise(edges)]
