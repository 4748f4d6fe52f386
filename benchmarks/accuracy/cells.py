"""Accuracy with missing and bad cells, on seeded models of 20 columns.

    python -m benchmarks.accuracy.cells [SECTION ...]

Each section prints a Markdown table. Without a name, all of them run.
"""

import sys
from collections.abc import Callable

import numpy as np

from benchmarks.accuracy.tasks import Table, fit, print_sections
from rfm_stream import Clusters, Curves, Location, Scatter
from rfm_stream.arrays import Floats

WIDTH, ROWS, SEEDS = 20, 20_000, 4
Spoiler = Callable[[Floats, Floats, np.random.Generator], None]  # of rows with this covariance


def _factors() -> Floats:
    loadings = np.random.default_rng(5).normal(size=(WIDTH, 3))
    covariance = loadings @ loadings.T + np.eye(WIDTH)
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


_APART = np.abs(np.subtract.outer(np.arange(WIDTH), np.arange(WIDTH)))
MODELS = {
    "Chain, 0.9": 0.9**_APART,
    "Chain, 0.6": 0.6**_APART,
    "All at 0.5": 0.5 + 0.5 * np.eye(WIDTH),
    "3 factors": _factors(),
}


def missing(share: float) -> Spoiler:
    def spoil(rows: Floats, truth: Floats, random: np.random.Generator) -> None:
        rows[random.random(rows.shape) < share] = np.nan

    return spoil


def stretches(rows: Floats, truth: Floats, random: np.random.Generator) -> None:
    """Each column is out twice for 1,500 rows, which is 15% of its cells."""
    for column in rows.T:
        for half in np.array_split(column, 2):
            half[random.integers(len(half) - 1500) :][:1500] = np.nan


def moved(share: float, by: float) -> Spoiler:
    """All one way, which is the harder case for a location, or else either way."""

    def spoil(rows: Floats, truth: Floats, random: np.random.Generator) -> None:
        signs = random.choice([-1, 1], rows.shape) if random.random() < 0.5 else 1
        rows += by * signs * (random.random(rows.shape) < share)

    return spoil


def redrawn(rows: Floats, truth: Floats, random: np.random.Generator) -> None:
    """5% of the cells get a value that is ordinary for their column, whatever the row holds."""
    np.copyto(rows, random.normal(size=rows.shape), where=random.random(rows.shape) < 0.05)


def opposed(rows: Floats, truth: Floats, random: np.random.Generator) -> None:
    """5% of the cells lie 2 standard deviations out, on the side that their row speaks against."""
    precision = np.linalg.inv(truth)
    predicted = rows - rows @ precision / precision.diagonal()
    np.copyto(rows, -2 * np.sign(predicted), where=random.random(rows.shape) < 0.05)


def bad_rows(share: float, width: float = 1.0, distance: float | None = None) -> Spoiler:
    """6 standard deviations out in each column, or at this distance along the thinnest axis."""

    def spoil(rows: Floats, truth: Floats, random: np.random.Generator) -> None:
        values, vectors = np.linalg.eigh(truth)
        centre = 6 if distance is None else distance * values[0] ** 0.5 * vectors[:, 0]
        bad = random.random(len(rows)) < share
        rows[bad] = rows[bad] * width + centre

    return spoil


def spoilt(truth: Floats, spoilers: list[Spoiler], count: int, seed: int) -> tuple[Floats, Floats]:
    """The rows, and what they were when clean."""
    random = np.random.default_rng(seed)
    clean = random.normal(size=(count, len(truth))) @ np.linalg.cholesky(truth).T
    rows = clean.copy()
    for spoil in spoilers:
        spoil(rows, truth, random)
    return rows, clean


def error_ratio(
    estimator: str, truth: Floats, spoilers: list[Spoiler], seeds: int = SEEDS
) -> float:
    """Frobenius error over that of the clean, complete rows' covariance, as root mean squares."""
    ours = theirs = 0.0
    for seed in range(seeds):
        rows, clean = spoilt(truth, spoilers, ROWS, seed)
        scatter = fit(rows, task=Scatter(estimator=estimator, missing="keep")).scatter
        ours += np.sum((scatter - truth) ** 2)
        theirs += np.sum((np.cov(clean.T) - truth) ** 2)
    return (ours / theirs) ** 0.5


