"""FusedCovariance against scikit-learn's MinCovDet: error and time on the same rows.

    python -m benchmarks.accuracy.against_sklearn                       # speed, in under a minute
    python -m benchmarks.accuracy.against_sklearn error --cache DIR     # error;
the peer takes half an hour
    python -m benchmarks.accuracy.against_sklearn clean                 # error
against the clean rows' own

The rows are the paper's model. `--cache` keeps the peer's answers between runs.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.linalg import norm
from sklearn.covariance import MinCovDet

from benchmarks.speed.timing import Ratio, report, seconds_in_turns
from rfm_stream.arrays import Floats
from rfm_stream.simulation import OUTLIER, Sample, ScatterModel
from rfm_stream.sklearn import FusedCovariance

Case = tuple[int, int, float, int]  # rows, columns, the share of outliers, and a seed
Seeds = dict[tuple[int, int], int]  # how many, by rows and columns
SHARES = 0.0, 0.2, 0.4
# One fit of the peer takes up to a minute at 100,000 rows, and several at a million.
PEER_SEEDS: Seeds = {
    (rows, columns): seeds
    for rows, seeds in {50: 40, 200: 20, 1000: 10, 10_000: 4, 100_000: 2}.items()
    for columns in (2, 5, 20, 50)
}
CLEAN_SEEDS: Seeds = {
    (100_000, 2): 30,
    (100_000, 5): 30,
    (1_000_000, 2): 10,
    (1_000_000, 5): 10,
    (1_000_000, 20): 2,
    (1_000_000, 50): 1,
}
TIMED = (1000, 2), (1000, 5), (1000, 20), (1000, 50), (10_000, 5), (10_000, 50), (100_000, 5)


def drawn(rows: int, columns: int, share: float, seed: int) -> Sample:
    random = np.random.default_rng([rows, columns, seed])
    return ScatterModel(columns).draw(random, random.permutation(rows) < share * rows)


def peer_fit(case: Case, cache: Path | None) -> Floats:
    """The location, and under it the covariance."""
    file = cache and cache / f"{'-'.join(map(str, case))}.npy"
    if file and file.exists():
        return np.load(file)
    peer = MinCovDet(random_state=0).fit(drawn(*case).rows)
    fitted = np.vstack([peer.location_, peer.covariance_])
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, fitted)
    return fitted


def clean_fit(case: Case) -> Floats:
    """What would be known if the outliers were."""
    rows, labels = drawn(*case)
    clean = rows[labels != OUTLIER]
    return np.vstack([clean.mean(axis=0), np.cov(clean.T)])


def errors(cases: list[Case], other: Callable[[Case], Floats]) -> Floats:
    """Ours over the other's, of the location and of the covariance, each a mean over the cases."""
    truth, found = ScatterModel(cases[0][1]).truth["scatter"], []
    for case in cases:
        ours = FusedCovariance().fit(drawn(*case).rows)
        fits = np.vstack([ours.location_, ours.covariance_]), other(case)
        found.append([[norm(fit[0]), norm(fit[1:] - truth)] for fit in fits])
    return np.divide(*np.mean(found, axis=0))


def print_errors(table: Seeds, most_rows: int, other: Callable[[Case], Floats]) -> None:
    print("| Rows | Columns | Seeds |", *(f"{share:.0%} outliers |" for share in SHARES))
    print("|---" * (3 + len(SHARES)) + "|")
    for (rows, columns), seeds in table.items():
        if rows <= most_rows:
            cases = ([(rows, columns, share, seed) for seed in range(seeds)] for share in SHARES)
            cells = ("{:.2f}, {:.2f} |".format(*errors(each, other)) for each in cases)
            print(f"| {rows:,} | {columns} | {seeds} |", *cells, flush=True)


def speeds(shapes: Iterable[tuple[int, int]]) -> Iterator[Ratio]:
    for shape in shapes:
        rows = drawn(*shape, 0.2, 0).rows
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
    parser.add_argument("table", nargs="?", choices=["speed", "error", "clean"], default="speed")
    parser.add_argument("--rows", type=int, default=1_000_000, help="the most, for errors")
    parser.add_argument("--seeds", type=int, default=1, help="the fewest, against the peer")
    parser.add_argument("--cache", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # both warn of 50 rows in 50 columns
    if arguments.table == "speed":
        report(speeds(TIMED))
    elif arguments.table == "error":
        seeds = {shape: max(count, arguments.seeds) for shape, count in PEER_SEEDS.items()}
        print_errors(seeds, arguments.rows, partial(peer_fit, cache=arguments.cache))
    else:
        print_errors(CLEAN_SEEDS, arguments.rows, clean_fit)
