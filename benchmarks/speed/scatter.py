"""The scatter estimators, each against the same estimator in R and scikit-learn.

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
from typing import NamedTuple

import numpy as np
from sklearn.covariance import MinCovDet
from threadpoolctl import threadpool_limits

from benchmarks.speed.timing import Ratio, median_seconds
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


class _PeerInR(NamedTuple):
    estimator: str  # ours
    title: str
    call: str
    tolerance: float  # how far its centre may be from ours


_PEERS_IN_R = (
    _PeerInR("mcd", "R's `covMcd`", "covMcd(x)$center", 0.05),
    _PeerInR(
        "mcd", "R's `covMcd`, deterministic", 'covMcd(x, nsamp = "deterministic")$center', 0.05
    ),
    _PeerInR("mest", "R's `CovMest`", "getCenter(CovMest(x))", 0.01),
)
_WINDOWS_IN_R = 11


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
    difference = np.abs(ours - theirs).max()
    assert difference <= tolerance, f"the results differ by {difference:.3g}"


def _in_r(call: str, windows: Floats) -> tuple[float, Floats]:
    """The median seconds a window, and the locations."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "peer.R")
        script.write_text(_R.replace("CALL", call))
        data = Path(folder, "rows.csv")
        np.savetxt(data, np.vstack(windows), delimiter=",")
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.check_output(["Rscript", script, data], env=one_thread, text=True)
    table = np.loadtxt(output.splitlines())
    return statistics.median(table[:, 0]), table[:, 1:]


def _against_r(windows: Floats) -> Iterator[Ratio]:
    if not shutil.which("Rscript"):
        raise RuntimeError("the estimators' peers need R: apt-get install r-cran-rrcov")
    for peer in _PEERS_IN_R:
        their_seconds, their_locations = _in_r(peer.call, windows[:_WINDOWS_IN_R])
        seconds, locations = _ours(peer.estimator, windows)
        _check(locations[:_WINDOWS_IN_R], their_locations, peer.tolerance)
        yield Ratio(f"`{peer.estimator}`, 1,000 x 5", peer.title, seconds, their_seconds, 100)


def _against_scikit_learn(windows: Floats, target: float) -> Ratio:
    peer = MinCovDet(random_state=0)
    theirs = median_seconds(lambda: peer.fit(windows[0]), repeats=1)
    seconds, locations = _ours("mcd", windows)
    _check(locations[0], peer.location_, 0.05)
    _, rows, columns = windows.shape
    work = f"`mcd`, {rows:,} x {columns}"
    return Ratio(work, "scikit-learn MinCovDet", seconds, theirs, target)


def measure() -> list[Ratio]:
    windows = _windows(200, 1000, 5)
    with threadpool_limits(1):
        return [
            *_against_r(windows),
            _against_scikit_learn(windows, 2000),
            _against_scikit_learn(_windows(10, 2000, 50), 30),
        ]
