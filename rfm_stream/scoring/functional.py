"""From a fused covariance of curves to its principal components, and to a distance.

The distance is Mahalanobis's, for a model of the correlations with a few axes and one variance
for all that is left. So it exists with more points than curves, and costs little a curve.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.errors import InputError
from rfm_stream.estimators.curves.operator import RANK, OperatorLayout
from rfm_stream.estimators.curves.subspace import inner
from rfm_stream.estimators.gaps.conditional import loadings_of
from rfm_stream.estimators.scaling import clip
from rfm_stream.fusion.covariance import orient, principal_components
from rfm_stream.jit import kernel
from rfm_stream.scoring.base import Measured, array_field
from rfm_stream.scoring.cell_counts import CellLaw
from rfm_stream.scoring.cells import SampledRows
from rfm_stream.scoring.conditionals import Conditional, Correlated, Factored
from rfm_stream.scoring.rounding import is_borne_out, rounding_variance
from rfm_stream.scoring.shares import as_shares

DENSE_LENGTH = 200
_SHORT = 64  # points: up to here, a whole matrix costs little and tells bad cells apart better
_ROUNDING = 1e-10
_CHUNK = 32  # windows whose factors are copied at a time


class Spectrum(NamedTuple):
    values: Floats  # largest first; of a long curve, only the leading ones
    vectors: Floats  # one a row

    @property
    def rank(self) -> int:
        """Of correlations."""
        return int(np.count_nonzero(self.values > 10 * _ROUNDING))


class Metric:
    """A scorer. `scale` is the standard deviation at each point, and the rest is in that unit."""

    def __init__(
        self, mean: Floats, scale: Floats, axes: Floats, variances: Floats, residual: float
    ) -> None:
        self._mean, self._axes, self._variances, self._residual = mean, axes, variances, residual
        self._scale = scale
        flat = tuning.FLAT * np.where(mean == 0, 1.0, np.abs(mean))
        self._inverse = 1 / np.maximum(np.where(scale > 0, scale, flat), 1e-300)

    @classmethod
    def fit(
        cls, mean: Floats, scale: Floats, spectrum: Spectrum, curves: int, sample: SampledRows
    ) -> tuple[Self, int]:
        """From the spectrum of the correlations of so many curves. Also its degrees of freedom."""
        values, points = spectrum.values, int(np.count_nonzero(scale))
        count = min(tuning.COMPONENTS, curves // tuning.CURVES_AN_AXIS, spectrum.rank)
        # The rest is matched to a scaled chi-square by its first two moments.
        rest, unseen = (max(points - float(part.sum()), 0.0) for part in (values[:count], values))
        squares = float(values[count:] @ values[count:]) + unseen**2 / max(points - len(values), 1)
        residual = max(squares / rest, _ROUNDING) if rest > _ROUNDING else _ROUNDING
        axes, variances = spectrum.vectors[:count], values[:count]
        metric = cls(mean, scale, axes, variances, residual)
        if len(values) <= tuning.COMPONENTS and points and values[points - 1] < tuning.THIN**2:
            least = rounding_variance(sample.rows[:, scale > 0], scale[scale > 0])
            lenient = cls(mean, scale, axes, np.maximum(variances, least), max(residual, least))
            if is_borne_out(sample.distances(metric), sample.distances(lenient), points):
                metric = lenient
        return metric, max(1, count + round(rest / residual))

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        mean, own = array_field(fields, "mean", None), fields["metric"]
        variances = array_field(own, "variances", None)
        shape = len(variances), len(mean)
        axes = array_field(own, "axes", *shape) if len(variances) else np.empty(shape)
        residual = float(array_field(own, "residual"))
        if variances.min(initial=residual) < 1e-100:
            raise InputError("the result's 'metric' has a variance that is not positive")
        return cls(mean, array_field(own, "scale", len(mean)), axes, variances, residual)

    def fields(self) -> dict[str, Any]:
        return {
            "scale": self._scale,
            "axes": self._axes,
            "variances": self._variances,
            "residual": self._residual,
        }

    def conditional(self) -> Conditional:
        loadings = loadings_of(self._axes, self._variances, self._residual)
        scaling = self._mean, self._inverse, self._scale > 0
        if len(self._mean) > _SHORT:
            return Factored(*scaling, loadings, self._residual)
        return Correlated(
            *scaling, (np.eye(len(loadings)) - loadings @ loadings.T) / self._residual
        )

    def law(self, cells: int, freedom: int) -> CellLaw:
        rest = max(cells - float(self._variances.sum()), 0.0) / self._residual
        axes = len(self._axes)
        return CellLaw.whitened(cells, axes, freedom or axes + min(round(rest), cells - axes))

    def measure(self, rows: Floats) -> Measured:
        rows = np.require(rows, np.float64, ("C", "A", "W"))
        if rows.ndim != 2 or rows.shape[1] != len(self._mean):
            raise ValueError(f"expected curves of {len(self._mean)} values, not {rows.shape}")
        model = self._mean, self._inverse, self._axes, self._variances, self._residual
        return Measured(_distances(rows, *model))

    def shares(self, rows: Floats) -> Floats:
        """Point j's term z_j (R^-1 z)_j of the squared distance; a negative one counts as 0."""
        with np.errstate(over="ignore"):
            scaled = np.clip((rows - self._mean) * self._inverse, -1e90, 1e90)
        gains = 1 / self._variances - 1 / self._residual
        solved = scaled / self._residual + (scaled @ self._axes.T * gains) @ self._axes
        return as_shares(scaled * solved)


