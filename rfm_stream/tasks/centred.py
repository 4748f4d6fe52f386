"""What the location and scatter tasks share: a centre and a spread for each window, fused.

Their estimates begin with the location, and rows are scored against an `Ellipsoid` around it:

1. The fused spread is widened by the drift between windows (scoring/drift.py).
2. It allows for the rounding of a total (scoring/threshold/rounding.py).
3. It allows for sparse columns and for hidden groups (scoring/allowances.py).
4. The threshold is calibrated on the sampled rows (scoring/threshold/calibration.py).
5. Long-tailed columns are stretched (scoring/threshold/tails.py).
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.location.marginal import LocationLayout
from rfm_stream.estimators.numerics import average
from rfm_stream.estimators.scatter.layout import ScatterLayout
from rfm_stream.jit import kernel
from rfm_stream.scoring.allowances import Emphasis, Geometry
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.cells import for_fields
from rfm_stream.scoring.drift import Drifting, take_in_drift
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.scoring.notes import ArrivedSample, listed
from rfm_stream.scoring.threshold.calibration import (
    CleanQuantiles,
    calibrate,
    calibrate_on,
    grid_step,
    normal_threshold,
)
from rfm_stream.scoring.threshold.rounding import is_borne_out, rounding_variance
from rfm_stream.scoring.threshold.sample import SampledRows
from rfm_stream.scoring.threshold.tails import Stretched, Thresholds, even_out
from rfm_stream.tasks.averaged import AveragedMethod, AveragedTask, DepthPart, FusedStore
from rfm_stream.tasks.base import Scorer


class CalibratedSpread(NamedTuple):
    """What rows are scored against."""

    spread: Floats  # as `Ellipsoid` takes it
    deviations: Floats  # the standard deviation of each column under it
    rank: int  # of the spread, before any allowance for rounding
    present: Flags  # the columns that some stored window has
    familiar: Flags  # the windows behind the spread
    scorer: Ellipsoid
    fields: dict[str, Any]  # `threshold`, and what else a scorer needs beside the spread


class CentredMethod(AveragedMethod, Drifting):
    """A method whose estimates begin with a location and a spread."""

    centre_field = "location"

    def __init__(
        self,
        task: AveragedTask,
        columns: tuple[str, ...],
        window: int,
        layout: LocationLayout | ScatterLayout,
    ) -> None:
        super().__init__(task, columns, window, layout.end)
        self.task = task
        self.location = layout.location
        self.trimmed_at = layout.trimmed
        self.fused_size = layout.trimmed  # the location and the spread come before it
        self.parts = [DepthPart(compared=layout.location, averaged=layout.location)]
        self.by_cell = getattr(self.estimator, "BY_CELL", False)
        self._every_column = np.ones(self.width, dtype=np.bool_)

    @abstractmethod
    def deviations_within(self, fused: Floats) -> Floats:
        """Return each column's standard deviation within a window."""

    @abstractmethod
    def report(self, fused: Floats, calibrated: CalibratedSpread) -> dict[str, Any]:
        """Return the fields that describe the location and the spread, and `notes`."""

    def report_for_scoring(self, fused: Floats, calibrated: CalibratedSpread) -> dict[str, Any]:
        """Return at least those of them that a scorer needs."""
        return self.report(fused, calibrated)

    def freedom(
        self, sample: SampledRows, scorer: Ellipsoid, location: Floats, spread: Floats, rank: int
    ) -> int:
        """Return the degrees of freedom of the squared distances of normal rows."""
        return rank

    def estimate_complete(self, windows: Floats, estimates: Floats) -> Floats | None:
        distances: Floats | None = self.estimator.estimate(windows, estimates)
        return distances

    def least_deviations(self, sample: SampledRows, fused: Floats) -> Floats | None:
        """Return the `least_deviations` of sparse columns, if the method allows for those."""
        return None

    def emphasis(self, store: FusedStore, geometry: Geometry, threshold: float) -> Emphasis | None:
        """Return the `emphasis` on a hidden group, if the method finds those."""
        return None

    def clean_quantiles(
        self, store: FusedStore, geometry: Geometry, scorer: Ellipsoid
    ) -> CleanQuantiles | None:
        """Return the quantiles of the clean rows' distances, if ranked samples tell them."""
        return None

    def baseline(self, store: FusedStore) -> dict[str, Any]:
        calibrated = self._calibrate(store)
        fields = self.report_for_scoring(store.fused, calibrated) | calibrated.fields
        if self.keeps_missing:
            fields["completeness"] = self.completeness(store.estimates)
        return fields

    def model(self, store: FusedStore) -> dict[str, Any]:
        calibrated = self._calibrate(store)
        fields = self.report(store.fused, calibrated) | calibrated.fields
        find_arrivals = partial(self._arrivals, store, calibrated)
        self.review(
            store.estimates, fields, calibrated.scorer, calibrated.deviations, find_arrivals
        )
        return fields

    def _calibrate(self, store: FusedStore) -> CalibratedSpread:
        """Take steps 1 to 5."""
        location = store.fused[self.location]
        widened = take_in_drift(self, store.estimates, store.fused, store.kept)
        rank = widened.scorer.rank

        rows = self._familiar_rows(store.estimates, widened.familiar)
        absent = self.absent(store.estimates)
        present = self._every_column if absent is None else ~absent
        if self.by_cell:  # bad cells will count as missing, even if missing cells are not kept
            absent = ~present
        sample = SampledRows(rows, absent)

        spread, scorer = _with_rounding(sample, location, widened.spread, widened.scorer)
        geometry = Geometry(location, spread, self.least_deviations(sample, store.fused))
        if geometry.least_deviations is not None:
            scorer = geometry.scorer()
        if self.by_cell:  # most rows may hold a bad cell, and calibration resists only half
            bad = scorer.conditional().bad_cells(sample.rows, tuning.SAMPLE_CUT)
            sample = SampledRows(np.where(bad, np.nan, sample.rows), absent)

        stretch, threshold = self._find_threshold(store, sample, scorer, geometry, max(rank, 1))
        geometry = geometry._replace(stretch=stretch)
        emphasis = self.emphasis(store, geometry, threshold)
        if emphasis is not None:
            geometry = geometry._replace(emphasis=emphasis.weights)
            threshold = emphasis.threshold
        if stretch is not None or emphasis is not None:
            scorer = geometry.scorer()

        fields = geometry.fields() | sample.fields(scorer, threshold, self.sensitivity)
        deviations = _deviations(spread)
        return CalibratedSpread(spread, deviations, rank, present, widened.familiar, scorer, fields)

    def _find_threshold(
        self,
        store: FusedStore,
        sample: SampledRows,
        scorer: Ellipsoid,
        geometry: Geometry,
        rank: int,
    ) -> Stretched:
        """Take steps 4 and 5."""
        deviations = _deviations(geometry.spread)
        if geometry.least_deviations is not None:
            deviations = np.maximum(deviations, geometry.least_deviations)
        freedom = self.freedom(sample, scorer, geometry.location, geometry.spread, rank)
        sample.settle(scorer, freedom, self.sensitivity)
        distances = sample.distances(scorer)

        fitted_rows = int(np.count_nonzero(store.kept)) * self.window
        normal = normal_threshold(freedom, fitted_rows, self.sensitivity)
        normal *= math.sqrt(rank / freedom)
        step = grid_step(sample.rows, deviations)

        # On a coarse grid the distances come in lumps, between which no quantile can be found.
        clean = self.clean_quantiles(store, geometry, scorer) if step <= 1 else None
        if clean is None:
            threshold = calibrate(distances.copy(), freedom, self.sensitivity, normal, step)
        else:
            threshold = calibrate_on(clean, freedom, self.sensitivity, normal, step)

        def recalibrate(stretch: Floats) -> float:
            stretched_distances = sample.distances(geometry._replace(stretch=stretch).scorer())
            return calibrate(stretched_distances, freedom, self.sensitivity, normal, step)

        thresholds = Thresholds(threshold, normal)
        return even_out(
            sample.rows, distances, geometry.location, deviations, thresholds, recalibrate
        )

    def _familiar_rows(self, estimates: Floats, familiar: Flags) -> Floats:
        """Return sampled rows, as many from each familiar window. A large store gives only some."""
        windows = int(np.count_nonzero(familiar))
        held = (self.sample.stop - self.sample.start) // self.width
        taken = max(1, min(held, tuning.MOST_SAMPLED // windows))
        rows = np.empty((windows, taken * self.width))
        _take_rows(estimates, familiar, self.sample.start, self.width, rows)
        return rows.reshape(-1, self.width)

    def _arrivals(self, store: FusedStore, calibrated: CalibratedSpread) -> list[ArrivedSample]:
        """In a young store that drifts, return a few windows with the scorers that they met.

        The result has since taken the drift in, and would call those rows ordinary.
        """
        estimates = store.estimates
        if not tuning.FLOOD_WINDOWS < len(estimates) <= tuning.NOTE_WINDOWS:
            return []
        within = self.deviations_within(store.fused)
        if not np.count_nonzero(calibrated.deviations / tuning.LAG_FROM > within):
            return []

        windows = np.flatnonzero(calibrated.familiar)[1:]
        stride = math.ceil(len(windows) / tuning.FLOOD_RUN)
        arrivals = []
        for window in windows[::stride].tolist():
            earlier = estimates[:window]
            familiar = calibrated.familiar[:window]
            fused_then = store.fused.copy()
            location_then = fused_then[self.location]
            average(earlier, familiar, self.location.start, location_then)
            spread_then = self.spread(fused_then, earlier, familiar)

            fields = calibrated.fields
            if self.keeps_missing:
                fields = fields | {"completeness": self.completeness(earlier)}
            rows = estimates[window, self.sample].reshape(-1, self.width)
            arrivals.append(ArrivedSample(ellipsoid_of(fields, location_then, spread_then), rows))
        return arrivals


def read_location(fields: Mapping[str, Any]) -> Floats:
    """Read a result's `location`, which must fit its `columns` if it names them."""
    width = len(fields["columns"]) if "columns" in fields else None
    return array_field(fields, "location", width)


def ellipsoid_of(fields: Mapping[str, Any], location: Floats, spread: Floats) -> Scorer:
    """Build the scorer of a result with this location and spread."""
    return for_fields(Geometry.from_fields(location, spread, fields).scorer(), fields)


def flat_notes(columns: tuple[str, ...], flat: Flags) -> list[str]:
    """Note the columns without spread."""
    if not np.count_nonzero(flat):
        return []
    cause = "no spread, since most rows of a window hold one value, and any other is an outlier"
    names = [columns[j] for j in np.flatnonzero(flat)]
    return [f"{cause}: {listed(names)}"]


def _with_rounding(
    sample: SampledRows, location: Floats, spread: Floats, scorer: Ellipsoid
) -> tuple[Floats, Ellipsoid]:
    """Return the spread and its scorer, with an allowance for rounding if the sample needs one."""
    thin = scorer.thin_columns()
    if not len(thin):
        return spread, scorer

    deviations = np.sqrt(spread[thin, thin])
    rounded = spread.copy()
    rounded[thin, thin] *= 1 + rounding_variance(sample.rows[:, thin], deviations)
    lenient = Ellipsoid(location, rounded)
    if is_borne_out(sample.distances(scorer), sample.distances(lenient), scorer.rank):
        return rounded, lenient
    return spread, scorer


def _deviations(spread: Floats) -> Floats:
    return spread if spread.ndim == 1 else np.sqrt(spread.diagonal())


@kernel
def _take_rows(estimates: Floats, chosen: Flags, sample_at: int, width: int, taken: Floats) -> None:
    """Fill each row of `taken` with evenly spaced rows of one chosen window's sample.

    They begin further on from window to window, so that no part of the samples is favoured.
    """
    held = (estimates.shape[1] - sample_at) // width
    count = taken.shape[1] // width
    done = 0
    for w in range(len(chosen)):
        if chosen[w]:
            for i in range(count):
                row = (i * held + done % held) // count
                for j in range(width):
                    taken[done, i * width + j] = estimates[w, sample_at + row * width + j]
            done += 1
