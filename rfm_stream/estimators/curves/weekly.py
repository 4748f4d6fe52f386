"""Takes the weekly pattern out of a window of days, so that weekends do not pass for outliers.

Two days in seven with a shape of their own look just like a group of outliers. What tells them
apart is that they come back every seventh curve.
"""

import numpy as np

from rfm_stream.arrays import Floats

_WEEK = 7
_LEAST_WEEKS = 3  # with fewer, an odd day could not be told from its partner
_OTHER_LAGS = (3, 4)  # the days that are furthest from the same day of the week
_CLEARLY_NEARER = 0.7  # times the difference at those lags


def without_weekly_pattern(window: Floats) -> Floats:
    """Return each curve less the median of its weekday, or the window itself if that is no help."""
    if len(window) < _LEAST_WEEKS * _WEEK:
        return window
    halves = window.clip(-1e150, 1e150) / 2
    at_other_lags = np.mean([_difference_at(halves, lag) for lag in _OTHER_LAGS])
    if not _difference_at(halves, _WEEK) < _CLEARLY_NEARER * at_other_lags:
        return window

    for weekday in range(_WEEK):
        halves[weekday::_WEEK] -= np.median(halves[weekday::_WEEK], axis=0)
    return halves


def _difference_at(curves: Floats, lag: int) -> float:
    """Return how far curves usually lie from those `lag` before. The furthest count for less."""
    differences = np.abs(curves[lag:] - curves[:-lag]).mean(axis=1)
    return float(np.minimum(differences, np.quantile(differences, 0.75)).mean())
