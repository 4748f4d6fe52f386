"""The scatter estimators and the depth store, against R's rrcov, scikit-learn and NumPy.

    python -m benchmarks.scatter_speed

Everything runs on one thread, on the paper's model with 20% outliers. Needs Rscript with rrcov
(Debian: r-cran-rrcov) and the `bench` extra.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.covariance import MinCovDet
from threadpoolctl import threadpool_limits

from benchmarks.harness import Ratio, median_seconds, report
from rfm_stream import Scatter
from rfm_stream.arrays import Floats
from rfm_stream.fusion.depth import Depths
from rfm_stream.simulation import ScatterModel

# Prints the seconds that each window took, and the centre found in it.
_COVMEST = """
suppressMessages(library(rrcov))
rows <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
set.seed(1)
invisible(CovMest(rows[1:1000, ]))
for (start in seq(1, nrow(rows), 1000)) {
  window <- rows[start:(start + 999), ]
  seconds <- system.time(fit <- CovMest(window))[["elapsed"]]
  cat(seconds, getCenter(fit), "\\n")
}
"""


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


def _against_rrcov(windows: Floats) -> Iterator[Ratio]:
    if not shutil.which("Rscript"):
        print("skipped rrcov: install r-cran-rrcov", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "covmest.R"), Path(folder, "rows.csv")
        script.write_text(_COVMEST)
        np.savetxt(data, windows[:15].reshape(-1, 5), delimiter=",")
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.check_output(["Rscript", script, data], env=environment, text=True)
    table = np.loadtxt(output.splitlines())
    for estimator, target, tolerance in (("mcd", 250, 0.05), ("mest", 100, 0.01)):
        seconds, locations = _ours(estimator, windows)
        _check(locations[:15], table[:, 1:], tolerance)
        theirs = statistics.median(table[:, 0])
        yield Ratio(f"`{estimator}`, 1,000 x 5", "rrcov CovMest", seconds, theirs, target)


def _against_scikit_learn(windows: Floats, target: float) -> Ratio:
    peer = MinCovDet(random_state=0)
    theirs = median_seconds(lambda: peer.fit(windows[0]), repeats=3)
    seconds, locations = _ours("mcd", windows)
    _check(locations[0], peer.location_, 0.05)
    work = f"`mcd`, {windows.shape[1]:,} x {windows.shape[2]}"
    return Ratio(work, "scikit-learn MinCovDet", seconds, theirs, target)


def _all_depths(points: Floats) -> Floats:
    depths = np.empty(len(points))
    for start in range(0, len(points), 8):
        differences = points - points[start : start + 8, None]
        lengths = np.sqrt(np.einsum("ijk,ijk->ij", differences, differences))
        inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        pull = (inverse[:, None] @ differences)[:, 0]
        depths[start : start + 8] = 1 - np.linalg.norm(pull, axis=1) / len(points)
    return depths


def _append_seconds(points: Floats) -> float:
    """One append to a full store, which also evicts, and all depths read afterwards."""
    size = len(points) - 200
    depths = Depths(size, points.shape[1])
    depths.extend(points[:size])

    def append_each() -> None:
        for point in points[size:, None]:
            depths.extend(point)
            depths.values()

    append_each()
    _check(depths.values(), _all_depths(points[-size:]), 1e-8)
    return median_seconds(append_each) / 200


def _against_recomputing() -> Ratio:
    points = np.random.default_rng(0).standard_normal((10_200, 5))
    ours, tenth = _append_seconds(points), _append_seconds(points[:1200])
    theirs = median_seconds(lambda: _all_depths(points[:10_000]), repeats=3)
    note = f"{ours / tenth:.1f} times the cost at 1,000"
    return Ratio(
        "An append to a store of 10,000", "all depths in NumPy", ours, theirs, 2000, note=note
    )


def measure() -> list[Ratio]:
    windows = _windows(200, 1000, 5)
    with threadpool_limits(1):
        return [
            *_against_rrcov(windows),
            _against_scikit_learn(windows, 2000),
            _against_scikit_learn(_windows(10, 2000, 50), 30),
            _against_recomputing(),
        ]


if __name__ == "__main__":
    report(measure())
