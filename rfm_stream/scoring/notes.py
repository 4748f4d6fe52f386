"""Notes that tell a user why the outliers are not what they expect, and what to do.

A *flood* is far more flagged rows than `--sensitivity` promises, window after window. A *sentinel*
is a value that stands for no reading, and fills most of a column.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rfm_stream import tuning
from rfm_stream.arrays import Floats, Ints
from rfm_stream.scoring.base import Scorer

_MOST_LISTED = 8
_MOST_CAUSES = 3
_MOST_SENTINELS = 3


class ArrivedSample(NamedTuple):
    """A window's sampled rows, and the scorer of the windows before it."""

    scorer: Scorer
    rows: Floats


def listed(names: Sequence[str]) -> str:
    """Join names for a note, which stays one short line however many columns there are."""
    text = ", ".join(names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        text += f" and {len(names) - _MOST_LISTED} more"
    return text


def flood_level(sensitivity: float) -> float:
    """Return the share of flagged rows from which there are far too many."""
    level = max(tuning.FLOOD_TIMES * sensitivity, tuning.FLOOD_SHARE)
    return min(level, (1 + sensitivity) / 2)


def flood_text(share: float, sensitivity: float, causes: Floats, names: Sequence[str]) -> str:
    """Describe a flood. `causes` are the columns' summed shares in the flagged rows' distances."""
    largest_first = (-causes).argsort(kind="stable")[:_MOST_CAUSES].tolist()
    least_named = tuning.FLOOD_CAUSE * causes[largest_first[0]]
    named = [names[j] for j in largest_first if causes[j] >= least_named]
    return (
        f"about {share:.0%} of the rows are flagged, window after window, where --sensitivity "
        f"promises {100 * sensitivity:g}% of clean ones; most of all for {listed(named)}. If these "
        "rows are normal: leave such columns out with --columns, name their error codes with "
        "--missing-values, part the rows with --key, or use `rfm-stream watch` for time series"
    )


@lru_cache(maxsize=256)
def looked_at(stored: int) -> Ints:
    """Choose the windows that a note looks at: an even spread, and then the newest ones."""
    recent = min(stored, tuning.FLOOD_RUN)
    older = min(stored - recent, tuning.NOTE_WINDOWS - recent)
    spread = np.arange(older) * (stored - recent) // max(older, 1)
    return np.concatenate([spread, np.arange(stored - recent, stored)])


def flood_notes(
    samples: Floats, scorer: Scorer, threshold: float, sensitivity: float, names: Sequence[str]
) -> list[str]:
    """Note a flood in the samples of the windows that are `looked_at`: (windows, rows, columns)."""
    windows, rows_a_window, width = samples.shape
    if windows < tuning.FLOOD_WINDOWS:
        return []
    rows = samples.reshape(-1, width)
    flagged = (scorer.measure(rows).distance > threshold).reshape(windows, rows_a_window)
    level = flood_level(sensitivity)
    if np.count_nonzero(flagged) < tuning.FLOOD_WINDOWS * level * rows_a_window:
        return []  # as nearly always, and at little cost

    # A flood must recur in many windows, or else fill each of the newest.
    flooded = flagged.sum(axis=1) >= level * rows_a_window
    recurs = np.count_nonzero(flooded) >= max(tuning.FLOOD_WINDOWS, tuning.FLOOD_PART * windows)
    if not recurs:
        if not flooded[-tuning.FLOOD_RUN :].all():
            return []
        flagged = flagged[-tuning.FLOOD_RUN :]
        rows = rows[-flagged.size :]

    share = np.count_nonzero(flagged) / flagged.size
    if share < level:
        return []
    causes = scorer.shares(rows.compress(flagged.ravel(), axis=0)).sum(axis=0)
    return [flood_text(share, sensitivity, causes, names)]


def lag_notes(
    arrivals: list[ArrivedSample], threshold: float, sensitivity: float, names: Sequence[str]
) -> list[str]:
    """Note a flood among the rows as they arrived, before the result had taken a drift in."""
    if not arrivals:
        return []
    verdicts = [scorer.measure(rows).distance > threshold for scorer, rows in arrivals]
    shares = np.array([flagged.mean() for flagged in verdicts])
    level = flood_level(sensitivity)
    if np.count_nonzero(shares >= level) < tuning.FLOOD_WINDOWS or shares.mean() < level:
        return []

    column_shares = [
        arrival.scorer.shares(arrival.rows[flagged])
        for arrival, flagged in zip(arrivals, verdicts, strict=True)
    ]
    causes = np.vstack(column_shares).sum(axis=0)
    text = flood_text(shares.mean(), sensitivity, causes, names)
    return [f"the result lags behind a drift, so as they arrive, {text}"]


def sentinel_notes(rows: Floats, flat: Ints, names: Sequence[str]) -> list[str]:
    """Note those of the `flat` columns whose one value lies far from all their other values."""
    columns_by_value: dict[float, list[str]] = {}
    for j in flat[: tuning.SENTINEL_COLUMNS].tolist():
        value = _sentinel(rows[:, j])
        if value is not None:
            columns_by_value.setdefault(value, []).append(names[j])

    return [
        f"the baseline is {value:.15g}, far from all other values, in {listed(columns)}: if it "
        f"means no reading, use --missing keep --missing-values={value:.15g}"
        for value, columns in list(columns_by_value.items())[:_MOST_SENTINELS]
    ]


def _sentinel(column: Floats) -> float | None:
    """Return the commonest value of a flat column, if it stands apart from the readings."""
    values = np.sort(column[~np.isnan(column)])
    if not len(values):
        return None
    common = values.item(len(values) // 2)
    readings = values[values != common] / 2  # halves, so that their differences are floats
    distinct = np.unique(readings)
    if len(distinct) < tuning.SENTINEL_OTHERS or 3 * len(readings) > 2 * len(values):
        return None

    gap = np.abs(readings - common / 2).min()
    quarter = len(readings) // 4
    quartile_range = readings[-quarter - 1] - readings[quarter]
    finest_step = np.diff(distinct).min()
    if gap > max(tuning.SENTINEL_GAP * quartile_range, 2 * finest_step):
        return common
    return None
