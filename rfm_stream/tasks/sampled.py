"""What every task's method shares: the end of an estimate, and the notes that are read from it.

After the task's own floats come, where missing cells are kept, the share of each column's cells
that the window had. Last come a few of the window's rows. What a window cannot know, as of a
column that it lacked, is NaN. A complete window gives the same floats, kept or not.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.gaps.scaled import least_cells
from rfm_stream.scoring.base import Scorer
from rfm_stream.scoring.calibration import sample_positions
from rfm_stream.scoring.cells import Predicting, for_fields
from rfm_stream.scoring.notes import flood_notes, lag_notes, listed, looked_at, sentinel_notes

_MOST_VALUES = 2**19  # that calibrate one threshold


class SampledMethod(ABC):
    result_size: int
    # For each of the task's leading floats, the two columns that it describes, which may be one,
    # or -1 for none.
    described: tuple[Ints, Ints]

    def __init__(
        self, task: Any, names: tuple[str, ...], window: int, own: int, sampled: int | None = None
    ) -> None:
        """The task has `own` floats. A window gives so many `sampled` rows, or a tenth of it."""
        self.task, self.names, self.window, self.width = task, names, window, len(names)
        self.sensitivity, self.keeps = float(task.sensitivity), task.missing == "keep"
        self.shares = slice(own, own + self.width * self.keeps)
        self._positions = sample_positions(window, sampled)
        self.sample_at = self.shares.stop
        self.size = self.sample_at + len(self._positions) * self.width

    @abstractmethod
    def estimate_complete(self, windows: Floats, estimates: Floats) -> None:
        """Write the task's own floats."""

    @abstractmethod
    def estimate_incomplete(self, window: Floats, estimate: Floats) -> None:
        """The same for one window with NaN. What it writes of absent columns is dropped."""

    def estimate(self, windows: Floats) -> Floats:
        if windows.shape[1:] != (self.window, self.width):
            raise ValueError(f"expected windows of {self.window} x {self.width}: {windows.shape}")
        windows = np.require(windows, np.float64, ("C", "A", "W"))
        estimates = np.empty((len(windows), self.size))
        estimates[:, self.shares] = 1.0
        if self.keeps and np.isnan(windows).any():
            for window, estimate in zip(windows, estimates, strict=True):
                self._estimate_one(window, estimate)
        else:
            self.estimate_complete(windows, estimates)
        sampled = estimates[:, self.sample_at :]
        sampled[:] = windows.take(self._positions, axis=1).reshape(sampled.shape)
        return estimates

    def _estimate_one(self, window: Floats, estimate: Floats) -> None:
        counts = self.window - np.isnan(window.T.copy()).sum(axis=1)
        if counts.min() == self.window:
            self.estimate_complete(window[None], estimate[None])
            return
        absent, (first, second) = counts < least_cells(self.window), self.described
        self.estimate_incomplete(np.where(absent, np.nan, window), estimate)
        estimate[: len(first)][(absent[first] | absent[second]) & (first >= 0)] = np.nan
        estimate[self.shares] = np.where(absent, 0.0, counts / self.window)

    def absent(self, estimates: Floats) -> Flags | None:
        """The columns that no stored window has, or None if no cell can be missing."""
        return estimates[:, self.shares].max(axis=0) == 0 if self.keeps else None

    def completeness(self, estimates: Floats) -> Floats:
        return estimates[:, self.shares].mean(axis=0)

    def sampled_rows(self, estimates: Floats, kept: Flags) -> Floats:
        """The samples of the kept windows, or of an even spread of them that ends in the newest."""
        windows = np.flatnonzero(kept)
        most = max(1, min(tuning.MOST_SAMPLED, _MOST_VALUES // self.width) // len(self._positions))
        if len(windows) > most:
            windows = windows[np.arange(1, most + 1) * len(windows) // most - 1]
        return estimates[windows, self.sample_at :].reshape(-1, self.width)

    def review(
        self,
        estimates: Floats,
        fields: dict[str, Any],
        scorer: Predicting,
        spreads: Floats,
        arrivals: Callable[[], list[tuple[Scorer, Floats]]] = list,
    ) -> dict[str, Any]:
        """Add `completeness`, and what the sampled rows of all windows have to say."""
        notes, samples = fields["notes"], estimates[:, self.sample_at :]
        if len(samples) > tuning.NOTE_WINDOWS:
            samples = samples[looked_at(len(samples))]
        samples = samples.reshape(len(samples), -1, self.width)
        if self.keeps:
            fields["completeness"] = completeness = self.completeness(estimates)
            if absent := [self.names[j] for j in np.flatnonzero(completeness == 0)]:
                notes.append(f"no baseline, since no stored window has them: {listed(absent)}")
        if np.count_nonzero(spreads) < self.width:
            flat = np.flatnonzero(spreads == 0)
            notes += sentinel_notes(samples.reshape(-1, self.width), flat, self.names)
        judge = for_fields(scorer, fields)
        promise = fields["threshold"], self.sensitivity, self.names
        notes += flood_notes(samples, judge, *promise) or lag_notes(arrivals(), *promise)
        return fields
