"""`FusedKMeans`, a robust estimator to use in place of scikit-learn's KMeans."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import check_scalar

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.clusters.concentration import (
    TRIMMED,
    concentrate,
    kept_count,
    tamed,
    transposed,
    typical_unit,
)
from rfm_stream.library.result import Result
from rfm_stream.library.sklearn.base import FusedEstimator
from rfm_stream.settings import DEFAULT_STORE, DEFAULT_WINDOW
from rfm_stream.tasks.clusters import Clusters

_AMPLE_ROWS_A_CLUSTER = 50
_LAST_STEPS = 20


class FusedKMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, FusedEstimator):
    """Trimmed k-means: the centres nearest to all but the farthest rows.

    Each window of rows is clustered, and the centres of all windows are clustered again. With
    complete rows, `fit` then takes up to 20 steps of trimmed k-means over all of them.

    Parameters
    ----------
    n_clusters : int, default 8
    trim : float, default 0.1
        The share of rows that has no say, up to 0.5. Set it above the share of outliers, and below
        that of the smallest cluster.
    outlier_label : int, optional
        The label, such as -1, of rows beyond the calibrated threshold of `result_`. By default
        every row has that of its nearest centre.
    window : int, default 1000
        The least rows in a window, which also has at least 50 for each cluster. Fewer rows than
        that are one window.
    store, n_jobs, random_state
        As for `FusedCovariance`.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
    labels_ : ndarray of shape (n_samples,)
    inertia_ : float
        The sum of squared distances of the training rows to their centres, without the farthest
        share `trim`.
    support_ : ndarray of shape (n_samples,)
        Whether each training row counts in `inertia_`.
    result_ : Result
        The estimate with its notes, frames and plots.
    n_samples_seen_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only if the columns had names.

    References
    ----------
    Cuesta-Albertos, Gordaliza and Matran, "Trimmed k-Means: An Attempt to Robustify
    Quantizers", 1997.

    Examples
    --------
    >>> from rfm_stream.sklearn import FusedKMeans
    >>> X = np.random.default_rng(0).normal(1, 1, size=(9000, 2))
    >>> X[:3000] += 10
    >>> X[-400:] = 1e6
    >>> model = FusedKMeans(2, outlier_label=-1).fit(X)
    >>> model.cluster_centers_.round()
    array([[ 1.,  1.],
           [11., 11.]])
    >>> model.predict([[10, 12], [500, 0]])
    array([ 1, -1])
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        trim: float = Clusters.trim,
        outlier_label: int | None = None,
        window: int = DEFAULT_WINDOW,
        store: int = DEFAULT_STORE,
        n_jobs: int | None = -1,
        random_state: Any = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.trim = trim
        self.outlier_label = outlier_label
        self.window = window
        self.store = store
        self.n_jobs = n_jobs
        self.random_state = random_state

    def predict(self, X: Any) -> Ints:
        """The label of each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        rows = self._checked(X)
        return self._labels(rows, self._squares(rows))

    def transform(self, X: Any) -> Floats:
        """Each row's distance to each centre. With missing cells, it is scaled up from the others.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_clusters)
        """
        return np.sqrt(self._squares(self._checked(X)))

    def score(self, X: Any, y: Any = None) -> float:
        """The negative of these rows' inertia, without the farthest share `trim`."""
        nearest = self._squares(self._checked(X)).min(axis=1)
        return -float(nearest[self._kept(nearest)].sum())

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def _squares(self, rows: Floats) -> Floats:
        """Return the squared distance of each row to each centre."""
        squares = cdist(rows, self.cluster_centers_, "sqeuclidean")
        has_gaps = np.isnan(squares[:, 0])
        if has_gaps.any():
            incomplete = rows[has_gaps]
            cells = (~np.isnan(incomplete)).sum(axis=1)
            scale = rows.shape[1] / np.maximum(cells, 1)
            for cluster, centre in enumerate(self.cluster_centers_):
                squares[has_gaps, cluster] = np.nansum((incomplete - centre) ** 2, axis=1) * scale
        return squares

    def _labels(self, rows: Floats, squares: Floats) -> Ints:
        labels = squares.argmin(axis=1)
        if self.outlier_label is not None:
            labels[self.result_.score(rows).outlier] = self.outlier_label
        return labels

    def _kept(self, nearest: Floats) -> Ints:
        """Return the indices of the rows that are not trimmed, given their squared distances."""
        count = kept_count(len(nearest), float(self.trim))
        return np.argpartition(nearest, count - 1)[:count]

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_scalar(self.n_clusters, "n_clusters", Integral, min_val=1)
        check_scalar(self.trim, "trim", Real, min_val=0, max_val=0.5)
        if self.outlier_label is not None:
            check_scalar(self.outlier_label, "outlier_label", Integral)

    def _window(self) -> int:
        return max(self.window, _AMPLE_ROWS_A_CLUSTER * self.n_clusters)

    def _first_result(self, rows: Floats) -> Result:
        least_rows = math.ceil((self.n_clusters + 1) / (1 - self.trim))
        self._require_rows(len(rows), least_rows)
        result = self._fuse(Clusters(self.n_clusters, trim=self.trim), rows)
        if result.stored == 1 or np.isnan(rows).any():
            return result
        return Result(result.fields | _settled(rows, result.centres, float(self.trim)))

    def _adopt(self, result: Result) -> None:
        self.cluster_centers_ = result.centres

    def _describe_batch(self, rows: Floats) -> None:
        squares = self._squares(rows)
        nearest = squares.min(axis=1)
        self.labels_ = self._labels(rows, squares)
        self.support_ = np.zeros(len(rows), dtype=np.bool_)
        self.support_[self._kept(nearest)] = True
        self.inertia_ = float(nearest[self.support_].sum())


def _settled(rows: Floats, centres: Floats, trim: float) -> dict[str, Any]:
    """Move the fused centres by trimmed k-means over all rows, and return the fields that change.

    Where clusters have no clear gaps, windows cut them differently, which blurs their mean.
    """
    unit = typical_unit(centres)
    rows = tamed(rows, unit)
    centres = tamed(centres, unit)
    keep = kept_count(len(rows), trim)
    labels = np.empty(len(rows), dtype=np.int64)
    _, squared_radius = concentrate(rows, transposed(rows), centres, keep, _LAST_STEPS, labels)

    sizes = np.bincount(labels[labels != TRIMMED], minlength=len(centres))
    return {
        "centres": centres * unit,
        "radius": math.sqrt(squared_radius) * unit,
        "weights": sizes / sizes.sum(),
    }
