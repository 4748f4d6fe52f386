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
from rfm_stream.estimators.location.marginal import FAR
from rfm_stream.estimators.registry import descriptions
from rfm_stream.estimators.selection import select
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.cell_counts import freedom_if_complete
from rfm_stream.scoring.cells import SampledRows
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.tasks.base import Method, Scorer
from rfm_stream.tasks.centred import CentredMethod, CentredTask, ellipsoid_of, flat_notes


@dataclass(frozen=True, kw_only=True)
class Location(CentredTask):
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
        width = len(fields["columns"]) if "columns" in fields else None
        location = array_field(fields, "location", width)
        return ellipsoid_of(fields, location, array_field(fields, "scale", len(location)))


class _LocationMethod(CentredMethod):
    def __init__(self, task: Location, columns: tuple[str, ...], window: int) -> None:
        super().__init__(task, columns, window, len(columns))
        self.result_size = 5 * len(columns) + 16
        self.owners = 2 * [(name,) for name in columns]
        self.sources = np.arange(2 * self.width)
        self.described = self.sources % self.width, self.sources % self.width
        # Sampling errors on normal rows, in standard deviations: of the location, of the scale.
        error = getattr(self.estimator, "sampling_error", lambda rows: 1.26 / math.sqrt(rows))
        self._errors = error(window), 0.95 / math.sqrt(window)

    def estimate_incomplete(self, window: Floats, estimate: Floats) -> None:
        width, own = self.width, np.zeros((self.width, 3))
        for j, column in enumerate(window.T):
            if len(values := column[~np.isnan(column)]):
                self.estimator.estimate(values.reshape(1, -1, 1), own[j : j + 1])
        estimate[: 2 * width] = own[:, :2].T.ravel()
        far = np.abs(window / FAR - own[:, 0] / FAR) > own[:, 1]
        estimate[2 * width] = far.any(axis=1).mean()

    def describe(self, estimates: Floats) -> tuple[Floats, Floats]:
        coordinates = estimates[:, : 2 * self.width].T.copy()
        noise = np.empty(len(coordinates))
        _sampling_noise(coordinates, *self._errors, noise)
        _allow_for_steps(estimates, self.sample_at, self.window, coordinates, noise)
        return coordinates, noise

    def are_narrow(self, estimates: Floats, spread: Floats, scorer: Ellipsoid) -> Flags:
        return np.all(estimates[:, self.width : 2 * self.width] / 2 <= spread, axis=1)

    def spread(self, fused: Floats, estimates: Floats, chosen: Flags) -> Floats:
        scale = fused[self.width :].copy()
        _add_drift(estimates, chosen, fused[: self.width], scale)
        return scale

    def freedom(
        self, sample: SampledRows, scorer: Ellipsoid, fused: Floats, spread: Floats, rank: int
    ) -> int:
        found = _effective_columns(sample.filled(scorer), sample.distances(scorer), fused, spread)
        if (present := sample.present(spread > 0)) < 1:
            found = freedom_if_complete(found, rank, present)
        return max(1, min(rank, round(found)))

    def report(self, fused: Floats, spread: Floats, rank: int, present: Flags) -> dict[str, Any]:
        notes = flat_notes(self.names, present & (spread == 0))
        return {"location": fused[: self.width], "scale": spread, "notes": notes}


@kernel
def _sampling_noise(coordinates: Floats, of_centre: float, of_scale: float, noise: Floats) -> None:
    width, count = len(coordinates) // 2, coordinates.shape[1]
    scratch = np.empty(count)
    for j in range(width):
        typical = select(coordinates[width + j], count // 2, scratch)
        noise[j], noise[width + j] = typical * of_centre, typical * of_scale


@kernel
def _allow_for_steps(
    estimates: Floats, start: int, window: int, coordinates: Floats, noise: Floats
) -> None:
    """A median of counts hops between two values if about half of the rows lie on either side.

    The step is the least gap between sampled values, which is next to nothing in a smooth column.
    """
    width, count = len(coordinates) // 2, len(estimates)
    scratch = np.empty(count)
    for j in range(width):
        sampled = estimates[:: count // 48 + 1, start + j :: width]
        middle, step, below, up_to = select(coordinates[j], count // 2, scratch), math.inf, 0, 0
        size = 0
        for values in sampled:
            for at in range(len(values)):
                gap = abs(values[at] - values[at - 1])
                step = gap if 0.0 < gap < step else step
                size += not math.isnan(values[at])
                below, up_to = below + (values[at] < middle), up_to + (values[at] <= middle)
        if size and step <= 2.5 * select(coordinates[width + j], count // 2, scratch):
            off_half = min(abs(below / size - 0.5), abs(up_to / size - 0.5))
            may_hop = off_half < 1.75 / math.sqrt(window) + 1.5 / math.sqrt(size)
            noise[j] = max(noise[j], step / 2 if may_hop else 0.0)
            noise[width + j] = max(noise[width + j], step / 8)


@kernel
def _effective_columns(sample: Floats, distances: Floats, location: Floats, scale: Floats) -> float:
    """Satterthwaite's tr(R)^2 / tr(R^2): correlated columns count as fewer independent ones.

    tr(R^2) is the mean squared product of two scaled rows, so no matrix is needed.
    """
    count, width = len(sample), len(scale)
    near = 2.75 * select(distances, count // 2, np.empty(count))
    scaled, used = np.empty((min(count, 1024), width)), 0
    for i in range(0, count, count // 1024 + 1):
        if distances[i] <= min(near, 1e30):
            for j in range(width):
                scaled[used, j] = (sample[i, j] - location[j]) / scale[j] if scale[j] > 0.0 else 0.0
            used += 1
    lengths = products = 0.0
    lags = min(8, used - 1)
    for i in range(used):
        for lag in range(lags + 1):
            other, product = (i + lag * used // (lags + 1)) % used, 0.0
            for j in range(width):
                product += scaled[i, j] * scaled[other, j]
            lengths += product if lag == 0 else 0.0
            products += product * product if lag > 0 else 0.0
    effective = lengths * lengths * lags / (products * used)
    return effective if effective < width else float(width)


@kernel
def _add_drift(estimates: Floats, kept: Flags, location: Floats, scale: Floats) -> None:
    for j in range(len(location)):
        squares, count = 0.0, 0
        for i in range(len(kept)):
            if kept[i]:
                squares += min(abs(estimates[i, j] - location[j]), 1e150) ** 2
                count += 1
        scale[j] = math.hypot(scale[j], math.sqrt(min(squares, 1e308) / count))
