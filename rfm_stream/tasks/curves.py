"""The curves task: the mean curve, the covariance operator and its principal components.

An estimate is laid out as estimators/operator.py says, and ends in a few sampled curves. The fuser
keeps nothing but the store, so its fields follow from the stored estimates alone.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.estimators import curves_reweighted, curves_trimmed
from rfm_stream.estimators.operator import FULL_LENGTH, OperatorLayout
from rfm_stream.fusion.consensus import Consensus, find_consensus
from rfm_stream.fusion.depth import Depths
from rfm_stream.fusion.rules import average, choose_deepest
from rfm_stream.fusion.store import Store
from rfm_stream.fusion.verdicts import find_shift, newest_verdict
from rfm_stream.scoring.calibration import calibrate, normal_threshold
from rfm_stream.scoring.functional import (
    COMPONENTS,
    DENSE_LENGTH,
    Metric,
    dense_covariance,
    dense_spectra,
    factored_spectra,
)
from rfm_stream.scoring.tails import even_out
from rfm_stream.tasks.base import Method, Scorer
from rfm_stream.tasks.centred import CentredTask, listed
from rfm_stream.tasks.shapes import (
    RowSampler,
    checked_curve_length,
    checked_trim,
    least_threshold,
    point_names,
    unit_notes,
    upper_median,
)

_ESTIMATORS = {"reweighted": curves_reweighted, "trimmed": curves_trimmed}
_LEAST_WINDOW = 5
_AMPLE = 1000  # sampled curves that set a threshold without help
_MOST_DRIFTS = 64  # windows that stand for the drift of a long mean curve
# Neighbouring points move together, so a window's errors add up far more than independent ones.
_NOISE = 2.0


@dataclass(frozen=True, kw_only=True)
class Curves(CentredTask):
    """Each row is a curve; with `curve_length`, so is each run of that many single values.

    `trim` is the share of a window that the estimator resists: by default 0.5 for `reweighted`,
    which takes clean curves back, and 0.25 for `trimmed`, which does not.

    >>> from rfm_stream import Fusion
    >>> from rfm_stream.simulation import simulate
    >>> fusion = Fusion(Curves())
    >>> for sample in simulate("curves", 20_000, outliers=0.4):
    ...     fusion.update(sample.rows)
    >>> fusion.result().eigenvalues[:2].round()
    array([19.,  2.])
    """

    name: ClassVar[str] = "curves"
    estimators: ClassVar[Mapping[str, str]] = {
        name: module.DESCRIPTION for name, module in _ESTIMATORS.items()
    }

    estimator: str = "reweighted"
    trim: float | None = None
    curve_length: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        default = _ESTIMATORS[self.estimator].DEFAULT_TRIM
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
        return Metric.from_fields(fields)


class _CurvesMethod:
    def __init__(self, task: Curves, names: tuple[str, ...], window: int) -> None:
        self.task, self.names, self.window = task, names, window
        length = len(names)
        self.layout = OperatorLayout(length)
        self.sampler = RowSampler(window, length, self.layout.end)
        self.size = self.sampler.end
        published = 2 * min(length, COMPONENTS) + 3 + (length if length <= DENSE_LENGTH else 0)
        self.result_size = (length + 1) * published + 16
        order = self.layout.order
        self.lags = sorted({lag for lag in (1, order // 4, order // 2) if 0 < lag < order})
        self.owners = 2 * [(name,) for name in names] + [()] * len(self.lags)
        rows = np.arange(order)
        self.diagonal = self.layout.triangle.start + rows * (rows + 3) // 2

    def estimate(self, windows: Floats) -> Floats:
        windows, estimates = self.sampler.begin(windows)
        _ESTIMATORS[self.task.estimator].estimate(windows, self.task.trim, estimates)
        return estimates

    def fuser(self, store: int) -> "_CurvesFuser":
        return _CurvesFuser(self, store)

    def consensus(self, estimates: Floats) -> Consensus:
        """Windows are compared by their mean, deviations, and mean correlation at a few lags."""
        length = self.layout.length
        coordinates = np.empty((len(self.owners), len(estimates)))
        coordinates[: 2 * length] = estimates[:, : 2 * length].T
        deviations = np.sqrt(coordinates[length : 2 * length], out=coordinates[length : 2 * length])
        roots = np.sqrt(estimates[:, self.diagonal])
        for row, lag in enumerate(self.lags, 2 * length):
            products = np.maximum(roots[:, lag:] * roots[:, :-lag], 1e-300)
            coordinates[row] = (estimates[:, self.diagonal[lag:] - lag] / products).mean(axis=1)
        typical = upper_median(deviations.T)
        spreads = np.concatenate([typical, typical, np.full(len(self.lags), 0.5)])
        return find_consensus(coordinates, spreads * (_NOISE / math.sqrt(self.window)))

    def threshold(self, distances: Floats, freedom: int, curves: int) -> tuple[float, float]:
        """As calibrated, and as theory gives it for normal curves."""
        sensitivity = float(self.task.sensitivity)
        theory = normal_threshold(freedom, max(curves, 3 * freedom), sensitivity)
        if self.task.estimator == "trimmed":  # it shrinks, so theory gives only a lower bound
            fitted = calibrate(distances, freedom, sensitivity)
            return max(theory, fitted, least_threshold(distances, freedom, sensitivity)), theory
        trusted = not self.layout.low_rank or len(distances) < _AMPLE  # factors blur the residual
        return calibrate(distances, freedom, sensitivity, theory if trusted else None), theory


class _CurvesFuser:
    __slots__ = ("_depths", "_method", "_store", "outlying")

    def __init__(self, method: _CurvesMethod, store: int) -> None:
        self._method = method
        self._store = Store(store, method.size)
        self.outlying: Flags = np.empty(0, dtype=np.bool_)
        self._depths: list[Depths] = []
        if method.task.fusion != "reweighted":
            order = method.layout.order
            triangles = Depths(store, order * (order + 1) // 2, order)
            self._depths = [Depths(store, method.layout.length), triangles]

    @property
    def nbytes(self) -> int:
        return self._store.nbytes + sum(depths.nbytes for depths in self._depths)

    def extend(self, estimates: Floats) -> None:
        layout = self._method.layout
        self._store.extend(estimates)
        for depths, part in zip(self._depths, (layout.mean, layout.triangle), strict=False):
            depths.extend(estimates[:, part])

    def memory(self) -> bytes:
        return b""

    def restore(self, estimates: Floats, sequence: int, memory: bytes) -> None:
        self.extend(estimates)
        self._store.sequence = sequence

    def fields(self) -> dict[str, Any]:
        method, store, layout = self._method, self._store, self._method.layout
        estimates = store.rows
        if not len(estimates):
            raise ValueError("there is no result before the first window")
        consensus = method.consensus(estimates)
        self.outlying = ~consensus.kept
        newest = newest_verdict(consensus, method.owners, estimates.item(-1, layout.trimmed))
        fused, chosen = np.empty(layout.triangle.stop), consensus.kept
        # The paper's rules choose for the mean and for the covariance separately.
        parts = (layout.mean, layout.mean), (layout.triangle, slice(layout.length, len(fused)))
        for index, (compared, averaged) in enumerate(parts):
            if self._depths:
                depths = self._depths[index].values()
                chosen = choose_deepest(depths, method.task.fusion, estimates[:, compared])
                newest["depth"] = depths.item(-1)
            average(estimates, chosen, averaged.start, fused[averaged])
        model = self._model(fused, chosen, consensus.kept)
        notes = model.pop("notes")
        return {
            "used": int(np.count_nonzero(chosen)),
            **model,
            "newest": newest,
            "shift": find_shift(consensus, method.owners, store.sequence, store.size),
            "notes": notes,
        }

    def _model(self, fused: Floats, chosen: Flags, agreeing: Flags) -> dict[str, Any]:
        """Curves are scored against the covariance plus the drift of the agreeing means."""
        method, layout, estimates = self._method, self._method.layout, self._store.rows
        mean, windows = fused[layout.mean].copy(), np.flatnonzero(chosen)
        means = estimates[agreeing, layout.mean]
        curves = len(means) * method.window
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
        sample = method.sampler.rows(estimates, agreeing)
        metric, freedom = Metric.fit(mean, scale, spread, curves, sample)
        distances = metric.measure(sample).distance

        def stretched(factors: Floats) -> Metric:
            return Metric.fit(mean, scale * factors, spread, curves, sample)[0]

        def recalibrate(factors: Floats) -> float:
            return method.threshold(stretched(factors).measure(sample).distance, freedom, curves)[0]

        limits = method.threshold(distances.copy(), freedom, curves)
        factors, threshold = even_out(sample, distances, mean, scale, limits, recalibrate)
        metric = metric if factors is None else stretched(factors)
        return fields | {
            "eigenvalues": own.values[:COMPONENTS],
            "components": own.vectors[:COMPONENTS],
            "metric": metric.fields(),
            "threshold": threshold,
            "notes": self._notes(fields["variance"], spread.rank, curves),
        }

    def _notes(self, variances: Floats, rank: int, curves: int) -> list[str]:
        names, notes = self._method.names, []
        if flat := [names[point] for point in np.flatnonzero(variances == 0)]:
            notes.append(f"variance 0, since the curves kept hold one value: {listed(flat)}")
        if rank < len(names) - len(flat) <= min(curves // 2, FULL_LENGTH):
            notes.append(f"the covariance is singular, of rank {rank}: some points fix the rest")
        if self._method.task.estimator == "trimmed":
            notes += unit_notes(np.sqrt(variances), names)
        return notes
