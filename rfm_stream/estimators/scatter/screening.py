"""Finds a group of rows that lies clearly apart along one direction, in a window of many columns.

Mahalanobis's distance adds up all directions, so among hundreds it hardly notices one. And with
few rows a column, a search of all directions finds only chance. So few are tried: each column, and
the least normal ones among the leading principal components.
"""

import numpy as np

from rfm_stream.arrays import Flags, Floats
from rfm_stream.estimators.scatter.starts import (
    CORE,
    MANY_COLUMNS,
    SecondHump,
    hidden_group,
    second_hump,
)

_ROWS_A_COLUMN = 20  # with so many, `mcd` can search all directions itself
_AXES = 20
_POWER_STEPS = 3
_MOST_ROUNDS = 3
_SCALING_ROWS = 128  # enough for a column's rough centre and scale
_FARTHEST = 20.0  # sd: values stop here, so that a few wild ones do not take every axis
_LEAST_ROWS = 10  # among so many directions, fewer may lie apart by chance


def is_wide(rows: int, columns: int) -> bool:
    return columns > MANY_COLUMNS or (columns > _AXES and rows < _ROWS_A_COLUMN * columns)


def rows_apart(window: Floats) -> Flags:
    """Mark the rows of such groups. Most rows stay, and always enough for a fit."""
    rows, columns = window.shape
    least_left = max(rows // 2, 3 * columns // 2) + 1
    scaled = _smooth_columns(window)

    is_apart = np.zeros(rows, dtype=np.bool_)
    for _ in range(_MOST_ROUNDS):
        left = np.flatnonzero(~is_apart)
        group = _first_group(scaled)
        if group is None or len(left) - np.count_nonzero(group) < least_left:
            break
        is_apart[left[group]] = True
        scaled = scaled[~group]
    return is_apart


def _smooth_columns(window: Floats) -> Floats:
    """Return the columns that are neither flat nor of few values, on rough robust scales."""
    ordered = np.sort(window[:: max(1, len(window) // _SCALING_ROWS)], axis=0) / 2  # no overflow
    count = len(ordered)
    centres = (ordered[count // 2] + ordered[(count - 1) // 2]) / 2
    scales = np.sort(np.abs(ordered - centres), axis=0)[count // 2] / 0.6745
    distinct = 1 + np.count_nonzero(ordered[1:] != ordered[:-1], axis=0)

    smooth = (scales > 1e-300) & (2 * distinct > count)
    with np.errstate(over="ignore"):
        scaled = (window[:, smooth] / 2 - centres[smooth]) / scales[smooth]
    return scaled.clip(-_FARTHEST, _FARTHEST)


def _first_group(scaled: Floats) -> Flags | None:
    rows, columns = scaled.shape
    every_row = np.ones(rows)
    half = rows // 2 + 1

    far_counts = np.count_nonzero(np.abs(scaled) > CORE, axis=0)
    for column in np.flatnonzero(far_counts >= _LEAST_ROWS):
        values = scaled[:, column].copy()
        hump = second_hump(values, every_row, half)
        if hump.size >= _LEAST_ROWS:
            return _members(hump, values)
    if columns <= 1:
        return None

    white = _leading_components(scaled)
    along = np.empty(rows)
    hump = hidden_group(white, white, every_row, (white**2).sum(axis=0), half, along)
    return _members(hump, along) if hump.size >= _LEAST_ROWS else None


def _members(hump: SecondHump, values: Floats) -> Flags:
    """Mark the values that lie beyond the middle of the valley."""
    return (values - hump.centre) / hump.deviation / hump.offset > 0.7


def _leading_components(scaled: Floats) -> Floats:
    """Return whitened coordinates in about the span of the leading axes, as (axes, rows)."""
    centred = scaled - scaled.mean(axis=0)
    rows, columns = centred.shape
    axis_count = max(1, min(_AXES, columns, rows // _ROWS_A_COLUMN))

    axes = centred[:: rows // axis_count][:axis_count].T
    for _ in range(_POWER_STEPS):
        axes, _ = np.linalg.qr(centred.T @ (centred @ axes))
    components, _ = np.linalg.qr(centred @ axes)
    return np.ascontiguousarray(components.T * np.sqrt(rows))
