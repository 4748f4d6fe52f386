"""The location and scatter of a window with missing cells.

A column with too few cells to be predicted by the others is *thin*, and gets only its own mean and
variance. A pair that too few rows hold together has no covariance: it is NaN in the estimate.
"""

from collections.abc import Callable

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.gaps.em import CellFit
from rfm_stream.estimators.gaps.scaled import ScaledWindow, never_together
from rfm_stream.estimators.numerics import finite
from rfm_stream.estimators.scatter.layout import lower_triangle, scatter_layout

_FURTHER = 4  # times as far from the centre: where bad rows are moved
_NEAR = 5  # robust scales, which a few cells can understate by far
_WIDEST = 1e150  # a scale stops here, where its square is still a float


def estimate_completed(
    window: Floats, estimate: Floats, estimator: Callable[[Floats, Floats], None]
) -> None:
    """Estimate a window with an `estimator` of complete windows.

    The estimator gets the window with each missing cell drawn from what its row predicts. A bad
    row stays as far as its own cells put it, so the estimator resists it as ever.
    """
    rows, width = window.shape
    scaled = ScaledWindow(window)
    thin = _thin_columns(scaled)
    joint = (scaled.scale > 0) & ~thin

    if joint.any():
        fit = CellFit(scaled, joint, by_cell=False)
        completed = scaled.completed(joint, fit.drawn())
        # Whether a row with the rarer value of a flag is bad is left to the estimator.
        is_tied = scaled.scale <= 0.5 * scaled.step
        departs = ((window != scaled.centre) & ~scaled.missing)[:, is_tied].any(axis=1)
        bad_rows = np.flatnonzero(~fit.kept & ~departs)
        if 0 < len(bad_rows) < (rows - width) // 2:
            # Bad rows that lack their worst cell are a bridge to the others, unless those are far.
            with np.errstate(over="ignore"):
                offsets = completed.take(bad_rows, axis=0) - scaled.centre
                completed[bad_rows] = finite(scaled.centre + _FURTHER * offsets)
    else:
        completed = scaled.completed(joint, np.empty((rows, 0)))

    completed[:, thin] = 0.0
    estimator(completed[None], estimate[None])
    _allow_for_gaps(scaled, thin, estimate)


def estimate_by_cell(window: Floats, estimate: Floats) -> None:
    """Estimate a window with the fit that masks bad cells as well as missing ones."""
    rows, width = window.shape
    scaled = ScaledWindow(window)
    thin = _thin_columns(scaled)
    joint = (scaled.scale > 0) & ~thin

    location = scaled.centre.copy()
    covariance = np.zeros((width, width))
    trimmed = 0.0
    if joint.any():
        fit = CellFit(scaled, joint, by_cell=True)
        with np.errstate(over="ignore"):
            location[joint] += scaled.scale[joint] * fit.mean
        covariance[np.ix_(joint, joint)] = fit.covariance
        trimmed = 1 - int(np.count_nonzero(fit.kept)) / rows

    scale = np.minimum(scaled.scale, _WIDEST)
    with np.errstate(over="ignore"):
        scatter = np.clip(covariance * np.outer(scale, scale), -1e304, 1e304)

    layout = scatter_layout(width)
    estimate[layout.location] = np.nan_to_num(location)
    estimate[layout.triangle] = scatter[lower_triangle(width)]
    estimate[layout.trimmed] = trimmed
    _allow_for_gaps(scaled, thin, estimate)


def _thin_columns(scaled: ScaledWindow) -> Flags:
    width = len(scaled.counts)
    return scaled.counts < min(2 * width + 2, scaled.counts.max() / 2)


def _allow_for_gaps(scaled: ScaledWindow, thin: Flags, estimate: Floats) -> None:
    """Mark the covariances that the window cannot know, and estimate each thin column alone."""
    if not scaled.missing.any():
        return
    layout = scatter_layout(len(thin))
    location = estimate[layout.location]
    triangle = estimate[layout.triangle]
    triangle[never_together(scaled.missing | thin)] = np.nan

    for j in np.flatnonzero(thin & (scaled.counts > 0)).tolist():
        values = scaled.values[:, j]
        reach = max(_NEAR, np.nanmin(np.abs(values)))
        near = values[np.abs(values) <= reach]
        scale = np.minimum(scaled.scale[j], _WIDEST)
        diagonal_at = j * (j + 3) // 2
        location[j] = scaled.centre[j] + scale * near.mean()
        triangle[diagonal_at] = scale**2 * near.var() * len(near) / max(len(near) - 1, 1)
