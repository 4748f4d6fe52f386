"""Robust estimators to use in place of scikit-learn's MinCovDet and EllipticEnvelope."""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import OutlierMixin
from sklearn.covariance import EmpiricalCovariance
from sklearn.metrics import accuracy_score
from sklearn.utils import check_scalar

from rfm_stream.arrays import Floats, Ints
from rfm_stream.library.result import Result
from rfm_stream.library.sklearn.scatter import (
    ScatterEstimator,
    inverse,
    log_densities,
    normal_model,
)
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.settings import DEFAULT_STORE, DEFAULT_WINDOW

_RECENT_ROWS = 5000  # on which `partial_fit` meets `contamination`


class FusedCovariance(ScatterEstimator, EmpiricalCovariance):
    """A location and covariance that up to half of the rows cannot spoil, in place of MinCovDet.

    The rows are dealt into windows, each window gets a robust estimate, and those are fused. With
    complete rows, `fit` then reweights the result once over all of them.

    Parameters
    ----------
    estimator : {"mcd", "mest", "cellwise"}, default "mcd"
        Of a window. "cellwise" also resists bad cells that are spread over most of the rows.
    store_precision : bool, default True
        Whether to keep `precision_`.
    assume_centered : bool, default False
        Whether the location is known to be zero.
    window : int, default 1000
        The least rows in a window, which also has at least 20 for each column. Fewer rows than
        that are one window.
    store : int, default 1000
        Windows that `partial_fit` remembers. `fit` raises it to hold all of its own.
    n_jobs : int or None, default -1
        Threads: -1 is one for each CPU, and None is one. They do not change the result.
    random_state : int, RandomState or None, default 0
        Seeds the shuffling of the rows.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
    covariance_ : ndarray of shape (n_features, n_features)
    precision_ : ndarray of shape (n_features, n_features) or None
        The pseudo-inverse of `covariance_`.
    support_ : ndarray of shape (n_samples,)
        Whether each training row is inside the ellipsoid that holds 97.5% of normal rows.
    dist_ : ndarray of shape (n_samples,)
        The squared Mahalanobis distance of each training row.
    raw_location_, raw_covariance_ : ndarray
        The fused estimate, before the reweighting.
    result_ : Result
        The estimate with its notes, frames and plots.
    n_samples_seen_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only if the columns had names.

    References
    ----------
    Rousseeuw and Van Driessen, "A Fast Algorithm for the Minimum Covariance Determinant
    Estimator", 1999. Gervini and Yohai, "A Class of Robust and Fully Efficient Regression
    Estimators", 2002.

    Examples
    --------
    >>> from rfm_stream.sklearn import FusedCovariance
    >>> X = np.random.default_rng(0).multivariate_normal([0, 0], [[4, 1], [1, 1]], size=50_000)
    >>> X[:15_000] = 99
    >>> FusedCovariance().fit(X).covariance_.round(1)
    array([[4., 1.],
           [1., 1.]])
    """

    def __init__(
        self,
        *,
        estimator: str = "mcd",
        store_precision: bool = True,
        assume_centered: bool = False,
        window: int = DEFAULT_WINDOW,
        store: int = DEFAULT_STORE,
        n_jobs: int | None = -1,
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.store_precision = store_precision
        self.assume_centered = assume_centered
        self.window = window
        self.store = store
        self.n_jobs = n_jobs
        self.random_state = random_state

    def get_precision(self) -> Floats:
        """The pseudo-inverse of `covariance_`."""
        return inverse(self.covariance_) if self.precision_ is None else self.precision_

    def mahalanobis(self, X: Any) -> Floats:
        """Squared Mahalanobis distances.

        A row with missing cells gets the distance of a complete row that is as unlikely. One that
        leaves the span of a singular covariance is very far away.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._squares(self._checked(X))

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean normal log-likelihood of the rows, each on the cells that it has.

        Parameters
        ----------
        X_test : array-like of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        float
        """
        rows = self._checked(X_test)
        return float(log_densities(rows, self.location_, self.covariance_).mean())

    def _squares(self, rows: Floats) -> Floats:
        return self._model.score(rows, "keep").distance ** 2

    def _prepared(self, rows: Floats) -> Floats:
        rows = super()._prepared(rows)
        if self.assume_centered:
            rows[::2] *= -1  # which keeps their moments about zero, and centres them there
        return rows

    def _adopt(self, result: Result) -> None:
        super()._adopt(result)
        location = self._model.location
        covariance = self._model.scatter
        if self.assume_centered:
            covariance = covariance + np.outer(location, location)
            location = 0 * location
            self._model = normal_model(location, covariance)
        if Ellipsoid(location, covariance).rank < len(location):
            why = "".join(f"; {note}" for note in result.notes)
            warnings.warn(f"the covariance is not of full rank{why}", stacklevel=4)

        self.raw_location_, self.raw_covariance_ = self._raw
        self.location_ = location
        self.covariance_ = covariance
        self.precision_ = inverse(covariance) if self.store_precision else None

    def _describe_batch(self, rows: Floats) -> None:
        self.dist_ = self._squares(rows)
        self.support_ = self.dist_ <= self._model.threshold**2


class FusedEnvelope(OutlierMixin, FusedCovariance):
    """Flags rows far from a robust location and covariance, in place of EllipticEnvelope.

    Parameters
    ----------
    contamination : float or "auto", default 0.1
        The share of the training rows to flag, up to 0.5. "auto" flags what lies beyond the
        calibrated threshold of `result_`, be that no row or 40% of them.
    sensitivity : float, default 0.001
        With "auto", the share of clean rows that may be flagged.
    estimator, store_precision, assume_centered, window, store, n_jobs, random_state
        As for `FusedCovariance`.

    Attributes
    ----------
    offset_ : float
        `decision_function` is `score_samples` less this. After `partial_fit`, `contamination`
        holds for the last 5,000 rows.
    location_, covariance_, precision_, support_, dist_, result_
        These and the others of `FusedCovariance`.

    Examples
    --------
    >>> from rfm_stream.sklearn import FusedEnvelope
    >>> X = np.random.default_rng(0).normal(size=(5000, 2))
    >>> X[:1500] += 20
    >>> FusedEnvelope(contamination="auto").fit(X).predict([[0, 1], [20, 20], [np.nan, 9]])
    array([ 1, -1, -1])
    """

    def __init__(
        self,
        *,
        contamination: float | str = 0.1,
        sensitivity: float = 0.001,
        estimator: str = "mcd",
        store_precision: bool = True,
        assume_centered: bool = False,
        window: int = DEFAULT_WINDOW,
        store: int = DEFAULT_STORE,
        n_jobs: int | None = -1,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            estimator=estimator,
            store_precision=store_precision,
            assume_centered=assume_centered,
            window=window,
            store=store,
            n_jobs=n_jobs,
            random_state=random_state,
        )
        self.contamination = contamination
        self.sensitivity = sensitivity

    def score_samples(self, X: Any) -> Floats:
        """Negative squared distances: the lower, the more abnormal.

        With "auto" they are those of `result_`, which widens columns that have long tails.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        rows = self._checked(X)
        model = self.result_ if self.contamination == "auto" else self._model
        return -(model.score(rows, "keep").distance ** 2)

    def decision_function(self, X: Any) -> Floats:
        """`score_samples` less `offset_`: negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Ints:
        """-1 for an outlier, and 1 for any other row."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The accuracy of `predict` against labels `y` of 1 and -1."""
        return accuracy_score(y, self.predict(X), sample_weight=sample_weight)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if isinstance(self.contamination, str):
            if self.contamination != "auto":
                raise ValueError(f"contamination is a share or 'auto', not {self.contamination!r}")
        else:
            limits = {"min_val": 0, "max_val": 0.5, "include_boundaries": "right"}
            check_scalar(self.contamination, "contamination", Real, **limits)
        self._recent = np.empty((0, self.n_features_in_))

    def _sensitivity(self) -> float:
        return self.sensitivity

    def _describe_batch(self, rows: Floats) -> None:
        super()._describe_batch(rows)
        if isinstance(self.contamination, str):
            self.offset_ = -(self.result_.threshold**2)
            return

        forgotten = max(0, len(self._recent) + len(rows) - _RECENT_ROWS)
        earlier = self._recent[forgotten:]
        squares = np.concatenate([self._squares(earlier), self.dist_])
        scores = -squares[squares < np.inf]
        self.offset_ = float(np.percentile(scores, 100 * self.contamination))

        stride = math.ceil(len(rows) / _RECENT_ROWS)
        self._recent = np.concatenate([earlier, rows[::stride]])
