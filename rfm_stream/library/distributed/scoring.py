"""Scores one partition of a table, each row against the result of its key."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rfm_stream.errors import SettingsError
from rfm_stream.library.distributed.keys import (
    NO_KEY,
    Names,
    checked_names,
    holders,
    rows_by_key,
    text_of,
)
from rfm_stream.library.frames import as_matrix
from rfm_stream.library.result import Result
from rfm_stream.reasons import listed

Results = Result | Mapping[Any, Result]


class TableScore:
    """One call of `score`. It is pickled for the workers, and refuses at once what cannot work."""

    def __init__(self, result: Results, key: Names, of_frame: Sequence[Any]) -> None:
        self._keys = checked_names("key", key, of_frame)
        self._results = _by_text(result, has_keys=bool(self._keys))
        results = self._results.values()

        self._blanks: dict[str, Any] = {"distance": np.nan, "outlier": False}
        if any("centres" in each for each in results):
            self._blanks["cluster"] = -1
        taken = [name for name in self._blanks if name in of_frame]
        if taken:
            raise SettingsError(f"the frame has {listed(taken)} already: rename or drop that")
        if any("curve_length" in each for each in results):
            raise SettingsError("a curve of several rows has no verdict for one: use Result.score")

        columns, *others = {tuple(each.columns) for each in results}
        if others:
            raise SettingsError("the results differ in their columns")
        self._columns = columns
        checked_names("the result's columns", holders(columns, of_frame), of_frame)

    def blank(self, count: int) -> dict[str, NDArray[Any]]:
        """The new columns of rows that have no verdict."""
        return {name: np.full(count, blank) for name, blank in self._blanks.items()}

    def verdicts(self, table: Any) -> dict[str, NDArray[Any]]:
        verdicts = self.blank(len(table))
        if not len(table):
            return verdicts
        matrix, _ = as_matrix(table, self._columns)
        is_null = np.isnan(matrix)

        for key, indices in rows_by_key(table, self._keys):
            result = self._results.get(key)
            if result is None:
                continue
            # A row that fitting would have skipped is no outlier for that.
            nulls = is_null[indices]
            is_skipped = nulls.all(axis=1) if "completeness" in result else nulls.any(axis=1)
            indices = indices[~is_skipped]
            scores = result.score(matrix[indices])
            for name, values in verdicts.items():
                values[indices] = getattr(scores, name)
        return verdicts


def _by_text(result: Results, has_keys: bool) -> dict[str, Result]:
    if isinstance(result, Result):
        if has_keys:
            raise SettingsError("this is one result for all rows: leave out key")
        return {NO_KEY: result}
    is_by_key = isinstance(result, Mapping) and result
    if not is_by_key or not all(isinstance(each, Result) for each in result.values()):
        raise SettingsError("result must be what fit gave: a Result, or a dict of them by key")
    if not has_keys:
        raise SettingsError("there is a result for each key: name the key's column with key=")
    return {text_of(key): each for key, each in result.items()}
