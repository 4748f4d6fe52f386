"""What every task's method shares: the end of an estimate, and the notes that are read from it.

An estimate is a flat vector of three parts:

1. The task's own floats, as its estimator lays them out.
2. Only where missing cells are kept: the share of each column's cells that the window had.
3. A few of the window's rows, which calibrate the threshold (see scoring/threshold/ranked.py).

What a window cannot know, as of a column that it lacked, is NaN. A complete window gives the same
floats whether or not missing cells are kept.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.estimators.gaps.scaled import least_cells
from rfm_stream.estimators.numerics import for_kernel
from rfm_stream.scoring.cells import Predicting, for_fields
from rfm_stream.scoring.notes import (
    ArrivedSample,
    flood_notes,
    lag_notes,
    listed,
    looked_at,
    sentinel_notes,
)
from rfm_stream.scoring.threshold.calibration import sample_positions
from rfm_stream.scoring.threshold.ranked import ranked_rows

NO_COLUMN = -1
_MOST_VALUES = 2**19  # that calibrate one threshold


class EntryColumns(NamedTuple):
    """The two columns that each of an estimate's leading floats describes.

    They differ for a covariance, are the same for a mean or a variance, and may be NO_COLUMN.
    """

    first: Ints
    second: Ints


class SampledSettings(Protocol):
    """The settings that every task has."""

    @property
    def sensitivity(self) -> float: ...

    @property
    def missing(self) -> str: ...


class SampledMethod(ABC):
    """A `Method` whose estimates end in a sample of the window's rows."""

    result_size: int
    entry_columns: EntryColumns
    trimmed_at: int  # where the share of rows trimmed is in an estimate

    def __init__(
        self,
        task: SampledSettings,
        names: tuple[str, ...],
        window: int,
        own_size: int,
        sampled: int | None = None,
    ) -> None:
        """The task has `own_size` floats. A window gives `sampled` rows, or about a tenth of it."""
        self.names = names
        self.width = len(names)
        self.window = window
        self.sensitivity = float(task.sensitivity)
        self.keeps_missing = task.missing == "keep"
        self._positions = sample_positions(window, sampled)

        shares_size = self.width if self.keeps_missing else 0
        sample_size = len(self._positions) * self.width
        self.cell_shares = slice(own_size, own_size + shares_size)
        self.sample = slice(self.cell_shares.stop, self.cell_shares.stop + sample_size)
        self.size = self.sample.stop

    @abstractmethod
    def estimate_complete(self, windows: Floats, estimates: Floats) -> Floats | None:
        """Write the task's own floats, for windows without NaN.

        If it returns how far each row is from its window's estimate, the sample is a ranked one.
        """

    @abstractmethod
    def estimate_incomplete(self, window: Floats, estimate: Floats) -> None:
        """Write them for one window with NaN. What it writes of absent columns is dropped."""

    def estimate(self, windows: Floats) -> Floats:
        if windows.shape[1:] != (self.window, self.width):
            raise ValueError(f"expected windows of {self.window} x {self.width}: {windows.shape}")
        windows = for_kernel(windows)
        estimates = np.empty((len(windows), self.size))
        estimates[:, self.cell_shares] = 1.0

        if self.keeps_missing and np.isnan(windows).any():
            for window, estimate in zip(windows, estimates, strict=True):
                self._estimate_one(window, estimate)
        else:
            self._estimate_and_sample(windows, estimates)
        return estimates

    def _estimate_and_sample(self, windows: Floats, estimates: Floats) -> None:
        """Estimate windows without NaN."""
        distances = self.estimate_complete(windows, estimates)
        if distances is None:
            rows = windows.take(self._positions, axis=1)
        else:
            trimmed = estimates[:, self.trimmed_at]
            rows = ranked_rows(windows, distances, trimmed, len(self._positions))
        samples = estimates[:, self.sample]
        samples[:] = rows.reshape(samples.shape)

    def _estimate_one(self, window: Floats, estimate: Floats) -> None:
        """Estimate a window that may have missing cells."""
        columns = window.T.copy()  # so that NumPy's loops are long
        counts = self.window - np.isnan(columns).sum(axis=1)
        if counts.min() == self.window:
            self._estimate_and_sample(window[None], estimate[None])
            return

        estimate[self.sample] = window.take(self._positions, axis=0).ravel()
        absent = counts < least_cells(self.window)
        self.estimate_incomplete(np.where(absent, np.nan, window), estimate)

        first, second = self.entry_columns
        unknown = (absent[first] | absent[second]) & (first != NO_COLUMN)
        estimate[np.flatnonzero(unknown)] = np.nan
        estimate[self.cell_shares] = np.where(absent, 0.0, counts / self.window)

    def absent(self, estimates: Floats) -> Flags | None:
        """Mark the columns that no stored window has, or return None if no cell can be missing."""
        if not self.keeps_missing:
            return None
        return estimates[:, self.cell_shares].max(axis=0) == 0

    def completeness(self, estimates: Floats) -> Floats:
        """Return the share of each column's cells that the stored windows had."""
        return estimates[:, self.cell_shares].mean(axis=0)

    def sampled_rows(self, estimates: Floats, kept: Flags) -> Floats:
        """Return the samples of the kept windows, or of an even spread that ends in the newest."""
        most_rows = min(tuning.MOST_SAMPLED, _MOST_VALUES // self.width)
        most_windows = max(1, most_rows // len(self._positions))
        windows = evenly(np.flatnonzero(kept), most_windows)
        return estimates[windows, self.sample].reshape(-1, self.width)

    def review(
        self,
        estimates: Floats,
        fields: dict[str, Any],
        scorer: Predicting,
        spreads: Floats,
        find_arrivals: Callable[[], list[ArrivedSample]] | None = None,
    ) -> None:
        """Add `completeness` to `fields`, and add to its `notes` what the sampled rows show."""
        notes = fields["notes"]
        samples = estimates[:, self.sample]
        if len(samples) > tuning.NOTE_WINDOWS:
            samples = samples[looked_at(len(samples))]
        samples = samples.reshape(len(samples), -1, self.width)

        if self.keeps_missing:
            fields["completeness"] = self.completeness(estimates)
            absent = [self.names[j] for j in np.flatnonzero(fields["completeness"] == 0)]
            if absent:
                notes.append(f"no baseline, since no stored window has them: {listed(absent)}")

        if np.count_nonzero(spreads) < self.width:
            flat = np.flatnonzero(spreads == 0)
            notes += sentinel_notes(samples.reshape(-1, self.width), flat, self.names)

        threshold = fields["threshold"]
        result_scorer = for_fields(scorer, fields)
        floods = flood_notes(samples, result_scorer, threshold, self.sensitivity, self.names)
        if not floods and find_arrivals is not None:
            floods = lag_notes(find_arrivals(), threshold, self.sensitivity, self.names)
        notes += floods


def evenly(windows: Ints, most: int) -> Ints:
    """Return these windows, or an even spread of `most` of them that ends in the last."""
    if len(windows) <= most:
        return windows
    return windows[np.arange(1, most + 1) * len(windows) // most - 1]
