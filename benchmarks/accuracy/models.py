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
