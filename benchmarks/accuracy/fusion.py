"""The accuracy of the fusion rules when whole windows are bad.

Moves and errors are in standard deviations of a window's mean.
"""

from itertools import product

import numpy as np

from benchmarks.accuracy.models import MODEL, draw_clean, fit
from benchmarks.tables import Table
from rfm_stream import Scatter
from rfm_stream.arrays import Floats, Ints

RULES = ("reweighted", "deepest40", "deepest")
COLUMNS = 5
MOVED_COLUMN = 2
UNITS = np.array([1, 1, 1e-4, 1, 1])  # a raw norm hardly sees the moved column


def bursts() -> Table:
    """500 windows of 1,000, of which some are moved in one column.

    A figure is the largest error of a column, with the bad windows first, last or scattered.
    """
    yield "Bad windows", "Moved by", *RULES
    count = 500
    window = 1000
    noise = window**-0.5
    clean = draw_clean(0, count * window).reshape(count, window, COLUMNS)
    orders = [np.arange(count), np.arange(count)[::-1], np.random.default_rng(0).permutation(count)]

    def error(rule: str, order: Ints, share: float, move: float) -> float:
        windows = clean.copy()
        windows[order < share * count, :, MOVED_COLUMN] += move * noise
        rows = windows.reshape(-1, COLUMNS) * UNITS
        location = fit(rows, window, Scatter(fusion=rule)).location
        return np.abs(location / UNITS).max() / noise

    for share, move in product((0.1, 0.3, 0.49), (3, 5, 10, 1000)):
        worst_errors = []
        for rule in RULES:
            worst_errors.append(max(error(rule, order, share, move) for order in orders))
        yield f"{share:.0%}", move, *worst_errors


def overlap() -> Table:
    """Of 40 runs with 49% of the windows moved in one column, the share that errs by at most 1."""
    moves = (3, 4, 5, 6, 8)
    yield "Store", *(f"Moved by {move}" for move in moves)
    runs = 40
    window = 200
    noise = window**-0.5
    method = Scatter().bind(MODEL.columns, window)

    def is_right(clean_estimates: Floats, move: float) -> bool:
        # The estimator is equivariant, so moving an estimate is as good as moving its rows.
        estimates = clean_estimates.copy()
        estimates[: len(estimates) * 49 // 100, MOVED_COLUMN] += move * noise
        fuser = method.fuser(len(estimates))
        fuser.extend(estimates)
        return np.abs(fuser.fields()["location"]).max() <= noise

    for store in (50, 100, 200, 500, 1000):
        right_runs = dict.fromkeys(moves, 0)
        for seed in range(runs):
            windows = draw_clean(seed, store * window).reshape(store, window, COLUMNS)
            estimates = method.estimate(windows)
            for move in moves:
                if is_right(estimates, move):
                    right_runs[move] += 1
        yield store, *(f"{right_runs[move] / runs:.0%}" for move in moves)
