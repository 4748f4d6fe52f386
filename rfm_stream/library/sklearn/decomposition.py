"""`FusedPCA`, a robust estimator to use in place of scikit-learn's PCA."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted

from rfm_stream.arrays import Floats
from rfm_stream.fusion.covariance import principal_components
from rfm_stream.library.result import Result
from rfm_stream.library.sklearn.rank import likeliest_rank
from rfm_stream.library.sklearn.scatter import ScatterEstimator, inverse, log_densities
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.settings import DEFAULT_STORE, DEFAULT_WINDOW


class FusedPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ScatterEstimator):
    """The principal components of `FusedCovariance`'s estimate, which outliers do not turn.

    Parameters
    ----------
    n_components : int, float, "mle" or None, default None
        How many to keep. A share between 0 and 1 keeps the fewest that explain more than that of
        the variance. "mle" chooses by Minka's rule. None keeps
        as many as there are columns or rows, whichever is less.
    whiten : bool, default False
        Whether `transform` scales each component to a variance of 1. One without variance stays
        as it is.
    estimator, window, store, n_jobs, random_state
        As for `FusedCovariance`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        Largest variance first. As in PCA, the largest entry of each is positive.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components,)
    singular_values_ : ndarray of shape (n_components,)
        Those that as many clean rows would have.
    mean_ : ndarray of shape (n_features,)
        The robust location.
    noise_variance_ : float
        The mean variance of the components that are left out.
    n_components_ : int
    result_ : Result
        The estimate with its notes, frames and plots. `result_.score` finds the outliers.
    n_samples_seen_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only if the columns had names.

    Examples
    --------
    >>> from rfm_stream.sklearn import FusedPCA
    >>> X = np.random.default_rng(0).normal(size=(20_000, 2)) @ [[3, 4], [-0.4, 0.3]]
    >>> X[:4000] = [80, -60]
    >>> FusedPCA(1).fit(X).components_.round(2)
    array([[0.6, 0.8]])
    """

    def __init__(
        self,
        n_components: int | float | str | None = None,
        *,
        whiten: bool = False,
        estimator: str = "mcd",
        window: int = DEFAULT_WINDOW,
        store: int = DEFAULT_STORE,
        n_jobs: int | None = -1,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.estimator = estimator
        self.window = window
        self.store = store
        self.n_jobs = n_jobs
        self.random_state = random_state

    def transform(self, X: Any) -> Floats:
        """Project rows on the components. A missing cell counts as what the others predict.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_components)
        """
        rows = self._checked(X)
        if np.isnan(rows).any():
            rows = self._model.impute(rows)
        return (rows - self.mean_) @ self.components_.T / self._scales()

    def inverse_transform(self, X: Any) -> Floats:
        """From projections of shape (n_samples, n_components) back to rows."""
        check_is_fitted(self)
        return check_array(X, dtype=np.float64) * self._scales() @ self.components_ + self.mean_

    def get_covariance(self) -> Floats:
        """That of probabilistic PCA: the kept components, and `noise_variance_` across them."""
        check_is_fitted(self)
        excess = self.explained_variance_ - self.noise_variance_
        noise = self.noise_variance_ * np.eye(self.n_features_in_)
        return self.components_.T * excess @ self.components_ + noise

    def get_precision(self) -> Floats:
        """The pseudo-inverse of `get_covariance()`."""
        return inverse(self.get_covariance())

    def score_samples(self, X: Any) -> Floats:
        """Each row's log-likelihood under probabilistic PCA, on the cells that it has."""
        return log_densities(self._checked(X), self.mean_, self.get_covariance())

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X).mean())

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _scales(self) -> Floats | float:
        if not self.whiten:
            return 1.0
        return np.where(self._has_variance, np.sqrt(self.explained_variance_), 1.0)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        wanted = self.n_components
        if isinstance(wanted, Integral):
            check_scalar(wanted, "n_components", Integral, min_val=1, max_val=self.n_features_in_)
        elif isinstance(wanted, str):
            if wanted != "mle":
                raise ValueError(f"n_components is a count, a share or 'mle', not {wanted!r}")
        elif wanted is not None:
            limits = {"min_val": 0, "max_val": 1, "include_boundaries": "neither"}
            check_scalar(wanted, "n_components", Real, **limits)

    def _adopt(self, result: Result) -> None:
        super()._adopt(result)
        variances, components = principal_components(self._model.scatter)
        shares = variances / (variances.sum() or 1.0)
        rank = Ellipsoid(self._model.location, self._model.scatter).rank
        count = self._component_count(shares, result.records, rank)
        self._has_variance = (np.arange(count) < rank) & (variances[:count] > 0)
        self.n_components_ = count

        components = components[:count]
        largest_entries = components[np.arange(count), np.abs(components).argmax(axis=1)]
        self.components_ = components * np.sign(largest_entries)[:, None]

        self.explained_variance_ = variances[:count]
        self.explained_variance_ratio_ = shares[:count]
        self.singular_values_ = np.sqrt(variances[:count] * (result.records - 1))
        left_out = variances[count:]
        self.noise_variance_ = float(left_out.mean()) if len(left_out) else 0.0
        self.mean_ = self._model.location

    def _component_count(self, shares: Floats, rows: int, rank: int) -> int:
        """Work out how many components `n_components` asks for, from each one's share."""
        if self.n_components is None:
            return int(min(len(shares), rows))
        if isinstance(self.n_components, str):
            return likeliest_rank(shares[:rank], rows)
        if self.n_components >= 1:
            return int(self.n_components)
        explained = shares.cumsum()[:-1]
        return int(np.searchsorted(explained, self.n_components, side="right")) + 1
