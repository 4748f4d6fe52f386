"""The scatter task: a robust location and covariance, and what follows from them.

`scatter` is the covariance within a window. `spread` adds the drift of the location from window to
window, and is what rows are scored against.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.errors import SettingsError
from rfm_stream.estimators.gaps.scatter import estimate_window
from rfm_stream.estimators.registry import descriptions
from rfm_stream.fusion.covariance import (
    add_drift,
    describe,
    principal_components,
    regression,
    triangle_cells,
    unexplained,
    variances_along,
)
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.ellipsoid import Ellipsoid
from rfm_stream.scoring.notes import listed
from rfm_stream.tasks.base import Method, Scorer, Task
from rfm_stream.tasks.centred import CentredMethod, CentredTask, ellipsoid_of, flat_notes
from rfm_stream.tasks.fuser import DepthPart

_MOST_PAIRS = 2048  # correlations by which windows are compared: all of them up to 64 columns


@dataclass(frozen=True, kw_only=True)
class Scatter(CentredTask):
    """Location, scatter and principal components; with `target`, its regression on the rest.

    Parameters
    ----------
    estimator
        "mcd" resists bad rows, and "cellwise" also bad cells in most rows. "mest" is the paper's.
    target
        The name of a column to regress on the others.
    fusion
        "reweighted" averages the windows that agree. "deepest" and "deepest40" are the paper's.
    sensitivity
        The share of clean rows that may be flagged.
    missing
        "reject" skips a row with NaN. "keep" uses its other cells.

    Examples
    --------
    >>> from rfm_stream import Fusion, Scatter
    >>> rows = np.random.default_rng(0).normal(size=(20_000, 2)) * [1, 3]
    >>> rows[::5] += 50
    >>> fusion = Fusion(Scatter())
    >>> fusion.update(rows)
    >>> fusion.result().eigenvalues.round()
    array([9., 1.])
    """

    name: ClassVar[str] = "scatter"
    estimators: ClassVar[Mapping[str, str]] = descriptions(name)
    changeable: ClassVar[frozenset[str]] = Task.changeable | {"target"}

    estimator: str = "mcd"
    target: str | None = None

    def bind(self, columns: tuple[str, ...], window: int) -> Method:
        width = len(columns)
        if window < 2 * width + 2:
            raise SettingsError(
                f"a window of {window} rows is too small for the scatter of {width} columns: "
                f"it needs at least {2 * width + 2}, and {10 * width} or more is better"
                + ("; the curves and location tasks need fewer" if width > 20 else "")
            )
        if self.target is not None and self.target not in columns:
            raise SettingsError(
                f"the target {self.target!r} is not a column: choose from {listed(list(columns))}"
            )
        if self.target is not None and width < 2:
            raise SettingsError(f"the target {self.target!r} needs another column to predict it")
        return _ScatterMethod(self, columns, window)

    @classmethod
    def scorer(cls, fields: Mapping[str, Any]) -> Scorer:
        width = len(fields["columns"]) if "columns" in fields else None
        location = array_field(fields, "location", width)
        width = len(location)
        scatter = array_field(fields, "scatter", width, width)
        spread = array_field(fields, "spread", width, width) if "spread" in fields else scatter
        return ellipsoid_of(fields, location, spread)


class _ScatterMethod(CentredMethod):
    def __init__(self, task: Scatter, columns: tuple[str, ...], window: int) -> None:
        width = len(columns)
        super().__init__(task, columns, window, width * (width + 1) // 2)
        triangle = slice(width, self.fused_size)
        self.parts.insert(0, DepthPart(triangle, triangle, width))
        self.result_size = 3 * width * width + 6 * width + 16
        self._target = task.target
        self.cells = self._cells = width + triangle_cells(width)
        self._reach = width if width <= 64 else max(1, _MOST_PAIRS // width)
        own, (later, earlier) = np.arange(width), np.tril_indices(width)
        self.described = np.append(own, later), np.append(own, earlier)
        pairs = np.flatnonzero((earlier < later) & (later - earlier <= self._reach))
        self.sources = np.concatenate([own, self._cells.diagonal(), width + pairs])
        paired = [(columns[earlier[at]], columns[later[at]]) for at in pairs.tolist()]
        self.owners = 2 * [(name,) for name in columns] + paired

    def estimate_incomplete(self, window: Floats, estimate: Floats) -> None:
        if self.by_cell:
            self.estimator.estimate(window[None], estimate[None])
        else:
            estimate_window(window, estimate, self.estimator.estimate)

    def describe(self, estimates: Floats) -> tuple[Floats, Floats]:
        coordinates = np.empty((len(self.owners), len(estimates)))
        noise = np.empty(len(self.owners))
        describe(estimates, self.width, self._reach, self.window, coordinates, noise)
        return coordinates, noise

    def are_narrow(self, estimates: Floats, spread: Floats, scorer: Ellipsoid) -> Flags:
        """A window that took outliers in has moved towards them, and is wide in that direction."""
        narrow = (estimates[:, self._cells.diagonal()] / 4 <= spread.diagonal()).all(axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            towards = scorer.directions(estimates[:, : self.width])
            usual = (towards @ spread * towards).sum(axis=1)
            return narrow & ~(variances_along(estimates, towards) / 4 > usual)

    def spread(self, fused: Floats, estimates: Floats, chosen: Flags) -> Floats:
        spread = fused.take(self._cells)
        add_drift(estimates, chosen, fused, self.window, spread)
        return spread

    def scored_by(self, fused: Floats, spread: Floats, rank: int, present: Flags) -> dict[str, Any]:
        return {"location": fused[: self.width], "scatter": spread}

    def report(self, fused: Floats, spread: Floats, rank: int, present: Flags) -> dict[str, Any]:
        location, scatter = fused[: self.width], fused.take(self._cells)
        eigenvalues, components = principal_components(scatter)
        fields: dict[str, Any] = {
            "location": location,
            "scatter": scatter,
            "spread": spread,
            "eigenvalues": eigenvalues,
            "components": components,
        }
        notes = flat_notes(self.names, present & (scatter.diagonal() == 0))
        notes += self._notes(spread.diagonal(), rank)
        if self._target is not None:
            at = self.names.index(self._target)
            fields["target"] = self._target
            fields["predictors"] = [name for name in self.names if name != self._target]
            fields["coefficients"], fields["intercept"] = regression(location, scatter, at)
            best = unexplained(spread, regression(location, spread, at)[0], at)
            if unexplained(spread, fields["coefficients"], at) > 2 * best + 1e-3 * spread[at, at]:
                notes.append(
                    "the regression holds within a window, and misses the drift between windows: "
                    "use a window that spans the drift"
                )
        return fields | {"notes": notes}

    def _notes(self, overall: Floats, rank: int) -> list[str]:
        notes = []
        if rank < self.width and rank < np.count_nonzero(overall):
            notes.append(
                f"the scatter is singular, of rank {rank}: some columns follow from the others"
            )
        if self.window < 5 * self.width:
            notes.append(
                f"a window of {self.window} rows resists few outliers in {self.width} columns, and "
                f"the first results may flag clean rows: {10 * self.width} or more is better"
            )
        return notes
