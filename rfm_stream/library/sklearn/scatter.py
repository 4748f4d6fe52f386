"""Fits the location and covariance on which all estimators but FusedKMeans rest.

With all rows at hand, the fused estimate is reweighted once over them, as MinCovDet's raw one is.
"""

from typing import Any

import numpy as np
from scipy.linalg import pinvh
from scipy.special import chdtr, chdtri

from rfm_stream.arrays import Floats
from rfm_stream.estimators.scatter.screening import is_wide, rows_apart
from rfm_stream.fusion.covariance import principal_components
from rfm_stream.library.result import Result
from rfm_stream.library.sklearn.base import FusedEstimator
from rfm_stream.scoring.allowances import Geometry, find_emphasis
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.scoring.threshold.calibration import normal_threshold
from rfm_stream.tasks.curves import Curves
from rfm_stream.tasks.scatter import Scatter

# With fewer rows a column, the scatter task resists few outliers. The curves task needs no inverse,
# so it takes out the far ones first, and stands in where too few rows are left.
_LEAST_ROWS_A_COLUMN = 5
_AMPLE_ROWS_A_COLUMN = 20
_LEAST_ROWS = 5
_TAIL = 0.025  # of normal rows: those that the windows leave out, and reweighting may take back
_FAR_TAIL = 1e-4  # beyond it, a row is not taken back
_NEAR_NORMAL = 1.03  # times the threshold of normal rows
_NO_VARIANCE = 1e-12  # an eigenvalue of a correlation matrix that is only rounding


class ScatterEstimator(FusedEstimator):
    """Keeps the fused moments as `_raw`, and the final ones as the normal law `_model`."""

    estimator: str

    def _window(self) -> int:
        return max(self.window, _AMPLE_ROWS_A_COLUMN * self.n_features_in_)

    def _first_result(self, rows: Floats) -> Result:
        self._require_rows(len(rows), _LEAST_ROWS)
        task = self._task()
        count, width = rows.shape
        if count < _LEAST_ROWS_A_COLUMN * width:
            screen = self._fuse(Curves(sensitivity=task.sensitivity), rows)
            rows = rows[~screen.score(rows).outlier]
            if len(rows) < 2 * width + 2:
                return self._as_raw(_with_covariance(screen, rows))

        raw = self._as_raw(self._fuse(task, rows))
        fields = raw.fields | {"records": count}
        if self.estimator == "mcd" and not np.isnan(rows).any():
            fields |= _emphasised(rows, raw) or _reweighted(rows, raw, task.sensitivity)
        return Result(fields)

    def _later_result(self) -> Result:
        return self._as_raw(super()._later_result())

    def _as_raw(self, result: Result) -> Result:
        """Note the result's moments as those before reweighting, and pass it on."""
        self._raw = _moments(result)
        return result

    def _task(self) -> Scatter:
        return Scatter(estimator=self.estimator, sensitivity=self._sensitivity())

    def _sensitivity(self) -> float:
        return Scatter.sensitivity

    def _adopt(self, result: Result) -> None:
        self._model = normal_model(*_moments(result))


def normal_model(location: Floats, covariance: Floats) -> Result:
    """Make a result that measures plain Mahalanobis distances, and fills missing cells."""
    return Result(
        {
            "task": "scatter",
            "columns": [f"x{index}" for index in range(len(location))],
            "location": location,
            "scatter": covariance,
            "threshold": np.sqrt(chdtri(len(location), _TAIL)),
        }
    )


def inverse(covariance: Floats) -> Floats:
    """Invert by way of the correlations, or a column in a small unit would seem to be flat."""
    scale = np.sqrt(covariance.diagonal())
    scale[scale == 0] = 1.0
    scales = np.outer(scale, scale)
    return pinvh(covariance / scales, check_finite=False) / scales


def log_densities(rows: Floats, location: Floats, covariance: Floats) -> Floats:
    """Return each row's log density under the normal law, on the cells that it has."""
    present = ~np.isnan(rows)
    if present.all():
        patterns = present[:1]
        pattern_of_row = np.zeros(len(rows), dtype=np.int64)
    else:
        patterns, pattern_of_row = np.unique(present, axis=0, return_inverse=True)
    by_pattern = np.argsort(pattern_of_row, kind="stable")
    pattern_ends = np.cumsum(np.bincount(pattern_of_row))
    groups = np.split(by_pattern, pattern_ends[:-1])

    densities = np.zeros(len(rows))
    has_spread = covariance.diagonal() > 0
    for cells, members in zip(patterns & has_spread, groups, strict=True):
        centred = rows[members][:, cells] - location[cells]
        densities[members] = _centred_log_densities(centred, covariance[np.ix_(cells, cells)])
    return densities


