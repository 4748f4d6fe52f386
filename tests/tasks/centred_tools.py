"""Shared by the tests of the location and scatter tasks."""

import numpy as np
import pytest

from rfm_stream import Location, Result, Scatter
from rfm_stream.fusion.rules import RULES

every_estimator = pytest.mark.parametrize(
    "task",
    [kind(estimator=name) for kind in (Scatter, Location) for name in kind.estimators],
    ids=lambda task: task.estimator,
)
every_rule = pytest.mark.parametrize("rule", RULES)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def names(width):
    return tuple("abcdefgh"[:width]) if width <= 8 else tuple(f"v{j}" for j in range(width))


def estimate(task, windows):
    _, rows, width = windows.shape
    method = task.bind(names(width), rows)
    return method, method.estimate(windows)


def fit(rows, task=None, window=None):
    """The result of `rows`, cut into windows that all stay in the store."""
    task, width = task or Scatter(), rows.shape[-1]
    method, estimates = estimate(task, rows.reshape(-1, window or rows.shape[-2], width))
    fuser = method.fuser(len(estimates))
    fuser.extend(estimates)
    return Result({"format": 1, "task": task.name, "columns": list(names(width)), **fuser.fields()})


def deviations(result):
    return np.sqrt(result.scatter.diagonal()) if "scatter" in result else result.scale
