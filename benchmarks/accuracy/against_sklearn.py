"""The errors of FusedCovariance on the paper's model, over those of another fit to the same rows.

A cell has two ratios, for the location and for the covariance, of errors averaged over the seeds.
"""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from sklearn.covariance import MinCovDet

from benchmarks.tables import Table
from rfm_stream.arrays import Floats
from rfm_stream.simulation import OUTLIER, Sample, ScatterModel
from rfm_stream.sklearn import FusedCovariance

OUTLIER_SHARES = (0.0, 0.2, 0.4)
# The number of seeds, by rows. One fit of MinCovDet takes up to a minute at 100,000 rows.
MINCOVDET_SEEDS = {50: 40, 200: 20, 1000: 10, 10_000: 4, 100_000: 2}
MINCOVDET_COLUMNS = (2, 5, 20, 50)


class Size(NamedTuple):
    rows: int
    columns: int
    seeds: int


CLEAN_SIZES = [
    Size(100_000, 2, seeds=30),
    Size(100_000, 5, seeds=30),
    Size(1_000_000, 2, seeds=10),
    Size(1_000_000, 5, seeds=10),
    Size(1_000_000, 20, seeds=2),
    Size(1_000_000, 50, seeds=1),
]


class Draw(NamedTuple):
    """All that decides a sample of the model."""

    rows: int
    columns: int
    outlier_share: float
    seed: int

    def sample(self) -> Sample:
        random = np.random.default_rng([self.rows, self.columns, self.seed])
        outlying = random.permutation(self.rows) < self.outlier_share * self.rows
        return ScatterModel(self.columns).draw(random, outlying)


class Moments(NamedTuple):
    location: Floats
    covariance: Floats


Fitter = Callable[[Draw], Moments]


def against_mincovdet(most_rows: int, seeds: int, cache: Path) -> Table:
    sizes = [
        Size(rows, columns, max(seeds, MINCOVDET_SEEDS[rows]))
        for rows, columns in product(MINCOVDET_SEEDS, MINCOVDET_COLUMNS)
    ]
    return _ratios(sizes, most_rows, partial(_mincovdet_fit, cache=cache))


def against_clean_rows(most_rows: int) -> Table:
    return _ratios(CLEAN_SIZES, most_rows, _clean_fit)


def _our_fit(draw: Draw) -> Moments:
    fitted = FusedCovariance().fit(draw.sample().rows)
    return Moments(fitted.location_, fitted.covariance_)


def _mincovdet_fit(draw: Draw, cache: Path) -> Moments:
    file = cache / f"{'-'.join(map(str, draw))}.npz"
    if not file.exists():
        fitted = MinCovDet(random_state=0).fit(draw.sample().rows)
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(file, location=fitted.location_, covariance=fitted.covariance_)
    with np.load(file) as saved:
        return Moments(saved["location"], saved["covariance"])


def _clean_fit(draw: Draw) -> Moments:
    """The plain mean and covariance that one would get if the outliers were known."""
    rows, labels = draw.sample()
    clean = rows[labels != OUTLIER]
    return Moments(clean.mean(axis=0), np.cov(clean.T))


def _mean_errors(fitter: Fitter, size: Size, outlier_share: float) -> Floats:
    """The error of the location, and that of the covariance."""
    truth = ScatterModel(size.columns).truth["scatter"]
    errors = []
    for seed in range(size.seeds):
        moments = fitter(Draw(size.rows, size.columns, outlier_share, seed))
        errors.append([norm(moments.location), norm(moments.covariance - truth)])
    return np.mean(errors, axis=0)


def _ratios(sizes: list[Size], most_rows: int, other_fit: Fitter) -> Table:
    warnings.simplefilter("ignore")  # both libraries warn of 50 rows in 50 columns
    yield "Rows", "Columns", "Seeds", *(f"{share:.0%} outliers" for share in OUTLIER_SHARES)
    for size in sizes:
        if size.rows > most_rows:
            continue
        cells = []
        for share in OUTLIER_SHARES:
            ratios = _mean_errors(_our_fit, size, share) / _mean_errors(other_fit, size, share)
            cells.append(", ".join(f"{ratio:.2f}" for ratio in ratios))
        yield *size, *cells