def _centred_log_densities(centred: Floats, covariance: Floats) -> Floats:
    """Do the same for complete rows about zero. A singular law counts on its span alone."""
    scale = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    spanned = values > _NO_VARIANCE
    along = (centred / scale) @ vectors[:, spanned]
    log_volume = np.log(2 * np.pi * values[spanned]).sum() + 2 * np.log(scale).sum()
    with np.errstate(over="ignore"):
        squares = along**2 @ (1 / values[spanned])
        return -(squares + log_volume) / 2


def _moments(result: Result) -> tuple[Floats, Floats]:
    """Return the location and the covariance of a result of scatter or of curves."""
    if result.task == "scatter":
        return result.location, result.spread
    return result.mean, result.covariance


def _with_covariance(curves: Result, rows: Floats) -> Result:
    """Add the rows' covariance to a result of long curves, which has none."""
    if "covariance" in curves:
        return curves
    return Result(curves.fields | {"covariance": np.cov(curves.impute(rows).T)})


def _emphasised(rows: Floats, raw: Result) -> dict[str, Any]:
    """Look among all rows for a hidden group that the sampled ones were too few to show."""
    if "emphasis" in raw or not is_wide(raw.window, rows.shape[1]):
        return {}
    geometry = Geometry.from_fields(raw.location, raw.spread, raw.fields)
    emphasis = find_emphasis(rows, rows_apart(rows), geometry, raw.threshold)
    if emphasis is None:
        return {}
    return {
        "emphasis": emphasis.weights,
        "threshold": emphasis.threshold,
        "thresholds": raw.thresholds * (emphasis.threshold / raw.threshold),
    }


def _reweighted(rows: Floats, raw: Result, sensitivity: float) -> dict[str, Floats]:
    """Estimate again from the rows within an adaptive cut-off, and return the fields that change.

    That takes back the 2.5% of clean rows that the windows trim, whose loss shows in few columns.
    No field changes where the rows are too far from normal.
    """
    location = raw.location
    covariance = raw.spread
    ellipsoid = Ellipsoid(location, covariance)
    rank = max(ellipsoid.rank, 1)
    is_long_tailed = raw.threshold > _NEAR_NORMAL * normal_threshold(rank, len(rows), sensitivity)
    if is_long_tailed or "least_deviations" in raw or "emphasis" in raw:
        return {}

    squares = ellipsoid.measure(rows).distance ** 2
    limit = _adaptive_cutoff(squares, rank)
    kept = rows[squares < limit]
    if len(kept) < len(rows) / 2:
        return {}

    mean = kept.mean(axis=0)
    kept -= mean
    consistency = chdtr(rank, limit) / chdtr(rank + 2, limit)
    refined = kept.T @ kept * (consistency / (len(kept) - 1))
    # Flags and counts are far from normal: their rarer values must not be trimmed away.
    if (refined.diagonal() < covariance.diagonal() / 2).any():
        return {}

    # A flat column keeps no spread from the rounding of its mean.
    flat = covariance.diagonal() == 0
    refined[flat] = 0
    refined[:, flat] = 0
    eigenvalues, components = principal_components(refined)
    return {
        "location": np.where(flat, location, mean),
        "scatter": refined,
        "spread": refined,
        "eigenvalues": eigenvalues,
        "components": components,
    }


def _adaptive_cutoff(squares: Floats, rank: int) -> float:
    """Find the squared distance that cuts off only the far rows that normal ones do not explain.

    This is the rule of Gervini and Yohai. It gives infinity where no row need go.
    """
    tail = np.sort(squares[squares > chdtri(rank, _TAIL)])
    near = np.searchsorted(tail, chdtri(rank, _FAR_TAIL))

    # How many rows lie at or beyond each of the near ones, and how many normal rows would.
    observed = np.arange(len(tail), 0, -1)[:near]
    expected = len(squares) * (1 - chdtr(rank, tail[:near]))
    excess = round((observed - expected).max(initial=0))

    dropped = max(excess, len(tail) - near)
    return tail[-dropped] if dropped else np.inf
