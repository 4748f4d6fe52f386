"""The curves task: the mean curve, the covariance operator and its principal components.

An estimate is laid out as estimators/curves/operator.py says, and ends in a few sampled curves.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.estimators.curves.operator import FULL_LENGTH, OperatorLayout
from rfm_stream.estimators.gaps.curves import complete_curves
from rfm_stream.estimators.gaps.scaled import never_together
from rfm_stream.estimators.registry import descriptions, estimators_of
from rfm_stream.fusion.covariance import triangle_cells
from rfm_stream.scoring.calibration import calibrate, least_threshold, normal_threshold
from rfm_stream.scoring.cells import SampledRows, for_fields
from rfm_stream.scoring.functional import (
    DENSE_LENGTH,
    Metric,
    dense_covariance,
    dense_spectra,
    factored_spectra,
)
from rfm_stream.scoring.notes import listed
from rfm_stream.scoring.tails import even_out
from rfm_stream.tasks.base import Method, Scorer
from rfm_stream.tasks.centred import CentredTask
from rfm_stream.tasks.fuser import AveragedMethod, DepthPart
from rfm_stream.tasks.shapes import (
    checked_curve_length,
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
class Curves(CentredTask):
    """Each row is a curve; with `curve_length`, so is each run of that many single values.

    Parameters
    ----------
    estimator
        "reweighted" takes back the clean curves that it trimmed. "trimmed" is the paper's.
    trim
        The share of a window that the estimator resists: by default 0.5, or 0.25 for "trimmed".
    curve_length
        Fold a series of single values into curves of this length.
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

    estimator: str = "reweighted"
    trim: float | None = None
    curve_length: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        default = estimators_of(self.name)[self.estimator].load().DEFAULT_TRIM
        vars(self).update(  # so that a stored job shows the trim that shaped it
            trim=checked_trim("--trim", default if self.trim is None else self.trim, default),
            curve_length=checked_curve_length(self.curve_length),
        )

    def bind(self, columns: tuple[str, ...], window: int) -> Method:
        if window < _LEAST_WINDOW:
            raise SettingsError(
                f"a window of {window} curves is too small: it needs at least {_LEAST_WINDOW}, "
                "and 100 or more is better"
            )
        return _CurvesMethod(self, point_names(columns, self.curve_length), window)

    @classmethod
    def scorer(cls, fields: Mapping[str, Any]) -> Scorer:
        return for_fields(Metric.from_fields(fields), fields)


