"""The time of `fit` beside scikit-learn's own: MinCovDet with 20% outliers, and plain PCA."""

import time
from functools import partial

import numpy as np
from sklearn.covariance import MinCovDet
from sklearn.decomposition import PCA

from benchmarks.accuracy.against_sklearn import Draw
from benchmarks.speed.timing import Ratio, ratio_table, seconds_in_turns, seconds_of
from benchmarks.tables import Table
from rfm_stream.sklearn import FusedCovariance, FusedPCA

SHAPES = [(1000, 2), (1000, 5), (1000, 20), (1000, 50), (10_000, 5), (10_000, 50), (100_000, 5)]


def _ratio(count: int, columns: int) -> Ratio:
    rows = Draw(count, columns, outlier_share=0.2, seed=0).sample().rows
    all_threads, one_thread = seconds_in_turns(
        partial(FusedCovariance(n_jobs=-1).fit, rows),
        partial(FusedCovariance(n_jobs=1).fit, rows),
    )
    theirs = seconds_of(partial(MinCovDet(random_state=0).fit, rows))
    note = f"{theirs / one_thread:,.0f} on one thread"
    return Ratio(f"`fit`, {count:,} x {columns}", "MinCovDet", all_threads, theirs, 100, note=note)


def measure() -> Table:
    return ratio_table(_ratio(count, columns) for count, columns in SHAPES)


def wide_pca() -> Table:
    """Embeddings of length 1, of which a tenth lie apart along the tenth axis."""
    rows = np.random.default_rng(0).normal(size=(200_000, 384)) / np.sqrt(np.arange(1, 385))
    rows[::10, 9] += 6
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)

    def cpu_seconds(estimator: PCA | FusedPCA) -> float:
        start = time.process_time()
        estimator.fit(rows)
        return time.process_time() - start

    turns = [(cpu_seconds(FusedPCA(10)), cpu_seconds(PCA(10))) for _ in range(3)]
    ours, theirs = np.min(turns, axis=0).tolist()
    yield "CPU seconds of FusedPCA(10)", "Of PCA(10)", "Ratio"
    yield ours, theirs, ours / theirs
