"""A location and covariance, for the estimators that rest on them.

With all rows at hand, the fused estimate is reweighted once over them, as MinCovDet's raw one is.
"""

import numpy as np
from scipy.linalg import pinvh
from scipy.special import chdtr, chdtri

from rfm_stream.arrays import Floats
from rfm_stream.fusion.covariance import principal_components
from rfm_stream.library.result import Result
from rfm_stream.library.sklearn.base import FusedEstimator
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.tasks.curves import Curves
from rfm_stream.tasks.scatter import Scatter

# With fewer rows a column, the scatter task resists few outliers. The curves task needs no inverse,
# so it takes out the far ones first, and stands in where too few rows are left.
_LEAST_ROWS_A_COLUMN = 5
_AMPLE_ROWS_A_COLUMN = 20
_LEAST_ROWS = 5
_TAIL = 0.025  # of normal rows: those that the windows leave out, and reweighting may take back
_FAR_TAIL = 1e-4  # beyond it, a row is not taken back
_NO_VARIANCE = 1e-12  # an eigenvalue of a correlation matrix that is only rounding


class ScatterEstimator(FusedEstimator):
    estimator: str

    def _window(self) -> int:
        return max(self.window, _AMPLE_ROWS_A_COLUMN * self.n_features_in_)

    def _first_result(self, rows: Floats) -> Result:
        self._require(len(rows), _LEAST_ROWS)
        task = Scatter(estimator=self.estimator, sensitivity=self._sensitivity())
        count, width = rows.shape
        if count < _LEAST_ROWS_A_COLUMN * width:
            screen = self._fuse(Curves(sensitivity=task.sensitivity), rows)
            rows = rows[~screen.score(rows).outlier]
            if len(rows) < 2 * width + 2:
                return self._as_raw(_with_covariance(screen, rows))
        raw = self._as_raw(self._fuse(task, rows))
        fields = raw.fields | {"records": count}
        if self.estimator == "mcd" and not np.isnan(rows).any():
            fields |= _reweighted(rows, raw.location, raw.spread)
        return Result(fields)

    def _later_result(self) -> Result:
        return self._as_raw(super()._later_result())

    def _as_raw(self, result: Result) -> Result:
        self._raw = _moments(result)
        return result

    def _sensitivity(self) -> float:
        return Scatter.sensitivity

    def _adopt(self, result: Result) -> None:
        self._model = normal_model(*_moments(result))


def normal_model(location: Floats, covariance: Floats) -> Result:
    """Measures plain Mahalanobis distances, and fills missing cells."""
    return Result(
        {
            "task": "scatter",
            "columns": [f"x{at}" for at in range(len(location))],
            "location": location,
            "scatter": covariance,
            "threshold": np.sqrt(chdtri(len(location), _TAIL)),
        }
    )


def inverse(covariance: Floats) -> Floats:
    """By way of the correlations, or a column in a small unit would count as having no spread."""
    scale = np.sqrt(covariance.diagonal())
    scale[scale == 0] = 1.0
    scales = np.outer(scale, scale)
    return pinvh(covariance / scales, check_finite=False) / scales


def log_densities(rows: Floats, location: Floats, covariance: Floats) -> Floats:
    """Of each row's cells under the normal law. A singular one counts on its span alone."""
    present = ~np.isnan(rows)
    patterns, which = present[:1], np.zeros(len(rows), dtype=np.int64)
    if not present.all():
        patterns, which = np.unique(present, axis=0, return_inverse=True)
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    densities = np.zeros(len(rows))
    scale = np.sqrt(covariance.diagonal())
    for cells, members in zip(patterns & (scale > 0), groups, strict=True):
        own = scale[cells]
        values, vectors = np.linalg.eigh(covariance[np.ix_(cells, cells)] / np.outer(own, own))
        spanned = values > _NO_VARIANCE
        along = ((rows[members][:, cells] - location[cells]) / own) @ vectors[:, spanned]
        volume = np.log(2 * np.pi * values[spanned]).sum() + 2 * np.log(own).sum()
        with np.errstate(over="ignore"):
            densities[members] = -(along**2 @ (1 / values[spanned]) + volume) / 2
    return densities


def _moments(result: Result) -> tuple[Floats, Floats]:
    if result.task == "scatter":
        return result.location, result.spread
    return result.mean, result.covariance


def _with_covariance(curves: Result, rows: Floats) -> Result:
    """The result of long curves has no matrix."""
    if "covariance" in curves:
        return curves
    return Result(curves.fields | {"covariance": np.cov(curves.impute(rows).T)})


def _reweighted(rows: Floats, location: Floats, covariance: Floats) -> dict[str, Floats]:
    """The fields without only as many far rows as normal ones cannot account for, or none.

    That is Gervini and Yohai's adaptive cut-off. It takes back the 2.5% of clean rows that the
    windows trim, whose loss shows in few columns.
    """
    ellipsoid = Ellipsoid(location, covariance)
    rank = max(ellipsoid.rank, 1)
    squares = ellipsoid.measure(rows).distance ** 2
    tail = np.sort(squares[squares > chdtri(rank, _TAIL)])
    beyond = np.arange(len(tail), 0, -1)
    near = np.searchsorted(tail, chdtri(rank, _FAR_TAIL))
    excess = beyond[:near] - len(rows) * (1 - chdtr(rank, tail[:near]))
    dropped = max(round(excess.max(initial=0)), len(tail) - near)
    limit = tail[-dropped] if dropped else np.inf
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
    flat = covariance.diagonal() == 0
    refined[flat], refined[:, flat] = 0, 0  # not the rounding of their mean
    eigenvalues, components = principal_components(refined)
    return {
        "location": np.where(flat, location, mean),
        "scatter": refined,
        "spread": refined,
        "eigenvalues": eigenvalues,
        "components": components,
    }
