"""`FusedRegressor`, a robust estimator to use in place of scikit-learn's LinearRegression."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from rfm_stream.arrays import Floats
from rfm_stream.fusion.covariance import regression
from rfm_stream.library.result import Result
from rfm_stream.library.sklearn.base import AS_ROWS
from rfm_stream.library.sklearn.scatter import ScatterEstimator, normal_model
from rfm_stream.settings import DEFAULT_STORE, DEFAULT_WINDOW
from rfm_stream.tasks.scatter import Scatter


class FusedRegressor(RegressorMixin, ScatterEstimator):
    """The linear regression that follows from `FusedCovariance`'s estimate of X and y together.

    So it resists bad rows in X as well as in y.

    Parameters
    ----------
    estimator, window, store, n_jobs, random_state
        As for `FusedCovariance`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    result_ : Result
        The estimate of X and y, with y as its last column. With rows for two windows or more, it
        has the `standard_errors` of its `coefficients` and its `intercept`.
    n_samples_seen_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only if the columns had names.

    Examples
    --------
    >>> from rfm_stream.sklearn import FusedRegressor
    >>> random = np.random.default_rng(0)
    >>> X = random.normal(size=(20_000, 2))
    >>> y = X @ [2, -1] + 5 + random.normal(size=20_000)
    >>> X[:4000] += 30
    >>> FusedRegressor().fit(X, y).coef_.round(1)
    array([ 2., -1.])
    """

    def __init__(
        self,
        *,
        estimator: str = "mcd",
        window: int = DEFAULT_WINDOW,
        store: int = DEFAULT_STORE,
        n_jobs: int | None = -1,
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.window = window
        self.store = store
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:  # type: ignore[override]
        """Estimate from every row, and forget any earlier ones.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            In any order. NaN is a missing cell.
        y : array-like of shape (n_samples,)

        Returns
        -------
        self
        """
        return super().fit(X, y)

    def partial_fit(self, X: Any, y: Any) -> Self:  # type: ignore[override]
        """Add rows to those seen so far. They count as in `FusedCovariance.partial_fit`."""
        return super().partial_fit(X, y)

    def predict(self, X: Any) -> Floats:
        """Predict y. A missing cell counts as what the row's other cells predict.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        rows = self._checked(X)
        if np.isnan(rows).any():
            rows = self._of_predictors.impute(rows)
        return rows @ self.coef_ + self.intercept_

    def _validated(self, X: Any, y: Any, is_first: bool) -> Floats:
        X, y = validate_data(self, X, y, reset=is_first, y_numeric=True, **AS_ROWS)
        return np.column_stack([X, y]).astype(np.float64)

    def _column_names(self) -> list[str]:
        predictors = super()._column_names()
        target = "y"
        while target in predictors:
            target += "_"
        return [*predictors, target]

    def _task(self) -> Scatter:
        return replace(super()._task(), target=self._column_names()[-1])

    def _adopt(self, result: Result) -> None:
        super()._adopt(result)
        location = self._model.location
        covariance = self._model.scatter
        self.coef_, self.intercept_ = regression(location, covariance, self.n_features_in_)
        self._of_predictors = normal_model(location[:-1], covariance[:-1, :-1])

        # The covariance may have been reweighted since the result's regression was worked out.
        if "coefficients" in result:
            result.fields |= {"coefficients": self.coef_, "intercept": self.intercept_}
