"""The accuracy of the default scatter estimator, `mcd`, on the paper's model."""

import numpy as np

from benchmarks.accuracy.models import TRUE_SCATTER, draw, draw_clean, fit, scatter_error
from benchmarks.tables import Table
from rfm_stream.arrays import Floats

OUTLIER_SHARES = (0.0, 0.2, 0.4)
DIRECTIONS = np.array([[1.0, 0, 0, 0, 0], [1, 1, 1, 1, 1], [1, -1, 0, 0, 0]])


def far() -> Table:
    """A million rows in windows of 1,000. Errors are the mean and the worst of 10 seeds."""
    yield "Outliers", "Location error", "Worst", "Scatter error", "Worst", "Clean rows' covariance"
    for share in OUTLIER_SHARES:
        location_errors = []
        scatter_errors = []
        clean_errors = []
        for seed in range(10):
            rows, clean = draw(seed, 10**6, share)
            result = fit(rows)
            location_errors.append(np.linalg.norm(result.location))
            scatter_errors.append(scatter_error(result.scatter))
            clean_errors.append(scatter_error(np.cov(clean.T)))
        yield (
            f"{share:.0%}",
            np.mean(location_errors),
            max(location_errors),
            np.mean(scatter_errors),
            max(scatter_errors),
            np.mean(clean_errors),
        )


def near() -> Table:
    """The scatter error of 200 windows of 1,000 with 20% outliers, in the worst of 3 directions."""
    yield "Mahalanobis distance", "As wide as the clean rows", "A tenth as wide", "One point"
    for distance in (6, 8, 12):
        worst_errors = []
        for width in (1.0, 0.1, 0.0):
            errors = [_error_with_group(direction, distance, width) for direction in DIRECTIONS]
            worst_errors.append(max(errors))
        yield distance, *worst_errors


def _error_with_group(direction: Floats, distance: float, width: float) -> float:
    rows = draw_clean(0, 200_000)
    outlying = np.random.default_rng(1).random(len(rows)) < 0.2
    unit = direction / np.sqrt(direction @ np.linalg.solve(TRUE_SCATTER, direction))
    rows[outlying] = rows[outlying] * width + distance * unit
    return scatter_error(fit(rows).scatter)


def bias() -> Table:
    """The relative bias of the variances against those of the clean rows, in 2 million rows."""
    yield "Window", "No outliers", "20%", "40%"
    for window in (30, 100, 1000):
        cells = []
        for share in OUTLIER_SHARES:
            rows, clean = draw(0, 2 * 10**6, share)
            ratio = fit(rows, window).scatter.trace() / clean.var(axis=0).sum()
            cells.append(f"{ratio - 1:+.2%}")
        yield window, *cells
