"""The scatter estimators, each against the same estimator in R and scikit-learn.

    python -m benchmarks.speed.scatter

Everything runs on one thread, on the paper's model with 20% outliers. Needs Rscript with rrcov
and robustbase (Debian: r-cran-rrcov), and the `bench` extra.
"""

import os
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.covariance import MinCovDet
from threadpoolctl import threadpool_limits

from benchmarks.speed.timing import Ratio, median_seconds, report
from rfm_stream import Scatter
from rfm_stream.arrays import Floats
from rfm_stream.simulation import ScatterModel

# Prints the seconds that each window took, and the centre found in it.
_R = """
suppressMessages({library(robustbase); library(rrcov)})
rows <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
centre <- function(x) CALL
set.seed(1)
invisible(centre(rows[1:1000, ]))
for (start in seq(1, nrow(rows), 1000)) {
  window <- rows[start:(start + 999), ]
  began <- Sys.time()
  found <- centre(window)
  cat(as.numeric(Sys.time() - began, units = "secs"), found, "\\n")
}
"""
# Our estimator, the peer, its call, and how far its centre may be from ours.
_PEERS_IN_R = (
    ("mcd", "R's `covMcd`", "covMcd(x)$center", 0.05),
    ("mcd", "R's `covMcd`, deterministic", 'covMcd(x, nsamp = "deterministic")$center', 0.05),
    ("mest", "R's `CovMest`", "getCenter(CovMest(x))", 0.01),
)


def _windows(count: int, rows: int, columns: int) -> Floats:
    random = np.random.default_rng(0)
    drawn = ScatterModel(columns).draw(random, random.random(count * rows) < 0.2).rows
    return drawn.reshape(count, rows, columns)


def _ours(estimator: str, windows: Floats) -> tuple[float, Floats]:
    """Seconds a window, and the locations."""
    _, rows, columns = windows.shape
    method = Scatter(estimator=estimator).bind(ScatterModel(columns).columns, rows)
    seconds = median_seconds(lambda: method.estimate(windows)) / len(windows)
    return seconds, method.estimate(windows)[:, :columns]


def _check(ours: Floats, theirs: Floats, tolerance: float) -> None:
    if not np.abs(ours - theirs).max() <= tolerance:
        raise AssertionError(f"the results differ by {np.abs(ours - theirs).max():.3g}")


def _against_r(windows: Floats, compared: int = 11) -> Iterator[Ratio]:
    if not shutil.which("Rscript"):
        raise SystemExit("the estimators' peers need R: apt-get install r-cran-rrcov")
    for estimator, peer, call, tolerance in _PEERS_IN_R:
        with tempfile.TemporaryDirectory() as folder:
            script, data = Path(folder, "peer.R"), Path(folder, "rows.csv")
            script.write_text(_R.replace("CALL", call))
            np.savetxt(data, windows[:compared].reshape(-1, 5), delimiter=",")
            environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
            output = subprocess.check_output(["Rscript", script, data], env=environment, text=True)
        table = np.loadtxt(output.splitlines())
        seconds, locations = _ours(estimator, windows)
        _check(locations[:compared], table[:, 1:], tolerance)
        yield Ratio(f"`{estimator}`, 1,000 x 5", peer, seconds, statistics.median(table[:, 0]), 100)


def _against_scikit_learn(windows: Floats, target: float) -> Ratio:
    peer = MinCovDet(random_state=0)
    theirs = median_seconds(lambda: peer.fit(windows[0]), repeats=1)
    seconds, locations = _ours("mcd", windows)
    _check(locations[0], peer.location_, 0.05)
    work = f"`mcd`, {windows.shape[1]:,} x {windows.shape[2]}"
    return Ratio(work, "scikit-learn MinCovDet", seconds, theirs, target)


def measure() -> list[Ratio]:
    windows = _windows(200, 1000, 5)
    with threadpool_limits(1):
        return [
            *_against_r(windows),
            _against_scikit_learn(windows, 2000),
            _against_scikit_learn(_windows(10, 2000, 50), 30),
        ]


if __name__ == "__main__":
    report(measure())
