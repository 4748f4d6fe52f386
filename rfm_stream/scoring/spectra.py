"""The principal components of a fused covariance of curves.

Up to `DENSE_LENGTH` points they come from the whole matrix. For longer curves no matrix is formed,
and they come from the factors that the windows store.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Floats, Ints
from rfm_stream.estimators.curves.operator import RANK, OperatorLayout
from rfm_stream.estimators.scatter.layout import symmetric_matrix
from rfm_stream.fusion.covariance import orient, principal_components

DENSE_LENGTH = 200
ROUNDING = 1e-10  # an eigenvalue of correlations below this is taken for rounding
_CHUNK = 32  # windows whose factors are copied at a time


class Spectrum(NamedTuple):
    values: Floats  # largest first; of a long curve, only the leading ones
    vectors: Floats  # one a row

    @property
    def rank(self) -> int:
        """The rank, if this is the spectrum of correlations."""
        return int(np.count_nonzero(self.values > 10 * ROUNDING))


class Spectra(NamedTuple):
    covariance: Spectrum  # within windows, which a result publishes
    correlations: Spectrum  # with the drift between windows added, which curves are scored against


class FusedOperator(NamedTuple):
    """The mean covariance of the `chosen` windows."""

    layout: OperatorLayout
    fused: Floats  # the mean of their estimates, without the factors
    estimates: Floats
    chosen: Ints

    def dense(self) -> Floats:
        """Return the whole matrix."""
        layout = self.layout
        if not layout.low_rank:
            return symmetric_matrix(self.fused[layout.triangle], layout.length)

        covariance = np.zeros((layout.length, layout.length))
        for block in self.factors():
            covariance += block.T @ block
        np.fill_diagonal(covariance, self.fused[layout.variances])
        return covariance

    def factors(self) -> Iterator[Floats]:
        """Yield blocks of rows whose outer products sum to the matrix, but for its diagonal."""
        for start in range(0, len(self.chosen), _CHUNK):
            block = self.estimates[self.chosen[start : start + _CHUNK], self.layout.factors]
            yield block.reshape(-1, self.layout.length) / math.sqrt(len(self.chosen))


def point_weights(grid: Floats | None, length: int) -> Floats:
    """Each point's weight in an integral, by the trapezoid rule. Without a grid, sums are plain.

    >>> point_weights(np.array([0.0, 1.0, 4.0]), 3)
    array([0.5, 2. , 1.5])
    """
    if grid is None:
        return np.ones(length)
    halves = np.diff(grid) / 2
    return np.append(halves, 0) + np.append(0, halves)


def dense_spectra(covariance: Floats, drift: Floats, scale: Floats, weights: Floats) -> Spectra:
    """Decompose a matrix. Drift adds drift.T @ drift to it, and gives the deviations `scale`."""
    inverse_scale = _inverse(scale)
    correlations = (covariance + drift.T @ drift) * inverse_scale * inverse_scale[:, None]
    roots = np.sqrt(weights)
    values, vectors = principal_components(covariance * np.outer(roots, roots))
    return Spectra(Spectrum(values, vectors / roots), Spectrum(*principal_components(correlations)))


def factored_spectra(
    operator: FusedOperator, drift: Floats, scale: Floats, weights: Floats
) -> Spectra:
    """Do what `dense_spectra` does without the matrix."""
    inverse_scale = _inverse(scale)
    scaled_factor = _nystrom_factor(operator, inverse_scale)
    factor = scaled_factor * scale
    roots = np.sqrt(weights)
    leading = _spectrum_of(factor * roots)

    # The exact variances are known. Each component gets its share of what the factor misses.
    variances = operator.fused[operator.layout.variances]
    unexplained = np.maximum(variances - (factor**2).sum(axis=0), 0)
    values = leading.values + leading.vectors**2 @ (unexplained * weights)
    order = np.argsort(-values, kind="stable")

    correlations = _spectrum_of(np.vstack([scaled_factor, drift * inverse_scale]))
    return Spectra(Spectrum(values[order], leading.vectors[order] / roots), correlations)


def _nystrom_factor(operator: FusedOperator, inverse_scale: Floats) -> Floats:
    """Return F, such that F'F is Nystrom's approximation to the scaled matrix.

    Its subspace is that of the oldest and the newest window's factors, after one power step.
    """
    layout = operator.layout
    oldest_and_newest = operator.estimates[operator.chosen[[0, -1]], layout.factors]
    image = oldest_and_newest.reshape(2 * RANK, layout.length) * inverse_scale
    for _ in range(2):
        orthonormal, _triangle = np.linalg.qr(image.T)
        basis = orthonormal.T
        image = np.zeros_like(image)
        for block in operator.factors():
            block *= inverse_scale
            image += basis @ block.T @ block

    values, vectors = np.linalg.eigh(image @ basis.T)
    usable_values = np.where(values > 1e-12 * values[-1], values, 0.0)
    return (vectors * _inverse(np.sqrt(usable_values))).T @ image


def _spectrum_of(factor: Floats) -> Spectrum:
    """Return the spectrum of factor.T @ factor."""
    _, singular_values, vectors = np.linalg.svd(factor, full_matrices=False)
    spectrum = Spectrum(singular_values**2, np.ascontiguousarray(vectors))
    orient(spectrum.values, spectrum.vectors)
    return spectrum


def _inverse(scale: Floats) -> Floats:
    """Return 1 / scale, or 0 where the scale is 0."""
    return np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
