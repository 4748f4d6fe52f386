"""The time of `FusedCovariance.fit` beside scikit-learn's MinCovDet, with 20% outliers."""

from functools import partial

from sklearn.covariance import MinCovDet

from benchmarks.accuracy.against_sklearn import Draw
from benchmarks.speed.timing import Ratio, ratio_table, seconds_in_turns, seconds_of
from benchmarks.tables import Table
from rfm_stream.sklearn import FusedCovariance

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
