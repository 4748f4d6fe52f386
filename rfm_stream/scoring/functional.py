"""The distance of a curve to a fused result.

It is Mahalanobis's, for a model of the correlations with a few axes and one variance for all that
is left. So it exists with more points than curves, and costs little a curve. With
z = (curve - mean) / scale and s = axes @ z:

    distance^2 = sum(s^2 / variances) + (|z|^2 - |s|^2) / residual
"""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats
from rfm_stream.errors import InputError
from rfm_stream.estimators.curves.subspace import inner
from rfm_stream.estimators.gaps.conditional import loadings_of
from rfm_stream.estimators.numerics import clip, for_kernel, variable
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import Measured, array_field, check_width
from rfm_stream.scoring.cell_counts import CellLaw
from rfm_stream.scoring.conditionals import Conditional, Correlated, Factored
from rfm_stream.scoring.shares import as_shares
from rfm_stream.scoring.spectra import ROUNDING, Spectrum
from rfm_stream.scoring.threshold.rounding import is_borne_out, rounding_variance
from rfm_stream.scoring.threshold.sample import SampledRows

_SHORT = 64  # points: up to here, a whole matrix costs little and tells bad cells apart better


class Metric:
    """A scorer. `scale` is the standard deviation at each point, and the rest is in that unit."""

    def __init__(
        self, mean: Floats, scale: Floats, axes: Floats, variances: Floats, residual: float
    ) -> None:
        self._mean = mean
        self._scale = scale
        self._axes = axes
        self._variances = variances
        self._residual = residual

        scale_if_flat = tuning.FLAT * np.where(mean == 0, 1.0, np.abs(mean))
        self._inverse_scale = 1 / np.maximum(np.where(scale > 0, scale, scale_if_flat), 1e-300)

    @classmethod
    def fit(
        cls, mean: Floats, scale: Floats, spectrum: Spectrum, curves: int, sample: SampledRows
    ) -> tuple[Self, int]:
        """Build from the spectrum of the correlations of so many curves.

        Also return the degrees of freedom of the squared distance.
        """
        values = spectrum.values
        points = int(np.count_nonzero(scale))
        axis_count = min(tuning.COMPONENTS, curves // tuning.CURVES_AN_AXIS, spectrum.rank)
        axes = spectrum.vectors[:axis_count]
        variances = values[:axis_count]

        # The rest is matched to a scaled chi-square by its first two moments. What lies beyond the
        # known eigenvalues is taken to be spread evenly.
        rest = max(points - float(variances.sum()), 0.0)
        unseen = max(points - float(values.sum()), 0.0)
        other_values = values[axis_count:]
        rest_squares = float(other_values @ other_values) + unseen**2 / max(points - len(values), 1)
        residual = max(rest_squares / rest, ROUNDING) if rest > ROUNDING else ROUNDING
        freedom = max(1, axis_count + round(rest / residual))
        metric = cls(mean, scale, axes, variances, residual)

        # In a very thin direction, rounding may be all the spread there is.
        if len(values) <= tuning.COMPONENTS and points > 0 and values[points - 1] < tuning.THIN**2:
            least = rounding_variance(sample.rows[:, scale > 0], scale[scale > 0])
            lenient = cls(mean, scale, axes, np.maximum(variances, least), max(residual, least))
            if is_borne_out(sample.distances(metric), sample.distances(lenient), points):
                metric = lenient
        return metric, freedom

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        """Build from a result's `mean` and `metric`."""
        mean = array_field(fields, "mean", None)
        metric = fields["metric"]
        variances = array_field(metric, "variances", None)
        if len(variances):
            axes = array_field(metric, "axes", len(variances), len(mean))
        else:  # in JSON, a matrix without rows has lost its width
            axes = np.empty((0, len(mean)))

        residual = float(array_field(metric, "residual"))
        if variances.min(initial=residual) < 1e-100:
            raise InputError("the result's 'metric' has a variance that is not positive")
        return cls(mean, array_field(metric, "scale", len(mean)), axes, variances, residual)

    def fields(self) -> dict[str, Any]:
        """Return a result's `metric`."""
        return {
            "scale": self._scale,
            "axes": self._axes,
            "variances": self._variances,
            "residual": self._residual,
        }

    def measure(self, rows: Floats) -> Measured:
        rows = for_kernel(rows)
        check_width(rows, len(self._mean), "curves")
        distances = _distances(
            rows, self._mean, self._inverse_scale, self._axes, self._variances, self._residual
        )
        return Measured(distances)

    def shares(self, rows: Floats) -> Floats:
        """Share out the squared distance by its terms z_j (R^-1 z)_j. Negative ones count as 0."""
        with np.errstate(over="ignore"):
            scaled = np.clip((rows - self._mean) * self._inverse_scale, -1e90, 1e90)
        gains = 1 / self._variances - 1 / self._residual
        solved = scaled / self._residual + (scaled @ self._axes.T * gains) @ self._axes
        return as_shares(scaled * solved)

    def conditional(self) -> Conditional:
        loadings = loadings_of(self._axes, self._variances, self._residual)
        varying = self._scale > 0
        if len(self._mean) > _SHORT:
            return Factored(self._mean, self._inverse_scale, varying, loadings, self._residual)
        precision = (np.eye(len(loadings)) - loadings @ loadings.T) / self._residual
        return Correlated(self._mean, self._inverse_scale, varying, precision)

    def law(self, cells: int, freedom: int) -> CellLaw:
        axis_count = len(self._axes)
        if freedom == 0:
            rest_freedom = max(cells - float(self._variances.sum()), 0.0) / self._residual
            freedom = axis_count + min(round(rest_freedom), cells - axis_count)
        return CellLaw.whitened(cells, axis_count, freedom)


@kernel
def _distances(
    rows: Floats,
    mean: Floats,
    inverse_scale: Floats,
    axes: Floats,
    variances: Floats,
    residual: float,
) -> Floats:
    distances = np.empty(len(rows))
    scaled = np.empty((1, len(mean)))  # one row, since `inner` takes rows of matrices
    row = variable(0)
    for i in range(len(rows)):
        for j in range(len(mean)):
            scaled[row, j] = clip((rows[i, j] - mean[j]) * inverse_scale[j], 1e90)

        along = 0.0
        away = inner(scaled, row, scaled, row)
        for axis in range(len(axes)):
            square = inner(scaled, row, axes, axis) ** 2
            along += square / variances[axis]
            away -= square
        distances[i] = math.sqrt(along + max(away, 0.0) / residual)
    return distances
