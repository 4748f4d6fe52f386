"""The location task: a robust centre, each column on its own. It suits any number of columns.

`scale` is a column's robust standard deviation within a window, with the drift between windows
added. A row's distance is the length of its offsets from `location`, in those units.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.estimators.location.marginal import FAR, location_layout
from rfm_stream.estimators.registry import descriptions
from rfm_stream.estimators.selection import select
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.cell_counts import freedom_if_complete
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.scoring.threshold.sample import SampledRows
from rfm_stream.tasks.averaged import AveragedTask
from rfm_stream.tasks.base import Method, Scorer
from rfm_stream.tasks.centred import (
    CalibratedSpread,
    CentredMethod,
    ellipsoid_of,
    flat_notes,
    read_location,
)
from rfm_stream.tasks.sampled import EntryColumns

# Standard errors on n normal rows, in standard deviations and times sqrt(n).
_MEDIAN_ERROR = 1.26
_SCALE_ERROR = 0.95

_STEP_WINDOWS = 48  # about so many are looked at to find the step of a column of counts
_FREEDOM_ROWS = 1024  # and at most so many rows to find how correlated the columns are
_FREEDOM_PARTNERS = 8  # with which each of those rows is paired


@dataclass(frozen=True, kw_only=True)
class Location(AveragedTask):
    """The median or the shorth of each column.

    Parameters
    ----------
    estimator
        "median", or "shorth", which is noisier but is not moved by outliers on one side.
    fusion
        "reweighted" averages the windows that agree. "deepest" and "deepest40" are the paper's.
    sensitivity
        The share of clean rows that may be flagged.
    missing
        "reject" skips a row with NaN. "keep" uses its other cells.

    Examples
    --------
    >>> from rfm_stream import Fusion, Location
    >>> fusion = Fusion(Location(), window=12)
    >>> fusion.update(9 * [2.5] + [3, 7, 40])
    >>> fusion.result().location
    array([2.5])
    """

    name: ClassVar[str] = "location"
    estimators: ClassVar[Mapping[str, str]] = descriptions(name)

    estimator: str = "median"

    def bind(self, columns: tuple[str, ...], window: int) -> Method:
        if window < 1:
            raise SettingsError(f"a window of {window} rows is too small: it needs at least 1")
        return _LocationMethod(self, columns, window)

    @classmethod
    def scorer(cls, fields: Mapping[str, Any]) -> Scorer:
        location = read_location(fields)
        return ellipsoid_of(fields, location, array_field(fields, "scale", len(location)))


class _LocationMethod(CentredMethod):
    """Windows are compared by their locations and their scales."""

    def __init__(self, task: Location, columns: tuple[str, ...], window: int) -> None:
        width = len(columns)
        self.layout = location_layout(width)
        super().__init__(task, columns, window, self.layout)
        self.result_size = 6 * width + 16

        self.owners = 2 * [(name,) for name in columns]
        self.sources = np.arange(self.fused_size)
        self.entry_columns = EntryColumns(self.sources % width, self.sources % width)

        self._scale_error = _SCALE_ERROR / math.sqrt(window)
        self._location_error = _MEDIAN_ERROR / math.sqrt(window)
        if hasattr(self.estimator, "sampling_error"):
            self._location_error = self.estimator.sampling_error(window)

    def estimate_incomplete(self, window: Floats, estimate: Floats) -> None:
        """Estimate each column alone, from the cells that it has."""
        one = location_layout(1)
        by_column = np.zeros((self.width, one.end))
        for j, column in enumerate(window.T):
            values = column[~np.isnan(column)]
            if len(values):
                self.estimator.estimate(values.reshape(1, -1, 1), by_column[j : j + 1])

        location = by_column[:, one.location.start]
        scale = by_column[:, one.scale.start]
        is_far = np.abs(window / FAR - location / FAR) > scale  # divided first, lest it overflow
        estimate[self.layout.location] = location
        estimate[self.layout.scale] = scale
        estimate[self.layout.trimmed] = is_far.any(axis=1).mean()

    def describe(self, estimates: Floats) -> tuple[Floats, Floats]:
        coordinates = estimates[:, : self.fused_size].T.copy()
        noise = np.empty(len(coordinates))
        _sampling_noise(coordinates, self._location_error, self._scale_error, noise)
        _allow_for_steps(estimates, self.sample.start, self.window, coordinates, noise)
        return coordinates, noise

    def deviations_within(self, fused: Floats) -> Floats:
        return fused[self.layout.scale]

    def are_narrow(self, estimates: Floats, spread: Floats, scorer: Ellipsoid) -> Flags:
        return np.all(estimates[:, self.layout.scale] / 2 <= spread, axis=1)

    def spread(self, fused: Floats, estimates: Floats, chosen: Flags) -> Floats:
        scale = fused[self.layout.scale].copy()
        _add_drift(estimates, chosen, fused[self.location], scale)
        return scale

    def freedom(
        self, sample: SampledRows, scorer: Ellipsoid, location: Floats, spread: Floats, rank: int
    ) -> int:
        rows = sample.filled(scorer)
        freedom = _effective_columns(rows, sample.distances(scorer), location, spread)
        present = sample.present(spread > 0)
        if present < 1:
            freedom = freedom_if_complete(freedom, rank, present)
        return max(1, min(rank, round(freedom)))

    def report(self, fused: Floats, calibrated: CalibratedSpread) -> dict[str, Any]:
        notes = flat_notes(self.names, calibrated.present & (calibrated.spread == 0))
        return {"location": fused[self.location], "scale": calibrated.spread, "notes": notes}


@kernel
def _sampling_noise(
    coordinates: Floats, location_error: float, scale_error: float, noise: Floats
) -> None:
    """Fill in the sampling error of each location and each scale, from the typical scale."""
    width = len(coordinates) // 2
    scales = coordinates[width:]
    count = coordinates.shape[1]
    scratch = np.empty(count)
    for j in range(width):
        typical_scale = select(scales[j], count // 2, scratch)
        noise[j] = typical_scale * location_error
        noise[width + j] = typical_scale * scale_error


@kernel
def _allow_for_steps(
    estimates: Floats, sample_at: int, window: int, coordinates: Floats, noise: Floats
) -> None:
    """Raise the noise of columns of counts, whose estimates move in steps.

    A median of counts hops between two values if about half of the rows lie on either side. The
    step is the least gap between sampled values, which is next to nothing in a smooth column.
    """
    width = len(coordinates) // 2
    locations = coordinates[:width]
    scales = coordinates[width:]
    count = len(estimates)
    scratch = np.empty(count)

    for j in range(width):
        middle = select(locations[j], count // 2, scratch)
        step = math.inf
        cells = 0
        below = 0
        up_to = 0
        for w in range(0, count, count // _STEP_WINDOWS + 1):
            values = estimates[w, sample_at + j :: width]
            for i in range(len(values)):
                gap = abs(values[i] - values[i - 1])  # the first value is paired with the last
                step = gap if 0.0 < gap < step else step
                cells += not math.isnan(values[i])  # without branches, which are hard to predict
                below += values[i] < middle
                up_to += values[i] <= middle

        if cells > 0 and step <= 2.5 * select(scales[j], count // 2, scratch):
            off_half = min(abs(below / cells - 0.5), abs(up_to / cells - 0.5))
            may_hop = off_half < 1.75 / math.sqrt(window) + 1.5 / math.sqrt(cells)
            noise[j] = max(noise[j], step / 2 if may_hop else 0.0)
            noise[width + j] = max(noise[width + j], step / 8)


@kernel
def _effective_columns(sample: Floats, distances: Floats, location: Floats, scale: Floats) -> float:
    """Return Satterthwaite's tr(R)^2 / tr(R^2): correlated columns count as fewer independent ones.

    tr(R) is the mean squared length of a scaled row, and tr(R^2) the mean squared product of two.
    So no matrix is needed.
    """
    count = len(sample)
    width = len(scale)
    near = min(2.75 * select(distances, count // 2, np.empty(count)), 1e30)
    scaled = np.empty((min(count, _FREEDOM_ROWS), width))
    used = 0
    for i in range(0, count, count // _FREEDOM_ROWS + 1):
        if distances[i] <= near:
            for j in range(width):
                scaled[used, j] = (sample[i, j] - location[j]) / scale[j] if scale[j] > 0.0 else 0.0
            used += 1

    squared_lengths = 0.0
    squared_products = 0.0
    partners = min(_FREEDOM_PARTNERS, used - 1)
    for i in range(used):
        for partner in range(partners + 1):  # the first is the row itself
            other = (i + partner * used // (partners + 1)) % used
            product = 0.0
            for j in range(width):
                product += scaled[i, j] * scaled[other, j]
            if partner == 0:
                squared_lengths += product
            else:
                squared_products += product * product

    effective = squared_lengths * squared_lengths * partners / (squared_products * used)
    return effective if effective < width else float(width)


@kernel
def _add_drift(estimates: Floats, chosen: Flags, location: Floats, scale: Floats) -> None:
    """Widen each scale by how far the chosen windows' locations lie from `location`."""
    for j in range(len(location)):
        squares = 0.0
        count = 0
        for i in range(len(chosen)):
            if chosen[i]:
                squares += min(abs(estimates[i, j] - location[j]), 1e150) ** 2
                count += 1
        drift = math.sqrt(min(squares, 1e308) / count)
        scale[j] = math.hypot(scale[j], drift)
