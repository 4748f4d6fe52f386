"""FusedCovariance against scikit-learn's MinCovDet: error and time on the same rows.

    python -m benchmarks.sklearn_peer                       # speed, in under a minute
    python -m benchmarks.sklearn_peer error --cache DIR     # error; the peer takes half an hour

The rows are the paper's model. `--cache` keeps the peer's answers between runs.
"""

import argparse
import time
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from numpy.linalg import norm
from sklearn.covariance import MinCovDet

from benchmarks.harness import Ratio, report, seconds_in_turns
from rfm_stream.arrays import Floats
from rfm_stream.simulation import ScatterModel
from rfm_stream.sklearn import FusedCovariance

COLUMNS = 2, 5, 20, 50
SHARES = 0.0, 0.2, 0.4
SEEDS = {50: 40, 200: 20, 1000: 10, 10_000: 4, 100_000: 2, 1_000_000: 1}  # by rows
SHAPES = [*product(list(SEEDS)[:-1], COLUMNS), (1_000_000, 5)]  # there the peer takes minutes a fit
TIMED = (1000, 2), (1000, 5), (1000, 20), (1000, 50), (10_000, 5), (10_000, 50), (100_000, 5)


def drawn(rows: int, columns: int, share: float, seed: int) -> Floats:
    random = np.random.default_rng([rows, columns, seed])
    return ScatterModel(columns).draw(random, random.permutation(rows) < share * rows).rows


def peer_fit(case: tuple[int, int, float, int], cache: Path | None) -> Floats:
    """The location, and under it the covariance."""
    file = cache and cache / f"{'-'.join(map(str, case))}.npy"
    if file and file.exists():
        return np.load(file)
    peer = MinCovDet(random_state=0).fit(drawn(*case))
    fitted = np.vstack([peer.location_, peer.covariance_])
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, fitted)
    return fitted


def errors(case: tuple[int, int, float], cache: Path | None) -> Floats:
    """Ours over the peer's, of the location and of the covariance, each a mean over the seeds."""
    truth, found = ScatterModel(case[1]).truth["scatter"], []
    for seed in range(SEEDS[case[0]]):
        ours = FusedCovariance().fit(drawn(*case, seed))
        fits = np.vstack([ours.location_, ours.covariance_]), peer_fit((*case, seed), cache)
        found.append([[norm(fit[0]), norm(fit[1:] - truth)] for fit in fits])
    return np.divide(*np.mean(found, axis=0))


def print_errors(most_rows: int, cache: Path | None) -> None:
    print("| Rows | Columns | Seeds |", *(f"{share:.0%} outliers |" for share in SHARES))
    print("|---" * (3 + len(SHARES)) + "|")
    for rows, columns in SHAPES:
        if rows <= most_rows:
            ratios = (errors((rows, columns, share), cache) for share in SHARES)
            cells = (f"{location:.2f}, {covariance:.2f} |" for location, covariance in ratios)
            print(f"| {rows:,} | {columns} | {SEEDS[rows]} |", *cells, flush=True)


def speeds(shapes: Iterable[tuple[int, int]]) -> Iterator[Ratio]:
    for shape in shapes:
        rows = drawn(*shape, 0.2, 0)
        ours, alone = seconds_in_turns(
            *(partial(FusedCovariance(n_jobs=jobs).fit, rows) for jobs in (-1, 1))
        )
        start = time.perf_counter()
        MinCovDet(random_state=0).fit(rows)
        theirs = time.perf_counter() - start
        work, note = f"`fit`, {shape[0]:,} x {shape[1]}", f"{theirs / alone:,.0f} on one thread"
        yield Ratio(work, "MinCovDet", ours, theirs, 100, note=note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["speed", "error"], default="speed")
    parser.add_argument("--rows", type=int, default=max(SEEDS), help="the most, for errors")
    parser.add_argument("--cache", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # both warn of 50 rows in 50 columns
    if arguments.table == "speed":
        report(speeds(TIMED))
    else:
        print_errors(arguments.rows, arguments.cache)
