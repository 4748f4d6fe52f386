"""Accuracy with missing and bad cells, on seeded normal models of 20 columns."""

from collections.abc import Callable

import numpy as np

from benchmarks.accuracy.models import fit
from benchmarks.tables import Table
from rfm_stream import Clusters, Curves, Location, Scatter
from rfm_stream.arrays import Floats
from rfm_stream.tasks.base import Task

WIDTH = 20
ROWS = 20_000
SEEDS = 4

# A spoiler changes rows in place. It is given the rows, their true covariance and a generator.
Spoiler = Callable[[Floats, Floats, np.random.Generator], None]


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
    """Empty this share of the cells, at random."""

    def spoil(rows: Floats, truth: Floats, random: np.random.Generator) -> None:
        rows[random.random(rows.shape) < share] = np.nan

    return spoil


def stretches(rows: Floats, truth: Floats, random: np.random.Generator) -> None:
    """Empty each column twice for 1,500 rows, which is 15% of its cells."""
    length = 1500
    for column in rows.T:
        for half in np.array_split(column, 2):
            start = random.integers(len(half) - length)
            half[start : start + length] = np.nan


def moved(share: float, by: float) -> Spoiler:
    """Move this share of the cells: in half of the draws all upwards, and else up or down."""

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
    """Put whole rows 6 sd out in each column, or at `distance` along the thinnest axis."""

    def spoil(rows: Floats, truth: Floats, random: np.random.Generator) -> None:
        if distance is None:
            centre = 6
        else:
            variances, axes = np.linalg.eigh(truth)
            centre = distance * variances[0] ** 0.5 * axes[:, 0]
        bad = random.random(len(rows)) < share
        rows[bad] = rows[bad] * width + centre

    return spoil


def spoilt(truth: Floats, spoilers: list[Spoiler], count: int, seed: int) -> tuple[Floats, Floats]:
    """Rows of this covariance after the spoilers, and the same rows before them."""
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
    our_squares = 0.0
    clean_squares = 0.0
    for seed in range(seeds):
        rows, clean = spoilt(truth, spoilers, ROWS, seed)
        scatter = fit(rows, task=Scatter(estimator=estimator, missing="keep")).scatter
        our_squares += np.sum((scatter - truth) ** 2)
        clean_squares += np.sum((np.cov(clean.T) - truth) ** 2)
    return (our_squares / clean_squares) ** 0.5


def _ratios(estimator: str, cases: dict[str, list[Spoiler]]) -> Table:
    yield "Rows", *MODELS
    for name, spoilers in cases.items():
        ratios = [error_ratio(estimator, truth, spoilers) for truth in MODELS.values()]
        yield name, *(f"{ratio:.2f}" for ratio in ratios)


def cellwise() -> Table:
    """The error ratios of `cellwise`, in 20 windows of 1,000 with four seeds."""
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
    """The error ratios of `mcd` with `missing="keep"`, in 20 windows of 1,000 with four seeds."""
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
    for tails, freedom in (("Normal", None), ("t, 8 degrees of freedom", 8)):
        for name, task in tasks.items():
            yield name, tails, *(f"{_share_flagged(task, share, freedom):.2%}" for share in shares)


def _share_flagged(task: Task, missing_share: float, freedom: int | None) -> float:
    rows, _ = spoilt(MODELS["Chain, 0.6"], [missing(missing_share)], ROWS + 200_000, 0)
    random = np.random.default_rng(1)
    if freedom is not None:
        rows /= np.sqrt(random.chisquare(freedom, (len(rows), 1)) / freedom)
    if isinstance(task, Clusters):
        rows += 20 * random.integers(task.k, size=(len(rows), 1))

    result = fit(rows[:ROWS], task=task)
    return result.score(rows[ROWS:]).outlier.mean()


def bad_cells() -> Table:
    """What `Result.bad_cells` and `impute` make of 10% missing cells and 5% moved by 6 sd."""
    yield "Model", "Bad cells found", "Good cells called bad", "Error of their replacements, in sd"
    for name, truth in MODELS.items():
        rows, clean = spoilt(truth, [moved(0.05, 6), missing(0.1)], ROWS, 0)
        result = fit(rows, task=Scatter(estimator="cellwise", missing="keep"))
        called_bad = result.bad_cells(rows)
        bad = np.abs(rows - clean) > 1
        good = rows == clean
        errors = result.impute(rows, bad=True) - clean
        yield (
            name,
            f"{called_bad[bad].mean():.1%}",
            f"{called_bad[good].mean():.2%}",
            f"{errors[bad].std():.2f}",
        )
