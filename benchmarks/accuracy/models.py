"""Seeded rows of the paper's models, and the fit that most benchmarks make of them."""

import numpy as np

from rfm_stream import Fusion, Result, Scatter
from rfm_stream.arrays import Floats
from rfm_stream.simulation import Sample, ScatterModel, simulate
from rfm_stream.tasks.base import Task

MODEL = ScatterModel()
TRUE_SCATTER = MODEL.truth["scatter"]


def draw(seed: int, count: int, outliers: float = 0.0) -> tuple[Floats, Floats]:
    """Rows of the paper's scatter model, and the clean ones among them."""
    random = np.random.default_rng(seed)
    outlying = random.random(count) < outliers
    rows = MODEL.draw(random, outlying).rows
    return rows, rows[~outlying]


def draw_clean(seed: int, count: int) -> Floats:
    rows, _ = draw(seed, count)
    return rows


def simulated(model: str, count: int, outliers: float | None, seed: int) -> Sample:
    """The rows that `rfm-stream simulate` writes, with their labels."""
    samples = list(simulate(model, count, outliers=outliers, seed=seed))
    rows = np.concatenate([sample.rows for sample in samples])
    labels = np.concatenate([sample.labels for sample in samples])
    return Sample(rows, labels)


def unequal_ellipses(random: np.random.Generator, count: int) -> Sample:
    """Rows of the model M5 of Garcia-Escudero and others (2008). A tenth are noise, labelled -1."""
    centres = np.array([[0.0, 8], [8, 0], [-8, -8]])
    scatters = np.array([[[1.0, 0], [0, 1]], [[45, 0], [0, 30]], [[15, -10], [-10, 15]]])
    labels = random.choice([-1, 0, 1, 2], count, p=[0.1, 0.18, 0.36, 0.36])
    roots = np.linalg.cholesky(scatters)
    rows = centres[labels] + np.einsum("ijk,ik->ij", roots[labels], random.normal(size=(count, 2)))

    # Noise is even over the clusters' box, but outside their 97.5% ellipses.
    noise = random.uniform([-22, -24], [32, 20], (count, 2))
    offsets = noise[:, None] - centres
    squares = np.einsum("icj,cjk,ick->ic", offsets, np.linalg.inv(scatters), offsets)
    rows[labels < 0] = noise[squares.min(axis=1) > 7.38][: np.count_nonzero(labels < 0)]
    return Sample(rows, labels)


def fit(rows: Floats, window: int = 1000, task: Task | None = None) -> Result:
    """The result of a store that holds every window. The task is `scatter` unless it is given."""
    if task is None:
        task = Scatter()
    store = max(1, len(rows) // window)
    fusion = Fusion(task, window, store, workers=1)
    fusion.update(rows)
    return fusion.result()


def scatter_error(scatter: Floats) -> float:
    """The relative Frobenius error against the scatter model's truth."""
    return float(np.linalg.norm(scatter - TRUE_SCATTER) / np.linalg.norm(TRUE_SCATTER))
