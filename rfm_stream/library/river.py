"""`Fusion` in the form of a River anomaly detector. Users import it from rfm_stream.river.

Rows are learnt a window at a time, and scored against the result of the windows before. A feature
that a row lacks is a missing cell. When a new feature becomes common, the detector starts again
from the last few windows, which it keeps for that.
"""

import math
from collections import Counter, deque
from collections.abc import Hashable, Iterable, Mapping
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
from river.base import AnomalyDetector

from rfm_stream.arrays import Floats
from rfm_stream.errors import SettingsError
from rfm_stream.library.fusion import Fusion
from rfm_stream.library.result import Result
from rfm_stream.tasks.scatter import Scatter

Row = dict[Hashable, float]
_KEPT_WINDOWS = 5  # so that two bad ones are outvoted in a new start
_LEAST_SHARE = 0.1  # of a window's rows that must have a feature, for it to count
_FIRST_ROWS = 16  # before which there is no score
_LEAST_ROWS_A_FEATURE = 5  # for a first result
_AMPLE_ROWS_A_FEATURE = 10  # in a window


class FusedDetector(AnomalyDetector):
    """Scores a row by its distance to a robust location and covariance of the rows before.

    Anomalies that it learns do not spoil it, while they are under half of a window, or fill under
    half of the stored windows. Features need no scaling, and may come and go.

    A score is d / (d + threshold) for a row at the distance d. It lies between 0 and 1, and is
    above 0.5 for an outlier. It is 0 for the first rows: at least 16, and 5 to 10 for each feature.

    Parameters
    ----------
    window : int, default 250
        The least rows in a window, which also has at least 10 for each feature.
    store : int, default 100
        Windows that are remembered. A change becomes normal once it fills half of them.
    estimator : {"mcd", "mest", "cellwise"}, default "mcd"
        Of a window.
    sensitivity : float, default 0.001
        The share of clean rows that may score above 0.5.

    Attributes
    ----------
    result : Result or None
        What rows are scored against, with its notes, frames and plots.

    Examples
    --------
    >>> from rfm_stream.river import FusedDetector
    >>> detector = FusedDetector()
    >>> for load, noise in np.random.default_rng(0).normal(size=(2000, 2)):
    ...     detector.learn_one({"load": load, "heat": 40 + 5 * load + noise})
    >>> detector.score_one({"load": 2, "heat": 50}) > 0.5
    False
    >>> detector.score_one({"load": -2, "heat": 50}) > 0.5
    True
    """

    def __init__(
        self,
        window: int = 250,
        store: int = 100,
        estimator: str = "mcd",
        sensitivity: float = 0.001,
    ) -> None:
        for name, count in (("window", window), ("store", store)):
            if not isinstance(count, Integral) or count < 1:
                raise SettingsError(f"{name} must be a whole number from 1 up, not {count!r}")
        self.window = window
        self.store = store
        self.estimator = estimator
        self.sensitivity = sensitivity
        self.result: Result | None = None
        self._task = Scatter(estimator=estimator, sensitivity=sensitivity, missing="keep")
        self._features: list[Hashable] = []
        self._fusion: Fusion | None = None  # from the first whole window on
        self._size = max(window, _FIRST_ROWS)  # of a window
        self._recent: deque[Row] = deque()
        self._new = 0  # recent rows that are not yet in `_fusion`
        self._due = _FIRST_ROWS  # when `_new` gets there, they are estimated

    def learn_one(self, x: Mapping[Any, Any]) -> None:
        """Add one row.

        Parameters
        ----------
        x : dict
            Features and their numbers. None, NaN and infinity are missing cells.
        """
        row = {name: value for name, value in _row(x).items() if math.isfinite(value)}
        if not row:
            return
        self._recent.append(row)
        self._new += 1
        if self._new >= self._due:
            self._estimate()

    def score_one(self, x: Mapping[Any, Any]) -> float:
        """How abnormal a row is, on those of its features that have been learnt.

        Parameters
        ----------
        x : dict
            Features and their numbers. None and NaN are missing cells.

        Returns
        -------
        float
            From 0 to 1, and above 0.5 for an outlier.
        """
        matrix = self._matrix([_row(x)])
        if self.result is None or not len(matrix):
            return 0.0
        distance = self.result.score(matrix).distance.item()
        if distance == 0:
            return 0.0
        return 1 / (1 + self.result.threshold / distance)  # in this form, infinity gives 1

    def _estimate(self) -> None:
        """Learn the new rows, or start again if a feature that is common in them is not known."""
        while len(self._recent) > _KEPT_WINDOWS * self._size:
            self._recent.popleft()
        new_rows = list(self._recent)[-self._new :]
        counts = Counter(chain.from_iterable(new_rows))
        common = {name for name, count in counts.items() if count >= _LEAST_SHARE * len(new_rows)}

        if self._fusion is not None and common <= set(self._features):
            self._fusion.update(self._matrix(new_rows))
            self.result = self._fusion.result()
            self._new = 0
        else:
            self._start(common)

    def _start(self, common: set[Hashable]) -> None:
        """Learn all recent rows anew. Short of a window, this recurs whenever they have doubled."""
        present = set(chain.from_iterable(self._recent))
        still_present = present & set(self._features)
        features = sorted(common | still_present, key=repr)
        usable_rows = sum(not row.keys().isdisjoint(features) for row in self._recent)

        self._size = max(self.window, _FIRST_ROWS, _AMPLE_ROWS_A_FEATURE * len(features))
        self._fusion = None
        self._new = len(self._recent)
        short_of_window = max(self._size - usable_rows, 1)
        self._due = self._new + min(self._new, short_of_window)
        if usable_rows < max(_LEAST_ROWS_A_FEATURE * len(features), _FIRST_ROWS):
            return

        columns = [str(feature) for feature in features]
        fusion = Fusion(self._task, self._size, self.store, columns=columns, workers=1)
        self._features = features
        fusion.update(self._matrix(self._recent))
        self.result = fusion.result()
        if usable_rows >= self._size:
            self._fusion = fusion
            self._new = 0
            self._due = self._size

    def _matrix(self, rows: Iterable[Row]) -> Floats:
        """Make a matrix of those rows that have any of the features."""
        cells = [[row.get(name, math.nan) for name in self._features] for row in rows]
        matrix = np.array(cells, dtype=np.float64)
        return matrix[~np.isnan(matrix).all(axis=1)]


def _row(x: Mapping[Any, Any]) -> Row:
    """Convert each feature's value to a float, with NaN for None."""
    row = {}
    for name, value in x.items():
        try:
            row[name] = math.nan if value is None else float(value)
        except (TypeError, ValueError):
            raise TypeError(
                f"the feature {name!r} is {value!r}, not a number: leave it out with "
                "compose.Discard, or encode it"
            ) from None
    return row
