"""Two ways in which rows are judged otherwise than by their covariance alone.

- The rarer value of a flag, or a typical departure of any sparse column, is no outlier. So that
  column is scored as if it had a *least deviation*, of half such a departure.
- Among hundreds of columns, a distance hardly notices one direction. If the windows left out a
  group that lies apart in one, that direction gets an *emphasis*.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.scatter.starts import CORE
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import array_field
from rfm_stream.scoring.ellipsoid import Ellipsoid

_OPTIONAL = ("least_deviations", "emphasis", "stretch")


class Geometry(NamedTuple):
    """All that a distance depends on. The last three are fields of a result, where it has them."""

    location: Floats
    spread: Floats  # as `Ellipsoid` takes it. The allowances need a covariance matrix.
    least_deviations: Floats | None = None
    emphasis: Floats | None = None
    stretch: Floats | None = None

    @classmethod
    def from_fields(cls, location: Floats, spread: Floats, fields: Mapping[str, Any]) -> Self:
        known = _OPTIONAL if spread.ndim == 2 else ("stretch",)
        given = {name: array_field(fields, name, len(location)) for name in known if name in fields}
        if "stretch" in given:
            given["stretch"] = np.maximum(given["stretch"], 1.0)
        return cls(location, spread, **given)

    def fields(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in _OPTIONAL}
        return {name: value for name, value in values.items() if value is not None}

    def scorer(self) -> Ellipsoid:
        return Ellipsoid(self.location, self._with_allowances(), self.stretch)

    def covariance(self) -> Floats:
        """Return the matrix under which the distance is plainly Mahalanobis's, as for drawing."""
        spread = self._with_allowances()
        covariance = spread if spread.ndim == 2 else np.diag(spread**2)
        if self.stretch is None:
            return covariance
        return covariance * np.outer(self.stretch, self.stretch)

    def _with_allowances(self) -> Floats:
        spread = self.spread
        if self.least_deviations is not None:
            spread = spread.copy()
            widen_to(self.least_deviations, spread)
        if self.emphasis is not None:  # by the formula of Sherman and Morrison
            along = spread @ self.emphasis
            spread = spread - np.outer(along, along / (1 + self.emphasis @ along))
        return spread


class Emphasis(NamedTuple):
    """A row's squared distance gains (`weights` (row - location))²."""

    weights: Floats
    threshold: float  # that goes with them


def least_deviations(rows: Floats, location: Floats, variances: Floats) -> Floats | None:
    """Return the least deviation of each column, or None if these sampled rows show no need."""
    least = np.zeros(len(location))
    _find_least_deviations(rows, location, variances, least)
    return least if np.count_nonzero(least) else None


def find_emphasis(
    rows: Floats, left_out: Flags, geometry: Geometry, threshold: float
) -> Emphasis | None:
    """Return the emphasis that flags a hidden group, or None if these rows show none.

    `left_out` marks the rows that their windows did not keep. Most of those that are not clearly
    flagged already must lie apart from the others, along one direction.
    """
    scorer = geometry.scorer()
    aim = tuning.EMPHASIS * threshold
    suspects = rows[left_out & (scorer.measure(rows).distance <= aim)]
    least_size = max(tuning.LEAST_APART, len(suspects) / 2)

    members = suspects
    for _ in range(2):  # the second time without the rows that were left out by chance
        if len(members) < least_size:
            return None
        offsets = members - geometry.location
        directions = scorer.directions(members)
        total = directions.sum(axis=0)
        length = math.sqrt(max(total @ offsets.sum(axis=0), 1e-300))
        # A member is measured without its own part, or any few rows would seem to lie apart.
        scores = (offsets * (total - directions)).sum(axis=1) / length
        members = members[scores > CORE]
    if len(members) < least_size:
        return None

    unit = total / length
    group_score = float(np.median(scores))
    kept_scores = (rows[~left_out] - geometry.location) @ unit
    if np.quantile(kept_scores, tuning.COUNTED) > tuning.KEPT_REACH * group_score:
        return None

    # The threshold makes room for what the emphasis adds to a clean row.
    weight = aim / group_score
    room = weight * min(tuning.CLEAN_REACH * group_score, CORE)
    return Emphasis(weight * unit, math.hypot(threshold, room))


@kernel
def widen_to(least: Floats, covariance: Floats) -> None:
    """Raise each column's deviation to its least, and keep the regression of the others on it."""
    width = len(least)
    slopes = np.empty(width)
    for j in range(width):
        variance = covariance[j, j]
        lacking = min(least[j], 1e150) ** 2 - variance
        if lacking <= 0.0:
            continue
        for k in range(width):
            slopes[k] = covariance[j, k] / variance if variance > 0.0 else 0.0
        slopes[j] = 1.0
        for k in range(width):
            for i in range(width):
                covariance[k, i] += lacking * slopes[k] * slopes[i]


@kernel
def _find_least_deviations(
    rows: Floats, location: Floats, variances: Floats, least: Floats
) -> None:
    """The size of a departure comes from the fused moments, since a sample may hold none."""
    stride = len(rows) // tuning.SPARSE_ROWS + 1
    for j in range(len(least)):
        values = rows[::stride, j]

        # Boyer and Moore's vote finds the value that fills most cells, if there is one.
        common = 0.0
        lead = 0
        for value in values:
            if value == value:  # not missing
                common = value if lead == 0 else common
                lead += 1 if value == common else -1

        equal = 0
        above = 0
        below = 0
        for value in values:
            equal += value == common
            above += value > common
            below += value < common
        if equal <= above + below or variances[j] == 0.0:
            continue

        offset = min(abs(location[j] - common), 1e150)
        mean_square = variances[j] + offset * offset
        # If the departures lie on one side, this is their size. That of a flag is its step.
        departure = mean_square / max(offset, 1e-3 * np.sqrt(mean_square))
        if min(above, below) > 0:
            share = (above + below) / (equal + above + below)
            departure = min(departure, np.sqrt(mean_square / share))
        if 0.5 * departure > np.sqrt(variances[j]):
            least[j] = 0.5 * departure