class _CurvesMethod(AveragedMethod):
    def __init__(self, task: Curves, names: tuple[str, ...], window: int) -> None:
        length = len(names)
        self.layout = layout = OperatorLayout(length)
        super().__init__(task, names, window, layout.end, few_rows(length))
        self.trimmed_at, self.fused_size = layout.trimmed, layout.triangle.stop
        rest = DepthPart(layout.triangle, slice(length, self.fused_size), layout.order)
        self.parts = [DepthPart(layout.mean, layout.mean), rest]
        published = (
            2 * min(length, tuning.COMPONENTS) + 3 + (length if length <= DENSE_LENGTH else 0)
        )
        self.result_size = (length + 1) * (published + 2) + 16
        order = self.layout.order
        self.lags = sorted({lag for lag in (1, order // 4, order // 2) if 0 < lag < order})
        self.owners = 2 * [(name,) for name in names] + [()] * len(self.lags)
        rows = np.arange(order)
        self.diagonal = self.layout.triangle.start + rows * (rows + 3) // 2
        # A long curve's triangle is of stretches, which no single point's absence takes away.
        self.sources = np.append(np.arange(2 * length), [layout.trimmed] * len(self.lags)).astype(
            int
        )
        first, second = (np.full(self.fused_size, -1) for _ in range(2))
        first[: 2 * length] = second[: 2 * length] = np.arange(2 * length) % length
        if not layout.low_rank:
            first[layout.triangle], second[layout.triangle] = np.tril_indices(length)
            self.cells = layout.triangle.start + triangle_cells(length)
        self.described = first, second

    def estimate_complete(self, windows: Floats, estimates: Floats) -> None:
        self.estimator.estimate(windows, self.task.trim, estimates)

    def estimate_incomplete(self, window: Floats, estimate: Floats) -> None:
        self.estimate_complete(complete_curves(window)[None], estimate[None])
        if not self.layout.low_rank:
            estimate[self.layout.triangle][never_together(np.isnan(window))] = np.nan

    def describe(self, estimates: Floats) -> tuple[Floats, Floats]:
        """Windows are compared by their mean, deviations, and mean correlation at a few lags."""
        length = self.layout.length
        coordinates = np.empty((len(self.owners), len(estimates)))
        coordinates[: 2 * length] = estimates[:, : 2 * length].T
        deviations = np.sqrt(coordinates[length : 2 * length], out=coordinates[length : 2 * length])
        roots = np.sqrt(estimates[:, self.diagonal])
        for row, lag in enumerate(self.lags, 2 * length):
            products = np.maximum(roots[:, lag:] * roots[:, :-lag], 1e-300)
            # The limit is for entries that stand in for unknown ones, and need not fit the rest.
            covariances = np.clip(
                estimates[:, self.diagonal[lag:] - lag], -2 * products, 2 * products
            )
            coordinates[row] = (covariances / products).mean(axis=1)
        typical = upper_median(deviations.T)
        spreads = np.concatenate([typical, typical, np.full(len(self.lags), 0.5)])
        return coordinates, spreads * (_NOISE / math.sqrt(self.window))

    def threshold(self, distances: Floats, freedom: int, curves: int) -> tuple[float, float]:
        """As calibrated, and as theory gives it for normal curves."""
        sensitivity = float(self.task.sensitivity)
        theory = normal_threshold(freedom, max(curves, 3 * freedom), sensitivity)
        if self.task.estimator == "trimmed":  # it shrinks, so theory gives only a lower bound
            fitted = calibrate(distances, freedom, sensitivity)
            return max(theory, fitted, least_threshold(distances, freedom, sensitivity)), theory
        trusted = not self.layout.low_rank or len(distances) < _AMPLE  # factors blur the residual
        return calibrate(distances, freedom, sensitivity, theory if trusted else None), theory

    def model(self, estimates: Floats, fused: Floats, kept: Flags, chosen: Flags) -> dict[str, Any]:
        """Curves are scored against the covariance plus the drift of the agreeing means."""
        layout = self.layout
        mean, windows = fused[layout.mean].copy(), np.flatnonzero(chosen)
        means = estimates[kept, layout.mean]
        curves = len(means) * self.window
        if layout.length > DENSE_LENGTH:
            means = means[:: math.ceil(len(means) / _MOST_DRIFTS)]
        drift = np.clip(means / 2 - mean / 2, -1e148, 1e148) * (2 / math.sqrt(len(means)))
        scale = np.sqrt(fused[layout.variances] + (drift**2).sum(axis=0))
        fields: dict[str, Any] = {"mean": mean, "variance": fused[layout.variances].copy()}
        if layout.length <= DENSE_LENGTH:
            fields["covariance"] = dense_covariance(layout, fused, estimates, windows)
            own, spread = dense_spectra(fields["covariance"], drift, scale)
        else:
            own, spread = factored_spectra(layout, fused, estimates, windows, drift, scale)
        absent = self.absent(estimates)
        sample = SampledRows(self.sampled_rows(estimates, kept), absent)
        metric, freedom = Metric.fit(mean, scale, spread, curves, sample)
        sample.settle(metric, freedom, self.sensitivity)
        distances = sample.distances(metric)

        def stretched(factors: Floats) -> Metric:
            return Metric.fit(mean, scale * factors, spread, curves, sample)[0]

        def recalibrate(factors: Floats) -> float:
            return self.threshold(sample.distances(stretched(factors)), freedom, curves)[0]

        limits = self.threshold(distances.copy(), freedom, curves)
        factors, threshold = even_out(sample.rows, distances, mean, scale, limits, recalibrate)
        metric = metric if factors is None else stretched(factors)
        fields |= {
            "eigenvalues": own.values[: tuning.COMPONENTS],
            "components": own.vectors[: tuning.COMPONENTS],
            "metric": metric.fields(),
            **sample.fields(metric, threshold, self.sensitivity),
            "notes": self._notes(fields["variance"], spread.rank, curves, absent),
        }
        return self.review(estimates, fields, metric, scale)

    def _notes(self, variances: Floats, rank: int, curves: int, absent: Flags | None) -> list[str]:
        names, notes = self.names, []
        still = variances == 0
        if flat := [
            names[at] for at in np.flatnonzero(still if absent is None else still & ~absent)
        ]:
            notes.append(f"variance 0, since the curves kept hold one value: {listed(flat)}")
        if rank < np.count_nonzero(variances) <= min(curves // 2, FULL_LENGTH):
            notes.append(f"the covariance is singular, of rank {rank}: some points fix the rest")
        if self.task.estimator == "trimmed":
            notes += unit_notes(np.sqrt(variances), names)
        return notes
