"""Complete a window of curves: draw each missing point from what the rest of its curve predicts.

The model is a few principal axes and one variance for all that is left, so it also exists with
more points than curves. Drawing and fitting take turns, on the curves that are not far.
"""

from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.curves.subspace import leading_axes
from rfm_stream.estimators.gaps.conditional import fill_from_axes, loadings_of
from rfm_stream.estimators.gaps.scaled import ScaledWindow

_MOST_AXES = 20
_CURVES_AN_AXIS = 5
_SPARE_AXES = 4  # orthogonal iteration finds the wanted axes better among a few more
_LEAST_ROUNDS = 3
_MOST_ROUNDS = 24
_SETTLED = 0.01  # the start is forgotten at the rate of the missing share, down to this
_FARTHEST = 1e30


class _Model(NamedTuple):
    mean: Floats
    axes: Floats  # unit vectors, one a row
    variances: Floats  # along them
    residual: float  # the variance in each other direction


def complete_curves(window: Floats) -> Floats:
    """Return a copy of the window without NaN."""
    scaled = ScaledWindow(window)
    varying = scaled.scale > 0
    missing = np.ascontiguousarray(scaled.missing[:, varying])
    curves = np.clip(np.nan_to_num(scaled.values[:, varying]), -_FARTHEST, _FARTHEST)
    curves = np.ascontiguousarray(curves)
    if missing.any():
        _draw_and_fit(curves, missing, scaled.random())
    return scaled.completed(varying, curves)


def _draw_and_fit(curves: Floats, missing: Flags, random: np.random.Generator) -> None:
    """Replace the missing points, which start at 0, in place."""
    missing_share = missing.mean(axis=0).max(initial=0)
    squares = (curves**2).sum(axis=1) / np.maximum((~missing).sum(axis=1), 1)
    freedom = 2
    previous_residual = np.inf

    for turn in range(_MOST_ROUNDS):
        # This is a cut that hardly any normal curve meets, however few its degrees of freedom.
        is_near = squares <= (2 + 30 / freedom) * np.median(squares)
        model = _fit(curves[is_near])
        _draw(curves, missing, model, random)

        start_is_forgotten = turn >= _LEAST_ROUNDS and missing_share ** (turn / 2) < _SETTLED
        if start_is_forgotten and model.residual > 0.9 * previous_residual:
            break
        squares = _squared_distances(curves, model)
        freedom = len(model.axes) + 1
        previous_residual = model.residual


def _fit(curves: Floats) -> _Model:
    count, length = curves.shape
    mean = curves.mean(axis=0)
    centred = curves - mean
    wanted = min(_MOST_AXES, length - 1, count // _CURVES_AN_AXIS)

    # Turn a basis of the leading subspace onto the principal axes within it.
    basis = leading_axes(centred, min(length, wanted + _SPARE_AXES))
    scores = centred @ basis.T
    values, vectors = np.linalg.eigh(scores.T @ scores / count)
    variances = values[::-1][:wanted]
    axes = (vectors.T @ basis)[::-1][:wanted]

    rest = ((centred**2).sum() / count - variances.sum()) / (length - wanted)
    residual = max(rest * count / max(count - wanted - 1, 1), 1e-9)
    return _Model(mean, axes, np.maximum(variances, residual), residual)


def _draw(curves: Floats, missing: Flags, model: _Model, random: np.random.Generator) -> None:
    """Draw the missing points in place, given the others.

    A conditional draw is a free draw, plus the conditional mean of the curve's offset from it.
    """
    noise = random.standard_normal(curves.shape) * model.residual**0.5
    scores = random.standard_normal((len(curves), len(model.axes)))
    noise += scores * (model.variances - model.residual) ** 0.5 @ model.axes

    offsets = curves - model.mean - noise
    fill_from_axes(loadings_of(model.axes, model.variances, model.residual), offsets, missing)
    drawn = np.clip(offsets + noise + model.mean, -_FARTHEST, _FARTHEST)
    np.copyto(curves, drawn, where=missing)


def _squared_distances(curves: Floats, model: _Model) -> Floats:
    centred = curves - model.mean
    along = (centred @ model.axes.T) ** 2
    away = np.maximum((centred**2).sum(axis=1) - along.sum(axis=1), 0)
    return along @ (1 / model.variances) + away / model.residual
