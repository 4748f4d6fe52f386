"""All that one key has learnt, and the scoring of its rows against it.

A row is scored by the bounds fused from the windows before its own, and only then learnt from.
"""

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.detection import layout
from rfm_stream.detection.bounds import fuse
from rfm_stream.detection.columns import rearranged
from rfm_stream.detection.layout import (
    JUMP,
    MEAN16,
    SEASON,
    SPANS,
    TRUST,
    VALUE,
    VIEWS,
    WORST,
)
from rfm_stream.detection.partners import Partners
from rfm_stream.detection.season import DAY, Season
from rfm_stream.detection.tuning import Tuning
from rfm_stream.detection.views import RowTuning, score_rows
from rfm_stream.detection.windows import EMPTY, Windows
from rfm_stream.detection.workspace import new_room

_UNSEEN = np.zeros(layout.CARRIED)
_UNSEEN[[layout.LAST, layout.LEVEL, layout.BASE]] = np.nan
_UNSEEN[[layout.STEP, layout.LEAST]] = np.inf


class Baseline:
    def __init__(self, every: int, season: str | float, timezone: str, tuning: Tuning) -> None:
        period = DAY if isinstance(season, str) else round(season * 1e6)
        self.every, self.tuning = every, tuning
        self.rows = 0
        self.learning = True
        self.season = Season(period, every, timezone, season != "none", tuning)
        self.windows = Windows(max(period / every, 1.0))
        self.partners = Partners(tuning)
        following = 1 / tuning.level_rows, 1 / (tuning.shift_windows * self.windows.full)
        self._row_tuning = RowTuning(
            *following, tuning.calm_rows, tuning.gap_ticks * every, tuning.farthest
        )
        self.bounds = np.zeros((layout.BOUNDS, 1, VIEWS))
        self.last_row = np.zeros((2, 1, VIEWS))
        self.carried = np.zeros((0, layout.CARRIED))
        self.rings = np.zeros((0, layout.SIGNALS, layout.RING, 3))
        self.signed = np.zeros(0)  # by column: 1 if it had been negative when the bounds were fused
        self.episode = np.zeros(3)
        self.clock = np.zeros(2, np.int64)

    def rearrange(self, sources: Ints) -> None:
        """Column i is now the old column `sources[i]`, or a new one where that is -1."""
        with_key = np.append(sources, len(self.carried))
        self.season.rearrange(sources)
        self.partners.rearrange(sources)
        self.windows.rearrange(with_key)
        self.bounds = rearranged(self.bounds, 1, with_key, 0.0)
        self.last_row = rearranged(self.last_row, 1, with_key, 0.0)
        self.carried = rearranged(self.carried, 0, sources, _UNSEEN)
        self.rings = rearranged(self.rings, 0, sources, 0.0)
        self.signed = rearranged(self.signed, 0, sources, 0.0)

    def take(
        self,
        times: Ints,
        values: Floats,
        start: int,
        stop: int,
        stay: float,
        alarm: float,
        calm: bool,
        trace: Floats,
    ) -> int:
        """Scores and learns rows from `start`, while the bounds hold. Gives the next row."""
        season, windows = self.season, self.windows
        if times[start] >= season.until:
            season.turn(int(times[start]))
        length = windows.length
        stop = min(stop, start + length - windows.filled)
        if times[stop - 1] >= season.until:
            stop = start + max(1, int(times[start:stop].searchsorted(season.until)))
        end = score_rows(
            times, values, start, stop, windows.open, self.bounds, self.last_row, self.carried,
            self.rings, self.partners.links, season.profile, season.slots, self.episode, self.clock,
            season.origin, season.period, stay, alarm, self._row_tuning,
            new_room(values.shape[1]), trace,
        )  # fmt: skip
        if calm:
            self.partners.sample(values[start:end], windows.filled, length)
        windows.filled += end - start
        self.rows += end - start
        return end

    def fuse_if_due(self) -> None:
        windows = self.windows
        if windows.filled < windows.length:
            return
        windows.close(self.tuning.lately)
        self.partners.close(windows.sequence)
        cycles = self.rows * self.every / self.season.period
        self.bounds = fuse(
            windows.store, windows.accepted, self.carried, cycles, not windows.halvings, self.tuning
        )
        if np.count_nonzero(windows.settling):
            self.bounds[TRUST, windows.settling > 0] = 0
        np.less(self.carried[:, layout.LEAST], 0, out=self.signed)
        # Learning lasts until some column can be scored, and does not come back.
        self.learning = self.learning and (
            self.rows < self.tuning.learning_rows or not self.bounds[TRUST, :WORST].any()
        )
        if self.learning:
            self.bounds[layout.UP, WORST] = 0

    def accept(self, stay: float) -> None:
        """Makes the present state normal for the columns that have lately been abnormal."""
        carried, seen = self.carried, self.last_row[layout.SEEN]
        moved = np.flatnonzero(carried[:, layout.RECENT] >= stay)
        carried[moved, layout.SHIFT] += np.nan_to_num(seen[moved, SEASON * SPANS + MEAN16])
        carried[moved, layout.LEVEL] = seen[moved, VALUE * SPANS + MEAN16]
        carried[moved, layout.FILLED + SEASON] = carried[moved, layout.FILLED + JUMP] = 0
        carried[moved, layout.RUN] = np.nan  # until its value changes
        self.windows.open[:, moved] = EMPTY
        self.windows.settling[moved] = self.tuning.settle_windows
        self.bounds[TRUST, moved] = 0
