"""Small things that several tasks share: checks of their settings, names and notes."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats
from rfm_stream.errors import SettingsError

_LONGEST_CURVE = 100_000


def checked_trim(flag: str, trim: float, example: float) -> float:
    if isinstance(trim, bool) or not (isinstance(trim, Real) and 0 <= trim <= 0.5):
        raise SettingsError(f"{flag} is a share from 0 to 0.5, not {trim!r}: try {example}")
    return float(trim)


def check_missing(missing: str) -> None:
    if not isinstance(missing, str) or missing not in ("reject", "keep"):
        raise SettingsError(f"missing is 'reject' or 'keep', not {missing!r}")


def checked_count(flag: str, count: int, most: int) -> int:
    if isinstance(count, bool) or not (isinstance(count, Integral) and 1 <= count <= most):
        raise SettingsError(f"{flag} is a whole number from 1 to {most:,}, not {count!r}")
    return int(count)


def checked_curve_length(length: int | None) -> int | None:
    if length is None:
        return None
    return checked_count("--curve-length", length, _LONGEST_CURVE)


def point_names(columns: tuple[str, ...], curve_length: int | None) -> tuple[str, ...]:
    """Return what a result calls each value of a row.

    >>> point_names(("load",), 3)
    ('load[0]', 'load[1]', 'load[2]')
    """
    if curve_length is None:
        return columns
    return tuple(f"{columns[0]}[{point}]" for point in range(curve_length))


def upper_median(rows: Floats) -> Floats:
    """Return the middle value of each column, or the larger of the middle two."""
    middle = len(rows) // 2
    return np.partition(rows, middle, axis=0)[middle]


def unit_notes(spreads: Floats, names: tuple[str, ...]) -> list[str]:
    """Note columns of very different units, for the methods that use the Euclidean norm."""
    if len(names) > 64:  # perhaps an image, in which some pixels are nearly still
        return []
    widest = spreads.argmax()
    narrowest = np.where(spreads > 0, spreads, np.inf).argmin()
    if not 0 < spreads[narrowest] < spreads[widest] / 1e4:
        return []
    return [
        f"{names[widest]} spreads over 10,000 times as far as {names[narrowest]}, which therefore "
        "has no say in what is trimmed: give the columns comparable units"
    ]


def few_rows(width: int) -> int:
    """Return how many rows an estimate samples, if they may be long."""
    return min(tuning.SAMPLED, max(8, 8192 // width))


def checked_grid(grid: Any) -> tuple[float, ...] | None:
    if grid is None:
        return None
    try:
        points = np.array(grid, dtype=np.float64)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 1 or len(points) < 2 or not np.isfinite(points).all():
        raise SettingsError("the grid must be a number for each point of a curve, as in 0,0.1,0.5")
    if (np.diff(points) <= 0).any():
        raise SettingsError("the grid must rise from each point to the next")
    return tuple(points.tolist())
