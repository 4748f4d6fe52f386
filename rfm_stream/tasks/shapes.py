"""What the tasks share: checks of settings, notes, and the rows that an estimate samples."""

from numbers import Integral, Real

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Flags, Floats, Ints
from rfm_stream.errors import SettingsError
from rfm_stream.scoring.calibration import sample_positions

_LONGEST_CURVE = 100_000
_MOST_SAMPLED = 2**19  # values that calibrate one threshold


def checked_trim(flag: str, trim: float, example: float) -> float:
    if isinstance(trim, bool) or not (isinstance(trim, Real) and 0 <= trim <= 0.5):
        raise SettingsError(f"{flag} is a share from 0 to 0.5, not {trim!r}: try {example}")
    return float(trim)


def checked_count(flag: str, count: int, most: int) -> int:
    if isinstance(count, bool) or not (isinstance(count, Integral) and 1 <= count <= most):
        raise SettingsError(f"{flag} is a whole number from 1 to {most:,}, not {count!r}")
    return int(count)


def checked_curve_length(length: int | None) -> int | None:
    return None if length is None else checked_count("--curve-length", length, _LONGEST_CURVE)


def point_names(columns: tuple[str, ...], curve_length: int | None) -> tuple[str, ...]:
    """What a result calls each value of a row.

    >>> point_names(("load",), 3)
    ('load[0]', 'load[1]', 'load[2]')
    """
    if curve_length is None:
        return columns
    return tuple(f"{columns[0]}[{point}]" for point in range(curve_length))


def upper_median(rows: Floats) -> Floats:
    """Of each column."""
    return np.partition(rows, len(rows) // 2, axis=0)[len(rows) // 2]


def unit_notes(spreads: Floats, names: tuple[str, ...]) -> list[str]:
    """For methods that use the Euclidean norm. Images have nearly still pixels, and get no note."""
    widest, narrowest = spreads.argmax(), np.where(spreads > 0, spreads, np.inf).argmin()
    if not 0 < spreads[narrowest] < spreads[widest] / 1e4 or len(names) > 64:
        return []
    return [
        f"{names[widest]} spreads over 10,000 times as far as {names[narrowest]}, which therefore "
        "has no say in what is trimmed: give the columns comparable units"
    ]


class RowSampler:
    """The last part of an estimate, from `start` on: up to 32 of the window's rows."""

    def __init__(self, window: int, width: int, start: int, positions: Ints | None = None) -> None:
        self._shape, self._start = (window, width), start
        count = min(tuning.SAMPLED, max(8, 8192 // width))
        self._positions = sample_positions(window, count) if positions is None else positions
        self.end = start + len(self._positions) * width

    def begin(self, windows: Floats) -> tuple[Floats, Floats]:
        """The windows as kernels need them, and estimates with only the sample filled in."""
        if windows.shape[1:] != self._shape:
            raise ValueError(f"expected windows of the shape {self._shape}, not {windows.shape}")
        windows = np.require(windows, np.float64, ("C", "A", "W"))
        estimates = np.empty((len(windows), self.end))
        sampled = estimates[:, self._start :]
        sampled[:] = windows.take(self._positions, axis=1).reshape(sampled.shape)
        return windows, estimates

    def rows(self, estimates: Floats, kept: Flags) -> Floats:
        """The samples of the kept windows, or of an even spread of them that ends in the newest."""
        width, windows = self._shape[1], np.flatnonzero(kept)
        most = max(1, min(tuning.MOST_SAMPLED, _MOST_SAMPLED // width) // len(self._positions))
        if len(windows) > most:
            windows = windows[np.arange(1, most + 1) * len(windows) // most - 1]
        return estimates[windows, self._start :].reshape(-1, width)