@kernel
def _distances(
    rows: Floats, mean: Floats, inverse: Floats, axes: Floats, variances: Floats, residual: float
) -> Floats:
    distances, scaled = np.empty(len(rows)), np.empty((1, len(mean)))
    only = len(scaled) - 1
    for i in range(len(rows)):
        for j in range(len(mean)):
            scaled[only, j] = clip((rows[i, j] - mean[j]) * inverse[j], 1e90)
        along, away = 0.0, inner(scaled, only, scaled, only)
        for axis in range(len(axes)):
            square = inner(scaled, only, axes, axis) ** 2
            along, away = along + square / variances[axis], away - square
        distances[i] = math.sqrt(along + max(away, 0.0) / residual)
    return distances


def _inverse(scale: Floats) -> Floats:
    return np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)


def _factors(layout: OperatorLayout, estimates: Floats, chosen: Ints) -> Iterator[Floats]:
    """Blocks of rows whose outer products sum to the mean covariance of the chosen windows."""
    for start in range(0, len(chosen), _CHUNK):
        block = estimates[chosen[start : start + _CHUNK], layout.factors]
        yield block.reshape(-1, layout.length) / math.sqrt(len(chosen))


def dense_covariance(
    layout: OperatorLayout, fused: Floats, estimates: Floats, chosen: Ints
) -> Floats:
    covariance = np.zeros((layout.length, layout.length))
    if layout.low_rank:
        for block in _factors(layout, estimates, chosen):
            covariance += block.T @ block
        np.fill_diagonal(covariance, fused[layout.variances])
    else:
        lower = np.tri(layout.length, dtype=bool)
        covariance[lower] = covariance.T[lower] = fused[layout.triangle]
    return covariance


def dense_spectra(covariance: Floats, drift: Floats, scale: Floats) -> tuple[Spectrum, Spectrum]:
    """Of the covariance, and of the correlations once drift.T @ drift is added to it."""
    inverse = _inverse(scale)
    correlations = (covariance + drift.T @ drift) * inverse * inverse[:, None]
    return Spectrum(*principal_components(covariance)), Spectrum(
        *principal_components(correlations)
    )


def factored_spectra(
    layout: OperatorLayout,
    fused: Floats,
    estimates: Floats,
    chosen: Ints,
    drift: Floats,
    scale: Floats,
) -> tuple[Spectrum, Spectrum]:
    """`dense_spectra` without the matrix: Nystrom's approximation after one power step."""
    inverse = _inverse(scale)
    ends = estimates[chosen[[0, -1]], layout.factors]
    image = ends.reshape(2 * RANK, layout.length) * inverse
    for _ in range(2):
        basis, image = np.linalg.qr(image.T)[0].T, np.zeros_like(image)
        for block in _factors(layout, estimates, chosen):
            block *= inverse
            image += basis @ block.T @ block
    values, vectors = np.linalg.eigh(image @ basis.T)
    weights = _inverse(np.sqrt(np.where(values > 1e-12 * values[-1], values, 0.0)))
    factor = (vectors * weights).T @ image
    unscaled = factor * scale
    own = _spectrum_of(unscaled)
    unexplained = np.maximum(fused[layout.variances] - (unscaled**2).sum(axis=0), 0)
    values = own.values + own.vectors**2 @ unexplained
    order = np.argsort(-values, kind="stable")
    spread = _spectrum_of(np.vstack([factor, drift * inverse]))
    return Spectrum(values[order], own.vectors[order]), spread


def _spectrum_of(factor: Floats) -> Spectrum:
    _, singular, vectors = np.linalg.svd(factor, full_matrices=False)
    spectrum = Spectrum(singular**2, np.ascontiguousarray(vectors))
    orient(*spectrum)
    return spectrum
