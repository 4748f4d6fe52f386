"""All that one key has learnt, and the scoring of its rows against it."""

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.scoring.series import tuning, views
from rfm_stream.scoring.series.bounds import fuse
from rfm_stream.scoring.series.columns import rearranged
from rfm_stream.scoring.series.partners import Partners
from rfm_stream.scoring.series.season import DAY, Season
from rfm_stream.scoring.series.views import (
    CENTRE,
    DOWN,
    HELD,
    JUMP,
    POOLED,
    SEASON,
    SPANS,
    TRUST,
    UP,
    VIEWS,
    WORST,
)
from rfm_stream.scoring.series.windows import EMPTY, Windows

_UNSEEN = np.zeros(views.CARRIED)
_UNSEEN[[views.LAST, views.LEVEL, views.BASE]] = np.nan
_UNSEEN[views.STEP] = np.inf


class Baseline:
    def __init__(self, every: int, season: str | float, timezone: str) -> None:
        period = DAY if isinstance(season, str) else round(season * 1e6)
        self.every = every
        self.rows = 0
        self.learning = True
        self.season = Season(period, every, timezone, season != "none")
        self.windows = Windows(max(period / every, 1))
        self.partners = Partners()
        self.bounds = np.zeros((4, 2, VIEWS))
        self.scratch = np.zeros((2, 2, VIEWS))
        self.carried = np.zeros((0, views.CARRIED))
        self.rings = np.zeros((0, views.SIGNALS, views.RING, 3))
        self.episode = np.zeros(3)
        self.clock = np.zeros(2, np.int64)

    def rearrange(self, sources: Ints) -> None:
        """Column i is now the old column `sources[i]`, or a new one where that is -1."""
        with_key = np.append(sources, [len(self.carried), len(self.carried) + 1])
        self.season.rearrange(sources)
        self.partners.rearrange(sources)
        self.windows.rearrange(with_key)
        self.bounds = rearranged(self.bounds, 1, with_key, 0.0)
        self.scratch = rearranged(self.scratch, 1, with_key, 0.0)
        self.carried = rearranged(self.carried, 0, sources, _UNSEEN)
        self.rings = rearranged(self.rings, 0, sources, 0.0)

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
            stop = int(times.searchsorted(season.until))
        knobs = np.array(
            [
                stay,
                tuning.CALM_ROWS,
                1 / tuning.LEVEL_ROWS,
                1 / (tuning.SEASON_LEVEL * windows.full),
                tuning.APART,
                tuning.GAP_TICKS * self.every,
                tuning.POOL_GAIN,
            ]
        )
        end = views.score_rows(
            times, values, start, stop, windows.open.reshape(4, -1), self.bounds.reshape(4, -1),
            self.scratch.reshape(2, -1), self.scratch[views.SEEN], self.carried, self.rings,
            self.partners.links, season.profile, season.slots, self.episode, self.clock, knobs,
            season.origin, season.period, alarm, trace,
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
        windows.close()
        self.partners.close(windows.sequence)
        steps = self.carried[:, views.STEP]
        self.bounds = fuse(windows.store, windows.accepted, np.where(steps < np.inf, steps, 0.0))
        self.bounds[TRUST, windows.settling > 0] = 0
        self.learning = self.rows < tuning.LEARNING_ROWS
        if self.learning:
            self.bounds[TRUST, POOLED:] = 0

    def accept(self, stay: float) -> None:
        """Makes the present state normal for the columns that have lately been abnormal."""
        carried, seen = self.carried, self.scratch[views.SEEN]
        moved = np.flatnonzero(carried[:, views.RECENT] >= stay)
        carried[moved, views.SHIFT] += np.nan_to_num(seen[moved, SEASON * SPANS + HELD])
        carried[moved, views.LEVEL] = seen[moved, HELD]
        carried[moved, views.FILLED + SEASON] = carried[moved, views.FILLED + JUMP] = 0
        carried[moved, views.RUN] = np.nan  # until its value changes
        settling = np.append(moved, POOLED)
        self.windows.open[:, settling] = EMPTY
        self.windows.settling[settling] = tuning.SETTLE
        self.bounds[TRUST, settling] = 0

    def column_scores(self) -> Floats:
        """(columns, views), in the last row."""
        reach = self.scratch[views.REACH, :POOLED]
        return reach * self.bounds[TRUST, :POOLED] * self.bounds[UP, WORST]

    def band(self, bases: Floats) -> Floats:
        """Expected, low and high for one row alone: by the season where that is narrower."""
        centre = self.bounds[CENTRE, :POOLED, : 2 * SPANS : SPANS]
        gains = self.bounds[[DOWN, UP], :POOLED, : 2 * SPANS : SPANS]
        below, above = 1 / (
            gains * self.bounds[TRUST, :POOLED, : 2 * SPANS : SPANS] * self.bounds[UP, WORST, 0]
        )
        narrower = below[:, 1] + above[:, 1] < below[:, 0] + above[:, 0]
        seasonal = narrower & (bases == bases)
        expected = np.where(seasonal, bases + centre[:, 1], centre[:, 0])
        low = expected - np.where(seasonal, below[:, 1], below[:, 0])
        high = expected + np.where(seasonal, above[:, 1], above[:, 0])
        return np.where(np.isfinite(low), [expected, low, high], np.nan)
