"""Helpers for the tests of curves and clusters."""

import numpy as np

from rfm_stream import Fusion
from rfm_stream.simulation import simulate


def fused(task, rows, window=1000, store=1000):
    fusion = Fusion(task, window, store, workers=1)
    fusion.update(rows)
    return fusion.result()


def drawn(model, rows, **settings):
    """Rows and labels."""
    return [np.concatenate(part) for part in zip(*simulate(model, rows, **settings), strict=True)]


def distance(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
