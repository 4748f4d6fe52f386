"""The location and scatter of a window with missing cells.

A column with too few cells to be predicted by the others gets only its own mean and variance.
A pair that too few rows hold together has no covariance: it is NaN in the estimate.
"""

from collections.abc import Callable

import numpy as np

from rfm_stream.arrays import Floats
from rfm_stream.estimators.gaps.em import CellFit
from rfm_stream.estimators.gaps.scaled import ScaledWindow, lower_triangle, never_together
from rfm_stream.estimators.scaling import finite

_FURTHER = 4
_NEAR = 5  # robust scales, which a few cells can understate by far


def estimate_window(
    window: Floats, estimate: Floats, estimator: Callable[[Floats, Floats], None] | None
) -> None:
    """By an `estimator` of complete windows, or else by the fit that also masks bad cells.

    The estimator gets the window with each missing cell drawn from what its row predicts. A bad
    row stays as far as its own cells put it, so the estimator resists it as ever.
    """
    scaled, (rows, width) = ScaledWindow(window), window.shape
    thin = scaled.counts < min(2 * width + 2, scaled.counts.max() / 2)
    joint, lower = (scaled.scale > 0) & ~thin, lower_triangle(width)
    triangle = estimate[width : width * (width + 3) // 2]
    fit = CellFit(scaled, joint, by_cell=estimator is None) if joint.any() else None
    scale = np.minimum(scaled.scale, 1e150)  # its square is still a float
    if estimator is not None:
        completed = scaled.completed(joint, fit.drawn() if fit else np.empty((rows, 0)))
        if fit and 0 < len(bad := np.flatnonzero(~fit.kept)) < (rows - width) // 2:
            # Bad rows that lack their worst cell are a bridge to the others, unless those are far.
            with np.errstate(over="ignore"):
                further = scaled.centre + _FURTHER * (completed.take(bad, 0) - scaled.centre)
            completed[bad] = finite(further)
        completed[:, thin] = 0.0
        estimator(completed[None], estimate[None])
    else:
        covariance, estimate[:width] = np.zeros((width, width)), scaled.centre
        if fit:
            covariance[np.ix_(joint, joint)] = fit.covariance
        with np.errstate(over="ignore"):
            estimate[:width][joint] += scaled.scale[joint] * fit.mean if fit else 0.0
            triangle[:] = np.clip(covariance * np.outer(scale, scale), -1e304, 1e304)[lower]
        estimate[:width] = np.nan_to_num(estimate[:width])
        estimate[width + len(triangle)] = 1 - np.count_nonzero(fit.kept) / rows if fit else 0.0
    if scaled.missing.any():
        triangle[never_together(scaled.missing | thin)] = np.nan
        for j in np.flatnonzero(scaled.counts * thin).tolist():
            own = scaled.values[:, j]
            near = own[np.abs(own) <= max(_NEAR, np.nanmin(np.abs(own)))]
            estimate[j] = scaled.centre[j] + scale[j] * near.mean()
            triangle[j * (j + 3) // 2] = (
                scale[j] ** 2 * near.var() * len(near) / max(len(near) - 1, 1)
            )
