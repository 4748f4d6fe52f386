"""What the estimators share: from a table in any order to a fused result.

`fit` shuffles the rows and deals them into windows of one size, so sorted data is like any other,
every row is in a window, and the store holds them all. `partial_fit` goes on from there as a
stream. Until there are rows for a window, it keeps them and fits them anew.
"""

import math
from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from rfm_stream.arrays import Floats
from rfm_stream.engine.cores import single_threaded_blas
from rfm_stream.library.fusion import Fusion
from rfm_stream.library.result import Result
from rfm_stream.tasks.base import Task

AS_ROWS = {"dtype": np.float64, "order": "C", "ensure_all_finite": "allow-nan"}


class FusedEstimator(BaseEstimator, ABC):
    """Fits a `Fusion`. A subclass says which task, and makes its own attributes of the result."""

    window: int
    store: int
    n_jobs: int | None
    random_state: Any
    result_: Result

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate from every row, and forget any earlier ones.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            In any order. NaN is a missing cell.
        y : ignored

        Returns
        -------
        self
        """
        if self.__sklearn_is_fitted__():
            del self.result_
        return self.partial_fit(X, y)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add rows to those seen so far.

        Once a window has been filled, rows count when they fill the next, and the last `store`
        windows are fused. Attributes with one entry a row describe this batch.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            NaN is a missing cell.
        y : ignored

        Returns
        -------
        self
        """
        is_first = not self.__sklearn_is_fitted__()
        given = self._validated(X, y, is_first)
        if is_first:
            self._check_parameters()
            self._random = check_random_state(self.random_state)
            self._early: Floats | None = given[:0]  # all rows so far, until they fill a window
            self.n_samples_seen_ = 0

        rows = self._prepared(given)
        seen = self.n_samples_seen_ + len(rows)
        with single_threaded_blas():
            if self._early is None:
                self._fusion.update(rows)
                result = self._later_result()
            else:
                if len(self._early):
                    rows = np.concatenate([self._early, rows])
                result = self._first_result(rows)
                self._early = rows if len(rows) < self._window() else None

            self._adopt(result)
            self.result_ = result
            self.n_samples_seen_ = seen
            self._describe_batch(given)
        return self

    def _validated(self, X: Any, y: Any, is_first: bool) -> Floats:
        """Return the rows to learn from."""
        return validate_data(self, X, reset=is_first, **AS_ROWS)

    def _column_names(self) -> list[str]:
        numbered = [f"x{index}" for index in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", numbered))

    def _check_parameters(self) -> None:
        check_scalar(self.window, "window", Integral, min_val=1)
        check_scalar(self.store, "store", Integral, min_val=1)

    def _prepared(self, rows: Floats) -> Floats:
        """Return a shuffled copy, without the rows that have no value."""
        order = self._random.permutation(len(rows))
        absent = np.isnan(rows)
        if absent.any():
            is_empty = absent[order].all(axis=1)
            order = order[~is_empty]
        return rows.take(order, axis=0)

    def _fuse(self, task: Task, rows: Floats) -> Result:
        """Deal the rows into windows of one size, and fuse them all in a new `Fusion`."""
        windows = max(1, len(rows) // self._window())
        window = math.ceil(len(rows) / windows)
        self._fusion = Fusion(
            task,
            window=window,
            store=max(self.store, windows),
            columns=self._column_names(),
            workers=effective_n_jobs(self.n_jobs) if windows > 1 else 1,
            missing="keep",
        )
        self._fusion.update(rows)

        # The last window lacks fewer rows than there are windows. It shares those with the first.
        lacking = windows * window - len(rows)
        self._fusion.update(rows[:lacking])
        return Result(self._fusion.result().fields | {"records": len(rows)})

    def _checked(self, X: Any) -> Floats:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **AS_ROWS)

    def _require_rows(self, count: int, least: int) -> None:
        if count < least:
            raise ValueError(
                f"{type(self).__name__} needs at least {least} rows that hold a value, and has "
                f"n_samples={count}"
            )

    @abstractmethod
    def _window(self) -> int:
        """Return `window`, or more if the task needs more."""

    @abstractmethod
    def _first_result(self, rows: Floats) -> Result:
        """Fit all rows so far, by way of `_fuse`. Too few are a ValueError."""

    def _later_result(self) -> Result:
        """Return the result after a batch that went on from whole windows."""
        return self._fusion.result()

    @abstractmethod
    def _adopt(self, result: Result) -> None:
        """Set the model's attributes."""

    def _describe_batch(self, rows: Floats) -> None:
        """Set the attributes that have one entry a row."""