def _ratios(estimator: str, cases: dict[str, list[Spoiler]]) -> Table:
    yield "Rows", *MODELS
    for name, spoilers in cases.items():
        yield name, *(f"{error_ratio(estimator, each, spoilers):.2f}" for each in MODELS.values())


def cellwise() -> Table:
    """Scatter error over that of the clean, complete rows. 20 windows of 1,000, four seeds."""
    cases = {
        "Clean": [],
        "15% missing": [missing(0.15)],
        "5% of cells moved by 5 sd": [moved(0.05, 5)],
        "10% moved by 5 sd": [moved(0.1, 5)],
        "10% moved by 10 sd": [moved(0.1, 10)],
        "15% missing, 5% moved by 5 sd, 10% bad rows": [
            moved(0.05, 5),
            bad_rows(0.1),
            missing(0.15),
        ],
        "15% missing, 10% moved by 5 sd, 10% bad rows": [
            moved(0.1, 5),
            bad_rows(0.1),
            missing(0.15),
        ],
        "50% missing": [missing(0.5)],
        "15% missing, in stretches of 1,500 rows": [stretches],
        "10% moved by 3 sd": [moved(0.1, 3)],
        "5% at 2 sd, against their row": [opposed],
        "5% drawn anew, regardless of their row": [redrawn],
        "20% of rows in a tight group, at a distance of 10": [bad_rows(0.2, 0.1, 10)],
    }
    return _ratios("cellwise", cases)


def mcd() -> Table:
    """The same for `mcd`."""
    cases = {
        "Clean": [],
        "15% missing": [missing(0.15)],
        "50% missing": [missing(0.5)],
        "15% missing, 40% bad rows": [bad_rows(0.4), missing(0.15)],
        "15% missing, 20% in a tight group": [bad_rows(0.2, 0.1, 10), missing(0.15)],
        "5% of cells moved by 10 sd": [moved(0.05, 10)],
    }
    return _ratios("mcd", cases)


def flagged() -> Table:
    """Share of 200,000 new clean rows flagged at a sensitivity of 0.1%, by the share missing."""
    shares = (0, 0.1, 0.3, 0.5)
    yield "Task", "Clean rows", *(f"{share:.0%} missing" for share in shares)
    tasks = {
        "`scatter`, `mcd`": Scatter(missing="keep"),
        "`scatter`, `cellwise`": Scatter(estimator="cellwise", missing="keep"),
        "`location`": Location(missing="keep"),
        "`curves`": Curves(missing="keep"),
        "`clusters`": Clusters(2, missing="keep"),
    }
    for tails in ("Normal", "t, 8 degrees of freedom"):
        for name, task in tasks.items():
            cells = []
            for share in shares:
                rows, _ = spoilt(MODELS["Chain, 0.6"], [missing(share)], ROWS + 200_000, 0)
                random = np.random.default_rng(1)
                if tails != "Normal":
                    rows /= np.sqrt(random.chisquare(8, (len(rows), 1)) / 8)
                rows += 20 * random.integers(getattr(task, "k", 1), size=(len(rows), 1))
                cells.append(f"{fit(rows[:ROWS], task=task).score(rows[ROWS:]).outlier.mean():.2%}")
            yield name, tails, *cells


def named() -> Table:
    """With 10% missing and 5% of cells moved by 6 sd: what `bad_cells` and `impute` make of it."""
    yield "Model", "Bad cells found", "Good cells called bad", "Error of their replacements, in sd"
    for name, truth in MODELS.items():
        rows, clean = spoilt(truth, [moved(0.05, 6), missing(0.1)], ROWS, 0)
        result = fit(rows, task=Scatter(estimator="cellwise", missing="keep"))
        found, bad = result.bad_cells(rows), np.abs(rows - clean) > 1
        error = (result.impute(rows, bad=True) - clean)[bad].std()
        yield name, f"{found[bad].mean():.1%}", f"{found[rows == clean].mean():.2%}", f"{error:.2f}"


if __name__ == "__main__":
    print_sections([cellwise, mcd, flagged, named], sys.argv[1:])
