"""Complete a window of curves: draw each missing point from what the rest of its curve predicts.

The model is a few principal axes and one variance for all that is left, so it also exists with
more points than curves. Drawing and fitting take turns, on the curves that are not far.
"""

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.curves.subspace import leading_axes
from rfm_stream.estimators.gaps.conditional import fill_from_axes, loadings_of
from rfm_stream.estimators.gaps.scaled import ScaledWindow

_MOST_AXES, _CURVES_AN_AXIS = 20, 5
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 24
_SETTLED = 0.01  # the start is forgotten at the rate of the missing share, down to this


def complete_curves(window: Floats) -> Floats:
    scaled = ScaledWindow(window)
    live, random = scaled.scale > 0, scaled.random()
    missing = np.ascontiguousarray(scaled.missing[:, live])
    curves = np.ascontiguousarray(np.clip(np.nan_to_num(scaled.values[:, live]), -1e30, 1e30))
    count, length = curves.shape
    squares = (curves**2).sum(axis=1) / np.maximum((~missing).sum(axis=1), 1)
    share, before = missing.mean(axis=0).max(initial=0), np.inf
    freedom = 2
    for turn in range(_MOST_ROUNDS if missing.any() else 0):
        # A cut that hardly any normal curve meets, however few its degrees of freedom.
        core = curves[squares <= (2 + 30 / freedom) * np.median(squares)]
        mean = core.mean(axis=0)
        axes, variances, residual = _model(core - mean)
        noise = random.standard_normal((count, length)) * residual**0.5
        noise += random.standard_normal((count, len(axes))) * (variances - residual) ** 0.5 @ axes
        moved = curves - mean - noise
        fill_from_axes(loadings_of(axes, variances, residual), moved, missing)
        np.copyto(curves, np.clip(moved + noise + mean, -1e30, 1e30), where=missing)
        if turn >= _LEAST_ROUNDS and share ** (turn / 2) < _SETTLED and residual > 0.9 * before:
            break
        along = ((curves - mean) @ axes.T) ** 2
        away = np.maximum(((curves - mean) ** 2).sum(axis=1) - along.sum(axis=1), 0)
        squares = along @ (1 / variances) + away / residual
        before, freedom = residual, len(axes) + 1
    return scaled.completed(live, curves)


def _model(centred: Floats) -> tuple[Floats, Floats, float]:
    """Unit axes, their variances, and the variance in each other direction."""
    count, length = centred.shape
    wanted = min(_MOST_AXES, length - 1, count // _CURVES_AN_AXIS)
    basis = leading_axes(centred, min(length, wanted + 4))
    scores = centred @ basis.T
    values, vectors = np.linalg.eigh(scores.T @ scores / count)
    variances, axes = values[::-1][:wanted], (vectors.T @ basis)[::-1][:wanted]
    rest = ((centred**2).sum() / count - variances.sum()) / (length - wanted)
    residual = max(rest * count / max(count - wanted - 1, 1), 1e-9)
    return axes, np.maximum(variances, residual), residual
