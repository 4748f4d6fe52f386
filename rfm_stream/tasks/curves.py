"""The curves task: the mean curve, the covariance operator and its principal components.

Curves are scored against the fused covariance plus the drift of the agreeing windows' means.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.estimators.curves.operator import FULL_LENGTH, OperatorLayout
from rfm_stream.estimators.gaps.curves import complete_curves
from rfm_stream.estimators.gaps.scaled import never_together
from rfm_stream.estimators.registry import descriptions
from rfm_stream.estimators.scatter.layout import triangle_cells
from rfm_stream.scoring.cells import for_fields
from rfm_stream.scoring.functional import Metric
from rfm_stream.scoring.notes import listed
from rfm_stream.scoring.spectra import (
    DENSE_LENGTH,
    FusedOperator,
    Spectrum,
    dense_spectra,
    factored_spectra,
    point_weights,
)
from rfm_stream.scoring.threshold.calibration import calibrate, least_threshold, normal_threshold
from rfm_stream.scoring.threshold.sample import SampledRows
from rfm_stream.scoring.threshold.tails import Thresholds, even_out
from rfm_stream.tasks.averaged import (
    AveragedMethod,
    AveragedTask,
    DepthPart,
    FusedStore,
    estimator_module,
)
from rfm_stream.tasks.base import Method, Scorer
from rfm_stream.tasks.sampled import NO_COLUMN, EntryColumns
from rfm_stream.tasks.shapes import (
    checked_curve_length,
    checked_grid,
    checked_trim,
    few_rows,
    point_names,
    unit_notes,
    upper_median,
)

_LEAST_WINDOW = 5
_AMPLE = 1000  # sampled curves that set a threshold without help
_MOST_DRIFTS = 64  # windows that stand for the drift of a long mean curve
# Neighbouring points move together, so a window's errors add up far more than independent ones.
_NOISE = 2.0


@dataclass(frozen=True, kw_only=True)
class Curves(AveragedTask):
    """Each row is a curve; with `curve_length`, so is each run of that many single values.

    Parameters
    ----------
    estimator
        "reweighted" takes back the clean curves that it trimmed. "trimmed" is the paper's.
    trim
        The share of a window that the estimator resists: by default 0.5, or 0.25 for "trimmed".
    curve_length
        Fold a series of single values into curves of this length.
    grid
        Where the points lie, rising. The components are then those of the covariance operator,
        however unevenly the points are spaced.
    fusion
        "reweighted" averages the windows that agree. "deepest" and "deepest40" are the paper's.
    sensitivity
        The share of clean rows that may be flagged.
    missing
        "reject" skips a row with NaN. "keep" uses its other cells.

    Examples
    --------
    >>> from rfm_stream import Curves, Fusion
    >>> from rfm_stream.simulation import simulate
    >>> fusion = Fusion(Curves())
    >>> for sample in simulate("curves", 20_000, outliers=0.4):
    ...     fusion.update(sample.rows)
    >>> fusion.result().eigenvalues[:2].round()
    array([19.,  2.])
    """

    name: ClassVar[str] = "curves"
    estimators: ClassVar[Mapping[str, str]] = descriptions(name)
    changeable: ClassVar[frozenset[str]] = AveragedTask.changeable | {"grid"}

    estimator: str = "reweighted"
    trim: float | None = None
    curve_length: int | None = None
    grid: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        default_trim = estimator_module(self.name, self.estimator).DEFAULT_TRIM
        trim = default_trim if self.trim is None else self.trim
        vars(self).update(  # so that a stored job shows the trim that shaped it
            trim=checked_trim("--trim", trim, default_trim),
            curve_length=checked_curve_length(self.curve_length),
            grid=checked_grid(self.grid),
        )

    def bind(self, columns: tuple[str, ...], window: int) -> Method:
        if window < _LEAST_WINDOW:
            raise SettingsError(
                f"a window of {window} curves is too small: it needs at least {_LEAST_WINDOW}, "
                "and 100 or more is better"
            )
        names = point_names(columns, self.curve_length)
        if self.grid is not None and len(self.grid) != len(names):
            raise SettingsError(f"the grid has {len(self.grid)} points, and a curve {len(names)}")
        return _CurvesMethod(self, names, window)

    @classmethod
    def scorer(cls, fields: Mapping[str, Any]) -> Scorer:
        return for_fields(Metric.from_fields(fields), fields)


class _CurvesMethod(AveragedMethod):
    """Windows are compared by their means, deviations, and mean correlations at a few lags."""

    task: Curves
    centre_field = "mean"

    def __init__(self, task: Curves, names: tuple[str, ...], window: int) -> None:
        length = len(names)
        layout = OperatorLayout(length)
        super().__init__(task, names, window, layout.end, few_rows(length))
        self.task = task
        self.layout = layout
        self.trimmed_at = layout.trimmed
        self.fused_size = layout.triangle.stop  # factors are not averaged entry by entry

        after_mean = slice(layout.mean.stop, self.fused_size)
        self.parts = [
            DepthPart(compared=layout.mean, averaged=layout.mean),
            DepthPart(compared=layout.triangle, averaged=after_mean, order=layout.order),
        ]

        published_curves = 2 * min(length, tuning.COMPONENTS) + 4 + (task.grid is not None)
        if length <= DENSE_LENGTH:
            published_curves += length  # the rows of the covariance
        self.result_size = (length + 1) * (published_curves + 2) + 16

        order = layout.order
        self._lags = sorted({lag for lag in (1, order // 4, order // 2) if 0 < lag < order})
        self.owners = 2 * [(name,) for name in names] + [()] * len(self._lags)
        # The correlations count as known, so their source is a float that describes no column.
        lag_sources = np.full(len(self._lags), layout.trimmed)
        self.sources = np.append(np.arange(layout.variances.stop), lag_sources)

        cells = layout.triangle.start + triangle_cells(order)
        self._diagonal = cells.diagonal().copy()
        if not layout.low_rank:
            self.cells = cells
        self.entry_columns = _entry_columns(layout)

    def estimate_complete(self, windows: Floats, estimates: Floats) -> None:
        estimate = self.estimator.estimate
        if self.task.curve_length:
            estimate = getattr(self.estimator, "estimate_days", estimate)
        estimate(windows, self.task.trim, estimates)

    def estimate_incomplete(self, window: Floats, estimate: Floats) -> None:
        self.estimate_complete(complete_curves(window)[None], estimate[None])
        if not self.layout.low_rank:
            triangle = estimate[self.layout.triangle]
            triangle[never_together(np.isnan(window))] = np.nan

    def describe(self, estimates: Floats) -> tuple[Floats, Floats]:
        layout = self.layout
        coordinates = np.empty((len(self.owners), len(estimates)))
        # The means and the deviations have the places that they have in an estimate.
        coordinates[layout.mean] = estimates[:, layout.mean].T
        deviations = coordinates[layout.variances]
        np.sqrt(estimates[:, layout.variances].T, out=deviations)

        correlations = coordinates[layout.variances.stop :]
        roots = np.sqrt(estimates[:, self._diagonal])
        for row, lag in enumerate(self._lags):
            products = np.maximum(roots[:, lag:] * roots[:, :-lag], 1e-300)
            covariances = estimates[:, self._diagonal[lag:] - lag]
            # The limit is for entries that stand in for unknown ones, and need not fit the rest.
            covariances = np.clip(covariances, -2 * products, 2 * products)
            correlations[row] = (covariances / products).mean(axis=1)

        typical = upper_median(deviations.T)
        spreads = np.concatenate([typical, typical, np.full(len(self._lags), 0.5)])
        return coordinates, spreads * (_NOISE / math.sqrt(self.window))

    def model(self, store: FusedStore) -> dict[str, Any]:
        layout = self.layout
        mean = store.fused[layout.mean].copy()
        variance = store.fused[layout.variances].copy()
        drift = self._drift(store, mean)
        scale = np.sqrt(variance + (drift**2).sum(axis=0))

        fields: dict[str, Any] = {"mean": mean, "variance": variance}
        if self.task.grid is not None:
            fields["grid"] = np.array(self.task.grid)
        weights = point_weights(fields.get("grid"), layout.length)
        operator = FusedOperator(layout, store.fused, store.estimates, np.flatnonzero(store.chosen))
        if layout.length <= DENSE_LENGTH:
            fields["covariance"] = operator.dense()
            spectra = dense_spectra(fields["covariance"], drift, scale, weights)
        else:
            spectra = factored_spectra(operator, drift, scale, weights)
        fields["eigenvalues"] = spectra.covariance.values[: tuning.COMPONENTS]
        fields["components"] = spectra.covariance.vectors[: tuning.COMPONENTS]

        curves = int(np.count_nonzero(store.kept)) * self.window
        absent = self.absent(store.estimates)
        sample = SampledRows(self.sampled_rows(store.estimates, store.kept), absent)
        metric, threshold = self._calibrate(mean, scale, spectra.correlations, curves, sample)
        fields["metric"] = metric.fields()
        fields |= sample.fields(metric, threshold, self.sensitivity)

        fields["notes"] = self._notes(variance, spectra.correlations.rank, curves, absent)
        self.review(store.estimates, fields, metric, scale)
        return fields

    def _drift(self, store: FusedStore, mean: Floats) -> Floats:
        """Return D, such that D'D is the covariance of the kept windows' means about `mean`."""
        means = store.estimates[store.kept, self.layout.mean]
        if self.layout.length > DENSE_LENGTH:
            means = means[:: math.ceil(len(means) / _MOST_DRIFTS)]
        half_offsets = np.clip(means / 2 - mean / 2, -1e148, 1e148)  # halves cannot overflow
        return half_offsets * (2 / math.sqrt(len(means)))

    def _calibrate(
        self, mean: Floats, scale: Floats, correlations: Spectrum, curves: int, sample: SampledRows
    ) -> tuple[Metric, float]:
        """Return the metric, with any long-tailed points stretched, and its threshold."""
        metric, freedom = Metric.fit(mean, scale, correlations, curves, sample)
        sample.settle(metric, freedom, self.sensitivity)
        distances = sample.distances(metric)
        thresholds = self._thresholds(distances.copy(), freedom, curves)

        def stretched_metric(stretch: Floats) -> Metric:
            stretched, _ = Metric.fit(mean, scale * stretch, correlations, curves, sample)
            return stretched

        def recalibrate(stretch: Floats) -> float:
            stretched_distances = sample.distances(stretched_metric(stretch))
            return self._thresholds(stretched_distances, freedom, curves).calibrated

        stretch, threshold = even_out(sample.rows, distances, mean, scale, thresholds, recalibrate)
        if stretch is not None:
            metric = stretched_metric(stretch)
        return metric, threshold

    def _thresholds(self, distances: Floats, freedom: int, curves: int) -> Thresholds:
        """Calibrate a threshold on these distances, which get sorted."""
        sensitivity = self.sensitivity
        normal = normal_threshold(freedom, max(curves, 3 * freedom), sensitivity)
        if self.task.estimator == "trimmed":  # it shrinks, so theory gives only a lower bound
            fitted = calibrate(distances, freedom, sensitivity)
            least = least_threshold(distances, freedom, sensitivity)
            return Thresholds(max(normal, fitted, least), normal)

        # Factors blur the residual, so with them theory is only a help for a small sample.
        trusts_theory = not self.layout.low_rank or len(distances) < _AMPLE
        expected = normal if trusts_theory else None
        return Thresholds(calibrate(distances, freedom, sensitivity, expected), normal)

    def _notes(self, variances: Floats, rank: int, curves: int, absent: Flags | None) -> list[str]:
        is_flat = variances == 0
        if absent is not None:
            is_flat &= ~absent
        flat = [self.names[point] for point in np.flatnonzero(is_flat)]

        notes = []
        if flat:
            notes.append(f"variance 0, since the curves kept hold one value: {listed(flat)}")
        if rank < np.count_nonzero(variances) <= min(curves // 2, FULL_LENGTH):
            notes.append(f"the covariance is singular, of rank {rank}: some points fix the rest")
        if self.task.estimator == "trimmed":
            notes += unit_notes(np.sqrt(variances), self.names)
        return notes


def _entry_columns(layout: OperatorLayout) -> EntryColumns:
    """Say which points each fused float describes."""
    first = np.full(layout.triangle.stop, NO_COLUMN)
    first[layout.mean] = np.arange(layout.length)
    first[layout.variances] = np.arange(layout.length)
    second = first.copy()

    # A long curve's triangle is of stretches, which no single point's absence takes away.
    if not layout.low_rank:
        later, earlier = np.tril_indices(layout.length)
        first[layout.triangle] = later
        second[layout.triangle] = earlier
    return EntryColumns(first, second)
